"""Generalised least squares, and the covariance by restricted maximum likelihood (REML).

The loss is minus the restricted log likelihood. Newton's method lowers it, with the average
information (Gilmour, Thompson & Cullis) for its second derivatives.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtrtri

from xmed._core import buffers
from xmed._core.compiled import compiled_in_place
from xmed._estimate.arithmetic.covariance import (
    USUAL_REACH,
    Covariance,
    Covariances,
    Filter,
    Layout,
    lower_triangle,
)
from xmed._study.arithmetic.blocks import products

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
    residuals. The variates are whitened. Each field's first axis is for the covariances.
    """

    gradient: np.ndarray  # in the coefficients' covariance (flat), the noise, serial and log reach
    variates: np.ndarray  # [parameter, parameter]: their cross-products
    with_design: np.ndarray  # [column, parameter]


def loss_slopes(
    covariances: Covariances, kalman: Filter, whitened: np.ndarray, coefficients: np.ndarray
) -> Slopes:
    """Of the unrestricted likelihood. `whitened` is the design, and then the values."""
    each = [_slopes(*part, coefficients) for part in covariances.parts(kalman, whitened)]
    return Slopes(*map(np.array, zip(*each, strict=True)))


def _slopes(
    covariance: Covariance, kalman: Filter, whitened: np.ndarray, coefficients: np.ndarray
) -> tuple[np.ndarray, ...]:
    layout, size = kalman.layout, covariance.size
    residuals = (whitened @ np.append(-coefficients, 1))[:, None]
    loadings, in_factor = kalman.whiten(buffers.copy(layout.loadings)), covariance.n_in_factor
    own = products(layout.bounds, residuals, loadings)[:, 0]
    variates = buffers.empty(len(residuals), len(covariance.parameters))
    _fill_factor_variates(layout.bounds, loadings, own, covariance.factor, variates)
    information = (loadings.T @ loadings)[:size, :size]
    gradient = np.append(information - (own.T @ own)[:size, :size], np.zeros(3))
    if covariance.kind != "unstructured" and len(residuals):
        others = _other_variates(covariance, kalman, residuals)
        traces = _traces(covariance, kalman, information)
        gradient[size**2 :][: len(traces)] = traces - residuals[:, 0] @ others
        variates[:, in_factor:] = others * _chain(covariance)
    return gradient / 2, variates.T @ variates, (variates.T @ whitened)[:, :-1].T


def _other_variates(covariance: Covariance, kalman: Filter, residuals: np.ndarray) -> np.ndarray:
    """For the noise's variance; and if smooth, the serial variance and the log reach."""
    divided = kalman.whiten_backwards(residuals.copy())
    if covariance.kind != "smooth":
        return kalman.whiten(divided)
    gaps = kalman.layout.gaps
    earlier = _decayed_sums(kalman.decay, gaps, divided)
    decay, gaps = (np.append(0, each[:0:-1]) for each in (kalman.decay, gaps))
    later = _decayed_sums(decay, gaps, divided[::-1].copy())
    plain, lagged = (first + last[::-1] for first, last in zip(earlier, later, strict=True))
    by_reach = lagged * covariance.serial / covariance.reach
    return kalman.whiten(np.hstack([divided, divided + plain, by_reach]))


def _decayed_sums(
    decay: np.ndarray, gaps: np.ndarray, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    sums = buffers.empty(*columns.shape), buffers.empty(*columns.shape)
    _fill_decayed_sums(decay, gaps, columns, *sums)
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


def _reml_correction(covariance: Covariance, kalman: Filter, orthonormal: np.ndarray) -> np.ndarray:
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
        cls,
        covariances: Covariances,
        found: Slopes,
        fit: LeastSquares,
        guessed: np.ndarray,
        from_miss: np.ndarray | float = 0.0,
    ) -> Step:
        """`guessed` are the coefficients at which the slopes were `found`.

        `from_miss` is what `with_design` would gain at the fitted ones. Without it, a large
        cohort's coefficients would seem to depend on the covariance, and take another pass.
        """
        with_design = np.hstack([*found.with_design])
        explained, size = fit.root.T @ with_design, found.variates.shape[1]
        gradient, information = (
            (fit.coefficients - guessed) @ with_design,
            explained.T @ explained / -2,
        )
        for at, covariance in enumerate(covariances.each):
            own = slice(at * size, (at + 1) * size)
            first, second = _in_parameters(covariance, found.gradient[at])
            gradient[own] += first
            information[own, own] += found.variates[at] / 2 + second

        scale = np.sqrt(information.diagonal().clip(min=0) + 1e-12)
        values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
        root = vectors / np.sqrt(values.clip(min=0) + 1e-8) / scale[:, None]
        # A sample that is unlike the cohort can only add to the miss.
        explained = min(explained, fit.root.T @ (with_design + from_miss), key=np.linalg.norm)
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

    def limited(self, covariances: Covariances) -> np.ndarray:
        largest = max(np.abs(each.factor).max(initial=1.0) for each in covariances.each)
        return self.change / max(1.0, np.abs(self.change).max() / largest)


def _in_parameters(covariance: Covariance, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The gradient, and what the information has beyond the working variates' part."""
    size, in_factor, chain = covariance.size, covariance.n_in_factor, _chain(covariance)
    by_entry, others = slopes[: size**2].reshape(size, size), slopes[size**2 :][: len(chain)]
    rows, columns = lower_triangle(size)
    gradient = np.append(2 * (by_entry @ covariance.factor)[rows, columns], others * chain)

    # A variance that is pressed against zero has only the curvature of its square root.
    values, vectors = np.linalg.eigh(by_entry)
    pressed, information = (
        (vectors * values.clip(min=0)) @ vectors.T,
        np.zeros((len(gradient),) * 2),
    )
    same_column = columns[:, None] == columns
    information[:in_factor, :in_factor] = 2 * pressed[np.ix_(rows, rows)] * same_column
    roots = in_factor + np.arange(min(len(chain), 2))
    information[roots, roots] = 2 * others[:2].clip(min=0)
    if covariance.kind == "smooth":
        gradient[-1] += np.log(covariance.reach / USUAL_REACH) / REACH_SPREAD**2
        information[-1, -1] += REACH_SPREAD**-2
    return gradient, information


def reml_loss(covariances: Covariances, log_determinant: float, fit: LeastSquares) -> float:
    reaches = [each.reach for each in covariances.each if each.kind == "smooth"]
    penalty = sum((np.log(each / USUAL_REACH) / REACH_SPREAD) ** 2 for each in reaches)
    return fit.loss + (log_determinant + penalty) / 2


@dataclass(frozen=True)
class Optimum:
    covariances: Covariances
    fit: LeastSquares
    step: Step
    restriction: np.ndarray
    kalman: Filter
    whitened: np.ndarray  # the design, and then the values

    def with_design(self, change: np.ndarray) -> np.ndarray:
        """[column, parameter]: how the slopes' `with_design` follows the coefficients."""
        columns = np.column_stack([self.whitened[:, :-1], np.zeros(len(self.whitened))])
        return np.hstack([*loss_slopes(self.covariances, self.kalman, columns, change).with_design])


def fit_covariance(
    covariances: Covariances,
    layout: Layout,
    columns: np.ndarray,
    kept: np.ndarray,
    tolerance: float,
) -> Optimum:
    """From a first guess, until a step promises less than `tolerance`.

    Raises:
        NotFittedError: If there is no proper optimum, or it is not reached.
    """

    def tried(covariances: Covariances) -> tuple[float, Filter, np.ndarray, LeastSquares]:
        kalman = covariances.filter(layout)
        whitened = kalman.whiten(buffers.copy(columns))
        try:
            fit = LeastSquares.of(whitened.T @ whitened, kept)
        except np.linalg.LinAlgError:
            raise NotFittedError("it became singular") from None
        return reml_loss(covariances, np.log(kalman.variances).sum(), fit), kalman, whitened, fit

    lowest, kalman, whitened, fit = tried(covariances)
    for _ in range(_MOST_STEPS):
        for each in covariances.each:
            _require_regular(each)
        found = loss_slopes(covariances, kalman, whitened, fit.coefficients)
        orthonormal = buffers.empty(len(whitened), fit.root.shape[1])
        parts = covariances.parts(kalman, np.matmul(whitened[:, :-1], fit.root, out=orthonormal))
        restricted = np.array([_reml_correction(*part) for part in parts])
        found = found._replace(gradient=found.gradient + restricted)
        step = Step.of(covariances, found, fit, fit.coefficients)
        optimum, change = (
            Optimum(covariances, fit, step, restricted, kalman, whitened),
            step.limited(covariances),
        )
        if step.gain < tolerance:
            return optimum
        for _ in range(_MOST_HALVINGS):
            trial = tried(covariances.moved(change))
            if trial[0] < lowest:
                break
            change = change / 3
        else:
            break
        covariances, (lowest, kalman, whitened, fit) = covariances.moved(change), trial
    if step.gain < max(0.05, tolerance):  # far inside the parameters' own error
        return optimum
    raise NotFittedError("its fit did not converge")


def _require_regular(covariance: Covariance) -> None:
    if covariance.kind == "unstructured":
        squares = covariance.factor**2
        if (squares.diagonal() < _SINGULAR * squares.sum(axis=1) + 1e-10).any():
            raise NotFittedError("the readings at one visit follow exactly from the rest")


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
