"""The stretches of time over which the score test finds one group higher than another."""

from __future__ import annotations

from typing import NamedTuple

import xarray as xr

from xmed._study.arithmetic.multiplicity import LEVEL
from xmed._study.arithmetic.stretches import lasting_runs


class Stretch(NamedTuple):
    start: float
    stop: float
    first_is_higher: bool


def of_pair(result: xr.Dataset, pair: int) -> list[Stretch]:
    """Where the pair's band leaves out zero. Of several pairs, only those that differ have any."""
    if result.sizes["pair"] > 1 and not result["pair_pvalue_holm"].values[pair] <= LEVEL:
        return []
    labels = result["group"].values.tolist()
    own = [labels.index(result[f"pair_{which}"].values[pair]) for which in ("first", "second")]
    # A visit that only other groups had does not break this pair's stretch.
    seen = result["subjects_in_window"].values[own].any(axis=0)
    times = result["time"].values[seen].tolist()
    differs, effect = (result[name].values[pair, seen] for name in ("differs", "effect"))
    return [
        Stretch(times[start], times[stop], bool(effect[start] > 0))
        for start, stop in lasting_runs(differs, effect, 1 / 2)
    ]


def intervals(result: xr.Dataset) -> list[tuple[float, float]]:
    """The stretches of all the pairs, joined where they overlap."""
    found: list[tuple[float, float]] = []
    everyone = (each for pair in range(result.sizes["pair"]) for each in of_pair(result, pair))
    for start, stop, _ in sorted(everyone):
        if found and start <= found[-1][1]:
            found[-1] = found[-1][0], max(stop, found[-1][1])
        else:
            found.append((start, stop))
    return found
