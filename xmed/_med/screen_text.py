"""What is said of a screen by resampling, beyond what is said of every screen."""

from __future__ import annotations

from typing import Any

import pandas as pd
import xarray as xr

from xmed._report import text as summary

_COLUMNS = {
    "effect_size": "effect size",
    "n_resamples": "resamples",
    "pvalue": "p",
    "pvalue_bh": "p (BH)",
    "pvalue_holm": "p (Holm)",
    "design": "design check",
    "caution": "caution",
}


def caveat(screen: xr.Dataset) -> str:
    return ""


def settings(screen: xr.Dataset, left_out: dict[str, str]) -> dict[str, str]:
    attrs = screen.attrs
    rows = {
        "resampling": f"at most {attrs['n_resamples']:,} {summary.resampling(screen)} for each",
        "kernel": attrs["kernel"],
    }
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
    return {**rows, **left_out, "seed": attrs["seed"]}


def columns(table: pd.DataFrame) -> dict[str, Any]:
    return {head: table[name] for name, head in _COLUMNS.items()}


def json_fields(screen: xr.Dataset) -> dict[str, Any]:
    return {"seed": int(screen.attrs["seed"]), "n_resamples": screen.attrs["n_resamples"]}
