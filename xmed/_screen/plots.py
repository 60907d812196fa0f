"""Figures of a screen: its top rows by p-value or with their effects, and all its p-values."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from xmed._core.errors import InputError, unknown_name
from xmed._report.methods import method_of
from xmed._report.panels import name_rows
from xmed._report.style import BLUE, GREY, INK, VERMILION, axes_or_new, label, legend_below
from xmed._report.text import labelled, pvalue_text
from xmed._screen.cells import as_ranking
from xmed._screen.maps import draw_map, draw_profile, placed_kinds
from xmed._study.arithmetic.multiplicity import LEVEL

CAPTIONS = {
    "map": "The effect in each cell. A dot marks evidence of any difference between the groups. "
    "Dots are adjusted for the number of cells, and colours are not.",
    "profile": "The effect in each cell. Intervals are not adjusted for the number of cells.",
    "ranking": "The smallest p-values, marked by the adjustments that they survive.",
    "forest": "The effects of the outcomes with the smallest p-values. Intervals are not adjusted "
    "for the number of outcomes, and picking the top ones overstates their effects. In the "
    "score test, a small p-value with no effect points to a difference in course or shape, or in "
    "another group.",
    "qq": "All the p-values against what chance alone gives. A rise at the right end marks "
    "findings. A rise all along marks a difference that most outcomes share, such as confounding.",
}
_MOST_SHAPES = 1000  # more points are drawn as pixels, to keep a report small
_HIGHEST_IN_QQ = 20  # powers of ten, so that one finding cannot flatten the rest


def figure_size(screen: xr.Dataset, most: int, kind: str) -> tuple[float, float]:
    if kind in ("map", "profile"):
        return 8.5, 5.2
    return (
        (6.4, 5.2) if kind == "qq" else (9.5, 2.0 + 0.3 * min(most, int(screen["pvalue"].count())))
    )


def plot_screen(screen: xr.Dataset, ax: Any, most: int, kind: str | None = None) -> list[Any]:
    kinds = (*placed_kinds(screen), *method_of(screen).screen_plots)
    kind = kinds[0] if kind is None else kind
    if kind not in kinds:
        raise unknown_name("plot of this screen called", kind, kinds)
    if not screen["pvalue"].count():
        raise InputError(
            "No outcome that was tested is left in this screen, so there is nothing to draw."
        )
    if placed := {"map": draw_map, "profile": draw_profile}.get(kind):
        return placed(screen, axes_or_new(ax, figure_size(screen, most, kind)))
    tested = as_ranking(screen).dropna("outcome", subset=["pvalue"])
    if "log10_pvalue" not in tested:
        tested = tested.assign(log10_pvalue=np.log10(tested["pvalue"]))
    ranked = tested.isel(outcome=np.argsort(tested["log10_pvalue"].values, kind="stable"))
    draw = {"forest": _forest, "ranking": _ranking, "qq": _qq}[kind]
    return draw(ranked, axes_or_new(ax, figure_size(screen, most, kind)), most)


def _points(ax: Any, screen: xr.Dataset, x: np.ndarray, y: np.ndarray, **size: Any) -> list[Any]:
    """Legend entries of points that are marked by the adjustments that they survive."""
    by_holm, by_bh = (screen[name].values <= LEVEL for name in ("pvalue_holm", "pvalue_bh"))
    hollow = {"facecolor": "white", "edgecolor": "dimgrey"}
    kinds = [
        (by_holm, f"Holm p ≤ {LEVEL}", {"marker": "D", "color": VERMILION}),
        (by_bh & ~by_holm, f"Benjamini-Hochberg p ≤ {LEVEL}", {"color": BLUE}),
        (~by_bh, "not significant after adjustment", hollow),
    ]
    return [
        (ax.scatter(x[chosen], y[chosen], zorder=3, **style, **size), text)
        for chosen, text, style in kinds
        if chosen.any()
    ]


def _frame(ax: Any, screen: xr.Dataset, x: str, side: str, beside: list[str]) -> None:
    """Name the top outcomes on the left, with the column `beside` on the right."""
    pairs = zip(screen["outcome"].values, screen["label"].values, strict=True)
    name_rows(ax, [labelled(*pair) for pair in pairs][: len(beside)], 56)
    right = ax.secondary_yaxis("right")
    right.set_ticks(range(len(beside)), beside, fontsize="small")
    right.set_ylabel(side)
    heading = f"Top {len(beside):,} of {screen.sizes['outcome']:,} outcomes"
    label(ax, f"{heading} by {screen.attrs['group_name']}", x, "outcome")


def _ranking(screen: xr.Dataset, ax: Any, most: int) -> list[Any]:
    top = screen.isel(outcome=slice(most))
    pvalues, effect = top["pvalue"].values, method_of(screen).screen_columns[0]
    entries = _points(ax, top, pvalues, np.arange(len(pvalues)))
    entries.append((ax.axvline(LEVEL, color=GREY, linestyle="--"), f"raw p = {LEVEL}"))
    effects = [f"{each:.3f}" for each in top[effect].values]
    _frame(ax, screen, "raw p-value", effect.replace("_", " "), effects)
    ax.set_xscale("log")
    ax.set_xlim(1.3, min(pvalues.min(), 0.01) / 2)
    ax.xaxis.set_major_locator(LogLocator())
    ax.xaxis.set_major_formatter(FuncFormatter(lambda p, _: f"{p:g}"))
    ax.xaxis.set_minor_formatter(NullFormatter())
    legend_below(ax, entries)
    return [artist for artist, _ in entries]


def _forest(screen: xr.Dataset, ax: Any, most: int) -> list[Any]:
    top = screen.isel(outcome=slice(most))
    rows = np.arange(top.sizes["outcome"])
    ax.axvline(0, color=GREY, linewidth=0.8)
    entries = _points(ax, top, top["effect"].values, rows)
    bars = ax.hlines(rows, top["effect_low"], top["effect_high"], color=INK, linewidth=1.2)
    entries.append((bars, "95% interval"))
    pvalues = [pvalue_text(each) for each in top["log10_pvalue"].values]
    _frame(ax, screen, method_of(screen).screen_text.contrast(screen), "raw p-value", pvalues)
    legend_below(ax, entries)
    return [artist for artist, _ in entries]


def _qq(screen: xr.Dataset, ax: Any, most: int) -> list[Any]:
    """Of all the outcomes, whatever `most` is."""
    from scipy.special import betaincinv

    observed, n = -screen["log10_pvalue"].values, screen.sizes["outcome"]
    ranks = np.arange(1, n + 1)
    high, expected, low = (
        -np.log10(betaincinv(ranks, n + 1 - ranks, share)) for share in (0.025, 0.5, 0.975)
    )
    many = {"rasterized": n > _MOST_SHAPES}
    band = ax.fill_between(expected, low, high, color=GREY, alpha=0.3, linewidth=0, **many)
    ax.plot(expected, expected, color=GREY, linewidth=1)
    entries = _points(ax, screen, expected, observed.clip(max=_HIGHEST_IN_QQ), s=18, **many)
    entries.append((band, "95% of independent null outcomes"))
    held = f", drawn at {_HIGHEST_IN_QQ} if higher" * bool(observed[0] > _HIGHEST_IN_QQ)
    heading = f"All {n:,} p-values by {screen.attrs['group_name']}"
    label(ax, heading, "-log10 p expected by chance", f"-log10 p observed{held}")
    legend_below(ax, entries)
    return [artist for artist, _ in entries]
