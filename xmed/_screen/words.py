"""A screen's result in words and a table, for the terminal and reports."""

from __future__ import annotations

import textwrap
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmed._cohort.arrays import as_label
from xmed._report import text as summary
from xmed._report.method import Method
from xmed._screen.table import (
    FAMILYWISE,
    as_ranking,
    n_left_out,
    naming_columns,
    screen_table,
    subject_of,
)
from xmed._study.arithmetic.multiplicity import LEVEL
from xmed._study.cautions import RARE_OUTCOME

_WIDEST_LABEL = 48
_WORD_COLUMNS = ("outcome", "label", "differs in", "caution", "design check")


def title(screen: xr.Dataset) -> str:
    return f"Screen of {subject_of(screen)} by {screen.attrs['group_name']}"


def finding(screen: xr.Dataset, method: Method) -> str:
    if FAMILYWISE in screen and screen["pvalue"].count():
        caveat = method.words.screen_caveat(screen) * bool(screen[FAMILYWISE].min() <= LEVEL)
        return f"{_of_whole_field(screen)} {caveat}".strip()
    has_findings = (screen["pvalue_bh"] <= LEVEL).any()
    caveat = method.words.screen_caveat(screen) if has_findings else ""
    return " ".join(filter(None, (_count(screen), _rare_findings(screen), caveat)))


def _claim(screen: xr.Dataset) -> str:
    if screen.attrs.get("is_exposure"):
        return f"an association with {screen.attrs['group_name']}"
    return f"a difference between {summary.groups_text(screen)}"


def _of_whole_field(screen: xr.Dataset) -> str:
    tested, left_out = int(screen["pvalue"].count()), n_left_out(screen)
    pvalue = summary.p_equals(float(screen[FAMILYWISE].min()), brief=True)
    which = f"the {tested:,} comparisons {'selected' if left_out else 'made'}"
    whole = f" The adjustments are for all {tested + left_out:,} that were made." * bool(left_out)
    by_bh = int((screen["pvalue_bh"] <= LEVEL).sum())
    looser = (
        f"At a false discovery rate of {LEVEL:.0%}, which allows some false ones, {by_bh:,} pass."
    )
    if not len(clear := np.flatnonzero(screen[FAMILYWISE].values <= LEVEL)):
        return (
            f"Taken together, {which} show no clear evidence of {_claim(screen)} ({pvalue}). This "
            f"does not show that there is none.{f' {looser}' * bool(by_bh)}{whole}"
        )
    return (
        f"Taken together, {which} show {_claim(screen)} ({pvalue}). It is clear in {len(clear):,} "
        f"of them{_when(screen, clear)}, with at most a {LEVEL:.0%} chance that any is false. "
        f"{looser} Others may differ too, by less than these data can show.{whole}"
    )


def _when(screen: xr.Dataset, clear: np.ndarray) -> str:
    if "time" not in screen.coords:  # it has since been dropped or renamed
        return ""
    times = np.broadcast_to(screen["time"].values, screen["pvalue"].shape)[clear]
    ends = " to ".join(dict.fromkeys(_time_text(each) for each in (times.min(), times.max())))
    ends = summary.with_units(ends, "" if times.dtype.kind in "MO" else screen.attrs["time_units"])
    return f", {'within' if ' to ' in ends else 'at'} {screen.attrs['time_name']} {ends}"


def _time_text(time: Any) -> str:
    return summary.number(time) if isinstance(time, float) else as_label(time)


def _rare_findings(screen: xr.Dataset) -> str:
    if "caution" not in screen:
        return ""
    cautions = screen["caution"].values[screen["pvalue_bh"].values <= LEVEL]
    if not (count := sum(RARE_OUTCOME.kind in each for each in cautions)):
        return ""
    return (
        f"In {count:,} of the findings, few subjects ever depart from one value, and a p-value "
        "can then be much too small."
    )


def _count(screen: xr.Dataset) -> str:
    tested = int(screen["pvalue"].count())
    which, whole = "tested", ""
    if left_out := n_left_out(screen):
        which = "selected"
        whole = f" The adjustments are for all {tested + left_out:,} that were tested."
    if not screen.sizes["outcome"]:
        return "No outcome of this screen is selected."
    if not tested:
        return "None of those selected could be tested." if whole else "No outcome could be tested."
    by_bh, by_holm = (int((screen[name] <= LEVEL).sum()) for name in ("pvalue_bh", "pvalue_holm"))
    claim = _claim(screen)
    if not by_bh:
        return (
            f"None of the {tested:,} outcomes {which} shows clear evidence of "
            f"{claim}, after adjusting for their number. This does not show that there is no "
            f"difference: one may be too small to detect in these data.{whole}"
        )
    others = " The others may differ too, by less than these data can show."
    return (
        f"{by_bh:,} of the {tested:,} outcomes {which} show{'s' * (by_bh == 1)} evidence of "
        f"{claim} "
        f"at a false discovery rate of {LEVEL:.0%}, and {by_holm:,} after Holm's stricter "
        f"adjustment.{others * (by_bh < tested)}{whole}"
    )


def settings(screen: xr.Dataset, method: Method) -> dict[str, str]:
    lacking = "group or stratum" if "strata" in screen.attrs else "group"
    incomplete = np.max(np.asarray(screen.get("n_subjects_incomplete", 0)), initial=0)
    counts = {
        f"subjects with no {lacking}": screen.attrs["n_subjects_unlabelled"],
        "subjects who lack a covariate, at most": incomplete,
        "subjects whose member lacks a group, at most": screen.attrs.get("n_subjects_unpaired", 0),
    }
    left_out = _not_tested(screen) | summary.left_out_row(counts)
    return method.words.screen_settings(screen, left_out)


def _not_tested(screen: xr.Dataset) -> dict[str, str]:
    untested = screen["reason"].values[screen["pvalue"].isnull().values]
    reasons = [each for each in untested if each]  # none where only the p-value was masked
    if not reasons:
        return {}
    reason, count = Counter(reasons).most_common(1)[0]
    which = "The reason" if count == len(reasons) else f"The reason for {count:,}"
    what = "comparisons" if FAMILYWISE in screen else "outcomes"
    return {"not tested": f'{len(reasons):,} of the {what}. {which}: "{reason}"'}


def ranked_table(screen: xr.Dataset, method: Method, most: int) -> pd.DataFrame:
    tested = np.flatnonzero(screen["pvalue"].notnull().values)
    table = screen_table(screen.isel(outcome=tested[:most]))
    labels = table["label"].where(table["label"] != table["outcome"], "")
    columns = {"label": labels, "subjects": table["n_subjects"]}
    columns |= method.words.screen_columns(table)
    names = {
        name + "_" * (name in columns): table[name].map(as_label) for name in naming_columns(screen)
    }
    cells = summary.as_cells(pd.DataFrame(names | columns))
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
        [
            (reason, len(own), ("; " if own.str.contains(",").any() else ", ").join(own.head(3)))
            for reason, own in names
        ],
        columns=["reason", "outcomes", "such as"],
    )
    return summary.as_cells(reasons.sort_values("outcomes", ascending=False).head(most))


def screen_as_text(screen: xr.Dataset, method: Method, most: int) -> str:
    screen = as_ranking(screen)
    table = ranked_table(screen, method, most)
    words = [*_WORD_COLUMNS, *(n for n in naming_columns(screen) if screen[n].dtype.kind in "OUST")]
    if "label" in table:  # last, where a long one cannot push the numbers out of line
        table["label"] = table.pop("label").map(_shortened)
    tested = int(screen["pvalue"].count())
    rest = f"These are the first {most:,} of {tested:,}. --top prints more; -o FILE.csv writes all."
    blocks = [
        title(screen),
        summary.paragraph(finding(screen, method)),
        summary.text_table(table, 60, words) if len(table) else "",
        rest if 0 < most < tested else "",
        summary.named_rows(settings(screen, method)),
        summary.definition(screen),
    ]
    return summary.printable("\n\n".join(filter(None, blocks)))


def _shortened(label: str) -> str:
    """Cut between words, unless the first is itself too long."""
    short = textwrap.shorten(label, _WIDEST_LABEL, placeholder="...")
    return label if short == "..." else short
