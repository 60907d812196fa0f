"""A score test's answer in plain words. A large p-value is never read as the groups being equal."""

from __future__ import annotations

import json
import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xmed._cohort.definition import counted
from xmed._core.choices import PARTS
from xmed._report import text as summary
from xmed._report.comparability import (
    adjusted_clause,
    adjustment_rows,
    brief_balance,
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
    domain_text,
    group_label,
    group_table,
    groups_text,
    joined,
    laid_out,
    left_out_row,
    missing_readings,
    outcome_name,
    p_equals,
    pairs_that_differ,
    pvalue_text,
)
from xmed._study.arithmetic.multiplicity import LEVEL, lasting_runs
from xmed._study.groups import pairs_to_compare

_MOST_PAIRS_DESCRIBED = 6
_BINARY = (
    "The outcome has two values: the risk is the share with the higher one, and the effect is half "
    "the difference in risk."
)
_PART_WORDS = {
    "course": "The course differs: the gap between the groups changes over time.",
    "shape": "The shape of the distribution differs, as in its spread or its tails, by more than "
    "a shift would give.",
}


def effect_text(effect: float, low: float, high: float, inside: str = "") -> str:
    if math.isnan(effect):
        return ""
    digits = max(_decimals(high - low), 3)
    return f"{effect:+z.{digits}f} ({inside}{low:+z.{digits}f} to {high:+z.{digits}f})"


def _decimals(width: float) -> int:
    """Enough to show two digits of an interval's width."""
    return min(1 - math.floor(math.log10(width)), 6) if width > 1e-9 else 0


def first_effect(result: xr.Dataset) -> tuple[float, float, float]:
    """Of the first pair: the estimate, and its interval's ends."""
    effect, low, high = (result[f"pair_effect{end}"].values[0] for end in ("", "_low", "_high"))
    return float(effect), float(low), float(high)


def differs_in(result: xr.Dataset) -> tuple[str, ...]:
    return tuple(filter(None, result.attrs["differs_in"].split(", ")))


def contrast(result: xr.Dataset, first: Any, second: Any) -> str:
    return f"{group_label(result, first)} minus {group_label(result, second)}"


def pair_names(result: xr.Dataset) -> list[str]:
    pairs = zip(result["pair_first"].values, result["pair_second"].values, strict=True)
    return [contrast(result, first, second) for first, second in pairs]


def finding(result: xr.Dataset) -> str:
    name, adjusted_for = outcome_name(result), stored_list(result, "adjust")
    if not result["part_tested"].any():
        return f"{name} never varies among like subjects at one time, so there is nothing to test."
    claim = f"{name} differs between {groups_text(result)}{at_one_visit(result)}"
    claim += adjusted_clause(result)
    claim += f" ({p_equals(log10=float(result['log10_pvalue']))})."
    if result["pvalue"] > LEVEL:
        opening = f"The test found no clear evidence that {claim}"
        return " ".join(filter(None, [opening, *_shared_times(result), _ruled_out(result)]))
    detail = _of_two_groups(result) if result.sizes["pair"] == 1 else _of_pairs(result)
    caveats = *_shared_times(result), confounding_caveat(adjusted_for)
    return " ".join([f"There is evidence that {claim}", *detail, *caveats])


def _shared_times(result: xr.Dataset) -> list[str]:
    """A sentence if some group's follow-up is much shorter. Files of format 2 do not say."""
    start, stop = result.attrs.get("shared_start", -np.inf), result.attrs.get("shared_stop", np.inf)
    if start <= result["time"].values[0] and result["time"].values[-1] <= stop:
        return []
    shared = at_times(result, [(start, stop)])
    if result.sizes["group"] == 2:
        return [f"Both groups were followed only at {shared}, so this says nothing of other times."]
    return [f"Only at {shared} were all groups followed; a pair is compared while both were."]


def _named(result: xr.Dataset, pair: int) -> list[str]:
    return [group_label(result, result[f"pair_{end}"].values[pair]) for end in ("first", "second")]


def _unit(result: xr.Dataset) -> tuple[int, str]:
    """What an effect is multiplied by in words, and what it is then called."""
    return (200, "percentage points") if result.attrs["binary"] else (100, "centile points")


def _points(result: xr.Dataset, effect: float, pair: int = 0) -> str:
    width = float((result["pair_effect_high"] - result["pair_effect_low"])[pair])
    scale = _unit(result)[0]
    return f"{scale * effect:z.{max(_decimals(scale * width), 1)}f}"


def _ruled_out(result: xr.Dataset) -> str:
    briefer = " or briefer" * (result.sizes["time"] > 1)
    caveat = f"A smaller{briefer} difference remains possible."
    (scale, unit), measure = _unit(result), "risk" if result.attrs["binary"] else "level"
    unit += "" if result.attrs["binary"] else " (of 100)"
    if result.sizes["pair"] > 1:
        widest = np.abs(result[["pair_effect_low", "pair_effect_high"]].to_dataarray()).max()
        if widest.isnull():
            return ""
        return (
            f"Each tested pair's 95% interval rules out a difference in {measure} of more than "
            f"{scale * float(widest):.3g} {unit}. {caveat}"
        )
    (_, low, high), (first, second) = first_effect(result), _named(result, 0)
    if low > 0 or high < 0:
        others = [str(part) for part in result["part"].values[1:][result["part_tested"].values[1:]]]
        counted = f" once differences in {joined(others)} are also looked for" if others else ""
        return f"{_level(result, 0)} That is borderline, and not clear{counted}."
    return (
        f"In {measure}, the 95% interval rules out that {first} is more than "
        f"{_points(result, high)} {unit} higher than {second}, or more than "
        f"{_points(result, -low)} lower. {caveat}"
    )


def _of_two_groups(result: xr.Dataset) -> list[str]:
    claimed = differs_in(result)
    sentences = [_level(result, 0)]
    if "level" in claimed:
        sentences = ["The level differs.", *sentences, *_in_other_words(result)]
    if "course" in claimed:
        sentences += [_PART_WORDS["course"], *_when(result, 0)]
    if "shape" in claimed:
        sentences.append(_PART_WORDS["shape"])
    if not claimed:
        sentences.append("Whether level, course or shape differs is not clear.")
    return sentences


def _level(result: xr.Dataset, pair: int) -> str:
    effect, low, high = (float(result[f"pair_effect{end}"][pair]) for end in ("", "_low", "_high"))
    higher, lower = _named(result, pair)
    if effect < 0:
        higher, lower, effect, low, high = lower, higher, -effect, -high, -low
    size, start, stop = (_points(result, each, pair) for each in (effect, low, high))
    binary = result.attrs["binary"]
    amount = (
        f"{size} {_unit(result)[1]} ({'' if binary else 'of 100; '}95% interval {start} to {stop})"
    )
    if low <= 0:
        return f"On average neither {higher} nor {lower} is clearly higher: the gap is {amount}."
    if binary:
        return f"On average the risk is higher in {higher} than in {lower} by {amount}."
    return f"On average {higher} is higher than {lower} by {amount}."


def _in_other_words(result: xr.Dataset) -> list[str]:
    if result.attrs["binary"]:
        return [_BINARY]
    if stored_list(result, "adjust"):  # an adjusted effect is no probability
        return []
    return [
        "Of one subject from each at the same time, the former has the higher value "
        f"{50 + 100 * abs(first_effect(result)[0]):.1f}% of the time, with ties halved."
    ]


def _when(result: xr.Dataset, pair: int) -> list[str]:
    """Which group is clearly higher at which times."""
    stretches, clauses = of_pair(result, pair), []
    for name, is_first in zip(_named(result, pair), (True, False), strict=True):
        if own := [each[:2] for each in stretches if each.first_is_higher == is_first]:
            clauses.append((own[0], f"{name} is clearly higher at {at_times(result, own)}"))
    return [f"By time, {', and '.join(text for _, text in sorted(clauses))}."] if clauses else []


def _of_pairs(result: xr.Dataset) -> list[str]:
    claimed = differs_in(result)
    sentences = [f"They differ in {joined(claimed)}."] if claimed else []
    order = np.argsort(result["pair_log10_pvalue"].values, kind="stable")
    clear = order[result["pair_pvalue_holm"].values[order] <= LEVEL]
    if not len(clear):
        return [*sentences, "No single pair stands out, after adjusting for their number."]
    sentences.append(f"{pairs_that_differ(len(clear), len(order))}.")
    for pair in clear[:_MOST_PAIRS_DESCRIBED]:
        sentences.append(_level(result, pair))
        if others := [
            part for part in _PART_WORDS if part in result["pair_differs_in"].values[pair]
        ]:
            sentences.append(f"These two differ in {joined(others)}.")
        if "course" in others:
            sentences += _when(result, pair)
    if len(clear) > _MOST_PAIRS_DESCRIBED:
        sentences.append("The table gives the other pairs.")
    return sentences + [_BINARY] * result.attrs["binary"]


# --- The stretches of time over which the score test finds one group higher than another.


class Stretch(NamedTuple):
    start: float
    stop: float
    first_is_higher: bool


def of_pair(result: xr.Dataset, pair: int) -> list[Stretch]:
    """Where the pair's band leaves out zero. Of several pairs, only those that differ have any."""
    if result.sizes["pair"] > 1 and not result["pair_pvalue_holm"].values[pair] <= LEVEL:
        return []
    labels = result["group"].values.tolist()
    own = [labels.index(result[f"pair_{which}"].values[pair]) for which in ("first", "second")]
    # A visit that only other groups had does not break this pair's stretch.
    seen = result["subjects_in_window"].values[own].any(axis=0)
    times = result["time"].values[seen].tolist()
    differs, effect = (result[name].values[pair, seen] for name in ("differs", "effect"))
    return [
        Stretch(times[start], times[stop], bool(effect[start] > 0))
        for start, stop in lasting_runs(differs, effect, 1 / 2)
    ]


def intervals(result: xr.Dataset) -> list[tuple[float, float]]:
    """The stretches of all the pairs, joined where they overlap."""
    found: list[tuple[float, float]] = []
    everyone = (each for pair in range(result.sizes["pair"]) for each in of_pair(result, pair))
    for start, stop, _ in sorted(everyone):
        if found and start <= found[-1][1]:
            found[-1] = found[-1][0], max(stop, found[-1][1])
        else:
            found.append((start, stop))
    return found


# --- A score test's result as named rows and small tables, for the terminal, notebooks and reports.

SOURCE = (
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
    rows = {"p-value": pvalue_text(log10=float(result["log10_pvalue"]))}
    claimed, reasons = differs_in(result), _NOT_TESTED
    if result.attrs["domain_start"] == result.attrs["domain_stop"]:
        reasons = reasons | {"course": "there is only one time"}
    columns = result["part_tested"].values, result["part_log10_pvalue"].values
    for part, tested, logarithm in zip(PARTS, *columns, strict=True):
        rows[part] = p_equals(log10=logarithm) if tested else f"not tested: {reasons[part]}"
        if 10**logarithm <= LEVEL and part not in (*claimed, "level"):
            rows[part] += _ONLY_A_SHIFT[result.attrs["shift_checked"]]
    if result.sizes["pair"] == 1:
        effect = effect_text(*first_effect(result), "95% interval ")
        if not math.isnan(pvalue := float(result["pair_effect_pvalue"][0])):
            effect += f", {p_equals(pvalue)}"
        rows["effect"] = f"{effect}: mean centile of {pair_names(result)[0]}"
        if result.sizes["time"] > 1 and (found := intervals(result)):
            rows["differs at"] = at_times(result, found)
    return rows


def settings(result: xr.Dataset) -> dict[str, str]:
    attrs = result.attrs
    counts = {
        "subjects with no group": attrs["n_subjects_unlabelled"],
        "subjects with no reading to test": (
            result["n_subjects_left_out"] - result["n_subjects_incomplete"]
        ).sum(),
        **lacking_counts(result),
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


def evidence_columns(table: pd.DataFrame) -> dict[str, list[str]]:
    """Of a table of pairs or of outcomes."""
    effects = table[["effect", "effect_low", "effect_high"]].to_numpy(float)
    columns = {"effect (95% interval)": [effect_text(*row) for row in effects]}
    if table["effect_pvalue"].notna().any():
        columns["p (effect)"] = [pvalue_text(each) for each in table["effect_pvalue"]]
    return {**columns, "p": [pvalue_text(log10=each) for each in table["log10_pvalue"]]}


def tables(result: xr.Dataset) -> dict[str, pd.DataFrame]:
    found = {"Groups": group_table(result)}
    if len(pairs := pair_table(result)):
        columns = {
            f"pair of {result.attrs['group_name']}": [
                f"{first} minus {second}"
                for first, second in zip(pairs["first"], pairs["second"], strict=True)
            ],
            **evidence_columns(pairs),
            "p (Holm)": [pvalue_text(each) for each in pairs["pvalue_holm"]],
            "differs in": pairs["differs_in"],
            **({"reason": pairs["reason"]} if pairs["reason"].any() else {}),
        }
        found["Pairs of groups"] = pd.DataFrame(columns)
    return {heading: as_cells(table) for heading, table in found.items()}


def crude_table(result: xr.Dataset) -> pd.DataFrame:
    rows = {
        "p-value": [pvalue_text(log10=float(result[f"{k}log10_pvalue"])) for k in ("crude_", "")]
    }
    adjusted = (
        result[["pair_effect", "pair_effect_low", "pair_effect_high"]].to_dataarray().values.T
    )
    for name, *both in zip(
        pair_names(result), result["crude_effect"].values, adjusted, strict=True
    ):
        rows[f"mean centile of {name} (95% interval)"] = [effect_text(*each) for each in both]
    return side_by_side(rows)


def weighting_note(result: xr.Dataset) -> str:
    return (
        "The test adjusts by regression, which weighs subjects about as the overlap weights shown "
        f"here do. Its answer is about {population_text(result)}."
    )


def as_text(result: xr.Dataset, with_warnings: bool = True) -> str:
    content = (
        answers(result),
        [*tables(result).values(), *brief_balance(result)],
        settings(result),
        finding(result),
    )
    return laid_out(result, title(result), *content, with_warnings)


# --- What is said of a screen by the score test, beyond what is said of every screen.


def screen_caveat(screen: xr.Dataset) -> str:
    return summary.confounding_caveat(stored_list(screen, "adjust"))


def screen_contrast(screen: xr.Dataset) -> str:
    return f"mean centile (0 to 1): {contrast(screen, *_first_pair(screen))}"


def _first_pair(screen: xr.Dataset) -> list[Any]:
    """The labels of the groups whose effect the screen gives."""
    labels, reference = screen["group"].values.tolist(), json.loads(screen.attrs["reference"])
    # Labels that mix numbers and text are stored as text.
    position = next(
        (
            at
            for at, each in enumerate(labels)
            if reference is not None and each in (reference, str(reference))
        ),
        None,
    )
    return [labels[at] for at in pairs_to_compare(len(labels), position)[0]]


def screen_settings(screen: xr.Dataset, left_out: dict[str, str]) -> dict[str, str]:
    rows = {"effect": f"difference in {screen_contrast(screen)}"}
    if screen.sizes["group"] > 2:
        rows["p-values"] = f"of all {screen.sizes['group']} groups together"
    rows |= adjustment_rows(screen)
    if domain := json.loads(screen.attrs["domain"]):
        rows["domain"] = summary.at_times(screen, [domain], with_origin=True)
    return {**rows, **left_out}


def screen_columns(table: pd.DataFrame) -> dict[str, Any]:
    return {
        **evidence_columns(table),
        "p (BH)": table["pvalue_bh"].map(pvalue_text),
        "differs in": table["differs_in"],
        "caution": table["caution"],
    }


def screen_json(result: xr.Dataset) -> dict[str, Any]:
    """Of a screen or a single result."""
    return {
        "adjust": stored_list(result, "adjust"),
        "covariate_uses": summary.covariate_uses(result),
        "cluster": result.attrs["cluster"] or None,
        "weights": result.attrs["weights"] or None,
        "reference": json.loads(result.attrs["reference"]),
        "contrast": _first_pair(result),
    }
