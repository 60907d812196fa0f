"""Differences between the groups' quantiles, averaged over time, and each subject's influence.

In a window, a group's quantile Q is read from its *mid-distribution*, F(z) less half the mass at z,
drawn straight between the values that occur. That keeps it smooth on rounded values (Parzen). A
reading with the share k of the window moves it by

    - k (below - mean of below) / density,      below = 1 under Q, and 0 over it.

The trend that all groups share is subtracted from the values, or else it would widen each window's
distribution. Values with many ties are left as they are. A group's *offset* in a window, its mean
of the trend less that of all the groups, is then subtracted from Q.

A *spike* is a value far commoner than its neighbours, as a cost of zero is. That is no rounding, so
a quantile that falls on it is exactly that value.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, stdtrit

from xmed._core.compiled import compiled_in_place
from xmed._med.arithmetic.histograms import Histograms, groups_in, places_among
from xmed._med.arithmetic.records import Sample, first_values
from xmed._med.arithmetic.trend import PooledTrend, fit_trend
from xmed._med.engines.subjects import SubjectVisits
from xmed._med.engines.windows import Plan, kernel_at
from xmed._study.arithmetic.blocks import LEVELS
from xmed._study.arithmetic.multiplicity import LEVEL

_MOST_KNOTS = 512
_FEWEST_DISTINCT = 200  # values, with which ties are few
_MOST_AT_ONE_VALUE = 0.02
_SPIKE = 20  # times as common as either neighbour
_TREND_SUBJECTS = 1000
_TREND_STEPS = 10  # for each bandwidth
_SCORES = ndtri(LEVELS)
_DENSITIES = np.exp(-(_SCORES**2) / 2) / np.sqrt(2 * np.pi)


@dataclass(frozen=True)
class ValueScale:
    """The values whose quantiles are compared, as places among some knots."""

    plan: Plan
    knots: np.ndarray
    times: np.ndarray  # evenly spaced
    trend: np.ndarray  # at those
    is_tied: bool
    spikes: np.ndarray

    @classmethod
    def of(cls, sample: Sample, plan: Plan, trend: PooledTrend | None) -> ValueScale | None:
        """None for an outcome with under three values, whose quantiles say nothing."""
        values = sample.values[:, 0]
        distinct, counts = np.unique(values, return_counts=True)
        if len(distinct) < 3:
            return None
        repeats = len(values) / len(distinct)
        is_tied = counts.max() > max(_MOST_AT_ONE_VALUE * len(values), 2 * repeats, 20)
        is_tied |= len(distinct) <= _FEWEST_DISTINCT and repeats > 2
        reach, (start, stop) = plan.bandwidths.max(), plan.grid[[0, -1]]
        steps = min(int(_TREND_STEPS * ((stop - start) / reach + 2) + 1e-6), 4096)
        times = np.linspace(start - reach, stop + reach, steps + 1)
        trend = trend or fit_trend(sample.thinned(_TREND_SUBJECTS), plan)
        neighbours = np.maximum(np.append(0, counts[:-1]), np.append(counts[1:], 0))
        spikes = distinct[(counts >= _SPIKE * neighbours) & is_tied]
        scale = cls(plan, distinct, times, trend.at(times)[:, 0], bool(is_tied), spikes)
        values = np.sort(values if is_tied else values - scale._trend_at(sample.times))
        if is_tied and len(distinct) <= _MOST_KNOTS:
            return scale
        places = np.arange(_MOST_KNOTS) * (len(values) - 1) // (_MOST_KNOTS - 1)
        return replace(scale, knots=np.unique(values[places]))

    def _trend_at(self, times: np.ndarray) -> np.ndarray:
        last = len(self.times) - 1
        place = ((times - self.times[0]) * (last / (np.ptp(self.times) or 1))).clip(0, last)
        below = place.astype(np.intp)
        return self.trend[below] + (place - below) * np.diff(self.trend, append=0)[below]

    def places_and_offsets(self, records: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, trend = first_values(records), self._trend_at(records["time"])
        if self.is_tied:
            return places_among(self.knots, values), trend
        return places_among(self.knots, values - trend), np.zeros(len(values))

    def histograms(self, records: np.ndarray) -> Histograms:
        return Histograms.of(records, *self.places_and_offsets(records), self.plan, len(self.knots))


@dataclass(frozen=True)
class MeanQuantiles:
    """Each group's quantiles, averaged over time."""

    scale: ValueScale
    means: np.ndarray  # [group, level]
    biases: np.ndarray  # their likely size, where the distribution bends sharply near a quantile
    # [group, window, term, level]: the place of Q among the knots, and what k is multiplied by:
    # for `below`, for the offset, and by itself.
    terms: np.ndarray

    @classmethod
    def of(cls, scale: ValueScale, found: Histograms, weights: np.ndarray) -> MeanQuantiles:
        """`weights` are the windows', and zero for any in which a group is thin."""
        means = np.zeros((len(found.mass), 2, len(LEVELS)))
        terms = np.zeros((*found.squares.shape, 4, len(LEVELS)))
        totals = found.mass.sum(axis=-1).clip(min=1e-300)
        usual = (found.offsets / totals).mean(axis=0)
        sides = np.outer(np.isin(scale.knots, scale.spikes), [-1, 1])
        for group, window in product(range(len(means)), np.flatnonzero(weights)):
            own = Histograms(*(each[group, window] for each in found))
            quantiles, terms[group, window] = _in_window(scale.knots, sides, own, usual[window])
            means[group] += weights[window] * quantiles
        terms[:, :, 1:] *= weights[:, None, None]
        return cls(scale, means[:, 0], means[:, 1], terms)

    def influence(self, records: np.ndarray) -> np.ndarray:
        """[subject, group and level]: on `means`."""
        plan = self.scale.plan
        visits = SubjectVisits.of(records, plan, plan.bandwidths)
        out = np.zeros((len(visits.shares), *self.means.shape))
        of_readings = groups_in(records), *self.scale.places_and_offsets(records)
        _add_influence(*visits, *of_readings, self.terms.copy(), out)
        return out.reshape(len(out), -1)


def _in_window(
    knots: np.ndarray, sides: np.ndarray, found: Histograms, usual: float
) -> tuple[np.ndarray, np.ndarray]:
    """One group's quantiles with their biases, and their `terms`. `usual` is the groups' trend.

    `sides` is [knot, 2]: -1 and 1 for a spike, which holds its whole share, and else zeros.
    """
    mass, squares, offsets = found
    total = mass.sum()
    # A reading at a knot must not mark its neighbour too, through rounding.
    seen = np.flatnonzero(mass > 1e-9 * total)
    shares, values, sides = mass[seen] / total, knots[seen].repeat(2), sides[seen]
    middle = (np.cumsum(shares)[:, None] + shares[:, None] * (sides - 1) / 2).ravel()
    # The density is a difference of two quantiles, which come closer as readings grow (Siddiqui).
    # It is taken over normal scores, in which a tail's quantiles bend far less than in shares.
    reach = np.sqrt(LEVELS * (1 - LEVELS)) * (squares / total**2) ** (1 / 3) / _DENSITIES
    ends = ndtr([_SCORES - reach, _SCORES + reach]).clip(shares[0] / 2, 1 - shares[-1] / 2)
    (low, high), scores = np.interp(ends, middle, values), ndtri(ends)
    sparsity = (high - low) / np.maximum(scores[1] - scores[0], 1e-12) / _DENSITIES
    place = np.interp(LEVELS, middle, (seen[:, None] + sides).ravel())
    below = ((place[:, None] - seen + 1) / 2).clip(0, 1) @ shares
    # A trend moves the share at a floor or a ceiling, and not its value.
    moves = (shares[0] < LEVELS) & (shares[-1] < 1 - LEVELS)
    offset = moves * offsets / total
    terms = [place, -sparsity / total, -(moves / total), (sparsity * below + offset) / total]
    # A window's share under a value is off by about this much, which a bend turns into a bias.
    error = np.sqrt(LEVELS * (1 - LEVELS) * squares) / total
    lower, quantiles, upper = np.interp([LEVELS - error, LEVELS, LEVELS + error], middle, values)
    biases = (lower + upper) / 2 - quantiles
    return np.array([quantiles - offset + moves * usual, biases]), np.array(terms)


_N_LEVELS = len(LEVELS)


@compiled_in_place
def _add_influence(
    bounds: np.ndarray,
    times: np.ndarray,
    shares: np.ndarray,
    widths: np.ndarray,
    first: np.ndarray,
    stop: np.ndarray,
    grid: np.ndarray,
    kernel: int,
    group: np.ndarray,
    places: np.ndarray,
    offsets: np.ndarray,
    terms: np.ndarray,
    out: np.ndarray,
) -> None:
    for subject in range(len(bounds) - 1):
        share, scale = shares[subject], 1 / widths[subject]
        for row in range(bounds[subject], bounds[subject + 1]):
            own, place, offset = out[subject, group[row]], places[row], offsets[row]
            for w in range(first[row], stop[row]):
                k = kernel_at((times[row] - grid[w]) * scale, kernel) * share
                at = terms[group[row], w]
                for level in range(_N_LEVELS):
                    below = min(max((at[0, level] - place + 1) * 0.5, 0.0), 1.0)
                    own[level] += k * (at[1, level] * below + at[2, level] * offset + at[3, level])


class QuantileDifferences(NamedTuple):
    """Each other group's quantiles less the reference's."""

    reference: int
    table: np.ndarray  # [estimate, error, low or high; other group; level]


def against_reference(by_group: np.ndarray, reference: int) -> np.ndarray:
    """[..., other group, level], from [..., group, level]."""
    return np.delete(by_group, reference, axis=-2) - by_group[..., reference : reference + 1, :]


def with_intervals(estimates: np.ndarray, squares: np.ndarray, df: np.ndarray) -> np.ndarray:
    """`squares` are the sums of the units' squared influence, and `df` is [other group]."""
    errors = np.sqrt(squares * (1 + 2 / df[:, None]))  # two means were fitted
    margin = errors * stdtrit(df, 1 - LEVEL / 2)[:, None]
    return np.array([estimates, errors, estimates - margin, estimates + margin])
