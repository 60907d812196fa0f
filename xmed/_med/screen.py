"""The resampled tests as a screen applies them: briefly to all outcomes, at length to a few."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import xarray as xr

from xmed._core.errors import InputError
from xmed._core.runner import Job, Runner
from xmed._med.nulls.base import even_parts
from xmed._med.sequential import Begun, ResampledOutcome, begin, later_hits
from xmed._med.settings import MedSettings
from xmed._med.values import ALL_READINGS
from xmed._screen.run import Screened, ScreenRow, screening
from xmed._study.arithmetic.multiplicity import LEVEL
from xmed._study.subjects import Subjects

_JOBS_FOR_EACH_THREAD = 4
_FEWEST_IN_JOB = 1024  # resamples; a job first spends the time of about 100 on preparing
_FEWEST_IN_CAP, _MOST_IN_CAP = 999, 199_999
_KEPT_BYTES = 64, 400  # for each reading of a promising outcome, without and with moments


def run_screen(
    cohort: xr.Dataset,
    values: Sequence[Hashable] | None,
    min_subjects: int,
    arguments: Mapping[str, Any],
) -> Screened[ResampledOutcome]:
    cap = arguments["n_resamples"]
    settings = MedSettings.checked(cohort, {**arguments, "n_resamples": 1 if cap is None else cap})
    if len(settings.bandwidth or ()) > 1:
        raise InputError("A screen takes one bandwidth for all groups, or chooses its own.")
    subjects = Subjects.of(cohort, arguments["group"], arguments["groups"], settings.strata)
    with screening(cohort, values, subjects, ALL_READINGS, min_subjects) as screen:
        if cap is None:
            settings = replace(settings, n_resamples=_default_cap(screen.count_eligible()))
        work, keep = screen.work, screen.common.scratch
        if work.runner.client is None:  # small data on a cluster must need no shared folder
            keep = work.scratch(screen.n_values, _KEPT_BYTES[settings.null.needs_moments])
        found: Screened[Any] = screen.run(partial(begin, settings, keep), settings)
        return replace(found, rows=_finished(found.rows, work.runner))


def _default_cap(n_outcomes: int) -> int:
    """Enough for a lone finding to survive Holm's adjustment with one resample against it."""
    return min(max(math.ceil(2 * n_outcomes / LEVEL) - 1, _FEWEST_IN_CAP), _MOST_IN_CAP)


def _finished(rows: list[ScreenRow[Any]], runner: Runner) -> list[ScreenRow[ResampledOutcome]]:
    """The rows of outcomes that were begun, with their p-values."""
    begun: dict[int, Begun] = {at: row.found for at, row in enumerate(rows) if row.found}
    tallies = {at: each.tally for at, each in begun.items()}
    # The few promising outcomes take most of the resamples, so all workers share them.
    while wanted := {at: each.wanted for at, each in tallies.items() if each.wanted}:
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
            Job("screen", later_hits, begun[at].comparison, part, tallies[at].threshold)
            for at, part in parts
        ]
        for (at, part), hits in zip(parts, runner.run("promising outcomes", jobs), strict=True):
            tallies[at] = tallies[at].after(part, hits)
    for at, tally in tallies.items():
        pvalue, used = tally.verdict()
        rows[at] = replace(rows[at], found=replace(begun[at].row, pvalue=pvalue, n_resamples=used))
    return rows
