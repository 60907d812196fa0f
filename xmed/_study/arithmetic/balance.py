"""How alike the groups are in their covariates, before and after weighting.

A covariate's *gap* is the widest difference between two groups' means, over the root of the mean of
the groups' unweighted variances. A categorical covariate has a gap for each level, and the widest.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xmed._study.arithmetic.blocks import weight_powers
from xmed._study.arithmetic.propensity import Propensity
from xmed._study.arithmetic.terms import Coding, LevelCoding, NumberCoding

PROPENSITY_BINS = 40


class BalanceSums(NamedTuple):
    """Sums over subjects."""

    covariates: np.ndarray  # [covariate], of objects: each one's `_covariate_sums`
    weights: np.ndarray  # [power from 0 to 4, group]: of the final weights
    propensities: np.ndarray  # [group, bin]: subjects, by their chance of not being the reference
    overlap: float  # the weighted sum of 1 / sum(1 / e), which for two groups is e (1 - e)

    @classmethod
    def of(cls, subjects: np.ndarray, propensity: Propensity) -> BalanceSums:
        chance, group = propensity.chances(subjects), subjects["group"]
        weights, n_groups = propensity.weights(subjects, chance), len(chance)
        pairs = zip(propensity.terms.codings, subjects["covariates"].T, strict=True)
        sums = (_covariate_sums(*each, group, weights, n_groups) for each in pairs)
        # The odd offset keeps round chances off the bins' edges, where rounding could move them.
        bins = ((1 - chance[propensity.reference]) * PROPENSITY_BINS - 1e-7).astype(np.int64)
        counts = np.bincount(group * PROPENSITY_BINS + bins, minlength=n_groups * PROPENSITY_BINS)
        return cls(
            np.fromiter(sums, object),
            weight_powers(weights, group, n_groups),
            counts.reshape(n_groups, -1),
            subjects["weight"] @ (1 / (1 / chance).sum(axis=0)),
        )


def _covariate_sums(
    coding: Coding, column: np.ndarray, group: np.ndarray, weights: np.ndarray, n_groups: int
) -> np.ndarray:
    """Of one covariate: [before or after, group, power from 0 to 2, the number or each level]."""
    sums = []
    for weight in (np.ones(len(group)), weights):
        if isinstance(coding, LevelCoding):
            size = coding.term.max() + 2
            index = group * size + coding.levels(column)
            mass = np.bincount(index, weight, n_groups * size).reshape(n_groups, size)
            powers = [np.broadcast_to(mass.sum(axis=1, keepdims=True), mass.shape), mass, mass]
        else:
            centred = column - coding.centre
            terms = weight, weight * centred, weight * centred**2
            powers = [np.bincount(group, term, n_groups)[:, None] for term in terms]
        sums.append(np.stack(powers, axis=1))
    return np.array(sums)


@dataclass(frozen=True)
class Balance:
    """Of one covariate, before and after weighting."""

    means: np.ndarray  # [before or after, group]; of a categorical one, the share at `code`
    differences: np.ndarray  # [before or after]: the widest between two groups, in SDs
    code: int | None  # the level that differed most; -1 for the rare ones together

    @classmethod
    def of(cls, coding: Coding, sums: np.ndarray) -> Balance:
        means, squares = (sums[:, :, power] / sums[:, :, 0] for power in (1, 2))
        deviation = np.sqrt((squares[0] - means[0] ** 2).clip(min=0).mean(axis=0))
        gaps = np.ptp(means, axis=1)
        if isinstance(coding, NumberCoding) and len(coding.knots) == 1:
            gaps[:] = 0  # a constant, but for rounding
        differences = gaps / deviation.clip(min=1e-6 * gaps[0] + 1e-300)
        worst = int(np.round(differences[0], 9).argmax())
        if isinstance(coding, LevelCoding) and len(differences[0]) == 2:
            worst = 1  # they differ alike, and "true" or "yes" is the one to show
        if not isinstance(coding, LevelCoding):
            means = means[..., worst] + coding.centre
            means[abs(means) < 1e-12 * abs(coding.centre)] = 0
            return cls(means, differences[:, 0], None)
        codes = np.flatnonzero((coding.term == worst - 1) & ~coding.rare)
        pooled = (coding.rare & (coding.term == worst - 1)).any()
        return cls(means[..., worst], differences.max(axis=1), -1 if pooled else int(codes[0]))
