"""What the Datasets of all screens have in common."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import bdtrc

from xmed._core.errors import listed
from xmed._report.format import SCREEN_STAMP, SCREEN_VERSION, labels_array
from xmed._screen.cells import POSITION
from xmed._screen.groups import GROUP_POSITION, N_GROUPS
from xmed._screen.run import Screened
from xmed._study import biases
from xmed._study.arithmetic.multiplicity import LEVEL, benjamini_hochberg, holm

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
            POSITION: ("outcome", np.arange(len(outcomes))),
            "group": labels_array(subjects.labels),
            GROUP_POSITION: ("group", np.arange(len(subjects.labels))),
        },
        attrs={
            SCREEN_STAMP: SCREEN_VERSION,
            "group_name": subjects.group_name,
            N_GROUPS: len(subjects.labels),
            "n_subjects_unlabelled": subjects.n_unlabelled,
            "min_subjects": found.min_subjects,
        },
    )


def bias_warnings(screen: xr.Dataset) -> Iterator[str]:
    """Of the checks that flag more outcomes than chance would, among all or among the findings."""
    tested, found = screen["pvalue"].notnull().values, screen["pvalue_bh"].values <= LEVEL
    for kind, chance in biases.FALSE_ALARMS.items():
        flagged = np.array([kind in each for each in screen["caution"].values])
        counts = [(np.count_nonzero(flagged & among), among.sum()) for among in (tested, found)]
        if any(hits and bdtrc(hits - 1, total, chance) <= LEVEL for hits, total in counts):
            names = listed(screen["outcome"].values[flagged].tolist(), 3)
            yield (
                f"For {flagged.sum():,} of {tested.sum():,} outcomes ({names}) "
                f"{biases.WORDS[kind]} See the caution column."
            )
