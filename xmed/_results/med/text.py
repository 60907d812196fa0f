"""A test's result in words and small tables, for the terminal, notebooks and reports."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr

from xmed._results.text import (
    as_cells,
    group_table,
    joined,
    laid_out,
    number,
    outcome_name,
    resampling,
    spans,
    stretches,
    time_name,
)
from xmed._stats.multiplicity import LEVEL

METHOD = (
    "C. Zhu and J.-L. Wang (2023), Testing homogeneity: the trouble with sparse functional data, "
    "Journal of the Royal Statistical Society, Series B 85(3)."
)
_PAIR_COLUMNS = ("first", "second", "statistic", "effect_size", "pvalue", "pvalue_holm", "reason")


def title(result: xr.Dataset) -> str:
    test = "Marginal energy distance" if result.attrs["test"] == "med" else "Whole-curve energy"
    return f"{test} test of {outcome_name(result)} by {result.attrs['group_name']}"


def intervals(result: xr.Dataset) -> list[tuple[float, float]]:
    return stretches(result["time"], result["differs"]) if "differs" in result else []


def _spans(result: xr.Dataset) -> str:
    return spans(result["time"], result["differs"])


def finding(result: xr.Dataset) -> str:
    """The answer in plain words. A large p-value is never read as the groups being equal."""
    pvalue, attrs = float(result["pvalue"]), result.attrs
    what = "the distribution" if attrs["test"] == "med" else "the distribution of whole curves"
    claim = (
        f"{what} of {outcome_name(result)} differs between the groups of {attrs['group_name']} "
        f"({joined(result['group'].values)})"
    )
    if pvalue > LEVEL:
        fewest = 1 / (result.sizes["resample"] + 1 - attrs["exact"])
        caveat = (
            "This does not show that there is no difference: one may be too small or too brief "
            "to detect in these data."
            if fewest <= LEVEL
            else f"With so few resamples no p-value could be below {fewest:.2g}."
        )
        if intervals(result):
            caveat += (
                f" Taken time by time, the groups differ at {time_name(result)} {_spans(result)},"
                " which the average over the domain can hide."
            )
        return f"The test found no clear evidence that {claim} (p = {pvalue:.3g}). {caveat}"
    text = f"There is evidence that {claim} (p = {pvalue:.3g})."
    if intervals(result):
        text += f" The difference is clearest at {time_name(result)} {_spans(result)}."
    elif "differs" in result:
        text += " No single stretch of time stands out."
    return text


def answers(result: xr.Dataset) -> dict[str, str]:
    count = f"{result.sizes['resample']:,} {resampling(result)}"
    error = f"Monte Carlo error {float(result['pvalue_error']):.2g}"
    basis = f"exact, from all {count}" if result.attrs["exact"] else f"{error}; {count}"
    rows = {
        "statistic": f"{float(result['statistic']):.6g}",
        "p-value": f"{float(result['pvalue']):.4g} ({basis})",
        "effect size": f"{float(result['effect_size']):.3g}",
    }
    if "differs" in result:
        rows["differs at"] = _spans(result) if intervals(result) else "no time stands out"
    return rows


def settings(result: xr.Dataset) -> dict[str, str]:
    attrs = result.attrs
    ends = f"{number(attrs['domain_start'])} to {number(attrs['domain_stop'])}"
    rows = {
        "time": time_name(result),
        "domain": f"{ends} ({attrs['domain_rule']}), at {attrs['n_times']:,} times",
    }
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
    rows["left out"] = left_out(result)
    rows["seed"] = attrs["seed"]
    return rows


def left_out(result: xr.Dataset) -> str:
    counts = {
        "subjects with no group or stratum": result.attrs["n_subjects_unlabelled"],
        "subjects with no reading": result["n_subjects_left_out"].sum(),
        "missing readings": result["n_observations_left_out"].sum(),
        "readings beyond the domain's windows": np.sum(result.get("n_observations_outside", 0)),
    }
    parts = [f"{what}: {int(count):,}" for what, count in counts.items() if count]
    if thin := float(result.get("thin_share", 0)):
        parts.append(f"domain with under two subjects of a group in the window: {thin:.1%}")
    return "; ".join(parts) or "nothing"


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
