"""Numbers, names and tables as text, for every kind of result."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmed._cohort.durations import unit_name
from xmed._results.format import stored_list

WIDTH = 96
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


def pvalue_text(log10_pvalue: float) -> str:
    """From the logarithm, so that it never shows as 0."""
    if math.isnan(log10_pvalue):
        return ""
    if log10_pvalue > -300:
        return f"{10**log10_pvalue:.3g}"
    exponent = math.floor(log10_pvalue + 1e-3)
    return f"{10 ** (log10_pvalue - exponent):.2f}e{exponent}"


def adjusted_text(pvalue: float) -> str:
    """Of a p-value that is kept without its logarithm."""
    return "<1e-290" if pvalue < 1e-290 else pvalue_text(math.log10(pvalue))


def joined(items: Iterable[Any]) -> str:
    *rest, last = map(str, items)
    return f"{', '.join(rest)} and {last}" if rest else last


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


def time_name(result: xr.Dataset) -> str:
    return time_label(*(result.attrs[f"time_{part}"] for part in ("name", "units", "origin")))


def resampling(result: xr.Dataset) -> str:
    """The kind of resampling, with its strata."""
    kind = result.attrs["resamples_are"]
    strata = stored_list(result, "strata")
    return f"{kind} within {joined(strata)}" if strata else kind


def stretches(times: xr.DataArray, marked: xr.DataArray) -> list[tuple[float, float]]:
    """The first and the last time of each run of marked times."""
    changes = np.flatnonzero(np.diff(marked.values, prepend=False, append=False))
    listing = times.values.tolist()
    return [(listing[start], listing[stop - 1]) for start, stop in changes.reshape(-1, 2)]


def spans(times: xr.DataArray, marked: xr.DataArray) -> str:
    """Those runs in words; empty if there is none."""
    return joined(
        [
            number(start) if start == stop else f"{number(start)} to {number(stop)}"
            for start, stop in stretches(times, marked)
        ]
        or [""]
    )


def group_table(result: xr.Dataset) -> pd.DataFrame:
    columns = {head: result[name].values for name, head in _GROUP_COLUMNS.items() if name in result}
    return pd.DataFrame({"group": [str(each) for each in result["group"].values], **columns})


def as_cells(table: pd.DataFrame) -> pd.DataFrame:
    return table.astype(object).map(lambda cell: cell if isinstance(cell, str) else number(cell))


def printable(text: str) -> str:
    """Text from users' data, with nothing that a terminal would take as a command."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def paragraph(text: str, first: str = "") -> str:
    indent = " " * len(first)
    return textwrap.fill(text, WIDTH, initial_indent=first, subsequent_indent=indent)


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
    """A test's result for the terminal."""
    warnings = stored_list(result, "warnings") if with_warnings else []
    blocks = [
        title,
        named_rows(answers),
        *map(text_table, tables),
        named_rows(settings),
        definition(result),
        paragraph(finding),
        *(paragraph(warning, "Warning: ") for warning in warnings),
    ]
    return printable("\n\n".join(filter(None, blocks)))
