"""The estimate as a screen applies it to each outcome."""

from __future__ import annotations

import json
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xmed._core.errors import InputError, listed
from xmed._estimate.result import (
    EstimateFindings,
    EstimateRow,
    contrast_name,
    question_attributes,
    row_numbers,
    units_of,
)
from xmed._estimate.roles import cast
from xmed._estimate.run import estimate_outcome
from xmed._estimate.settings import EstimateSettings
from xmed._estimate.tables import SMALLEST_PVALUE
from xmed._screen.run import (
    NOTHING_TESTED,
    Screened,
    ScreenRow,
    bias_warnings,
    ranking_table,
    screening,
)
from xmed._study.cautions import FALSE_ALARMS, RARE_OUTCOME, RARE_WORDS


def run_screen(
    cohort: xr.Dataset,
    values: Sequence[Hashable] | None,
    min_subjects: int,
    arguments: Mapping[str, Any],
) -> Screened[EstimateFindings]:
    options = {each.name: arguments.get(each.name) for each in fields(EstimateSettings)}
    settings = EstimateSettings.checked(
        cohort, **{k: v for k, v in options.items() if v is not None}
    )
    if settings.at and len(settings.at) > 1:
        raise InputError("A screen reports one time for each outcome. Give at (--at) one time.")
    given = cast(cohort, settings)
    with screening(given.cohort, values, given.subjects, given.settings, min_subjects) as screen:
        found = screen.run(partial(estimate_outcome, roles=given.roles), settings)
    labels = given.roles.labels
    return replace(
        found,
        rows=[_as_used(row, len(labels)) for row in found.rows],
        subjects=replace(found.subjects, labels=labels),
        adjustment=given.roles.described(found.adjustment),
    )


def _as_used(row: ScreenRow[EstimateFindings], n_groups: int) -> ScreenRow[EstimateFindings]:
    """The driver's counts know nothing of common follow-up, or of groups along the readings."""
    if row.found is not None:
        return replace(row, subjects=row.found.groups.subjects, n_observations=row.found.n_readings)
    return row if len(row.subjects) == n_groups else replace(row, subjects=np.zeros(n_groups, int))


# --- A screen of estimates as a Dataset over outcomes, and the warnings that it calls for.

_NO_ROW = EstimateRow(0, "average", *[np.nan] * 10)
_TROUBLES = {
    "common follow-up": "only the times at which the groups can be compared were used.",
    "skipped visits": "a visit at which the groups cannot be compared was left out.",
    "skewed": "the values are very skewed on this scale, so intervals may be too short.",
    "dominated": "a few readings dominate. Check them for mistakes.",
    "few subjects": "the estimate rests on few subjects, so it is rough. Raise --min-subjects.",
    "few clusters": "the estimate rests on few clusters, so it is rough.",
    "few events": "few subjects have the event, so intervals may be much too short.",
    "poor overlap": "the covariates all but decide the group, so few like subjects are left.",
    "rare levels": "many subjects are at rare levels of a covariate, which count as one.",
    RARE_OUTCOME: RARE_WORDS,
}


def as_dataset(found: Screened[EstimateFindings]) -> xr.Dataset:
    settings = found.settings
    result = ranking_table(found, [_cells(row, settings) for row in found.rows]).assign_attrs(
        question_attributes(settings, found.adjustment),
        domain=json.dumps(settings.domain),
        at=json.dumps(None if settings.at is None else float(settings.at[0])),
    )
    # Where the group changes, a subject is in several.
    totals = [row.found.n_subjects if row.found else row.subjects.sum() for row in found.rows]
    result["n_subjects"] = ("outcome", np.array(totals))
    result["units"] = ("outcome", np.array([units_of(each) for each in found.outcomes], object))
    if len(found.subjects.labels) > 2:
        result = result.assign(_effects_by_group(found))
    result.attrs["warnings"] = json.dumps([*_cautions(found), *bias_warnings(result)])
    size = -np.abs(result["effect"].values)
    return result.isel(outcome=np.lexsort((size, result["pvalue"].values)))


def _effects_by_group(found: Screened[EstimateFindings]) -> dict[str, xr.Variable]:
    """Each group against the reference, whereas `effect` is of each outcome's clearest."""
    effects = np.full((3, len(found.rows), len(found.subjects.labels)), np.nan)
    for at, screened in enumerate(found.rows):
        if (findings := screened.found) and findings.spread:
            for row in _summary_rows(findings, found.settings):
                numbers = np.array([row.estimate, row.adjusted_low, row.adjusted_high])
                effects[:, at, findings.contrasts[row.contrast].group] = numbers / findings.spread
    logs = " of the logarithms" * (found.settings.scale == "log")
    attrs = {"long_name": f"difference in standard deviations{logs}"}
    return {
        f"group_effect{end}": xr.Variable(("outcome", "group"), each, attrs)
        for end, each in zip(("", "_low", "_high"), effects, strict=True)
    }


def _leading_row(findings: EstimateFindings, settings: EstimateSettings) -> EstimateRow:
    """Of several groups, the clearest. Its adjusted p-value allows for having been picked."""
    rows = _summary_rows(findings, settings)
    return min(rows, key=lambda row: row.adjusted_pvalue, default=_NO_ROW)


def _summary_rows(findings: EstimateFindings, settings: EstimateSettings) -> list[EstimateRow]:
    summary = "average" if settings.at is None or findings.model.course_terms == 1 else "at"
    return [
        row
        for row in findings.rows
        if row.summary == summary
        and findings.contrasts[row.contrast].compares != "between"
        and not np.isnan(row.pvalue)
    ]


def _cells(screened: ScreenRow[EstimateFindings], settings: EstimateSettings) -> dict[str, Any]:
    findings = screened.found
    row = _leading_row(findings, settings) if findings else _NO_ROW
    numbers, pvalue = (
        row_numbers(row, settings.scale),
        np.maximum(row.adjusted_pvalue, SMALLEST_PVALUE),
    )
    spread = findings.spread if findings and findings.spread else np.nan
    slopes = [each for each in findings.rows if each.summary == "slope"] if findings else []
    slope = row_numbers(
        next((each for each in slopes if each.contrast == row.contrast), _NO_ROW), settings.scale
    )
    ends = {"": "estimate", "_low": "low_adjusted", "_high": "high_adjusted"}
    no_row = "It has no estimate at that time." if findings and row is _NO_ROW else ""
    return {
        "contrast": contrast_name(findings.contrasts[row.contrast], findings, settings)
        if findings
        else "",
        "measure": _measure(findings, settings) if findings else "",
        "estimate": numbers["estimate"],
        "error": numbers["error"],
        "low": numbers["low_adjusted"],
        "high": numbers["high_adjusted"],
        "df": numbers["df"],
        "pvalue": pvalue,
        "log10_pvalue": np.log10(pvalue),
        "effect": row.estimate / spread,
        "effect_low": row.adjusted_low / spread,
        "effect_high": row.adjusted_high / spread,
        **{f"slope{end}": slope[name] for end, name in ends.items()},
        "pvalue_slope": slope["pvalue_adjusted"],
        "pvalue_any_time": findings.joint.pvalue if findings and findings.joint else np.nan,
        "covariance": findings.model.covariance if findings else "",
        "n_subjects_incomplete": screened.n_incomplete,
        "caution": ", ".join(findings.cautions) if findings else "",
        "reason": screened.reason or no_row,
    }


def _measure(findings: EstimateFindings, settings: EstimateSettings) -> str:
    if settings.scale == "log":
        return "ratio"
    return "risk difference" if findings.binary else "difference"


def _cautions(found: Screened[EstimateFindings]) -> Iterator[str]:
    pairs = zip(found.outcomes, found.rows, strict=True)
    fitted = {outcome.name: row.found for outcome, row in pairs if row.found}
    if not fitted:
        commonest = Counter(row.reason for row in found.rows).most_common(1)[0][0]
        yield f"{NOTHING_TESTED} The commonest: {commonest}"
    if unlogged := sum("log scale" in row.reason for row in found.rows):
        yield f"{unlogged:,} of the outcomes are not always positive, so they have no ratio."
    by_kind = defaultdict(list)
    for name, findings in fitted.items():
        for kind in findings.cautions:
            by_kind[kind].append(name)
    for kind, names in by_kind.items():
        if kind not in FALSE_ALARMS:
            words = _TROUBLES.get(
                kind, f"the caution column has {kind!r}. Estimate one to see why."
            )
            yield f"For {len(names):,} of {len(fitted):,} outcomes ({listed(names, 2)}) {words}"
