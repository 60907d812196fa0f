"""Numbers, names and tables as text, for every kind of result."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmed._cohort.durations import unit_name
from xmed._results.format import stored_list

WIDTH = 96


def number(value: Any) -> str:
    if isinstance(value, int | np.integer):
        return f"{value:,}"
    if math.isnan(value):
        return ""
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e15 else f"{value:.4g}"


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


def as_cells(table: pd.DataFrame) -> pd.DataFrame:
    return table.astype(object).map(lambda cell: cell if isinstance(cell, str) else number(cell))


def printable(text: str) -> str:
    """Text from users' data, with nothing that a terminal would take as a command."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def paragraph(text: str, first: str = "") -> str:
    indent = " " * len(first)
    return textwrap.fill(text, WIDTH, initial_indent=first, subsequent_indent=indent)


def text_table(table: pd.DataFrame, widest: int = 100) -> str:
    """Columns two spaces apart, so that headings of several words stay distinct."""
    columns = []
    for head, cells in table.items():
        texts = [
            text if len(text) <= widest else f"{text[: widest - 3]}..."
            for text in (str(head), *cells)
        ]
        columns.append([text.rjust(max(map(len, texts)) + 2) for text in texts])
    return "\n".join(map("".join, zip(*columns, strict=True)))


def named_rows(named: dict[str, str]) -> str:
    return "\n".join(paragraph(text, f"  {name:<14}") for name, text in named.items())


def definition(result: xr.Dataset) -> str:
    """How the cohort was defined, for the terminal; empty if there is nothing to say."""
    lines = [paragraph(line, "  - ") for line in stored_list(result, "definition")]
    return "\n".join(["How the cohort was defined", *lines]) if lines else ""
