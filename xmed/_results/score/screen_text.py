"""What is said of a screen by the score test, beyond what is said of every screen."""

from __future__ import annotations

import json
from typing import Any

import pandas as pd
import xarray as xr

from xmed._results import text as summary
from xmed._results.format import stored_list
from xmed._results.score import text, words


def caveat(screen: xr.Dataset) -> str:
    return words.adjustment(screen)


def contrast(screen: xr.Dataset) -> str:
    first, second = screen["group"].values[:2]
    return f"mean centile (0 to 1) of {first} less {second}"


def settings(screen: xr.Dataset, left_out: str) -> dict[str, str]:
    rows = {"effect": f"{text.contrast(screen)}, on a scale of 0 to 1"}
    if screen.sizes["group"] > 2:
        rows["p-values"] = f"of all {screen.sizes['group']} groups together"
    rows |= text.adjustment_rows(screen)
    if domain := json.loads(screen.attrs["domain"]):
        rows["domain"] = " to ".join(map(summary.number, domain))
    return {**rows, "left out": left_out}


def columns(table: pd.DataFrame) -> dict[str, Any]:
    return {
        **text.evidence_columns(table),
        "p (BH)": table["pvalue_bh"].map(summary.adjusted_text),
        "differs in": text.parts_that_differ(table, "pvalue_bh"),
        "caution": table["caution"],
    }


def json_fields(screen: xr.Dataset) -> dict[str, Any]:
    return {"adjust": stored_list(screen, "adjust"), "cluster": screen.attrs["cluster"] or None}
