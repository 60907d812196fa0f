"""An estimate's tables: as numbers for programs, and as cells for readers."""

from __future__ import annotations

import json
import math
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmed._cohort.durations import SECONDS, unit_name
from xmed._estimate.scale import SCALES
from xmed._report.format import stored_list
from xmed._report.text import (
    amount_text,
    covariate_uses,
    decimal_places,
    group_label,
    has_dates,
    interval_text,
    number,
    outcome_name,
    pvalue_text,
    time_numbers,
    time_texts,
    with_interval,
)

MOST_SHOWN = 12  # times, of a result that compares each on its own
_MOST_STAYED = 0.8  # of a group


def estimate_table(result: xr.Dataset, along: str = "row") -> pd.DataFrame:
    table = numbered_rows(result, along)
    return table.assign(contrast=result["contrast"].values[table["contrast"]].tolist())


def numbered_rows(result: xr.Dataset, along: str = "row") -> pd.DataFrame:
    """With each contrast as its place among them. The rows `along` "row" are everyone's. Those
    along "subrow" and "interaction" also have a subgroup's place."""
    columns = (
        *("contrast", "summary", "time", "estimate", "error", "low", "high", "df", "pvalue"),
        *("low_adjusted", "high_adjusted", "pvalue_adjusted"),
        *["subgroup"] * (along != "row"),
    )
    return pd.DataFrame({name: result[f"{along}_{name}"].values.tolist() for name in columns})


def _with_subgroups(result: xr.Dataset, along: str) -> pd.DataFrame:
    table = estimate_table(result, along)
    labels: list[Any] = [None] * len(table)
    if along != "row":
        labels = result["subgroup"].values[table["subgroup"]].tolist()
    return table.assign(subgroup=pd.Series(labels, dtype=object))


def whole_table(result: xr.Dataset) -> pd.DataFrame:
    parts = [_with_subgroups(result, along) for along in ("row", "subrow") if along in result.dims]
    return pd.concat(parts, ignore_index=True)


def interaction_table(result: xr.Dataset) -> pd.DataFrame:
    return _with_subgroups(result, "interaction") if subgroups(result) else whole_table(result)[:0]


def tested_rows(result: xr.Dataset, along: str) -> pd.DataFrame:
    """Of the summary on which the subgroups are compared."""
    rows, time = numbered_rows(result, along), (subgroups(result) or {}).get("tested_at")
    rows = rows[result["contrast_compares"].values[rows["contrast"]] != "between"]
    return rows.query(
        "summary == 'average'" if time is None else f"summary == 'at' & time == {time}"
    )


def subgroup_cells(result: xr.Dataset) -> pd.DataFrame:
    """A subgroup's own p-value is left out, since setting two side by side tests nothing."""
    by, ratio = subgroups(result) or {}, is_ratio(result)
    rows, gaps = (
        tested_rows(result, along).set_index(["contrast", "subgroup"]).sort_index()
        for along in ("subrow", "interaction")
    )
    (contrasts, places), labels = np.transpose(rows.index.tolist()), result["subgroup"].values
    own, against = (
        [with_interval(a, low, high, ratio) for a, low, high in table[list(ends)].to_numpy(float)]
        for table, ends in (
            (rows, ("estimate", "low", "high")),
            (gaps.reindex(rows.index), ("estimate", "low_adjusted", "high_adjusted")),
        )
    )
    adjusted = " (adjusted interval)" * (len(gaps) > 1)
    return pd.DataFrame(
        {
            "contrast": result["contrast"].values[contrasts],
            "subgroup": [f"{by['name']} = {each}" for each in labels[places]],
            "subjects": [number(int(n)) for n in result["subgroup_subjects"].values[places]],
            f"{SCALES[result.attrs['scale']].measure} ({confidence_text(result)} interval)": own,
            f"{'ratio to' if ratio else 'less'} the first{adjusted}": against,
        }
    )


def slope_table(result: xr.Dataset) -> pd.DataFrame:
    names, (step, per) = ["slope", "error", "low", "high"], time_step(result)
    if "group_slope" not in result:
        return pd.DataFrame(columns=["group", "per", *names])
    table = pd.DataFrame({name: step * result[f"group_{name}"].values for name in names})
    ends = ["slope", "low", "high"]
    table[ends] = SCALES[result.attrs["scale"]].to_outcome(table[ends])
    return table.assign(group=result["group"].values, per=per)[["group", "per", *names]]


def slope_cells(result: xr.Dataset) -> pd.DataFrame:
    rows, ratio = slope_table(result).iloc[reference_first(result)], is_ratio(result)
    ends = rows[["slope", "low", "high"]].to_numpy(float).tolist()
    heading = f"{'factor' if ratio else 'slope'} per {time_step(result)[1]}"
    return pd.DataFrame(
        {
            "group": [group_called(result, group) for group in rows.index],
            f"{heading} ({confidence_text(result)} interval)": [
                with_interval(slope, low, high, ratio) for slope, low, high in ends
            ],
        }
    )


def mean_table(result: xr.Dataset) -> pd.DataFrame:
    """A row for each reported time and group."""
    names = {"subjects": "subjects", "mean": "mean", "mean_low": "low", "mean_high": "high"}
    means = result[[f"visit_{name}" for name in names]].to_dataframe(["visit", "group"])
    renamed = {f"visit_{name}": short for name, short in names.items()} | {"visit": "time"}
    return means.reset_index().rename(columns=renamed).assign(observed=observed(result).T.ravel())


def observed(result: xr.Dataset) -> np.ndarray:
    """[group, time]. Results before format 4 have none."""
    return result.get("visit_observed", result["visit_mean"] * np.nan).values


def many_have_left(result: xr.Dataset) -> bool:
    """By the table's last time. Subjects who change their group are not counted under one."""
    is_followed = result.attrs["total_observations"] > result.attrs["total_subjects"]
    if not (is_followed and has_course(result)) or is_within_subjects(result):
        return False
    if imputed(result) or is_each_time(result):
        return False
    stayed = result["visit_subjects"].values[:, -1] / result["n_subjects"].values
    return bool(stayed.min() < _MOST_STAYED and np.isfinite(observed(result)).any())


def summary_cells(result: xr.Dataset) -> pd.DataFrame:
    rows = estimate_table(result).query("summary in ['average', 'slope']").copy()
    columns = {"contrast": rows["contrast"].tolist()}
    if has_course(result):
        (step, name), ratio = time_step(result), is_ratio(result)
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
    ratio = is_ratio(result)
    heading = f"{SCALES[result.attrs['scale']].measure} ({confidence_text(result)} interval)"
    ends = rows[["estimate", "low", "high"]].to_numpy(float)
    is_by_time = rows["time"].notna().any() if "time" in rows else True  # a slope is smaller
    usual = decimal_places((rows["high"] - rows["low"]).median()) if is_by_time else None
    columns = {
        heading: [with_interval(each, low, high, ratio, usual) for each, low, high in ends],
        "p": [pvalue_text(each, brief=True) for each in rows["pvalue"]],
    }
    if n_comparisons(result) > 1:
        ends = rows[["low_adjusted", "high_adjusted"]].to_numpy(float)
        columns["adjusted interval"] = [
            interval_text(low, high, ratio, usual) for low, high in ends
        ]
        columns["adjusted p"] = [pvalue_text(each, brief=True) for each in rows["pvalue_adjusted"]]
    return columns


def since_start_cells(result: xr.Dataset) -> pd.DataFrame:
    rows = numbered_rows(result).query("summary == 'since start'")
    when = time_numbers(rows["time"].tolist())
    notes = np.where(rows["time"] < 0, "before the start", "").tolist()
    return pd.DataFrame({since_heading(result): when, **_evidence(result, rows), "": notes})


def since_heading(result: xr.Dataset) -> str:
    unit = unit_name(result.attrs["time_units"]) or unit_name(result.attrs["time_name"])
    return f"{f'{unit}s' if unit else 'time'} since the start"


def visit_cells(result: xr.Dataset) -> pd.DataFrame:
    """Each group has a row at each time."""
    times, name = result["visit"].values, result.attrs["group_name"]
    places = [(group, at) for at in _shown_times(result) for group in reference_first(result)]
    picked, when = tuple(np.transpose(places)), time_texts(result, times.tolist())
    mean, low, high = (result[f"visit_mean{end}"].values[picked] for end in ("", "_low", "_high"))
    known = (high - low)[np.isfinite(high - low)]
    digits = decimal_places(float(np.median(known)) if known.size else np.nan)
    groups = [str(result["group"].values[group]) for group, _ in places]
    counts = [number(int(n)) for n in result["visit_subjects"].values[picked]]
    means = [
        "{} ({} to {})".format(*(amount_text(each, digits) for each in own))
        for own in zip(mean, low, high, strict=True)
    ]
    interval = f"({confidence_text(result)} interval)"
    if not has_course(result):
        heading = f"adjusted {mean_name(result)} {interval}"
        return pd.DataFrame({name: groups, "subjects": counts, heading: means})
    columns = {time_heading(result): [when[at] for _, at in places]}
    if not result.attrs["is_exposure"]:
        columns["group"] = [
            f"{name} = {each}" if has_coded_groups(result) else each for each in groups
        ]
    # A note says if the mean is geometric.
    columns |= {"n": counts, f"{mean_name(result).split()[-1]} {interval}": means}
    if many_have_left(result):
        seen = observed(result)[picked]
        columns["observed"] = ["" if np.isnan(each) else amount_text(each, digits) for each in seen]
    rows = numbered_rows(result).query("summary == 'at'")
    if rows.empty:  # the effect was taken to be the same at all times
        return pd.DataFrame(columns)
    rows = rows.assign(group=result["contrast_group"].values[rows["contrast"]].clip(min=0))
    rows = rows.set_index(["group", "time"]).reindex([(group, times[at]) for group, at in places])
    return pd.DataFrame(columns | _evidence(result, rows))


def _shown_times(result: xr.Dataset) -> list[int]:
    count = result.sizes["visit"]
    if count <= MOST_SHOWN or not is_each_time(result):
        return list(range(count))
    rows, shown = (
        numbered_rows(result).query("summary == 'at'"),
        np.linspace(0, count - 1, MOST_SHOWN).round(),
    )
    clearest = np.searchsorted(result["visit"].values, rows["time"].iloc[rows["pvalue"].argmin()])
    shown[abs(shown - clearest).argmin()] = clearest
    return shown.astype(int).tolist()


def confidence_text(result: xr.Dataset) -> str:
    return f"{100 * result.attrs['confidence']:.10g}%"


def is_ratio(result: xr.Dataset) -> bool:
    return SCALES[result.attrs["scale"]].gives_ratios


# --- What an estimate's Dataset says of its question and its model, for its words and figures.


def model_of(result: xr.Dataset) -> dict[str, Any]:
    return dict(json.loads(result.attrs["model"]))


def imputed(result: xr.Dataset) -> dict[str, Any] | None:
    """See `Imputed`. Results before format 4 have none."""
    return model_of(result).get("imputed")


def subgroups(result: xr.Dataset) -> dict[str, Any] | None:
    """See `Subgroups`."""
    return json.loads(result.attrs.get("subgroups", "null"))


def is_each_time(result: xr.Dataset) -> bool:
    return bool(model_of(result).get("resamples")) and has_course(result)


def has_course(result: xr.Dataset) -> bool:
    return bool(model_of(result)["visits"] != "single")


def effect_varies(result: xr.Dataset) -> bool:
    """Whether the model lets the difference change over time."""
    return has_course(result) and bool(model_of(result)["course_terms"] > 1)


def has_coded_groups(result: xr.Dataset) -> bool:
    """Whether the labels, such as 0 and 1, mean nothing without the covariate's name."""
    return result["group"].dtype.kind in "biuf"


def is_within_subjects(result: xr.Dataset) -> bool:
    return "within" in result["contrast_compares"].values


def n_comparisons(result: xr.Dataset) -> int:
    return max(result.sizes["group"] - 1, 1)


def reference_first(result: xr.Dataset) -> list[int]:
    reference = result.attrs["reference"]
    return sorted(range(result.sizes["group"]), key=lambda group: group != reference)


def group_called(result: xr.Dataset, group: int) -> str:
    return group_label(result, result["group"].values[group])


def time_step(result: xr.Dataset) -> tuple[float, str]:
    """A stretch of time over which a slope can be read, and its name: "year" or "week"."""
    name, length = (
        result.attrs["time_name"],
        result.attrs["domain_stop"] - result.attrs["domain_start"],
    )
    step = 10 ** int(math.log10(length / 2)) if length >= 200 else 1
    unit = unit_name(result.attrs["time_units"]) or unit_name(name)
    if unit and length * SECONDS[unit] >= SECONDS["year"] / 2:
        return SECONDS["year"] / SECONDS[unit], "year"
    unit = unit or ("visit" if name.lower() == "visit" else "")
    if step == 1:
        return 1, unit or f"unit of {name}"
    return step, f"{step:,} {unit}s" if unit else f"{step:,} units of {name}"


def time_heading(result: xr.Dataset) -> str:
    """What goes before a time's number: "week", or else the name of the column."""
    if has_dates(result):
        return "date"
    return unit_name(result.attrs["time_units"]) or str(result.attrs["time_name"])


def risk_name(result: xr.Dataset) -> str:
    """Of a binary outcome, with the level that counts as 1 if that has a name."""
    return f"risk of {event_name(result)}"


def event_name(result: xr.Dataset) -> str:
    event = result.attrs["outcome_event"]
    which = result.attrs.get("threshold") or (event and f"= {event}")
    return f"{outcome_name(result)} {which}".strip()


def is_linked(result: xr.Dataset) -> bool:
    return SCALES[result.attrs["scale"]].link is not None


def mean_name(result: xr.Dataset) -> str:
    if result.attrs["binary"]:
        return "risk"
    return SCALES[result.attrs["scale"]].mean


def question_fields(result: xr.Dataset) -> dict[str, Any]:
    """For the JSON of an estimate, or of a screen of them."""
    attrs = result.attrs
    return {
        "exposure" if attrs["is_exposure"] else "group": attrs["group_name"],
        "scale": attrs["scale"],
        "confidence": attrs["confidence"],
        "adjust": stored_list(result, "adjust"),
        "covariate_uses": covariate_uses(result),
        "baseline": attrs["baseline_rule"] or None,
        "cluster": attrs["cluster"] or None,
        "weights": attrs["weights"] or None,
        "offset": attrs.get("offset") or None,
        "threshold": attrs.get("threshold") or None,
        "population": attrs.get("population", "overlap") if stored_list(result, "adjust") else None,
    }
