"""A test's result as a plain Dataset, which holds no subject's id or readings."""

from __future__ import annotations

import json
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xmed._cohort.layout import TIME, user_name
from xmed._engines.plan import Plan
from xmed._errors import listed
from xmed._readings.blocks import Readings
from xmed._readings.outcomes import Outcome
from xmed._readings.subjects import Subjects
from xmed._results.format import LEVEL, RESULT_STAMP, RESULT_VERSION, labels_array
from xmed._run.med.comparison import Comparison
from xmed._run.med.settings import Settings
from xmed._stats.design import Design
from xmed._stats.med.estimator import ratio
from xmed._stats.med.noise import Noise
from xmed._stats.med.null_curves import NullCurves, holm
from xmed._stats.quantiles import LEVELS
from xmed._version import __version__

_THIN_SHARE_TO_WARN = 0.25


def effect_size(null: NullCurves) -> float:
    between = 2 * null.g[0] @ null.weights
    return float(null.statistics[0] / between) if between > null.tolerance else 0.0


@dataclass(frozen=True)
class PairResult:
    statistic: float = np.nan
    effect_size: float = np.nan
    pvalue: float = np.nan
    reason: str = ""

    @classmethod
    def of(cls, null: NullCurves) -> PairResult:
        return cls(float(null.statistics[0]), effect_size(null), null.pvalue()[0])


def overall(null: NullCurves, readings: Readings, design: Design) -> xr.Dataset:
    groups, statistics = readings.groups, null.statistics
    pvalue, error = null.pvalue()
    return xr.Dataset(
        {
            "statistic": statistics[0],
            "pvalue": pvalue,
            "pvalue_error": error,
            "effect_size": effect_size(null),
            "null_distribution": ("resample", statistics[1:]),
            "n_subjects": ("group", groups.subjects),
            "n_observations": ("group", groups.readings),
            "n_subjects_left_out": ("group", groups.subjects_left_out),
            "n_observations_left_out": ("group", groups.readings_left_out),
            "visits_per_subject": ("group", groups.readings / groups.subjects),
            "mean_visit_time": ("group", design.mean_time),
        },
        coords={"group": labels_array(groups.labels)},
        attrs={
            "exact": int(null.exact),
            "design": design.verdict,
            "design_differs": int(design.differs),
        },
    )


def g_curves(null: NullCurves) -> xr.Dataset:
    g1, g2, g3 = np.where(null.thin > 0, np.nan, null.g)
    energy = np.where(null.thin > 1 - 1e-9, np.nan, null.energy[0])
    curves = {"g1": g1, "g2": g2, "g3": g3, "energy": energy}
    return xr.Dataset({name: ("time", curve) for name, curve in curves.items()})


def over_time(null: NullCurves, comparison: Comparison, time: dict[str, str]) -> xr.Dataset:
    result = g_curves(null).assign_coords(time=("time", comparison.plan.grid, time))
    known = result["energy"].notnull().values
    widening = comparison.resampler.null.widening(comparison.design.subjects)
    adjusted, lower, upper = null.pointwise(widening)
    effect = ratio(null.energy[0], 2 * null.g[0], null.g[0] > null.tolerance)
    variables: dict[str, Any] = {
        "effect": ("time", np.where(known, effect, np.nan)),
        "pvalue_adjusted": ("time", np.where(known, adjusted, np.nan)),
        "null_lower": ("time", lower),
        "null_upper": ("time", upper),
        "differs": ("time", known & (adjusted <= LEVEL)),
        "subjects_in_window": (("group", "time"), comparison.design.subjects),
        "n_observations_outside": ("group", comparison.design.outside),
        "thin_share": null.thin_share,
    }
    if (quantiles := comparison.quantile_curves()) is not None:
        variables["quantiles"] = (("group", "quantile", "time"), quantiles)
        variables["quantile"] = ("quantile", LEVELS)
    return result.assign(variables).assign_attrs(_time_names(time))


def noise(by_group: list[Noise] | None) -> xr.Dataset:
    if by_group is None:
        return xr.Dataset()
    variances = np.array([each.variance for each in by_group])
    added = variances.max() - variances
    return xr.Dataset(
        {"noise_variance": ("group", variances), "noise_added": ("group", added)},
        attrs={"noise_heavy_tailed": int(any(each.heavy_tailed for each in by_group))},
    )


def pairwise(found: dict[tuple[Any, Any], PairResult]) -> xr.Dataset:
    columns = {
        "first": labels_array([pair[0] for pair in found]),
        "second": labels_array([pair[1] for pair in found]),
        **{
            name: np.array([getattr(result, name) for result in found.values()])
            for name in ("statistic", "effect_size", "pvalue")
        },
    }
    columns["pvalue_holm"] = holm(columns["pvalue"])
    columns["reason"] = np.array([result.reason for result in found.values()], object)
    return xr.Dataset({f"pair_{name}": ("pair", column) for name, column in columns.items()})


def time_attributes(cohort: xr.Dataset) -> dict[str, str]:
    attrs = cohort.variables[TIME].attrs
    kept = {name: str(attrs[name]) for name in ("long_name", "units", "origin") if name in attrs}
    return {"long_name": user_name(cohort, TIME), **kept}


def time_names(cohort: xr.Dataset) -> dict[str, str]:
    return _time_names(time_attributes(cohort))


def _time_names(time: dict[str, str]) -> dict[str, str]:
    return {
        "time_name": time["long_name"],
        "time_units": time.get("units", ""),
        "time_origin": time.get("origin", ""),
    }


def settings_attributes(subjects: Subjects, settings: Settings) -> dict[str, Any]:
    libraries = [name for name in ("numpy", "numba", "xarray", "dask") if name in sys.modules]
    versions = {name: sys.modules[name].__version__ for name in libraries}
    return {
        "group_name": subjects.group_name,
        "method": settings.method,
        "kernel": settings.smoothing.kernel,
        "strata": json.dumps([str(name) for name in settings.strata]),
        "n_resamples": settings.n_resamples,
        "seed": str(settings.seed),  # as text, since netCDF has no integer that holds every seed
        "n_subjects_unlabelled": subjects.n_unlabelled,
        "versions": json.dumps({"xmed": __version__, "python": sys.version.split()[0], **versions}),
    }


def assemble(
    parts: list[xr.Dataset],
    test: str,
    outcomes: Sequence[Outcome],
    subjects: Subjects,
    readings: Readings,
    plan: Plan,
    settings: Settings,
) -> xr.Dataset:
    result = xr.Dataset({name: v for part in parts for name, v in part.variables.items()})
    if plan.bandwidth_rule != "none":
        result["bandwidth"] = ("group", plan.bandwidths)
    strata = readings.strata
    result.attrs = {
        RESULT_STAMP: RESULT_VERSION,
        "test": test,
        "outcomes": json.dumps([outcome.name for outcome in outcomes]),
        "outcome_label": outcomes[0].label if len(outcomes) == 1 else "",
        "outcome_units": outcomes[0].units if len(outcomes) == 1 else "",
        **settings_attributes(subjects, settings),
        "engine": settings.engine,
        "noise": settings.noise if isinstance(settings.noise, str) else "known",
        "domain_start": float(plan.grid[0]),
        "domain_stop": float(plan.grid[-1]),
        "n_times": len(plan.grid),
        "domain_rule": plan.domain_rule,
        "bandwidth_rule": plan.bandwidth_rule,
        "n_strata": int(strata.repeats.sum()),
        "n_strata_one_group": strata.n_unmixed,
        **{name: value for part in parts for name, value in part.attrs.items()},
    }
    result.attrs["warnings"] = json.dumps(_warnings(result, readings))
    return result


def _warnings(result: xr.Dataset, readings: Readings) -> list[str]:
    found, attrs, strata = [], result.attrs, readings.strata
    if attrs["design_differs"] and attrs["method"] == "permutation" and attrs["test"] == "med":
        visits = " and ".join(f"{each:.3g}" for each in result["visits_per_subject"].values)
        found.append(
            f"The groups' {attrs['design']} (readings per subject: {visits}), so subjects may "
            "not be exchangeable and the permutation p-value may be too small. Use "
            "method='bootstrap' (--method bootstrap)."
        )
    if attrs.get("noise_heavy_tailed"):
        found.append(
            "The noise is far from Gaussian: a few large jumps dominate its estimated variance. "
            "Adding Gaussian noise can then create a difference, so the p-value may be much too "
            "small. Transform the values (try logarithms), or use noise='equal'."
        )
    if attrs["n_strata_one_group"]:
        stuck = int((strata.repeats * strata.sizes)[~strata.mixed].sum())
        found.append(
            f"{attrs['n_strata_one_group']:,} of {attrs['n_strata']:,} strata hold only one group "
            f"(such as {listed(strata.unmixed_examples)}), so {stuck:,} subjects keep their label "
            "in every permutation."
        )
    if "thin_share" in result and result["thin_share"] > _THIN_SHARE_TO_WARN:
        found.append(
            f"On {float(result['thin_share']):.0%} of the domain a group has fewer than two "
            "subjects in the window, and those times count as zero. Widen the bandwidth, or "
            "narrow the domain."
        )
    if "pair_reason" in result and (failed := np.count_nonzero(result["pair_reason"].values)):
        found.append(f"{failed} pairs of groups could not be compared; see result.pairwise.")
    return found
