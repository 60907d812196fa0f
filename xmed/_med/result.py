"""What the paper's test finds, and the same as a Dataset that holds no subject's readings."""

from __future__ import annotations

import json
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xmed._med.arithmetic.defaults import Coverage
from xmed._med.arithmetic.estimator import ratio
from xmed._med.arithmetic.inference import NullCurves
from xmed._med.arithmetic.noise import variances_to_add
from xmed._med.cautions import cautions_of
from xmed._med.run import MedFindings
from xmed._med.settings import MedSettings
from xmed._report.format import RESULT_STAMP, RESULT_VERSION, labels_array
from xmed._study.arithmetic.blocks import LEVELS
from xmed._study.arithmetic.multiplicity import LEVEL, holm
from xmed._study.question import Call
from xmed._study.subjects import Subjects

_PAIR_NUMBERS = "statistic", "effect_size", "pvalue", "domain_start", "domain_stop"


def as_dataset(found: MedFindings, time: dict[str, str]) -> xr.Dataset:
    """`time` is the attributes of the time coordinate."""
    plan, variables, intervals = found.approach.plan, _overall(found), []
    curves = _g_curves(found.null)
    if found.coverage is None:
        variables |= {name: curve[0] for name, curve in curves.items()}
    else:
        variables |= {name: ("time", curve) for name, curve in curves.items()}
        variables |= _over_time(found, found.coverage, ~np.isnan(curves["energy"]))
        variables["time"] = ("time", plan.grid, time)
        intervals = found.coverage.stretches(plan, variables["differs"][1], curves["energy"])
    if found.noise is not None:
        variables["noise_variance"] = ("group", [each.variance for each in found.noise])
        variables["noise_added"] = ("group", variances_to_add(found.noise))
    if found.pairs:
        variables |= _pairwise(found)
    if plan.bandwidth_rule != "none":
        variables["bandwidth"] = ("group", plan.bandwidths)
    return xr.Dataset(variables, attrs=_attributes(found) | {"intervals": json.dumps(intervals)})


def keywords_of(found: MedFindings, call: Call) -> dict[str, Any]:
    """The keywords that give these findings again, with the allowances made for follow-up."""
    names, approach, settings = (
        [each.name for each in found.outcomes],
        found.approach,
        found.settings,
    )
    if approach.trend is not None:
        settings = replace(settings, detrend=True)
    if approach.weighting_rule:
        settings = replace(settings, weighting=approach.weighting)
    if not settings.adapts:  # an old checkpoint's choices, which are no longer the defaults
        start, stop = approach.plan.grid[[0, -1]]
        if settings.grid is None and start < stop:
            settings = replace(settings, domain=(start, stop))
        if found.noise is not None:
            settings = replace(settings, noise=tuple(each.variance for each in found.noise))
    return {"value": names if len(names) > 1 else names[0], **settings.keywords(call)}


def settings_attributes(subjects: Subjects, settings: MedSettings) -> dict[str, Any]:
    return {
        "group_name": subjects.group_name,
        "method": settings.method,
        "resamples_are": settings.null.resamples_are,
        "kernel": settings.kernel,
        "strata": json.dumps([str(name) for name in settings.strata]),
        "n_resamples": settings.n_resamples,
        "seed": str(settings.seed),  # as text, since netCDF has no integer that holds every seed
        "n_subjects_unlabelled": subjects.n_unlabelled,
    }


def _overall(found: MedFindings) -> dict[str, Any]:
    groups, null = found.readings.groups, found.null
    pvalue, error = null.pvalue()
    return {
        "statistic": null.statistics[0],
        "pvalue": pvalue,
        "pvalue_error": error,
        "effect_size": null.effect_size,
        "null_distribution": ("resample", null.statistics[1:]),
        "n_subjects": ("group", groups.subjects),
        "n_observations": ("group", groups.readings),
        "n_subjects_left_out": ("group", groups.subjects_left_out),
        "n_observations_left_out": ("group", groups.readings_left_out),
        "visits_per_subject": ("group", groups.readings / groups.subjects),
        "mean_visit_time": ("group", found.approach.design.mean_time),
        "group": ("group", labels_array(groups.labels)),
    }


def _g_curves(null: NullCurves) -> dict[str, np.ndarray]:
    g1, g2, g3 = np.where(null.thin > 0, np.nan, null.g)
    energy = np.where(null.thin > 1 - 1e-9, np.nan, null.energy[0])
    return {"g1": g1, "g2": g2, "g3": g3, "energy": energy}


def _over_time(found: MedFindings, coverage: Coverage, known: np.ndarray) -> dict[str, Any]:
    null = found.null
    adjusted, lower, upper = null.pointwise(found.settings.null.widening(coverage.subjects))
    effect = ratio(null.energy[0], 2 * null.g[0], null.g[0] > null.tolerance)
    variables: dict[str, Any] = {
        "effect": ("time", np.where(known, effect, np.nan)),
        "pvalue_adjusted": ("time", np.where(known, adjusted, np.nan)),
        "null_lower": ("time", lower),
        "null_upper": ("time", upper),
        "differs": ("time", known & coverage.observed(found.approach.plan) & (adjusted <= LEVEL)),
        "weight": ("time", null.weights),
        "subjects_in_window": (("group", "time"), coverage.subjects),
        "n_observations_outside": ("group", coverage.outside),
        "thin_share": null.thin_share,
    }
    if found.quantiles is not None:
        variables["quantiles"] = (("group", "quantile", "time"), found.quantiles)
        variables["quantile"] = ("quantile", LEVELS)
    return variables


def _pairwise(found: MedFindings) -> dict[str, Any]:
    labels, pairs = found.subjects.labels, found.pairs
    columns = {
        "first": labels_array([labels[pair.first] for pair in pairs]),
        "second": labels_array([labels[pair.second] for pair in pairs]),
        **{name: np.array([getattr(pair, name) for pair in pairs]) for name in _PAIR_NUMBERS},
        "pvalue_holm": holm(np.array([pair.pvalue for pair in pairs])),
        "reason": np.array([pair.reason for pair in pairs], object),
    }
    return {f"pair_{name}": ("pair", column) for name, column in columns.items()}


def _attributes(found: MedFindings) -> dict[str, Any]:
    outcomes, settings, approach = found.outcomes, found.settings, found.approach
    plan, strata = approach.plan, found.readings.strata
    attrs = {
        RESULT_STAMP: RESULT_VERSION,
        "test": "energy" if found.coverage is None else "med",
        "outcomes": json.dumps([outcome.name for outcome in outcomes]),
        "outcome_label": outcomes[0].label if len(outcomes) == 1 else "",
        "outcome_units": outcomes[0].units if len(outcomes) == 1 else "",
        **settings_attributes(found.subjects, settings),
        "engine": settings.engine,
        "noise": settings.noise if isinstance(settings.noise, str) else "known",
        "domain_start": float(plan.grid[0]),
        "domain_stop": float(plan.grid[-1]),
        "n_times": len(plan.grid),
        "domain_rule": plan.domain_rule,
        "bandwidth_rule": plan.bandwidth_rule,
        "detrend": int(approach.trend is not None),
        "detrend_rule": approach.detrend_rule,
        "weighting": approach.weighting,
        "weighting_rule": approach.weighting_rule,
        "n_strata": int(strata.repeats.sum()),
        "n_strata_one_group": strata.n_unmixed,
        "exact": int(found.null.exact),
        "design": approach.design.verdict,
        "design_differs": int(approach.design.differs),
        "warnings": json.dumps([each.sentence for each in cautions_of(found)]),
    }
    if found.noise is not None:
        attrs["noise_heavy_tailed"] = int(any(each.heavy_tailed for each in found.noise))
    return attrs
