"""Find a source's codes by their text or label, and count the subjects who have each."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from xmed._core.errors import InputError
from xmed._core.jobs import Job, Runner, reduce_in_order
from xmed._core.options import get_option
from xmed._io import chunks as roles
from xmed._io.cells import as_integers, as_text, hashes, present, to_mask
from xmed._io.definition.events import glob_matches, has_wildcard
from xmed._io.definition.marks import Occurrences
from xmed._io.ingest.codes import descriptions, read_labels
from xmed._io.options import ReadOptions, flag
from xmed._io.source import SourcePart, open_source

_PAIR = pa.schema({"key": pa.uint64(), "subject": pa.uint64(), "events": pa.int64()})


@dataclass
class _Found:
    """Codes and subjects go by their hashes, so that a pair of them takes 24 bytes."""

    pairs: pa.Table = field(default_factory=_PAIR.empty_table)
    codes: dict[int, tuple[str, str]] = field(default_factory=dict)  # kind and code
    labels: dict[str, str] = field(default_factory=dict)


def text_matches(texts: pa.Array, search: str) -> np.ndarray:
    """Anywhere in the text, or as a glob of all of it, in any letter case."""
    found = to_mask(pc.match_substring(texts, search, ignore_case=True))
    return found | glob_matches(texts, search, ignore_case=True) if has_wildcard(search) else found


def search_codes(data: Any, read_options: ReadOptions, search: str) -> list[dict[str, Any]]:
    """Commonest first. Codes without numbers are included."""
    if not read_options.is_events or read_options.where:
        raise InputError(
            f"A search is of all of an event table: give {flag('code')} or {flag('preset')}, and "
            f"no {flag('where')}."
        )
    plain = replace(read_options, flags={}, origin_event=(), covariate_table=None, covariates=())
    source = open_source(data, plain, all_events=True)
    labelled = [
        codes.filter(text_matches(labels, search)) for codes, labels in descriptions(source)
    ]
    shared = search, pa.chunked_array(labelled, pa.string()).unique(), get_option("block_size")
    parts = [part for part in source.parts if not part.shape.is_lookup and not part.is_dataset]
    jobs = [Job("search", _search, part, *shared) for part in parts]
    found = (
        Runner().run("search", [reduce_in_order("merge", _merge, jobs)])[0] if jobs else _Found()
    )
    labels = read_labels(replace(source, labels=found.labels), [c for _, c in found.codes.values()])
    counts = found.pairs.group_by("key").aggregate([("events", "count"), ("events", "sum")])
    rows = []
    for row in counts.to_pylist():
        kind, code = found.codes[row["key"]]
        label = "" if kind.endswith("source value") else labels.get(code, "")
        sizes = {"subjects": row["events_count"], "events": row["events_sum"]}
        rows.append({"name": code, **sizes, "kind": kind, "label": label})
    return sorted(rows, key=lambda row: (-row["subjects"], row["name"], row["kind"]))


def _search(part: SourcePart, search: str, labelled: pa.Array, block_size: int | None) -> _Found:
    merged, waiting = _Found(), []
    for chunk in part.computed().rows(block_size):
        if len(chunk) and (occurrences := part.shape.occurrences(chunk)):
            ids = part.shape.ids(chunk)[roles.ID]
            waiting += _in_chunk(occurrences, ids, search, labelled)
        if sum(len(each.pairs) for each in waiting) > len(merged.pairs):
            merged, waiting = _merge(merged, *waiting), []
    return _merge(merged, *waiting)


def _in_chunk(
    occurrences: Occurrences, ids: pa.Array, search: str, labelled: pa.Array
) -> list[_Found]:
    found = []
    for at, (kind, cells) in enumerate(occurrences.codes.items()):
        coded = cells.fill_null("").dictionary_encode()
        distinct, positions = coded.dictionary, coded.indices.to_numpy()
        hits, labels = text_matches(distinct, search), {}
        if at == 0:
            hits |= to_mask(pc.is_in(distinct, labelled))
        if occurrences.labels is not None:
            hits[positions[text_matches(occurrences.labels, search)]] = True
            pairs = pa.table({"code": cells, "label": occurrences.labels}).drop_null()
            pairs = pairs.group_by(["code", "label"], use_threads=False).aggregate([])
            labels = dict(zip(*pairs.to_pydict().values(), strict=True))
        hits &= to_mask(pc.not_equal(distinct, ""))
        rows = hits[positions] & present(ids)
        if rows.any():
            keys = hashes(pc.binary_join_element_wise(kind, distinct, ":"))
            own = ids.filter(rows)
            subjects = hashes(as_text(as_integers(own) or own))
            columns = [keys[positions[rows]], subjects, np.ones(len(own), np.int64)]
            codes = {
                int(keys[each]): (kind, distinct[each].as_py()) for each in np.flatnonzero(hits)
            }
            found.append(_Found(pa.table(columns, schema=_PAIR), codes, labels))
    return found


def _merge(*parts: _Found) -> _Found:
    pairs = pa.concat_tables(part.pairs for part in parts)
    sums = pairs.group_by(["key", "subject"], use_threads=False).aggregate([("events", "sum")])
    merged = _Found(pa.table([sums["key"], sums["subject"], sums["events_sum"]], schema=_PAIR))
    for part in parts:
        merged.codes |= part.codes
        merged.labels |= part.labels
    return merged
