"""What a comparison needs to know of a cohort's subjects: a few numbers for each."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmed._cohort.layout import SUBJECT, find_covariate
from xmed._errors import InputError
from xmed._readings.groups import choose_groups
from xmed._readings.strata import StratumLabels, inverse

_SLICE = 1_000_000


@dataclass(frozen=True)
class Subjects:
    """Arrays have an entry for each subject, in the cohort's order."""

    group_name: str
    labels: list[Any]
    group: np.ndarray  # position among the labels; negative if not compared
    strata: StratumLabels | None
    id_rank: np.ndarray | None  # None where the ids are in sorted order already

    @classmethod
    def of(
        cls,
        cohort: xr.Dataset,
        group: Hashable,
        groups: Sequence[Any] | None = None,
        strata: Sequence[Hashable] = (),
        fewest_groups: int = 2,
    ) -> Subjects:
        codes, labels = choose_groups(find_covariate(cohort, group), group, groups, fewest_groups)
        variables = [find_covariate(cohort, name) for name in strata]
        stratum_labels = StratumLabels.of(variables) if variables else None
        return cls(str(group), labels, codes, stratum_labels, _id_rank(cohort))

    def only(self, first: int, second: int) -> Subjects:
        """The same subjects, with only these two of the groups compared."""
        group = np.select([self.group == first, self.group == second], [0, 1], -2).astype(np.int8)
        return replace(self, labels=[self.labels[first], self.labels[second]], group=group)

    @property
    def n_unlabelled(self) -> int:
        """Subjects that are left out because their group or their stratum is missing."""
        missing = self.group == -1
        if self.strata is not None:
            missing |= (self.group >= 0) & (self.strata.codes < 0)
        return int(np.count_nonzero(missing))


def _id_rank(cohort: xr.Dataset) -> np.ndarray | None:
    if SUBJECT not in cohort.variables:
        return None
    ids = cohort.variables[SUBJECT]
    slices = (_index(ids[start : start + _SLICE + 1]) for start in range(0, ids.size, _SLICE))
    if all(part.is_monotonic_increasing and part.is_unique for part in slices):
        return None
    index = _index(ids)
    if not index.is_unique:
        raise InputError(
            f"Subject {index[index.duplicated()].tolist()[0]!r} appears more than once along the "
            "subject dimension. Give each subject its own id."
        )
    return inverse(np.argsort(index.astype(str) if "mixed" in index.inferred_type else index))


def _index(ids: xr.Variable) -> pd.Index:
    values = ids.values
    return pd.Index(values.astype(object) if values.dtype.kind == "T" else values)
