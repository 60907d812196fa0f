"""Numbers, names and tables as text, for every kind of result."""

from __future__ import annotations

import json
import math
import textwrap
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmed._cohort.calendars import date_texts, is_dated
from xmed._cohort.durations import unit_name
from xmed._report.format import stored_list
from xmed._study.arithmetic.multiplicity import SMALLEST_PVALUE

WIDTH = 96
_MOST_NAMED = 10
_GROUP_COLUMNS = {
    "n_subjects": "subjects",
    "n_observations": "readings",
    "n_subjects_left_out": "subjects left out",
    "n_observations_left_out": "readings left out",
    "visits_per_subject": "visits each",
    "mean_visit_time": "mean time",
    "noise_variance": "noise variance",
    "noise_added": "noise added",
}


def number(value: Any) -> str:
    if isinstance(value, int | np.integer):
        return f"{value:,}"
    if math.isnan(value):
        return ""
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e15 else f"{value:.4g}"


def pvalue_text(
    pvalue: float = math.nan, *, log10: float = math.nan, digits: int = 3, brief: bool = False
) -> str:
    """Never 0: from its logarithm if it has one, and else as a bound once it is too small.

    A `brief` one, as beside an interval, has two digits.
    """
    if log10 <= -300:
        exponent = math.floor(log10 + 1e-3)
        return f"{10 ** (log10 - exponent):.2f}e{exponent}"
    if not math.isnan(log10):
        return f"{10**log10:.{digits}g}"
    if math.isnan(pvalue):
        return ""
    if not brief:
        return "<1e-290" if pvalue < 1e-290 else f"{pvalue:.{digits}g}"
    digits = 3 if f"{pvalue:.2g}" == "0.05" else 2  # 0.0496 must not be rounded onto 0.05
    return f"<{SMALLEST_PVALUE:g}" if pvalue <= SMALLEST_PVALUE else f"{pvalue:#.{digits}g}"


def p_equals(pvalue: float = math.nan, *, log10: float = math.nan, brief: bool = False) -> str:
    text = pvalue_text(pvalue, log10=log10, brief=brief)
    return f"p < {text[1:]}" if text.startswith("<") else f"p = {text}"


def decimal_places(width: float) -> int:
    """Decimal places for two or three digits of an interval's width."""
    if not math.isfinite(width) or width <= 0:
        return 3
    return max(0, 2 - math.floor(math.log10(2 * width)))


def digits_for(low: float, high: float, ratio: bool, usual: int | None = None) -> int:
    """The `usual` places, and more where an end would be rounded onto no difference."""
    if math.isinf(low):
        return 0
    digits, null = decimal_places(high - low) if usual is None else usual, float(ratio)
    if ratio and low > 0:  # a wide interval's lower end still needs two digits
        digits = max(digits, 1 - math.floor(math.log10(low)))
    for _ in range(3):
        digits += any(end != null and round(end, digits) == null for end in (low, high))
    return digits


def amount_text(value: float, digits: int) -> str:
    if math.isnan(value):
        return ""
    return f"{value:z,.{digits}f}" if digits <= 8 and abs(value) < 1e12 else f"{value:.3g}"


def with_interval(
    estimate: float, low: float, high: float, ratio: bool, usual: int | None = None
) -> str:
    if math.isnan(estimate):
        return ""
    size = amount_text(estimate, digits_for(low, high, ratio, usual))
    return f"{size} ({interval_text(low, high, ratio, usual)})"


def interval_text(low: float, high: float, ratio: bool, usual: int | None = None) -> str:
    digits = digits_for(low, high, ratio, usual)
    return "" if math.isnan(low) else f"{amount_text(low, digits)} to {amount_text(high, digits)}"


def direction(difference: float) -> str:
    return "lower" if difference < 0 else "higher"


def difference_in_words(estimate: float, low: float, high: float, units: str) -> tuple[str, str]:
    """Such as "4.0 mg/dL lower", and its interval: "2.1 to 5.9 lower"."""
    units = "percentage points" if units == "%" else units  # "2% higher" would be a ratio
    digits = digits_for(low, high, False)
    size, start, stop = (amount_text(abs(each), digits) for each in (estimate, low, high))
    if low > 0:
        ends = f"{start} to {stop} higher"
    elif high < 0:
        ends = f"{stop} to {start} lower"
    else:
        ends = f"{start} lower to {stop} higher"
    return " ".join(filter(None, (size, units, direction(estimate)))), ends


def joined(items: Iterable[Any]) -> str:
    *rest, last = map(str, items)
    return f"{', '.join(rest)} and {last}" if rest else last


def some_of(covariates: Sequence[str]) -> str:
    """All their names, or if there are many, their number and the first few."""
    if len(covariates) <= _MOST_NAMED:
        return joined(covariates)
    return f"{len(covariates):,} covariates such as {joined(covariates[:3])}"


def covariate_uses(result: xr.Dataset) -> dict[str, str]:
    """Such as "an amount", "a date" or "12 levels". Results before format 3 do not say."""
    return dict(json.loads(result.attrs.get("covariate_uses", "{}")))


def with_uses(result: xr.Dataset, names: Sequence[str]) -> str:
    """The covariates, each with how it was adjusted for."""
    uses = covariate_uses(result)
    if len(names) > _MOST_NAMED:
        return some_of(names)
    return joined(f"{name} ({uses[name]})" if name in uses else name for name in names)


def outcome_name(result: xr.Dataset) -> str:
    return labelled(joined(stored_list(result, "outcomes")), result.attrs["outcome_label"])


def labelled(name: str, label: str) -> str:
    return f"{label} [{name}]" if label and label != name else name


def with_units(name: str, units: str) -> str:
    return f"{name} ({units})" if units else name


def time_label(name: str, units: str, origin: str) -> str:
    if unit_name(units) == units:
        if not origin and unit_name(name) == units:
            return name
        units += "s"
    return with_units(name, f"{units} since {origin}".strip() if origin else units)


def has_dates(result: xr.Dataset) -> bool:
    return is_dated(result.attrs["time_units"], result.attrs["time_origin"])


def time_texts(result: xr.Dataset, times: Sequence[float]) -> list[str]:
    """Dates if the times are the calendar's, and else numbers."""
    if has_dates(result):
        return date_texts(times, result.attrs["time_units"], result.attrs["time_origin"])
    return time_numbers(times)


def time_name(result: xr.Dataset) -> str:
    if has_dates(result):
        return "date"
    return time_label(*(result.attrs[f"time_{part}"] for part in ("name", "units", "origin")))


def resampling(result: xr.Dataset) -> str:
    """The kind of resampling, with its strata."""
    kind = result.attrs["resamples_are"]
    strata = stored_list(result, "strata")
    return f"{kind} within {joined(strata)}" if strata else kind


def at_times(
    result: xr.Dataset, stretches: Sequence[Sequence[float]], with_origin: bool = False
) -> str:
    """Stretches of time in words, such as "week 2 to 6" or "30 and 90 to 120 days"."""
    name, units, origin = (result.attrs[f"time_{part}"] for part in ("name", "units", "origin"))
    times = joined(" to ".join(time_texts(result, sorted(set(ends)))) for ends in stretches)
    if has_dates(result):
        return times
    since = f" since {origin}" if with_origin and origin else ""
    if units and (since or unit_name(name) != units):
        plural = "s" if unit_name(units) == units and times != "1" else ""
        return f"{times} {units}{plural}{since}"
    return f"{name} {times}{since}"


def time_numbers(times: Sequence[float]) -> list[str]:
    """Times in order, to three digits of their range, and to more if two would look alike.

    One that is round already, such as 0.25 or 2019.75, is left whole.
    """
    size = times[-1] - times[0] or min(abs(times[0]), 1) or 1
    if not 1e-9 < size < 1e15:
        return [f"{time:.12g}" for time in times]
    fewest = max(0, 2 - math.floor(math.log10(size)))
    for places in range(fewest, fewest + 12):
        rounded = [time if round(time, 2) == time else round(time, places) for time in times]
        if len(set(rounded)) == len(set(times)):
            break
    return [f"{time:z{',' * (abs(time) >= 1e4)}.15g}" for time in map(float, rounded)]


def domain_text(result: xr.Dataset) -> str:
    ends = result.attrs["domain_start"], result.attrs["domain_stop"]
    return at_times(result, [ends], with_origin=True)


def at_one_visit(result: xr.Dataset) -> str:
    """Words such as " at week 52" if only that time was tested. Data with no times are at 0."""
    start, stop = result.attrs["domain_start"], result.attrs["domain_stop"]
    return f" at {at_times(result, [(start, stop)])}" if start == stop != 0 else ""


def group_label(result: xr.Dataset, label: Any) -> str:
    """A group's name in full, such as "diabetes = True"."""
    return f"{result.attrs['group_name']} = {label}"


def groups_text(result: xr.Dataset) -> str:
    """All the groups compared, to follow "between"."""
    labels = result["group"].values
    if len(labels) == 2:
        return joined(group_label(result, label) for label in labels)
    return f"the groups of {result.attrs['group_name']} ({joined(labels)})"


def pairs_that_differ(count: int, total: int) -> str:
    which = f"{count} of the {total}" if count < total else "Both" if total == 2 else f"All {total}"
    return f"{which} pairs differ{'s' * (count == 1)}, after adjusting for their number"


def confounding_caveat(adjusted_for: Sequence[str]) -> str:
    """True of a trial as well, since the data do not say whether the groups were randomised."""
    others = "differences that were not adjusted for" if adjusted_for else "other differences"
    return f"If the groups were not randomised, {others} may explain this."


def left_out_row(counts: Mapping[str, Any], *more: str) -> dict[str, str]:
    """The row that counts what was left out; none if nothing was."""
    parts = [f"{what}: {int(count):,}" for what, count in counts.items() if count]
    return {"left out": "; ".join([*parts, *more])} if parts or more else {}


def missing_readings(result: xr.Dataset) -> dict[str, int]:
    """Their count, unless each subject has one reading, so that it would repeat the subjects'."""
    missing = int(result["n_observations_left_out"].sum())
    subjects = result["n_subjects_left_out"] - result.get("n_subjects_incomplete", 0)
    repeats = result["n_observations"].equals(result["n_subjects"]) and missing == subjects.sum()
    return {} if repeats else {"missing readings": missing}


def group_table(result: xr.Dataset) -> pd.DataFrame:
    columns = {
        head: result[name].values
        for name, head in _GROUP_COLUMNS.items()
        if name in result and ("left out" not in head or result[name].any())
    }
    labels = [str(each) for each in result["group"].values]
    table = pd.DataFrame({"group": labels, **columns})
    name = result.attrs["group_name"]
    return table if name in table else table.rename(columns={"group": name})


def as_cells(table: pd.DataFrame) -> pd.DataFrame:
    return table.astype(object).map(lambda cell: cell if isinstance(cell, str) else number(cell))


def printable(text: str) -> str:
    """Text from users' data, with nothing that a terminal would take as a command."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def paragraph(text: str, first: str = "") -> str:
    indent = " " * len(first)
    unbroken = "\N{NO-BREAK SPACE}=\N{NO-BREAK SPACE}"  # so that "sex = f" stays on one line
    text = text.replace(" = ", unbroken)
    lines = textwrap.fill(text, WIDTH, initial_indent=first, subsequent_indent=indent)
    return lines.replace(unbroken, " = ")


def text_table(table: pd.DataFrame, widest: int = 100, left: Collection[str] = ()) -> str:
    """Columns two spaces apart, so that headings of several words stay distinct.

    The columns named in `left` are aligned as words are, and the others as numbers.
    """
    columns = []
    for head, cells in table.items():
        texts = [
            text if len(text) <= widest else f"{text[: widest - 3]}..."
            for text in (str(head), *cells)
        ]
        align = f"{'<' if head in left else '>'}{max(map(len, texts))}"
        columns.append([f"  {text:{align}}" for text in texts])
    return "\n".join("".join(row).rstrip() for row in zip(*columns, strict=True))


def named_rows(named: dict[str, str]) -> str:
    return "\n".join(paragraph(text, f"  {name:<14}") for name, text in named.items())


def definition(result: xr.Dataset) -> str:
    """How the cohort was defined, for the terminal; empty if there is nothing to say."""
    lines = [paragraph(line, "  - ") for line in stored_list(result, "definition")]
    return "\n".join(["How the cohort was defined", *lines]) if lines else ""


def laid_out(
    result: xr.Dataset,
    title: str,
    answers: dict[str, str],
    tables: Iterable[pd.DataFrame],
    settings: dict[str, str],
    finding: str,
    with_warnings: bool,
) -> str:
    """A result for the terminal: the answer in words, then the numbers, then the settings."""
    warnings = stored_list(result, "warnings") if with_warnings else []
    blocks = [
        title,
        paragraph(finding),
        *(paragraph(warning, "Warning: ") for warning in warnings),
        named_rows(answers),
        *map(text_table, tables),
        named_rows(settings),
        definition(result),
    ]
    return printable("\n\n".join(filter(None, blocks)))
