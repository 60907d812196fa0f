"""A screen by resampling as a Dataset over outcomes, and the warnings that it calls for."""

from __future__ import annotations

import json
import math
from collections.abc import Iterator
from dataclasses import fields

import numpy as np
import xarray as xr

from xmed._core.errors import listed
from xmed._med import cautions
from xmed._med.dataset import settings_attributes
from xmed._med.sequential import ResampledOutcome
from xmed._screen.dataset import NOTHING_TESTED, bias_warnings, ranking_table
from xmed._screen.run import Screened
from xmed._study import rarity
from xmed._study.arithmetic.multiplicity import LEVEL

_COLUMNS = [
    field.name for field in fields(ResampledOutcome) if field.name not in ("caution", "dangers")
]


def as_dataset(found: Screened[ResampledOutcome]) -> xr.Dataset:
    rows = [row.found or ResampledOutcome(reason=row.reason) for row in found.rows]
    cells = [{name: getattr(row, name) for name in _COLUMNS} for row in rows]
    result = ranking_table(found, cells)
    result["caution"] = ("outcome", np.array([row.caution for row in rows], object))
    result = result.assign_attrs(
        test="med",
        **settings_attributes(found.subjects, found.settings),
        warnings=json.dumps([*_cautions(found), *bias_warnings(result)]),
    )
    return result.isel(outcome=np.lexsort((-result["effect_size"].values, result["pvalue"].values)))


def _cautions(found: Screened[ResampledOutcome]) -> Iterator[str]:
    settings, null = found.settings, found.settings.null
    pairs = zip(found.outcomes, found.rows, strict=True)
    tested = {outcome.name: row.found for outcome, row in pairs if row.found}
    if not tested:
        yield NOTHING_TESTED
    if len(tested) / (settings.n_resamples + 1) > LEVEL:
        yield (
            f"With at most {settings.n_resamples:,} resamples and {len(tested):,} outcomes, the "
            f"cap is too small for anything to survive Holm's adjustment at {LEVEL}, or for a lone "
            "finding to survive Benjamini-Hochberg's. Raise n_resamples (--resamples) to at "
            f"least {math.ceil(len(tested) / LEVEL):,}."
        )
    unlike = [row.subjects.min() for row in found.rows if row.found and row.found.design_differs]
    troubles = {
        "the groups' visit patterns differ, so their permutation p-values may be too small; see "
        f"the design column. {cautions.advice_on_unlike_visits(min(unlike, default=0))}": (
            lambda row: row.design_differs and null.assumes_exchangeable
        ),
        "the domain reaches past a group's follow-up, which can create a difference. "
        + cautions.USE_COMMON_DOMAIN: lambda row: row.dangers.past_follow_up,
        "there is a trend and the groups' visit times differ, which can hide a difference or "
        f"create one. {cautions.USE_DETREND}": lambda row: row.dangers.trend,
        "many values are equal and the groups' visit times differ, which can hide a "
        "difference. Use method='score' (--method score).": lambda row: row.dangers.ties,
        "follow-up is lopsided, so the mean over time is mostly noise. "
        + cautions.USE_SUBJECT_WEIGHTS: lambda row: row.dangers.lopsided,
        f"a group has under {null.fewest_subjects} subjects, too few for the {settings.method}. "
        "Use method='permutation' (--method permutation).": (lambda row: row.dangers.few_subjects),
        "a few readings dominate the result; see the columns outlier_value and outlier_time. "
        "Correct what is mistyped, or use method='score' (--method score).": (
            lambda row: not np.isnan(row.outlier_value)
        ),
        "some strata hold only one group.": lambda row: row.n_strata_one_group,
    }
    if any(_is_rare(row) and row.pvalue <= LEVEL for row in tested.values()):
        troubles[rarity.WORDS_IF_RESAMPLED] = _is_rare
    for words, applies in troubles.items():
        if names := [name for name, row in tested.items() if applies(row)]:
            yield f"For {len(names):,} of {len(tested):,} outcomes ({listed(names, 3)}) {words}"


def _is_rare(row: ResampledOutcome) -> bool:
    return rarity.RARE_OUTCOME in row.caution
