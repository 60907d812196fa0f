"""The covariance V of one subject's readings, and its Kalman filter.

    y = X b + R u + s(t) + noise,    u ~ (0, F F'),    corr(s(t), s(t')) = exp(-|t - t'| / reach)

R holds the `loadings`, F is the `factor`, and times are ranks. To *whiten* is to multiply by a root
of V's inverse, which the filter does in linear time. b is then least squares.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Literal

import numpy as np

from xmed._core.compiled import compiled_in_place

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
        _kalman_gains(
            layout.bounds, layout.loadings, decay, prior, noise, workspace, gains, variances
        )
        return Filter(layout, decay, gains, variances)


@dataclass(frozen=True)
class Covariances:
    """One for everyone, or one for each group. Their parameters follow each other."""

    each: tuple[Covariance, ...]

    @property
    def kind(self) -> Kind:
        return self.each[0].kind

    @property
    def by_group(self) -> bool:
        return len(self.each) > 1

    def moved(self, step: np.ndarray) -> Covariances:
        steps = step.reshape(len(self.each), -1)
        return Covariances(tuple(map(Covariance.moved, self.each, steps)))

    def filter(self, layout: Layout) -> Filter:
        whole = self.each[0].filter(layout)
        for group, covariance in enumerate(self.each[1:], 1):
            rows = layout.group == group
            own = covariance.filter(layout.only(rows))
            whole.decay[rows], whole.gains[rows] = own.decay, own.gains
            whole.variances[rows] = own.variances
        return whole

    def parts(
        self, whole: Filter, columns: np.ndarray
    ) -> Iterator[tuple[Covariance, Filter, np.ndarray]]:
        """Each covariance, with its subjects' part of the filter and of the columns."""
        if not self.by_group:
            yield self.each[0], whole, columns
            return
        for group, covariance in enumerate(self.each):
            rows = whole.layout.group == group
            own = whole.decay[rows], whole.gains[rows], whole.variances[rows]
            yield covariance, Filter(whole.layout.only(rows), *own), columns[rows]


@dataclass(frozen=True)
class Layout:
    """All that the covariance needs to know of some subjects' readings."""

    bounds: np.ndarray
    loadings: np.ndarray  # [reading, random coefficient], and a last column of ones
    gaps: np.ndarray  # since the reading before, in the rank of time
    group: np.ndarray  # [reading]; it matters only if each has its own covariance

    def only(self, rows: np.ndarray) -> Layout:
        """`rows` marks all the readings of some subjects."""
        bounds = np.append(0, np.diff(self.bounds)[rows[self.bounds[:-1]]].cumsum())
        return Layout(bounds, self.loadings[rows], self.gaps[rows], self.group[rows])


@dataclass(frozen=True)
class Filter:
    layout: Layout
    decay: np.ndarray
    gains: np.ndarray
    variances: np.ndarray

    def whiten(self, columns: np.ndarray) -> np.ndarray:
        """In place. Rows with this covariance become independent, with unit variance."""
        return self._apply(_whiten, columns)

    def whiten_backwards(self, columns: np.ndarray) -> np.ndarray:
        return self._apply(_whiten_backwards, columns)

    def _apply(self, loop: Callable[..., None], columns: np.ndarray) -> np.ndarray:
        state, layout = np.zeros((self.gains.shape[1], columns.shape[1])), self.layout
        loop(layout.bounds, layout.loadings, self.decay, self.gains, self.variances, state, columns)
        return columns


@cache
def lower_triangle(size: int) -> tuple[np.ndarray, np.ndarray]:
    return np.tril_indices(size)


# --- The filter's loops. Subject i has rows `bounds[i]` to `bounds[i + 1]`, in time order.
#
# The covariance is a state-space model. A reading is `loadings @ state` plus noise. The last entry
# of the state is the serial term, which decays between readings, and the others never change.


@compiled_in_place
def _kalman_gains(
    bounds: np.ndarray,
    loadings: np.ndarray,
    decay: np.ndarray,
    prior: np.ndarray,
    noise: float,
    state: np.ndarray,
    gains: np.ndarray,
    variances: np.ndarray,
) -> None:
    """Each reading's gain, and its variance given the earlier ones. `state` is workspace."""
    size = len(prior)
    last = size - 1
    for i in range(len(bounds) - 1):
        for a in range(size):
            for b in range(size):
                state[a, b] = prior[a, b]
        for j in range(bounds[i], bounds[i + 1]):
            for a in range(size):
                state[a, last] *= decay[j]
                state[last, a] *= decay[j]
            state[last, last] += prior[last, last] * (1 - decay[j] ** 2)
            variance = 0.0
            for a in range(size):
                total = 0.0
                for b in range(size):
                    total += state[a, b] * loadings[j, b]
                gains[j, a] = total
                variance += total * loadings[j, a]
            variances[j] = max(variance, 0.0) + noise
            inverse = 1 / variances[j]
            for a in range(size):
                for b in range(size):
                    state[a, b] -= gains[j, a] * gains[j, b] * inverse
            for a in range(size):
                gains[j, a] *= inverse


@compiled_in_place
def _whiten(
    bounds: np.ndarray,
    loadings: np.ndarray,
    decay: np.ndarray,
    gains: np.ndarray,
    variances: np.ndarray,
    state: np.ndarray,
    columns: np.ndarray,
) -> None:
    """Replace each column by its standardised errors of prediction from the earlier readings."""
    size, width = state.shape
    for i in range(len(bounds) - 1):
        for j in range(bounds[i], bounds[i + 1]):
            row, first = columns[j], j == bounds[i]
            for a in range(0 if first else size):
                own, loading = state[a], loadings[j, a] * (decay[j] if a == size - 1 else 1.0)
                if loading != 0:
                    for c in range(width):
                        row[c] -= loading * own[c]
            for a in range(size if j + 1 < bounds[i + 1] else 0):
                own, gain = state[a], gains[j, a]
                kept = 0.0 if first else decay[j] if a == size - 1 else 1.0
                for c in range(width):
                    own[c] = kept * own[c] + gain * row[c]
            scale = 1 / math.sqrt(variances[j])
            for c in range(width):
                row[c] *= scale


@compiled_in_place
def _whiten_backwards(
    bounds: np.ndarray,
    loadings: np.ndarray,
    decay: np.ndarray,
    gains: np.ndarray,
    variances: np.ndarray,
    state: np.ndarray,
    columns: np.ndarray,
) -> None:
    """The transpose of `whiten`. One after the other, they divide by the covariance."""
    size, width = state.shape
    for i in range(len(bounds) - 1):
        for a in range(size):
            for c in range(width):
                state[a, c] = 0.0
        for j in range(bounds[i + 1] - 1, bounds[i] - 1, -1):
            row, scale = columns[j], 1 / math.sqrt(variances[j])
            for c in range(width):
                row[c] *= scale
            for a in range(size):
                own, gain = state[a], gains[j, a]
                for c in range(width):
                    row[c] += gain * own[c]
            for a in range(size):
                own, loading, kept = state[a], loadings[j, a], decay[j] if a == size - 1 else 1.0
                for c in range(width):
                    own[c] = kept * (own[c] - loading * row[c])
