"""R's .rds and .rda files."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
import pyarrow as pa

from xmed._cohort.durations import SECONDS, unit_name
from xmed._errors import InputError
from xmed._io.cells.dates import INSTANT
from xmed._io.cells.labels import as_text
from xmed._io.cells.typed import from_seconds, to_arrow, whole_as_integers
from xmed._io.chunks import Chunk, Wanted, import_extra, rows_per_chunk
from xmed._io.formats.header import choose_table, named_tables
from xmed._io.options import ReadOptions


@dataclass(frozen=True)
class _Object:
    """An R object that has a class, such as a data frame, a factor or a vector of dates."""

    value: Any
    attrs: Mapping[str, Any]

    def is_a(self, name: str) -> bool:
        return name in list(self.attrs["class"])


class _EveryClass(dict[str, Any]):
    """By default rdata drops the classes that it does not know, and dates become numbers."""

    def get(self, *_: Any) -> type[_Object]:
        return _Object


def read_r_data(
    file: IO[bytes], source: str, wanted: Wanted, read_options: ReadOptions, block_size: int | None
) -> Iterator[Chunk]:
    frames = _data_frames(file.read(), source, read_options.encoding)
    names = named_tables(list(frames), source, read_options.sheet)
    headers = {name: [str(each) for each in frames[name].attrs["names"]] for name in names}
    hits = {name: wanted.count_in(header) for name, header in headers.items()}
    name = choose_table(hits, source, wanted, "data frames")
    source = f"{name!r} of {source}" if len(frames) > 1 else source
    header, cells, labels = headers[name], {}, {}
    for column, at in wanted.match(header, source).items():
        vector = frames[name].value[header[at]]
        cells[column] = _cells(vector, f"Column {column!r} of {source}")
        if isinstance(vector, _Object) and (named := _value_labels(vector)):
            labels[column] = named
    table, step = pa.table(cells), rows_per_chunk(len(cells), block_size)
    for start in range(0, len(table), step):
        part = table.slice(start, step)
        rows = range(start + 1, start + len(part) + 1)
        yield Chunk(part, rows, source, header=header, value_labels=labels)


def _data_frames(content: bytes, source: str, encoding: str | None) -> dict[str, _Object]:
    rdata = import_extra("rdata", "r", "R files")
    try:
        parsed = rdata.parser.parse_data(
            content, extension=".rda" if b"RD" in content[:2] else ".rds"
        )
        encoding = encoding or parsed.extra.encoding or "utf-8"
        found = rdata.conversion.convert(parsed, _EveryClass(), default_encoding=encoding)
    except Exception as error:  # a damaged file fails anywhere in the parser
        raise InputError(f"Cannot read {source} as R data: {error!r:.100}") from None
    frames = {
        str(name): each
        for name, each in (found if isinstance(found, dict) else {"data": found}).items()
        if isinstance(each, _Object) and each.is_a("data.frame") and isinstance(each.value, dict)
    }
    if not frames:
        raise InputError(f"{source} holds no data frame. Save one with saveRDS(table, file).")
    return frames


def _cells(vector: Any, what: str) -> pa.Array:
    if not isinstance(vector, _Object):
        return _plain_cells(vector, what)
    if vector.is_a("integer64"):  # kept in the bits of doubles
        integers = np.asarray(vector.value, np.float64).view(np.int64)
        return pa.array(integers, mask=integers == np.iinfo(np.int64).min)
    cells = _plain_cells(vector.value, what)
    if pa.types.is_string(cells.type):
        return cells
    numbers = cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    if vector.is_a("factor"):
        positions = pa.array(numbers - 1, from_pandas=True).cast(pa.int64())
        return _plain_cells(vector.attrs["levels"], what).take(positions)
    if vector.is_a("Date"):
        return from_seconds(numbers * SECONDS["day"], INSTANT, what)
    if vector.is_a("POSIXct"):
        return from_seconds(numbers, pa.timestamp("us", "UTC"), what)
    if vector.is_a("difftime"):
        step = SECONDS[str(unit_name(vector.attrs["units"][0]))]
        return from_seconds(numbers * step, pa.duration("us"), what)
    if "na_values" in vector.attrs or "na_range" in vector.attrs:  # SPSS's marks, through haven
        low, high = vector.attrs.get("na_range", (np.inf, -np.inf))
        marked = np.isin(numbers, vector.attrs.get("na_values", ()))
        marked |= (numbers >= low) & (numbers <= high)
        return whole_as_integers(np.where(marked, np.nan, numbers))
    return cells


def _plain_cells(vector: Any, what: str) -> pa.Array:
    if getattr(vector, "shape", ())[1:] not in ((), (1,)) or not hasattr(vector, "dtype"):
        raise InputError(
            f"{what} is a list or a matrix. Make it a plain vector in R, or name the columns to "
            "read with --value (values=) and --covariate (covariates=)."
        )
    if np.ma.isMaskedArray(vector):
        return pa.array(vector.data.ravel(), mask=np.ma.getmaskarray(vector).ravel())
    values = np.asarray(vector).ravel()
    if values.dtype.kind == "f":
        # R's NA is a signalling NaN, which arithmetic would warn of.
        return whole_as_integers(np.where(np.isnan(values), np.nan, values))
    return to_arrow(values)


def _value_labels(vector: _Object) -> dict[str, str]:
    """Those that the package haven brings from Stata and SPSS."""
    labels = vector.attrs.get("labels")
    if not hasattr(labels, "coords"):
        return {}
    codes = as_text(_plain_cells(labels, "")).to_pylist()
    texts = vector.attrs["labels"]["dim_0"].values.tolist()
    return {code: str(text) for code, text in zip(codes, texts, strict=True) if code is not None}
