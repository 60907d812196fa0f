"""A screen as a Dataset over outcomes; and for one by resampling, its warnings."""

from __future__ import annotations

import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import fields
from typing import Any

import numpy as np
import xarray as xr

from xmed._errors import listed
from xmed._readings.outcomes import Outcome
from xmed._results.format import SCREEN_STAMP, SCREEN_VERSION, labels_array
from xmed._results.med import cautions
from xmed._results.med.dataset import settings_attributes
from xmed._run.med.screen import Screened
from xmed._run.med.sequential import Row
from xmed._stats.multiplicity import LEVEL, benjamini_hochberg, holm

_COLUMNS = [field.name for field in fields(Row) if field.name not in ("subjects", "dangers")]
NOTHING_TESTED = "No outcome could be tested; each row gives its reason."


def ranking_table(
    outcomes: Sequence[Outcome], rows: list[dict[str, Any]], by_group: np.ndarray, labels: list[Any]
) -> xr.Dataset:
    """What every screen has: the rows' cells, with names, counts and adjusted p-values."""

    def column(items: Sequence[Any]) -> tuple[str, np.ndarray]:
        return "outcome", np.array(items, object if isinstance(items[0], str) else None)

    names = list(rows[0])
    columns = {name: column([row[name] for row in rows]) for name in names}
    pvalues = columns["pvalue"][1]
    return xr.Dataset(
        {
            "label": column([outcome.label for outcome in outcomes]),
            "units": column([outcome.units for outcome in outcomes]),
            "n_subjects": ("outcome", by_group.sum(axis=1)),
            **{name: columns.pop(name) for name in names[: names.index("pvalue") + 1]},
            "pvalue_bh": ("outcome", benjamini_hochberg(pvalues)),
            "pvalue_holm": ("outcome", holm(pvalues)),
            **columns,
            "n_subjects_in_group": (("outcome", "group"), by_group),
        },
        coords={"outcome": column([each.name for each in outcomes]), "group": labels_array(labels)},
        attrs={SCREEN_STAMP: SCREEN_VERSION},
    )


def as_dataset(found: Screened) -> xr.Dataset:
    cells = [{name: getattr(row, name) for name in _COLUMNS} for row in found.rows]
    by_group = np.array([row.subjects for row in found.rows])
    result = ranking_table(found.outcomes, cells, by_group, found.subjects.labels).assign_attrs(
        test="med",
        **settings_attributes(found.subjects, found.settings),
        min_subjects=found.min_subjects,
        warnings=json.dumps(list(_cautions(found))),
    )
    return result.isel(outcome=np.lexsort((-result["effect_size"].values, result["pvalue"].values)))


def _cautions(found: Screened) -> Iterator[str]:
    settings, null = found.settings, found.settings.null
    pairs = zip(found.outcomes, found.rows, strict=True)
    tested = {outcome.name: row for outcome, row in pairs if not np.isnan(row.pvalue)}
    if not tested:
        yield NOTHING_TESTED
    if len(tested) / (settings.n_resamples + 1) > LEVEL:
        yield (
            f"With at most {settings.n_resamples:,} resamples and {len(tested):,} outcomes, the "
            f"cap is too small for anything to survive Holm's adjustment at {LEVEL}, or for a lone "
            "finding to survive Benjamini-Hochberg's. Raise n_resamples (--resamples) to at "
            f"least {math.ceil(len(tested) / LEVEL):,}."
        )
    troubles = {
        "the groups' visit patterns differ, so their permutation p-values may be too small; see "
        f"the design column. {cautions.USE_BOOTSTRAP}": (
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
        "Use method='permutation' (--method permutation).": (
            lambda row: row.subjects.min() < null.fewest_subjects
        ),
        "a few readings dominate the result; see the columns outlier_value and outlier_time. "
        "Correct what is mistyped, or use method='score' (--method score).": (
            lambda row: not np.isnan(row.outlier_value)
        ),
        "some strata hold only one group.": lambda row: row.n_strata_one_group,
    }
    for words, applies in troubles.items():
        if names := [name for name, row in tested.items() if applies(row)]:
            yield f"For {len(names):,} of {len(tested):,} outcomes ({listed(names, 3)}) {words}"
