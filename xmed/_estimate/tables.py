"""An estimate's tables: as numbers for programs, and as cells for readers."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr

from xmed._estimate import amounts, facts
from xmed._report.text import number, time_numbers

_LONGEST_NAME = 10  # of a covariate, to stand in four headings


def estimate_table(result: xr.Dataset) -> pd.DataFrame:
    table = numbered_rows(result)
    return table.assign(contrast=result["contrast"].values[table["contrast"]].tolist())


def numbered_rows(result: xr.Dataset) -> pd.DataFrame:
    """With each contrast as its place among them."""
    columns = (
        *("contrast", "summary", "time", "estimate", "error", "low", "high", "df", "pvalue"),
        *("low_adjusted", "high_adjusted", "pvalue_adjusted"),
    )
    return pd.DataFrame({name: result[f"row_{name}"].values.tolist() for name in columns})


def mean_table(result: xr.Dataset) -> pd.DataFrame:
    """A row for each reported time and group."""
    names = {"subjects": "subjects", "mean": "mean", "mean_low": "low", "mean_high": "high"}
    means = result[[f"visit_{name}" for name in names]].to_dataframe(["visit", "group"])
    renamed = {f"visit_{name}": short for name, short in names.items()} | {"visit": "time"}
    return means.reset_index().rename(columns=renamed)


def summary_cells(result: xr.Dataset) -> pd.DataFrame:
    rows = estimate_table(result).query("summary != 'at'").copy()
    columns = {"contrast": rows["contrast"].tolist()}
    if facts.has_course(result):
        (step, name), ratio = facts.time_step(result), amounts.is_ratio(result)
        ends, slopes = (
            ["estimate", "low", "high", "low_adjusted", "high_adjusted"],
            rows["summary"] == "slope",
        )
        rows.loc[slopes, ends] = (
            rows.loc[slopes, ends] ** step if ratio else rows.loc[slopes, ends] * step
        )
        change = f"{'factor' if ratio else 'slope'} per {name}"
        columns["summary"] = rows["summary"].replace({"slope": change}).tolist()
    return pd.DataFrame(columns | _evidence(result, rows))


def _evidence(result: xr.Dataset, rows: pd.DataFrame) -> dict[str, list[str]]:
    ratio = amounts.is_ratio(result)
    heading = f"{'ratio' if ratio else 'difference'} ({amounts.level(result)} interval)"
    ends = rows[["estimate", "low", "high"]].to_numpy(float)
    is_by_time = (rows["summary"].dropna() == "at").all()  # these line up, but a slope is smaller
    usual = amounts.places((rows["high"] - rows["low"]).median()) if is_by_time else None
    columns = {
        heading: [amounts.with_interval(each, low, high, ratio, usual) for each, low, high in ends],
        "p": [amounts.pvalue_text(each) for each in rows["pvalue"]],
    }
    if facts.n_comparisons(result) > 1:
        ends = rows[["low_adjusted", "high_adjusted"]].to_numpy(float)
        columns["adjusted interval"] = [
            amounts.interval(low, high, ratio, usual) for low, high in ends
        ]
        columns["adjusted p"] = [amounts.pvalue_text(each) for each in rows["pvalue_adjusted"]]
    return columns


def visit_cells(result: xr.Dataset) -> pd.DataFrame:
    """Two groups lie side by side. Of more, each has a row at each time."""
    times, labels = result["visit"].values, [str(each) for each in result["group"].values]
    counts = [[number(int(n)) for n in own] for own in result["visit_subjects"].values]
    means, when = _mean_cells(result), time_numbers(times.tolist())
    if not facts.has_course(result):
        return pd.DataFrame(
            {
                result.attrs["group_name"]: labels,
                "subjects": [own[0] for own in counts],
                f"adjusted {facts.mean_name(result)}": [own[0] for own in means],
            }
        )
    mean = "risk" if result.attrs["binary"] else "mean"  # a note says if it is geometric
    rows = numbered_rows(result).query("summary == 'at'")
    rows = rows.assign(group=result["contrast_group"].values[rows["contrast"]])
    columns = {facts.time_heading(result): when}
    if len(labels) > 2:
        every = pd.MultiIndex.from_product([times, facts.reference_first(result)])
        places = [
            (group, at) for at in range(len(times)) for group in facts.reference_first(result)
        ]
        columns = {
            facts.time_heading(result): [when[at] for _, at in places],
            "group": [labels[group] for group, _ in places],
            "n": [counts[group][at] for group, at in places],
            mean: [means[group][at] for group, at in places],
        }
        rows = rows.set_index(["time", "group"]).reindex(every)
        return _with_evidence(columns, result, rows)
    if result.attrs["is_exposure"]:
        columns |= {"n": counts[0], mean: means[0]}
    else:
        if facts.has_coded_groups(result) and len(result.attrs["group_name"]) <= _LONGEST_NAME:
            labels = [f"{result.attrs['group_name']}={label}" for label in labels]
        for group in facts.reference_first(result):
            columns |= {
                f"{labels[group]}: n": counts[group],
                f"{labels[group]}: {mean}": means[group],
            }
    return _with_evidence(columns, result, rows.set_index("time").reindex(times))


def _with_evidence(
    columns: dict[str, list[str]], result: xr.Dataset, rows: pd.DataFrame
) -> pd.DataFrame:
    """There is none for a time if the effect was taken to be the same at all times."""
    return pd.DataFrame(columns | (_evidence(result, rows) if rows["estimate"].count() else {}))


def _mean_cells(result: xr.Dataset) -> list[list[str]]:
    widths = (result["visit_mean_high"] - result["visit_mean_low"]).values
    known = widths[np.isfinite(widths)]
    digits = amounts.places(float(np.median(known)) if known.size else np.nan)
    return [[amounts.amount(each, digits) for each in own] for own in result["visit_mean"].values]
