"""A screen by the score test as a Dataset over outcomes, and the warnings that it calls for."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from xmed._core.errors import listed
from xmed._score import checks
from xmed._score.dataset import claim_columns, settings_attributes, summary
from xmed._score.screen import ScoredOutcome
from xmed._screen.dataset import NOTHING_TESTED, bias_warnings, ranking_table
from xmed._screen.run import Screened, ScreenRow
from xmed._study import biases, rarity

_ROUGH = (
    "so their p-values are rough. For randomised groups that were followed alike, the permutation "
    "test (--method permutation) is exact"
)
_TROUBLES = {
    checks.FEW_SUBJECTS: f"a group has few subjects, {_ROUGH}.",
    checks.FEW_CLUSTERS: f"there are few clusters, {_ROUGH} within strata.",
    checks.RARE_LEVELS: "many subjects are at rare levels of a covariate, which count as one.",
    checks.MANY_TERMS: "the covariates take many terms for the subjects. Adjust for fewer.",
    checks.POOR_OVERLAP: "the covariates or the times all but decide the group, so few like "
    "subjects are left to compare.",
    rarity.RARE_OUTCOME: rarity.WORDS,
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
    return [kind for kind in (*_TROUBLES, *biases.WORDS) if any(kind in each for each in own)]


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
