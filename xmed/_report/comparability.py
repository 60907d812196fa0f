"""What any adjusted or weighted result says of who was compared, and how alike they were."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from xmed._cohort.definition import counted
from xmed._cohort.layout import SUBJECT, find_covariate
from xmed._cohort.select import where_without_ids
from xmed._report.format import labels_array, stored_list
from xmed._report.text import group_label, joined, number, some_of, with_uses
from xmed._study.groups import choose_groups, plain_label
from xmed._study.question import Call

if TYPE_CHECKING:
    from xmed._study.adjustment import Comparability
    from xmed._study.roles import Covariate, Roles

BALANCED = 0.1  # standard deviations
MOST_BALANCE_ROWS = 25  # in a figure or a table of the report
_MOST_STEPS, _MOST_IN_TEXT = 12, 12
_POPULATIONS = {
    "overlap": "subjects who might well have been in {any} group",
    "all": "all the subjects",
    "exposed": "subjects like those {exposed}",
}


def roles_attributes(roles: Roles) -> dict[str, Any]:
    """What a test and its screen record of the roles."""
    return {
        "adjust": json.dumps([each.name for each in roles.covariates]),
        "baseline_rule": roles.baseline_rule,
        "cluster": roles.cluster.name if roles.cluster else "",
        "reference": json.dumps(roles.reference_label),
        "weights": roles.weights.name if roles.weights else "",
    }


def comparability_variables(
    found: Comparability | None, roles: Roles, call: Call
) -> dict[str, Any]:
    """For a result's Dataset. Where groups change within subjects, everyone counts as one."""
    from xmed._study.arithmetic.blocks import effective_sizes

    if found is None:
        return {}
    by_group = "everyone" if roles.exposure_by_reading else "group"
    excluded = _not_meeting_where(call, roles) | found.excluded
    variables: dict[str, Any] = {
        "exclusion": labels_array(list(excluded)),
        "n_subjects_excluded": (("exclusion", by_group), np.array(list(excluded.values()))),
        "effective_sample_size": (by_group, effective_sizes(found.weights)),
    }
    if found.propensities is None:
        return variables
    covariates, balance = roles.covariates, found.balance
    levels = [_level_name(c, each.code) for c, each in zip(covariates, balance, strict=True)]
    variables |= {
        "covariate": labels_array([each.name for each in covariates]),
        "balance_kind": ("covariate", np.array([each.kind for each in covariates], object)),
        "balance_level": ("covariate", np.array(levels, object)),
        "propensity_counts": (("group", "propensity_bin"), found.propensities),
        "propensity_reference": roles.reference_or_usual,
    }
    for at, stage in enumerate(("before", "after")):
        means = [each.means[at] for each in balance]
        variables[f"balance_mean_{stage}"] = (("covariate", "group"), means)
        variables[f"balance_{stage}"] = ("covariate", [each.differences[at] for each in balance])
    return variables


def _not_meeting_where(call: Call, roles: Roles) -> dict[str, np.ndarray]:
    whole, name = call.whole_cohort, call.question.group
    if whole.sizes[SUBJECT] == call.cohort.sizes[SUBJECT]:
        return {}

    def sizes(cohort: xr.Dataset) -> np.ndarray:
        if name is None or roles.exposure_by_reading:
            return np.array([cohort.sizes[SUBJECT]])
        codes, _ = choose_groups(find_covariate(cohort, name), name, roles.labels)
        return np.bincount(codes[codes >= 0], minlength=len(roles.labels))

    conditions = " and ".join(where_without_ids(call.cohort, call.options["where"]))
    return {f"not {conditions}": sizes(whole) - sizes(call.cohort)}


def _level_name(covariate: Covariate, code: int | None) -> str:
    if code is None or covariate.levels is None:
        return ""
    return "(rare levels)" if code < 0 else str(plain_label(covariate.levels[code]))


def adjusted_clause(result: xr.Dataset) -> str:
    """Words to end a claim with, such as ", adjusted for age and sex"."""
    names, weights = stored_list(result, "adjust"), result.attrs["weights"]
    clauses = [f"adjusted for {some_of(names)}"] if names else []
    clauses += [f"weighted by {weights}"] if weights else []
    return "".join(f", {each}" for each in clauses)


def population_text(result: xr.Dataset) -> str:
    """Whom an adjusted answer is about."""
    labels, exposed = result["group"].values.tolist(), ""
    if (population := result.attrs.get("population", "overlap")) == "exposed":
        reference = json.loads(result.attrs["population_reference"])
        others = [each for each in labels if str(each) != str(reference)]
        exposed = f"with {group_label(result, others[0])}" if len(labels) == 2 else ""
        exposed = exposed or f"who do not have {group_label(result, reference)}"
    return _POPULATIONS[population].format(
        any="either" if len(labels) == 2 else "any", exposed=exposed
    )


def adjustment_rows(result: xr.Dataset) -> dict[str, str]:
    """The settings that a test and a screen have in common."""
    names = stored_list(result, "adjust")
    rows = {"adjusted for": with_uses(result, names)} if names else {}
    if result.attrs["baseline_rule"]:
        rows["baseline"] = (
            f"{result.attrs['baseline_rule']}; only later readings, after time zero, were tested"
        )
    rows |= weights_row(result)
    if result.attrs["cluster"]:
        count = result.attrs.get("n_clusters")
        rows["clusters"] = result.attrs["cluster"] + (f" ({count:,})" if count else "")
    return rows


def weights_row(result: xr.Dataset) -> dict[str, str]:
    name = result.attrs["weights"]
    if not name or "effective_sample_size" not in result:
        return {"weights": name} if name else {}
    return {"weights": f"{name}; {effective_text(result)}"}


def effective_text(result: xr.Dataset) -> str:
    sizes = [f"{each:,.0f}" for each in result["effective_sample_size"].values]
    return f"the effective sample size{'s are' if len(sizes) > 1 else ' is'} {joined(sizes)}"


def lacking_counts(result: xr.Dataset) -> dict[str, int]:
    """For the row of what was left out. Many covariates' counts would overlap, and fill a page."""
    lacking = json.loads(result.attrs["n_subjects_lacking"])
    if len(lacking) > _MOST_STEPS:
        return {
            f"subjects who lack any of {len(lacking):,} covariates": int(
                result["n_subjects_incomplete"].sum()
            )
        }
    return {f"subjects with no {name}": count for name, count in lacking.items()}


def balance_table(result: xr.Dataset) -> pd.DataFrame:
    names: Any = result["covariate"].values if "covariate" in result.dims else []
    index = pd.Index([str(name) for name in names], name="covariate")
    if index.empty:
        return pd.DataFrame(columns=["level", "before", "after"], index=index)
    columns = {name: result[f"balance_{name}"].values for name in ("level", "before", "after")}
    for stage in ("before", "after"):
        by_group = zip(result["group"].values, result[f"balance_mean_{stage}"].T, strict=True)
        columns |= {f"mean_{stage}_{label}": means.values for label, means in by_group}
    return pd.DataFrame(columns, index)


def balance_names(result: xr.Dataset) -> list[str]:
    pairs = zip(result["covariate"].values, result["balance_level"].values, strict=True)
    return [f"{name} = {level}" if level else str(name) for name, level in pairs]


def worst_balanced(result: xr.Dataset, most: int) -> xr.Dataset:
    """With only so many covariates: if there are more, those that differ most after weighting."""
    if result.sizes["covariate"] <= most:
        return result
    # Overlap weights leave gaps that differ only by rounding, so those before break the ties.
    gaps = result["balance_before"].values, result["balance_after"].values.round(2)
    return result.isel(covariate=np.lexsort(np.negative(gaps))[:most])


def balance_cells(result: xr.Dataset, with_means_after: bool = True) -> pd.DataFrame:
    columns, kinds = {"covariate": balance_names(result)}, result["balance_kind"].values
    for stage, mean in (("before", "mean"), ("after", "weighted mean")):
        means = result[f"balance_mean_{stage}"].values.T
        if stage == "before" or with_means_after:
            for label, own in zip(result["group"].values, means, strict=True):
                columns[f"{mean} in {group_label(result, label)}"] = list(
                    map(_mean_text, kinds, own)
                )
        gaps = result[f"balance_{stage}"].values
        columns[f"gap {stage} (SDs)"] = [f"{gap:.2f}" if gap < 100 else ">100" for gap in gaps]
    return pd.DataFrame(columns)


def brief_balance(result: xr.Dataset) -> list[pd.DataFrame]:
    """For the terminal and notebooks: one table, or none without covariates."""
    if "covariate" not in result.dims:
        return []
    cells = balance_cells(worst_balanced(result, _MOST_IN_TEXT), with_means_after=False)
    if len(cells) < (count := result.sizes["covariate"]):
        cells = cells.rename(columns={"covariate": f"least balanced of {count:,}"})
    return [cells]


def balance_summary(result: xr.Dataset) -> str:
    before, after = (result[f"balance_{stage}"].values for stage in ("before", "after"))
    return (
        f"Of {counted(len(before), 'covariate')}, {np.count_nonzero(before > BALANCED):,} differed "
        f"by over {BALANCED} standard deviations (SDs) before weighting, and "
        f"{np.count_nonzero(after > BALANCED):,} after. The widest gap went from "
        f"{min(before.max(), 100):.2f} to {min(after.max(), 100):.2f}."
    )


def _mean_text(kind: str, mean: float) -> str:
    if kind == "date":
        return str(np.datetime64(round(mean), "D"))
    return f"{mean:.1%}" if kind == "level" else number(mean)


def flow_cells(result: xr.Dataset) -> pd.DataFrame:
    """The subjects of each group, from the cohort to the analysis."""
    reasons, counts = result["exclusion"].values.tolist(), result["n_subjects_excluded"].values
    if len(reasons) > _MOST_STEPS:
        rare = np.argsort(-counts[1:].sum(axis=1), kind="stable")[_MOST_STEPS - 2 :] + 1
        reasons = [*np.delete(reasons, rare), f"any of {len(rare):,} other reasons"]
        counts = np.vstack([np.delete(counts, rare, axis=0), counts[rare].sum(axis=0)])
    heads, analysed = ["subjects"], np.array([result.attrs.get("total_subjects", 0)])
    if counts.shape[1] > 1:
        heads = [group_label(result, each) for each in result["group"].values]
        analysed = result["n_subjects"].values
    rows = {
        "in the cohort": analysed + counts.sum(axis=0),
        **{f"left out: {reason}": own for reason, own in zip(reasons, counts, strict=True)},
        "analysed": analysed,
        "effective sample size": np.rint(result["effective_sample_size"].values).astype(int),
    }
    cells = [[step, *map(number, own)] for step, own in rows.items()]
    return pd.DataFrame(cells, columns=["", *heads])


def side_by_side(rows: Mapping[str, Sequence[str]]) -> pd.DataFrame:
    """Each row has the crude answer, and then the adjusted one."""
    return pd.DataFrame(
        [[name, *both] for name, both in rows.items()], columns=["", "crude", "adjusted"]
    )
