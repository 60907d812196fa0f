"""The local linear fits of G1, G2 and G3 in closed form, with the rules for thin windows.

At a grid time t, reading j of subject i has u = (t_ij - t) / h and k = K(u) w_i / N_i, where w_i is
the subject's weight and N_i its number of readings. G1 is the intercept when |z - z'| is regressed
on u and u' with weights k k', over pairs from different groups. G2 and G3 are the same within a
group, over pairs of different subjects. The energy is 2 G1 - G2 - G3.

a, b and c are a subject's sums of k, k u and k u^2, and A, B and C a group's. r00, r10 and r01 are
the sums of k k' |z - z'| over pairs, times 1, u and u'.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from xmed._core.buffers import aligned_zeros
from xmed._med.engines.draws import Draw
from xmed._med.engines.patterns import labels_of
from xmed._med.engines.subjects import N_TERMS, SubjectTerms, tiles
from xmed._med.engines.windows import Forms, Plan, Weighting, Weights, Windows, add_by_name

# No slope is carried further than four standard deviations of the window's times.
# The small excess keeps a ratio of exactly 16, as on a regular schedule, on one side.
_FARTHEST_SQUARED = 16 * (1 + 1e-6)
# A difference smaller than this share of what it was taken from is rounding error.
_NEGLIGIBLE = 1e-10
# In bandwidths. Times that are closer than this are one visit, blurred by rounding.
_LEAST_SPREAD = 1e-7


def ratio(top: np.ndarray, bottom: np.ndarray, defined: np.ndarray) -> np.ndarray:
    """top / bottom where `defined`, and zero elsewhere."""
    return np.divide(top, bottom, out=np.zeros(defined.shape), where=defined)


@dataclass(frozen=True)
class Side:
    """One group's part in the fits. Arrays are [window, resample]."""

    mass: np.ndarray  # A
    mean: np.ndarray  # of u
    inverse_variance: np.ndarray  # of u; zero where the slope is dropped
    filled: np.ndarray  # whether two subjects or more are in the window
    within: np.ndarray  # G2 or G3

    @classmethod
    def fit(cls, terms: Terms, r00: np.ndarray, r10: np.ndarray, taken_from: Terms) -> Side:
        """From the group's subject terms and its forms over all pairs of its readings.

        `taken_from` holds the totals that `terms` were subtracted from, or `terms` itself.
        """
        a, b, c = terms["a"], terms["b"], terms["c"]  # summed over the group: A, B and C
        whole_a, whole_c = taken_from["a"], taken_from["c"]
        s0, s1, s2 = a * a - terms["aa"], a * b - terms["ab"], a * c + b * b - terms["ac_plus_bb"]
        filled = s0 > _NEGLIGIBLE * whole_a**2

        mean, pair_mean = ratio(b, a, filled), ratio(s1, s0, filled)
        variance = ratio(c, a, filled) - mean**2
        pair_variance = ratio(s2, s0, filled) - 2 * pair_mean**2
        # One verdict for the fits within and between, so that a trend biases them alike.
        sloped = (
            filled
            & (variance > _LEAST_SPREAD**2)
            & (s0 * pair_variance > _NEGLIGIBLE * whole_a * whole_c)
            & (mean**2 <= _FARTHEST_SQUARED * variance)
            & (pair_mean**2 <= _FARTHEST_SQUARED * pair_variance)
        )
        level = ratio(r00 - terms["own00"], s0, filled)
        moment = ratio(r10 - terms["own10"], s0, filled)
        slope = ratio(moment - pair_mean * level, pair_variance, sloped)
        within = level - 2 * pair_mean * slope
        return cls(a, mean, ratio(np.ones(1), variance, sloped), filled, within)


@dataclass(frozen=True)
class GCurves:
    """The G curves of one contrast, zero where either side is thin: [window, resample]."""

    g1: np.ndarray
    g2: np.ndarray
    g3: np.ndarray
    filled: np.ndarray

    @classmethod
    def fit(cls, x: Side, y: Side, r00: np.ndarray, r10: np.ndarray, r01: np.ndarray) -> GCurves:
        filled = x.filled & y.filled
        level, moment_x, moment_y = (ratio(r, x.mass * y.mass, filled) for r in (r00, r10, r01))
        between = (
            level
            - x.mean * (moment_x - x.mean * level) * x.inverse_variance
            - y.mean * (moment_y - y.mean * level) * y.inverse_variance
        )
        return cls(between, x.within * filled, y.within * filled, filled)

    @property
    def energy(self) -> np.ndarray:
        return 2 * self.g1 - self.g2 - self.g3


# --- What a way of resampling provides, and the part of the work that both engines share.


class Scheme(Weighting, Protocol):
    def subject_terms(self, records: np.ndarray, subjects: np.ndarray) -> list[SubjectTerms]:
        """Numbers for each subject and window, to be summed with each resample's multipliers."""


# By name: [window, resample], with one column for what no resample changes.
Terms = dict[str, np.ndarray]


@dataclass(frozen=True)
class SubjectSums:
    """One set of subject terms, summed over the subjects."""

    resampled: Terms  # with each resample's multipliers
    totals: Terms  # without


def sum_subjects(records: np.ndarray, scheme: Scheme, draw: Draw) -> list[SubjectSums]:
    sets: list[tuple[np.dtype, np.ndarray, np.ndarray]] = []
    n_windows = len(scheme.plan.grid)
    for tile, subjects in tiles(records, scheme.plan):
        labels = labels_of(draw.bits(subjects))
        for index, own in enumerate(scheme.subject_terms(tile, subjects)):
            if index == len(sets):
                kind = own.terms.dtype
                resampled = aligned_zeros((n_windows, len(draw.resamples), N_TERMS))
                sets.append((kind, resampled, np.zeros((n_windows, 1, N_TERMS))))
            own.accumulate(labels, *sets[index][1:])
    if scheme.unset:
        for _, sums, totals in sets:
            sums += scheme.unset * (totals - sums)
    return [
        SubjectSums(_by_name(kind, sums), _by_name(kind, totals)) for kind, sums, totals in sets
    ]


def _by_name(kind: np.dtype, sums: np.ndarray) -> Terms:
    return dict(zip(kind.names or (), np.moveaxis(sums, 2, 0).copy(), strict=True))


def add_subject_sums(*parts: list[SubjectSums]) -> list[SubjectSums]:
    return [
        SubjectSums(
            add_by_name(*(part.resampled for part in same_set)),
            add_by_name(*(part.totals for part in same_set)),
        )
        for same_set in zip(*parts, strict=True)
    ]


# --- The G curves of one group (X) against the rest (Y), under relabellings.
#
# Only X is summed for each labelling. Y's sums are the pooled sums less X's. In the engine's terms,
# p and q are k and k u over X, and f and g are the same over everyone, at Y's bandwidth.


class _Sets(NamedTuple):
    """Which set of weights has p and q as below, where x and y name the bandwidth."""

    at_x: int  # k_x, k_x u_x
    at_y: int  # k_y, k_y u_y
    mixed00: int  # k_x, k_y
    mixed10: int  # k_x u_x, k_y
    mixed01: int  # k_x, k_y u_y


_SETS = _Sets(*range(5))


@dataclass(frozen=True)
class Permutation:
    plan: Plan
    group: int
    unset: float = 0.0

    @property
    def _widths(self) -> list[np.ndarray]:
        """X's bandwidth, and Y's if it differs, each for everyone since anyone may take it."""
        bandwidths = self.plan.bandwidths
        distinct = dict.fromkeys((bandwidths[self.group], bandwidths[self.group - 1]))
        return [np.full(len(bandwidths), width) for width in distinct]

    @property
    def n_sets(self) -> int:
        return 1 if len(self._widths) == 1 else len(_SETS)

    def weigh(self, records: np.ndarray) -> tuple[Windows, list[Weights]]:
        x, *others = (Windows.of(records, self.plan, widths) for widths in self._widths)
        y = others[0] if others else x
        moving = [(x.k, x.ku)]
        if others:
            moving += [(y.k, y.ku), (x.k, y.k), (x.ku, y.k), (x.k, y.ku)]
        return x, [Weights(p, q, y.k, y.ku) for p, q in moving]

    def subject_terms(self, records: np.ndarray, subjects: np.ndarray) -> list[SubjectTerms]:
        return [SubjectTerms.of(records, self.plan, widths) for widths in self._widths]

    def fit(self, forms: Forms, sums: list[SubjectSums]) -> tuple[GCurves, Side, Side]:
        unequal = self.n_sets > 1
        at_x, at_y = (
            {name: form[index] for name, form in forms.items()}
            for index in (_SETS.at_x, _SETS.at_y if unequal else _SETS.at_x)
        )
        terms_x, pooled = sums[0].resampled, sums[-1].totals
        terms_y = {name: total - sums[-1].resampled[name] for name, total in pooled.items()}
        x = Side.fit(terms_x, r00=at_x["pp"], r10=at_x["pq"], taken_from=terms_x)
        y = Side.fit(
            terms_y,
            r00=at_y["ff"] - 2 * at_y["pf"] + at_y["pp"],
            r10=at_y["fg"] - at_y["pg"] - at_y["qf"] + at_y["pq"],
            taken_from=pooled,
        )
        # X with Y is X with everyone, less X with itself at Y's bandwidth.
        own00, own10, own01 = at_x["pp"], at_x["pq"], at_x["pq"]
        if unequal:
            pq = forms["pq"]
            own00, own10, own01 = pq[_SETS.mixed00], pq[_SETS.mixed10], pq[_SETS.mixed01]
        r00, r10, r01 = at_x["pf"] - own00, at_x["qf"] - own10, at_x["pg"] - own01
        return GCurves.fit(x, y, r00, r10, r01), x, y
