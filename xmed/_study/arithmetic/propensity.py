"""Each subject's chance of being in each group, given its covariates.

Each group's log odds against the rest are linear in the covariates' terms, plus a constant for the
level of one covariate that has many. Newton's method fits them, and the chances are scaled to add
up to one.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from xmed._core import buffers
from xmed._study.arithmetic.terms import AbsorbedSystem, Terms, sum_by_level

_RIDGE = 0.01  # keeps the fit finite where a term decides the group
_MOST_STEPS = 40
_LEAST_PROPENSITY = 1e-12


class Likelihood(NamedTuple):
    """Of the logistic regressions of each group against the rest. Two groups need only one."""

    value: np.ndarray  # [contrast]
    gradient: np.ndarray  # [contrast, coefficient]
    curvature: np.ndarray  # [contrast, term, term], the constant first
    level_curvature: np.ndarray  # [contrast, absorbed level, term]


def n_contrasts(n_groups: int) -> int:
    return 1 if n_groups == 2 else n_groups


def without_terms(sizes: np.ndarray, terms: Terms) -> np.ndarray:
    """The coefficients that give everyone the groups' shares.

    Coefficients are [contrast; the constant, each term, and each level of an absorbed factor].
    """
    coefficients = np.zeros((len(sizes), 1 + terms.size + terms.n_levels))
    coefficients[:, 0] = logit(sizes / sizes.sum())
    return coefficients[: n_contrasts(len(sizes))]


def likelihood(
    coefficients: np.ndarray, terms: np.ndarray, level: np.ndarray, group: np.ndarray
) -> Likelihood:
    """`terms` is [term, subject], and `level` [subject], or empty with no absorbed factor."""
    design = buffers.empty(1 + len(terms), len(group))
    design[0], design[1:] = 1, terms
    member = group == np.arange(len(coefficients))[:, None]
    odds, n_levels = _log_odds(coefficients, terms, level), coefficients.shape[1] - len(design)
    chance = expit(odds)
    residual, variance = member - chance, chance * (1 - chance)
    weighted = (buffers.multiply(design, np.sqrt(own)) for own in variance)
    by_level = [sum_by_level((design * own).T, level, n_levels) for own in variance if n_levels]
    return Likelihood(
        (odds * member - np.maximum(odds, 0) - np.log1p(np.exp(-np.abs(odds)))).sum(axis=1),
        np.hstack([residual @ design.T, sum_by_level(residual.T, level, n_levels).T]),
        np.array([each @ each.T for each in weighted]),
        np.reshape(by_level, (len(member), n_levels, len(design))),
    )


def _log_odds(coefficients: np.ndarray, terms: np.ndarray, level: np.ndarray) -> np.ndarray:
    size = 1 + len(terms)
    odds = coefficients[:, :1] + coefficients[:, 1:size] @ terms
    return odds + coefficients[:, size:][:, level] if len(level) else odds


def _newton_step(
    gradient: np.ndarray, curvature: np.ndarray, by_level: np.ndarray, ridge: np.ndarray
) -> np.ndarray:
    """For one contrast."""
    size = len(curvature)
    gram, sizes = curvature + np.diag(ridge[:size]), by_level[:, 0] + ridge[size:]
    steps = AbsorbedSystem.of(gram, by_level, sizes).solve(*np.split(gradient[:, None], [size]))
    return np.vstack(steps)[:, 0]


def fitted(
    start: np.ndarray, evaluate: Callable[[np.ndarray], Likelihood], tolerance: float
) -> np.ndarray:
    """Newton's method, until a step promises less than `tolerance` in log likelihood."""
    ridge = np.append(1e-9, np.full(start.shape[1] - 1, _RIDGE))
    best, best_value, step = start, np.full(len(start), -np.inf), np.zeros_like(start)
    for _ in range(_MOST_STEPS):
        trial = best + step
        value, gradient, *curvatures = evaluate(trial)
        value, gradient = value - trial**2 @ ridge / 2, gradient - trial * ridge
        newton = np.array(list(map(partial(_newton_step, ridge=ridge), gradient, *curvatures)))
        better = value >= best_value - 1e-9 * np.abs(value)
        best, best_value = np.where(better[:, None], trial, best), np.maximum(value, best_value)
        step = np.where(better[:, None], newton, step / 4)
        if better.all() and (gradient * newton).sum(axis=1).max() < 2 * tolerance:
            return best + step
    return best


def propensities(coefficients: np.ndarray, terms: np.ndarray, level: np.ndarray) -> np.ndarray:
    """[group, subject]."""
    odds = _log_odds(coefficients, terms, level)
    chance = expit(np.vstack([odds, -odds]) if len(odds) == 1 else odds).clip(min=_LEAST_PROPENSITY)
    return chance / chance.sum(axis=0)


def overlap_weights(chance: np.ndarray, group: np.ndarray) -> np.ndarray:
    """With two groups, a subject's chance of being in the other one."""
    return 1 / chance[group, np.arange(len(group))] / (1 / chance).sum(axis=0)
