"""A score test's answer in plain words. A large p-value is never read as the groups being equal."""

from __future__ import annotations

import math

import numpy as np
import xarray as xr

from xmed._results.format import stored_list
from xmed._results.text import joined, number, outcome_name, pvalue_text, spans, time_name
from xmed._stats.multiplicity import LEVEL

_SLIGHT = 0.1  # of the level's -log p
_PART_WORDS = {
    "course": "The course differs: the gap between the groups changes over time.",
    "shape": "The shape of the distribution differs, as in its spread or its tails.",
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
    """The first group against the second: the estimate, and its interval's ends."""
    effect, low, high = (result[f"pair_effect{end}"].values[0] for end in ("", "_low", "_high"))
    return float(effect), float(low), float(high)


def adjustment(result: xr.Dataset) -> str:
    names = stored_list(result, "adjust")
    if not names:
        return "No covariate was adjusted for: the groups may differ in other ways that matter."
    return (
        f"Only {joined(names)} {'was' if len(names) == 1 else 'were'} adjusted for: the groups may "
        "differ in other ways that matter."
    )


def finding(result: xr.Dataset) -> str:
    name, labels = outcome_name(result), result["group"].values
    claim = (
        f"{name} differs between the groups of {result.attrs['group_name']} ({joined(labels)}); "
        f"p = {pvalue_text(float(result['log10_pvalue']))}."
    )
    if not result["part_tested"].any():
        return f"{name} never varies among like subjects at one time, so there is nothing to test."
    if result["pvalue"] > LEVEL:
        sentences = [f"The test found no clear evidence that {claim}", _ruled_out(result)]
    else:
        sentences = [f"There is evidence that {claim}", *_what_differs(result)]
    return " ".join(filter(None, [*sentences, adjustment(result)]))


def _points(result: xr.Dataset, effect: float, pair: int = 0) -> str:
    width = float((result["pair_effect_high"] - result["pair_effect_low"])[pair])
    return f"{100 * effect:z.{max(_decimals(100 * width), 1)}f}"


def _named(result: xr.Dataset, pair: int) -> list[str]:
    labels = (result[f"pair_{which}"].values[pair] for which in ("first", "second"))
    return [f"{result.attrs['group_name']} = {label}" for label in labels]


def _ruled_out(result: xr.Dataset) -> str:
    caveat = "A smaller or briefer difference remains possible."
    if result.sizes["pair"] > 1:
        widest = np.abs(result[["pair_effect_low", "pair_effect_high"]].to_dataarray()).max()
        if widest.isnull():
            return ""
        return (
            "Each tested pair's 95% interval rules out a difference in level of more than "
            f"{100 * float(widest):.3g} centile points (of 100). {caveat}"
        )
    (_, low, high), (first, second) = first_effect(result), _named(result, 0)
    if low > 0 or high < 0:
        return f"{_level(result, 0)} That is not clear once course and shape are also counted."
    return (
        f"In level, the 95% interval rules out that {first} is more than {_points(result, high)} "
        f"centile points (of 100) higher than {second}, or more than {_points(result, -low)} "
        f"lower. {caveat}"
    )


def _what_differs(result: xr.Dataset) -> list[str]:
    differs = (result["part_pvalue"] <= LEVEL).to_series()
    sentences = ["The level differs."] if differs["level"] else []
    if result.sizes["pair"] == 1:
        sentences.append(_level(result, 0) + _in_other_words(result) * bool(differs["level"]))
    # On the centile scale a shift also bends the course and the shape a little, which shows in a
    # large cohort.
    evidence = -result["part_log10_pvalue_raw"].to_series()
    others = [part for part in _PART_WORDS if differs[part]]
    slight = [part for part in others if evidence[part] < _SLIGHT * evidence["level"]]
    for part in (part for part in others if part not in slight):
        sentences.append(_PART_WORDS[part])
        when = spans(result["time"], result["differs"][0])
        if part == "course" and when and result.sizes["pair"] == 1:
            sentences.append(f"The gap is clear at {time_name(result)} {when}.")
    if slight:
        sentences.append(
            f"The {joined(slight)} differ{'s' * (len(slight) == 1)} too, but only slightly beside "
            "the level: a plain shift can do as much."
        )
    if not differs.any():
        sentences.append(
            "The evidence is spread over level, course and shape; none is clear alone."
        )
    return sentences + (_pairs(result) if result.sizes["pair"] > 1 else [])


def _level(result: xr.Dataset, pair: int) -> str:
    effect, low, high = (float(result[f"pair_effect{end}"][pair]) for end in ("", "_low", "_high"))
    higher, lower = _named(result, pair)
    if effect < 0:
        higher, lower, effect, low, high = lower, higher, -effect, -high, -low
    size, start, stop = (_points(result, each, pair) for each in (effect, low, high))
    amount = f"{size} centile points (of 100; 95% interval {start} to {stop})"
    if low > 0:
        return f"On average {higher} is higher than {lower} by {amount}."
    return f"On average neither {higher} nor {lower} is clearly higher: the gap is {amount}."


def _in_other_words(result: xr.Dataset) -> str:
    effect, words = first_effect(result)[0], ""
    if not stored_list(result, "adjust"):
        words += (
            f" Of one subject from each at the same time, the former has the higher value "
            f"{50 + 100 * abs(effect):.1f}% of the time, with ties halved."
        )
    medians = result["quantiles"].sel(quantile=0.5).values
    gaps = np.sign(effect) * (medians[0] - medians[1])
    if np.isfinite(gaps).any() and (gap := np.nanmean(gaps)):
        size = f"{number(float(f'{abs(gap):.2g}'))} {result.attrs['outcome_units']}".strip()
        words += f" Its median value is about {size} {'higher' if gap > 0 else 'lower'}."
    return words


def _pairs(result: xr.Dataset, most: int = 3) -> list[str]:
    order = np.argsort(result["pair_log10_pvalue"].values, kind="stable")
    clear = order[result["pair_pvalue_holm"].values[order] <= LEVEL]
    if not len(clear):
        return ["No single pair of groups stands out, after adjusting for their number."]
    count = f"{len(clear)} of the {len(order)} pairs differ{'s' * (len(clear) == 1)}"
    return [
        f"{count}, after adjusting for their number.",
        *(_level(result, pair) for pair in clear[:most]),
    ]
