"""Fill in the smoothing settings that the user left open."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from xmed._core.errors import InputError, NotTestableError
from xmed._med.arithmetic.defaults import bandwidth_of_visit, default_bandwidth, default_domain
from xmed._med.engines.plan import Plan
from xmed._study.arithmetic.rounding import snapped
from xmed._study.arithmetic.sample import Sample
from xmed._study.arithmetic.scheduled_visits import blurred_visits, unblurred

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


def make_plan(asked: Smoothing, sample: Sample, sizes: np.ndarray) -> Plan:
    """Only the pooled times and the groups' sizes enter, so permuting labels changes nothing."""
    sample = replace(sample, times=unblurred(sample.times, blurred_visits(sample.times)))
    if isinstance(asked.grid, np.ndarray):
        domain, domain_rule = (asked.grid[0], asked.grid[-1]), "the ends of the given grid"
    elif asked.domain is not None:
        domain, domain_rule = asked.domain, "given"
    else:
        domain, domain_rule = default_domain(sample, sizes)

    if asked.bandwidth is None:
        first, last = snapped(np.array([sample.times.min(), sample.times.max()]), domain)
        if last < domain[0] or first > domain[1]:
            raise NotTestableError(
                f"There is no visit in the domain {domain[0]:g} to {domain[1]:g}: visits run from "
                f"about {first:g} to {last:g}. Check its time unit."
            )
        bandwidth, bandwidth_rule = default_bandwidth(sample, sizes, domain)
        if domain_rule == "given" and domain[0] == domain[1]:
            bandwidth, bandwidth_rule = bandwidth_of_visit(sample, domain[0], bandwidth)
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
