"""Ranks of times, the periods that they are cut into, and the smooth terms made of them.

A sample of subjects gives cut points. A reading's *slot* is its bin of time: at a cut or between
two. Its time's rank is the mid-rank of that slot, which is exact where every time is a cut.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xmed._compiled import buffers
from xmed._compiled.jit import compiled_any_order, inlined
from xmed._compiled.sorting import sort
from xmed._stats.score.bins import bins_of
from xmed._stats.terms import midranks

TIME_TERMS = 11  # the constant among them
PLAIN_TERMS, COURSE_TERMS = 6, TIME_TERMS - 1  # the first few, and all but the constant

_TERM_OF_COLUMN = np.append(np.arange(PLAIN_TERMS), np.arange(1, TIME_TERMS))
_MOST_PERIODS = 128
_MOST_PARTS = 100  # that splitting may add; a period's number must fit in a byte
_MOST_CUTS = 2048
_LEAST_NEW_VARIANCE = 0.01  # of a time term that is kept, beyond the earlier ones
_NUDGE = 1e-9  # so that rounding cannot decide at a boundary


class TimeTerms(NamedTuple):
    """What the regression knows of a reading's time."""

    period: np.ndarray  # [slot]
    line: np.ndarray  # [slot, 2]: a constant and a slope in its period, orthonormal over the cohort
    cosines: np.ndarray  # [slot, plain and then course term]; the first is 1


@dataclass(frozen=True)
class Periods:
    cuts: np.ndarray
    of_slot: np.ndarray  # [slot]: its period

    @classmethod
    def of(cls, times: np.ndarray, weights: np.ndarray, n: int) -> Periods:
        """From the readings of a sample of the `n` subjects. No period is without one of them."""
        times, order = sort(times)
        is_new = np.ones(len(times), bool)
        is_new[1:] = times[1:] != times[:-1]
        distinct = is_new.cumsum() - 1
        mass = np.bincount(distinct, weights[order])
        is_cut = _even_picks(mass)
        cuts = times[is_new][is_cut]
        mass = np.bincount(2 * is_cut.cumsum() - is_cut, mass, 2 * len(cuts) + 1)
        return cls(cuts, _periods(mass, n).astype(np.uint8))

    def __len__(self) -> int:
        return int(self.of_slot[-1]) + 1

    def slots(self, times: np.ndarray) -> np.ndarray:
        return bins_of(self.cuts, times).astype(np.uint16)

    def with_long_ones_split(self, mass: np.ndarray) -> Periods:
        """One that lasts over twice the mean is split into even parts of about that length.

        Such a period may join one visit's latecomers to the next visit's first arrivals, and no
        line follows that jump. `mass` is [slot], of the sample that gave the cuts.
        """
        filled = np.flatnonzero(mass)
        times, period = self.cuts[(filled - 1).clip(min=0) // 2], self.of_slot[filled]
        firsts = period.searchsorted(np.arange(len(self)))
        starts, lengths = times[firsts], np.maximum.reduceat(times, firsts) - times[firsts]
        mean_length = (times[-1] - times[0]) / min(len(self), _MOST_PARTS)
        parts = np.where(lengths > 2 * mean_length, lengths // mean_length, 1)
        progress = (times - starts[period]) / np.where(lengths > 0, lengths, 1)[period]
        part = np.floor(progress * parts[period] * (1 - _NUDGE))
        is_first = np.zeros(len(mass), bool)
        is_first[filled[:-1][(np.diff(period) != 0) | (np.diff(part) != 0)] + 1] = True
        return Periods(self.cuts, is_first.cumsum().astype(np.uint8))

    def terms(self, mass: np.ndarray) -> TimeTerms:
        """`mass` is [slot]: the weight of the whole cohort's readings."""
        tau = midranks(mass)
        return TimeTerms(self.of_slot, _lines(tau, mass, self.of_slot), _cosines(tau, mass))


def _even_picks(mass: np.ndarray) -> np.ndarray:
    """Which of the distinct times become cuts: those where the mass passes one of even levels."""
    if len(mass) <= _MOST_CUTS:
        return np.ones(len(mass), bool)
    levels_passed = np.floor(mass.cumsum() * (_MOST_CUTS / mass.sum()) + (0.5 - 1e-6))
    return np.diff(levels_passed, prepend=0) > 0


def _periods(mass: np.ndarray, n: int) -> np.ndarray:
    """Each slot's period. A few scheduled times get one each, and empty slots join the next."""
    wanted = min(max(round(np.sqrt(n) / 2), 2), _MOST_PERIODS)
    filled = np.flatnonzero(mass)
    is_first = np.zeros(len(mass), bool)
    if len(filled) > min(2 * wanted, _MOST_PERIODS):
        share = (midranks(mass[filled]) * wanted + _NUDGE).astype(np.int64)
        is_first[filled[:-1][share[1:] != share[:-1]] + 1] = True
    else:
        is_first[filled[:-1] + 1] = True
    return is_first.cumsum()


def _lines(tau: np.ndarray, weight: np.ndarray, period: np.ndarray) -> np.ndarray:
    total = np.bincount(period, weight)
    offset = tau - (np.bincount(period, weight * tau) / total)[period]
    spread = np.bincount(period, weight * offset**2)
    spread[spread < 1e-24 * total] = np.inf  # a period of one time has no slope
    return np.stack([total[period] ** -0.5, offset / np.sqrt(spread)[period]], axis=1)


def _cosines(tau: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Cosines of the time's rank. Few distinct times support few, and the rest are zero."""
    psi, terms = buffers.empty(TIME_TERMS, len(tau)), buffers.empty(len(tau), len(_TERM_OF_COLUMN))
    psi[0], psi[1] = 1, np.cos(np.pi * tau)
    _fill_cosines(psi, weight, terms)
    return terms


@compiled_any_order
def _fill_cosines(psi: np.ndarray, weight: np.ndarray, terms: np.ndarray) -> None:
    """Each loses what the earlier ones explain. `psi` [term, slot] starts with the first two."""
    for k in range(2, len(psi)):
        for slot in range(len(weight)):
            psi[k, slot] = 2 * psi[1, slot] * psi[k - 1, slot] - psi[k - 2, slot]
    total, n_kept = _product(psi[0], psi[0], weight), 0
    for k in range(len(psi)):
        own, scale = psi[k], np.sqrt(2.0) if k else 1.0
        square = _product(own, own, weight)
        if scale * scale * square <= _LEAST_NEW_VARIANCE * total:
            continue
        for later in range(k + 1, len(psi)):
            other = psi[later]
            slope = _product(own, other, weight) / square
            for slot in range(len(weight)):
                other[slot] -= slope * own[slot]
        for slot in range(len(weight)):
            psi[n_kept, slot] = scale * own[slot]
        n_kept += 1
    for slot in range(len(weight)):
        for column, term in enumerate(_TERM_OF_COLUMN):
            terms[slot, column] = psi[term, slot] if term < n_kept else 0.0


@inlined
def _product(first: np.ndarray, second: np.ndarray, weight: np.ndarray) -> float:
    total = 0.0
    for slot in range(len(weight)):
        total += weight[slot] * first[slot] * second[slot]
    return total
