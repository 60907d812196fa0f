"""What a comparison needs to know of a cohort's subjects: a few numbers for each."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmed._cohort.layout import SUBJECT, find_any_covariate, find_covariate
from xmed._core.errors import InputError
from xmed._core.scratch import Scratch, ScratchArray
from xmed._study.arithmetic.blocks import inverse, sampled, sampled_places
from xmed._study.groups import choose_groups, plain_label
from xmed._study.question import Question
from xmed._study.slices import SLICE, in_slices, level_codes, over_slices

EVERYONE = "all"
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
        cls, cohort: xr.Dataset, question: Question, changing: bool, fewest: int = 2
    ) -> Subjects:
        """All are in one group if an amount is compared, or a group that may be `changing`."""
        name = question.compared
        variable = (find_any_covariate if changing else find_covariate)(cohort, name)
        if question.group is not None and variable.dims == (SUBJECT,):
            codes, labels = choose_groups(variable, name, question.groups, fewest)
        else:
            codes, labels = np.zeros(cohort.sizes[SUBJECT], np.int8), [EVERYONE]
        variables = [find_covariate(cohort, each) for each in question.strata]
        strata = StratumLabels.of(variables) if variables else None
        return cls(str(name), labels, codes, strata, _id_rank(cohort))

    def stored(self, scratch: Scratch) -> StoredSubjects:
        """One with no stratum has no group there."""
        group = (
            self.group if self.strata is None else np.where(self.strata.codes < 0, -1, self.group)
        )
        ranks, rows = (
            own if own is None else scratch.put(own) for own in (self.id_rank, self.rows)
        )
        return StoredSubjects(scratch.put(group), ranks, rows)

    def sampled_ranks(self, used: np.ndarray) -> np.ndarray:
        """Ascending, of a few thousand of the `used`."""
        if self.id_rank is not None:
            return sampled(np.sort(self.id_rank[used]))
        if len(used) <= SLICE:
            return sampled(np.flatnonzero(used))
        places, found = sampled_places(int(np.count_nonzero(used))), []
        for start, part in in_slices(used):
            rows = np.flatnonzero(part)
            found.append(start + rows[places[(places >= 0) & (places < len(rows))]])
            places = places - len(rows)
        return np.concatenate(found)

    def only(self, first: int, second: int) -> Subjects:
        """The same subjects, with only these two of the groups compared."""
        group = np.select([self.group == first, self.group == second], [0, 1], -2).astype(np.int8)
        return replace(self, labels=[self.labels[first], self.labels[second]], group=group)

    def by_id(self, used: np.ndarray) -> np.ndarray:
        """The positions of the subjects where `used` is true, in the order of their ids."""
        rows = np.flatnonzero(used)
        return rows if self.id_rank is None else rows[np.argsort(self.id_rank[rows])]

    @property
    def n_unlabelled(self) -> int:
        """Subjects that are left out because their group or their stratum is missing."""
        missing = self.group == -1
        if self.strata is not None:
            missing |= (self.group >= 0) & (self.strata.codes < 0)
        return int(np.count_nonzero(missing))


@dataclass(frozen=True)
class StoredSubjects:
    """The arrays of `Subjects`, for jobs. Like a ScratchArray, it is cut and then loaded."""

    group: ScratchArray
    id_rank: ScratchArray | None
    rows: ScratchArray | None

    def part(self, start: int, stop: int) -> StoredSubjects:
        ranks, rows = (
            None if own is None else own.part(start, stop) for own in (self.id_rank, self.rows)
        )
        return StoredSubjects(self.group.part(start, stop), ranks, rows)

    def load(self) -> np.ndarray:
        """A record for each subject."""
        group, table = self.group, np.empty(len(self.group), SUBJECT_FIELDS)
        table["row"] = np.arange(group.start, group.stop) if self.rows is None else self.rows.load()
        table["rank"] = table["row"] if self.id_rank is None else self.id_rank.load()
        table["group"] = group.load()
        return table


def _id_rank(cohort: xr.Dataset) -> np.ndarray | None:
    if SUBJECT not in cohort.variables:
        return None
    ids = cohort.variables[SUBJECT]
    ascending, ends = zip(*over_slices([(ids, _ascends_between)])[0], strict=True)
    if all(ascending) and _ascends_between(np.concatenate(ends), 0)[0]:
        return None
    index = _index(ids.values)
    if not index.is_unique:
        raise InputError(
            f"Subject {index[index.duplicated()].tolist()[0]!r} appears more than once along the "
            "subject dimension. Give each subject its own id."
        )
    return inverse(np.argsort(index.astype(str) if "mixed" in index.inferred_type else index))


def _ascends_between(ids: np.ndarray, _: int) -> tuple[bool, np.ndarray]:
    """Whether each id is above the one before; and the first and the last."""
    ends = ids[:: max(len(ids) - 1, 1)].copy()
    if ids.dtype.kind in "iu":
        return bool((ids[1:] > ids[:-1]).all()), ends
    index = _index(ids)
    return index.is_monotonic_increasing and index.is_unique, ends


def _index(values: np.ndarray) -> pd.Index:
    return pd.Index(values.astype(object) if values.dtype.kind == "T" else values)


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
