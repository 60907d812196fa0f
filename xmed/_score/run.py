"""The score test of one outcome: all its groups, and each pair if there are more than two."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xmed._cohort.layout import find_covariate
from xmed._core.errors import InputError, NotTestableError
from xmed._score.comparison import Comparison, compare
from xmed._score.settings import ScoreSettings
from xmed._study import biases
from xmed._study.adjustment import Adjustment
from xmed._study.checks import as_names
from xmed._study.contrasts import pairs_to_compare, reference_position
from xmed._study.outcomes import Outcome, find_outcomes
from xmed._study.question import Question, asked
from xmed._study.selection import Selection
from xmed._study.subjects import Subjects


@dataclass(frozen=True)
class ScoreFindings:
    outcome: Outcome
    adjustment: Adjustment
    n_unlabelled: int
    overall: Comparison
    reference: int | None  # its position among the groups
    # Each is keyed and compared in the order of the groups. Two groups are their own pair.
    pairs: dict[tuple[int, int], Comparison]
    failures: dict[tuple[int, int], str]  # why the other pairs could not be compared


def with_earlier_visits(question: Question, selection: Selection, found: Comparison) -> Comparison:
    """Who is seen within a domain may depend on the values before it, so check those too."""
    domain = question.settings.domain
    if domain is None or not selection.n_outside.any():
        return found
    settings = replace(question.settings, domain=(-np.inf, domain[1]))
    question = replace(question, settings=settings)
    up_to_end = question.select()
    warnings = biases.of_selection(question, up_to_end, question.sample(up_to_end))
    question.scratch.discard([array for block in up_to_end.blocks for array in block.arrays])
    return replace(found, cautions=found.cautions | warnings)


def reference_of(
    cohort: xr.Dataset, group: Hashable, subjects: Subjects, settings: ScoreSettings
) -> int | None:
    if settings.reference is None:
        return None
    variable = find_covariate(cohort, group)
    return reference_position(settings.reference, subjects.labels, variable)


def run_score_test(
    cohort: xr.Dataset,
    value: Hashable,
    group: Hashable,
    groups: Sequence[Any] | None,
    settings: ScoreSettings,
    describe: bool = True,
) -> ScoreFindings:
    subjects = Subjects.of(cohort, group, groups)  # first, to send a crossover to the estimate
    outcome, *others = find_outcomes(cohort, as_names(value))
    if others:
        raise InputError(
            "The score test takes one outcome. To test several one by one, use xmed.screen with "
            "method='score' (xmed screen --method score)."
        )
    reference = reference_of(cohort, group, subjects, settings)
    with asked(cohort, [outcome], subjects, settings) as question:
        selection = question.select()
        overall = compare(question, selection, describe=describe)
        overall = with_earlier_visits(question, selection, overall)
        failures: dict[tuple[int, int], str] = {}
        if len(subjects.labels) == 2:
            pairs = {(0, 1): overall}
        else:
            times = overall.descriptives.times if overall.descriptives else None
            pairs, failures = _compare_pairs(question, reference, times)
    return ScoreFindings(
        outcome, question.adjustment, subjects.n_unlabelled, overall, reference, pairs, failures
    )


def _compare_pairs(
    question: Question, reference: int | None, times: np.ndarray | None
) -> tuple[dict[tuple[int, int], Comparison], dict[tuple[int, int], str]]:
    """Each among its own subjects, so that other groups cannot affect it."""
    pairs, failures = {}, {}
    for contrast in pairs_to_compare(len(question.subjects.labels), reference):
        pair = min(contrast), max(contrast)
        try:
            pairs[pair] = compare(question, question.select(pair), times=times)
        except NotTestableError as error:
            failures[pair] = str(error)
    return pairs, failures
