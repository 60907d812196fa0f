"""What stored results have in common: format stamps, labels and lists."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from xmed._errors import InputError

LEVEL = 0.05  # of intervals, bands and findings

RESULT_STAMP, RESULT_VERSION = "xmed_result_version", 1
SCREEN_STAMP, SCREEN_VERSION = "xmed_screen_version", 1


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
    if result.attrs[stamp] != version:
        raise InputError(
            f"This result has format version {result.attrs[stamp]}, and this xmed reads version "
            f"{version}. Upgrade xmed."
        )
