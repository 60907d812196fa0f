"""A few thousand subjects, picked by their ids alone, from which cut points and knots come."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xmed._jobs.runner import Runner
from xmed._readings.adjustment import Adjustment
from xmed._readings.sample import SAMPLED_READINGS, sampled
from xmed._readings.selection import Block, Selection
from xmed._stats.terms import Coding, LevelCoding, NumberCoding


@dataclass(frozen=True)
class SampledSubjects:
    times: np.ndarray
    values: np.ndarray
    visits: np.ndarray
    group: np.ndarray
    cluster: np.ndarray | None
    covariates: np.ndarray  # [covariate, subject]
    codings: list[Coding]
    level_sizes: list[np.ndarray]  # in the whole cohort; empty for a numeric covariate
    rank: np.ndarray  # each subject's place among the cohort's sorted ids


def draw_sample(selection: Selection, adjustment: Adjustment, runner: Runner) -> SampledSubjects:
    ranks = sampled(np.sort(selection.ranks))
    most = SAMPLED_READINGS // len(ranks)
    n_levels = [each.n_levels for each in adjustment.covariates]
    parts = runner.map("sample", _sample, selection.blocks, ranks, most, n_levels)
    times, values, subjects = (np.concatenate([part[at] for part in parts]) for at in range(3))
    covariates = np.ascontiguousarray(subjects["columns"].T[: len(n_levels)])
    codings: list[Coding] = []
    level_sizes = []
    for at, column in enumerate(covariates):
        found, counts = (np.concatenate([part[3][at][k] for part in parts]) for k in range(2))
        sizes = np.bincount(found.astype(int), counts, n_levels[at]) if n_levels[at] else found[:0]
        level_sizes.append(sizes.astype(np.int64))
        codings.append(
            LevelCoding.of(level_sizes[-1])
            if len(sizes)
            else NumberCoding.of(column, found.min(), found.max())
        )
    visits, group = subjects["count"].copy(), subjects["group"].copy()
    cluster = subjects["columns"][:, -1] if adjustment.cluster else None
    described = covariates, codings, level_sizes, subjects["rank"].copy()
    return SampledSubjects(times, values, visits, group, cluster, *described)


def _sample(block: Block, ranks: np.ndarray, most: int, n_levels: list[int]) -> tuple:
    """The sampled readings and subjects; and of all, each covariate's levels or range."""
    everyone = block.subjects.load()
    picked = np.isin(everyone["rank"], ranks)
    subjects, rows = everyone[picked], np.repeat(picked, everyone["count"])
    times, values, visits = block.times.load()[rows], block.values.load()[rows], subjects["count"]
    if visits.max(initial=0) > most:  # keep evenly spaced ones, in order of time
        owner = np.repeat(np.arange(len(visits)), visits)
        place = np.arange(len(owner)) - (np.cumsum(visits) - visits)[owner]
        step = -(-visits // most)
        kept = np.lexsort((values, times, owner))[place % step[owner] == step[owner] // 2]
        times, values = times[kept], values[kept]
        subjects["count"] = np.bincount(owner[kept], minlength=len(visits))
    summaries = [
        np.unique(column if size else [column.min(), column.max()], return_counts=True)
        for column, size in zip(everyone["columns"].T, n_levels, strict=False)
    ]
    return times, values, subjects, summaries
