"""Each subject's chance of being in each group, given its covariates, and the weights it gives.

Each group's log odds against the rest are linear in the covariates' terms, plus a constant for the
level of one covariate that has many. Newton's method fits them, with the subjects' own weights, and
the chances e_g are scaled to add up to one.

A subject of group g then weighs h / e_g, which makes every group resemble the population that has
the density h among the subjects (Li & Li, 2019):

    overlap   h = 1 / sum_g (1 / e_g)     those who might well have been in any group
    all       h = 1
    exposed   h = 1 - e_reference         those who are not in the reference group
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from xmed._core import buffers
from xmed._study.arithmetic.terms import AbsorbedSystem, Terms, sum_by_level

_RIDGE = 0.01  # keeps the fit finite where a term decides the group
_MOST_STEPS = 40
_LEAST_PROPENSITY = 1e-12
_NUDGE = 1e-4  # of the log odds, for a derivative


class Likelihood(NamedTuple):
    """Of the logistic regressions of each group against the rest. Two groups need only one."""

    value: np.ndarray  # [contrast]
    gradient: np.ndarray  # [contrast, coefficient]
    curvature: np.ndarray  # [contrast, term, term], the constant first
    level_curvature: np.ndarray  # [contrast, absorbed level, term]


def n_contrasts(n_groups: int) -> int:
    return 1 if n_groups == 2 else n_groups


def without_terms(sizes: np.ndarray, terms: Terms) -> np.ndarray:
    """The coefficients that give everyone the groups' shares of `sizes`.

    Coefficients are [contrast; the constant, each term, and each level of an absorbed factor].
    """
    coefficients = np.zeros((len(sizes), 1 + terms.size + terms.n_levels))
    coefficients[:, 0] = logit(sizes / sizes.sum())
    return coefficients[: n_contrasts(len(sizes))]


def likelihood(
    coefficients: np.ndarray,
    terms: np.ndarray,
    level: np.ndarray,
    group: np.ndarray,
    weight: np.ndarray,
) -> Likelihood:
    """`terms` is [term, subject], and `level` [subject], or empty with no absorbed factor."""
    design = buffers.empty(1 + len(terms), len(group))
    design[0], design[1:] = 1, terms
    member = group == np.arange(len(coefficients))[:, None]
    odds, n_levels = _log_odds(coefficients, terms, level), coefficients.shape[1] - len(design)
    chance = expit(odds)
    residual, variance = weight * (member - chance), weight * chance * (1 - chance)
    weighted = (buffers.multiply(design, np.sqrt(own)) for own in variance)
    by_level = [sum_by_level((design * own).T, level, n_levels) for own in variance if n_levels]
    logs = odds * member - np.maximum(odds, 0) - np.log1p(np.exp(-np.abs(odds)))
    return Likelihood(
        (weight * logs).sum(axis=1),
        np.hstack([residual @ design.T, sum_by_level(residual.T, level, n_levels).T]),
        np.array([each @ each.T for each in weighted]),
        np.reshape(by_level, (len(member), n_levels, len(design))),
    )


def _log_odds(coefficients: np.ndarray, terms: np.ndarray, level: np.ndarray) -> np.ndarray:
    size = 1 + len(terms)
    odds = coefficients[:, :1] + coefficients[:, 1:size] @ terms
    return odds + coefficients[:, size:][:, level] if len(level) else odds


def _ridge(size: int) -> np.ndarray:
    return np.append(1e-9, np.full(size - 1, _RIDGE))


def _newton_step(gradient: np.ndarray, curvature: np.ndarray, by_level: np.ndarray) -> np.ndarray:
    """For one contrast. `gradient` is [coefficient], or has a further axis for several."""
    size, ridge = len(curvature), _ridge(len(gradient))
    gram, sizes = curvature + np.diag(ridge[:size]), by_level[:, 0] + ridge[size:]
    sides = np.split(gradient.reshape(len(gradient), -1), [size])
    return np.vstack(AbsorbedSystem.of(gram, by_level, sizes).solve(*sides)).reshape(gradient.shape)


def fitted(
    start: np.ndarray, evaluate: Callable[[np.ndarray], Likelihood], tolerance: float
) -> np.ndarray:
    """Newton's method, until a step promises less than `tolerance` in log likelihood."""
    ridge = _ridge(start.shape[1])
    best, best_value, step = start, np.full(len(start), -np.inf), np.zeros_like(start)
    for _ in range(_MOST_STEPS):
        trial = best + step
        value, gradient, *curvatures = evaluate(trial)
        value, gradient = value - trial**2 @ ridge / 2, gradient - trial * ridge
        newton = np.array(list(map(_newton_step, gradient, *curvatures)))
        better = value >= best_value - 1e-9 * np.abs(value)
        best, best_value = np.where(better[:, None], trial, best), np.maximum(value, best_value)
        step = np.where(better[:, None], newton, step / 4)
        if better.all() and (gradient * newton).sum(axis=1).max() < 2 * tolerance:
            return best + step
    return best


def propensities(coefficients: np.ndarray, terms: np.ndarray, level: np.ndarray) -> np.ndarray:
    """[group, subject]."""
    return _chances(_log_odds(coefficients, terms, level))


def _chances(odds: np.ndarray) -> np.ndarray:
    chance = expit(np.vstack([odds, -odds]) if len(odds) == 1 else odds).clip(min=_LEAST_PROPENSITY)
    return chance / chance.sum(axis=0)


def population_weights(
    chance: np.ndarray, group: np.ndarray, population: str = "overlap", reference: int = 0
) -> np.ndarray:
    """[subject], from `chance` [group, subject]."""
    inverse = 1 / chance[group, np.arange(len(group))]
    if population == "overlap":
        return inverse / (1 / chance).sum(axis=0)
    return inverse if population == "all" else inverse * np.delete(chance, reference, 0).sum(axis=0)


@dataclass(frozen=True)
class Propensity:
    """The fitted model, and the population that its weights stand for.

    Its methods take subjects' records, which have a `group`, a `weight` and `covariates`.
    """

    terms: Terms
    log_odds: np.ndarray  # the coefficients
    population: str = "overlap"
    reference: int = 0

    def columns(self, subjects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The terms [term, subject], and each subject's absorbed level."""
        covariates = subjects["covariates"].T
        return self.terms.columns(covariates), self.terms.levels(covariates)

    def chances(self, subjects: np.ndarray) -> np.ndarray:
        return propensities(self.log_odds, *self.columns(subjects))

    def weights(self, subjects: np.ndarray, chance: np.ndarray) -> np.ndarray:
        """The population's weights times the subjects' own."""
        own = population_weights(chance, subjects["group"], self.population, self.reference)
        return own * subjects["weight"]

    def sensitivity(self, subjects: np.ndarray, influence: np.ndarray) -> np.ndarray:
        """[contrast, coefficient, estimate]: the derivatives of some weighted estimates.

        `influence` is [subject, estimate]: their derivatives in each subject's log weight.
        """
        terms, level = self.columns(subjects)
        odds, found = _log_odds(self.log_odds, terms, level), []
        for nudge in _NUDGE * np.eye(len(odds))[:, :, None]:
            above, below = (self.weights(subjects, _chances(odds + s * nudge)) for s in (1, -1))
            moved = influence * (np.log(above / below) / (2 * _NUDGE))[:, None]
            by_level = sum_by_level(moved, level, self.terms.n_levels)
            found.append(np.vstack([moved.sum(axis=0), terms @ moved, by_level]))
        return np.array(found)

    def influence_through_fit(self, subjects: np.ndarray, carried: np.ndarray) -> np.ndarray:
        """[subject, estimate]: what each adds to the estimates by moving the coefficients."""
        terms, level = self.columns(subjects)
        member = subjects["group"] == np.arange(len(self.log_odds))[:, None]
        scores = subjects["weight"] * (member - expit(_log_odds(self.log_odds, terms, level)))
        parts = zip(scores, carried, strict=True)
        return np.sum([score * _log_odds(own.T, terms, level) for score, own in parts], axis=0).T


def carried_by_fit(sensitivity: np.ndarray, at_optimum: Likelihood) -> np.ndarray:
    """The `sensitivity` over the information, for `Propensity.influence_through_fit`."""
    return np.array(list(map(_newton_step, sensitivity, *at_optimum[2:])))
