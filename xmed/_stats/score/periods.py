"""Ranks of times, the periods that they are cut into, and the smooth terms made of them.

A sample of subjects gives cut points. A reading's *slot* is its bin of time: at a cut or between
two. Its time's rank is the mid-rank of that slot, which is exact where every time is a cut.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from xmed._stats.score.bins import bins_of, orthogonalise
from xmed._stats.terms import midranks

TIME_TERMS = 11  # the constant among them

_MOST_PERIODS = 128
_MOST_CUTS = 2048
_LEAST_NEW_VARIANCE = 0.01  # of a time term that is kept, beyond the earlier ones
_NUDGE = 1e-9  # so that rounding cannot decide at a boundary


class TimeTerms(NamedTuple):
    """What the regression knows of a reading's time."""

    period: np.ndarray  # [slot]
    line: np.ndarray  # [slot, 2]: a constant and a slope in its period, orthonormal over the cohort
    cosines: np.ndarray  # [slot, time term], the first of which is 1


@dataclass(frozen=True)
class Periods:
    cuts: np.ndarray
    of_slot: np.ndarray  # [slot]: its period

    @classmethod
    def of(cls, times: np.ndarray, weights: np.ndarray, n: int) -> Periods:
        """From the readings of a sample of the `n` subjects. No period is without one of them."""
        distinct, which = np.unique(times, return_inverse=True)
        cuts = distinct[_even_picks(np.bincount(which, weights), _MOST_CUTS)]
        mass = np.bincount(bins_of(cuts, distinct)[which], weights, 2 * len(cuts) + 1)
        return cls(cuts, _periods(mass, n).astype(np.uint8))

    def __len__(self) -> int:
        return int(self.of_slot[-1]) + 1

    def slots(self, times: np.ndarray) -> np.ndarray:
        return bins_of(self.cuts, times).astype(np.uint16)

    def terms(self, mass: np.ndarray) -> TimeTerms:
        """`mass` is [slot]: the weight of the whole cohort's readings."""
        tau = midranks(mass)
        return TimeTerms(self.of_slot, _lines(tau, mass, self.of_slot), _cosines(tau, mass))


def _even_picks(mass: np.ndarray, most: int) -> np.ndarray:
    if len(mass) <= most:
        return np.arange(len(mass))
    levels = (np.arange(most) + 0.5 + 1e-6) / most
    return np.unique(np.searchsorted(np.cumsum(mass), levels * mass.sum()))


def _periods(mass: np.ndarray, n: int) -> np.ndarray:
    """Each slot's period. A few scheduled times get one each."""
    wanted = min(max(round(np.sqrt(n) / 2), 2), _MOST_PERIODS)
    filled = np.flatnonzero(mass)
    period = np.arange(len(filled))
    if len(filled) > min(2 * wanted, _MOST_PERIODS):
        period = (midranks(mass[filled]) * wanted + _NUDGE).astype(np.int64)
        period = np.unique(period, return_inverse=True)[1]
    return period[np.searchsorted(filled, np.arange(len(mass))).clip(max=len(filled) - 1)]


def _lines(tau: np.ndarray, weight: np.ndarray, period: np.ndarray) -> np.ndarray:
    total = np.bincount(period, weight)
    offset = tau - (np.bincount(period, weight * tau) / total)[period]
    spread = np.bincount(period, weight * offset**2)
    spread[spread < 1e-24 * total] = np.inf  # a period of one time has no slope
    return np.stack([total[period] ** -0.5, offset / np.sqrt(spread)[period]], axis=1)


def _cosines(tau: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Cosines of the time's rank. Few distinct times support few, and the rest are zero."""
    psi = np.ascontiguousarray(chebyshev.chebvander(np.cos(np.pi * tau), TIME_TERMS - 1))
    psi[:, 1:] *= np.sqrt(2)
    orthogonalise(psi, weight, np.array([0, len(tau)]), _LEAST_NEW_VARIANCE)
    return np.ascontiguousarray(psi[:, np.argsort(~psi.any(axis=0), kind="stable")])
