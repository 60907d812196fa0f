"""Each subject's chance of being in each group, given its covariates."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from xmed._compiled import buffers

_RIDGE = 0.01  # keeps the fit finite where a term decides the group
_MOST_STEPS = 40
_LEAST_PROPENSITY = 1e-12


class Likelihood(NamedTuple):
    """Of the logistic regressions of each group against the rest. Two groups need only one."""

    value: np.ndarray  # [contrast]
    gradient: np.ndarray  # [contrast, term]
    curvature: np.ndarray  # [contrast, term, term]


def n_contrasts(n_groups: int) -> int:
    return 1 if n_groups == 2 else n_groups


def without_terms(sizes: np.ndarray, n_terms: int) -> np.ndarray:
    """[contrast, 1 + term]: the coefficients that give everyone the groups' shares."""
    coefficients = np.zeros((len(sizes), 1 + n_terms))
    coefficients[:, 0] = logit(sizes / sizes.sum())
    return coefficients[: n_contrasts(len(sizes))]


def likelihood(coefficients: np.ndarray, terms: np.ndarray, group: np.ndarray) -> Likelihood:
    """`terms` is [term, subject]."""
    design = buffers.empty(1 + len(terms), len(group))
    design[0], design[1:] = 1, terms
    member = group == np.arange(len(coefficients))[:, None]
    odds = coefficients @ design
    chance = expit(odds)
    weighted = (buffers.multiply(design, np.sqrt(own * (1 - own))) for own in chance)
    return Likelihood(
        -np.logaddexp(0, np.where(member, -odds, odds)).sum(axis=1),
        (member - chance) @ design.T,
        np.array([each @ each.T for each in weighted]),
    )


def fitted(
    start: np.ndarray, evaluate: Callable[[np.ndarray], Likelihood], tolerance: float
) -> np.ndarray:
    """Newton's method, until a step promises less than `tolerance` in log likelihood."""
    ridge = np.append(1e-9, np.full(start.shape[1] - 1, _RIDGE))
    best, best_value, step = start, np.full(len(start), -np.inf), np.zeros_like(start)
    for _ in range(_MOST_STEPS):
        trial = best + step
        value, gradient, curvature = evaluate(trial)
        value, gradient = value - trial**2 @ ridge / 2, gradient - trial * ridge
        newton = np.linalg.solve(curvature + np.diag(ridge), gradient[..., None])[..., 0]
        better = value >= best_value - 1e-9 * np.abs(value)
        best, best_value = np.where(better[:, None], trial, best), np.maximum(value, best_value)
        step = np.where(better[:, None], newton, step / 4)
        if better.all() and (gradient * newton).sum(axis=1).max() < 2 * tolerance:
            return best + step
    return best


def propensities(coefficients: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """[group, subject]."""
    odds = coefficients[:, :1] + coefficients[:, 1:] @ terms
    chance = expit(np.vstack([odds, -odds]) if len(odds) == 1 else odds).clip(min=_LEAST_PROPENSITY)
    return chance / chance.sum(axis=0)


def overlap_weights(chance: np.ndarray, group: np.ndarray) -> np.ndarray:
    """With two groups, a subject's chance of being in the other one."""
    return 1 / chance[group, np.arange(len(group))] / (1 / chance).sum(axis=0)
