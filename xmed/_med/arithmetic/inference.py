"""From the resampled curves to p-values, overall and at each time.

E_r(t) is the energy curve of resample r, and r = 0 is observed. The statistic is sum_t w_t E_0(t).
Each time's p-value is the share of resamples whose largest standardised E_r reaches its own.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xmed._core.errors import NotTestableError
from xmed._med.arithmetic.asymptotic import Spectrum
from xmed._med.arithmetic.estimator import ratio
from xmed._study.arithmetic.multiplicity import LEVEL, SMALLEST_PVALUE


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
    def null_statistics(self) -> np.ndarray:
        return self.statistics[1:]

    @property
    def log10_pvalue(self) -> float:
        return float(np.log10(self.pvalue()[0]))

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
        null = _Standardised.of(self.energy[1:] if self.exact else self.energy, self.tolerance)
        scale = np.where(null.deviation > self.tolerance, null.deviation, np.inf)
        observed = (self.energy[0] - null.mean) / (scale * widening) - self.tolerance / scale
        adjusted = np.where(np.isfinite(scale), null.share_reaching(observed), 1.0)
        return adjusted, *null.band(null.mean, null.deviation * widening)


@dataclass(frozen=True)
class AsymptoticCurves(NullCurves):
    """`energy` has only the observed curve. The null is known at the `places` of a coarse grid."""

    grid: np.ndarray
    places: np.ndarray
    coarse_weights: np.ndarray
    spectrum: Spectrum

    @cached_property
    def _draws(self) -> np.ndarray:
        return self.spectrum.curves()

    @cached_property
    def log10_pvalue(self) -> float:
        if self.spectrum.eigenvalues.max() > self.tolerance:
            return self.spectrum.log_pvalue(self.statistics[0]) / np.log(10)
        if self.statistics[0] > self.tolerance:
            raise NotTestableError(
                "The values differ between the groups but not within them, so their error cannot "
                "be measured. Use method='permutation' (--method permutation), with no covariates."
            )
        return 0.0

    @property
    def null_statistics(self) -> np.ndarray:
        return self._draws.sum(axis=1)

    def pvalue(self) -> tuple[float, float]:
        return max(10**self.log10_pvalue, SMALLEST_PVALUE), 0.0

    def pointwise(self, widening: np.ndarray | float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        curves = self._draws / np.where(self.coarse_weights > 0, self.coarse_weights, np.inf)
        null, coarse = _Standardised.of(curves, self.tolerance), self.grid[self.places]
        mean, deviation = (np.interp(self.grid, coarse, each) for each in null[:2])
        deviation, varies = deviation * widening, deviation > self.tolerance
        scores = ratio(self.energy[0] - mean, deviation, varies)
        # The null's maximum is of the coarse times, so no other may outdo both its neighbours.
        after = np.searchsorted(self.places, np.arange(len(scores)))
        before = after - (self.places[after] > np.arange(len(scores)))
        scores = np.minimum(scores, np.maximum(*scores[self.places][[before, after]]))
        adjusted = (1 + len(curves) * null.share_reaching(scores)) / (1 + len(curves))
        return np.where(varies, adjusted, 1.0), *null.band(mean, deviation)


class _Standardised(NamedTuple):
    """Null curves: their mean and standard deviation, and each one's extremes in those, sorted."""

    mean: np.ndarray
    deviation: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray

    @classmethod
    def of(cls, curves: np.ndarray, tolerance: float) -> _Standardised:
        mean, deviation = curves.mean(axis=0), curves.std(axis=0)
        scores = (curves - mean) / np.where(deviation > tolerance, deviation, np.inf)
        return cls(mean, deviation, np.sort(scores.min(axis=1)), np.sort(scores.max(axis=1)))

    def share_reaching(self, scores: np.ndarray) -> np.ndarray:
        n_curves = len(self.highest)
        return (n_curves - np.searchsorted(self.highest, scores - 1e-9)) / n_curves

    def band(self, mean: np.ndarray, deviation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        beyond = int(LEVEL * len(self.highest) + 1e-9)
        return mean + self.lowest[beyond] * deviation, mean + self.highest[-1 - beyond] * deviation


def pvalue_of(n_reaching: int, n_resamples: int, exact: bool) -> float:
    """The observed labelling counts too, unless the resamples are all the splits and include it."""
    return n_reaching / n_resamples if exact else (1 + n_reaching) / (1 + n_resamples)
