"""A score test's result as named rows and small tables, for the terminal, notebooks and reports."""

from __future__ import annotations

import json
import math

import numpy as np
import pandas as pd
import xarray as xr

from xmed._cohort.definition import counted
from xmed._core.choices import PARTS
from xmed._report.format import stored_list
from xmed._report.text import (
    adjusted_text,
    as_cells,
    at_times,
    domain_text,
    group_label,
    group_table,
    laid_out,
    left_out_row,
    missing_readings,
    number,
    outcome_name,
    pvalue_text,
    with_uses,
)
from xmed._score import words
from xmed._score.intervals import intervals, of_pair
from xmed._score.words import effect_text, finding, first_effect
from xmed._study.arithmetic.multiplicity import LEVEL

METHOD = (
    "xmed's score test: a weighted generalised covariance measure on ranks. It is not in Zhu and "
    "Wang's paper; xmed's manual gives its formulas and sources."
)
# By whether the result's format asked that.
_ONLY_A_SHIFT = (", which a shift alone may give", ", but not clearly more than a shift would give")
_NOT_TESTED = {
    "level": "the values do not vary",
    "course": "the readings show no change over time",
    "shape": "there are too few distinct values",
}


def title(result: xr.Dataset) -> str:
    return f"Score test of {outcome_name(result)} by {result.attrs['group_name']}"


def answers(result: xr.Dataset) -> dict[str, str]:
    rows = {"p-value": pvalue_text(float(result["log10_pvalue"]))}
    claimed, reasons = words.differs_in(result), _NOT_TESTED
    if result.attrs["domain_start"] == result.attrs["domain_stop"]:
        reasons = reasons | {"course": "there is only one time"}
    columns = result["part_tested"].values, result["part_log10_pvalue"].values
    for part, tested, logarithm in zip(PARTS, *columns, strict=True):
        rows[part] = f"p = {pvalue_text(logarithm)}" if tested else f"not tested: {reasons[part]}"
        if 10**logarithm <= LEVEL and part not in (*claimed, "level"):
            rows[part] += _ONLY_A_SHIFT[result.attrs["shift_checked"]]
    if result.sizes["pair"] == 1:
        effect = effect_text(*first_effect(result), "95% interval ")
        if not math.isnan(pvalue := float(result["pair_effect_pvalue"][0])):
            effect += f", p = {adjusted_text(pvalue)}".replace("= <", "< ")
        rows["effect"] = f"{effect}: mean centile of {words.pair_names(result)[0]}"
        if result.sizes["time"] > 1 and (found := intervals(result)):
            rows["differs at"] = at_times(result, found)
    return rows


def adjustment_rows(result: xr.Dataset) -> dict[str, str]:
    """The settings that a test and a screen have in common."""
    names = stored_list(result, "adjust")
    rows = {"adjusted for": with_uses(result, names)} if names else {}
    if result.attrs["baseline_rule"]:
        rows["baseline"] = (
            f"{result.attrs['baseline_rule']}; only later readings, after time zero, were tested"
        )
    if result.attrs["cluster"]:
        count = result.attrs.get("n_clusters")
        rows["clusters"] = result.attrs["cluster"] + (f" ({count:,})" if count else "")
    return rows


def settings(result: xr.Dataset) -> dict[str, str]:
    attrs = result.attrs
    lacking = json.loads(attrs["n_subjects_lacking"])
    counts = {
        "subjects with no group": attrs["n_subjects_unlabelled"],
        "subjects with no reading to test": (
            result["n_subjects_left_out"] - result["n_subjects_incomplete"]
        ).sum(),
        **{f"subjects with no {name}": count for name, count in lacking.items()},
        **missing_readings(result),
        "readings outside the times tested": result["n_observations_outside"].sum(),
    }
    rows = adjustment_rows(result)
    rows["domain"] = domain_text(result)
    if attrs["n_periods"] > 1:
        rows["domain"] += f", ranked in {counted(attrs['n_periods'], 'period')}"
    if attrs["detrended"]:
        scale = " on the log scale" * (attrs["detrended"] == "log")
        rows["trend"] = f"the groups' shared trend was taken out{scale} before ranking"
    return rows | left_out_row(counts)


def pair_table(result: xr.Dataset) -> pd.DataFrame:
    """Empty for two groups, whose one pair is the test itself."""
    names = [str(name) for name, each in result.items() if each.dims == ("pair",)]
    table = pd.DataFrame({name[len("pair_") :]: result[name].values.tolist() for name in names})
    table["intervals"] = [[each[:2] for each in of_pair(result, pair)] for pair in table.index]
    return table if len(table) > 1 else table[:0]


def balance_table(result: xr.Dataset) -> pd.DataFrame:
    index = pd.Index(stored_list(result, "adjust"), name="covariate")
    if index.empty:
        return pd.DataFrame(columns=["level", "before", "after"], index=index)
    columns = {name: result[f"balance_{name}"].values for name in ("level", "before", "after")}
    for stage in ("before", "after"):
        by_group = zip(result["group"].values, result[f"balance_mean_{stage}"].T, strict=True)
        columns |= {f"mean_{stage}_{label}": means.values for label, means in by_group}
    return pd.DataFrame(columns, index)


def evidence_columns(table: pd.DataFrame) -> dict[str, list[str]]:
    """Of a table of pairs or of outcomes."""
    effects = table[["effect", "effect_low", "effect_high"]].to_numpy(float)
    columns = {"effect (95% interval)": [effect_text(*row) for row in effects]}
    if table["effect_pvalue"].notna().any():
        columns["p (effect)"] = [adjusted_text(each) for each in table["effect_pvalue"]]
    return {**columns, "p": [pvalue_text(each) for each in table["log10_pvalue"]]}


def tables(result: xr.Dataset) -> dict[str, pd.DataFrame]:
    found = {"Groups": group_table(result)}
    if len(pairs := pair_table(result)):
        columns = {
            f"pair of {result.attrs['group_name']}": [
                f"{first} minus {second}"
                for first, second in zip(pairs["first"], pairs["second"], strict=True)
            ],
            **evidence_columns(pairs),
            "p (Holm)": [adjusted_text(each) for each in pairs["pvalue_holm"]],
            "differs in": pairs["differs_in"],
            **({"reason": pairs["reason"]} if pairs["reason"].any() else {}),
        }
        found["Pairs of groups"] = pd.DataFrame(columns)
    if "covariate" in result.dims:
        found["Balance on the covariates"] = _balance_cells(result)
    return {heading: as_cells(table) for heading, table in found.items()}


def balance_names(result: xr.Dataset) -> list[str]:
    pairs = zip(stored_list(result, "adjust"), result["balance_level"].values, strict=True)
    return [f"{name} = {level}" if level else name for name, level in pairs]


def _balance_cells(result: xr.Dataset) -> pd.DataFrame:
    columns, kinds = {"covariate": balance_names(result)}, result["balance_kind"].values
    for label, means in zip(result["group"].values, result["balance_mean_before"].T, strict=True):
        columns[f"mean in {group_label(result, label)}"] = list(
            map(_mean_text, kinds, means.values)
        )
    for stage in ("before", "after"):
        gaps = result[f"balance_{stage}"].values
        columns[f"gap {stage} (SDs)"] = [f"{gap:.2f}" if gap < 100 else ">100" for gap in gaps]
    return pd.DataFrame(columns)


def _mean_text(kind: str, mean: float) -> str:
    if kind == "date":
        return str(np.datetime64(round(mean), "D"))
    return f"{mean:.1%}" if kind == "level" else number(mean)


def as_text(result: xr.Dataset, with_warnings: bool = True) -> str:
    content = answers(result), tables(result).values(), settings(result), finding(result)
    return laid_out(result, title(result), *content, with_warnings)
