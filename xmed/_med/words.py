"""A test's result in words and small tables, for the terminal, notebooks and reports."""

from __future__ import annotations

import json
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmed._report import text as summary
from xmed._report.text import (
    as_cells,
    at_one_visit,
    at_times,
    domain_text,
    group_label,
    group_table,
    groups_text,
    joined,
    laid_out,
    left_out_row,
    missing_readings,
    number,
    outcome_name,
    p_equals,
    pairs_that_differ,
    pvalue_text,
    resampling,
)
from xmed._study.arithmetic.multiplicity import LEVEL

SOURCE = (
    "C. Zhu and J.-L. Wang (2023), Testing homogeneity: the trouble with sparse functional data, "
    "Journal of the Royal Statistical Society, Series B 85(3)."
)
_MOST_PAIRS_NAMED = 6
_PAIR_COLUMNS = ("first", "second", "statistic", "effect_size", "pvalue", "pvalue_holm", "reason")


def title(result: xr.Dataset) -> str:
    test = "Marginal energy distance" if result.attrs["test"] == "med" else "Whole-curve energy"
    return f"{test} test of {outcome_name(result)} by {result.attrs['group_name']}"


def intervals(result: xr.Dataset) -> list[tuple[float, float]]:
    return [(start, stop) for start, stop in json.loads(result.attrs["intervals"])]


def finding(result: xr.Dataset) -> str:
    """The answer in plain words. A large p-value is never read as the groups being equal."""
    pvalue, attrs = float(result["pvalue"]), result.attrs
    what = "the distribution" if attrs["test"] == "med" else "the distribution of whole curves"
    claim = f"{what} of {outcome_name(result)} differs between {groups_text(result)}"
    claim += at_one_visit(result)
    when = at_times(result, intervals(result)) if intervals(result) else ""
    if pvalue > LEVEL:
        fewest = 1 / (result.sizes["resample"] + 1 - attrs["exact"])
        caveat = (
            "This does not show that there is no difference: one may be too small or too brief "
            "to detect in these data."
            if fewest <= LEVEL
            else f"With so few resamples no p-value could be below {fewest:.2g}."
        )
        if when:
            caveat += (
                f" Taken time by time, the groups differ at {when}, which the average over the "
                "domain can hide."
            )
        return f"The test found no clear evidence that {claim} ({p_equals(pvalue)}). {caveat}"
    text = f"There is evidence that {claim} ({p_equals(pvalue)})."
    if "differs" in result and result.sizes["time"] > 1:
        text += (
            f" The difference is clearest at {when}."
            if when
            else " No single stretch of time stands out."
        )
    return f"{text} {_of_pairs(result)}" if "pair" in result.dims else text


def _of_pairs(result: xr.Dataset) -> str:
    pairs = pair_table(result)
    clear = pairs[pairs["pvalue_holm"] <= LEVEL]
    if clear.empty:
        return "No single pair of groups stands out, after adjusting for their number."
    names = [
        f"{group_label(result, first)} from {group_label(result, second)}"
        for first, second in zip(clear["first"], clear["second"], strict=True)
    ]
    which = "; ".join(names) if len(names) <= _MOST_PAIRS_NAMED else "see the table"
    return f"{pairs_that_differ(len(clear), len(pairs))}: {which}."


def answers(result: xr.Dataset) -> dict[str, str]:
    count = f"{result.sizes['resample']:,} {resampling(result)}"
    error = f"Monte Carlo error {float(result['pvalue_error']):.2g}"
    basis = f"{error}; {count}"
    if result.attrs["exact"]:
        basis = f"exact, from all {count}"
    elif float(result["pvalue"]) * (result.sizes["resample"] + 1) < 1.5:
        basis = f"the smallest that {count} can give"
    scale = "0 if alike" + ", near 1 if far apart" * (result.sizes["group"] == 2)
    rows = {
        "statistic": f"{float(result['statistic']):.6g}",
        "p-value": f"{pvalue_text(float(result['pvalue']), digits=4)} ({basis})",
        "effect size": f"{float(result['effect_size']):.3g} ({scale})",
    }
    if found := intervals(result):
        # A window blurs a difference into the times around it.
        blur = number(result["bandwidth"].values.max())
        rows["differs at"] = f"{at_times(result, found)}, to within the bandwidth of {blur}"
    return rows


def settings(result: xr.Dataset) -> dict[str, str]:
    attrs = result.attrs
    times = f", at {attrs['n_times']:,} times" if attrs["n_times"] > 1 else ""
    rows = {"domain": f"{domain_text(result)} ({attrs['domain_rule']}){times}"}
    if "bandwidth" in result:
        widths = joined(dict.fromkeys(map(number, result["bandwidth"].values)))
        rows["bandwidth"] = f"{widths} ({attrs['bandwidth_rule']}), {attrs['kernel']} kernel"
    rows["design check"] = attrs["design"]
    if attrs["detrend_rule"]:
        rows["trend"] = (
            f"{'taken out' if attrs['detrend'] else 'left in'} ({attrs['detrend_rule']})"
        )
    if attrs["weighting_rule"]:
        rows["weighting"] = f"by the subjects seen at each time ({attrs['weighting_rule']})"
    return {**rows, **_left_out(result), "seed": attrs["seed"]}


def _left_out(result: xr.Dataset) -> dict[str, str]:
    counts = {
        "subjects with no group or stratum": result.attrs["n_subjects_unlabelled"],
        "subjects with no reading": result["n_subjects_left_out"].sum(),
        **missing_readings(result),
        "readings too far from the domain": np.sum(result.get("n_observations_outside", 0)),
    }
    if thin := float(result.get("thin_share", 0)):
        words = f"domain with under two subjects of a group in the window: {thin:.1%}"
        return left_out_row(counts, words)
    return left_out_row(counts)


def pair_table(result: xr.Dataset) -> pd.DataFrame:
    if "pair" not in result.dims:
        return pd.DataFrame(columns=_PAIR_COLUMNS)
    return pd.DataFrame({name: result[f"pair_{name}"].values.tolist() for name in _PAIR_COLUMNS})


def tables(result: xr.Dataset) -> dict[str, pd.DataFrame]:
    """The groups, and the pairs of groups if there are more than two."""
    pairs = pair_table(result).astype({"first": str, "second": str})
    if not pairs["reason"].any():
        pairs = pairs.drop(columns="reason")
    if len(pairs):
        ends = result["pair_domain_start"].values, result["pair_domain_stop"].values
        domains = [
            f"{number(a)} to {number(b)}" if a <= b else "" for a, b in zip(*ends, strict=True)
        ]
        if len(set(domains) - {""}) > 1:
            pairs["domain"] = domains
    heads = {"effect_size": "effect size", "pvalue": "p", "pvalue_holm": "p (Holm)"}
    found = {"Groups": group_table(result), "Pairs of groups": pairs.rename(columns=heads)}
    return {heading: as_cells(table) for heading, table in found.items() if len(table)}


def as_text(result: xr.Dataset, with_warnings: bool = True) -> str:
    content = answers(result), tables(result).values(), settings(result), finding(result)
    return laid_out(result, title(result), *content, with_warnings)


# --- What is said of a screen by resampling, beyond what is said of every screen.

_COLUMNS = {
    "effect_size": "effect size",
    "n_resamples": "resamples",
    "pvalue": "p",
    "pvalue_bh": "p (BH)",
    "pvalue_holm": "p (Holm)",
    "design": "design check",
    "caution": "caution",
}


def screen_caveat(screen: xr.Dataset) -> str:
    return ""


def screen_settings(screen: xr.Dataset, left_out: dict[str, str]) -> dict[str, str]:
    attrs = screen.attrs
    rows = {
        "resampling": f"at most {attrs['n_resamples']:,} {summary.resampling(screen)} for each",
        "kernel": attrs["kernel"],
    }
    measures = {
        "domain kept to the common follow-up": (
            screen["domain_rule"] == "the groups' common follow-up"
        ),
        "trend taken out": screen["detrend"],
        "times weighted by their subjects": screen["weighting"] == "subjects",
    }
    counts = [f"{what}: {int(own.sum()):,}" for what, own in measures.items() if own.any()]
    if counts:
        rows["follow-up"] = f"outcomes with the {'; '.join(counts)}"
    return {**rows, **left_out, "seed": attrs["seed"]}


def screen_columns(table: pd.DataFrame) -> dict[str, Any]:
    return {head: table[name] for name, head in _COLUMNS.items()}


def screen_json(screen: xr.Dataset) -> dict[str, Any]:
    return {"seed": int(screen.attrs["seed"]), "n_resamples": screen.attrs["n_resamples"]}


def screen_contrast(screen: xr.Dataset) -> str:
    return "effect size"
