"""A score test's result as a plain Dataset, which holds no subject's id or readings."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtri_exp

from xmed._core.choices import PARTS
from xmed._report.comparability import comparability_variables, roles_attributes
from xmed._report.format import RESULT_STAMP, RESULT_VERSION, labels_array
from xmed._report.result import time_attributes
from xmed._score.run import Comparison, ScoreFindings
from xmed._study.arithmetic.blocks import LEVELS
from xmed._study.arithmetic.multiplicity import LEVEL, SMALLEST_PVALUE, holm
from xmed._study.groups import pairs_to_compare
from xmed._study.question import Call
from xmed._study.roles import Roles

EFFECT_COLUMNS = ("effect", "effect_error", "effect_low", "effect_high")


def pvalue_of(logarithm: Any) -> Any:
    return np.maximum(np.exp(logarithm), SMALLEST_PVALUE)


def effects_of(pair: Comparison, turned: bool) -> np.ndarray:
    """[estimate, error, low, high; overall and each time]. `turned` puts the second group first."""
    assert pair.effects is not None
    return pair.effects[[0, 1, 3, 2]] * [[-1], [1], [-1], [-1]] if turned else pair.effects


def claims(overall: Comparison | None, pair: Comparison | None) -> dict[str, Any]:
    """Of one row in a table of pairs or outcomes."""
    return {
        "effect_pvalue": float(pvalue_of(pair.effect_log_pvalue if pair else np.nan)),
        "differs_in": ", ".join(overall.differs_in) if overall else "",
    }


def claim_columns(rows: Sequence[dict[str, Any]], adjusted: np.ndarray) -> dict[str, np.ndarray]:
    """From each row's `claims`. A row claims nothing unless its `adjusted` p is small."""
    parts = [row["differs_in"] if p <= LEVEL else "" for row, p in zip(rows, adjusted, strict=True)]
    pvalues = np.array([row["effect_pvalue"] for row in rows], float)
    return {"effect_pvalue": pvalues, "differs_in": np.array(parts, object)}


def summary(
    overall: Comparison | None, pair: Comparison | None, turned: bool = False
) -> dict[str, float]:
    """The numbers of one row in a table of outcomes or of pairs; NaN if it was not tested."""
    log_pvalue = overall.pvalues.overall if overall else np.nan
    parts = overall.pvalues.adjusted if overall else np.full(len(PARTS), np.nan)
    effects = np.full(4, np.nan) if pair is None else effects_of(pair, turned)[:, 0]
    return {
        **dict(zip(EFFECT_COLUMNS, effects, strict=True)),
        "statistic": abs(ndtri_exp(log_pvalue - np.log(2))),
        "pvalue": pvalue_of(log_pvalue),
        "log10_pvalue": log_pvalue / np.log(10),
        **{f"pvalue_{name}": p for name, p in zip(PARTS, pvalue_of(parts), strict=True)},
    }


def settings_attributes(roles: Roles) -> dict[str, Any]:
    return {
        "test": "score",
        "method": "score",
        **roles_attributes(roles),
        "shift_checked": 1,
    }


def as_dataset(found: ScoreFindings, call: Call) -> xr.Dataset:
    overall, groups, described = found.overall, found.overall.groups, found.overall.descriptives
    assert described is not None
    numbers, logs = summary(overall, None), overall.pvalues
    variables = {
        **{name: numbers[name] for name in ("statistic", "pvalue", "log10_pvalue")},
        "part_pvalue": ("part", pvalue_of(logs.adjusted)),
        "part_log10_pvalue": ("part", logs.adjusted / np.log(10)),
        "part_log10_pvalue_raw": ("part", logs.raw / np.log(10)),
        "part_tested": ("part", logs.tested),
        "n_subjects": ("group", groups.subjects),
        "n_observations": ("group", groups.readings),
        "n_subjects_left_out": ("group", groups.subjects_left_out + overall.n_incomplete),
        "n_subjects_incomplete": ("group", overall.n_incomplete),
        "n_observations_left_out": ("group", groups.readings_left_out),
        "n_observations_outside": ("group", overall.n_outside),
        "visits_per_subject": ("group", groups.readings / groups.subjects),
        "quantiles": (("group", "quantile", "time"), described.quantiles),
        "subjects_in_window": (("group", "time"), described.subjects),
        **_pairs(found, len(described.times)),
        **comparability_variables(overall.comparability, found.roles, call),
        **_crude(found),
    }
    coords = {
        "part": labels_array(PARTS),
        "group": labels_array(groups.labels),
        "time": ("time", described.times, time_attributes(call.cohort)),
        "quantile": LEVELS,
    }
    attrs = {
        RESULT_STAMP: RESULT_VERSION,
        **settings_attributes(found.roles),
        "differs_in": ", ".join(overall.differs_in),
        "binary": int(overall.binary),
        "detrended": overall.detrended,
        "outcomes": json.dumps([found.outcome.name]),
        "outcome_label": found.outcome.label,
        "outcome_units": found.outcome.units,
        "group_name": groups.name,
        "domain_start": float(groups.first_time.min()),
        "domain_stop": float(groups.last_time.max()),
        "shared_start": float(groups.first_time.max()),
        "shared_stop": float(groups.last_time.min()),
        "n_periods": overall.n_periods,
        "n_terms": overall.n_terms,
        "n_clusters": overall.n_clusters,
        "n_subjects_unlabelled": found.n_unlabelled,
        "n_subjects_lacking": json.dumps(overall.lacking),
        "warnings": json.dumps(list(_cautions(found))),
    }
    return xr.Dataset(variables, coords, attrs)


def _pairs(found: ScoreFindings, n_times: int) -> dict[str, Any]:
    labels = labels_array(found.overall.groups.labels)
    contrasts = pairs_to_compare(len(labels), found.roles.reference)
    first, second = np.array(contrasts).T
    keys = [(min(each), max(each)) for each in contrasts]
    tested = [found.pairs.get(key) for key in keys]
    rows = list(map(summary, tested, tested, first > second))
    columns = {"first": labels[first], "second": labels[second]}
    columns |= {name: np.array([row[name] for row in rows]) for name in rows[0]}
    columns["pvalue_holm"] = holm(columns["pvalue"])
    columns["reason"] = np.array([found.failures.get(key, "") for key in keys], object)
    columns |= claim_columns(list(map(claims, tested, tested)), columns["pvalue_holm"])
    curves = np.full((len(tested), 4, n_times), np.nan)
    for curve, each, turned in zip(curves, tested, first > second, strict=True):
        if each is not None:
            curve[:] = effects_of(each, turned)[:, 1:]
    over_time = dict(zip(EFFECT_COLUMNS, curves.swapaxes(0, 1), strict=True))
    over_time["differs"] = (over_time["effect_low"] > 1e-9) | (over_time["effect_high"] < -1e-9)
    return {
        **{f"pair_{name}": ("pair", column) for name, column in columns.items()},
        **{name: (("pair", "time"), curve) for name, curve in over_time.items()},
    }


def _crude(found: ScoreFindings) -> dict[str, Any]:
    """The same subjects' answers, with no covariates or weights."""
    if found.overall.crude is None:
        return {}
    contrasts = pairs_to_compare(len(found.roles.labels), found.roles.reference)
    effects = np.full((len(contrasts), 3), np.nan)  # the estimate and its interval's ends
    for row, (first, second) in zip(effects, contrasts, strict=True):
        if (pair := found.pairs.get((min(first, second), max(first, second)))) and pair.crude:
            row[:] = effects_of(pair.crude, first > second)[[0, 2, 3], 0]
    return {
        "crude_log10_pvalue": found.overall.crude.pvalues.overall / np.log(10),
        "crude_effect": (("pair", "crude_number"), effects),
    }


def _cautions(found: ScoreFindings) -> Iterator[str]:
    overall, labels = found.overall, found.overall.groups.labels
    yield from (each.sentence for each in overall.cautions)
    said = {each.kind for each in overall.cautions}
    for (first, second), pair in found.pairs.items():
        for each in pair.cautions:
            if each.kind not in said:
                said.add(each.kind)
                yield f"For {labels[first]!r} against {labels[second]!r}: {each.sentence}"
    if failed := len(found.failures):
        count = f"{failed} of the {failed + len(found.pairs)} pairs of groups"
        yield f"{count} could not be compared; see result.pairwise."
