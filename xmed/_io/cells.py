"""What single cells mean: labels, numbers, and cells that carry a type."""

import datetime
import re
import unicodedata
from collections.abc import Callable, Iterable
from contextlib import suppress
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from xmed._cohort.durations import SECONDS
from xmed._core.errors import InputError
from xmed._io.options import ReadOptions

# Spellings of missing that are nobody's category. "None" and "-" can be one, so they are not here.
_MISSING = ("NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NaT", "NULL", "null", "\\N", ".")
_INTEGER = r"^(0|-?[1-9]\d{0,17})$"
_WHOLE = re.compile(r"(0|-?[1-9]\d*)(\.0+)?|-?[1-9](\.\d+)?[eE]\+\d\d", re.ASCII)
_MARKLESS = r"^-?\d+e-0\d{3}$"
SHORTENED = r"^[1-9][.,]\d{1,5}E\+(1[1-9]|2\d)$"  # how spreadsheets show long numbers


def is_text(cells: pa.Array) -> bool:
    return pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type)


def to_mask(flags: pa.Array) -> np.ndarray:
    return flags.fill_null(False).to_numpy(zero_copy_only=False)


def matches(text: pa.Array, pattern: str) -> np.ndarray:
    return to_mask(pc.match_substring_regex(text, pattern))


def present(cells: pa.Array) -> np.ndarray:
    return ~to_mask(pc.is_null(cells, nan_is_null=True))


def map_distinct(cells: pa.Array, function: Callable[[Any], Any], kind: pa.DataType) -> pa.Array:
    """Apply a Python function once to each distinct cell."""
    coded = cells.dictionary_encode()
    return pa.array(map(function, coded.dictionary.to_pylist()), kind).take(coded.indices)


def trimmed(text: pa.Array) -> pa.Array:
    """Text with no padding, and with accents composed so that equal names are equal."""
    text = pc.utf8_trim_whitespace(pc.utf8_trim(text.cast(pa.string()), "\0\ufeff"))
    if pc.all(pc.string_is_ascii(text)).as_py() is False:
        return map_distinct(text, lambda cell: unicodedata.normalize("NFC", cell), pa.string())
    return text


def without_missing(text: pa.Array, read_options: ReadOptions, *, typed: bool) -> pa.Array:
    """Null for blanks and marks of missing. A typed source has nulls, so "NA" is text there."""
    usual = set() if typed else set(_MISSING).difference(read_options.not_missing)
    marks = pa.array(["", *usual, *read_options.missing], pa.string())
    return pc.if_else(pc.is_in(as_text(text) if read_options.missing else text, marks), None, text)


def as_text(cells: pa.Array) -> pa.Array:
    """Cells of any type as labels. A whole number has no decimal point."""
    if pa.types.is_floating(cells.type):
        return map_distinct(cells.cast(pa.float64()), number_label, pa.string())
    text = cells.cast(pa.string())
    if is_text(cells) and pc.any(pc.match_substring(text, "e-0")).as_py():
        numbers = pc.if_else(matches(text, _MARKLESS), text, None).cast(pa.float64())
        return pc.coalesce(as_text(numbers), text)
    return text


def hashes(text: pa.Array) -> np.ndarray:
    """The same 64 bits for the same text, on any worker."""
    coded = text.fill_null("").dictionary_encode()
    distinct = coded.dictionary.to_numpy(zero_copy_only=False)
    return pd.util.hash_array(distinct, categorize=False)[coded.indices.to_numpy()]


def markless(number: float | np.floating | Decimal) -> str:
    """A typed number among text, spelled exactly and with no decimal mark: 1.234 is 1234e-0003.

    So the mark that the text cells use cannot change it. `as_text` gives the usual spelling back.
    """
    exact = Decimal(str(number))
    if not exact.is_finite():
        return str(number)
    if exact == int(exact):
        return str(int(exact))
    sign, digits, exponent = exact.as_tuple()
    return f"{'-' * sign}{''.join(map(str, digits))}e{exponent:05d}"


def number_label(number: float) -> str | None:
    if np.isnan(number):
        return None
    return str(int(number)) if number.is_integer() else repr(number)


def as_integers(ids: pa.Array) -> pa.Array | None:
    """The ids as integers, or None if that would lose something, such as the zeros of 007."""
    if pa.types.is_integer(ids.type) or pa.types.is_floating(ids.type):
        try:
            return ids.cast(pa.int64())
        except pa.ArrowInvalid:
            return None
    text = as_text(ids)
    if len(text) and _whole(text[0].as_py()) is None:
        return None
    if matches(text, _INTEGER).all():
        return text.cast(pa.int64())
    integers = map_distinct(text, _whole, pa.int64())
    return None if integers.null_count else integers


def _whole(text: str) -> int | None:
    if not _WHOLE.fullmatch(text):
        return None
    number = Decimal(text)
    return int(number) if number == int(number) and -(2**63) <= number < 2**63 else None


# --- Numbers as people write them: decimal commas, thousands marks, limits such as <0.1.

_MISSING_NUMBERS = re.compile(
    r"na|n/a|n\.a\.?|#n/a|#na|#null!|nan|null|none|nil|missing|\?|-+|[\u2013\u2014]|\.[a-z_]?"
)
_LIMITS = {"<=": -1, "\u2264": -1, "<": -1, ">=": 1, "\u2265": 1, ">": 1, "=": 0}
_START = r"^(?:[<>=\x{2264}\x{2265}]+ *)?[+\x{2212}-]?"
_EXPONENT = r"(?:[eE][+-]?\d+)?"
_FIRST_CELLS = 1_000
_OTHER = {".": ",", ",": "."}
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:\d*|[1-9]\d{{0,2}}(?:[{other} '\u2019]\d{{3}})+)(?:[{mark}]\d*)?{_EXPONENT}",
        re.ASCII,
    )
    for mark, other in _OTHER.items()
}
NUMBER_LIKE = _START + r"[.,]?\p{Nd}[\p{Nd}.,'\x{2019}\x{FF0E}\p{Zs}]*" + _EXPONENT + "$"


class Numbers(NamedTuple):
    values: np.ndarray  # for a limit, the limit itself
    sides: np.ndarray  # -1 for "<", 1 for ">", else 0
    unreadable: np.ndarray


def is_numeric(cells: pa.Array) -> bool:
    kinds = (pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_null)
    return any(is_kind(cells.type) for is_kind in kinds)


def decimal_clues(text: pa.Array) -> dict[str, int]:
    """Where a cell proves a decimal mark ("." or ","), or allows both readings (".?" or ",?")."""
    if len(text) > _FIRST_CELLS and not pc.any(pc.match_substring(text, ",")).as_py():
        early = decimal_clues(text[:_FIRST_CELLS])
        if "." in early:  # no later cell can change that
            return early
    clues = {}
    for mark, other in _OTHER.items():
        if not pc.any(pc.match_substring(text, mark)).as_py():
            continue
        either = matches(text, rf"{_START}[1-9]\d{{0,2}}[{mark}]\d{{3}}$")
        decimal = matches(text, rf"{_START}[\d{other}'\p{{Zs}}]*[{mark}]\d+{_EXPONENT}$")
        grouped = matches(text, rf"{_START}[1-9]\d{{0,2}}([{mark}]\d{{3}}){{2,}}$")
        for clue, cells in ((f"{mark}?", either), (mark, decimal & ~either), (other, grouped)):
            if cells.any():
                clues[clue] = int(cells.argmax())
    return clues


def read_numbers(cells: pa.Array, decimal: str, missing: tuple[str, ...] = ()) -> Numbers:
    numbers = Numbers(
        np.full(len(cells), np.nan), np.zeros(len(cells), np.int8), np.zeros(len(cells), bool)
    )
    if is_numeric(cells):
        numbers.values[:] = _floats(cells)
    elif is_text(cells):
        _read_text(cells, decimal, numbers)
    else:
        numbers.unreadable[:] = present(as_text(cells))
    for mark in missing:  # a mark such as -999 also stands for -999.0
        for number in {read_cell(mark, each)[0] for each in {decimal, "."}}:
            stored = float(np.float32(number)) if pa.types.is_float32(cells.type) else number
            numbers.values[numbers.values == stored] = np.nan
    return numbers


def plus_as_bound(text: pa.Array) -> pa.Array:
    """An age of 90+ is a bound. Among results it is not: 2+ is a grade."""
    return pc.replace_substring_regex(text, r"^(\d[\d.,]*) *\+$", r">=\1")


def _floats(cells: pa.Array) -> np.ndarray:
    return cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)


def _read_text(text: pa.Array, decimal: str, numbers: Numbers) -> None:
    if decimal == ".":
        with suppress(pa.ArrowInvalid):
            numbers.values[:] = _floats(text)
            return
    plain = matches(text, rf"^-?\d+([{decimal}]\d+)?{_EXPONENT}$")
    numbers.values[plain] = _floats(pc.replace_substring(text.filter(plain), decimal, "."))
    odd = ~plain & present(text)
    if odd.any():
        coded = text.filter(odd).dictionary_encode()
        read = [read_cell(cell, decimal) for cell in coded.dictionary.to_pylist()]
        for target, column in zip(numbers, zip(*read, strict=True), strict=True):
            target[odd] = np.array(column)[coded.indices.to_numpy()]


def read_cell(cell: str, decimal: str) -> tuple[float, int, bool]:
    """One entry of `Numbers`."""
    # Only digit-for-digit changes: full normalisation would turn a power 10^2 into 102.
    cell = "".join(
        unicodedata.normalize("NFKC", each) if each >= "\uff00" or each.isspace() else each
        for each in cell.strip().lower().replace("\u2212", "-")
    )
    if _MISSING_NUMBERS.fullmatch(cell):
        return np.nan, 0, False
    sign = next((each for each in _LIMITS if cell.startswith(each)), "")
    cell = cell.removeprefix(sign).strip()
    if _NUMBER[decimal].fullmatch(cell) or cell.lstrip("+-") in ("inf", "infinity"):
        digits = re.sub(f"[{_OTHER[decimal]} '\u2019]", "", cell).replace(decimal, ".")
        with suppress(ValueError):
            return float(digits), _LIMITS.get(sign, 0), False
    return np.nan, 0, True


# --- Cells that carry a type, brought to the few types that the rest of the code knows.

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
        cells = plain(cells.dictionary).take(cells.indices)
    kind = cells.type
    if kind == pa.month_day_nano_interval():  # as a database gives one time less another
        parts = np.array([each or (np.nan,) * 3 for each in cells.to_pylist()], float)
        seconds = parts.reshape(-1, 3) @ [SECONDS["month"], SECONDS["day"], 1e-9]
        return pa.array(np.round(1e6 * seconds).astype("timedelta64[us]"), from_pandas=True)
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
