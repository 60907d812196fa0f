"""The score test as a screen applies it to each outcome."""

from __future__ import annotations

import json
from dataclasses import replace
from typing import Any

import xarray as xr

from xmed._core.errors import NotTestableError
from xmed._report.method import Ranked
from xmed._score.cautions import KINDS
from xmed._score.result import claim_columns, claims, settings_attributes, summary
from xmed._score.run import compare, with_earlier_visits
from xmed._screen.checkpoint import ScreenCheckpoint
from xmed._screen.rows import Tested
from xmed._screen.run import (
    Columns,
    Screened,
    if_nothing_tested,
    kinds,
    ranking,
    screening,
)
from xmed._study.cautions import BIASES
from xmed._study.groups import pairs_to_compare
from xmed._study.question import Call, Question
from xmed._study.roles import Demands
from xmed._study.selection import Selection
from xmed._study.study import Study


def run_screen(call: Call, min_subjects: int, checkpoint: ScreenCheckpoint | None) -> Ranked:
    with screening(call.cohort, call.question, Demands(), min_subjects) as screen:
        found = screen.run(_test, checkpoint, call.identity("score"))
    keywords = call.keywords() | {"reference": found.roles.reference_label}
    return Ranked(ranking(found, _columns(found, call.question)), found.outcomes, keywords)


def _test(study: Study, selection: Selection) -> Tested:
    overall = with_earlier_visits(study, selection, compare(study, selection))
    pair, reason = overall if len(selection.groups) == 2 else None, ""
    if pair is None:
        contrast = pairs_to_compare(len(selection.groups), study.roles.reference)[0]
        try:
            pair = compare(study, study.select((min(contrast), max(contrast))))
        except NotTestableError as error:
            reason = f"It has no effect estimate. {error}"
    cells = summary(overall, pair, study.roles.reference == 0) | claims(overall, pair)
    found = {caution.kind for each in (overall, pair) if each for caution in each.cautions}
    return Tested(cells | {"reason": reason}, [c for c in (*KINDS, *BIASES) if c.kind in found])


# --- A screen by the score test as a Dataset over outcomes, and the warnings that it calls for.


def _columns(found: Screened, question: Question) -> Columns:
    names = list(summary(None, None))
    untested = summary(None, None) | claims(None, None)
    rows = [
        row.found.cells if row.found else untested | {"reason": row.reason} for row in found.rows
    ]

    def last(table: xr.Dataset) -> dict[str, Any]:
        columns = claim_columns(rows, table["pvalue_bh"].values)
        return {name: ("outcome", column) for name, column in columns.items()}

    return Columns(
        cells=[
            {
                **{name: cells[name] for name in names},
                "n_subjects_incomplete": row.n_incomplete,
                "caution": kinds(row.cautions),
                "reason": cells["reason"],
            }
            for row, cells in zip(found.rows, rows, strict=True)
        ],
        cautions=[row.cautions for row in found.rows],
        attrs={**settings_attributes(found.roles), "domain": json.dumps(question.domain)},
        ranked_by=[lambda table: table["log10_pvalue"]],
        notes=if_nothing_tested(found),
        order=[replace(each, brief=f"{each.brief} See the caution column.") for each in KINDS],
        last=last,
    )
