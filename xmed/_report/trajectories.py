"""A cohort's trajectories, for a sample of subjects from each group."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from xmed._cohort import layout
from xmed._cohort.arrays import array_outcomes
from xmed._cohort.select import select_subjects
from xmed._core.errors import InputError
from xmed._report import text as summary
from xmed._report.figures import axes_or_new, group_style, label, legend_below
from xmed._report.result import time_names
from xmed._study.groups import choose_groups
from xmed._study.outcomes import Outcome, all_outcomes, find_outcomes

_MOST_POINTS_IN_CURVE = 2000


def plot_trajectories(
    cohort: xr.Dataset, value: Hashable, group: Hashable, ax: Any, most: int
) -> list[Any]:
    rowsize = layout.checked_rowsize(cohort)
    names = [*all_outcomes(cohort), *array_outcomes(cohort)] if value is None else [value]
    if len(names) != 1:
        raise InputError("Name the outcome to draw, as in cohort.xmed.plot('protime', 'trt').")
    [outcome] = find_outcomes(cohort, names)
    if group is None:
        codes, headings = np.zeros(len(rowsize), np.int8), ["subjects"]
    else:
        codes, labels = choose_groups(layout.find_covariate(cohort, group), group, None, 1)
        headings = [f"{group} = {each}" for each in labels]

    measured, rng = _has_readings(cohort, outcome, rowsize), np.random.default_rng(0)
    members = [np.flatnonzero(measured & (codes == index)) for index in range(len(headings))]
    shown = [rng.choice(own, min(most, len(own)), replace=False) for own in members]
    rows = np.sort(np.concatenate(shown))
    if not len(rows):
        raise InputError(f"No subject has a reading of {outcome.name!r} to draw.")
    curves = dict(zip(rows, _curves(select_subjects(cohort, rows), outcome), strict=True))

    ax, artists, entries = axes_or_new(ax, (7.5, 4.8)), [], []
    alpha = float(np.clip(5 / np.sqrt(len(rows)), 0.25, 0.8))
    for index, (heading, everyone, own) in enumerate(zip(headings, members, shown, strict=True)):
        style, lines = group_style(index), [curves[row] for row in own]
        artists.append(
            ax.add_collection(LineCollection(lines, alpha=alpha, linewidths=0.8, **style))
        )
        if dots := [line[0] for line in lines if not np.ptp(line, axis=0).any()]:
            artists.append(ax.scatter(*np.transpose(dots), s=8, alpha=alpha, color=style["color"]))
        count = f"{len(own):,} of {len(everyone):,}" if len(own) < len(everyone) else len(own)
        entries.append((Line2D([], [], **style), f"{heading} ({count})"))
    ax.autoscale_view()
    name = summary.with_units(summary.labelled(outcome.name, outcome.label), outcome.units)
    label(ax, "Trajectories", summary.time_label(*time_names(cohort).values()), name)
    legend_below(ax, entries)
    return artists


def _usable(cohort: xr.Dataset, outcome: Outcome) -> xr.Variable:
    usable = cohort.variables[outcome.variable].notnull() & cohort.variables[layout.TIME].notnull()
    return (
        usable if outcome.code is None else usable & (cohort.variables[layout.CODE] == outcome.code)
    )


def _has_readings(cohort: xr.Dataset, outcome: Outcome, rowsize: np.ndarray) -> np.ndarray:
    found, starts = rowsize > 0, np.cumsum(rowsize) - rowsize
    if found.any():
        found[found] = np.logical_or.reduceat(_usable(cohort, outcome).values, starts[found])
    return found


def _curves(sample: xr.Dataset, outcome: Outcome) -> list[np.ndarray]:
    """Each subject's (time, value) points, in order of time."""
    usable = _usable(sample, outcome).values
    points = np.stack([sample[name].values[usable] for name in (layout.TIME, outcome.variable)], 1)
    ends = np.cumsum(usable)[np.cumsum(sample[layout.ROWSIZE].values) - 1]
    return [
        own[np.argsort(own[:, 0], kind="stable")][:: -(-len(own) // _MOST_POINTS_IN_CURVE)]
        for own in np.split(points, ends[:-1])
    ]
