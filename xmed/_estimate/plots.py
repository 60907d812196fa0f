"""Figures of an estimate: the adjusted means, and each difference over time."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, MultipleLocator, NullLocator
from scipy.interpolate import make_smoothing_spline

from xmed._estimate.scale import SCALES
from xmed._estimate.tables import (
    confidence_text,
    effect_varies,
    estimate_table,
    event_name,
    group_called,
    has_coded_groups,
    imputed,
    is_ratio,
    mean_name,
    model_of,
    reference_first,
    risk_name,
    since_heading,
    subgroups,
    tested_rows,
)
from xmed._estimate.words import title, when_tested
from xmed._report.figures import (
    BLUE,
    GREY,
    INK,
    Drawing,
    Overview,
    comparability_drawings,
    group_style,
    label,
    label_over_time,
    legend_below,
    name_rows,
    numbers_below,
    plot_figures,
    spread_times,
)
from xmed._report.text import (
    has_dates,
    number,
    outcome_name,
    p_equals,
    time_numbers,
    with_units,
)
from xmed._study.arithmetic.times import MOST_VISITS

_FEWEST_FOLLOWED = 5  # subjects of each group, for a curve between irregular visits to be drawn
_MOST_WITH_INTERVALS = 6
_MOST_TICKS = 10
_SMOOTH_ENOUGH = 12  # terms of the trend

CAPTIONS = {
    "forest": "The effect in each subgroup, and in everyone. Judge whether it differs by the test "
    "of interaction, and not by which intervals cross the line of no effect.",
    "means": "What the mean of the subjects whom the answer is about would be in each group, had "
    "all stayed. Judge a difference by its own figure, and not by whether these intervals overlap. "
    "A large cohort's curves are smoothed for the figure, within their intervals.",
    "start": "The effect at each time since the first reading after the start. Before the start "
    "there should be none. Later times rest on those who started early.",
    "difference": "The estimated difference or ratio. Where it is drawn over time, an interval "
    "holds for its own time, and the simultaneous band for all times at once: use the band to say "
    "when there is a difference. With irregular visits, curves end where a group has under "
    f"{_FEWEST_FOLLOWED} subjects left.",
}


def plot_result(result: xr.Dataset, kind: str, ax: Any) -> Any:
    own = drawings_of(result)
    overview = Overview([list(own)[:2]], title(result), (12, 4.8))
    return plot_figures(result, own | comparability_drawings(result), kind, ax, overview)


def drawings_of(result: xr.Dataset) -> dict[str, Drawing]:
    return {
        **({"forest": _subgroups} if subgroups(result) else {}),
        "means": _means if result.sizes["time"] > 1 else _single_means,
        **({"start": _since_the_start} if imputed(result) else {}),
        "difference": _difference if effect_varies(result) else _single_difference,
    }


def _well_followed(result: xr.Dataset) -> xr.Dataset:
    """The last few subjects' wide intervals would flatten the rest of a curve."""
    enough = np.flatnonzero(result["subjects"].min("group").values >= _FEWEST_FOLLOWED)
    if model_of(result)["visits"] == "scheduled" or len(enough) < 2:
        return result
    return result.isel(time=slice(enough[0], enough[-1] + 1))


def _means(result: xr.Dataset, ax: Any) -> list[Any]:
    result = _well_followed(result)
    artists, entries, count = [], [], result.sizes["group"]
    for order, group in enumerate(reference_first(result)):
        own, style = result.isel(group=group), group_style(order)
        times = _dodged(result, order, count)
        mean, low, high = _without_teeth(own)
        (line,) = ax.plot(times, mean, linewidth=2, **_marks(result), **style)
        artists.append(line)
        entries.append((line, _group_name(result, group)))
        if count <= _MOST_WITH_INTERVALS:
            artists.append(_intervals(result, ax, times, low, high, style["color"]))
    if count <= _MOST_WITH_INTERVALS:
        entries.append((artists[1], f"{confidence_text(result)} interval"))
    label_over_time(ax, result, _means_heading(result), _outcome_axis(result))
    _finish_over_time(result, ax, entries, result.attrs["scale"] == "log")
    if count <= _MOST_WITH_INTERVALS:
        _subjects_below(result, ax)
    return artists


def _without_teeth(own: xr.Dataset) -> np.ndarray:
    """A group's mean and its interval's ends, as smooth as the mean can be within that interval.

    A large cohort's trend has terms to spare, lest time confound. In a figure they are only noise.
    """
    lines, times = (
        np.array([own[f"mean{end}"] for end in ("", "_low", "_high")]),
        own["time"].values,
    )
    if (
        model_of(own)["trend_terms"] <= _SMOOTH_ENOUGH
        or model_of(own)["visits"] == "scheduled"
        or imputed(own)
    ):
        return lines
    places, widths = (times - times[0]) / np.ptp(times), lines[2] - lines[1]
    if np.diff(places).min() < 1e-5 or len(places) < 5 or not (widths > 0).all():
        return lines
    for stiffness in np.logspace(-2.5, -7, 10):
        fits = (
            make_smoothing_spline(places, y, (widths.min() / widths) ** 2, stiffness) for y in lines
        )
        smooth = np.array([each(places) for each in fits])
        if (2 * abs(smooth[0] - lines[0]) <= widths).all():
            return smooth
    return lines


def _subjects_below(result: xr.Dataset, ax: Any) -> None:
    """A row for each group, at the visits or the table's times, as under a survival curve."""
    counts, is_scheduled = result["subjects"], model_of(result)["visits"] == "scheduled"
    if not is_scheduled:
        drawn = slice(*result["time"].values[[0, -1]])
        counts = result["visit_subjects"].rename(visit="time").sel(time=drawn)
    groups = reference_first(result)[: 1 if imputed(result) else None]
    heading = "subjects seen" if is_scheduled else "subjects still followed"
    numbers_below(
        ax,
        "subjects who had started" if imputed(result) else heading,
        counts["time"].values,
        [
            (own, INK if imputed(result) else group_style(order)["color"])
            for order, own in enumerate(counts.values[groups])
        ],
    )


def _difference(result: xr.Dataset, ax: Any) -> list[Any]:
    result = _well_followed(result)
    drawn = np.flatnonzero(result["contrast_compares"].values != "between")
    artists, entries = [], []
    explained: list[tuple[Any, str]] = []
    for order, contrast in enumerate(drawn):
        own, times = result.isel(contrast=contrast), _dodged(result, order, len(drawn))
        style = {"color": INK} if len(drawn) == 1 else group_style(order + 1)
        (line,) = ax.plot(times, own["estimate"].values, linewidth=2, **_marks(result), **style)
        artists.append(line)
        entries.append((line, _contrast_name(result, own["contrast"].item())))
        if len(drawn) <= _MOST_WITH_INTERVALS:
            ends = own["low"].values, own["high"].values
            intervals = _intervals(result, ax, times, *ends, style["color"])
            ends = own["band_low"].values, own["band_high"].values
            band = ax.fill_between(times, *ends, color=style["color"], alpha=0.1, linewidth=0)
            artists += [intervals, band]
            explained = explained or [(intervals, "interval"), (band, "simultaneous band")]
    entries += [(artist, f"{confidence_text(result)} {name}") for artist, name in explained]
    if len(drawn) == 1:
        artists.append(ax.axhline(result["row_estimate"].values[0], color=BLUE, linestyle="--"))
        entries.append((artists[-1], "average"))
    ax.axhline(float(is_ratio(result)), color=GREY, linewidth=0.8)
    label_over_time(ax, result, f"{_measure(result).capitalize()} over time", _size_axis(result))
    _finish_over_time(result, ax, entries, is_ratio(result))
    return artists


def _since_the_start(result: xr.Dataset, ax: Any) -> list[Any]:
    rows, artists = estimate_table(result).query("summary == 'since start'"), []
    parts = ("before, as a check", rows["time"] < 0, GREY), ("after", rows["time"] >= 0, INK)
    entries = []
    for name, chosen, colour in parts:
        if len(own := rows[chosen]):
            (line,) = ax.plot(own["time"], own["estimate"], marker="o", color=colour)
            artists += [line, ax.vlines(own["time"], own["low"], own["high"], color=colour)]
            entries.append((line, name))
    ax.axhline(float(is_ratio(result)), color=GREY, linewidth=0.8)
    heading = f"{_measure(result).capitalize()} by time since the start"
    label(ax, heading, since_heading(result), _size_axis(result))
    if is_ratio(result):
        ax.set_yscale("log")
        _ratio_ticks(ax.yaxis)
    legend_below(ax, [*entries, (artists[-1], f"{confidence_text(result)} interval")])
    return artists


def _finish_over_time(
    result: xr.Dataset, ax: Any, entries: list[tuple[Any, str]], log: bool
) -> None:
    if log:
        ax.set_yscale("log")
        _ratio_ticks(ax.yaxis)
    _time_ticks(result, ax)
    legend_below(ax, entries)


def _single_means(result: xr.Dataset, ax: Any) -> list[Any]:
    groups = reference_first(result)
    own = result.isel(time=0, group=groups)
    names = [_group_name(result, group) for group in groups]
    artists = _forest(result, ax, names, *(own[f"mean{end}"] for end in ("", "_low", "_high")))
    label(ax, _means_heading(result), _outcome_axis(result), "")
    return artists


def _single_difference(result: xr.Dataset, ax: Any) -> list[Any]:
    rows = estimate_table(result)
    ax.axvline(float(is_ratio(result)), color=GREY, linewidth=0.8)
    names = [_contrast_name(result, name) for name in rows["contrast"]]
    artists = _forest(result, ax, names, rows["estimate"], rows["low"], rows["high"])
    label(ax, _measure(result).capitalize(), _size_axis(result), "")
    if is_ratio(result):
        ax.set_xscale("log")
        _ratio_ticks(ax.xaxis)
    return artists


def _subgroups(result: xr.Dataset, ax: Any) -> list[Any]:
    by = subgroups(result) or {}
    everyone = tested_rows(result, "row").assign(subgroup=result.sizes["subgroup"])
    whole = result.attrs["domain_stop"] - result.attrs["domain_start"]
    if by["tested_at"] is None and by["span"] and np.ptp(by["span"]) < 0.95 * whole:
        everyone = everyone[:0]  # whose average is over other times
    rows = pd.concat([tested_rows(result, "subrow"), everyone])
    rows = rows.sort_values(["contrast", "subgroup"])
    called = [f"{by['name']} = {each}" for each in result["subgroup"].values] + ["everyone"]
    sizes = [*result["subgroup_subjects"].values, result.attrs["total_subjects"]]
    contrasts = [_contrast_name(result, each) for each in result["contrast"].values]
    is_one = rows["contrast"].nunique() == 1
    names = [
        f"{contrasts[contrast]}, " * (not is_one) + f"{called[place]} (n = {sizes[place]:,})"
        for contrast, place in zip(rows["contrast"], rows["subgroup"], strict=True)
    ]
    ax.axvline(float(is_ratio(result)), color=GREY, linewidth=0.8)
    artists = _forest(result, ax, names, rows["estimate"], rows["low"], rows["high"])
    artists[0].set_color([BLUE if at == len(called) - 1 else INK for at in rows["subgroup"]])
    test = (
        f"Interaction {p_equals(by['test']['pvalue'], brief=True)}" if by["test"] else "Subgroups"
    )
    axis = f"{_size_axis(result)}{f', {contrasts[0]},' * is_one}{when_tested(result)}"
    label(ax, test, axis.rstrip(","), "")
    if is_ratio(result):
        ax.set_xscale("log")
        _ratio_ticks(ax.xaxis)
    return artists


def _forest(result: xr.Dataset, ax: Any, names: Any, values: Any, low: Any, high: Any) -> list[Any]:
    rows = np.arange(len(names))
    bars = ax.hlines(rows, np.asarray(low), np.asarray(high), color=INK)
    points = ax.scatter(np.asarray(values), rows, color=INK, zorder=3)
    name_rows(ax, list(names), 24)
    legend_below(ax, [(points, "estimate"), (bars, f"{confidence_text(result)} interval")])
    return [points, bars]


def _is_scheduled(result: xr.Dataset) -> bool:
    """With visits few enough to have a mark and a bar each."""
    return bool(model_of(result)["visits"] == "scheduled") and result.sizes["time"] <= MOST_VISITS


def _marks(result: xr.Dataset) -> dict[str, Any]:
    return {"marker": "o", "markersize": 5} if _is_scheduled(result) else {}


def _dodged(result: xr.Dataset, order: int, count: int) -> np.ndarray:
    """At visits, the groups stand a little apart so that their bars do not hide each other."""
    times = result["time"].values
    if not _is_scheduled(result) or len(times) < 2:
        return times
    step = min(np.ptp(times) / 70, np.diff(times).min() / (2 * count))
    return times + step * (order - (count - 1) / 2)


def _intervals(result: xr.Dataset, ax: Any, times: Any, low: Any, high: Any, colour: str) -> Any:
    if _is_scheduled(result):
        return ax.vlines(times, low, high, color=colour, linewidth=1.2)
    return ax.fill_between(times, low, high, color=colour, alpha=0.2, linewidth=0)


def _time_ticks(result: xr.Dataset, ax: Any) -> None:
    times = result["time"].values
    if has_dates(result):
        return
    if not _is_scheduled(result):
        steps = np.diff(result["visit"].values)
        is_even = len(steps) > 1 and np.allclose(steps, steps[0])
        if is_even and np.ptp(times) <= _MOST_TICKS * steps[0]:  # so that counts lie under ticks
            ax.xaxis.set_major_locator(MultipleLocator(steps[0], float(result["visit"][0])))
        spread_times(result, ax)
    elif len(times) <= _MOST_TICKS and np.diff(times).min() >= np.ptp(times) / 16:
        ax.set_xticks(times, time_numbers(times.tolist()))


def _contrast_name(result: xr.Dataset, name: str) -> str:
    return f"{result.attrs['group_name']}: {name}" if has_coded_groups(result) else name


def _ratio_ticks(axis: Any) -> None:
    low, high = axis.get_view_interval()
    if high / low > 8:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high / low < 1e3 else (1,)))
    else:
        axis.set_major_locator(MaxNLocator(9, steps=[1, 2, 5, 10]))
    axis.set_major_formatter(FuncFormatter(lambda ratio, _: f"{ratio:g}"))
    axis.set_minor_locator(NullLocator())


def _group_name(result: xr.Dataset, group: int) -> str:
    if result.attrs["is_exposure"]:
        return f"{result.attrs['group_name']} = {number(result.attrs['exposure_mean'])}, its mean"
    return group_called(result, group)


def _means_heading(result: xr.Dataset) -> str:
    if imputed(result):
        return "Those who had started: as seen, and as imputed"
    return f"Adjusted {mean_name(result)}s"


def _measure(result: xr.Dataset) -> str:
    return SCALES[result.attrs["scale"]].measure


def _outcome_axis(result: xr.Dataset) -> str:
    if result.attrs["binary"]:
        return f"{risk_name(result)} (0 to 1)"
    if offset := result.attrs.get("offset"):
        return f"{outcome_name(result)} for each unit of {offset}"
    return with_units(outcome_name(result), result.attrs["outcome_units"])


def _size_axis(result: xr.Dataset) -> str:
    each = f" for one unit of {result.attrs['group_name']}" * result.attrs["is_exposure"]
    if is_ratio(result):
        return f"{_measure(result)} of {event_name(result)}{each}"
    return f"difference in {_outcome_axis(result)}{each}"
