"""Figures of a test's result."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from xmed._errors import unknown_name
from xmed._results import text as summary
from xmed._results.format import stored_list
from xmed._results.med import text as med_text
from xmed._results.style import (
    GREY,
    INK,
    ORANGE,
    axes_or_new,
    group_style,
    label,
    legend_below,
    literal,
)

_MOST_GROUPS_WITH_BANDS = 4


def plot_result(result: xr.Dataset, kind: str, ax: Any) -> Any:
    panels = panels_of(result)
    if kind == "overview":
        return _overview(result, panels, ax)
    if kind not in panels:
        raise unknown_name("plot of this result called", kind, ["overview", *panels])
    return panels[kind](result, axes_or_new(ax))


def panels_of(result: xr.Dataset) -> dict[str, Callable[[xr.Dataset, Any], list[Any]]]:
    """The figures that this result has the numbers for."""
    panels = {"quantiles": _quantiles} if "quantiles" in result else {}
    if "time" in result.dims:
        panels |= {"energy": _energy, "g": _g_curves, "subjects": _subjects}
    return {**panels, "null": _null}


def _overview(result: xr.Dataset, panels: dict[str, Any], ax: Any) -> Any:
    layout: list[list[str]] = [["null"]]
    if len(panels) > 1:
        layout = [["energy", "null"], ["g", "subjects"]]
    if "quantiles" in panels:
        layout = [["quantiles", "energy"], ["g", "subjects", "null"]]
    if ax is None:
        import matplotlib.pyplot as plt

        size = (14, 8.6) if len(panels) > 1 else (7, 4.8)
        figure = plt.figure(figsize=size, layout="constrained")
        heading = f"{med_text.title(result)}: p = {float(result['pvalue']):.3g}"
        figure.suptitle(literal(heading, int(size[0] * 9)))
        place: Any = figure.add_gridspec(1, 1)[0]
    else:
        figure, place = ax.figure, ax.get_subplotspec()
        ax.remove()
    for row, names in zip(place.subgridspec(len(layout), 1), layout, strict=True):
        for cell, name in zip(row.subgridspec(1, len(names)), names, strict=True):
            panels[name](result, figure.add_subplot(cell))
    return figure


def _group_names(result: xr.Dataset) -> list[str]:
    return [f"{result.attrs['group_name']} = {each}" for each in result["group"].values]


def _in_units(result: xr.Dataset, what: str) -> str:
    """`what`, which is measured in the outcome's unit."""
    if len(stored_list(result, "outcomes")) > 1:
        return f"{what} (pooled SDs)"
    name = summary.outcome_name(result)
    units = result.attrs["outcome_units"] or f"units of {name if len(name) < 25 else 'the outcome'}"
    return f"{what} ({units})"


def _line(ax: Any, result: xr.Dataset, values: Any, **style: Any) -> Any:
    # A point between two gaps has no line to show it.
    known = np.pad(np.isfinite(np.asarray(values, float)), 1)
    alone = known[1:-1] & ~known[:-2] & ~known[2:]
    marks = {"marker": "o", "markersize": 4, "markevery": alone} if alone.any() else {}
    return ax.plot(result["time"].values, values, **marks, **style)[0]


def _quantiles(result: xr.Dataset, ax: Any) -> list[Any]:
    artists, entries = [], []
    banded = result.sizes["group"] <= _MOST_GROUPS_WITH_BANDS
    for index, name in enumerate(_group_names(result)):
        style = group_style(index)
        lowest, low, median, high, highest = result["quantiles"].values[index]
        entries.append((_line(ax, result, median, linewidth=2, zorder=3, **style), name))
        artists.append(entries[-1][0])
        if banded:
            shade = {"color": style["color"], "alpha": 0.16, "linewidth": 0}
            artists.append(ax.fill_between(result["time"].values, low, high, **shade))
            dotted = {"color": style["color"], "linestyle": ":", "linewidth": 1.2}
            artists += [_line(ax, result, edge, **dotted) for edge in (lowest, highest)]
    if banded:
        entries.append((Patch(color=GREY, alpha=0.35, linewidth=0), "25% to 75%"))
        entries.append((Line2D([], [], color=INK, linestyle=":"), "10% and 90%"))
    outcome = summary.with_units(summary.outcome_name(result), result.attrs["outcome_units"])
    label(ax, "Medians and spread" if banded else "Medians", summary.time_name(result), outcome)
    legend_below(ax, entries)
    return artists


def _energy(result: xr.Dataset, ax: Any) -> list[Any]:
    times = result["time"].values
    edges = result["null_lower"].values, result["null_upper"].values
    if len(times) > 1:
        band = ax.fill_between(times, *edges, color=GREY, alpha=0.35, linewidth=0)
    else:
        band = ax.vlines(times, *edges, color=GREY, alpha=0.35, linewidth=12)
    ax.axhline(0, color=GREY, linewidth=0.6)
    curve = _line(ax, result, result["energy"].values, color=INK, linewidth=2)
    entries = [(curve, "observed"), (band, "95% null band")]
    spans = [
        ax.axvspan(*ends, color=ORANGE, alpha=0.25, linewidth=4 * (ends[0] == ends[1]), zorder=0)
        for ends in med_text.intervals(result)
    ]
    entries += [(span, "groups differ") for span in spans[:1]]
    label(ax, "Energy distance over time", summary.time_name(result), _in_units(result, "energy"))
    legend_below(ax, entries)
    return [curve, band, *spans]


def _g_curves(result: xr.Dataset, ax: Any) -> list[Any]:
    within = ["within a group", "within the rest"]
    styles: list[Any] = [{"color": GREY, "linestyle": "--"}, {"color": GREY, "linestyle": ":"}]
    if result.sizes["group"] == 2:
        within = [f"within {name}" for name in _group_names(result)]
        styles = [group_style(0), group_style(1)]
    lines = [
        _line(ax, result, result[name].values, **style)
        for name, style in zip(
            ("g1", "g2", "g3"), [{"color": INK, "zorder": 3}, *styles], strict=True
        )
    ]
    y = _in_units(result, "mean distance")
    label(ax, "Distance between two subjects", summary.time_name(result), y)
    names = ["G1, between groups", f"G2, {within[0]}", f"G3, {within[1]}"]
    legend_below(ax, list(zip(lines, names, strict=True)))
    return lines


def _subjects(result: xr.Dataset, ax: Any) -> list[Any]:
    counts = result["subjects_in_window"].values
    # Later lines are thinner, so that groups with the same counts all show.
    widths = np.linspace(min(1.2 * len(counts), 6), 1.2, len(counts))
    lines = [
        _line(ax, result, own, linewidth=widths[index], **group_style(index))
        for index, own in enumerate(counts)
    ]
    ax.set_ylim(0, 1.05 * counts.max())
    _count_on_y(ax)
    label(ax, "Subjects in the window", summary.time_name(result), "subjects")
    legend_below(ax, list(zip(lines, _group_names(result), strict=True)))
    return lines


def _null(result: xr.Dataset, ax: Any) -> list[Any]:
    null, observed = result["null_distribution"].values, float(result["statistic"])
    # Bars stay visible where the observed value is far beyond them.
    span = np.ptp(np.append(null, observed)) or 1.0
    width = max(np.ptp(null) / 40, span / 120)
    edges = null.min() + width * np.arange(np.ptp(null) // width + 2)
    bars = ax.stairs(np.histogram(null, edges)[0], edges, fill=True, color=GREY)
    line = ax.axvline(observed, color=INK, linewidth=2)
    _count_on_y(ax)
    ax.ticklabel_format(axis="x", scilimits=(-3, 5))
    heading = f"Null distribution: p = {float(result['pvalue']):.3g}"
    label(ax, heading, _in_units(result, "statistic"), "resamples")
    legend_below(ax, [(line, "observed"), (bars, f"{len(null):,} {summary.resampling(result)}")])
    return [bars, line]


def _count_on_y(ax: Any) -> None:
    ax.yaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    ax.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
