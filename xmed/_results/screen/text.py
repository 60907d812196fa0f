"""A screen's result in words and a table, for the terminal and reports."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr

from xmed._results import text as summary
from xmed._results.saving import screen_table
from xmed._stats.multiplicity import LEVEL

_COLUMNS = {
    "outcome": "outcome",
    "label": "label",
    "n_subjects": "subjects",
    "effect_size": "effect size",
    "n_resamples": "resamples",
    "pvalue": "p",
    "pvalue_bh": "p (BH)",
    "pvalue_holm": "p (Holm)",
    "design": "design check",
}


def title(screen: xr.Dataset) -> str:
    return f"Screen of {screen.sizes['outcome']:,} outcomes by {screen.attrs['group_name']}"


def finding(screen: xr.Dataset) -> str:
    tested = int(screen["pvalue"].count())
    if not tested:
        return "No outcome could be tested."
    by_bh, by_holm = (int((screen[name] <= LEVEL).sum()) for name in ("pvalue_bh", "pvalue_holm"))
    groups = (
        f"the groups of {screen.attrs['group_name']} ({summary.joined(screen['group'].values)})"
    )
    if not by_bh:
        return (
            f"None of the {tested:,} outcomes tested shows clear evidence of a difference between "
            f"{groups}, after adjusting for their number. This does not show that there is no "
            "difference: one may be too small to detect in these data."
        )
    return (
        f"{by_bh:,} of the {tested:,} outcomes tested show evidence of a difference between "
        f"{groups} at a false discovery rate of {LEVEL:.0%}, and {by_holm:,} after Holm's stricter "
        "adjustment. The others may differ too, by less than these data can show."
    )


def settings(screen: xr.Dataset) -> dict[str, str]:
    attrs, untested = screen.attrs, int(screen["pvalue"].isnull().sum())
    unlabelled = attrs["n_subjects_unlabelled"]
    return {
        "resampling": f"at most {attrs['n_resamples']:,} {summary.resampling(screen)} for each",
        "time": summary.time_name(screen),
        "kernel": attrs["kernel"],
        "left out": f"outcomes not tested: {untested:,}"
        + f"; subjects with no group or stratum: {unlabelled:,}" * bool(unlabelled),
        "seed": attrs["seed"],
    }


def ranked_table(screen: xr.Dataset, most: int) -> pd.DataFrame:
    table = screen_table(screen).dropna(subset="pvalue").head(most)[list(_COLUMNS)]
    if not table["label"].any():
        table = table.drop(columns="label")
    return summary.as_cells(table.rename(columns=_COLUMNS))


def untested_table(screen: xr.Dataset, most: int) -> pd.DataFrame:
    """The commonest reasons for which outcomes were not tested."""
    table = screen_table(screen)
    names = table[np.isnan(table["pvalue"])].groupby("reason")["outcome"]
    reasons = pd.DataFrame(
        [(reason, len(own), ", ".join(own.head(3))) for reason, own in names],
        columns=["reason", "outcomes", "such as"],
    )
    return summary.as_cells(reasons.sort_values("outcomes", ascending=False).head(most))


def as_text(screen: xr.Dataset, most: int) -> str:
    table = ranked_table(screen, most)
    blocks = [
        title(screen),
        summary.text_table(table, 32) if len(table) else "",
        summary.named_rows(settings(screen)),
        summary.paragraph(finding(screen)),
    ]
    return summary.printable("\n\n".join(filter(None, blocks)))
