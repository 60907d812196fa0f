"""R's .rds and .rda files."""

from __future__ import annotations

from collections.abc import Iterator
from typing import IO

import numpy as np
import pyarrow as pa

from xmed._cohort.durations import SECONDS, unit_name
from xmed._core.errors import InputError, listed
from xmed._io.cells.dates import INSTANT
from xmed._io.cells.labels import as_text
from xmed._io.cells.typed import from_seconds, plain, whole_as_integers
from xmed._io.chunks import Chunk, Wanted, rows_per_chunk
from xmed._io.formats.header import choose_table, named_tables
from xmed._io.formats.r_objects import RValue, r_objects
from xmed._io.options import ReadOptions


def read_r_data(
    file: IO[bytes],
    source: str,
    wanted: Wanted,
    read_options: ReadOptions,
    block_size: int | None,
    frames: dict[str, RValue] | None = None,
) -> Iterator[Chunk]:
    """`frames` keeps the parsed file for a later call, as even its header takes all of it."""
    frames = {} if frames is None else frames
    frames |= frames or _data_frames(file.read(), source, read_options.encoding)
    names = named_tables(list(frames), source, read_options.sheet)
    headers = {name: [str(each) for each in frames[name].attribute("names")] for name in names}
    hits = {name: wanted.count_in(header) for name, header in headers.items()}
    name = choose_table(hits, source, wanted, "data frames")
    others = [each for each in frames if each != name]
    remarks = [f"Not read from {source}: the data frames {listed(others, 20)}."] * bool(others)
    source = f"{name!r} of {source}" if others else source
    header, vectors, cells, labels = headers[name], frames[name].items(), {}, {}
    factors = []
    for column, at in wanted.match(header, source).items():
        cells[column] = _cells(vectors[at], f"Column {column!r} of {source}")
        if named := _value_labels(vectors[at]):
            labels[column] = named
        if "factor" in vectors[at].attribute("class"):
            factors.append(column)
    table, step = pa.table(cells), rows_per_chunk(len(cells), block_size)
    for start in range(0, len(table), step):
        part = table.slice(start, step)
        rows = range(start + 1, start + len(part) + 1)
        yield Chunk(
            part,
            rows,
            source,
            header=header,
            value_labels=labels,
            categories=factors,
            remarks=remarks,
        )


def _data_frames(content: bytes, source: str, encoding: str | None) -> dict[str, RValue]:
    try:
        frames = {
            name: each
            for name, each in r_objects(content, encoding).items()
            if "data.frame" in each.attribute("class") and each.items()
        }
    except InputError:
        raise
    except Exception as error:  # a damaged file fails anywhere in the parser
        raise InputError(f"Cannot read {source} as R data: {error!r:.100}") from None
    if not frames:
        raise InputError(f"{source} holds no data frame. Save one with saveRDS(table, file).")
    return frames


def _cells(vector: RValue, what: str) -> pa.Array:
    classes, cells = vector.attribute("class"), _plain_cells(vector, what)
    if "integer64" in classes:  # kept in the bits of doubles
        integers = np.asarray(vector.parsed.value, np.float64).view(np.int64)
        return pa.array(integers, mask=integers == np.iinfo(np.int64).min)
    if not classes or pa.types.is_string(cells.type):
        return cells
    numbers = cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    if "factor" in classes:
        positions = pa.array(numbers - 1, from_pandas=True).cast(pa.int64())
        return _plain_cells(vector.attrs["levels"], what).take(positions)
    if "Date" in classes:
        return from_seconds(numbers * SECONDS["day"], INSTANT, what)
    if "POSIXct" in classes:
        return from_seconds(numbers, pa.timestamp("us", "UTC"), what)
    if "difftime" in classes:
        step = SECONDS[str(unit_name(vector.attribute("units")[0]))]
        return from_seconds(numbers * step, pa.duration("us"), what)
    if "na_values" in vector.attrs or "na_range" in vector.attrs:  # SPSS's marks, through haven
        low, high = vector.attribute("na_range") or (np.inf, -np.inf)
        marked = np.isin(numbers, vector.attribute("na_values"))
        marked |= (numbers >= low) & (numbers <= high)
        return whole_as_integers(np.where(marked, np.nan, numbers))
    return cells


def _plain_cells(vector: RValue, what: str) -> pa.Array:
    cells = vector.cells()
    if cells is None or vector.attribute("dim")[1:] not in ([], [1]):
        raise InputError(
            f"{what} is a list or a matrix. Make it a plain vector in R, or name the columns to "
            "read with --value (values=) and --covariate (covariates=)."
        )
    if pa.types.is_floating(cells.type):
        values = cells.to_numpy(zero_copy_only=False)
        # R's NA is a signalling NaN, which arithmetic would warn of.
        return whole_as_integers(np.where(np.isnan(values), np.nan, values))
    return plain(cells)


def _value_labels(vector: RValue) -> dict[str, str]:
    """Those that the package haven brings from Stata and SPSS."""
    labels = vector.attrs.get("labels")
    if labels is None or labels.cells() is None or not (texts := labels.attribute("names")):
        return {}
    codes = as_text(_plain_cells(labels, "")).to_pylist()
    return {code: str(text) for code, text in zip(codes, texts, strict=True) if code is not None}
