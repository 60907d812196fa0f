"""Cells that carry a type, brought to the few types that the rest of the code knows."""

import datetime
from collections.abc import Iterable
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from xmed._core.errors import InputError
from xmed._io.cells.labels import is_text, markless, trimmed

_MOST_SECONDS = 2.5e11  # from 1970 to about the year 9900


def to_arrow(column: Any) -> pa.Array:
    """A pandas or NumPy column. One that mixes types becomes text."""
    if isinstance(column.dtype, pd.PeriodDtype):
        column = pd.PeriodIndex(column).to_timestamp()
    with suppress(pa.ArrowException, OverflowError, TypeError):
        if _is_uniform(column):
            return plain(pa.array(column, from_pandas=True))
    return mixed_as_text(None if pd.isna(cell) is True else cell for cell in column)


def _is_uniform(column: Any) -> bool:
    """Arrow forces objects into the first one's type, dropping clock times and time zones."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return _is_uniform(column.dtype.categories)
    if not pd.api.types.is_object_dtype(column.dtype):
        return not isinstance(column.dtype, pd.IntervalDtype | pd.PeriodDtype)
    if pd.api.types.infer_dtype(column) in ("string", "integer", "floating", "mixed-integer-float"):
        return True
    cells = column[~pd.isna(column)]
    return len({(type(cell), getattr(cell, "tzinfo", None) is None) for cell in cells}) <= 1


def plain(cells: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Numbers, dates, durations or text."""
    if isinstance(cells, pa.ChunkedArray):
        cells = cells.combine_chunks()
    if pa.types.is_dictionary(cells.type):
        cells = cells.dictionary_decode()
    kind = cells.type
    if is_text(cells) or pa.types.is_string_view(kind):
        return trimmed(cells)
    if kind == pa.uint64():
        with suppress(pa.ArrowInvalid):
            return cells.cast(pa.int64())
        return cells.cast(pa.string())
    if pa.types.is_decimal(kind):  # through text, which keeps long ids whole
        text = cells.cast(pa.string())
        with suppress(pa.ArrowInvalid):
            return text.cast(pa.int64() if kind.scale == 0 else pa.float64())
        return text
    if pa.types.is_time(kind):
        return cells.cast(pa.time64("us"), safe=False).cast(pa.int64()).cast(pa.duration("us"))
    if pa.types.is_primitive(kind) or pa.types.is_null(kind):
        return cells
    return mixed_as_text(cells.to_pylist())


def mixed_as_text(cells: Iterable[Any]) -> pa.Array:
    """A column of several types, each typed cell in a spelling that can mean nothing else."""
    return trimmed(pa.array(map(_spelled, cells), pa.string()))


def _spelled(cell: Any) -> str | None:
    if isinstance(cell, float | np.floating | Decimal):
        return markless(cell)
    if isinstance(cell, datetime.timedelta):
        return f"{cell.total_seconds()} seconds"
    if isinstance(cell, bytes):
        try:
            return cell.decode()
        except UnicodeDecodeError:
            return cell.decode("latin-1")
    return None if cell is None else str(cell)


def whole_as_integers(numbers: np.ndarray) -> pa.Array:
    """For formats that have only floats, where group 1 should not become group 1.0."""
    cells = pa.array(numbers, from_pandas=True)
    with suppress(pa.ArrowInvalid):
        if not (np.abs(numbers) >= 2**53).any():
            return cells.cast(pa.int64())
    return cells


def from_seconds(seconds: np.ndarray, kind: pa.DataType, what: str) -> pa.Array:
    """Durations, or instants since 1970. `kind` counts microseconds."""
    if (far := np.abs(seconds) > _MOST_SECONDS).any():
        raise InputError(
            f"{what} is marked as dates or times, but has one {seconds[far][0] / 3.15576e7:.3g} "
            "years away. Correct the cell or the column's format."
        )
    missing = np.isnan(seconds)
    fraction, whole = np.modf(np.where(missing, 0, seconds))
    microseconds = whole.astype(np.int64) * 10**6 + np.rint(fraction * 1e6).astype(np.int64)
    return pa.array(microseconds, mask=missing).cast(kind)
