"""What is learnt of the readings before a model is chosen: a sample, ranges and counts."""

from __future__ import annotations

from functools import reduce
from typing import NamedTuple

import numpy as np

from xmed._core.reductions import ByField, Reduction, add
from xmed._estimate.arithmetic.panel import Panel
from xmed._estimate.arithmetic.schedule import Attendance, Spells, merge_ends


def least(*parts: np.ndarray) -> np.ndarray:
    return reduce(np.minimum, parts)


def greatest(*parts: np.ndarray) -> np.ndarray:
    return reduce(np.maximum, parts)


def _add_each(*parts: list[np.ndarray]) -> list[np.ndarray]:
    return list(map(add, *parts))


def _groups_of(readings: Panel, n_groups: int) -> np.ndarray:
    """With an exposure, everyone is in one group."""
    return (
        readings.exposure.astype(np.int64) if n_groups > 1 else np.zeros(len(readings.times), int)
    )


class Survey(NamedTuple):
    """Its columns are the values, the exposure, the changing covariates and the fixed ones."""

    sample: list[Panel]
    sizes: np.ndarray  # [group]: subjects
    ends: np.ndarray  # see `Spells.ends`
    lows: np.ndarray  # [column]
    highs: np.ndarray
    not_finite: np.ndarray  # [column]
    changes: np.ndarray  # [column along the readings]: how often it does within subjects
    levels: list[np.ndarray]  # for each covariate, [level, its size and its sums of the exposure]
    not_binary: int


def _survey(
    readings: Panel, n_groups: int, n_levels: list[int], sampled: np.ndarray | None, most: int
) -> Survey:
    spells = Spells.of(readings, _groups_of(readings, n_groups))
    along = [readings.values, readings.exposure, *readings.changing.T]
    columns, first = [*along, *readings.fixed.T], readings.exposure[readings.bounds[:-1]]
    terms = [first == group for group in range(n_groups)] if n_groups > 1 else [first]
    levels = []
    for at, (column, size) in enumerate(zip(columns[2:], n_levels, strict=True), 2):
        codes = column.astype(np.int64) if size else np.empty(0, np.int64)
        sums = [np.bincount(codes, each, size) for each in terms if size and at >= len(along)]
        levels.append(np.column_stack([np.bincount(codes, minlength=size), *sums]))
    sample = readings if sampled is None else readings.of_subjects(np.isin(readings.rank, sampled))
    return Survey(
        [
            sample
            if sample.counts.max(initial=0) <= most
            else sample.in_standard_order().thinned(most)
        ],
        np.bincount(spells.group, minlength=n_groups),
        spells.ends(n_groups),
        np.array([column.min() for column in columns]),
        np.array([column.max() for column in columns]),
        np.array([np.count_nonzero(~np.isfinite(column)) for column in columns]),
        np.array([np.count_nonzero(readings.changes(column)) for column in along]),
        levels,
        int(np.count_nonzero((readings.values != 0) & (readings.values != 1))),
    )


SURVEY = Reduction(
    "survey",
    _survey,
    ByField(
        **dict.fromkeys(("sample", "sizes", "not_finite", "changes", "not_binary"), add),
        ends=merge_ends,
        lows=least,
        highs=greatest,
        levels=_add_each,
    ),
)


def _attendance(readings: Panel, n_groups: int, visits: np.ndarray) -> Attendance:
    return Attendance.of(readings, _groups_of(readings, n_groups), n_groups, visits)


ATTENDANCE = Reduction(
    "visits",
    _attendance,
    ByField(subjects=add, together=add, readings=add, strays=add, exposure_ends=least),
)


class Census(NamedTuple):
    """Of the readings that are used."""

    n_subjects: int
    n_changing: int
    subjects: np.ndarray  # [group]
    readings: np.ndarray
    ends: np.ndarray  # [2, group]: the first time, and minus the last
    followed: np.ndarray  # [group, time]: subjects who are seen then or later
    with_events: np.ndarray  # [0 or 1, group]: subjects who ever have that value
    in_clusters: np.ndarray  # [group, cluster]: whether it has subjects there


def _census(
    readings: Panel, n_groups: int, times: np.ndarray, n_clusters: int, binary: bool
) -> Census:
    group = _groups_of(readings, n_groups)
    spells, ends = Spells.of(readings, group), np.full((2, n_groups), np.inf)
    np.minimum.at(ends[0], spells.group, spells.first)
    np.minimum.at(ends[1], spells.group, -spells.last)
    reached = spells.group * (len(times) + 1) + np.searchsorted(times, spells.last, "right")
    leaving = np.bincount(reached, minlength=n_groups * (len(times) + 1)).reshape(n_groups, -1)
    events = np.zeros((2, n_groups, len(readings.counts) * binary), bool)
    in_clusters = np.zeros((n_groups, n_clusters), bool)
    if binary:
        events[readings.values.astype(np.int64), group, readings.owner] = True
    if n_clusters:
        in_clusters[spells.group, readings.cluster[spells.owner]] = True
    changes = np.flatnonzero(readings.changes(readings.exposure))
    return Census(
        len(readings.counts),
        len(np.unique(np.searchsorted(readings.bounds, changes, "right"))),
        leaving.sum(axis=1),
        np.bincount(group, minlength=n_groups),
        ends,
        leaving[:, :0:-1].cumsum(axis=1)[:, ::-1],
        events.sum(axis=2),
        in_clusters,
    )


CENSUS = Reduction(
    "count",
    _census,
    ByField(
        **dict.fromkeys(("n_subjects", "n_changing", "subjects", "readings"), add),
        ends=least,
        followed=add,
        with_events=add,
        in_clusters=greatest,
    ),
)
