"""A test's result in words and small tables, for the terminal, notebooks and reports."""

from __future__ import annotations

import json
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmed._report import text as summary
from xmed._report.comparability import (
    adjusted_clause,
    adjustment_rows,
    brief_balance,
    effective_text,
    lacking_counts,
    population_text,
    side_by_side,
)
from xmed._report.format import stored_list
from xmed._report.text import (
    as_cells,
    at_one_visit,
    at_times,
    confounding_caveat,
    difference_in_words,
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
    with_interval,
    with_units,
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


def log10_pvalue(result: xr.Dataset) -> float:
    """Results before format 4 have only the p-value."""
    return float(result.get("log10_pvalue", np.log10(result["pvalue"])))


def p_text(result: xr.Dataset) -> str:
    if result.attrs["method"] == "asymptotic":
        return p_equals(log10=log10_pvalue(result))
    return p_equals(float(result["pvalue"]))


def finding(result: xr.Dataset) -> str:
    """The answer in plain words. A large p-value is never read as the groups being equal."""
    pvalue, attrs = float(result["pvalue"]), result.attrs
    adjusted_for = stored_list(result, "adjust")
    what = "the distribution" if attrs["test"] == "med" else "the distribution of whole curves"
    claim = f"{what} of {outcome_name(result)} differs between {groups_text(result)}"
    claim += f"{at_one_visit(result)}{adjusted_clause(result)} ({p_text(result)})."
    if adjusted_for:
        claim += f" This is about {population_text(result)}."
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
        return f"The test found no clear evidence that {claim} {caveat}"
    sentences = [f"There is evidence that {claim}"]
    if "differs" in result and result.sizes["time"] > 1:
        none = "No single stretch of time stands out."
        sentences.append(f"The difference is clearest at {when}." if when else none)
    if "pair" in result.dims:
        sentences.append(_of_pairs(result))
    elif "contrast" in result.dims and not stored_list(result, "strata"):
        sentences.append(_of_quantiles(result))
    return " ".join([*sentences, confounding_caveat(adjusted_for)])


def _of_quantiles(result: xr.Dataset) -> str:
    table, units = difference_table(result).set_index("quantile"), result.attrs["outcome_units"]
    clauses = []
    for level, name in ((0.5, "the median was"), (0.1, "the 10th centile"), (0.9, "the 90th")):
        estimate, low, high = table.loc[level, ["estimate", "low", "high"]]
        size, ends = difference_in_words(estimate, low, high, units)
        amount = f"{size} ({'95% interval ' * (level == 0.5)}{ends})"
        clauses.append(f"{name} {'the same' if low == high == 0 else amount}")
    first, reference = contrast_groups(result)[0]
    opening = "On average over time, with" if result.sizes["time"] > 1 else "With"
    noise = " and the noise evened out" * bool(np.any(result.get("noise_added", 0)))
    return f"{opening} {first} against {reference}{noise}, {joined(clauses)}."


def contrast_groups(result: xr.Dataset) -> list[tuple[str, str]]:
    """The names of each quantile difference's group and its reference."""
    names = [group_label(result, each) for each in result["group"].values]
    return [
        (names[at], names[int(result["contrast_reference"])])
        for at in result["contrast_group"].values
    ]


def difference_table(result: xr.Dataset) -> pd.DataFrame:
    ends = {"estimate": "", "error": "_error", "low": "_low", "high": "_high"}
    if "contrast" not in result.dims:
        return pd.DataFrame(columns=["contrast", "quantile", *ends])
    contrasts, levels = result["contrast"].values, result["quantile"].values
    return pd.DataFrame(
        {
            "contrast": [str(each) for each in contrasts.repeat(len(levels))],
            "quantile": np.tile(levels, len(contrasts)),
            **{
                name: result[f"quantile_difference{end}"].values.ravel()
                for name, end in ends.items()
            },
        }
    )


def _centile_names(result: xr.Dataset) -> list[str]:
    return [f"{100 * level:.0f}th" for level in result["quantile"].values]


def _difference_cells(numbers: np.ndarray) -> list[list[str]]:
    """[contrast][level], from [estimate, low or high; contrast; level]."""
    return [
        [with_interval(a, low, high, False) for a, low, high in own]
        for own in numbers.transpose(1, 2, 0)
    ]


def _differences(result: xr.Dataset) -> np.ndarray:
    return np.array([result[f"quantile_difference{end}"].values for end in ("", "_low", "_high")])


def _quantile_table(result: xr.Dataset) -> pd.DataFrame:
    cells, names = _difference_cells(_differences(result)), result["contrast"].values
    heads = [f"{result.attrs['group_name']}: {name} (95% interval)" for name in names]
    if len(names) <= 2:
        return pd.DataFrame(
            {"centile": _centile_names(result), **dict(zip(heads, cells, strict=True))}
        )
    shown = dict(zip(_centile_names(result), zip(*cells, strict=True), strict=True))
    shown = {f"{name} centile": shown[name] for name in ("10th", "50th", "90th")}
    return pd.DataFrame({"contrast (95% intervals)": names, **shown})


def crude_table(result: xr.Dataset) -> pd.DataFrame:
    crude = pvalue_text(log10=float(result["crude_log10_pvalue"]))
    crude += " (asymptotic)" * (result.attrs["method"] != "asymptotic")
    rows = {
        "p-value": [crude, pvalue_text(log10=log10_pvalue(result))],
        "effect size": [
            f"{float(result[name]):.3g}" for name in ("crude_effect_size", "effect_size")
        ],
    }
    if "crude_quantile_difference" in result:
        both = map(
            _difference_cells, (result["crude_quantile_difference"].values, _differences(result))
        )
        for contrast, *own in zip(result["contrast"].values, *both, strict=True):
            for centile, *cells in zip(_centile_names(result), *own, strict=True):
                rows[f"{centile} centile, {contrast} (95% interval)"] = cells
    return side_by_side(rows)


def weighting_note(result: xr.Dataset) -> str:
    return f"Each group was weighted to resemble {population_text(result)}."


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
    pvalue = pvalue_text(float(result["pvalue"]), digits=4)
    if result.attrs["method"] == "asymptotic":
        pvalue, basis = pvalue_text(log10=log10_pvalue(result)), "asymptotic"
    elif result.attrs["exact"]:
        basis = f"exact, from all {count}"
    elif float(result["pvalue"]) * (result.sizes["resample"] + 1) < 1.5:
        basis = f"the smallest that {count} can give"
    scale = "0 if alike" + ", near 1 if far apart" * (result.sizes["group"] == 2)
    rows = {
        "statistic": f"{float(result['statistic']):.6g}",
        "p-value": f"{pvalue} ({basis})",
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
    rows = _roles_rows(result)
    rows["domain"] = f"{domain_text(result)} ({attrs['domain_rule']}){times}"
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
    if "contrast" in result.dims and stored_list(result, "strata"):
        rows["quantiles"] = "their differences do not allow for the strata"
    if "contrast" in result.dims and np.any(result.get("noise_added", 0)):
        rows["noise"] = "added to the quieter groups; the quantiles are of the values with it"
    return {**rows, **_left_out(result), **_seed_row(result)}


def _roles_rows(result: xr.Dataset) -> dict[str, str]:
    """Of a test or a screen."""
    attrs, rows = result.attrs, {}
    if attrs["null_rule"]:
        rows["method"] = f"{attrs['method']}, since {attrs['null_rule']}"
    rows |= adjustment_rows(result)
    if stored_list(result, "adjust"):
        rows["population"] = f"{attrs['population']}: {population_text(result)}"
        if "effective_sample_size" in result and not attrs["weights"]:
            rows["population"] += f"; {effective_text(result)}"
    return rows


def _seed_row(result: xr.Dataset) -> dict[str, str]:
    is_unused = result.attrs["method"] == "asymptotic" and "noise_added" not in result
    return {} if is_unused else {"seed": result.attrs["seed"]}


def _left_out(result: xr.Dataset) -> dict[str, str]:
    counts = {
        "subjects with no group or stratum": result.attrs["n_subjects_unlabelled"],
        "subjects with no reading": (
            result["n_subjects_left_out"] - result.get("n_subjects_incomplete", 0)
        ).sum(),
        **lacking_counts(result),
        **missing_readings(result),
        "readings outside the times tested": np.sum(result.get("n_observations_outside", 0)),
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
    """The quantiles' differences, the groups, and their pairs if there are more than two."""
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
    if "contrast" in result.dims:
        units = with_units("Differences between quantiles", result.attrs["outcome_units"])
        found = {units: _quantile_table(result)} | found
    return {heading: as_cells(table) for heading, table in found.items() if len(table)}


def as_text(result: xr.Dataset, with_warnings: bool = True) -> str:
    shown = [*tables(result).values(), *brief_balance(result)]
    content = answers(result), shown, settings(result), finding(result)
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
    return confounding_caveat(stored_list(screen, "adjust"))


def screen_settings(screen: xr.Dataset, left_out: dict[str, str]) -> dict[str, str]:
    attrs = screen.attrs
    rows = {"resampling": f"at most {attrs['n_resamples']:,} {summary.resampling(screen)} for each"}
    if attrs["method"] == "asymptotic":
        rows = {"p-values": "asymptotic"}
    rows |= _roles_rows(screen) | {"kernel": attrs["kernel"]}
    if domain := json.loads(attrs.get("domain", "null")):
        rows["domain"] = at_times(screen, [domain], with_origin=True)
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
    return {**rows, **left_out, **_seed_row(screen)}


def screen_columns(table: pd.DataFrame) -> dict[str, Any]:
    columns = {head: table[name] for name, head in _COLUMNS.items()}
    if "log10_pvalue" in table and not table["n_resamples"].any():
        columns["p"] = [pvalue_text(log10=each) for each in table["log10_pvalue"]]
        del columns["resamples"]
    return columns


def screen_json(screen: xr.Dataset) -> dict[str, Any]:
    own = {"seed": int(screen.attrs["seed"]), "n_resamples": screen.attrs["n_resamples"]}
    return own | roles_json(screen)


def roles_json(result: xr.Dataset) -> dict[str, Any]:
    """Of a screen or a single result."""
    names = stored_list(result, "adjust")
    return {
        "adjust": names,
        "covariate_uses": summary.covariate_uses(result),
        **{name: result.attrs[name] or None for name in ("cluster", "weights", "null_rule")},
        "reference": json.loads(result.attrs["reference"]),
        "population": result.attrs["population"] if names else None,
    }


def screen_contrast(screen: xr.Dataset) -> str:
    return "effect size"
