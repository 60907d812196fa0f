"""What --json prints."""

from __future__ import annotations

import json
from typing import Any

import xarray as xr

from xmed._api.result import Result
from xmed._api.score_result import ScoreResult
from xmed._results.format import is_score, stored_list
from xmed._results.saving import screen_table

_MED_SETTINGS = (
    "engine",
    "kernel",
    "noise",
    "domain_rule",
    "bandwidth_rule",
    "n_times",
    "detrend_rule",
    "weighting",
    "weighting_rule",
    "design",
)


def result_content(result: Result | ScoreResult) -> dict[str, Any]:
    dataset = result.to_dataset()
    by_group = dataset[[name for name, each in dataset.items() if each.dims == ("group",)]]
    ends = [end for end in ("domain_start", "domain_stop") if f"pair_{end}" in dataset]
    pairwise = result.pairwise.assign(**{end: dataset[f"pair_{end}"].values for end in ends})
    return {
        "statistic": result.statistic,
        "pvalue": result.pvalue,
        **(
            _med_fields(result, dataset)
            if isinstance(result, Result)
            else _score_fields(result, dataset)
        ),
        "n_subjects": int(dataset["n_subjects"].sum()),
        "n_observations": int(dataset["n_observations"].sum()),
        **{name: dataset.attrs[name] for name in ("n_subjects_unlabelled", "method", "time_units")},
        "domain": result.domain,
        "intervals": result.intervals,
        "definition": stored_list(dataset, "definition"),
        "groups": by_group.to_dataframe().reset_index().to_dict("records"),
        "pairwise": pairwise.to_dict("records"),
        "warnings": result.warnings,
    }


def _med_fields(result: Result, dataset: xr.Dataset) -> dict[str, Any]:
    return {
        "pvalue_error": result.pvalue_error,
        "effect_size": result.effect_size,
        "n_resamples": dataset.sizes["resample"],
        "exact": bool(dataset.attrs["exact"]),
        "seed": result.seed,
        "bandwidth": result.bandwidth,
        "thin_share": float(dataset["thin_share"]),
        "strata": stored_list(dataset, "strata"),
        "detrend": bool(dataset.attrs["detrend"]),
        **{name: dataset.attrs[name] for name in _MED_SETTINGS},
    }


def _score_fields(result: ScoreResult, dataset: xr.Dataset) -> dict[str, Any]:
    curve = dataset[["effect", "effect_low", "effect_high"]].isel(pair=0)
    return {
        "log10_pvalue": result.log10_pvalue,
        "parts": result.parts,
        "effect": result.effect,
        "effect_error": result.effect_error,
        "effect_interval": result.effect_interval,
        "effect_over_time": curve.to_dataframe().reset_index().to_dict("records"),
        **_adjustment(dataset),
        "n_clusters": dataset.attrs["n_clusters"] or None,
        "n_subjects_lacking": json.loads(dataset.attrs["n_subjects_lacking"]),
        "balance": result.balance.reset_index().to_dict("records"),
    }


def _adjustment(dataset: xr.Dataset) -> dict[str, Any]:
    return {"adjust": stored_list(dataset, "adjust"), "cluster": dataset.attrs["cluster"] or None}


def screen_content(screen: xr.Dataset) -> dict[str, Any]:
    attrs = screen.attrs
    own = (
        _adjustment(screen)
        if is_score(screen)
        else {"seed": int(attrs["seed"]), "n_resamples": attrs["n_resamples"]}
    )
    return {
        "method": attrs["method"],
        **own,
        "groups": screen["group"].values.tolist(),
        "definition": stored_list(screen, "definition"),
        "warnings": stored_list(screen, "warnings"),
        "outcomes": screen_table(screen).to_dict("records"),
    }
