"""The top of a screen's ranking."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from xmed._errors import InputError
from xmed._results.style import BLUE, GREY, VERMILION, axes_or_new, label, legend_below, literal
from xmed._stats.multiplicity import LEVEL


def figure_size(screen: xr.Dataset, most: int) -> tuple[float, float]:
    return 9.5, 2.0 + 0.3 * min(most, int(screen["pvalue"].count()))


def plot_screen(screen: xr.Dataset, ax: Any, most: int) -> list[Any]:
    tested = screen.dropna("outcome", subset=["pvalue"])
    top = tested.isel(outcome=np.argsort(tested["pvalue"].values, kind="stable")[:most])
    if not top.sizes["outcome"]:
        raise InputError("No outcome of this screen could be tested, so there is nothing to draw.")
    ax = axes_or_new(ax, figure_size(screen, most))
    ranks, pvalues = np.arange(top.sizes["outcome"]), top["pvalue"].values
    by_holm, by_bh = (top[name].values <= LEVEL for name in ("pvalue_holm", "pvalue_bh"))
    kinds = [
        (by_holm, f"Holm p ≤ {LEVEL}", {"marker": "D", "color": VERMILION}),
        (by_bh & ~by_holm, f"Benjamini-Hochberg p ≤ {LEVEL}", {"color": BLUE}),
        (
            ~by_bh,
            "not significant after adjustment",
            {"facecolor": "white", "edgecolor": "dimgrey"},
        ),
    ]
    entries = [
        (ax.scatter(pvalues[chosen], ranks[chosen], zorder=3, **style), text)
        for chosen, text, style in kinds
        if chosen.any()
    ]
    entries.append((ax.axvline(LEVEL, color=GREY, linestyle="--"), f"raw p = {LEVEL}"))
    pairs = zip(top["outcome"].values, top["label"].values, strict=True)
    ax.set_yticks(ranks, [_tick(name, text) for name, text in pairs], fontsize="small")
    ax.set_ylim(len(ranks) - 0.4, -0.6)
    ax.grid(axis="y", color="#e8e8e8")
    effects = ax.secondary_yaxis("right")
    effects.set_ticks(
        ranks, [f"{each:.3f}" for each in top["effect_size"].values], fontsize="small"
    )
    effects.set_ylabel("effect size")
    heading = f"Top {len(ranks):,} of {tested.sizes['outcome']:,} outcomes"
    label(ax, f"{heading} by {screen.attrs['group_name']}", "raw p-value", "outcome")
    ax.set_xscale("log")
    ax.set_xlim(1.3, min(pvalues.min(), 0.01) / 2)
    ax.xaxis.set_major_locator(LogLocator())
    ax.xaxis.set_major_formatter(
        FuncFormatter(lambda p, _: np.format_float_positional(p, trim="-"))
    )
    ax.xaxis.set_minor_formatter(NullFormatter())
    legend_below(ax, entries)
    return [artist for artist, _ in entries]


def _tick(name: str, description: str) -> str:
    if not description or description == name:
        return literal(name, 56)
    return literal(f"{description} [{name}]", 56)
