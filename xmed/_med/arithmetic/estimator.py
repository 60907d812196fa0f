"""The local linear fits of G1, G2 and G3 in closed form, with the rules for thin windows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xmed._med.arithmetic.scheme import Terms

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
