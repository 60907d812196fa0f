"""Test many outcomes: one pass deals out the readings, then jobs test each outcome."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import xarray as xr

from xmed._cohort.layout import OBS
from xmed._errors import InputError
from xmed._jobs.runner import Job, Runner
from xmed._readings.by_outcome import (
    names_only,
    screen_variables,
    split_by_outcome,
)
from xmed._readings.columns import CohortColumns
from xmed._readings.outcomes import Outcome, outcomes_to_screen
from xmed._readings.subjects import Subjects
from xmed._run.med.nulls.base import even_parts
from xmed._run.med.sequential import Candidate, Row, later_hits
from xmed._run.med.settings import MedSettings
from xmed._run.workspace import workspace
from xmed._stats.multiplicity import LEVEL

_JOBS_FOR_EACH_THREAD = 4
_FEWEST_IN_JOB = 1024  # resamples; a job first spends the time of about 100 on preparing
_FEWEST_IN_CAP, _MOST_IN_CAP = 999, 199_999
_KEPT_BYTES = 64, 400  # for each reading of a promising outcome, without and with moments


@dataclass(frozen=True)
class Screened:
    outcomes: list[Outcome]
    rows: list[Row]
    subjects: Subjects
    settings: MedSettings
    min_subjects: int


def run_screen(
    cohort: xr.Dataset,
    values: Sequence[Hashable] | None,
    group: Hashable,
    groups: Sequence[Any] | None,
    min_subjects: int,
    settings: MedSettings,
    choose_cap: bool,
) -> Screened:
    outcomes = outcomes_to_screen(cohort, values)
    if len(settings.bandwidth or ()) > 1:
        raise InputError("A screen takes one bandwidth for all groups, or chooses its own.")
    subjects = Subjects.of(cohort, group, groups, settings.strata)
    variables = screen_variables(outcomes)
    with workspace(cohort, variables) as work:
        n_values = cohort.sizes[OBS] * len(variables)
        scratch = work.scratch(n_values, 16)
        source = CohortColumns.of(cohort, variables, work.runner, scratch)
        pieces = split_by_outcome(source, outcomes, subjects, scratch)
        if choose_cap:
            eligible = sum(sum(len(piece[1]) for piece in own) >= min_subjects for own in pieces)
            settings = replace(settings, n_resamples=_default_cap(eligible))
        names, keep = names_only(subjects), scratch
        if work.runner.client is None:  # small data on a cluster must need no shared folder
            keep = work.scratch(n_values, _KEPT_BYTES[settings.null.needs_moments])
        candidates = [
            Candidate(outcome, own, names, settings, scratch, keep)
            for outcome, own in zip(outcomes, pieces, strict=True)
        ]
        rows = _test_all(candidates, min_subjects, work.runner)
    return Screened(outcomes, rows, subjects, settings, min_subjects)


def _default_cap(n_outcomes: int) -> int:
    """Enough for a lone finding to survive Holm's adjustment with one resample against it."""
    return min(max(math.ceil(2 * n_outcomes / LEVEL) - 1, _FEWEST_IN_CAP), _MOST_IN_CAP)


def _test_all(candidates: list[Candidate], min_subjects: int, runner: Runner) -> list[Row]:
    begun = runner.map("screen", Candidate.begin, candidates, min_subjects)
    rows, tallies, comparisons = map(list, zip(*begun, strict=True))
    # The few promising outcomes take most of the resamples, so all workers share them.
    while wanted := {at: each.wanted for at, each in enumerate(tallies) if each and each.wanted}:
        size = max(
            sum(map(len, wanted.values())) // (_JOBS_FOR_EACH_THREAD * runner.threads),
            _FEWEST_IN_JOB,
        )
        parts = [
            (at, part)
            for at, own in wanted.items()
            for part in even_parts(own, max(len(own) // size, 1))
        ]
        jobs = [
            Job("screen", later_hits, comparisons[at], part, tallies[at].threshold)
            for at, part in parts
        ]
        for (at, part), hits in zip(parts, runner.run("promising outcomes", jobs), strict=True):
            tallies[at] = tallies[at].after(part, hits)
    for at, tally in enumerate(tallies):
        if tally is not None:
            pvalue, used = tally.verdict()
            rows[at] = replace(rows[at], pvalue=pvalue, n_resamples=used)
    return rows
