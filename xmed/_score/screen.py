"""The score test as a screen applies it to each outcome."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import xarray as xr

from xmed._core.errors import NotTestableError
from xmed._score.comparison import Comparison, compare
from xmed._score.run import reference_of, with_earlier_visits
from xmed._score.settings import ScoreSettings
from xmed._screen.run import Screened, screening
from xmed._study.contrasts import pairs_to_compare
from xmed._study.question import Question
from xmed._study.selection import Selection
from xmed._study.subjects import Subjects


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
    settings = ScoreSettings.checked(cohort, *options).with_baseline(cohort, arguments["baseline"])
    subjects = Subjects.of(cohort, arguments["group"], arguments["groups"])
    settings = replace(settings, reference=arguments["reference"])
    reference = reference_of(cohort, arguments["group"], subjects, settings)
    if reference is not None:
        settings = replace(settings, reference=subjects.labels[reference])
    contrast = pairs_to_compare(len(subjects.labels), reference)[0]
    with screening(cohort, values, subjects, settings, min_subjects) as screen:
        return screen.run(partial(_test, (min(contrast), max(contrast))), settings)


def _test(first_pair: tuple[int, int], question: Question, selection: Selection) -> ScoredOutcome:
    overall = with_earlier_visits(question, selection, compare(question, selection))
    if len(selection.groups) == 2:
        return ScoredOutcome(overall, overall)
    try:
        return ScoredOutcome(overall, compare(question, question.select(first_pair)))
    except NotTestableError as error:
        return ScoredOutcome(overall, None, f"It has no effect estimate. {error}")
