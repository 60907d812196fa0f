"""What is said of a screen by the score test, beyond what is said of every screen."""

from __future__ import annotations

import json
from typing import Any

import pandas as pd
import xarray as xr

from xmed._report import text as summary
from xmed._report.format import stored_list
from xmed._score import text, words
from xmed._study.contrasts import pairs_to_compare


def caveat(screen: xr.Dataset) -> str:
    return summary.confounding_caveat(stored_list(screen, "adjust"))


def contrast(screen: xr.Dataset) -> str:
    return f"mean centile (0 to 1): {words.contrast(screen, *_first_pair(screen))}"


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


def settings(screen: xr.Dataset, left_out: dict[str, str]) -> dict[str, str]:
    rows = {"effect": f"difference in {contrast(screen)}"}
    if screen.sizes["group"] > 2:
        rows["p-values"] = f"of all {screen.sizes['group']} groups together"
    rows |= text.adjustment_rows(screen)
    if domain := json.loads(screen.attrs["domain"]):
        rows["domain"] = summary.at_times(screen, [domain], with_origin=True)
    return {**rows, **left_out}


def columns(table: pd.DataFrame) -> dict[str, Any]:
    return {
        **text.evidence_columns(table),
        "p (BH)": table["pvalue_bh"].map(summary.adjusted_text),
        "differs in": table["differs_in"],
        "caution": table["caution"],
    }


def json_fields(result: xr.Dataset) -> dict[str, Any]:
    """Of a screen or a single result."""
    return {
        "adjust": stored_list(result, "adjust"),
        "covariate_uses": summary.covariate_uses(result),
        "cluster": result.attrs["cluster"] or None,
        "reference": json.loads(result.attrs["reference"]),
        "contrast": _first_pair(result),
    }
