"""Ranks of times, the periods that they are cut into, and the smooth terms made of them.

A sample of subjects gives cut points. A reading's *slot* is its bin of time: at a cut or between
two. Its time's rank is the mid-rank of that slot, which is exact where every time is a cut.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xmed._core import buffers
from xmed._core.compiled import compiled_any_order, compiled_in_place, inlined
from xmed._core.sorting import sort
from xmed._study.arithmetic.bins import bins_of
from xmed._study.arithmetic.terms import midranks
from xmed._study.arithmetic.times import blurred_visits, unblurred

TIME_TERMS = 11  # the constant among them
PLAIN_TERMS, COURSE_TERMS = 6, TIME_TERMS - 1  # the first few, and all but the constant

_TERM_OF_COLUMN = np.append(np.arange(PLAIN_TERMS), np.arange(1, TIME_TERMS))
_MOST_PERIODS = 128
_MOST_PARTS = 100  # that splitting may add; a period's number must fit in a byte
_WIDE_GAP = 1 / 16  # of the whole follow-up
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
    blurred: np.ndarray  # the scheduled visits, if rounding has split any into several times

    @classmethod
    def of(cls, times: np.ndarray, weights: np.ndarray, n: int) -> Periods:
        """From the readings of a sample of the `n` subjects. No period is without one of them."""
        times, order = sort(times)
        blurred = blurred_visits(times)
        times = unblurred(times, blurred)
        is_sparse = np.count_nonzero(times[1:] != times[:-1]) < _MOST_CUTS
        cuts, mass = np.empty(_MOST_CUTS + 1), np.zeros(2 * _MOST_CUTS + 1)
        scale = _MOST_CUTS / weights.sum()
        n_cuts = _pick_cuts(times, weights.take(order), scale, is_sparse, cuts, mass)
        return cls(cuts[:n_cuts], _periods(mass[: 2 * n_cuts + 1], n), blurred)

    def __len__(self) -> int:
        return int(self.of_slot[-1]) + 1

    def slots(self, times: np.ndarray) -> np.ndarray:
        return bins_of(self.cuts, unblurred(times, self.blurred)).astype(np.uint16)

    def with_long_ones_split(self, mass: np.ndarray) -> Periods:
        """Split at each wide gap, and evenly where one lasts over twice the mean length.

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
        wide_gap = np.diff(times) > _WIDE_GAP * (times[-1] - times[0])
        is_first[filled[:-1][(np.diff(period) != 0) | (np.diff(part) != 0) | wide_gap] + 1] = True
        return replace(self, of_slot=is_first.cumsum().astype(np.uint8))

    def terms(self, mass: np.ndarray) -> TimeTerms:
        """`mass` is [slot]: the weight of the whole cohort's readings."""
        tau, lines = midranks(mass), np.empty((len(mass), 2))
        _fill_lines(tau, mass, self.of_slot, lines)
        return TimeTerms(self.of_slot, lines, _cosines(tau, mass))


@compiled_in_place
def _pick_cuts(
    times: np.ndarray,
    weights: np.ndarray,
    scale: float,
    take_all: bool,
    cuts: np.ndarray,
    mass: np.ndarray,
) -> int:
    """Fills `cuts` and the slots' `mass` from ascending `times`, and gives the number of cuts.

    They are all the distinct times, or those where `scale` times the weight so far rounds up anew.
    """
    n_cuts, tied, so_far, last_level = 0, 0.0, 0.0, 0
    for k in range(len(times)):
        tied += weights[k]
        if k + 1 == len(times) or times[k + 1] != times[k]:
            so_far += tied
            level = int(so_far * scale + (0.5 - 1e-6))
            is_cut = take_all | (level > last_level)
            cuts[n_cuts] = times[k]
            mass[2 * n_cuts + is_cut] += tied
            n_cuts, tied, last_level = n_cuts + is_cut, 0.0, level
    return n_cuts


def _periods(mass: np.ndarray, n: int) -> np.ndarray:
    """Each slot's period. A few scheduled times get one each, and empty slots join the next."""
    wanted = min(max(round(np.sqrt(n) / 2), 2), _MOST_PERIODS)
    filled = np.flatnonzero(mass > 0)
    lasts = filled[:-1]
    if len(filled) > min(2 * wanted, _MOST_PERIODS):
        share = (midranks(mass[filled]) * wanted + _NUDGE).astype(np.int64)
        lasts = lasts[share[1:] != share[:-1]]
    ends = np.concatenate([[-1], lasts, [len(mass) - 1]])
    return np.arange(len(lasts) + 1, dtype=np.uint8).repeat(ends[1:] - ends[:-1])


@compiled_in_place
def _fill_lines(tau: np.ndarray, weight: np.ndarray, period: np.ndarray, lines: np.ndarray) -> None:
    start, total, moment = 0, 0.0, 0.0
    for last in range(len(tau)):
        total, moment = total + weight[last], moment + weight[last] * tau[last]
        if last + 1 < len(tau) and period[last + 1] == period[last]:
            continue
        centre, spread = moment / total, 0.0
        for slot in range(start, last + 1):
            spread += weight[slot] * (tau[slot] - centre) * (tau[slot] - centre)
        # A period of one time has no slope.
        constant, scale = 1 / np.sqrt(total), 0.0 if spread < 1e-24 * total else 1 / np.sqrt(spread)
        for slot in range(start, last + 1):
            lines[slot, 0], lines[slot, 1] = constant, (tau[slot] - centre) * scale
        start, total, moment = last + 1, 0.0, 0.0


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
