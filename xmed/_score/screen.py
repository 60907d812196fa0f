"""The score test as a screen applies it to each outcome."""

from __future__ import annotations

import json
from dataclasses import replace
from typing import Any, NamedTuple

import xarray as xr

from xmed._core.errors import NotTestableError
from xmed._report.method import Ranked
from xmed._score.cautions import KINDS
from xmed._score.result import claim_columns, settings_attributes, summary
from xmed._score.run import Comparison, compare, with_earlier_visits
from xmed._screen.run import (
    Columns,
    Screened,
    ScreenRow,
    if_nothing_tested,
    kinds,
    ranking,
    screening,
)
from xmed._study.cautions import BIASES, Caution
from xmed._study.groups import pairs_to_compare
from xmed._study.question import Call, Question
from xmed._study.roles import Demands
from xmed._study.selection import Selection
from xmed._study.study import Study


class ScoredOutcome(NamedTuple):
    overall: Comparison
    first_pair: Comparison | None
    reason: str = ""  # why that is missing


def run_screen(call: Call, min_subjects: int) -> Ranked:
    with screening(call.cohort, call.question, Demands(), min_subjects) as screen:
        found = screen.run(_test)
    keywords = call.keywords() | {"reference": found.roles.reference_label}
    return Ranked(ranking(found, _columns(found, call.question)), found.outcomes, keywords)


def _test(study: Study, selection: Selection) -> ScoredOutcome:
    overall = with_earlier_visits(study, selection, compare(study, selection))
    if len(selection.groups) == 2:
        return ScoredOutcome(overall, overall)
    contrast = pairs_to_compare(len(selection.groups), study.roles.reference)[0]
    try:
        return ScoredOutcome(overall, compare(study, study.select((min(contrast), max(contrast)))))
    except NotTestableError as error:
        return ScoredOutcome(overall, None, f"It has no effect estimate. {error}")


# --- A screen by the score test as a Dataset over outcomes, and the warnings that it calls for.


def _columns(found: Screened[ScoredOutcome], question: Question) -> Columns:
    def claims(table: xr.Dataset) -> dict[str, Any]:
        overall = [row.found and row.found.overall for row in found.rows]
        pairs = [row.found and row.found.first_pair for row in found.rows]
        columns = claim_columns(overall, pairs, table["pvalue_bh"].values)
        return {name: ("outcome", column) for name, column in columns.items()}

    return Columns(
        cells=[_cells(row, turned=found.roles.reference == 0) for row in found.rows],
        cautions=[row.found and _cautions(row.found) for row in found.rows],
        attrs={**settings_attributes(found.roles), "domain": json.dumps(question.domain)},
        ranked_by=[lambda table: table["log10_pvalue"]],
        notes=if_nothing_tested(found),
        order=[replace(each, brief=f"{each.brief} See the caution column.") for each in KINDS],
        last=claims,
    )


def _cells(row: ScreenRow[ScoredOutcome], turned: bool) -> dict[str, Any]:
    overall, first_pair, reason = row.found or (None, None, row.reason)
    return {
        **summary(overall, first_pair, turned),
        "n_subjects_incomplete": row.n_incomplete,
        "caution": kinds(row.found and _cautions(row.found)),
        "reason": reason,
    }


def _cautions(scored: ScoredOutcome) -> list[Caution]:
    found = {c.kind for each in (scored.overall, scored.first_pair) if each for c in each.cautions}
    return [each for each in (*KINDS, *BIASES) if each.kind in found]
