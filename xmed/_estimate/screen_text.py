"""What is said of a screen of estimates, beyond what is said of every screen."""

from __future__ import annotations

import json
from typing import Any

import pandas as pd
import xarray as xr

from xmed._estimate import amounts, facts, words
from xmed._report.format import stored_list
from xmed._report.text import at_times, joined, with_uses


def caveat(screen: xr.Dataset) -> str:
    is_within = _is_within_subjects(screen)
    how = f"Each subject is compared with itself, since {screen.attrs['group_name']} changes. "
    return how * is_within + words.caveat(screen, is_within)


def _contrasts(screen: xr.Dataset) -> list[str]:
    return sorted(set(screen["contrast"].values) - {""})


def _is_within_subjects(screen: xr.Dataset) -> bool:
    return any(name.endswith("within subjects") for name in _contrasts(screen))


def _compared(screen: xr.Dataset) -> str:
    name = screen.attrs["group_name"]
    if screen.attrs["is_exposure"]:
        return f"for one unit of {name}"
    if screen.sizes["group"] > 2:
        return f"for the group of {name} that differs most clearly from the reference"
    return f"for {name}: {joined(_contrasts(screen))}" if _contrasts(screen) else f"by {name}"


def contrast(screen: xr.Dataset) -> str:
    """For the forest's axis."""
    logs = " of the logarithms" * amounts.is_ratio(screen)
    compared = _compared(screen).replace(" / ", " - ")
    return f"difference in standard deviations{logs}, {compared}"


def settings(screen: xr.Dataset, left_out: dict[str, str]) -> dict[str, str]:
    attrs, at = screen.attrs, json.loads(screen.attrs["at"])
    measure = "ratio of geometric means" if amounts.is_ratio(screen) else "difference in means"
    is_repeated = screen["slope"].notnull() | ~screen["covariance"].isin(["independent", ""])
    when = " on average over time" if is_repeated.any() else ""
    if at is not None:
        when = f" at {at_times(screen, [(at, at)], with_origin=True)}"
    rows = {"estimate": f"{measure}{when}, {_compared(screen)}"}
    if screen.sizes["group"] > 2:
        rows["p-values"] = f"and intervals allow for the {screen.sizes['group'] - 1} comparisons"
    if domain := json.loads(attrs["domain"]):
        rows["domain"] = at_times(screen, [domain], with_origin=True)
    if names := stored_list(screen, "adjust"):
        rows["adjusted for"] = with_uses(screen, names)
    if attrs["baseline_rule"]:
        rows["baseline"] = attrs["baseline_rule"]
    if attrs["cluster"]:
        rows["clusters"] = attrs["cluster"]
    return {**rows, **left_out}


def columns(table: pd.DataFrame) -> dict[str, Any]:
    ratio = bool((table["measure"] == "ratio").any())
    ends = table[["estimate", "low", "high"]].to_numpy(float)
    units = table["units"].where(table["measure"] != "risk difference", "risk")
    n_groups = table.filter(regex="^n_subjects_(?!incomplete$)").shape[1]
    is_plain = n_groups <= 2 and table["contrast"].nunique() <= 1  # the settings name it
    return {
        **({} if is_plain else {"contrast": table["contrast"]}),
        f"{'ratio' if ratio else 'difference'} (95% interval)": [
            amounts.with_interval(estimate, low, high, ratio) for estimate, low, high in ends
        ],
        **({"units": units} if not ratio and units.any() else {}),
        "p": table["pvalue"].map(amounts.pvalue_text),
        "p (BH)": table["pvalue_bh"].map(amounts.pvalue_text),
        "caution": table["caution"],
    }


def json_fields(screen: xr.Dataset) -> dict[str, Any]:
    return {**facts.question_fields(screen), "at": json.loads(screen.attrs["at"])}
