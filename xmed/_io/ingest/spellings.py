"""The distinct cells of a covariate, by kind: enough to tell an amount from a category."""

from __future__ import annotations

import re
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from xmed._io.cells import dates
from xmed._io.cells.labels import as_text, is_text, matches
from xmed._io.cells.numbers import (
    NUMBER_LIKE,
    decimal_clues,
    is_numeric,
    plus_as_bound,
    read_numbers,
)

MEANS_UNKNOWN = re.compile(
    r"missing|-+|[\u2013\u2014]|unk(nown)?|n/?[dk]|refused|declined|don'?t know|pending|"
    r"not (known|done|recorded|available|stated|reported)"
)
_MOST_WORDS = 2_000
_MOST_AT_EACH_END = 100
_CODE = r"^[+-]?0\d|^-?\d{16,}$"  # zeros in front, or more digits than a float keeps


@dataclass(frozen=True)
class Spellings:
    """Each set keeps its first members in sorted order, so the order of the rows cannot matter."""

    numbers: np.ndarray = field(default_factory=lambda: np.empty(0))  # the least and the greatest
    bounds: frozenset[str] = frozenset()
    dates: frozenset[str] = frozenset()
    words: frozenset[str] = frozenset()
    has_codes: bool = False

    @classmethod
    def of(cls, cells: pa.Array) -> Spellings:
        if is_numeric(cells):
            return cls(ends(read_numbers(cells, ".").values))
        levels = cells.unique().drop_null()
        if not is_text(cells):
            return cls(dates=_first(as_text(levels)) if dates.is_date(cells) else frozenset())
        is_date = dates.are_dates(levels)
        written = plus_as_bound(levels)
        is_number = matches(written, NUMBER_LIKE) & ~is_date
        numbers = written.filter(is_number)
        read = read_numbers(numbers, "," if "," in decimal_clues(numbers) else ".")
        is_bound = np.zeros(len(levels), bool)
        is_bound[is_number] = read.sides != 0
        is_number[is_number] = ~read.unreadable
        return cls(
            ends(read.values[read.sides == 0]),
            _first(levels.filter(is_bound)),
            _first(levels.filter(is_date)),
            _first(levels.filter(~is_date & ~is_number)),
            bool(matches(levels.filter(is_number), _CODE).any()),
        )

    def __add__(self, other: Spellings) -> Spellings:
        pairs = ((self.bounds, other.bounds), (self.dates, other.dates), (self.words, other.words))
        bounds, days, words = (frozenset(sorted(a | b)[:_MOST_WORDS]) for a, b in pairs)
        numbers = ends(np.concatenate([self.numbers, other.numbers]))
        return Spellings(numbers, bounds, days, words, self.has_codes or other.has_codes)


def ends(numbers: np.ndarray) -> np.ndarray:
    """The least and the greatest of the distinct numbers, in order."""
    distinct = np.sort(pa.array(numbers[np.isfinite(numbers)]).unique().to_numpy())
    return np.union1d(distinct[:_MOST_AT_EACH_END], distinct[-_MOST_AT_EACH_END:])


def _first(levels: pa.Array) -> frozenset[str]:
    if len(levels) > _MOST_WORDS:
        levels = levels.take(pc.bottom_k_unstable(levels, _MOST_WORDS))
    return frozenset(levels.to_pylist())
