"""What stored results have in common: format stamps, upgrades, labels and lists."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from xmed._errors import InputError

RESULT_STAMP, RESULT_VERSION = "xmed_result_version", 2
SCREEN_STAMP, SCREEN_VERSION = "xmed_screen_version", 2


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
    """A result or a screen in the current format. Version 1 never detrended or weighted."""
    stamp = SCREEN_STAMP if SCREEN_STAMP in result.attrs else RESULT_STAMP
    if result.attrs[stamp] != 1:
        return result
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
        from xmed._engines.plan import trapezoid_weights

        result["weight"] = ("time", trapezoid_weights(result["time"].values))
    if "pair" in result.dims:
        for end in ("domain_start", "domain_stop"):
            result[f"pair_{end}"] = xr.full_like(result["pair_pvalue"], result.attrs[end])
    return result.assign_attrs(detrend=0, detrend_rule="", weighting="time", weighting_rule="")
