"""The descriptions of codes, such as MEDS's codes.parquet or OMOP's CONCEPT table."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from xmed._io.chunks import Wanted
from xmed._io.files import read_file
from xmed._io.options import ReadOptions
from xmed._io.source import Source


def descriptions(source: Source) -> Iterator[tuple[pa.Array, pa.Array]]:
    """Codes and their labels, some at a time: a whole vocabulary has millions."""
    dictionary, given = source.arrangement.dictionary, source.read_options
    plain = ReadOptions(
        encoding=given.encoding, stray_quotes="text", storage_options=given.storage_options
    )
    for file in dictionary.files:
        for chunk in read_file(file, Wanted((dictionary.code,), (dictionary.label,)), plain, None):
            yield chunk.text(dictionary.code), chunk.text(dictionary.label).fill_null("")


def read_labels(source: Source, codes: Sequence[str]) -> dict[str, str]:
    labels, wanted = dict(source.labels), pa.array(codes, pa.string())
    for known, texts in descriptions(source):
        used = pc.and_(pc.is_in(known, wanted), pc.not_equal(texts, ""))
        labels.update(
            zip(known.filter(used).to_pylist(), texts.filter(used).to_pylist(), strict=True)
        )
    return labels
