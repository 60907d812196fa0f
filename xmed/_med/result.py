"""What the paper's test finds, and the same as a Dataset that holds no subject's readings."""

from __future__ import annotations

import json
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xmed._med.arithmetic.defaults import Coverage
from xmed._med.arithmetic.differences import QuantileDifferences
from xmed._med.arithmetic.estimator import ratio
from xmed._med.arithmetic.inference import NullCurves
from xmed._med.arithmetic.noise import variances_to_add
from xmed._med.cautions import cautions_of
from xmed._med.nulls import RESAMPLED
from xmed._med.run import MedFindings
from xmed._med.settings import MedSettings
from xmed._report.comparability import comparability_variables, roles_attributes
from xmed._report.format import RESULT_STAMP, RESULT_VERSION, labels_array
from xmed._report.result import time_attributes
from xmed._study.arithmetic.blocks import LEVELS
from xmed._study.arithmetic.multiplicity import LEVEL, holm
from xmed._study.question import Call
from xmed._study.roles import Roles
from xmed._study.subjects import Subjects

_PAIR_NUMBERS = "statistic", "effect_size", "pvalue", "domain_start", "domain_stop"


def as_dataset(found: MedFindings, call: Call) -> xr.Dataset:
    plan, variables, intervals = found.approach.plan, _overall(found), []
    curves = _g_curves(found.null)
    if found.coverage is None:
        variables |= {name: curve[0] for name, curve in curves.items()}
    else:
        variables |= {name: ("time", curve) for name, curve in curves.items()}
        variables |= _over_time(found, found.coverage, ~np.isnan(curves["energy"]))
        variables["time"] = ("time", plan.grid, time_attributes(call.cohort))
        intervals = found.coverage.stretches(plan, variables["differs"][1], curves["energy"])
    if found.noise is not None:
        variables["noise_variance"] = ("group", [each.variance for each in found.noise])
        variables["noise_added"] = ("group", variances_to_add(found.noise))
    if found.pairs:
        variables |= _pairwise(found)
    if plan.bandwidth_rule != "none":
        variables["bandwidth"] = ("group", plan.bandwidths)
    if found.selection is not None:
        variables["n_subjects_incomplete"] = ("group", found.selection.n_incomplete)
    variables |= _differences(found.differences, found.subjects.labels)
    if found.adjustment is not None:
        variables |= comparability_variables(found.adjustment.comparability, found.roles, call)
    if crude := found.crude:
        variables |= {
            "crude_log10_pvalue": crude.log10_pvalue,
            "crude_effect_size": crude.effect_size,
        }
        if crude.differences and found.differences:
            dims = "crude_number", "contrast", "quantile"
            variables["crude_quantile_difference"] = dims, crude.differences.table[[0, 2, 3]]
    return xr.Dataset(variables, attrs=_attributes(found) | {"intervals": json.dumps(intervals)})


def keywords_of(found: MedFindings, call: Call) -> dict[str, Any]:
    """The keywords that give these findings again, with the allowances made for follow-up."""
    names = [each.name for each in found.outcomes]
    approach, settings = found.approach, found.settings
    if approach.trend is not None:
        settings = replace(settings, detrend=True)
    if approach.weighting_rule:
        settings = replace(settings, weighting=approach.weighting)
    # An old checkpoint's choices are no longer the defaults. With a grid, all times are read.
    is_old = settings.reads_all_times and (settings.domain or not settings.adapts)
    if is_old and len(approach.plan.grid) > 1:
        settings = replace(settings, domain=None, grid=approach.plan.grid)
    if not settings.adapts and found.noise is not None:
        settings = replace(settings, noise=tuple(each.variance for each in found.noise))
    return {"value": names if len(names) > 1 else names[0], **settings.keywords(call)}


def settings_attributes(subjects: Subjects, roles: Roles, settings: MedSettings) -> dict[str, Any]:
    return {
        "group_name": subjects.group_name,
        "method": settings.method,
        "resamples_are": settings.null.resamples_are,
        "kernel": settings.kernel,
        "strata": json.dumps([str(name) for name in settings.strata]),
        "n_resamples": settings.n_resamples if settings.method in RESAMPLED else 0,
        "seed": str(settings.seed),  # as text, since netCDF has no integer that holds every seed
        "n_subjects_unlabelled": subjects.n_unlabelled,
        **roles_attributes(roles),
        "null_rule": settings.null_rule,
        "population": roles.population,
        "population_reference": json.dumps(roles.labels[roles.reference_or_usual]),
    }


def _overall(found: MedFindings) -> dict[str, Any]:
    groups, null = found.readings.groups, found.null
    pvalue, error = null.pvalue()
    incomplete = found.selection.n_incomplete if found.selection else 0
    return {
        "statistic": null.statistics[0],
        "pvalue": pvalue,
        "pvalue_error": error,
        "effect_size": null.effect_size,
        "log10_pvalue": null.log10_pvalue,
        "null_distribution": ("resample", null.null_statistics),
        "n_subjects": ("group", groups.subjects),
        "n_observations": ("group", groups.readings),
        "n_subjects_left_out": ("group", groups.subjects_left_out + incomplete),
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
    null, outside = found.null, found.selection.n_outside if found.selection else 0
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
        "n_observations_outside": ("group", coverage.outside + outside),
        "thin_share": null.thin_share,
    }
    if found.quantiles is not None:
        variables["quantiles"] = (("group", "quantile", "time"), found.quantiles)
        variables["quantile"] = ("quantile", LEVELS)
    return variables


def _differences(found: QuantileDifferences | None, labels: list[Any]) -> dict[str, Any]:
    if found is None:
        return {}
    others = [group for group in range(len(labels)) if group != found.reference]
    names = (f"quantile_difference{end}" for end in ("", "_error", "_low", "_high"))
    return {
        "contrast": labels_array([f"{labels[at]} - {labels[found.reference]}" for at in others]),
        "contrast_group": ("contrast", others),
        "contrast_reference": found.reference,
        **{n: (("contrast", "quantile"), own) for n, own in zip(names, found.table, strict=True)},
    }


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
        **settings_attributes(found.subjects, found.roles, settings),
        "n_clusters": found.readings.units.count * found.readings.units.clustered,
        "n_subjects_lacking": json.dumps(found.selection.lacking if found.selection else {}),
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
