"""A score test's answer in plain words. A large p-value is never read as the groups being equal."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import xarray as xr

from xmed._report.format import stored_list
from xmed._report.text import (
    at_one_visit,
    at_times,
    confounding_caveat,
    group_label,
    groups_text,
    joined,
    outcome_name,
    pairs_that_differ,
    pvalue_text,
)
from xmed._score.intervals import of_pair
from xmed._study.arithmetic.multiplicity import LEVEL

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
    if adjusted_for:
        claim += f", adjusted for {joined(adjusted_for)}"
    claim += f" (p = {pvalue_text(float(result['log10_pvalue']))})."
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
