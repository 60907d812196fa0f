"""Read an outcome in two passes: count each subject's usable readings, then copy them out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from xmed._cohort.layout import CODE
from xmed._errors import InputError, NotTestableError, listed
from xmed._jobs.scratch import Scratch, ScratchArray
from xmed._readings.blocks import Readings
from xmed._readings.columns import CohortColumns
from xmed._readings.groups import Groups
from xmed._readings.outcomes import Outcome
from xmed._readings.records import record_type, sorted_within_subjects
from xmed._readings.sample import Sample, sampled
from xmed._readings.subjects import Subjects

_LARGEST = 1e60  # fourth powers and sums of anything smaller stay finite
_SUBJECT_TYPE = np.dtype([("subject", "i8"), ("count", "i4"), ("group", "i1"), ("sampled", "?")])


@dataclass(frozen=True)
class _Census:
    """One block's counts. Apart from `usable`, arrays have an entry for each group."""

    usable: np.ndarray
    present: np.ndarray
    first_time: np.ndarray
    last_time: np.ndarray
    spread: np.ndarray  # count, mean and sum of squared deviations of each outcome
    infinite: tuple[int, int] | None  # the column and the subject of the first infinity


def variables_to_read(outcomes: Sequence[Outcome]) -> list:
    """The variables that CohortColumns needs for `extract`."""
    if outcomes[0].code is not None and len(outcomes) == 1:
        return [outcomes[0].variable, CODE]
    if any(outcome.code is not None for outcome in outcomes):
        raise InputError(
            "Codes of an event table cannot be tested jointly, because their readings are "
            "separate rows. Pivot them to columns first, or test each with xmed.screen."
        )
    return [outcome.variable for outcome in outcomes]


def extract(
    source: CohortColumns, outcomes: Sequence[Outcome], subjects: Subjects, scratch: Scratch
) -> tuple[Readings, Sample]:
    """The readings of `outcomes` that have a time, a group and no missing value."""
    code, n_groups = outcomes[0].code, len(subjects.labels)
    group = subjects.group
    if subjects.strata is not None:
        group = np.where(subjects.strata.codes < 0, np.int8(-1), group)
    censuses = source.map("count", _count, scratch.put(group), code, n_groups)
    _refuse_infinities(censuses, source, outcomes)
    table = np.zeros(len(group), _SUBJECT_TYPE)
    table["group"] = group
    table["count"] = np.concatenate([census.usable for census in censuses])
    groups = _tally(subjects, table, censuses)
    groups.require_two_subjects(listed(outcome.name for outcome in outcomes))
    scales = _pooled_scales(censuses, outcomes) if len(outcomes) > 1 else np.ones(1)
    del censuses

    used = table["count"] > 0
    table["subject"], strata = subjects.numbered(used)
    picked = sampled(subjects.by_id(used))
    table["sampled"][picked] = True
    arguments = code, len(picked), scratch
    copies = source.map("read", _copy, scratch.put(table), *arguments)
    counts = [table["count"][start:stop] for start, stop in pairwise(source.cuts)]
    kept = [index for index, copy in enumerate(copies) if len(copy[0])]
    readings = Readings(
        [copies[index][0] for index in kept],
        [counts[index][counts[index] > 0] for index in kept],
        groups,
        strata,
        used,
        scales,
    )
    share = len(picked) / groups.subjects.sum()
    return readings, Sample.joined([sample for _, sample in copies], share)


def _usable(
    columns: list[np.ndarray], group: np.ndarray, code: int | None
) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """The time and value columns, the rows of this outcome, and those among them to use."""
    present = group >= 0
    if code is not None:
        present &= columns[-1] == code
        columns = columns[:-1]
    columns = [np.asarray(column, np.float64) for column in columns]
    usable = present.copy()
    for column in columns:
        usable &= ~np.isnan(column)
    return columns, present, usable


def _count(
    columns: list[np.ndarray],
    rowsize: np.ndarray,
    subject_group: np.ndarray,
    code: int | None,
    n_groups: int,
) -> _Census:
    group = np.repeat(subject_group, rowsize)
    columns, present, usable = _usable(columns, group, code)
    ends = np.cumsum(rowsize)
    running = np.concatenate([[0], np.cumsum(usable, dtype=np.int32)])
    counts = np.diff(running[ends], prepend=0).astype(np.int32)
    infinite = None
    for index, column in enumerate(columns):
        if (rows := (np.abs(column) > _LARGEST) & present).any():
            infinite = index, int(np.searchsorted(ends, rows.argmax(), side="right"))
    times = [columns[0][usable & (group == index)] for index in range(n_groups)]
    spread = np.zeros((3, len(columns) - 1))
    if len(columns) > 2 and usable.any() and infinite is None:
        values = np.stack([column[usable] for column in columns[1:]])
        spread[:] = [[values.shape[1]] * len(values), values.mean(axis=1), values.var(axis=1)]
        spread[2] *= values.shape[1]
    return _Census(
        counts,
        np.array([np.count_nonzero(present & (group == index)) for index in range(n_groups)]),
        np.array([each.min(initial=np.inf) for each in times]),
        np.array([each.max(initial=-np.inf) for each in times]),
        spread,
        infinite,
    )


def _refuse_infinities(
    censuses: list[_Census], source: CohortColumns, outcomes: Sequence[Outcome]
) -> None:
    for census, start in zip(censuses, source.cuts, strict=False):
        if census.infinite is not None:
            column, row = census.infinite
            name = repr(outcomes[column - 1].name) if column else "The time"
            raise NotTestableError(
                f"{name} is infinite or too large for {source.name_subject(start + row)}. Correct "
                "the reading, or set it to NaN to leave it out."
            )


def _tally(subjects: Subjects, table: np.ndarray, censuses: list[_Census]) -> Groups:
    indices = range(len(subjects.labels))
    counts = [table["count"][table["group"] == index] for index in indices]
    used = np.array([np.count_nonzero(each) for each in counts])
    readings = np.array([each.sum(dtype=np.int64) for each in counts])
    return Groups(
        subjects.group_name,
        subjects.labels,
        used,
        readings,
        np.array([len(each) for each in counts]) - used,
        np.sum([census.present for census in censuses], axis=0) - readings,
        np.min([census.first_time for census in censuses], axis=0),
        np.max([census.last_time for census in censuses], axis=0),
    )


def _pooled_scales(censuses: list[_Census], outcomes: Sequence[Outcome]) -> np.ndarray:
    counts, means, squares = np.stack([census.spread for census in censuses], axis=1)
    mean = np.average(means, weights=counts, axis=0)
    scales = np.sqrt((squares + counts * (means - mean) ** 2).sum(axis=0) / counts.sum(axis=0))
    # A constant outcome adds nothing to any distance, whatever it is divided by.
    return np.where(scales > 0, scales, 1.0)


def _copy(
    columns: list[np.ndarray],
    rowsize: np.ndarray,
    table: np.ndarray,
    code: int | None,
    n_sampled: int,
    scratch: Scratch,
) -> tuple[ScratchArray, Sample]:
    columns, _, usable = _usable(columns, np.repeat(table["group"], rowsize), code)
    counts = table["count"].astype(np.int64)
    if np.count_nonzero(usable) != counts.sum():
        raise InputError("The cohort changed while it was being read. Run the test again.")
    records = np.empty(counts.sum(), record_type(len(columns) - 1))
    records["time"] = columns[0][usable]
    for index, values in enumerate(columns[1:]):
        records["value"][:, index] = values[usable]
    for name in ("subject", "count", "group"):
        records[name] = np.repeat(table[name], counts)
    records = sorted_within_subjects(records)
    sample = Sample.of(records[np.repeat(table["sampled"], counts)], n_sampled)
    return scratch.put(records), sample
