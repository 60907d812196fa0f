"""Score tests of many outcomes: one pass deals out the readings, then a job tests each outcome."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xmed._cohort.layout import OBS, SUBJECT
from xmed._errors import NotTestableError
from xmed._jobs.scratch import Scratch
from xmed._readings import by_outcome
from xmed._readings.adjustment import Adjustment
from xmed._readings.by_outcome import Piece
from xmed._readings.columns import CohortColumns
from xmed._readings.outcomes import Outcome, outcomes_to_screen
from xmed._readings.subjects import Subjects
from xmed._run.score.comparison import Comparison
from xmed._run.score.settings import ScoreSettings
from xmed._run.score.test import Question
from xmed._run.workspace import serial_workspace, workspace


@dataclass(frozen=True)
class Row:
    subjects: np.ndarray  # in each group
    n_observations: int
    n_incomplete: int = 0
    overall: Comparison | None = None
    first_pair: Comparison | None = None
    reason: str = ""  # why either is missing


@dataclass(frozen=True)
class Screened:
    outcomes: list[Outcome]
    rows: list[Row]
    subjects: Subjects
    adjustment: Adjustment
    settings: ScoreSettings
    min_subjects: int


def run_screen(
    cohort: xr.Dataset,
    values: Sequence[Hashable] | None,
    group: Hashable,
    groups: Sequence[Any] | None,
    min_subjects: int,
    settings: ScoreSettings,
) -> Screened:
    outcomes, subjects = outcomes_to_screen(cohort, values), Subjects.of(cohort, group, groups)
    variables = by_outcome.screen_variables(outcomes)
    size = 16 * cohort.sizes[OBS] * len(variables)
    size += 8 * cohort.sizes[SUBJECT] * (len(settings.adjust) + 1)
    with workspace(cohort, variables) as work:
        scratch = work.scratch(size, 1)
        adjustment = Adjustment.of(cohort, settings.adjust, settings.cluster, scratch).for_jobs()
        source = CohortColumns.of(adjustment.readings_of(cohort), variables, work.runner, scratch)
        pieces = by_outcome.split_by_outcome(source, outcomes, subjects, scratch)
        shared = by_outcome.names_only(subjects), adjustment, settings, min_subjects, scratch
        rows = work.runner.map("screen", _test, zip(outcomes, pieces, strict=True), *shared)
    return Screened(outcomes, rows, subjects, adjustment, settings, min_subjects)


def _test(
    dealt: tuple[Outcome, list[Piece]],
    names: Subjects,
    adjustment: Adjustment,
    settings: ScoreSettings,
    min_subjects: int,
    folder: Scratch,
) -> Row:
    outcome, pieces = dealt
    n_readings = sum(len(readings) for readings, _ in pieces)
    row = Row(by_outcome.subjects_in_groups(pieces, len(names.labels)), n_readings)
    if reason := by_outcome.reason_to_skip(pieces, row.subjects.sum(), min_subjects):
        return replace(row, reason=reason)
    with serial_workspace(folder) as work:
        scratch = work.scratch(settings.scratch_bytes(2 * n_readings, row.subjects.sum()), 1)
        source, subjects = by_outcome.outcome_source(pieces, names, scratch)
        rows = np.concatenate([holders.load()["row"] for _, holders in pieces])
        how = adjustment, settings.domain, work.runner, scratch
        question = Question(source, replace(outcome, code=None), subjects, rows, *how)
        try:
            selection = question.select()
            groups = selection.groups
            row = Row(groups.subjects, groups.readings.sum(), selection.n_incomplete.sum())
            if groups.subjects.sum() < min_subjects:
                too_few = f"Fewer than {min_subjects} subjects have it"
                return replace(row, reason=f"{too_few} at the times tested, with every covariate.")
            overall = question.compare(selection)
        except NotTestableError as error:
            return replace(row, reason=str(error))
        pair = overall if len(groups) == 2 else question.compare_pair((0, 1))
    if isinstance(pair, str):
        return replace(row, overall=overall, reason=f"It has no effect estimate. {pair}")
    return replace(row, overall=overall, first_pair=pair)
