"""An estimate as named rows and small tables, for the terminal, notebooks and reports."""

from __future__ import annotations

import json
import math

import pandas as pd
import xarray as xr

from xmed._estimate import amounts, facts
from xmed._estimate.methods_paragraph import methods_paragraph
from xmed._estimate.tables import summary_cells, visit_cells
from xmed._estimate.words import finding
from xmed._report.format import stored_list
from xmed._report.text import (
    at_times,
    definition,
    joined,
    left_out_row,
    missing_readings,
    named_rows,
    number,
    outcome_name,
    paragraph,
    printable,
    text_table,
)

__all__ = ["METHOD", "answers", "as_text", "finding", "settings", "tables", "title"]

METHOD = (
    "xmed's estimate: a linear model for repeated measures with robust standard errors, which on "
    "scheduled visits is the MMRM. xmed's manual gives its formulas and sources."
)
_WORD_COLUMNS = ("contrast", "summary", "group")


def title(result: xr.Dataset) -> str:
    return f"Estimate of {outcome_name(result)} by {result.attrs['group_name']}"


def answers(result: xr.Dataset) -> dict[str, str]:
    """The one test of all times and groups, unless it would only repeat the one estimate."""
    several, pvalue = facts.n_comparisons(result) > 1, float(result["pvalue"])
    over_time = facts.effect_varies(result)
    if not several and not over_time:
        return {}
    what = f"{'any' if several else 'a'} difference{' at any time' * over_time}"
    if math.isnan(pvalue):
        return {"overall test": f"none: there are too few subjects or clusters to test for {what}"}
    statistic, df, rest = (float(result[name]) for name in ("statistic", "df", "denominator_df"))
    test = f"F = {statistic:.3g} on {df:g} and {rest:,.{int(rest < 100)}f} df"
    return {"overall test": f"{amounts.p_equals(pvalue)} for {what} ({test})"}


def tables(result: xr.Dataset) -> dict[str, pd.DataFrame]:
    found = {"Estimates": summary_cells(result)}
    by_visit = "By visit" if facts.model(result)["visits"] == "scheduled" else "By time"
    if facts.has_course(result) or not result.attrs["is_exposure"]:
        found[by_visit if facts.has_course(result) else "Groups"] = visit_cells(result)
    return found


def settings(result: xr.Dataset) -> dict[str, str]:
    attrs, model = result.attrs, facts.model(result)
    rows = {"subjects": _subjects(result)}
    if not attrs["is_exposure"]:
        rows["reference"] = facts.group_called(result, attrs["reference"])
    if model["changing"]:
        rows["changing"] = _changing(result, model["changing"])
    if model["terms"] == "flexible":
        rows["terms"] = (
            "flexible, which is the default in a large cohort or where the covariates predict "
            f"{attrs['group_name']}. For an analysis plan's linear terms, give terms='linear' "
            "(--terms linear)."
        )
    if facts.has_course(result):
        if model["span"] != model["compared"]:
            rows["times used"] = at_times(result, [model["span"]], with_origin=True)
        rows["table"] = _table_key(result, model["visits"])
    return {**rows, **_left_out(result), "methods": methods_paragraph(result)}


def _subjects(result: xr.Dataset) -> str:
    attrs = result.attrs
    words = f"{attrs['total_subjects']:,}"
    if not attrs["is_exposure"]:
        sizes = zip(result["group"].values, result["n_subjects"].values, strict=True)
        ever = "ever " * facts.is_within_subjects(result)
        words += f" ({ever}{', '.join(f'{label}: {count:,}' for label, count in sizes)})"
    if attrs["total_observations"] == attrs["total_subjects"]:
        return words
    return f"{words}, with {attrs['total_observations']:,} readings"


def _changing(result: xr.Dataset, names: list[str]) -> str:
    words = f"{joined(names)} change{'s' * (len(names) == 1)} within subjects"
    if not facts.is_within_subjects(result):
        return words
    count, name = result.attrs["n_subjects_changing"], result.attrs["group_name"]
    return f"{words}. The estimate within subjects rests on the {count:,} whose {name} changes."


def _table_key(result: xr.Dataset, visits: str) -> str:
    who = "seen at the visit" if visits == "scheduled" else "followed until then"
    mean = f"the {facts.mean_name(result)}s are the model's adjusted ones"
    if result.attrs["is_exposure"]:
        mean += f", at {result.attrs['group_name']} = {number(result.attrs['exposure_mean'])}"
    return f"n counts the subjects {who}; {mean}"


def _left_out(result: xr.Dataset) -> dict[str, str]:
    attrs = result.attrs
    unread = result["n_subjects_left_out"] - result["n_subjects_incomplete"]
    lacking = json.loads(attrs["n_subjects_lacking"])
    counts = {
        f"subjects with no {attrs['group_name']}": attrs["n_subjects_unlabelled"],
        "subjects with no reading to use": unread.sum(),
        **{f"subjects with no {name}": count for name, count in lacking.items()},
        **missing_readings(result),
        "readings that lack a covariate": attrs["n_observations_incomplete"],
        _outside(result): result["n_observations_outside"].sum(),
        "readings beyond the groups' common follow-up": attrs["n_observations_beyond"],
    }
    return left_out_row(counts)


def _outside(result: xr.Dataset) -> str:
    if not result.attrs["baseline"]:
        return "readings outside the domain"
    return f"readings up to the baseline{' or outside the domain' * result.attrs['has_domain']}"


def as_text(result: xr.Dataset, with_warnings: bool = True) -> str:
    warnings = stored_list(result, "warnings") if with_warnings else []
    blocks = [
        title(result),
        paragraph(finding(result)),
        *(paragraph(warning, "Warning: ") for warning in warnings),
        *(text_table(table, left=_WORD_COLUMNS) for table in tables(result).values()),
        named_rows(answers(result) | settings(result)),
        definition(result),
    ]
    return printable("\n\n".join(filter(None, blocks)))
