"""Ranks of times and values, and the smooth terms made of them.

A sample of subjects gives cut points. Every reading is then counted at a cut or between two, and
its rank is the mid-rank of that bin. Where every distinct number is a cut, the ranks are exact.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre

from xmed._compiled.jit import compiled_in_place, inlined
from xmed._readings.records import reading_weights

VALUE_TERMS = 4
TIME_TERMS = 11  # the constant among them
BINNED = np.dtype([("slot", "u2"), ("cell", "u2")])  # the bins of a reading's time and value

_MOST_PERIODS = 128
_MOST_TIME_CUTS = 2048
_MOST_VALUE_CUTS = 8192  # over all periods
_LEAST_NEW_VARIANCE = 0.01  # of a time term that is kept, beyond the earlier ones
_SEARCHES = 256
_NUDGE = 1e-9  # so that rounding cannot decide at a boundary


class Counts(NamedTuple):
    slots: np.ndarray  # the weight in each bin of time
    cells: np.ndarray  # the readings in each bin of value


class Tables(NamedTuple):
    """What the loops look up for a reading."""

    period: np.ndarray  # [slot]
    line: np.ndarray  # [slot, 2]: a constant and a slope in its period, orthonormal over the cohort
    psi: np.ndarray  # [slot, time term]
    phi: np.ndarray  # [cell, value term]


@dataclass(frozen=True)
class Cuts:
    times: np.ndarray
    period: np.ndarray  # [slot]
    values: np.ndarray  # one period's after another's
    starts: np.ndarray  # [period + 1]: positions in `values`

    @classmethod
    def of(cls, times: np.ndarray, values: np.ndarray, weights: np.ndarray, n: int) -> Cuts:
        """From the readings of a sample of the `n` subjects."""
        distinct, which = np.unique(times, return_inverse=True)
        cuts = distinct[_even_picks(np.bincount(which, weights), _MOST_TIME_CUTS)]
        slots = bins_of(cuts, distinct)[which]
        period = _periods(np.bincount(slots, weights, 2 * len(cuts) + 1), n)
        own = period[slots].astype(np.uint8)
        by_period = np.split(values[own.argsort(kind="stable")], np.bincount(own).cumsum()[:-1])
        parts = [value_cuts(part, _MOST_VALUE_CUTS // len(by_period)) for part in by_period]
        return cls(cuts, period, np.concatenate(parts), np.cumsum([0, *map(len, parts)]))

    @property
    def n_periods(self) -> int:
        return len(self.starts) - 1

    def binned(self, times: np.ndarray, values: np.ndarray) -> np.ndarray:
        bins = np.empty(len(times), BINNED)
        bins["slot"] = slots = bins_of(self.times, times)
        period = self.period.astype(np.uint8)[slots]
        bins["cell"] = _bins_in_runs(self.values, self.starts, period, values) + period
        return bins

    def counts(self, bins: np.ndarray, visits: np.ndarray) -> Counts:
        return Counts(
            np.bincount(bins["slot"], reading_weights(visits).repeat(visits), len(self.period)),
            np.bincount(bins["cell"], minlength=2 * len(self.values) + self.n_periods),
        )

    def tables(self, counts: Counts) -> Tables:
        tau = midranks(counts.slots)
        first_cells = 2 * self.starts + np.arange(len(self.starts))
        return Tables(
            self.period,
            _lines(tau, counts.slots, self.period),
            _time_terms(tau, counts.slots),
            _value_terms(counts.cells.astype(float), first_cells),
        )


def midranks(mass: np.ndarray) -> np.ndarray:
    """The middle of each bin's share of the whole, from 0 to 1."""
    return (np.cumsum(mass) - mass / 2) / mass.sum()


def value_cuts(values: np.ndarray, most: int) -> np.ndarray:
    """All the distinct values, or at most `most` that are evenly spaced in rank."""
    ordered = np.sort(values)
    distinct = ordered[np.append(True, ordered[1:] != ordered[:-1])]
    if len(distinct) <= most:
        return distinct
    lower = (2 * np.arange(most // 2) + 1) * len(ordered) // (2 * most)
    return np.unique(ordered[np.append(lower, -1 - lower)])  # alike from both ends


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


def _time_terms(tau: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Cosines of the time's rank. Few distinct times support few, and the rest are zero."""
    psi = np.ascontiguousarray(chebyshev.chebvander(np.cos(np.pi * tau), TIME_TERMS - 1))
    psi[:, 1:] *= np.sqrt(2)
    _orthogonalise(psi, weight, np.array([0, len(tau)]), _LEAST_NEW_VARIANCE)
    return np.ascontiguousarray(psi[:, np.argsort(~psi.any(axis=0), kind="stable")])


def _value_terms(readings: np.ndarray, first_cells: np.ndarray) -> np.ndarray:
    """Legendre terms of the centile. An outcome with k values has k - 1, and the rest are zero."""
    below = np.append(0, np.cumsum(readings))
    start, stop = (
        np.repeat(below[ends], np.diff(first_cells)) for ends in (first_cells[:-1], first_cells[1:])
    )
    centile = (below[:-1] + readings / 2 - start) / (stop - start)
    phi = legendre.legvander(2 * centile - 1, VALUE_TERMS)
    phi = np.ascontiguousarray(phi * np.sqrt(2 * np.arange(VALUE_TERMS + 1) + 1))
    _orthogonalise(phi, readings, first_cells, 1e-18)
    return np.ascontiguousarray(phi[:, 1:])


@compiled_in_place
def _orthogonalise(terms: np.ndarray, weight: np.ndarray, runs: np.ndarray, least: float) -> None:
    """In each run of rows, take out of each column what the earlier ones explain.

    The first column is ones. One that has no more than the variance `least` left becomes zeros.
    """
    for run in range(len(runs) - 1):
        start, stop = runs[run], runs[run + 1]
        total = _product(terms, weight, start, stop, 0, 0)
        for first in range(terms.shape[1]):
            square = _product(terms, weight, start, stop, first, first)
            if square <= least * total:
                for row in range(start, stop):
                    terms[row, first] = 0.0
                continue
            for later in range(first + 1, terms.shape[1]):
                slope = _product(terms, weight, start, stop, first, later) / square
                for row in range(start, stop):
                    terms[row, later] -= slope * terms[row, first]


@inlined
def _product(terms: np.ndarray, weight: np.ndarray, start: int, stop: int, a: int, b: int) -> float:
    total = 0.0
    for row in range(start, stop):
        total += weight[row] * terms[row, a] * terms[row, b]
    return total


def bins_of(cuts: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """2k + 1 for a number at cut k, and 2k for one just below it."""
    return _bins_in_runs(cuts, np.array([0, len(cuts)]), np.zeros(len(numbers), np.uint8), numbers)


def _bins_in_runs(
    cuts: np.ndarray, starts: np.ndarray, run: np.ndarray, numbers: np.ndarray
) -> np.ndarray:
    """Each number's bin among its own run of the cuts."""
    bins, longest = np.empty(len(numbers), np.int64), int(np.diff(starts).max())
    _search(cuts, starts, run, numbers, 1 << longest.bit_length() >> 1, bins)
    return bins


@compiled_in_place
def _search(
    cuts: np.ndarray,
    starts: np.ndarray,
    run: np.ndarray,
    numbers: np.ndarray,
    first_step: int,
    bins: np.ndarray,
) -> None:
    """Binary searches in step with each other, so that none waits for its own last load."""
    for begin in range(0, len(numbers), _SEARCHES):
        tile = slice(begin, begin + _SEARCHES)
        low, own, sought = bins[tile], run[tile], numbers[tile]
        for row in range(len(low)):
            low[row] = starts[own[row]]
        step = first_step
        while step:
            for row in range(len(low)):
                probe = min(low[row] + step, starts[own[row] + np.uint64(1)] - 1)
                # By the sign bit, since a comparison would compile to a branch that often fails.
                above = 0.5 + math.copysign(0.5, sought[row] - cuts[np.uint64(probe)] + 0.0)
                low[row] += (probe - low[row]) * int(above)
            step >>= 1
        for row in range(len(low)):
            cut = cuts[low[row]]
            low[row] = 2 * low[row] + (sought[row] >= cut) + (sought[row] > cut)
