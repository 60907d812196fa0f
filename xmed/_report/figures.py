"""What the figures share: colours, axes, and users' text kept as text."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from xmed._cohort.calendars import date_ticks
from xmed._core.errors import unknown_name
from xmed._report import text as summary
from xmed._report.comparability import BALANCED, MOST_BALANCE_ROWS, balance_names

# Okabe & Ito's palette, which readers with any common colour blindness can tell apart.
BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
)
INK, GREY = "#222222", "#999999"
_COLOURS = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY)
_DASHES = ("-", "--", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))


def group_style(index: int) -> dict[str, Any]:
    turn, colour = divmod(index, len(_COLOURS))
    return {"color": _COLOURS[colour], "linestyle": _DASHES[turn % len(_DASHES)]}


def literal(text: object, width: int = 44, lines: int = 2) -> str:
    """Text that fits, and that matplotlib will not read as mathematics."""
    text = "".join(c if c.isprintable() else " " for c in str(text))
    wrapped = textwrap.wrap(text, width)
    if len(wrapped) > lines:
        wrapped = [*wrapped[: lines - 1], " ".join(wrapped[lines - 1 :])[: width - 1] + "…"]
    return "\n".join(wrapped).replace("$", r"\$")


def axes_or_new(ax: Any, size: tuple[float, float] = (6.4, 4.4)) -> Any:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=size, layout="constrained")[1]


def label(ax: Any, title: str, x: str, y: str) -> None:
    ax.set_title(literal(title, 52), loc="left", fontsize="medium", fontweight="bold")
    ax.set_xlabel(literal(x, 56))
    ax.set_ylabel(literal(y, 36))
    ax.spines[["top", "right"]].set_visible(False)
    if isinstance(ax.xaxis.get_major_locator(), MaxNLocator):  # as those of dates are not
        ax.locator_params(axis="x", nbins=6)


def label_over_time(ax: Any, result: xr.Dataset, title: str, y: str) -> None:
    label(ax, title, summary.time_name(result), y)
    if summary.has_dates(result):
        (start, stop), attrs = ax.get_xlim(), result.attrs
        ax.set_xticks(*date_ticks(start, stop, attrs["time_units"], attrs["time_origin"]))


def legend_below(ax: Any, entries: Sequence[tuple[Any, str]]) -> None:
    """Under the axes, where it can cover no data."""
    texts = [literal(text, 48) for _, text in entries]
    longest = max(len(line) for text in texts for line in text.split("\n"))
    ax.legend(
        [handle for handle, _ in entries],
        texts,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=_below_label(ax),
        ncols=max(1, min(len(entries), 66 // (longest + 7))),
        frameon=False,
        fontsize="small",
        borderaxespad=0,
        columnspacing=1.2,
    )


def relabel_x(ax: Any, text: str) -> None:
    """Replace the label, and move any legend clear of it."""
    ax.set_xlabel(literal(text, 56))
    if legend := ax.get_legend():
        legend.set_bbox_to_anchor((0.5, 0), _below_label(ax))


def numbers_below(
    ax: Any, heading: str, places: np.ndarray, rows: Sequence[tuple[np.ndarray, str]]
) -> None:
    """Rows of counts, each in its colour, between the axis's label and the legend."""
    top, (low, high) = _label_depth(ax), ax.get_xlim()
    along = ax.xaxis.get_transform().transform(np.array([low, *places, high], float))
    shares = (along[1:-1] - along[0]) / (along[-1] - along[0])
    style = {"textcoords": "offset points", "va": "top", "fontsize": "small"}
    ax.annotate(heading, (0, 0), (0, -top), "axes fraction", color=GREY, **style)
    last = -np.inf
    for at, (place, share) in enumerate(zip(places, shares, strict=True)):
        if share - last < _ROOM_FOR_A_COUNT:
            continue
        last = share
        for order, (counts, colour) in enumerate(rows, 1):
            where = (place, 0), (0, -top - _LINE * order), ("data", "axes fraction")
            ax.annotate(f"{counts[at]:,}", *where, color=colour, ha="center", **style)
    ax.get_legend().set_bbox_to_anchor((0.5, 0), _below_label(ax, 1 + len(rows)))


def _label_depth(ax: Any) -> int:
    return 36 + _LINE * ax.get_xlabel().count("\n")


def _below_label(ax: Any, more_lines: int = 0) -> Any:
    from matplotlib.transforms import offset_copy

    below = _label_depth(ax) + _LINE * more_lines
    return offset_copy(ax.transAxes, ax.figure, y=-below, units="points")


# --- The figures that both tests' results have, and the overview that holds a result's figures.

Drawing = Callable[[xr.Dataset, Any], list[Any]]

_MOST_GROUPS_WITH_BANDS = 4
_LINE, _ROOM_FOR_A_COUNT = 12, 0.07  # points; and a share of the axis
_LOPSIDED = 8  # the widest step between the curve's times, against the middle one


class Overview(NamedTuple):
    layout: list[list[str]]  # the figures in each row
    heading: str
    size: tuple[float, float]


def plot_figures(
    result: xr.Dataset, drawings: dict[str, Drawing], kind: str, ax: Any, overview: Overview
) -> Any:
    if kind in drawings:
        return drawings[kind](result, axes_or_new(ax))
    if kind != "overview":
        raise unknown_name("plot of this result called", kind, ["overview", *drawings])
    layout, heading, size = overview
    if ax is None:
        import matplotlib.pyplot as plt

        figure = plt.figure(figsize=size, layout="constrained")
        figure.suptitle(literal(heading, int(size[0] * 9)))
        place: Any = figure.add_gridspec(1, 1)[0]
    else:
        figure, place = ax.figure, ax.get_subplotspec()
        ax.remove()
    for row, names in zip(place.subgridspec(len(layout), 1), layout, strict=True):
        for cell, name in zip(row.subgridspec(1, len(names)), names, strict=True):
            drawings[name](result, figure.add_subplot(cell))
    return figure


def draw_band(ax: Any, result: xr.Dataset, low: Any, high: Any, **style: Any) -> Any:
    """Shading over time, which at a single time is a bar."""
    times = result["time"].values
    if len(times) > 1:
        return ax.fill_between(times, low, high, linewidth=0, **style)
    return ax.vlines(times, low, high, linewidth=12, **style)


def spread_times(result: xr.Dataset, ax: Any) -> None:
    """Where most readings are in a small part of the follow-up, space the times evenly."""
    times = result["time"].values
    steps = np.diff(times)
    if (
        summary.has_dates(result)
        or len(steps) < 3
        or steps.max() < _LOPSIDED * np.quantile(steps, 0.4)
    ):
        return
    places = np.arange(-1, len(times) + 1.0)
    ends = np.concatenate([[times[0] - steps[0]], times, [times[-1] + steps[-1]]])
    scale = (lambda t: np.interp(t, ends, places), lambda place: np.interp(place, places, ends))
    ax.set_xscale("function", functions=scale)
    ax.set_xlim(scale[1](np.array([-0.2, len(times) - 0.8])))
    ticks = times[:: -(-len(times) // 7)]
    digits = next(n for n in range(2, 18) if len({f"{t:.{n}g}" for t in ticks}) == len(ticks))
    ax.set_xticks(ticks, [summary.number(float(f"{tick:.{digits}g}")) for tick in ticks])
    relabel_x(ax, f"{summary.time_name(result)}, spaced by readings")


def name_rows(ax: Any, names: Sequence[str], width: int) -> None:
    """Rows 0, 1, ... from the top down."""
    ax.set_yticks(range(len(names)), [literal(name, width) for name in names], fontsize="small")
    ax.set_ylim(len(names) - 0.4, -0.6)
    ax.grid(axis="y", color="#e8e8e8")
    ax.set_axisbelow(True)


def group_names(result: xr.Dataset) -> list[str]:
    return [summary.group_label(result, each) for each in result["group"].values]


def draw_line(ax: Any, result: xr.Dataset, values: Any, **style: Any) -> Any:
    # A point between two gaps has no line to show it.
    known = np.pad(np.isfinite(np.asarray(values, float)), 1)
    isolated = known[1:-1] & ~known[:-2] & ~known[2:]
    marks = {"marker": "o", "markersize": 4, "markevery": isolated} if isolated.any() else {}
    return ax.plot(result["time"].values, values, **marks, **style)[0]


def draw_quantiles(result: xr.Dataset, ax: Any) -> list[Any]:
    artists, entries = [], []
    banded = result.sizes["group"] <= _MOST_GROUPS_WITH_BANDS
    for index, name in enumerate(group_names(result)):
        style = group_style(index)
        lowest, low, median, high, highest = result["quantiles"].values[index]
        entries.append((draw_line(ax, result, median, linewidth=2, zorder=3, **style), name))
        artists.append(entries[-1][0])
        if banded:
            artists.append(draw_band(ax, result, low, high, color=style["color"], alpha=0.16))
            dotted = {"color": style["color"], "linestyle": ":", "linewidth": 1.2}
            artists += [draw_line(ax, result, edge, **dotted) for edge in (lowest, highest)]
    if banded:
        entries.append((Patch(color=GREY, alpha=0.35, linewidth=0), "25% to 75%"))
        entries.append((Line2D([], [], color=INK, linestyle=":"), "10% and 90%"))
    outcome = summary.with_units(summary.outcome_name(result), result.attrs["outcome_units"])
    label_over_time(ax, result, "Medians and spread" if banded else "Medians", outcome)
    legend_below(ax, entries)
    return artists


def draw_subjects(result: xr.Dataset, ax: Any) -> list[Any]:
    counts = result["subjects_in_window"].values
    # Later lines are thinner, so that groups with the same counts all show.
    widths = np.linspace(min(1.2 * len(counts), 6), 1.2, len(counts))
    lines = [
        draw_line(ax, result, own, linewidth=widths[index], **group_style(index))
        for index, own in enumerate(counts)
    ]
    ax.set_ylim(0, 1.05 * counts.max())
    count_on_y(ax)
    label_over_time(ax, result, "Subjects in the window", "subjects")
    legend_below(ax, list(zip(lines, group_names(result), strict=True)))
    return lines


def count_on_y(ax: Any) -> None:
    ax.yaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    ax.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))


# --- The figures of any adjusted result.

COMPARABILITY_CAPTIONS = {
    "balance": "The widest gap between two groups' means of each covariate, in standard "
    f"deviations. Under {BALANCED} is usually taken as balanced.",
    "overlap": "The propensity is the chance of a group that the covariates predict. Where only "
    "one group has subjects, the data cannot compare like with like.",
}


def comparability_drawings(result: xr.Dataset) -> dict[str, Drawing]:
    """Results from before format 4 have no propensities."""
    own = {"balance": ("covariate", _balance), "overlap": ("propensity_bin", _overlap)}
    return {name: draw for name, (dim, draw) in own.items() if dim in result.dims}


def _balance(result: xr.Dataset, ax: Any) -> list[Any]:
    before, after = (result[f"balance_{stage}"].values.clip(max=5) for stage in ("before", "after"))
    style, reach = {"zorder": 3, "clip_on": False}, max(0.2, 1.08 * max(*before, *after))
    if len(before) > MOST_BALANCE_ROWS:
        return _balance_of_many(result, before, after, reach, ax)
    rows = np.arange(len(before))
    ax.hlines(rows, before, after, color=GREY, linewidth=0.8)
    entries = [
        (ax.scatter(before, rows, facecolor="white", edgecolor=INK, **style), "before"),
        (ax.scatter(after, rows, color=BLUE, **style), "after weighting"),
        (ax.axvline(BALANCED, color=GREY, linestyle="--"), f"{BALANCED}"),
    ]
    name_rows(ax, balance_names(result), 26)
    ax.set_xlim(0, reach)
    label(ax, "Balance on the covariates", "gap between groups (standard deviations)", "covariate")
    legend_below(ax, entries)
    return [artist for artist, _ in entries]


def _balance_of_many(
    result: xr.Dataset, before: np.ndarray, after: np.ndarray, reach: float, ax: Any
) -> list[Any]:
    """A point for each covariate, since their names would not fit."""
    points = ax.scatter(before, after, 14, color=BLUE, alpha=0.5, linewidth=0, clip_on=False)
    limit = ax.axhline(BALANCED, color=GREY, linestyle="--")
    (same,) = ax.plot([0, reach], [0, reach], color=GREY, linewidth=0.8)
    widest = int(before.argmax())
    name = literal(balance_names(result)[widest], 26, 1)
    ax.annotate(
        name, (before[widest], after[widest]), (0, 6), textcoords="offset points", ha="right"
    )
    ax.set(xlim=(0, reach), ylim=(0, reach))
    heading = f"Balance on {len(before):,} covariates"
    label(ax, heading, "gap before weighting (standard deviations)", "gap after weighting")
    legend_below(ax, [(points, "a covariate"), (limit, f"{BALANCED}"), (same, "no change")])
    return [points, limit, same]


def _overlap(result: xr.Dataset, ax: Any) -> list[Any]:
    counts, names = result["propensity_counts"].values, group_names(result)
    edges, outlines = np.linspace(0, 1, counts.shape[1] + 1), []
    for index, own in enumerate(100 * counts / counts.sum(axis=1, keepdims=True)):
        style = group_style(index)
        ax.stairs(own, edges, fill=True, color=style["color"], alpha=0.16)
        outlines.append(ax.stairs(own, edges, linewidth=1.6, **style))
    reference = int(result["propensity_reference"])
    chance = f"of {names[1 - reference]}" if len(names) == 2 else f"of not {names[reference]}"
    ax.set_xlim(0, 1)
    label(ax, "Overlap of the groups", f"propensity {chance}", "% of the group, unweighted")
    legend_below(ax, list(zip(outlines, names, strict=True)))
    return outlines
