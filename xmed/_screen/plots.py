"""Figures of a screen: its top rows by p-value or with their effects, and all its p-values."""

from __future__ import annotations

import json
from collections.abc import Hashable, Iterable
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap
from matplotlib.dates import ConciseDateFormatter
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from xmed._cohort.arrays import as_label, compass_axis, own_coordinates
from xmed._cohort.calendars import days_in
from xmed._core.errors import InputError, unknown_name
from xmed._report.figures import (
    BLUE,
    GREY,
    INK,
    VERMILION,
    axes_or_new,
    label,
    legend_below,
    literal,
    name_rows,
)
from xmed._report.format import SCREENED, has_cells
from xmed._report.method import Method
from xmed._report.text import labelled, pvalue_text, with_units
from xmed._screen.table import FAMILYWISE, as_ranking, effect_column
from xmed._study.arithmetic.multiplicity import LEVEL

CAPTIONS = {
    "map": "The effect in each cell. A dot or an outline marks evidence of any difference between "
    "the groups. Those are adjusted for the number of cells, and colours are not.",
    "profile": "The effect in each cell. Intervals are not adjusted for the number of cells.",
    "maps": "The effect at a few times, with the clearest among them. Outlines mark the cells that "
    "are clear after allowing for all cells and times. Colours allow for neither.",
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
    if kind in ("map", "maps", "profile"):
        return 8.5, 6.6 if kind == "maps" else 5.2
    return (
        (6.4, 5.2) if kind == "qq" else (9.5, 2.0 + 0.3 * min(most, int(screen["pvalue"].count())))
    )


def plot_screen(
    screen: xr.Dataset, method: Method, ax: Any, most: int, kind: str | None = None
) -> list[Any]:
    kinds = (*placed_kinds(screen), *method.screen_plots)
    kind = kinds[0] if kind is None else kind
    if kind not in kinds:
        raise unknown_name("plot of this screen called", kind, kinds)
    if not screen["pvalue"].count():
        raise InputError(
            "No outcome that was tested is left in this screen, so there is nothing to draw."
        )
    if placed := {"map": draw_map, "maps": draw_maps, "profile": draw_profile}.get(kind):
        return placed(screen, method, axes_or_new(ax, figure_size(screen, most, kind)))
    tested = as_ranking(screen).dropna("outcome", subset=["pvalue"])
    if "log10_pvalue" not in tested:
        tested = tested.assign(log10_pvalue=np.log10(tested["pvalue"]))
    ranked = tested.isel(outcome=np.argsort(tested["log10_pvalue"].values, kind="stable"))
    ax = axes_or_new(ax, figure_size(screen, most, kind))
    if kind == "forest":
        return _forest(ranked, method, ax, most)
    return _ranking(ranked, ax, most) if kind == "ranking" else _qq(ranked, ax)


def _points(ax: Any, screen: xr.Dataset, x: np.ndarray, y: np.ndarray, **size: Any) -> list[Any]:
    """Legend entries of points that are marked by the adjustments that they survive."""
    strictest = FAMILYWISE if FAMILYWISE in screen else "pvalue_holm"
    by_holm, by_bh = (screen[name].values <= LEVEL for name in (strictest, "pvalue_bh"))
    hollow = {"facecolor": "white", "edgecolor": "dimgrey"}
    kinds = [
        (
            by_holm,
            f"{'familywise' if FAMILYWISE in screen else 'Holm'} p ≤ {LEVEL}",
            {"marker": "D", "color": VERMILION},
        ),
        (by_bh & ~by_holm, f"Benjamini-Hochberg p ≤ {LEVEL}", {"color": BLUE}),
        (~by_bh & ~by_holm, "not significant after adjustment", hollow),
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
    pvalues, effect = top["pvalue"].values, effect_column(screen)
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


def _forest(screen: xr.Dataset, method: Method, ax: Any, most: int) -> list[Any]:
    top = screen.isel(outcome=slice(most))
    rows = np.arange(top.sizes["outcome"])
    ax.axvline(0, color=GREY, linewidth=0.8)
    entries = _points(ax, top, top["effect"].values, rows)
    bars = ax.hlines(rows, top["effect_low"], top["effect_high"], color=INK, linewidth=1.2)
    entries.append((bars, "95% interval"))
    pvalues = [pvalue_text(log10=each) for each in top["log10_pvalue"].values]
    _frame(ax, screen, method.words.screen_contrast(screen), "raw p-value", pvalues)
    legend_below(ax, entries)
    return [artist for artist, _ in entries]


def _qq(screen: xr.Dataset, ax: Any) -> list[Any]:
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


# --- A screen's effects where they lie: a map over two dimensions, or a profile along one.

_UNTESTED = "#d9d9d9"
_MOST_TICKS, _ROOM_FOR_NAMES, _MOST_MAPS = 12, 28, 4
_DRAWN = "drawn_effect"  # the attribute that names an effect which is not the screen's own


def placed_kinds(screen: xr.Dataset) -> tuple[str, ...]:
    """The figure that the screen's dimensions call for, if any. A list of names has no order."""
    if not has_cells(screen) or not (dims := _drawn_dims(screen)):
        return ()
    if _compass(screen, dims) and FAMILYWISE in screen and screen.sizes.get("time", 1) > 1:
        return "maps", "map"
    if len(dims) == 2 or _compass(screen, dims):
        return ("map",)
    return ("profile",) if _is_ordered(screen, dims[0]) else ()


def _is_ordered(screen: xr.Dataset, dim: Hashable) -> bool:
    """Whether each cell has a place of its own on a scale."""
    values = _on_a_scale(screen[dim]).values
    return values.dtype.kind in "iufM" and np.isfinite(values).all() and pd.Index(values).is_unique


def _on_a_scale(coordinate: xr.DataArray) -> xr.DataArray:
    """Dates of a model's calendar as years, since matplotlib has no axis for them."""
    if not hasattr(coordinate.values.flat[0], "calendar"):
        return coordinate
    dates, length = coordinate.dt, days_in("year", coordinate.values.flat[0].calendar)
    years = dates.year + (dates.dayofyear - 1 + (dates.hour + dates.minute / 60) / 24) / length
    return coordinate.copy(data=years.values).assign_attrs(units="year")


def _drawn_dims(screen: xr.Dataset) -> list[Hashable]:
    """Those of a latitude and a longitude; or the last and any time; or else the last two."""
    dims = [dim for dim, size in screen["pvalue"].sizes.items() if size > 1]
    if compass := _compass(screen, dims):
        return list(dict.fromkeys(dim for each in compass for dim in each.dims))[-2:]
    if FAMILYWISE in screen and "time" in dims:
        return [*[dim for dim in dims if dim != "time"][-1:], "time"]
    dims = [dim for dim in dims if dim != "outcome"]
    return dims[-2:]


def _compass(screen: xr.Dataset, dims: list[Hashable]) -> list[xr.DataArray]:
    """A latitude and a longitude, or nothing."""
    own = own_coordinates(screen, dims).items()
    found = {compass_axis(name, each): name for name, each in own if each.dtype.kind in "iuf"}
    axes = ("latitude", "longitude")
    return [screen[found[axis]] for axis in axes] if found.keys() >= {*axes} else []


def _section(screen: xr.Dataset, but: str = "") -> tuple[xr.Dataset, list[Hashable], str]:
    """The cut through the cell with the least p-value, its dimensions and its title."""
    dims, evidence = _drawn_dims(screen), screen.get("log10_pvalue", screen["pvalue"])
    top = dict(
        zip(evidence.dims, np.unravel_index(np.nanargmin(evidence), evidence.shape), strict=True)
    )
    fixed = {dim: at for dim, at in top.items() if dim not in (*dims, but)}
    names = json.loads(screen.attrs[SCREENED])
    parts = [
        f"{dim}={as_label(screen[dim].values[at])}"
        for dim, at in fixed.items()
        if screen.sizes[dim] > 1 or dim != "outcome"
    ]
    shown = ", ".join([*names * (len(names) == 1), *parts]) or "Effect"
    title = f"{shown} by {screen.attrs['group_name']}"
    if "group_effect" in screen:
        screen = _with_one_contrast(screen, top)
    return screen.isel(fixed).transpose(*dims, ...), dims, title


def _with_one_contrast(screen: xr.Dataset, cell: dict[Hashable, Any]) -> xr.Dataset:
    """That of this cell, in every cell. Each one's own clearest would make a patchwork."""
    own = screen.isel(cell)
    group = int(np.argmax((own["group_effect"] == own["effect"]).values))
    effects = {
        f"effect{end}": screen[f"group_effect{end}"].isel(group=group, drop=True)
        for end in ("", "_low", "_high")
    }
    contrast = own["contrast"].item().replace(" / ", " - ")
    words = f"{screen['group_effect'].attrs.get('long_name', 'effect')}: {contrast}"
    return screen.assign(effects).assign_attrs({_DRAWN: words})


def _effect(screen: xr.Dataset, method: Method) -> tuple[xr.DataArray, str, bool]:
    """The effect, its name, and whether it has a direction."""
    name, words = effect_column(screen), method.words.screen_contrast(as_ranking(screen))
    return screen[name], screen.attrs.get(_DRAWN, words), name == "effect"


def _found_words(screen: xr.Dataset) -> str:
    """The marks are of all the groups, though the effect may be of two."""
    among = ", among all the groups" * (screen.sizes["group"] > 2)
    return f"{'familywise' if FAMILYWISE in screen else 'Benjamini-Hochberg'} p ≤ {LEVEL}{among}"


def _found(screen: xr.Dataset) -> np.ndarray:
    return screen.get(FAMILYWISE, screen["pvalue_bh"]).values <= LEVEL


def _axis_name(coordinate: xr.DataArray) -> str:
    return with_units(str(coordinate.name), str(coordinate.attrs.get("units", "")))


def draw_profile(screen: xr.Dataset, method: Method, ax: Any) -> list[Any]:
    screen, [dim], title = _section(screen)
    if dim in screen.coords:
        screen = screen.assign_coords({dim: _on_a_scale(screen[dim]).variable}).sortby(dim)
    (effect, words, is_signed), x = _effect(screen, method), screen[dim].values
    ax.axhline(0, color=GREY, linewidth=0.8)
    [line] = ax.plot(x, effect.values, color=BLUE, marker=".", markersize=3)
    entries = [(line, "effect")]
    if is_signed:
        ends = (screen[f"{effect.name}_{end}"].values for end in ("low", "high"))
        band = ax.fill_between(x, *ends, color=BLUE, alpha=0.2, linewidth=0, rasterized=True)
        entries.append((band, "interval, not adjusted"))
    if (found := _found(screen)).any():
        marks = ax.scatter(x[found], effect.values[found], 16, color=VERMILION, zorder=3)
        marks.set_rasterized(found.sum() > 1000)
        entries.append((marks, _found_words(screen)))
    label(ax, title, _axis_name(screen[dim]), words)
    _shorten_dates(ax, x)
    legend_below(ax, entries)
    return [artist for artist, _ in entries]


def draw_maps(screen: xr.Dataset, method: Method, ax: Any) -> list[Any]:
    """They take the place of `ax`, and share one scale."""
    screen, dims, title = _section(screen, but="time")
    evidence = screen["log10_pvalue"].fillna(1).min(dims).values
    times = np.linspace(0, len(evidence) - 1, min(_MOST_MAPS, len(evidence))).round().astype(int)
    times[abs(times - evidence.argmin()).argmin()] = evidence.argmin()
    screen, figure, artists = screen.isel(time=times), ax.figure, []
    shape, box = (-(-len(times) // 2), 2), ax.get_position()
    if spec := ax.get_subplotspec():
        places = spec.subgridspec(*shape)
    else:
        places = figure.add_gridspec(*shape, left=box.x0, right=box.x1, bottom=box.y0, top=box.y1)
    ax.remove()
    effect, words, _ = _effect(screen, method)
    for at, time in enumerate(screen["time"].values):
        own = figure.add_subplot(places[at])
        drawn, entries = _draw_cells(screen.isel(time=at), dims, own, _reach(effect))
        own.set_title(literal(f"time={as_label(time)}"), loc="left", fontsize="medium")
        artists.append((drawn, entries))
    figure.suptitle(literal(title, 80), fontsize="medium", fontweight="bold")
    figure.colorbar(drawn[0], ax=[each[0].axes for each, _ in artists]).set_label(
        literal(words, 60)
    )
    if legend := {text: handle for _, entries in artists for handle, text in entries}:
        figure.legend(legend.values(), legend, loc="outside lower center", ncols=2, frameon=False)
    return [artist for drawn, _ in artists for artist in drawn]


def draw_map(screen: xr.Dataset, method: Method, ax: Any) -> list[Any]:
    screen, dims, title = _section(screen)
    effect, words, _ = _effect(screen, method)
    artists, entries = _draw_cells(screen, dims, ax, _reach(effect))
    ax.figure.colorbar(artists[0], ax=ax).set_label(literal(words, 44))
    ax.set_title(literal(title, 52), loc="left", fontsize="medium", fontweight="bold")
    if entries:
        legend_below(ax, entries)
    return artists


def _reach(effect: xr.DataArray) -> float:
    return np.max(np.abs(effect.values[np.isfinite(effect.values)]), initial=0) or 1


def _outline(mesh: Any, found: np.ndarray) -> LineCollection:
    """The edges between a cell that is `found` and one that is not."""
    corners, padded = np.asarray(mesh.get_coordinates()), np.pad(found, 1)
    edges = []
    for axis, (down, across) in enumerate([(0, 1), (1, 0)]):
        inner = padded[:, 1:-1] if axis == 0 else padded[1:-1]
        row, column = np.nonzero(np.diff(inner, axis=axis))
        edges.append(np.stack([corners[row, column], corners[row + down, column + across]], 1))
    return LineCollection(list(np.concatenate(edges)), color=INK, linewidth=1.2, rasterized=True)


def _draw_cells(
    screen: xr.Dataset, dims: list[Hashable], ax: Any, reach: float
) -> tuple[list[Any], list[tuple[Any, str]]]:
    """The artists, of which the first has the colours; and the legend's entries."""
    if len(dims) == 2:
        for dim in (dim for dim in dims if dim in screen.coords and _is_ordered(screen, dim)):
            screen = screen.assign_coords({dim: _unbroken(_on_a_scale(screen[dim]))}).sortby(dim)
    values, is_signed = screen[effect_column(screen)].values, effect_column(screen) == "effect"
    # Without their darkest ends, on which a dot would be lost.
    shades = np.linspace(0.13 * is_signed, 0.87, 255)
    scale = ListedColormap(mpl.colormaps["RdBu_r" if is_signed else "YlOrRd"](shades))
    colours = scale.with_extremes(bad=_UNTESTED)
    style = {"cmap": colours, "vmin": -reach * is_signed, "vmax": reach, "rasterized": True}
    y, x = _compass(screen, dims) if len(dims) == 1 else _mesh(screen, dims, ax)
    if len(dims) == 1:
        size = float(np.clip(2e4 / values.size, 4, 80))
        drawn = ax.scatter(
            x, y, size, values, plotnonfinite=True, edgecolor=GREY, linewidth=0.3, **style
        )
    else:
        drawn = ax.pcolormesh(x.values, y.values, values, shading="nearest", **style)
    artists, entries = [drawn], []
    if (found := _found(screen)).any() and FAMILYWISE in screen and len(dims) == 2:
        artists.append(ax.add_collection(_outline(drawn, found), autolim=False))
        entries.append((Patch(facecolor="none", edgecolor=INK), _found_words(screen)))
    elif found.any():
        size = float(np.clip(4e3 / values.size, 0.15, 10))
        dots = ax.scatter(x.values[found], y.values[found], size, color=INK, linewidth=0)
        dots.set_rasterized(True)
        artists.append(dots)
        entries.append((ax.scatter([], [], 10, color=INK), _found_words(screen)))
    if np.isnan(values).any():
        entries.append((Patch(color=_UNTESTED), "not tested"))
    label(ax, "", _axis_name(x), _axis_name(y))
    _shorten_dates(ax, x.values)
    if len(dims) == 2 and not _is_ordered(screen, dims[1]):
        _name_ticks(ax.xaxis, screen[dims[1]])
    return artists, entries


def _unbroken(coordinate: xr.DataArray) -> xr.Variable:
    """Longitudes such as 350, 355, 0 and 5 become neighbours. Anything else stays as it is."""
    variable = coordinate.variable.to_base_variable()
    if compass_axis(coordinate.name, variable) != "longitude" or variable.dtype.kind == "M":
        return variable
    values = variable.values.astype(float)
    ordered = np.sort(values)
    gaps, around = np.diff(ordered), ordered[0] + 360 - ordered[-1]
    if around > 0 and gaps.max() > 2 * around:
        values[values > ordered[gaps.argmax()]] -= 360
    return variable.copy(data=values)


def _mesh(screen: xr.Dataset, dims: list[Hashable], ax: Any) -> list[xr.DataArray]:
    """Where the centre of each cell is drawn, upward and across."""
    if (compass := _compass(screen, dims)) and max(each.ndim for each in compass) == 2:
        y, x = (each.transpose(*dims) for each in xr.broadcast(*compass))
        x = x.copy(data=np.unwrap(np.unwrap(x.values, period=360), axis=0, period=360))
        steps = np.diff(y.values, axis=0), np.diff(x.values, axis=1)
        if all((each > 0).all() or (each < 0).all() for each in steps):  # else cells would overlap
            return [y, x]
    if not _is_ordered(screen, dims[0]):
        is_clear = _found(screen).any(axis=1) & (FAMILYWISE in screen)
        _name_ticks(ax.yaxis, screen[dims[0]], np.flatnonzero(is_clear)[:_MOST_TICKS])
    sides = [
        xr.DataArray(each.values, dims=each.dims, name=dim, attrs=each.attrs)
        if _is_ordered(screen, dim)
        else xr.DataArray(np.arange(each.size), dims=each.dims, name=dim)
        for dim, each in ((dim, screen[dim]) for dim in dims)
    ]
    return list(xr.broadcast(*sides))


def _shorten_dates(ax: Any, x: np.ndarray) -> None:
    if x.dtype.kind == "M":
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))


def _name_ticks(axis: Any, coordinate: xr.DataArray, wanted: Iterable[int] = ()) -> None:
    """The `wanted` ones first, and then any that there is room for."""
    at: list[int] = []
    for each in (*wanted, *range(0, coordinate.size, -(-coordinate.size // _MOST_TICKS))):
        at += [each] * all(abs(each - other) > coordinate.size / _ROOM_FOR_NAMES for other in at)
    axis.set_ticks(at, [literal(as_label(coordinate.values[each]), 10) for each in at])
