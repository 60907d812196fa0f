"""Check the smoothing settings and fill in those that the user left open."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from xmed._cohort.durations import to_time_point
from xmed._engines.plan import KERNELS, Plan
from xmed._errors import InputError, NotTestableError, unknown_name
from xmed._readings.extract import TimeSample
from xmed._stats.med.defaults import default_bandwidth, default_domain

_OTHER_NAMES = {"quartic": "biweight", "rectangular": "uniform"}
MOST_TIMES = 5000
_FEWEST_TIMES = 11
_TIMES_FOR_EACH_BANDWIDTH = 5


@dataclass(frozen=True)
class Smoothing:
    """What the user asked for, in the cohort's time unit. None leaves the choice to us."""

    bandwidth: tuple[float, ...] | None
    kernel: str
    domain: tuple[float, float] | None
    grid: int | np.ndarray | None

    @classmethod
    def checked(
        cls, bandwidth: Any, kernel: Any, domain: Any, grid: Any, time: Mapping[Any, Any]
    ) -> Smoothing:
        """`time` is the attributes of the cohort's time."""
        name = _OTHER_NAMES.get(str(kernel).lower(), str(kernel).lower())
        if name not in KERNELS:
            raise unknown_name("compact kernel", kernel, KERNELS)
        span, times = _checked_domain(domain, time), _checked_grid(grid, time)
        if span and isinstance(times, np.ndarray):
            slack = 1e-9 * (span[1] - span[0])
            if times[0] < span[0] - slack or times[-1] > span[1] + slack:
                raise InputError("The grid reaches outside the domain. Give only one of the two.")
        return cls(_checked_bandwidth(bandwidth, {"units": time.get("units")}), name, span, times)


def make_plan(asked: Smoothing, sample: TimeSample, sizes: np.ndarray) -> Plan:
    """Only the pooled times and the groups' sizes enter, so permuting labels changes nothing."""
    if isinstance(asked.grid, np.ndarray):
        domain, domain_rule = (asked.grid[0], asked.grid[-1]), "the ends of the given grid"
    elif asked.domain is not None:
        domain, domain_rule = asked.domain, "given"
    else:
        domain, domain_rule = default_domain(sample, sizes)

    if asked.bandwidth is None:
        if sample.times.max() < domain[0] or sample.times.min() > domain[1]:
            raise NotTestableError(
                f"There is no visit in the domain {domain[0]:g} to {domain[1]:g}: visits run from "
                f"about {sample.times.min():g} to {sample.times.max():g}. Check its time unit."
            )
        bandwidth, bandwidth_rule = default_bandwidth(sample, sizes, domain)
        bandwidths = np.full(len(sizes), bandwidth)
    elif len(asked.bandwidth) == 1 or len(sizes) == 2:
        bandwidths, bandwidth_rule = np.resize(asked.bandwidth, len(sizes)), "given"
    else:
        raise InputError(f"With {len(sizes)} groups, give one bandwidth for them all.")

    if isinstance(asked.grid, np.ndarray):
        grid = asked.grid
    elif domain[0] == domain[1]:
        grid = np.array(domain[:1])
    else:
        grid = np.linspace(*domain, asked.grid or _default_times(domain, bandwidths.min()))
    return Plan(grid, bandwidths, asked.kernel, domain_rule, bandwidth_rule)


def _default_times(domain: tuple[float, float], bandwidth: float) -> int:
    steps = _TIMES_FOR_EACH_BANDWIDTH * float(domain[1] - domain[0]) / float(bandwidth)
    if steps >= MOST_TIMES:
        raise NotTestableError(
            f"A bandwidth of {bandwidth:g} on the domain {domain[0]:g} to {domain[1]:g} needs a "
            f"grid of more than {MOST_TIMES:,} times, which is the limit. The bandwidth is in "
            "the data's time unit: widen it, narrow the domain, or give the grid."
        )
    return max(math.ceil(steps - 1e-6) + 1, _FEWEST_TIMES)


def _times(given: Any, time: Mapping[Any, Any], what: str) -> list[float]:
    several = np.iterable(given) and not isinstance(given, str)
    items = np.asarray(given) if hasattr(given, "__array__") and several else given
    times = [to_time_point(item, time, what) for item in (items if several else [given])]
    if not np.isfinite(times).all():
        raise InputError(f"The {what} must be finite, not {given!r}.")
    return times


def _checked_bandwidth(given: Any, time: Mapping[Any, Any]) -> tuple[float, ...] | None:
    if given is None:
        return None
    widths = _times(given, time, "bandwidth")
    if len(widths) not in (1, 2) or min(widths) <= 0:
        raise InputError(
            "The bandwidth must be a positive number in the data's time unit, or one for each of "
            f"two groups, not {given!r}."
        )
    return tuple(widths)


def _checked_domain(given: Any, time: Mapping[Any, Any]) -> tuple[float, float] | None:
    if given is None:
        return None
    ends = _times(given, time, "domain")
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise InputError(f"The domain must be (start, stop) with start < stop, not {given!r}.")
    return ends[0], ends[1]


def _checked_grid(given: Any, time: Mapping[Any, Any]) -> int | np.ndarray | None:
    if given is None:
        return None
    count = isinstance(given, int | np.integer) and not isinstance(given, np.timedelta64)
    if count and 2 <= given <= MOST_TIMES:
        return int(given)
    if isinstance(given, str) or not np.iterable(given):
        raise InputError(
            f"The grid must be a number of times from 2 to {MOST_TIMES:,}, or the times "
            f"themselves, not {given!r}."
        )
    times = np.array(_times(given, time, "grid"))
    if not 1 <= len(times) <= MOST_TIMES:
        raise InputError(f"The grid must have 1 to {MOST_TIMES:,} times, not {len(times):,}.")
    if (np.diff(times) <= 0).any():
        raise InputError("The grid's times must increase. Sort them and remove repeats.")
    return times
