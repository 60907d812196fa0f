"""An outcome that is written as one of two words, such as yes and no, is read as 1 and 0."""

from __future__ import annotations

import re

import pyarrow as pa

from xmed._io.cells.labels import as_text, map_distinct
from xmed._io.cells.numbers import read_cell
from xmed._io.chunks import fold
from xmed._io.ingest.spellings import MEANS_UNKNOWN

_ABSENCE = re.compile(
    r"(n|no|not|none|nil|never|neg|negative|absent|false|normal|low|alive)\b|(non|un)\w|-$"
)


def two_levels(words: frozenset[str]) -> tuple[str, str] | None:
    """The words for 0 and 1. One that says "no" is 0, or else the first in the alphabet."""
    levels = {fold(word): word for word in sorted(words, reverse=True)}
    for kept in (("none", "nil", "-"), ("none", "nil"), ()):  # marks of missing that may be levels
        own = [key for key in levels if key in kept or read_cell(key, ".")[2]]
        if any(key not in kept and MEANS_UNKNOWN.fullmatch(key) for key in own):
            return None  # "positive" and "not done" are no outcome
        if len(own) == 2:
            zero, one = sorted(own, key=lambda key: (not _ABSENCE.match(key), key))
            return levels[zero], levels[one]
    return None


def as_zeros_and_ones(cells: pa.Array, levels: tuple[str, str]) -> pa.Array:
    numbers = {fold(level): float(number) for number, level in enumerate(levels)}
    return map_distinct(as_text(cells), lambda cell: numbers.get(fold(cell)), pa.float64())
