"""What stored results have in common: format stamps, upgrades, labels and lists."""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from xmed._core.choices import PARTS
from xmed._core.errors import InputError
from xmed._study.arithmetic.multiplicity import LEVEL, runs

RESULT_STAMP, RESULT_VERSION = "xmed_result_version", 4
SCREEN_STAMP, SCREEN_VERSION = "xmed_screen_version", 4


def labels_array(labels: Sequence[Any]) -> np.ndarray:
    """Numbers as numbers, and anything else as text of the kind that zarr stores portably."""
    if all(isinstance(label, int | float) for label in labels):
        return np.array(labels)
    return np.array([str(label) for label in labels], object)


def stored_list(result: xr.Dataset, name: str) -> list[str]:
    """An attribute that holds a list. It is JSON, which every file format keeps whole."""
    return list(json.loads(result.attrs[name]))


def require_stamp(result: Any, stamp: str, version: int, what: str) -> None:
    if not isinstance(result, xr.Dataset) or stamp not in result.attrs:
        raise InputError(f"This is not {what}: it has no attribute {stamp}.")
    if result.attrs[stamp] not in range(1, version + 1):
        raise InputError(
            f"This result has format version {result.attrs[stamp]}, and this xmed reads up to "
            f"version {version}. Upgrade xmed."
        )


def upgraded(result: xr.Dataset) -> xr.Dataset:
    """A result or a screen in the current format."""
    stamp = SCREEN_STAMP if SCREEN_STAMP in result.attrs else RESULT_STAMP
    if result.attrs[stamp] == 1:
        result = _from_format_1(result, stamp)
    if result.attrs[stamp] == 2:
        upgrade = _score_from_format_2 if result.attrs["test"] == "score" else _med_from_format_2
        result = upgrade(result).assign_attrs({stamp: 3})
    if result.attrs[stamp] == 3:
        result = _from_format_3(result).assign_attrs({stamp: 4})
    return result


def _from_format_3(result: xr.Dataset) -> xr.Dataset:
    """No method had weights, and the paper's test had no covariates, clusters or reference."""
    usual: dict[str, Any] = {"weights": ""}
    if result.attrs.get("test") in ("med", "energy"):
        usual |= {"adjust": "[]", "baseline_rule": "", "cluster": "", "reference": "null"}
        usual |= {"n_subjects_lacking": "{}", "null_rule": "", "population": "overlap"}
    return result.assign_attrs(usual)


def _med_from_format_2(result: xr.Dataset) -> xr.Dataset:
    """It did not keep the times of the visits, so its intervals end at grid times."""
    if "outcome" in result.dims:
        return result.assign(caution=xr.full_like(result["outcome"], "", object))
    found = runs(result["differs"].values) if "differs" in result else []
    intervals = [result["time"].values[list(ends)].tolist() for ends in found]
    return result.assign_attrs(intervals=json.dumps(intervals))


def _score_from_format_2(result: xr.Dataset) -> xr.Dataset:
    """It has no p-value of the effect, and did not ask whether a shift explains the other parts.

    So where the level differs, nothing else is claimed.
    """
    result = result.assign_attrs(reference="null", shift_checked=0)
    is_screen = "outcome" in result.dims
    prefix, adjusted = ("", "pvalue_bh") if is_screen else ("pair_", "pair_pvalue_holm")
    if not {adjusted, *(f"{prefix}pvalue_{part}" for part in PARTS)} <= set(result):
        return result  # the user has dropped some of a screen's variables
    pvalues = np.transpose([result[f"{prefix}pvalue_{part}"].values for part in PARTS])
    claims = [_safe_claims(*row) for row in zip(pvalues, result[adjusted].values, strict=True)]
    result[f"{prefix}effect_pvalue"] = xr.full_like(result[adjusted], np.nan)
    result[f"{prefix}differs_in"] = (result[adjusted].dims, np.array(claims, object))
    if is_screen:
        return result
    overall = _safe_claims(result["part_pvalue"].values, float(result["pvalue"]))
    return result.assign_attrs(differs_in=overall, binary=0, detrended="")


def _safe_claims(of_parts: np.ndarray, pvalue: float) -> str:
    found = [part for part, own in zip(PARTS, of_parts, strict=True) if max(pvalue, own) <= LEVEL]
    return "level" if "level" in found else ", ".join(found)


def _from_format_1(result: xr.Dataset, stamp: str) -> xr.Dataset:
    """It never detrended or weighted."""
    permuted = result.attrs["method"] == "permutation"
    result = result.assign_attrs(
        {stamp: 2},
        resamples_are="permutations" if permuted else "bootstrap resamples",
        definition="[]",
    )
    if stamp == SCREEN_STAMP:
        usual = {"domain_rule": "", "detrend": False, "weighting": "time"}
        usual |= {"outlier_value": np.nan, "outlier_time": np.nan}
        columns = {
            name: xr.full_like(
                result["outcome"], fill, object if isinstance(fill, str) else type(fill)
            )
            for name, fill in usual.items()
        }
        return result.assign(columns).assign_attrs(test="med")
    if "time" in result.dims:
        from xmed._study.arithmetic.times import trapezoid_weights

        result["weight"] = ("time", trapezoid_weights(result["time"].values))
    if "pair" in result.dims:
        for end in ("domain_start", "domain_stop"):
            result[f"pair_{end}"] = xr.full_like(result["pair_pvalue"], result.attrs[end])
    return result.assign_attrs(detrend=0, detrend_rule="", weighting="time", weighting_rule="")


SCREENED = "screened"  # the attribute that names the outcomes whose dimensions a screen has
NAMING = "naming_coordinates"  # of a ranking of cells


def has_cells(screen: xr.Dataset) -> bool:
    return SCREENED in screen.attrs and NAMING not in screen.attrs
