"""What a comparison needs to know of a cohort's subjects: a few numbers for each."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmed._cohort.layout import SUBJECT, find_covariate
from xmed._core.errors import InputError
from xmed._study.arithmetic.strata import Strata, inverse
from xmed._study.groups import choose_groups
from xmed._study.stratum_labels import StratumLabels, number_by_stratum

_SLICE = 1_000_000
# `row` is a subject's position in the cohort, and `rank` that among the sorted ids.
SUBJECT_FIELDS = [("row", "i4"), ("rank", "i4"), ("group", "i4")]


@dataclass(frozen=True)
class Subjects:
    """Arrays have an entry for each subject, in the cohort's order."""

    group_name: str
    labels: list[Any]
    group: np.ndarray  # position among the labels; negative if not compared
    strata: StratumLabels | None
    id_rank: np.ndarray | None  # None where the ids are in sorted order already
    rows: np.ndarray | None = None  # the positions in the cohort, if these are not all of it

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

    @classmethod
    def everyone(cls, cohort: xr.Dataset, name: str, label: Any) -> Subjects:
        """All in one group, where what is compared is an amount or changes within subjects."""
        return cls(name, [label], np.zeros(cohort.sizes[SUBJECT], np.int8), None, _id_rank(cohort))

    def table(self) -> np.ndarray:
        """A record for each subject. One with no stratum has no group here."""
        table = np.empty(len(self.group), SUBJECT_FIELDS)
        table["row"] = np.arange(len(table)) if self.rows is None else self.rows
        table["rank"] = table["row"] if self.id_rank is None else self.id_rank
        table["group"] = self.group
        if self.strata is not None:
            table["group"][self.strata.codes < 0] = -1
        return table

    def only(self, first: int, second: int) -> Subjects:
        """The same subjects, with only these two of the groups compared."""
        group = np.select([self.group == first, self.group == second], [0, 1], -2).astype(np.int8)
        return replace(self, labels=[self.labels[first], self.labels[second]], group=group)

    def by_id(self, used: np.ndarray) -> np.ndarray:
        """The positions of the subjects where `used` is true, in the order of their ids."""
        rows = np.flatnonzero(used)
        return rows if self.id_rank is None else rows[np.argsort(self.id_rank[rows])]

    def numbered(self, used: np.ndarray) -> tuple[np.ndarray, Strata]:
        """Each used subject's number for resampling, by its stratum and id; and the strata."""
        rows, numbers = self.by_id(used), np.zeros(len(used), np.int32)
        group = self.group[rows]
        sizes = np.array([np.count_nonzero(group == index) for index in range(len(self.labels))])
        if self.strata is None:
            numbers[rows] = np.arange(len(rows), dtype=np.int32)
            return numbers, Strata(sizes[None], np.ones(1, np.int64), [])
        numbers[rows], strata = number_by_stratum(
            group, sizes, self.strata.codes[rows], self.strata
        )
        return numbers, strata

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
