"""The score test as a screen applies it to each outcome."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xmed._core.errors import NotTestableError, listed
from xmed._score.cautions import FEW_CLUSTERS, FEW_SUBJECTS, MANY_TERMS, POOR_OVERLAP, RARE_LEVELS
from xmed._score.result import claim_columns, settings_attributes, summary
from xmed._score.run import Comparison, compare, reference_of, with_earlier_visits
from xmed._score.settings import ScoreSettings
from xmed._screen.run import (
    NOTHING_TESTED,
    Screened,
    ScreenRow,
    bias_warnings,
    ranking_table,
    screening,
)
from xmed._study.cautions import RARE_OUTCOME, RARE_WORDS, WORDS
from xmed._study.groups import pairs_to_compare
from xmed._study.selection import Selection
from xmed._study.study import Study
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


def _test(first_pair: tuple[int, int], question: Study, selection: Selection) -> ScoredOutcome:
    overall = with_earlier_visits(question, selection, compare(question, selection))
    if len(selection.groups) == 2:
        return ScoredOutcome(overall, overall)
    try:
        return ScoredOutcome(overall, compare(question, question.select(first_pair)))
    except NotTestableError as error:
        return ScoredOutcome(overall, None, f"It has no effect estimate. {error}")


# --- A screen by the score test as a Dataset over outcomes, and the warnings that it calls for.

_ROUGH = (
    "so their p-values are rough. For randomised groups that were followed alike, the permutation "
    "test (--method permutation) is exact"
)
_TROUBLES = {
    FEW_SUBJECTS: f"a group has few subjects, {_ROUGH}.",
    FEW_CLUSTERS: f"there are few clusters, {_ROUGH} within strata.",
    RARE_LEVELS: "many subjects are at rare levels of a covariate, which count as one.",
    MANY_TERMS: "the covariates take many terms for the subjects. Adjust for fewer.",
    POOR_OVERLAP: "the covariates or the times all but decide the group, so few like "
    "subjects are left to compare.",
    RARE_OUTCOME: RARE_WORDS,
}


def as_dataset(found: Screened[ScoredOutcome]) -> xr.Dataset:
    reference = found.settings.reference
    turned = reference is not None and found.subjects.labels[0] == reference
    result = ranking_table(found, [_cells(row, turned) for row in found.rows])
    overall = [row.found and row.found.overall for row in found.rows]
    pairs = [row.found and row.found.first_pair for row in found.rows]
    claims = claim_columns(overall, pairs, result["pvalue_bh"].values)
    result = result.assign({name: ("outcome", column) for name, column in claims.items()})
    result = result.assign_attrs(
        settings_attributes(found.adjustment, reference),
        domain=json.dumps(found.settings.domain),
        warnings=json.dumps([*_cautions(found), *bias_warnings(result)]),
    )
    return result.isel(outcome=np.argsort(result["log10_pvalue"].values, kind="stable"))


def _cells(row: ScreenRow[ScoredOutcome], turned: bool) -> dict[str, Any]:
    overall, first_pair, reason = row.found or (None, None, row.reason)
    return {
        **summary(overall, first_pair, turned),
        "n_subjects_incomplete": row.n_incomplete,
        "caution": ", ".join(_kinds(row.found)) if row.found else "",
        "reason": reason,
    }


def _kinds(scored: ScoredOutcome) -> list[str]:
    own = [each.cautions for each in (scored.overall, scored.first_pair) if each]
    return [kind for kind in (*_TROUBLES, *WORDS) if any(kind in each for each in own)]


def _cautions(found: Screened[ScoredOutcome]) -> Iterator[str]:
    pairs = zip(found.outcomes, found.rows, strict=True)
    tested = {outcome.name: _kinds(row.found) for outcome, row in pairs if row.found}
    if not tested:
        commonest = Counter(row.reason for row in found.rows).most_common(1)[0][0]
        yield f"{NOTHING_TESTED} The commonest: {commonest}"
    for kind, words in _TROUBLES.items():
        if names := [name for name, kinds in tested.items() if kind in kinds]:
            yield (
                f"For {len(names):,} of {len(tested):,} outcomes ({listed(names, 3)}) {words} See "
                "the caution column."
            )
