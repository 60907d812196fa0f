"""An estimate's answer in plain words. An interval around zero is never read as no difference."""

from __future__ import annotations

from typing import Any

import xarray as xr

from xmed._estimate import amounts, facts
from xmed._estimate.tables import numbered_rows
from xmed._report.format import stored_list
from xmed._report.text import at_one_visit, at_times, confounding_caveat, domain_text, outcome_name

_MOST_SENTENCES = 3
_FEW_CHANGE = 0.05  # of the subjects; a slip in the data may be all that changes


def finding(result: xr.Dataset) -> str:
    rows = numbered_rows(result).dropna(subset="estimate")
    is_between = result["contrast_compares"].values[rows["contrast"]] == "between"
    averages, visits = (
        rows[(rows["summary"] == "average") & ~is_between],
        rows.query("time == time"),
    )
    last = visits[visits["time"] == visits["time"].max()]
    if result.attrs["times_were_chosen"] and len(last) == len(visits) > 0:
        chosen = [last, averages]
    elif facts.model(result)["visits"] == "scheduled" and not facts.is_within_subjects(result):
        chosen = [averages, last]
    else:
        chosen = [averages]
    several = facts.n_comparisons(result) > 1
    told = [row for part in chosen[: 1 if several else 2] for row in part.itertuples()]
    if len(told) > _MOST_SENTENCES:
        told.sort(key=lambda row: row.pvalue_adjusted)
    sentences = [
        _sentence(result, row, says_when=not (several and place))
        for place, row in enumerate(told[:_MOST_SENTENCES])
    ]
    if len(told) > _MOST_SENTENCES:
        sentences.append(
            f"The table has the other {len(told) - _MOST_SENTENCES}, which are less clear."
        )
    if several:
        sentences.append(
            f"These intervals and p-values allow for the {facts.n_comparisons(result)} comparisons."
        )
    told_between = [] if several else list(rows[is_between].itertuples())
    sentences += [_sentence(result, row) for row in told_between]
    is_clear, pvalue = any(_is_clear(result, row) for row in told), float(result["pvalue"])
    if not is_clear and facts.effect_varies(result) and pvalue < 1 - result.attrs["confidence"]:
        sentences.append(
            f"But the test of all times together finds a difference ({amounts.p_equals(pvalue)}): "
            "see the table by time."
        )
    is_within, changed = facts.is_within_subjects(result), result.attrs["n_subjects_changing"]
    if is_within and changed <= _FEW_CHANGE * result.attrs["total_subjects"]:
        sentences.append(
            f"The estimate within subjects rests on only {changed:,} of the "
            f"{result.attrs['total_subjects']:,}: check that {result.attrs['group_name']} really "
            "changes in them."
        )
    if is_clear or any(_is_clear(result, row) for row in told_between):
        sentences.append(caveat(result, is_within))
    return " ".join(sentences)


def caveat(result: xr.Dataset, is_within: bool) -> str:
    """Of an estimate or a screen. Within subjects, what changes over time can still confound."""
    if is_within or result.attrs["is_exposure"]:
        name = result.attrs["group_name"]
        return f"If {name} was not randomised, other things that vary with it may explain this."
    return confounding_caveat(stored_list(result, "adjust"))


def _is_clear(result: xr.Dataset, row: Any) -> bool:
    return not row.low_adjusted <= float(amounts.is_ratio(result)) <= row.high_adjusted


def _sentence(result: xr.Dataset, row: Any, says_when: bool = True) -> str:
    compares = result["contrast_compares"].values[row.contrast]
    opening = [] if compares == "subjects" else [f"{compares} subjects"]
    if row.summary == "at":
        opening.append(f"at {at_times(result, [(row.time, row.time)], with_origin=True)}")
    elif facts.has_course(result) and compares != "between":
        span, is_scheduled = domain_text(result), facts.model(result)["visits"] == "scheduled"
        opening.append(
            f"on average {f'from {span}' if is_scheduled else f'over follow-up ({span})'}"
        )
    elif visit := at_one_visit(result).strip():
        opening.append(visit)
    start = "".join(f"{each}, " for each in opening) if says_when else ""
    size, limits = (_ratio if amounts.is_ratio(result) else _difference)(result, row)
    doubt = "" if _is_clear(result, row) else ", which is not a clear difference"
    what = outcome_name(result)
    if result.attrs["binary"]:
        what = f"{'the' if start else 'The'} {facts.risk_name(result)}"
    return (
        f"{start[:1].upper()}{start[1:]}{what} was {size} {_who(result, row.contrast)} "
        f"({limits}; {amounts.p_equals(row.pvalue_adjusted)}){doubt}."
    )


def _who(result: xr.Dataset, contrast: int) -> str:
    compares, name = result["contrast_compares"].values[contrast], result.attrs["group_name"]
    if result.attrs["is_exposure"]:
        unit = result.attrs["exposure_units"] or "unit"
        return f"for each {unit} more of {'their mean ' * (compares == 'between')}{name}"
    group = facts.group_called(result, int(result["contrast_group"][contrast]))
    reference = facts.group_called(result, result.attrs["reference"])
    if compares == "between":
        return f"in those always with {group} than in those always with {reference}"
    return f"with {group} than with {reference}"


def _direction(difference: float) -> str:
    return "lower" if difference < 0 else "higher"


def _difference(result: xr.Dataset, row: Any) -> tuple[str, str]:
    factor, units = 1, result.attrs["outcome_units"]
    if result.attrs["binary"]:
        factor, units = 100, "%"
    units = "percentage points" if units == "%" else units  # "2% higher" would be a ratio
    estimate, low, high = (factor * x for x in (row.estimate, row.low_adjusted, row.high_adjusted))
    digits = amounts.digits_for(low, high, False)
    size, start, stop = (amounts.amount(abs(each), digits) for each in (estimate, low, high))
    if low > 0:
        ends = f"{start} to {stop} higher"
    elif high < 0:
        ends = f"{stop} to {start} lower"
    else:
        ends = f"{start} lower to {stop} higher"
    words = " ".join(filter(None, (size, units, _direction(estimate))))
    return words, f"{amounts.level(result)} interval {ends}"


def _ratio(result: xr.Dataset, row: Any) -> tuple[str, str]:
    low, high = row.low_adjusted, row.high_adjusted
    digits = amounts.digits_for(low, high, True)
    percent = amounts.amount(100 * abs(row.estimate - 1), max(digits - 2, 0))
    ratio = amounts.amount(row.estimate, digits)
    limits = f"ratio {ratio}, {amounts.level(result)} interval {amounts.interval(low, high, True)}"
    return f"{percent}% {_direction(row.estimate - 1)}", limits
