"""The score test as a screen applies it to each outcome."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import xarray as xr

from xmed._errors import NotTestableError
from xmed._readings.selection import Selection
from xmed._readings.subjects import Subjects
from xmed._run.question import Question
from xmed._run.score.comparison import Comparison
from xmed._run.score.settings import ScoreSettings
from xmed._run.score.test import compare_groups
from xmed._run.screen import Screened, screening


class ScoredOutcome(NamedTuple):
    overall: Comparison
    first_pair: Comparison | None
    reason: str = ""  # why that is missing


def run_screen(
    cohort: xr.Dataset,
    values: Sequence[Hashable] | None,
    min_subjects: int,
    arguments: Mapping[str, Any],
) -> Screened[ScoredOutcome]:
    options = (arguments[name] for name in ("group", "adjust", "cluster", "domain"))
    settings = ScoreSettings.checked(cohort, *options)
    subjects = Subjects.of(cohort, arguments["group"], arguments["groups"])
    with screening(cohort, values, subjects, settings, min_subjects) as screen:
        return screen.run(_test, settings)


def _test(question: Question, selection: Selection) -> ScoredOutcome:
    overall = compare_groups(question, selection)
    if len(selection.groups) == 2:
        return ScoredOutcome(overall, overall)
    try:
        return ScoredOutcome(overall, compare_groups(question, question.select((0, 1))))
    except NotTestableError as error:
        return ScoredOutcome(overall, None, f"It has no effect estimate. {error}")
