"""What the Datasets of all screens have in common."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from xmed._results.format import SCREEN_STAMP, SCREEN_VERSION, labels_array
from xmed._run.screen import Screened
from xmed._stats.multiplicity import benjamini_hochberg, holm

NOTHING_TESTED = "No outcome could be tested; each row gives its reason."


def ranking_table(found: Screened[Any], rows: list[dict[str, Any]]) -> xr.Dataset:
    """What every screen has: the rows' cells, with names, counts and adjusted p-values."""

    def column(items: Sequence[Any]) -> tuple[str, np.ndarray]:
        return "outcome", np.array(items, object if isinstance(items[0], str) else None)

    outcomes, subjects = found.outcomes, found.subjects
    by_group = np.array([row.subjects for row in found.rows])
    names = list(rows[0])
    columns = {name: column([row[name] for row in rows]) for name in names}
    pvalues = columns["pvalue"][1]
    return xr.Dataset(
        {
            "label": column([outcome.label for outcome in outcomes]),
            "units": column([outcome.units for outcome in outcomes]),
            "n_subjects": ("outcome", by_group.sum(axis=1)),
            "n_observations": column([row.n_observations for row in found.rows]),
            **{name: columns.pop(name) for name in names[: names.index("pvalue") + 1]},
            "pvalue_bh": ("outcome", benjamini_hochberg(pvalues)),
            "pvalue_holm": ("outcome", holm(pvalues)),
            **columns,
            "n_subjects_in_group": (("outcome", "group"), by_group),
        },
        coords={
            "outcome": column([each.name for each in outcomes]),
            "group": labels_array(subjects.labels),
        },
        attrs={
            SCREEN_STAMP: SCREEN_VERSION,
            "group_name": subjects.group_name,
            "n_subjects_unlabelled": subjects.n_unlabelled,
            "min_subjects": found.min_subjects,
        },
    )
