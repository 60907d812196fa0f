"""The score test of one outcome: all its groups, and each pair if there are more than two."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import xarray as xr

from xmed._errors import InputError, NotTestableError
from xmed._readings.adjustment import Adjustment
from xmed._readings.outcomes import Outcome, find_outcomes
from xmed._readings.selection import Selection
from xmed._readings.subjects import Subjects
from xmed._run.checks import as_names
from xmed._run.question import Question, asked
from xmed._run.score.comparison import Comparison, compare
from xmed._run.score.settings import ScoreSettings


@dataclass(frozen=True)
class ScoreFindings:
    outcome: Outcome
    adjustment: Adjustment
    n_unlabelled: int
    overall: Comparison
    pairs: dict[tuple[int, int], Comparison]  # two groups are their own pair
    failures: dict[tuple[int, int], str]  # why the other pairs could not be compared


def compare_groups(question: Question, selection: Selection, **detail: Any) -> Comparison:
    name, adjustment = question.outcome.name, question.adjustment
    return compare(selection, name, adjustment, question.runner, question.scratch, **detail)


def run_score_test(
    cohort: xr.Dataset,
    value: Hashable,
    group: Hashable,
    groups: Sequence[Any] | None,
    settings: ScoreSettings,
    describe: bool = True,
) -> ScoreFindings:
    outcome, *others = find_outcomes(cohort, as_names(value))
    if others:
        raise InputError(
            "The score test takes one outcome. To test several one by one, use xmed.screen with "
            "method='score' (xmed screen --method score)."
        )
    subjects = Subjects.of(cohort, group, groups)
    with asked(cohort, [outcome], subjects, settings) as question:
        overall = compare_groups(question, question.select(), describe=describe)
        if len(subjects.labels) == 2:
            pairs, failures = {(0, 1): overall}, {}
        else:
            described = overall.descriptives
            pairs, failures = _compare_pairs(question, described and described.times)
    return ScoreFindings(
        outcome, question.adjustment, subjects.n_unlabelled, overall, pairs, failures
    )


def _compare_pairs(
    question: Question, times: np.ndarray | None
) -> tuple[dict[tuple[int, int], Comparison], dict[tuple[int, int], str]]:
    """Each among its own subjects, so that other groups cannot affect it."""
    pairs, failures = {}, {}
    for pair in combinations(range(len(question.subjects.labels)), 2):
        try:
            pairs[pair] = compare_groups(question, question.select(pair), times=times)
        except NotTestableError as error:
            failures[pair] = str(error)
    return pairs, failures
