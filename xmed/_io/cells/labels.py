"""Cells that name something: subject ids, codes and text covariates."""

import re
import unicodedata
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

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
