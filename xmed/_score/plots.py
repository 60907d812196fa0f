"""Figures of a score test's result."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from xmed._report.figures import (
    BLUE,
    GREY,
    INK,
    Drawing,
    Overview,
    comparability_drawings,
    draw_band,
    draw_line,
    draw_quantiles,
    draw_subjects,
    group_style,
    label,
    label_over_time,
    legend_below,
    name_rows,
    plot_figures,
    spread_times,
)
from xmed._report.text import p_equals
from xmed._score.words import first_effect, pair_names, title

CAPTIONS = {
    "quantiles": "Each group's values over time. With covariates, subjects are weighted so that "
    "the groups are alike in them (overlap weights).",
    "effect": "The difference between two groups' mean centiles. A centile is a reading's rank "
    "among those of its time, from 0 to 1. In 95% of studies the band holds the whole true curve.",
    "subjects": "How many subjects the estimate at each time rests on.",
}
_MOST_PAIRS_OVER_TIME = 3


def plot_result(result: xr.Dataset, kind: str, ax: Any) -> Any:
    own = drawings_of(result) | comparability_drawings(result)
    names: list[str] = [
        name for name in ("quantiles", "effect", "balance", "subjects") if name in own
    ]
    heading = f"{title(result)}: {p_equals(log10=float(result['log10_pvalue']))}"
    layout = [names[:2], names[2:]] if len(names) > 3 else [names]
    size = (12, 8.6) if len(names) > 3 else (15, 4.8)
    return plot_figures(result, own, kind, ax, Overview(layout, heading, size))


def drawings_of(result: xr.Dataset) -> dict[str, Drawing]:
    return {"quantiles": _quantiles, "effect": _effect, "subjects": _subjects}


def _quantiles(result: xr.Dataset, ax: Any) -> list[Any]:
    artists = draw_quantiles(result, ax)
    if "covariate" in result.dims:
        ax.set_title(f"{ax.get_title('left')}, adjusted", loc="left", size="medium", weight="bold")
    spread_times(result, ax)
    return artists


def _subjects(result: xr.Dataset, ax: Any) -> list[Any]:
    artists = draw_subjects(result, ax)
    spread_times(result, ax)
    return artists


def _effect(result: xr.Dataset, ax: Any) -> list[Any]:
    if result.sizes["pair"] > _MOST_PAIRS_OVER_TIME:
        return _pair_effects(result, ax)
    ax.axhline(0, color=GREY, linewidth=0.8)
    artists, entries, one_pair = [], [], result.sizes["pair"] == 1
    for pair, name in enumerate(pair_names(result)):
        own = result.isel(pair=pair)
        colour = INK if one_pair else group_style(3 + pair)["color"]
        edges = own["effect_low"].values, own["effect_high"].values
        band = draw_band(ax, result, *edges, color=colour, alpha=0.16)
        line = draw_line(ax, result, own["effect"].values, color=colour, linewidth=2)
        artists += [line, band]
        entries.append((line, name))
    entries.append((artists[1], "95% simultaneous band"))
    if one_pair:
        artists.append(ax.axhline(first_effect(result)[0], color=BLUE, linestyle="--"))
        entries.append((artists[-1], "overall"))
    label_over_time(ax, result, "Effect over time", "difference in mean centile (0 to 1)")
    spread_times(result, ax)
    legend_below(ax, entries)
    return artists


def _pair_effects(result: xr.Dataset, ax: Any, most: int = 15) -> list[Any]:
    """Too many pairs to follow over time: the overall effects of those that differ most."""
    top = result.isel(pair=np.argsort(result["pair_log10_pvalue"].values, kind="stable")[:most])
    rows = np.arange(top.sizes["pair"])
    ax.axvline(0, color=GREY, linewidth=0.8)
    bars = ax.hlines(rows, top["pair_effect_low"], top["pair_effect_high"], color=INK)
    points = ax.scatter(top["pair_effect"], rows, color=INK, zorder=3)
    name_rows(ax, pair_names(top), 48)
    heading = "Effects" if len(rows) == result.sizes["pair"] else f"Effects of the top {most} pairs"
    label(ax, heading, "difference in mean centile (0 to 1)", "pair")
    legend_below(ax, [(points, "effect"), (bars, "95% interval")])
    return [points, bars]
