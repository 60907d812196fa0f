"""A screen's result in words and a table, for the terminal and reports."""

from __future__ import annotations

import json
import textwrap

import numpy as np
import pandas as pd
import xarray as xr

from xmed._results import text as summary
from xmed._results.format import is_score
from xmed._results.saving import screen_table
from xmed._results.score import text as score_text
from xmed._results.score import words as score_words
from xmed._stats.multiplicity import LEVEL

_RESAMPLED_COLUMNS = {
    "effect_size": "effect size",
    "n_resamples": "resamples",
    "pvalue": "p",
    "pvalue_bh": "p (BH)",
    "pvalue_holm": "p (Holm)",
    "design": "design check",
}
_WIDEST_LABEL = 48
_WORD_COLUMNS = ("outcome", "label", "differs in", "caution", "design check")


def title(screen: xr.Dataset) -> str:
    return f"Screen of {screen.sizes['outcome']:,} outcomes by {screen.attrs['group_name']}"


def finding(screen: xr.Dataset) -> str:
    adjusted = is_score(screen) and screen["pvalue"].count()
    return f"{_count(screen)} {score_words.adjustment(screen)}" if adjusted else _count(screen)


def _count(screen: xr.Dataset) -> str:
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
        f"{by_bh:,} of the {tested:,} outcomes tested show{'s' * (by_bh == 1)} evidence of a "
        f"difference between {groups} "
        f"at a false discovery rate of {LEVEL:.0%}, and {by_holm:,} after Holm's stricter "
        "adjustment. The others may differ too, by less than these data can show."
    )


def settings(screen: xr.Dataset) -> dict[str, str]:
    rows = _score_settings(screen) if is_score(screen) else _resampled_settings(screen)
    lacking = "group" if is_score(screen) else "group or stratum"
    counts = {
        f"subjects with no {lacking}": screen.attrs["n_subjects_unlabelled"],
        "subjects who lack a covariate, at most": np.max(screen.get("n_subjects_incomplete", 0)),
    }
    left_out = [f"outcomes not tested: {int(screen['pvalue'].isnull().sum()):,}"]
    left_out += [f"{what}: {int(count):,}" for what, count in counts.items() if count]
    rows["left out"] = "; ".join(left_out)
    return rows if is_score(screen) else {**rows, "seed": screen.attrs["seed"]}


def _score_settings(screen: xr.Dataset) -> dict[str, str]:
    rows = {"effect": f"{score_text.contrast(screen)}, on a scale of 0 to 1"}
    if screen.sizes["group"] > 2:
        rows["p-values"] = f"of all {screen.sizes['group']} groups together"
    rows |= score_text.adjustment_rows(screen)
    if domain := json.loads(screen.attrs["domain"]):
        rows["domain"] = " to ".join(map(summary.number, domain))
    return rows


def _resampled_settings(screen: xr.Dataset) -> dict[str, str]:
    attrs = screen.attrs
    rows = {
        "resampling": f"at most {attrs['n_resamples']:,} {summary.resampling(screen)} for each",
        "time": summary.time_name(screen),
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
    return rows


def ranked_table(screen: xr.Dataset, most: int) -> pd.DataFrame:
    table = screen_table(screen).dropna(subset="pvalue").head(most)
    labels = table["label"].where(table["label"] != table["outcome"], "")
    columns = {"outcome": table["outcome"], "label": labels, "subjects": table["n_subjects"]}
    if is_score(screen):
        columns |= score_text.evidence_columns(table)
        columns["p (BH)"] = table["pvalue_bh"].map(score_words.adjusted_text)
        columns["differs in"] = score_text.parts_that_differ(table, "pvalue_bh")
        columns["caution"] = table["caution"]
    else:
        columns |= {head: table[name] for name, head in _RESAMPLED_COLUMNS.items()}
    cells = summary.as_cells(pd.DataFrame(columns))
    return cells.drop(
        columns=[
            name for name in ("label", "caution") if not any(cells.get(name, ())) and name in cells
        ]
    )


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
    if "label" in table:  # last, where a long one cannot push the numbers out of line
        table["label"] = table.pop("label").map(_shortened)
    blocks = [
        title(screen),
        summary.text_table(table, 60, _WORD_COLUMNS) if len(table) else "",
        summary.named_rows(settings(screen)),
        summary.definition(screen),
        summary.paragraph(finding(screen)),
    ]
    return summary.printable("\n\n".join(filter(None, blocks)))


def _shortened(label: str) -> str:
    """Cut between words, unless the first is itself too long."""
    short = textwrap.shorten(label, _WIDEST_LABEL, placeholder="...")
    return label if short == "..." else short
