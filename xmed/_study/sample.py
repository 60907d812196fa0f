"""A few thousand subjects, picked by their ids alone, from which cut points and knots come."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xmed._core.jobs import Runner
from xmed._study.arithmetic.blocks import SAMPLED_READINGS, SAMPLED_SUBJECTS, joined
from xmed._study.arithmetic.terms import Coding, LevelCoding, NumberCoding
from xmed._study.roles import Roles
from xmed._study.selection import Selection, StoredBlock


@dataclass(frozen=True)
class SampledSubjects:
    times: np.ndarray
    values: np.ndarray
    visits: np.ndarray
    group: np.ndarray
    weight: np.ndarray
    cluster: np.ndarray | None
    covariates: np.ndarray  # [covariate, subject]
    rank: np.ndarray  # each subject's place among the cohort's sorted ids
    level_sizes: list[np.ndarray]  # in the whole cohort; empty for a numeric covariate
    ranges: np.ndarray  # [least or greatest, covariate]: in the whole cohort
    rows: np.ndarray  # [reading]: its position in its selected block
    is_thinned: bool  # whether only some of a subject's readings were taken

    @cached_property
    def codings(self) -> list[Coding]:
        return [
            LevelCoding.of(sizes) if len(sizes) else NumberCoding.of(column, low, high)
            for column, sizes, (low, high) in zip(
                self.covariates, self.level_sizes, self.ranges.T, strict=True
            )
        ]


class _Part(NamedTuple):
    """One block's sampled readings and subjects, and what all its subjects' covariates hold."""

    times: np.ndarray
    values: np.ndarray
    rows: np.ndarray
    subjects: np.ndarray
    levels: list[tuple[np.ndarray, np.ndarray]]  # each covariate's codes, and their counts
    ranges: np.ndarray
    is_thinned: bool


def draw_sample(selection: Selection, roles: Roles, runner: Runner) -> SampledSubjects:
    n = int(selection.groups.subjects.sum())
    ranks = selection.sampled_ranks if n > SAMPLED_SUBJECTS else None
    most = SAMPLED_READINGS // min(n, SAMPLED_SUBJECTS)
    n_levels = [each.n_levels for each in roles.covariates]
    parts = runner.map("sample", _sample, selection.blocks, ranks, most, n_levels)
    times, values, rows, subjects, levels, ranges, thinned = zip(*parts, strict=True)
    level_sizes = [np.zeros(size, np.int64) for size in n_levels]
    for own in levels:
        for sizes, (codes, counts) in zip(level_sizes, own, strict=True):
            sizes[codes] += counts
    records, ends = joined(list(subjects)), np.concatenate(ranges)
    return SampledSubjects(
        np.concatenate(times),
        np.concatenate(values),
        records["count"].copy(),
        records["group"].copy(),
        records["weight"].copy(),
        records["cluster"] if roles.cluster else None,
        np.ascontiguousarray(records["covariates"].T),
        records["rank"].copy(),
        level_sizes,
        np.array([ends.min(axis=0), ends.max(axis=0)]),
        np.concatenate(rows),
        any(thinned),
    )


def _sample(block: StoredBlock, ranks: np.ndarray | None, most: int, n_levels: list[int]) -> _Part:
    """`ranks` are the subjects to take, if not all; and of each, at most `most` readings."""
    everyone, times, values = block.subjects.load(), block.times.load(), block.values.load()
    subjects, rows = everyone, np.arange(len(times))
    if ranks is not None:
        picked = np.isin(everyone["rank"], ranks)
        subjects, rows = everyone[picked], rows[np.repeat(picked, everyone["count"])]
    visits = subjects["count"]
    if thinned := bool(visits.max(initial=0) > most):  # keep evenly spaced ones, in order of time
        owner = np.repeat(np.arange(len(visits)), visits)
        place = np.arange(len(owner)) - (np.cumsum(visits) - visits)[owner]
        step = -(-visits // most)
        order = np.lexsort((values[rows], times[rows], owner))
        kept = order[place % step[owner] == step[owner] // 2]
        subjects, rows = subjects.copy(), rows[kept]
        subjects["count"] = np.bincount(owner[kept], minlength=len(visits))
    columns = everyone["covariates"].T
    levels = [
        np.unique(column.astype(np.int64), return_counts=True) if size else (rows[:0], rows[:0])
        for column, size in zip(columns, n_levels, strict=True)
    ]
    ranges = np.array([[own.min() for own in columns], [own.max() for own in columns]])
    if len(rows) < len(times):
        times, values = times[rows], values[rows]
    return _Part(times, values, rows, subjects, levels, ranges, thinned)
