"""The covariance V of one subject's readings, its Kalman filter, and the fit of both b and V.

    y = X b + R u + s(t) + noise,    u ~ (0, F F'),    corr(s(t), s(t')) = exp(-|t - t'| / reach)

R holds the `loadings`, F is the `factor`, and times are ranks. To *whiten* is to multiply by a root
of V's inverse, which the filter does in linear time.
b is then least squares, and V's parameters are REML.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Literal, NamedTuple

import numpy as np
from scipy.linalg.lapack import dtrtri

from xmed._core.compiled import compiled_in_place
from xmed._study.arithmetic.blocks import products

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


@compiled_in_place
def _fill_decayed_sums(
    decay: np.ndarray, gaps: np.ndarray, columns: np.ndarray, plain: np.ndarray, lagged: np.ndarray
) -> None:
    """Sums of the earlier rows, times their serial correlation with each; and times the lag too.

    `decay` and `gaps` are from the row before, and a decay of 0 starts a subject.
    """
    for c in range(columns.shape[1]):
        plain[0, c] = lagged[0, c] = 0.0
    for j in range(1, len(decay)):
        for c in range(columns.shape[1]):
            plain[j, c] = decay[j] * (plain[j - 1, c] + columns[j - 1, c])
            lagged[j, c] = decay[j] * lagged[j - 1, c] + gaps[j] * plain[j, c]


@compiled_in_place
def _fill_factor_variates(
    bounds: np.ndarray, loadings: np.ndarray, sums: np.ndarray, factor: np.ndarray, out: np.ndarray
) -> None:
    """Working variates for the entries of the Cholesky factor, by rows of its lower triangle.

    `sums` are each subject's products of its `loadings` and its residuals, both whitened.
    """
    size = len(factor)
    for i in range(len(bounds) - 1):
        for b in range(size):
            turned_sum = 0.0
            for a in range(b, size):
                turned_sum += sums[i, a] * factor[a, b]
            for j in range(bounds[i], bounds[i + 1]):
                turned = 0.0
                for a in range(b, size):
                    turned += loadings[j, a] * factor[a, b]
                for a in range(b, size):
                    out[j, a * (a + 1) // 2 + b] = loadings[j, a] * turned_sum + turned * sums[i, a]


# --- Generalised least squares, and the covariance by restricted maximum likelihood (REML).
#
# The loss is minus the restricted log likelihood. Newton's method lowers it, with the average
# information (Gilmour, Thompson & Cullis) for its second derivatives.

REACH_SPREAD = 1.5  # of a weak normal penalty on the log reach, which the data may leave open
_ALIASED = 1e-9  # the share of a column's sum of squares that the earlier ones must leave
_NUDGE = 1e-6
_MOST_STEPS, _MOST_HALVINGS = 100, 12
_SINGULAR = 1e-7  # the share of a visit's variance that the earlier visits must leave


class NotFittedError(Exception):
    """Says why, as the end of a sentence about the covariance."""


@dataclass(frozen=True)
class LeastSquares:
    kept: np.ndarray  # the columns that are not aliased with earlier ones
    root: np.ndarray  # [column, kept column]: the design times this is orthonormal
    coefficients: np.ndarray  # 0 for an aliased column
    loss: float  # half of the residuals' sum of squares and of the log determinant
    gram: np.ndarray

    @classmethod
    def of(cls, gram: np.ndarray, kept: np.ndarray | None = None) -> LeastSquares:
        """`gram` holds the cross-products of the design, with the values as its last column."""
        kept = independent_columns(gram[:-1, :-1]) if kept is None else kept
        factor = np.linalg.cholesky(gram[np.ix_(kept, kept)])
        root = np.zeros((len(gram) - 1, len(kept)))
        root[kept] = dtrtri(factor, lower=True)[0].T
        explained = gram[-1, :-1] @ root
        squares = gram[-1, -1] - explained @ explained
        loss = squares / 2 + np.log(factor.diagonal()).sum()
        return cls(kept, root, root @ explained, loss, gram)

    @property
    def unexplained(self) -> float:
        """The share of the values' sum of squares."""
        total = self.gram[-1, -1]
        return 1 - self.gram[-1, :-1] @ self.coefficients / total if total else 0.0

    def can_estimate(self, contrasts: np.ndarray) -> bool:
        """Whether they would be the same whichever of the aliased columns were left out."""
        implied = contrasts @ self.root @ (self.root.T @ self.gram[:-1, :-1])
        return bool(np.abs(implied - contrasts).max() < 1e-4)


def independent_columns(gram: np.ndarray) -> np.ndarray:
    """The columns that add something to those before them."""
    root, kept, squares = np.zeros_like(gram), [], gram.diagonal()
    for at in np.flatnonzero(squares > 1e-18):
        along = root[:at, :at] @ gram[at, :at]
        left, weights = squares[at] - along @ along, along @ root[:at, :at]
        # Rounding grows with the weights that the earlier columns need to imitate this one.
        if left > _ALIASED * (squares[at] + 0.01 * weights**2 @ squares[:at]):
            root[at, : at + 1] = np.append(-weights, 1) / np.sqrt(left)
            kept.append(at)
    return np.array(kept, np.int64)


class Slopes(NamedTuple):
    """Sums over subjects that give the loss's derivatives in the covariance's parameters.

    A parameter's working variate is the covariance's derivative, times its inverse, times the
    residuals. The variates are whitened.
    """

    gradient: np.ndarray  # in the coefficients' covariance (flat), the noise, serial and log reach
    variates: np.ndarray  # [parameter, parameter]: their cross-products
    with_design: np.ndarray  # [column, parameter]


def loss_slopes(
    covariance: Covariance, kalman: Filter, whitened: np.ndarray, coefficients: np.ndarray
) -> Slopes:
    """Of the unrestricted likelihood. `whitened` is the design, and then the values."""
    layout, size = kalman.layout, covariance.size
    residuals = (whitened @ np.append(-coefficients, 1))[:, None]
    loadings, in_factor = kalman.whiten(layout.loadings.copy()), covariance.n_in_factor
    own = products(layout.bounds, residuals, loadings)[:, 0]
    variates = np.empty((len(residuals), len(covariance.parameters)))
    _fill_factor_variates(layout.bounds, loadings, own, covariance.factor, variates)
    information = (loadings.T @ loadings)[:size, :size]
    gradient = np.append(information - (own.T @ own)[:size, :size], np.zeros(3))
    if covariance.kind != "unstructured":
        others = _other_variates(covariance, kalman, residuals)
        traces = _traces(covariance, kalman, information)
        gradient[size**2 :][: len(traces)] = traces - residuals[:, 0] @ others
        variates[:, in_factor:] = others * _chain(covariance)
    return Slopes(gradient / 2, variates.T @ variates, (variates.T @ whitened)[:, :-1].T)


def _other_variates(covariance: Covariance, kalman: Filter, residuals: np.ndarray) -> np.ndarray:
    """For the noise's variance; and if smooth, the serial variance and the log reach."""
    divided = kalman.whiten_backwards(residuals.copy())
    if covariance.kind != "smooth":
        return kalman.whiten(divided)
    gaps = kalman.layout.gaps
    earlier = _decayed_sums(kalman.decay, gaps, divided)
    decay, gaps = (np.append(0, each[:0:-1]) for each in (kalman.decay, gaps))
    later = _decayed_sums(decay, gaps, divided[::-1].copy())
    plain, lagged = earlier + later[:, ::-1]
    by_reach = lagged * covariance.serial / covariance.reach
    return kalman.whiten(np.hstack([divided, divided + plain, by_reach]))


def _decayed_sums(decay: np.ndarray, gaps: np.ndarray, columns: np.ndarray) -> np.ndarray:
    sums = np.empty((2, *columns.shape))
    _fill_decayed_sums(decay, gaps, columns, sums[0], sums[1])
    return sums


def _traces(covariance: Covariance, kalman: Filter, information: np.ndarray) -> np.ndarray:
    """The log determinant's derivatives, in the same order as the other variates."""
    # The covariance is the sum of its parts, so their traces add up to the number of readings.
    rest = len(kalman.decay) - np.vdot(information @ covariance.factor, covariance.factor)
    if covariance.kind != "smooth":
        return np.array([rest / covariance.noise])

    def change(nudged: Filter) -> float:
        return (nudged.variances / kalman.variances - 1).sum()

    # A finite difference gives the smaller variance's, and their sum then the larger one's.
    variances = np.array([covariance.noise, covariance.serial])
    smaller, nudge = variances.argmin(), _NUDGE * variances.sum()
    step, at = np.zeros(len(covariance.parameters)), covariance.n_in_factor + smaller
    step[at] = np.sqrt(covariance.parameters[at] ** 2 + nudge) - covariance.parameters[at]
    traces = np.empty(3)
    traces[smaller] = change(covariance.moved(step).filter(kalman.layout)) / nudge
    traces[1 - smaller] = (rest - traces[smaller] * variances[smaller]) / variances[1 - smaller]
    traces[2] = change(covariance.filter(kalman.layout, reach=1 + _NUDGE)) / _NUDGE
    return traces


def _chain(covariance: Covariance) -> np.ndarray:
    """The derivatives of the noise, the serial variance and the log reach in their parameters."""
    chain = 2 * covariance.parameters[covariance.n_in_factor :]
    chain[2:] = 1
    return chain


def reml_correction(covariance: Covariance, kalman: Filter, orthonormal: np.ndarray) -> np.ndarray:
    """What REML adds to the gradient for the fitted coefficients. It overwrites `orthonormal`."""
    layout, size = kalman.layout, covariance.size
    divided = kalman.whiten_backwards(orthonormal)
    own = products(layout.bounds, layout.loadings[:, :size], divided)
    others = np.zeros(3)
    others[:2] = np.vdot(divided, divided)
    if covariance.kind == "smooth":
        plain, lagged = _decayed_sums(kalman.decay, layout.gaps, divided)
        others[1] += 2 * np.vdot(divided, plain)
        others[2] = 2 * np.vdot(divided, lagged) * covariance.serial / covariance.reach
    return np.append((own @ own.transpose(0, 2, 1)).sum(axis=0), others) / -2


@dataclass(frozen=True)
class Step:
    change: np.ndarray  # in the covariance's parameters
    gain: float  # the fall in the loss that it promises
    shift: np.ndarray  # what it would do to the coefficients
    # [column, parameter]: M R, where M is the coefficients' derivative in the parameters, and R R'
    # the parameters' covariance. Its square is Kackar and Harville's extra term of the variance.
    extra_root: np.ndarray

    @classmethod
    def of(
        cls, covariance: Covariance, found: Slopes, fit: LeastSquares, guessed: np.ndarray
    ) -> Step:
        """`guessed` are the coefficients at which the slopes were `found`."""
        size, in_factor, chain = covariance.size, covariance.n_in_factor, _chain(covariance)
        by_entry = found.gradient[: size**2].reshape(size, size)
        others = found.gradient[size**2 :][: len(chain)]
        rows, columns = lower_triangle(size)
        gradient = np.append(2 * (by_entry @ covariance.factor)[rows, columns], others * chain)
        gradient += (fit.coefficients - guessed) @ found.with_design
        explained = fit.root.T @ found.with_design
        information = (found.variates - explained.T @ explained) / 2

        # A variance that is pressed against zero has only the curvature of its square root.
        values, vectors = np.linalg.eigh(by_entry)
        pressed = (vectors * values.clip(min=0)) @ vectors.T
        same_column = columns[:, None] == columns
        information[:in_factor, :in_factor] += 2 * pressed[np.ix_(rows, rows)] * same_column
        roots = in_factor + np.arange(min(len(chain), 2))
        information[roots, roots] += 2 * others[:2].clip(min=0)
        if covariance.kind == "smooth":
            gradient[-1] += np.log(covariance.reach / USUAL_REACH) / REACH_SPREAD**2
            information[-1, -1] += REACH_SPREAD**-2

        scale = np.sqrt(information.diagonal().clip(min=0) + 1e-12)
        values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
        root = vectors / np.sqrt(values.clip(min=0) + 1e-8) / scale[:, None]
        change, sensitivity = -root @ (gradient @ root), -fit.root @ explained
        return cls(change, -gradient @ change / 2, sensitivity @ change, sensitivity @ root)

    def influence(self, fit: LeastSquares, n_last: int) -> float:
        """In standard errors, the most that it moves a contrast of the last coefficients.

        A long step that only happens to move them little may have missed, so it counts too.
        """
        last = slice(-n_last, None)
        moves = np.linalg.solve(
            fit.root[last, last], np.column_stack([self.shift, self.extra_root])[last]
        )
        typical = np.linalg.norm(moves[:, 1:]) * np.sqrt(2 * self.gain / len(self.change))
        return float(max(np.linalg.norm(moves[:, 0]), 2 * typical))

    def limited(self, covariance: Covariance) -> np.ndarray:
        largest = max(1.0, np.abs(covariance.factor).max(initial=0))
        return self.change / max(1.0, np.abs(self.change).max() / largest)


def reml_loss(covariance: Covariance, log_determinant: float, fit: LeastSquares) -> float:
    penalty = np.log(covariance.reach / USUAL_REACH) / REACH_SPREAD * (covariance.kind == "smooth")
    return fit.loss + (log_determinant + penalty**2) / 2


@dataclass(frozen=True)
class Optimum:
    covariance: Covariance
    fit: LeastSquares
    step: Step
    restriction: np.ndarray


def fit_covariance(
    covariance: Covariance, layout: Layout, columns: np.ndarray, kept: np.ndarray, tolerance: float
) -> Optimum:
    """From a first guess, until a step promises less than `tolerance`.

    Raises:
        NotFittedError: If there is no proper optimum, or it is not reached.
    """

    def tried(covariance: Covariance) -> tuple[float, Filter, np.ndarray, LeastSquares]:
        kalman = covariance.filter(layout)
        whitened = kalman.whiten(columns.copy())
        try:
            fit = LeastSquares.of(whitened.T @ whitened, kept)
        except np.linalg.LinAlgError:
            raise NotFittedError("it became singular") from None
        return reml_loss(covariance, np.log(kalman.variances).sum(), fit), kalman, whitened, fit

    lowest, kalman, whitened, fit = tried(covariance)
    for _ in range(_MOST_STEPS):
        _require_regular(covariance)
        found = loss_slopes(covariance, kalman, whitened, fit.coefficients)
        restricted = reml_correction(covariance, kalman, whitened[:, :-1] @ fit.root)
        found = found._replace(gradient=found.gradient + restricted)
        step = Step.of(covariance, found, fit, fit.coefficients)
        optimum, change = Optimum(covariance, fit, step, restricted), step.limited(covariance)
        if step.gain < tolerance:
            return optimum
        for _ in range(_MOST_HALVINGS):
            trial = tried(covariance.moved(change))
            if trial[0] < lowest:
                break
            change = change / 3
        else:
            break
        covariance, (lowest, kalman, whitened, fit) = covariance.moved(change), trial
    if step.gain < max(0.05, tolerance):  # far inside the parameters' own error
        return optimum
    raise NotFittedError("its fit did not converge")


def _require_regular(covariance: Covariance) -> None:
    if covariance.kind == "unstructured":
        squares = covariance.factor**2
        if (squares.diagonal() < _SINGULAR * squares.sum(axis=1) + 1e-10).any():
            raise NotFittedError("the readings at one visit follow exactly from the rest")
