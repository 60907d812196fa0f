"""The estimate as a screen applies it to each outcome."""

from __future__ import annotations

import json
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xmed._core.errors import InputError
from xmed._estimate.field import run_field
from xmed._estimate.result import (
    EstimateFindings,
    EstimateRow,
    contrast_name,
    question_attributes,
    row_numbers,
    units_of,
)
from xmed._estimate.run import estimate_outcome
from xmed._estimate.settings import DEMANDS, EstimateSettings
from xmed._report.method import Ranked
from xmed._screen.checkpoint import ScreenCheckpoint
from xmed._screen.rows import ScreenRow, Tested
from xmed._screen.run import (
    Columns,
    Screened,
    if_nothing_tested,
    kinds,
    ranking,
    screening,
)
from xmed._study.arithmetic.multiplicity import SMALLEST_PVALUE
from xmed._study.question import Call, Question
from xmed._study.roles import Roles
from xmed._study.selection import Selection
from xmed._study.study import Study


def run_screen(call: Call, min_subjects: int, checkpoint: ScreenCheckpoint | None) -> Ranked:
    settings = replace(EstimateSettings.of(call), in_screen=True)
    if settings.each_time:
        return run_field(call, min_subjects, checkpoint)
    if settings.at and len(settings.at) > 1:
        raise InputError("A screen reports one time for each outcome. Give at (--at) one time.")
    with screening(call.cohort, call.question, DEMANDS, min_subjects) as screen:
        found = screen.run(partial(_test, settings), checkpoint, call.identity("estimate"))
    found = replace(found, rows=[_as_used(row, len(found.roles.labels)) for row in found.rows])
    table = ranking(found, _columns(found, call.question, settings))
    return Ranked(table, found.outcomes, call.keywords())


def _test(settings: EstimateSettings, study: Study, selection: Selection) -> Tested:
    findings = estimate_outcome(study, selection, settings)
    others = {
        "n_subjects": findings.n_subjects,
        "n_observations": findings.n_readings,
        "n_subjects_in_group": findings.groups.subjects.tolist(),
        "group_effects": _group_effects(findings, settings).tolist(),
    }
    return Tested(_cells(findings, study.roles, settings) | others, findings.cautions)


def _as_used(row: ScreenRow, n_groups: int) -> ScreenRow:
    """The driver's counts know nothing of common follow-up, or of groups along the readings."""
    if row.found is not None:
        subjects, n = (row.found.cells[name] for name in ("n_subjects_in_group", "n_observations"))
        return replace(row, subjects=np.array(subjects), n_observations=n)
    return row if len(row.subjects) == n_groups else replace(row, subjects=np.zeros(n_groups, int))


# --- A screen of estimates as a Dataset over outcomes, and the warnings that it calls for.

_NO_ROW = EstimateRow(0, "average", *[np.nan] * 10)


def _columns(found: Screened, question: Question, settings: EstimateSettings) -> Columns:
    # Where the group changes, a subject is in several.
    totals = [
        row.found.cells["n_subjects"] if row.found else row.subjects.sum() for row in found.rows
    ]
    last: dict[str, Any] = {
        "n_subjects": ("outcome", np.array(totals)),
        "units": ("outcome", np.array([units_of(each) for each in found.outcomes], object)),
    }
    if len(found.roles.labels) > 2:
        last |= _effects_by_group(found, settings)
    untested, notes = _cells(None, found.roles, settings), if_nothing_tested(found)
    if unlogged := sum("log scale" in row.reason for row in found.rows):
        notes.append(
            f"{unlogged:,} of the outcomes are not always positive, so they have no ratio."
        )
    return Columns(
        cells=[_in_table(row, untested) for row in found.rows],
        cautions=[row.cautions for row in found.rows],
        attrs={
            **question_attributes(question, settings, found.roles),
            "domain": json.dumps(question.domain),
            "at": json.dumps(None if settings.at is None else float(settings.at[0])),
        },
        ranked_by=[lambda table: table["pvalue"], lambda table: -abs(table["effect"])],
        notes=notes,
        n_named=2,
        last=lambda _: last,
    )


def _effects_by_group(found: Screened, settings: EstimateSettings) -> dict[str, xr.Variable]:
    """Each group against the reference, whereas `effect` is of each outcome's clearest."""
    nothing = np.full((3, len(found.roles.labels)), np.nan)
    effects = np.stack(
        [r.found.cells["group_effects"] if r.found else nothing for r in found.rows], 1
    )
    attrs = {"long_name": settings.scale.standardised}
    return {
        f"group_effect{end}": xr.Variable(("outcome", "group"), each, attrs)
        for end, each in zip(("", "_low", "_high"), effects, strict=True)
    }


def _group_effects(findings: EstimateFindings, settings: EstimateSettings) -> np.ndarray:
    """[estimate, low or high; group]"""
    effects = np.full((3, len(findings.groups)), np.nan)
    for row in _summary_rows(findings, settings) if findings.spread else ():
        numbers = np.array([row.estimate, row.adjusted_low, row.adjusted_high])
        effects[:, findings.contrasts[row.contrast].group or 0] = numbers / findings.spread
    return effects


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


def _in_table(row: ScreenRow, untested: dict[str, Any]) -> dict[str, Any]:
    cells = {name: row.found.cells[name] for name in untested} if row.found else dict(untested)
    reason = cells.pop("reason")
    return cells | {
        "n_subjects_incomplete": row.n_incomplete,
        "caution": kinds(row.cautions),
        "reason": row.reason or reason,
    }


def _cells(
    findings: EstimateFindings | None, roles: Roles, settings: EstimateSettings
) -> dict[str, Any]:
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
        "contrast": contrast_name(findings.contrasts[row.contrast], roles, settings.scale)
        if findings
        else "",
        "measure": settings.scale.measure_of(findings.binary) if findings else "",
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
        "reason": no_row,
    }
