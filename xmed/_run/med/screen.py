"""Test many outcomes: one pass deals out the readings, then jobs test each outcome."""

from __future__ import annotations

import json
import math
from collections.abc import Hashable, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np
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
from xmed._readings.outcomes import Outcome, all_outcomes, find_outcomes, is_numeric
from xmed._readings.subjects import Subjects
from xmed._results.format import LEVEL, SCREEN_STAMP, SCREEN_VERSION, labels_array
from xmed._results.med.dataset import settings_attributes, time_names
from xmed._run.med.nulls.base import even_parts
from xmed._run.med.sequential import Candidate, Row
from xmed._run.med.settings import Settings
from xmed._run.workspace import workspace
from xmed._stats.med.null_curves import benjamini_hochberg, holm

_JOBS_FOR_EACH_THREAD = 4
_FEWEST_IN_JOB = 1024  # resamples; a job first spends the time of about 100 on preparing
_FEWEST_IN_CAP, _MOST_IN_CAP = 999, 199_999


def run_screen(
    cohort: xr.Dataset,
    values: Sequence[Hashable] | None,
    group: Hashable,
    groups: Sequence[Any] | None,
    min_subjects: int,
    settings: Settings,
    choose_cap: bool,
) -> xr.Dataset:
    if values is None:
        outcomes = [each for each in all_outcomes(cohort).values() if is_numeric(cohort, each)]
    else:
        outcomes = find_outcomes(cohort, values)
    if not outcomes:
        raise InputError("The cohort has no numeric outcome to screen.")
    if len(settings.smoothing.bandwidth or ()) > 1:
        raise InputError("A screen takes one bandwidth for all groups, or chooses its own.")
    subjects = Subjects.of(cohort, group, groups, settings.strata)
    variables = screen_variables(outcomes)
    with workspace(cohort, variables) as work:
        scratch = work.scratch(cohort.sizes[OBS] * len(variables), 16)
        source = CohortColumns.of(cohort, variables, work.runner, scratch)
        pieces = split_by_outcome(source, outcomes, subjects, scratch)
        if choose_cap:
            eligible = sum(sum(len(piece[1]) for piece in own) >= min_subjects for own in pieces)
            settings = replace(settings, n_resamples=_default_cap(eligible))
        names = names_only(subjects)
        candidates = [
            Candidate(outcome, own, names, settings, scratch)
            for outcome, own in zip(outcomes, pieces, strict=True)
        ]
        rows = _test_all(candidates, min_subjects, work.runner)
    result = _table(outcomes, rows, subjects.labels)
    result.attrs = {
        SCREEN_STAMP: SCREEN_VERSION,
        **settings_attributes(subjects, settings),
        **time_names(cohort),
        "min_subjects": min_subjects,
        "warnings": json.dumps(_warnings(result, settings)),
    }
    return result


def _default_cap(n_outcomes: int) -> int:
    """Enough for a lone finding to survive Holm's adjustment with one resample against it."""
    return min(max(math.ceil(2 * n_outcomes / LEVEL) - 1, _FEWEST_IN_CAP), _MOST_IN_CAP)


def _test_all(candidates: list[Candidate], min_subjects: int, runner: Runner) -> list[Row]:
    rows, tallies = map(
        list, zip(*runner.map("screen", Candidate.begin, candidates, min_subjects), strict=True)
    )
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
            Job("screen", candidates[at].hits, part, tallies[at].threshold) for at, part in parts
        ]
        for (at, part), hits in zip(parts, runner.run("promising outcomes", jobs), strict=True):
            tallies[at] = tallies[at].after(part, hits)
    for at, tally in enumerate(tallies):
        if tally is not None:
            pvalue, used = tally.verdict()
            rows[at] = replace(rows[at], pvalue=pvalue, n_resamples=used)
    return rows


def _table(outcomes: list[Outcome], rows: list[Row], labels: list[Any]) -> xr.Dataset:
    def column(items: Sequence[Any]) -> tuple[str, np.ndarray]:
        return "outcome", np.array(items, object if isinstance(items[0], str) else None)

    names = [field.name for field in fields(Row)[1:]]
    columns = {name: column([getattr(row, name) for row in rows]) for name in names}
    pvalues, by_group = columns["pvalue"][1], np.array([row.subjects for row in rows])
    result = xr.Dataset(
        {
            "label": column([outcome.label for outcome in outcomes]),
            "units": column([outcome.units for outcome in outcomes]),
            "n_subjects": ("outcome", by_group.sum(axis=1)),
            **{name: columns.pop(name) for name in names[: names.index("pvalue") + 1]},
            "pvalue_bh": ("outcome", benjamini_hochberg(pvalues)),
            "pvalue_holm": ("outcome", holm(pvalues)),
            **columns,
            "n_subjects_in_group": (("outcome", "group"), by_group),
        },
        coords={"outcome": column([each.name for each in outcomes]), "group": labels_array(labels)},
    )
    return result.isel(outcome=np.lexsort((-result["effect_size"].values, pvalues)))


def _warnings(result: xr.Dataset, settings: Settings) -> list[str]:
    found, tested = [], int(result["pvalue"].count())
    if not tested:
        found.append("No outcome could be tested; each row gives its reason.")
    if tested / (settings.n_resamples + 1) > LEVEL:
        found.append(
            f"With at most {settings.n_resamples:,} resamples and {tested:,} outcomes, the cap is "
            f"too small for anything to survive Holm's adjustment at {LEVEL}, or for a lone "
            "finding to survive Benjamini-Hochberg's. Raise n_resamples (--resamples) to at "
            f"least {math.ceil(tested / LEVEL):,}."
        )
    if settings.method == "permutation" and (differing := int(result["design_differs"].sum())):
        found.append(
            f"For {differing:,} of {tested:,} outcomes the groups' visit patterns differ, so "
            "their permutation p-values may be too small; see the design column. Use "
            "method='bootstrap' (--method bootstrap)."
        )
    if unmixed := np.count_nonzero(result["n_strata_one_group"]):
        found.append(f"For {unmixed:,} of {tested:,} outcomes some strata hold only one group.")
    return found
