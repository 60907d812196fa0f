"""Test many outcomes: one pass deals out the readings, then each outcome is one job."""

from __future__ import annotations

import json
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import xarray as xr

from xmed._cohort.layout import OBS
from xmed._errors import InputError, NotTestableError
from xmed._execution.scratch import Scratch
from xmed._inference.comparison import Comparison, require_testable
from xmed._inference.dataset import effect_size, settings_attributes, time_names
from xmed._inference.pvalues import NullCurves, benjamini_hochberg, holm
from xmed._inference.resampler import Batch
from xmed._inference.schema import LEVEL, SCREEN_STAMP, SCREEN_VERSION, labels_array
from xmed._inference.settings import Settings
from xmed._inference.workspace import serial_workspace, workspace
from xmed._plan.plan import make_plan
from xmed._readings.by_outcome import (
    Piece,
    names_only,
    outcome_source,
    screen_variables,
    split_by_outcome,
)
from xmed._readings.extract import extract
from xmed._readings.source import Outcome, Source, all_outcomes, find_outcomes, is_numeric
from xmed._readings.subjects import Subjects

_STOP_AFTER = 10  # resamples that reach the observed statistic (Besag & Clifford, 1991)
_FIRST_BATCH = 48
_FEWEST_IN_CAP, _MOST_IN_CAP = 999, 199_999


@dataclass(frozen=True)
class _Row:
    subjects: np.ndarray  # in each group
    n_observations: int
    statistic: float = np.nan
    effect_size: float = np.nan
    n_resamples: int = 0
    pvalue: float = np.nan
    design: str = ""
    design_differs: bool = False
    bandwidth: float = np.nan
    domain_start: float = np.nan
    domain_stop: float = np.nan
    thin_share: float = np.nan
    n_strata_one_group: int = 0
    reason: str = ""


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
        source = Source.of(cohort, variables, work.runner, scratch)
        pieces = split_by_outcome(source, outcomes, subjects, scratch)
        if choose_cap:
            eligible = sum(sum(len(piece[1]) for piece in own) >= min_subjects for own in pieces)
            settings = replace(settings, n_resamples=_default_cap(eligible))
        shared = names_only(subjects), min_subjects, settings, scratch
        rows = work.runner.map("screen", _test, zip(outcomes, pieces, strict=True), *shared)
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


def _test(
    item: tuple[Outcome, list[Piece]],
    names: Subjects,
    min_subjects: int,
    settings: Settings,
    folder: Scratch,
) -> _Row:
    outcome, pieces = item
    n_readings, n_groups = sum(len(piece[0]) for piece in pieces), len(names.labels)
    if not pieces:
        return _Row(np.zeros(n_groups, np.int64), 0, reason="It has no numeric readings.")
    with serial_workspace(folder) as work:
        scratch = work.scratch(n_readings)
        source, subjects = outcome_source(pieces, names, scratch)
        row = _Row(np.bincount(subjects.group, minlength=n_groups), n_readings)
        if row.subjects.sum() < min_subjects:
            return replace(row, reason=f"Fewer than {min_subjects} subjects have it.")
        try:
            readings, sample = extract(source, [replace(outcome, code=None)], subjects, scratch)
            row = _Row(readings.groups.subjects, len(readings))
            plan = make_plan(settings.smoothing, sample, readings.groups.subjects)
            require_testable(readings, plan, settings)
            comparison = Comparison(readings, plan, settings, work)
        except NotTestableError as error:
            return replace(row, reason=str(error))
        null, pvalue, n_resamples = _resample_sequentially(comparison)
    return replace(
        row,
        statistic=float(null.statistics[0]),
        effect_size=effect_size(null),
        n_resamples=n_resamples,
        pvalue=pvalue,
        design=comparison.design.verdict,
        design_differs=comparison.design.differs,
        bandwidth=float(plan.bandwidths[0]),
        domain_start=float(plan.grid[0]),
        domain_stop=float(plan.grid[-1]),
        thin_share=float(null.weights @ (null.thin > 0)),
        n_strata_one_group=int(readings.strata.repeats[~readings.strata.mixed].sum()),
    )


def _resample_sequentially(comparison: Comparison) -> tuple[NullCurves, float, int]:
    """Stop at the resample that makes it plain that the p-value is not small."""
    resampler = comparison.resampler
    total = 1 + resampler.n_resamples
    batches: list[Batch] = []
    done = 0
    wanted = total if resampler.exact else _FIRST_BATCH
    while True:
        stop = min(wanted, total)
        batches.extend(resampler.run([range(done, stop)]))
        done, null = stop, comparison.assemble(batches, stop)
        hits = np.flatnonzero(null.reaches_observed())
        if len(hits) >= _STOP_AFTER and not resampler.exact:
            used = int(hits[_STOP_AFTER - 1]) + 1
            return null, _STOP_AFTER / used, used
        if done == total:
            return null, null.pvalue()[0], total - 1
        # A little past where the hits so far suggest that it will stop.
        wanted = done * min(max(math.ceil(1.3 * _STOP_AFTER / max(len(hits), 1)), 2), 8)


def _table(outcomes: list[Outcome], rows: list[_Row], labels: list[Any]) -> xr.Dataset:
    def column(items: Sequence[Any]) -> tuple[str, np.ndarray]:
        return "outcome", np.array(items, object if isinstance(items[0], str) else None)

    names = [field.name for field in fields(_Row)[1:]]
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
