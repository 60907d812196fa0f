"""The score test of one outcome: all its groups, and each pair if there are more than two."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import xarray as xr

from xmed._cohort.layout import OBS, SUBJECT
from xmed._errors import InputError, NotTestableError
from xmed._jobs.runner import Runner
from xmed._jobs.scratch import Scratch
from xmed._readings.adjustment import Adjustment
from xmed._readings.columns import CohortColumns
from xmed._readings.extract import variables_to_read
from xmed._readings.outcomes import Outcome, find_outcomes
from xmed._readings.selection import Selection, select
from xmed._readings.subjects import Subjects
from xmed._run.checks import as_names
from xmed._run.score.comparison import Comparison, compare
from xmed._run.score.settings import ScoreSettings
from xmed._run.workspace import workspace


@dataclass(frozen=True)
class Question:
    """One outcome's readings, and how they are to be compared."""

    source: CohortColumns
    outcome: Outcome
    subjects: Subjects
    rows: np.ndarray | None  # the subjects' positions in the cohort, if they are not all of it
    adjustment: Adjustment
    domain: tuple[float, float] | None
    runner: Runner
    scratch: Scratch

    def select(self, pair: tuple[int, int] | None = None) -> Selection:
        subjects = self.subjects if pair is None else self.subjects.only(*pair)
        how = self.adjustment, self.domain, self.scratch
        return select(self.source, self.outcome, subjects, self.rows, *how)

    def compare(self, selection: Selection, **detail: Any) -> Comparison:
        where = self.runner, self.scratch
        return compare(selection, self.outcome.name, self.adjustment, *where, **detail)

    def compare_pair(self, pair: tuple[int, int], **detail: Any) -> Comparison | str:
        """Among the pair's own subjects, so that other groups cannot affect it; or why not."""
        try:
            return self.compare(self.select(pair), **detail)
        except NotTestableError as error:
            return str(error)


@dataclass(frozen=True)
class Answer:
    outcome: Outcome
    adjustment: Adjustment
    n_unlabelled: int
    overall: Comparison
    pairs: dict[tuple[int, int], Comparison | str]  # two groups are their own pair


def run_score_test(
    cohort: xr.Dataset,
    value: Hashable,
    group: Hashable,
    groups: Sequence[Any] | None,
    settings: ScoreSettings,
    pictures: bool = True,
) -> Answer:
    outcome, *others = find_outcomes(cohort, as_names(value))
    if others:
        raise InputError(
            "The score test takes one outcome. To test several one by one, use xmed.screen with "
            "method='score' (xmed screen --method score)."
        )
    subjects, variables = Subjects.of(cohort, group, groups), variables_to_read([outcome])
    with workspace(cohort, variables) as work:
        scratch = work.scratch(settings.scratch_bytes(cohort.sizes[OBS], cohort.sizes[SUBJECT]), 1)
        adjustment = Adjustment.of(cohort, settings.adjust, settings.cluster, scratch)
        source = CohortColumns.of(adjustment.readings_of(cohort), variables, work.runner, scratch)
        question = Question(
            source, outcome, subjects, None, adjustment, settings.domain, work.runner, scratch
        )
        overall = question.compare(question.select(), pictures=pictures)
        pairs: dict[tuple[int, int], Comparison | str] = {(0, 1): overall}
        if len(subjects.labels) > 2:
            times = overall.pictures and overall.pictures.times
            for pair in combinations(range(len(subjects.labels)), 2):
                pairs[pair] = question.compare_pair(pair, times=times)
    return Answer(outcome, adjustment, subjects.n_unlabelled, overall, pairs)
