"""From the resampled curves to p-values, overall and at each time.

E_r(t) is the energy curve of resample r, and r = 0 is observed. The statistic is sum_t w_t E_0(t).
Each time's p-value is the share of resamples whose largest standardised E_r reaches its own.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xmed._study.arithmetic.multiplicity import LEVEL


@dataclass(frozen=True)
class NullCurves:
    """The observed curves and the resampled energy curves."""

    energy: np.ndarray  # [resample, window]; row 0 is observed
    g: np.ndarray  # [G1 G2 G3, window]
    thin: np.ndarray  # [window]: the weight of the contrasts that could not be estimated
    weights: np.ndarray
    exact: bool  # the resamples are all the splits, the observed one among them
    centre: float

    @cached_property
    def statistics(self) -> np.ndarray:
        return self.energy @ self.weights

    @property
    def thin_share(self) -> float:
        return float(self.weights @ (self.thin > 0))

    @property
    def tolerance(self) -> float:
        """Below this, two statistics differ by rounding: of the G's, or of the values."""
        size = np.array([2, 1, 1]) @ np.abs(self.g) @ self.weights
        return float(1e-10 * size + 4 * np.finfo(float).eps * abs(self.centre))

    @property
    def effect_size(self) -> float:
        between = 2 * self.g[0] @ self.weights
        return float(self.statistics[0] / between) if between > self.tolerance else 0.0

    @property
    def threshold(self) -> float:
        """What a statistic must reach to count as at least the observed one."""
        return float(self.statistics[0] - self.tolerance)

    def reaches_observed(self) -> np.ndarray:
        """For each resample, whether its statistic is at least the observed one."""
        return self.statistics[1:] >= self.threshold

    def pvalue(self) -> tuple[float, float]:
        """The p-value and its Monte Carlo standard error."""
        reaches = self.reaches_observed()
        pvalue = pvalue_of(int(reaches.sum()), len(reaches), self.exact)
        return pvalue, 0.0 if self.exact else float(np.sqrt(pvalue * (1 - pvalue) / len(reaches)))

    def pointwise(self, widening: np.ndarray | float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """P-values adjusted by the maximum of the standardised curve, and the band's edges.

        The observed curve takes part in the standardising like any other, which keeps this exact.
        `widening` stretches the null curves about their mean.
        """
        curves = self.energy[1:] if self.exact else self.energy
        mean, deviation = curves.mean(axis=0), curves.std(axis=0)
        scale = np.where(deviation > self.tolerance, deviation, np.inf)
        scores, observed = (curves - mean) / scale, (self.energy[0] - mean) / (scale * widening)
        highest, lowest = np.sort(scores.max(axis=1)), np.sort(scores.min(axis=1))
        below = np.searchsorted(highest, observed - self.tolerance / scale - 1e-9)
        adjusted = np.where(np.isfinite(scale), (len(curves) - below) / len(curves), 1.0)
        beyond = int(LEVEL * len(curves) + 1e-9)
        deviation *= widening
        return adjusted, mean + lowest[beyond] * deviation, mean + highest[-1 - beyond] * deviation


def pvalue_of(n_reaching: int, n_resamples: int, exact: bool) -> float:
    """The observed labelling counts too, unless the resamples are all the splits and include it."""
    return n_reaching / n_resamples if exact else (1 + n_reaching) / (1 + n_resamples)
