"""Number the subjects so that each stratum is a run of consecutive numbers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from xmed._study.arithmetic.strata import Strata, by_size, inverse
from xmed._study.groups import level_codes, plain_label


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


def number_by_stratum(
    group: np.ndarray, subjects: np.ndarray, stratum: np.ndarray, labels: StratumLabels
) -> tuple[np.ndarray, Strata]:
    """Numbers for subjects that are given in the order of their ids, and their strata."""
    stratum, codes = pd.factorize(stratum)  # by first subject, so that names do not matter
    n_groups = len(subjects)
    members = np.bincount(stratum * n_groups + group, minlength=len(codes) * n_groups)
    members = members.reshape(-1, n_groups)
    unmixed = (members > 0).sum(axis=1) == 1
    order = np.lexsort((*members.T[by_size(subjects)], unmixed))
    members = members[order]
    firsts = np.flatnonzero(np.append(True, (members[1:] != members[:-1]).any(axis=1)))
    numbers = inverse(np.argsort(inverse(order)[stratum], kind="stable"))
    examples = [labels.describe(code) for code in codes[unmixed][:5]]
    return numbers, Strata(members[firsts], np.diff(firsts, append=len(members)), examples)
