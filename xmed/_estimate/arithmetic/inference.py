"""Intervals and p-values: for one contrast, for several groups, and for all times at once.

A contrast c'b with the standard error s has (c'b - truth) / s ~ t on its own degrees of freedom.
Several groups' statistics are taken as  (l_g W + sqrt(1 - l_g^2) E_g) / S,  with W and each E_g
independent and standard normal, and S^2 a chi-square over its degrees of freedom (Hsu, 1992).
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtrc, chdtri, fdtrc, ndtr, roots_hermitenorm, stdtr, stdtrit

from xmed._estimate.arithmetic.covariance import Covariances
from xmed._estimate.arithmetic.design import ModelDesign, Rows
from xmed._estimate.arithmetic.reml import LeastSquares, independent_columns
from xmed._study.arithmetic.blocks import Block, products

_BAND_DRAWS = 20_000


def critical_value(df: np.ndarray, confidence: float | np.ndarray) -> np.ndarray:
    return -stdtrit(df, (1 - confidence) / 2)


def t_pvalue(statistic: np.ndarray, df: np.ndarray) -> np.ndarray:
    return 2 * stdtr(df, -np.abs(statistic))


# --- Skew. A small group that happens to hold no extreme subject has a low mean and a low variance.
#
# As in Wilson's interval, the variance is taken at the value that is tested. It is the estimated
# one times  1 + drift x (that value - the estimate) / s,  but never less than that.

_SKEW_SHARE = 2 / 3  # of an estimate's skewness; this drift cancels the leading term in t's skew
_SLIGHT_SKEW = 0.05  # of an estimate, which a t interval bears. Twice this counts in full.


def variance_drift(skewness: np.ndarray) -> np.ndarray:
    return _SKEW_SHARE * skewness * (np.abs(skewness) / _SLIGHT_SKEW - 1).clip(0, 1)


def difference_skewness(sizes: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Of the difference between two groups' means, if their values have a skewness of 1."""
    return (sizes**-2.0 - reference**-2.0) / (1 / sizes + 1 / reference) ** 1.5


def steadied(statistic: np.ndarray, drift: np.ndarray) -> np.ndarray:
    return statistic / np.sqrt(1 + (-drift * statistic).clip(min=0))


def interval_ends(critical: np.ndarray, drift: np.ndarray) -> np.ndarray:
    """[lower or upper, ...]: in standard errors from the estimate."""
    shifts = np.array([-drift, drift]).clip(min=0) * critical**2 / 2
    below, above = shifts + np.hypot(shifts, critical)
    return np.array([-below, above])


# --- Several contrasts together.


def correlation(covariance: np.ndarray) -> np.ndarray:
    errors = np.sqrt(covariance.diagonal().clip(min=1e-300))
    return covariance / errors / errors[:, None]


def joint_test(
    estimates: np.ndarray, covariance: np.ndarray, wishart_df: float, from_skew: float = 0.0
) -> tuple[float, int, float, float] | None:
    """Hotelling's test as an F statistic, its two degrees of freedom, and its p-value.

    `from_skew` is by how much the square of one contrast's statistic falls when it is steadied.
    """
    values, vectors = np.linalg.eigh(covariance)
    varies = values > 1e-10 * values.max()
    size = int(varies.sum())
    left = wishart_df - size + 1
    if left < 1 or not size:
        return None
    wald = (np.square(estimates @ vectors[:, varies]) / values[varies]).sum()
    statistic = max(wald - from_skew, 0) / size * left / wishart_df
    return float(statistic), size, float(left), float(fdtrc(size, left, statistic))


def interaction_df(
    contrasts: np.ndarray, covariance: np.ndarray, df: np.ndarray, shared: np.ndarray
) -> float:
    """Of the Wishart matrix that varies as much as these contrasts' covariance; Welch's, for one.

    The `covariance` is of several fits' estimates, a fit's after another's. Each fit has its `df`,
    and `shared` [fit, fit] is the correlation between their variances.
    """
    size, parts = len(covariance) // len(df), []
    for own in np.arange(len(covariance)).reshape(-1, size):
        parts.append(contrasts[:, own] @ covariance[np.ix_(own, own)] @ contrasts[:, own].T)
    shares = np.linalg.solve(np.sum(parts, axis=0), parts) / np.sqrt(df)[:, None, None]
    traces = np.einsum("sii->s", shares)
    total = (shared * (np.einsum("sij,tji->st", shares, shares) + np.outer(traces, traces))).sum()
    return len(contrasts) * (len(contrasts) + 1) / total


def dunnett(
    statistics: np.ndarray, df: np.ndarray, covariance: np.ndarray, confidence: float
) -> tuple[np.ndarray, np.ndarray]:
    """Critical values and p-values for the largest of several groups' statistics.

    What the groups share, which is mostly the reference, is taken as one factor (Hsu).
    """
    loadings = _one_factor(correlation(covariance))[:, None, None]
    rest = np.sqrt(1 - loadings**2)
    shared, shared_weights, levels, level_weights = _quadrature()

    def adjusted(statistic: float, df: float, scales: np.ndarray) -> float:
        limits, centres = statistic * scales[:, None], loadings * shared
        outside = ndtr((centres - limits) / rest) + ndtr((-centres - limits) / rest)
        any_outside = -np.expm1(np.log1p(-outside.clip(max=1 - 1e-16)).sum(axis=0))
        several, one = (level_weights @ each @ shared_weights for each in (any_outside, outside[0]))
        # As a multiple of the plain p-value, which stays precise far out in the tail.
        times = np.clip(several / one, 1, len(df_all)) if one > 1e-12 else len(df_all)
        return min(float(t_pvalue(np.array(statistic), np.array(df)) * times), 1.0)

    df_all, critical, pvalues = df, [], []
    for statistic, own in zip(np.abs(statistics), df_all, strict=True):
        given = own, np.sqrt(chdtri(own, levels) / own)
        ends = (critical_value(own, 1 - (1 - confidence) * k) for k in (1.001, 0.999 / len(df)))
        critical.append(
            brentq(lambda c, *given: adjusted(c, *given) - (1 - confidence), *ends, given, 1e-7)
        )
        pvalues.append(adjusted(statistic, *given))
    return np.array(critical), np.array(pvalues)


def _one_factor(correlations: np.ndarray) -> np.ndarray:
    """Loadings whose products are near the correlations, by least squares on their logarithms."""
    logs, size = np.log(np.abs(correlations).clip(1e-3, 0.999)), len(correlations)
    sums = logs.sum(axis=1) - logs.diagonal()
    if size == 2:
        return np.exp(sums / 2)
    return np.exp((sums - sums.sum() / (2 * size - 2)) / (size - 2)).clip(max=0.97)


@cache
def _quadrature() -> tuple[np.ndarray, ...]:
    """Nodes and weights of a normal variable; and of a uniform one, dense in both its tails."""
    (shared, weights), (scores, of_scores) = roots_hermitenorm(40), roots_hermitenorm(16)
    return shared, weights / weights.sum(), ndtr(scores), of_scores / of_scores.sum()


def band_confidence(covariance: np.ndarray, confidence: float) -> float:
    """The level of pointwise intervals that hold all together with this confidence."""
    values, vectors = np.linalg.eigh(correlation(covariance))
    # The symmetric root does not depend on the signs or the order of the eigenvectors.
    root = (vectors * np.sqrt(values.clip(min=0))) @ vectors.T
    draws = np.random.default_rng(0).standard_normal((len(root), _BAND_DRAWS))
    largest = np.quantile(np.abs(root @ draws).max(axis=0), confidence)
    return max(float(1 - 2 * ndtr(-largest)), confidence)


# --- Whether the model lacks some terms.

_MOST_TERMS = 120


def finer_course(design: ModelDesign, rows: Rows) -> np.ndarray:
    """A course with all the trend's terms; nothing if they are too many."""
    size, trend = design.exposure.size, rows.basis[:, None, design.basis.trend]
    if size * trend.shape[2] > _MOST_TERMS:
        return rows.basis[:, :0]
    return (rows.of_readings[:, :size, None] * trend).reshape(len(trend), -1)


def squared_amount(design: ModelDesign, rows: Rows) -> np.ndarray:
    squares = rows.of_readings[:, :1] ** 2
    return squares - design.exposure.changes * rows.readings.subject_means(squares)


def just_changed(design: ModelDesign, rows: Rows) -> np.ndarray:
    """Within subjects: the first reading in each group after a change, or an amount's change."""
    readings, own = rows.readings, rows.of_readings[:, :1]
    new = own - np.roll(own, 1)
    if design.exposure.groups:
        new = readings.exposure[:, None] == np.arange(design.exposure.size + 1)
    firsts = 1.0 * readings.changes(readings.exposure)[:, None] * new
    return firsts - readings.subject_means(firsts)


def lack_pvalue(
    design: ModelDesign,
    covariances: Covariances,
    sample: Block,
    terms: Callable[[ModelDesign, Rows], np.ndarray],
) -> float:
    """A score test, robust over subjects or clusters, for adding `terms` [reading, any]."""
    rows = design.rows(sample.by_cluster())
    finer = terms(design, rows) * rows.scaling[:, None]
    columns = np.hstack([rows.columns[:, :-1], finer, rows.columns[:, -1:]])
    covariances.filter(design.layout(rows, covariances.kind)).whiten(columns)
    gram = columns.T @ columns
    kept = independent_columns(gram[:-1, :-1])
    is_new = kept >= design.size
    if not is_new.any():
        return 1.0
    # The later columns of the root are what the finer terms add to the model's own.
    root = LeastSquares.of(gram, kept).root
    coefficients = root[:, ~is_new] @ (gram[-1, :-1] @ root[:, ~is_new])
    residuals, added = columns @ np.append(-coefficients, 1), columns[:, :-1] @ root[:, is_new]
    units = np.append(np.unique(rows.readings.cluster, return_index=True)[1], len(sample.counts))
    return _score_pvalue(products(rows.readings.bounds[units], residuals[:, None], added)[:, 0])


def _score_pvalue(scores: np.ndarray) -> float:
    """That the independent rows have a mean of zero."""
    total = scores.sum(axis=0)
    solved, _, rank, _ = np.linalg.lstsq(scores.T @ scores, total, rcond=1e-12)
    return float(chdtrc(rank, total @ solved)) if rank else 1.0


# --- Whether one covariance will do for all the groups. `residuals` are whitened, and not weighted.


def missed_visits_pvalue(rows: Rows, residuals: np.ndarray, n_groups: int) -> float:
    """For there being nothing in a reading that tells if it is the last, or when the next comes."""
    readings, rank = rows.readings, rows.basis[:, -1]
    has_next, waits = np.roll(readings.follows, -1), np.diff(rank, append=0)
    sequels = np.array(
        [~has_next & (rank < 1), has_next * (waits - waits[has_next].mean()).round(9)]
    )
    scores = np.add.reduceat(sequels * residuals, readings.bounds[:-1], axis=1).T
    members = readings.exposure[readings.bounds[:-1], None] == np.arange(n_groups)
    return _score_pvalue((scores[:, None] * members[..., None]).reshape(len(scores), -1))


def same_covariance_pvalue(readings: Block, residuals: np.ndarray, n_groups: int) -> float:
    """For the groups' being alike in their residuals' squares, and in their products."""
    sums, squares = np.add.reduceat([residuals, residuals**2], readings.bounds[:-1], axis=1)
    scores = np.array([squares - readings.counts, sums**2 - squares]).T / readings.counts[:, None]
    members = readings.exposure[readings.bounds[:-1], None] == np.arange(1, n_groups)
    scores, members = (each - each.mean(axis=0) for each in (scores, members))
    return _score_pvalue((scores[:, None] * members[..., None]).reshape(len(scores), -1))
