"""What an estimate's Dataset says of its question and its model, for its words and figures."""

from __future__ import annotations

import json
import math
from typing import Any

import xarray as xr

from xmed._cohort.durations import unit_name
from xmed._report.format import stored_list
from xmed._report.text import covariate_uses, group_label, outcome_name


def model(result: xr.Dataset) -> dict[str, Any]:
    return dict(json.loads(result.attrs["model"]))


def has_course(result: xr.Dataset) -> bool:
    return bool(model(result)["visits"] != "single")


def effect_varies(result: xr.Dataset) -> bool:
    """Whether the model lets the difference change over time."""
    return has_course(result) and bool(model(result)["course_terms"] > 1)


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
    return "geometric mean" if result.attrs["scale"] == "log" else "mean"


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
    }
