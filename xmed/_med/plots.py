"""Figures of a test's result."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from xmed._med import words as med_text
from xmed._report import text as summary
from xmed._report.figures import (
    GREY,
    INK,
    ORANGE,
    Drawing,
    Overview,
    comparability_drawings,
    count_on_y,
    draw_band,
    draw_line,
    draw_quantiles,
    draw_subjects,
    group_names,
    group_style,
    label,
    label_over_time,
    legend_below,
    plot_figures,
)
from xmed._report.format import stored_list

CAPTIONS = {
    "quantiles": "Each group's values over time, as kernel-weighted quantiles, with any weights "
    "that the test used.",
    "differences": "Each group's quantiles less the reference's, averaged over time. Equal "
    "differences mean a shift, and a slope means another spread. Each interval holds for its own "
    "quantile.",
    "energy": "The energy distance is zero where the distributions are the same. With no "
    "difference, the curve rises above the band somewhere in 5% of studies.",
    "g": "The mean distance between two subjects' values. The energy is 2 G1 - G2 - G3. "
    "Any trend or covariates that were taken out are not in it.",
    "subjects": "How many subjects the estimate at each time rests on.",
    "null": "The statistic under the null. The p-value is its chance of reaching the observed one.",
}


def plot_result(result: xr.Dataset, kind: str, ax: Any) -> Any:
    own, layout = drawings_of(result), [["null"]]
    if len(own) > 1:
        layout = [["energy", "null"], ["g", "subjects"]]
    if "quantiles" in own:
        layout = [["quantiles", "energy"], ["g", "subjects", "null"]]
    if "differences" in own:
        layout[0].insert(1, "differences")
    heading = f"{med_text.title(result)}: {med_text.p_text(result)}"
    overview = Overview(layout, heading, (14, 8.6) if len(own) > 1 else (7, 4.8))
    return plot_figures(result, own | comparability_drawings(result), kind, ax, overview)


def drawings_of(result: xr.Dataset) -> dict[str, Drawing]:
    """The figures that this result has the numbers for."""
    own: dict[str, Drawing] = {"quantiles": draw_quantiles} if "quantiles" in result else {}
    if "contrast" in result.dims:
        own["differences"] = _differences
    if "time" in result.dims:
        own |= {"energy": _energy, "g": _g_curves, "subjects": draw_subjects}
    return {**own, "null": _null}


def _in_units(result: xr.Dataset, what: str) -> str:
    """`what`, which is measured in the outcome's unit."""
    if len(stored_list(result, "outcomes")) > 1:
        return f"{what} (pooled SDs)"
    name = summary.outcome_name(result)
    units = result.attrs["outcome_units"] or f"units of {name if len(name) < 25 else 'the outcome'}"
    return f"{what} ({units})"


def _differences(result: xr.Dataset, ax: Any) -> list[Any]:
    levels, pairs = 100 * result["quantile"].values, med_text.contrast_groups(result)
    ax.axhline(0, color=GREY, linewidth=0.8)
    artists, entries = [], []
    for at, (first, reference) in enumerate(pairs):
        own = result.isel(contrast=at)
        style = group_style(int(own["contrast_group"])) if len(pairs) > 1 else {"color": INK}
        x = levels + (at - (len(pairs) - 1) / 2) * min(1.5, 10 / len(pairs))
        ends = own["quantile_difference_low"].values, own["quantile_difference_high"].values
        (line,) = ax.plot(x, own["quantile_difference"].values, marker="o", markersize=4, **style)
        artists += [line, ax.vlines(x, *ends, color=style["color"], alpha=0.6)]
        entries.append((line, f"{first} minus {reference}"))
    label(ax, "Differences between quantiles", "centile", _in_units(result, "difference"))
    ax.set(xlim=(0, 100), xticks=levels)
    legend_below(ax, [*entries, (artists[1], "95% interval")])
    return artists


def _energy(result: xr.Dataset, ax: Any) -> list[Any]:
    edges = result["null_lower"].values, result["null_upper"].values
    band = draw_band(ax, result, *edges, color=GREY, alpha=0.35)
    ax.axhline(0, color=GREY, linewidth=0.6)
    curve = draw_line(ax, result, result["energy"].values, color=INK, linewidth=2)
    entries = [(curve, "observed"), (band, "95% null band")]
    spans = [
        ax.axvspan(*ends, color=ORANGE, alpha=0.25, linewidth=4 * (ends[0] == ends[1]), zorder=0)
        for ends in med_text.intervals(result)
    ]
    entries += [(span, "groups differ") for span in spans[:1]]
    label_over_time(ax, result, "Energy distance over time", _in_units(result, "energy"))
    legend_below(ax, entries)
    return [curve, band, *spans]


def _g_curves(result: xr.Dataset, ax: Any) -> list[Any]:
    within = ["within a group", "within the rest"]
    styles: list[Any] = [{"color": GREY, "linestyle": "--"}, {"color": GREY, "linestyle": ":"}]
    if result.sizes["group"] == 2:
        within = [f"within {name}" for name in group_names(result)]
        styles = [group_style(0), group_style(1)]
    lines = [
        draw_line(ax, result, result[name].values, **style)
        for name, style in zip(
            ("g1", "g2", "g3"), [{"color": INK, "zorder": 3}, *styles], strict=True
        )
    ]
    y = _in_units(result, "mean distance")
    label_over_time(ax, result, "Distance between two subjects", y)
    names = ["G1, between groups", f"G2, {within[0]}", f"G3, {within[1]}"]
    legend_below(ax, list(zip(lines, names, strict=True)))
    return lines


def _null(result: xr.Dataset, ax: Any) -> list[Any]:
    null, observed = result["null_distribution"].values, float(result["statistic"])
    # Bars stay visible where the observed value is far beyond them.
    span = np.ptp(np.append(null, observed)) or 1.0
    width = max(np.ptp(null) / 40, span / 120)
    edges = null.min() + width * np.arange(np.ptp(null) // width + 2)
    bars = ax.stairs(np.histogram(null, edges)[0], edges, fill=True, color=GREY)
    line = ax.axvline(observed, color=INK, linewidth=2)
    count_on_y(ax)
    ax.ticklabel_format(axis="x", scilimits=(-3, 5))
    heading = f"Null distribution: {med_text.p_text(result)}"
    label(ax, heading, _in_units(result, "statistic"), "count")
    legend_below(ax, [(line, "observed"), (bars, f"{len(null):,} {summary.resampling(result)}")])
    return [bars, line]
