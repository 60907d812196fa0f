"""An estimate's tables: as numbers for programs, and as cells for readers."""

from __future__ import annotations

import json
import math
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmed._cohort.durations import unit_name
from xmed._estimate.scale import SCALES
from xmed._report.format import stored_list
from xmed._report.text import (
    amount_text,
    covariate_uses,
    decimal_places,
    group_label,
    interval_text,
    number,
    outcome_name,
    pvalue_text,
    time_numbers,
    with_interval,
)

_LONGEST_NAME = 10  # of a covariate, to stand in four headings


def estimate_table(result: xr.Dataset) -> pd.DataFrame:
    table = numbered_rows(result)
    return table.assign(contrast=result["contrast"].values[table["contrast"]].tolist())


def numbered_rows(result: xr.Dataset) -> pd.DataFrame:
    """With each contrast as its place among them."""
    columns = (
        *("contrast", "summary", "time", "estimate", "error", "low", "high", "df", "pvalue"),
        *("low_adjusted", "high_adjusted", "pvalue_adjusted"),
    )
    return pd.DataFrame({name: result[f"row_{name}"].values.tolist() for name in columns})


def mean_table(result: xr.Dataset) -> pd.DataFrame:
    """A row for each reported time and group."""
    names = {"subjects": "subjects", "mean": "mean", "mean_low": "low", "mean_high": "high"}
    means = result[[f"visit_{name}" for name in names]].to_dataframe(["visit", "group"])
    renamed = {f"visit_{name}": short for name, short in names.items()} | {"visit": "time"}
    return means.reset_index().rename(columns=renamed)


def summary_cells(result: xr.Dataset) -> pd.DataFrame:
    rows = estimate_table(result).query("summary in ['average', 'slope']").copy()
    columns = {"contrast": rows["contrast"].tolist()}
    if has_course(result):
        (step, name), ratio = time_step(result), is_ratio(result)
        ends, slopes = (
            ["estimate", "low", "high", "low_adjusted", "high_adjusted"],
            rows["summary"] == "slope",
        )
        rows.loc[slopes, ends] = (
            rows.loc[slopes, ends] ** step if ratio else rows.loc[slopes, ends] * step
        )
        change = f"{'factor' if ratio else 'slope'} per {name}"
        columns["summary"] = rows["summary"].replace({"slope": change}).tolist()
    return pd.DataFrame(columns | _evidence(result, rows))


def _evidence(result: xr.Dataset, rows: pd.DataFrame) -> dict[str, list[str]]:
    ratio = is_ratio(result)
    heading = f"{'ratio' if ratio else 'difference'} ({confidence_text(result)} interval)"
    ends = rows[["estimate", "low", "high"]].to_numpy(float)
    is_by_time = rows["time"].notna().any() if "time" in rows else True  # a slope is smaller
    usual = decimal_places((rows["high"] - rows["low"]).median()) if is_by_time else None
    columns = {
        heading: [with_interval(each, low, high, ratio, usual) for each, low, high in ends],
        "p": [pvalue_text(each, brief=True) for each in rows["pvalue"]],
    }
    if n_comparisons(result) > 1:
        ends = rows[["low_adjusted", "high_adjusted"]].to_numpy(float)
        columns["adjusted interval"] = [
            interval_text(low, high, ratio, usual) for low, high in ends
        ]
        columns["adjusted p"] = [pvalue_text(each, brief=True) for each in rows["pvalue_adjusted"]]
    return columns


def since_start_cells(result: xr.Dataset) -> pd.DataFrame:
    rows = numbered_rows(result).query("summary == 'since start'")
    when = time_numbers(rows["time"].tolist())
    notes = np.where(rows["time"] < 0, "before the start", "").tolist()
    return pd.DataFrame({since_heading(result): when, **_evidence(result, rows), "": notes})


def since_heading(result: xr.Dataset) -> str:
    unit = unit_name(result.attrs["time_units"]) or unit_name(result.attrs["time_name"])
    return f"{f'{unit}s' if unit else 'time'} since the start"


def visit_cells(result: xr.Dataset) -> pd.DataFrame:
    """Two groups lie side by side. Of more, each has a row at each time."""
    times, labels = result["visit"].values, [str(each) for each in result["group"].values]
    counts = [[number(int(n)) for n in own] for own in result["visit_subjects"].values]
    means, when = _mean_cells(result), time_numbers(times.tolist())
    if not has_course(result):
        return pd.DataFrame(
            {
                result.attrs["group_name"]: labels,
                "subjects": [own[0] for own in counts],
                f"adjusted {mean_name(result)}": [own[0] for own in means],
            }
        )
    mean = "risk" if result.attrs["binary"] else "mean"  # a note says if it is geometric
    rows = numbered_rows(result).query("summary == 'at'")
    rows = rows.assign(group=result["contrast_group"].values[rows["contrast"]])
    columns = {time_heading(result): when}
    if len(labels) > 2:
        every = pd.MultiIndex.from_product([times, reference_first(result)])
        places = [(group, at) for at in range(len(times)) for group in reference_first(result)]
        columns = {
            time_heading(result): [when[at] for _, at in places],
            "group": [labels[group] for group, _ in places],
            "n": [counts[group][at] for group, at in places],
            mean: [means[group][at] for group, at in places],
        }
        rows = rows.set_index(["time", "group"]).reindex(every)
        return _with_evidence(columns, result, rows)
    if result.attrs["is_exposure"]:
        columns |= {"n": counts[0], mean: means[0]}
    else:
        if has_coded_groups(result) and len(result.attrs["group_name"]) <= _LONGEST_NAME:
            labels = [f"{result.attrs['group_name']}={label}" for label in labels]
        for group in reference_first(result):
            columns |= {
                f"{labels[group]}: n": counts[group],
                f"{labels[group]}: {mean}": means[group],
            }
    return _with_evidence(columns, result, rows.set_index("time").reindex(times))


def _with_evidence(
    columns: dict[str, list[str]], result: xr.Dataset, rows: pd.DataFrame
) -> pd.DataFrame:
    """There is none for a time if the effect was taken to be the same at all times."""
    return pd.DataFrame(columns | (_evidence(result, rows) if rows["estimate"].count() else {}))


def _mean_cells(result: xr.Dataset) -> list[list[str]]:
    widths = (result["visit_mean_high"] - result["visit_mean_low"]).values
    known = widths[np.isfinite(widths)]
    digits = decimal_places(float(np.median(known)) if known.size else np.nan)
    return [[amount_text(each, digits) for each in own] for own in result["visit_mean"].values]


def confidence_text(result: xr.Dataset) -> str:
    return f"{100 * result.attrs['confidence']:.10g}%"


def is_ratio(result: xr.Dataset) -> bool:
    return SCALES[result.attrs["scale"]].gives_ratios


# --- What an estimate's Dataset says of its question and its model, for its words and figures.


def model_of(result: xr.Dataset) -> dict[str, Any]:
    return dict(json.loads(result.attrs["model"]))


def imputed(result: xr.Dataset) -> dict[str, Any] | None:
    """See `Imputed`. Results before format 4 have none."""
    return model_of(result).get("imputed")


def has_course(result: xr.Dataset) -> bool:
    return bool(model_of(result)["visits"] != "single")


def effect_varies(result: xr.Dataset) -> bool:
    """Whether the model lets the difference change over time."""
    return has_course(result) and bool(model_of(result)["course_terms"] > 1)


def has_coded_groups(result: xr.Dataset) -> bool:
    """Whether the labels, such as 0 and 1, mean nothing without the covariate's name."""
    return result["group"].dtype.kind in "biuf"


def is_within_subjects(result: xr.Dataset) -> bool:
    return "within" in result["contrast_compares"].values


def n_comparisons(result: xr.Dataset) -> int:
    return max(result.sizes["group"] - 1, 1)


def reference_first(result: xr.Dataset) -> list[int]:
    reference = result.attrs["reference"]
    return sorted(range(result.sizes["group"]), key=lambda group: group != reference)


def group_called(result: xr.Dataset, group: int) -> str:
    return group_label(result, result["group"].values[group])


def time_step(result: xr.Dataset) -> tuple[int, str]:
    """A stretch of time over which a slope can be read, and its name: "week" or "1,000 days"."""
    name, length = (
        result.attrs["time_name"],
        result.attrs["domain_stop"] - result.attrs["domain_start"],
    )
    step = 10 ** int(math.log10(length / 2)) if length >= 200 else 1
    unit = unit_name(result.attrs["time_units"]) or unit_name(name)
    unit = unit or ("visit" if name.lower() == "visit" else "")
    if step == 1:
        return 1, unit or f"unit of {name}"
    return step, f"{step:,} {unit}s" if unit else f"{step:,} units of {name}"


def time_heading(result: xr.Dataset) -> str:
    """What goes before a time's number: "week", or else the name of the column."""
    return unit_name(result.attrs["time_units"]) or str(result.attrs["time_name"])


def risk_name(result: xr.Dataset) -> str:
    """Of a binary outcome, with the level that counts as 1 if that has a name."""
    event = result.attrs["outcome_event"]
    return f"risk of {outcome_name(result)}{f' = {event}' if event else ''}"


def mean_name(result: xr.Dataset) -> str:
    if result.attrs["binary"]:
        return "risk"
    return SCALES[result.attrs["scale"]].mean


def question_fields(result: xr.Dataset) -> dict[str, Any]:
    """For the JSON of an estimate, or of a screen of them."""
    attrs = result.attrs
    return {
        "exposure" if attrs["is_exposure"] else "group": attrs["group_name"],
        "scale": attrs["scale"],
        "confidence": attrs["confidence"],
        "adjust": stored_list(result, "adjust"),
        "covariate_uses": covariate_uses(result),
        "baseline": attrs["baseline_rule"] or None,
        "cluster": attrs["cluster"] or None,
        "weights": attrs["weights"] or None,
        "population": attrs.get("population", "overlap") if stored_list(result, "adjust") else None,
    }
