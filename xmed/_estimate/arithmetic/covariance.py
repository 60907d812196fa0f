"""The covariance of one subject's readings, and the Kalman filter that whitens them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Literal

import numpy as np

from xmed._estimate.arithmetic import loops

Kind = Literal["unstructured", "smooth", "exchangeable", "independent"]

USUAL_REACH = 0.15  # of the serial term, as a share of the ranks of time
_LEAST_NOISE = 1e-5  # of the residual variance, so that readings at one time may differ


@dataclass(frozen=True)
class Covariance:
    """Random coefficients, a serial term that decays exponentially, and noise.

    `parameters` holds the lower triangle of a Cholesky factor of the coefficients' covariance.
    Unless it is unstructured, the noise's standard deviation follows. If it is smooth, so do the
    serial term's, and the logarithm of the lag at which its correlation is 1/e.
    """

    kind: Kind
    size: int  # random coefficients; if unstructured, one for each visit
    parameters: np.ndarray

    @classmethod
    def start(cls, kind: Kind, spreads: np.ndarray) -> Covariance:
        """A first guess, from the residuals' standard deviation for each random coefficient."""
        size = len(spreads)
        shared, own, rest = {
            "unstructured": (0.5, 0.5, []),
            "smooth": (0.4, 0.1, [0.5, 0.5, np.log(USUAL_REACH)]),
            "exchangeable": (0.5, 0.0, [0.7]),
            "independent": (0.0, 0.0, [1.0]),
        }[kind]
        factor = spreads[:, None] * np.linalg.cholesky(shared + own * np.eye(size))
        return cls(kind, size, np.append(factor[lower_triangle(size)], rest))

    @cached_property
    def factor(self) -> np.ndarray:
        factor = np.zeros((self.size, self.size))
        factor[lower_triangle(self.size)] = self.parameters[: self.n_in_factor]
        return factor

    @property
    def n_in_factor(self) -> int:
        return self.size * (self.size + 1) // 2

    @property
    def noise(self) -> float:
        if self.kind == "unstructured":
            return 1e-14
        return _LEAST_NOISE + self.parameters[self.n_in_factor] ** 2

    @property
    def serial(self) -> float:
        return self.parameters[-2] ** 2 if self.kind == "smooth" else 0.0

    @property
    def reach(self) -> float:
        return np.exp(self.parameters[-1]) if self.kind == "smooth" else 1.0

    def moved(self, step: np.ndarray) -> Covariance:
        return replace(self, parameters=self.parameters + step)

    def filter(self, layout: Layout, reach: float = 1.0) -> Filter:
        """`reach` multiplies the covariance's own."""
        prior = np.zeros((self.size + 1, self.size + 1))
        prior[:-1, :-1], prior[-1, -1] = self.factor @ self.factor.T, self.serial
        decay = np.exp(layout.gaps / -(self.reach * reach))
        decay[layout.bounds[:-1]] = 0
        gains, variances = np.empty_like(layout.loadings), np.empty(len(decay))
        noise, workspace = float(self.noise), np.empty_like(prior)
        loops.kalman_gains(
            layout.bounds, layout.loadings, decay, prior, noise, workspace, gains, variances
        )
        return Filter(layout, decay, gains, variances)


@dataclass(frozen=True)
class Layout:
    """All that the covariance needs to know of some subjects' readings."""

    bounds: np.ndarray
    loadings: np.ndarray  # [reading, random coefficient], and a last column of ones
    gaps: np.ndarray  # since the reading before, in the rank of time


@dataclass(frozen=True)
class Filter:
    layout: Layout
    decay: np.ndarray
    gains: np.ndarray
    variances: np.ndarray

    def whiten(self, columns: np.ndarray) -> np.ndarray:
        """In place. Rows with this covariance become independent, with unit variance."""
        return self._apply(loops.whiten, columns)

    def whiten_backwards(self, columns: np.ndarray) -> np.ndarray:
        return self._apply(loops.whiten_backwards, columns)

    def _apply(self, loop: Callable[..., None], columns: np.ndarray) -> np.ndarray:
        state, layout = np.zeros((self.gains.shape[1], columns.shape[1])), self.layout
        loop(layout.bounds, layout.loadings, self.decay, self.gains, self.variances, state, columns)
        return columns


@cache
def lower_triangle(size: int) -> tuple[np.ndarray, np.ndarray]:
    return np.tril_indices(size)
