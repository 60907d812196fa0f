"""Number the subjects so that each stratum is a run of consecutive units."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from xmed._readings.groups import level_codes, plain_label


@dataclass(frozen=True)
class Strata:
    """Strata by kind. Those of one kind have the same size in each group and are neighbours.

    A million matched pairs are then one row. Kinds that hold several groups come first.
    """

    members: np.ndarray  # [kind, group]: subjects in one stratum
    repeats: np.ndarray  # [kind]: strata
    unmixed_examples: list[str]

    @property
    def sizes(self) -> np.ndarray:
        return self.members.sum(axis=1)

    @property
    def starts(self) -> np.ndarray:
        """The first unit of each kind, and the number of units."""
        return np.concatenate([[0], np.cumsum(self.sizes * self.repeats)])

    @property
    def mixed(self) -> np.ndarray:
        return (self.members > 0).sum(axis=1) > 1

    @property
    def n_unmixed(self) -> int:
        return int(self.repeats[~self.mixed].sum())

    def stratum_of(self, units: np.ndarray) -> np.ndarray:
        starts = self.starts
        kind = np.searchsorted(starts, units, side="right") - 1
        before = np.cumsum(self.repeats) - self.repeats
        return before[kind] + (units - starts[kind]) // self.sizes[kind]

    def count_splits(self, most: int) -> int | None:
        """In how many ways the labels can be dealt out, or None if that is more than `most`."""
        splits = 1
        for members, repeats in zip(self.members.tolist(), self.repeats.tolist(), strict=True):
            logarithm = math.lgamma(sum(members) + 1) - sum(math.lgamma(n + 1) for n in members)
            if logarithm * repeats > math.log(most) + 1:
                return None
            splits *= multinomial(members) ** repeats
        return splits if splits <= most else None


def multinomial(members: Sequence[int]) -> int:
    return math.prod(math.comb(sum(members[: end + 1]), n) for end, n in enumerate(members))


@dataclass(frozen=True)
class StratumLabels:
    """Each subject's combination of covariates; -1 where one of them is missing."""

    codes: np.ndarray
    levels: list[pd.Index]
    combinations: np.ndarray  # [code, covariate]: positions among the levels

    @classmethod
    def of(cls, variables: Sequence[xr.DataArray]) -> StratumLabels:
        columns, levels = zip(*map(level_codes, variables), strict=True)
        known = np.all([column >= 0 for column in columns], axis=0)
        combined = np.zeros(int(known.sum()), np.int64)
        for column, index in zip(columns, levels, strict=True):
            combined = pd.factorize(combined * len(index) + column[known])[0]
        codes = np.full(len(known), -1, np.int32)
        codes[known] = combined
        combinations = np.empty((combined.max(initial=-1) + 1, len(columns)), np.int32)
        combinations[combined] = np.stack([column[known] for column in columns], axis=1)
        return cls(codes, list(levels), combinations)

    def unnamed(self, codes: np.ndarray) -> StratumLabels:
        return StratumLabels(codes, [], np.empty((0, 0), np.int32))

    def describe(self, code: int) -> str:
        if not self.levels:
            return f"number {code}"
        pairs = zip(self.levels, self.combinations[code], strict=True)
        return "/".join(str(plain_label(levels[position])) for levels, position in pairs)


def by_size(subjects: np.ndarray) -> np.ndarray:
    """The order in which groups take their share of a shuffle.

    Going by size keeps the resamples the same when groups are renamed or listed differently.
    """
    return np.argsort(subjects, kind="stable")


def number_by_stratum(
    group: np.ndarray, subjects: np.ndarray, stratum: np.ndarray, labels: StratumLabels
) -> tuple[np.ndarray, Strata]:
    """Unit numbers for subjects that are given in the order of their ids, and their strata."""
    stratum, codes = pd.factorize(stratum)  # by first subject, so that names do not matter
    n_groups = len(subjects)
    members = np.bincount(stratum * n_groups + group, minlength=len(codes) * n_groups)
    members = members.reshape(-1, n_groups)
    unmixed = (members > 0).sum(axis=1) == 1
    order = np.lexsort((*members.T[by_size(subjects)], unmixed))
    members = members[order]
    firsts = np.flatnonzero(np.append(True, (members[1:] != members[:-1]).any(axis=1)))
    units = inverse(np.argsort(inverse(order)[stratum], kind="stable"))
    examples = [labels.describe(code) for code in codes[unmixed][:5]]
    return units, Strata(members[firsts], np.diff(firsts, append=len(members)), examples)


def inverse(order: np.ndarray) -> np.ndarray:
    positions = np.empty_like(order)
    positions[order] = np.arange(len(order))
    return positions
