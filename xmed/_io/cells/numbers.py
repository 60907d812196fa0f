"""Numbers as people write them: decimal commas, thousands marks, limits such as <0.1."""

import re
import unicodedata
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from xmed._io.cells.labels import as_text, is_text, matches, present

_MISSING = re.compile(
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
    if _MISSING.fullmatch(cell):
        return np.nan, 0, False
    sign = next((each for each in _LIMITS if cell.startswith(each)), "")
    cell = cell.removeprefix(sign).strip()
    if _NUMBER[decimal].fullmatch(cell) or cell.lstrip("+-") in ("inf", "infinity"):
        digits = re.sub(f"[{_OTHER[decimal]} '\u2019]", "", cell).replace(decimal, ".")
        with suppress(ValueError):
            return float(digits), _LIMITS.get(sign, 0), False
    return np.nan, 0, True
