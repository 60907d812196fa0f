"""Choose how to compare the groups, from how they were followed."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from xmed._core.errors import NotTestableError, listed
from xmed._core.jobs import Runner
from xmed._med.arithmetic.checks import (
    DesignCheck,
    Outliers,
    TimeScale,
    check_design,
    describe_visits,
    dominant_readings,
    find_extremes,
)
from xmed._med.arithmetic.defaults import (
    LOPSIDED,
    common_follow_up,
    evenness,
    group_follow_up,
    make_plan,
    pooled_mass,
    sample_each_group,
    sample_pooled,
)
from xmed._med.arithmetic.records import Sample
from xmed._med.arithmetic.trend import PooledTrend, fit_trend, tied_share
from xmed._med.engines.windows import Plan
from xmed._med.nulls import RESAMPLED
from xmed._med.readings import Readings
from xmed._med.settings import MedSettings
from xmed._study.arithmetic.blocks import SAMPLED_SUBJECTS
from xmed._study.arithmetic.times import blur_at
from xmed._study.cautions import visits_are_informative
from xmed._study.groups import Groups

COMMON_FOLLOW_UP = "the groups' common follow-up"

_MOST_NULL_VALUES = 50_000_000  # resamples x grid times, all of which are kept
_PAST_FOLLOW_UP = 0.25  # bandwidths
_STRONG_TREND = 0.3
_MOST_TIED = 0.1  # a trend moves tied values' shares, not the values, so it cannot be subtracted


@dataclass(frozen=True)
class Approach:
    plan: Plan
    design: DesignCheck
    trend: PooledTrend | None = None  # to be taken out
    detrend_rule: str = ""  # why it is or is not; empty where the question does not arise
    weighting_rule: str = ""
    follow_ups: np.ndarray | None = None  # [group, start and stop], if the domain keeps to them
    # The dangers that the settings leave in place.
    trend_left: bool = False
    lopsided_left: bool = False
    # And those that no setting removes.
    ties_on_trend: bool = False
    informative_visits: bool = False

    @property
    def weighting(self) -> str:
        return "time" if self.plan.emphasis is None else "subjects"

    def reaches_past_a_group(self, groups: Groups) -> bool:
        """Whether the domain goes on where a group that was followed differently is not seen."""
        grid, slack = self.plan.grid, _PAST_FOLLOW_UP * self.plan.bandwidths.min()
        past = max(groups.first_time.max() - grid[0], grid[-1] - groups.last_time.min())
        return self.design.times_differ and bool(past > slack)


def choose_approach(
    readings: Readings, sample: Sample, settings: MedSettings, adjusted: bool, runner: Runner
) -> Approach:
    sizes, settings = readings.groups.subjects, _at_only_visit(settings, readings.groups)
    plan = make_plan(settings.smoothing, sample, sizes)
    require_testable(readings, plan, settings)
    approach = Approach(plan, design_of(readings, sample, plan, runner))
    free = settings.adapts and settings.domain is None and settings.grid is None
    unequal = free and _calls_for_allowance(approach, sample)
    if unequal:
        parts = readings.map(runner, "follow-up", sample_each_group, sizes)
        spans = [
            group_follow_up([part[index] for part in parts], size)
            for index, size in enumerate(sizes)
        ]
        within = np.clip(spans, plan.grid[0], plan.grid[-1])
        plan = _narrowed(plan, within, sample, sizes, settings)
        approach = replace(approach, plan=plan, follow_ups=within)
    readings_seen = sample.times, sample.values.T, sample.subjects, sample.groups
    informative = visits_are_informative(*readings_seen, plan.grid[-1]).any()
    approach = replace(approach, informative_visits=bool(informative))
    approach = _with_trend(approach, sample, adjusted or settings.detrend, unequal)
    if adjusted:
        approach = replace(approach, detrend_rule="along with the covariates")
    return _with_weighting(approach, readings, sample, settings.weighting, free, runner)


def _at_only_visit(settings: MedSettings, groups: Groups) -> MedSettings:
    """A domain that holds a single visit shrinks to it, since no other time has readings."""
    first, last = float(groups.first_time.min()), float(groups.last_time.max())
    if not settings.domain or isinstance(settings.grid, np.ndarray) or settings.reads_all_times:
        return settings
    holds_one = last - first <= blur_at(last) and settings.domain[0] <= first <= settings.domain[1]
    return replace(settings, domain=(first, first)) if holds_one else settings


def plan_of_pair(
    approach: Approach,
    chosen: list[int],
    everyone: Readings,
    sample: Sample,
    settings: MedSettings,
    runner: Runner,
) -> Plan:
    """The plan of all groups, but that a third group's short follow-up does not cut the domain."""
    plan, sizes = approach.plan, everyone.groups.subjects
    if approach.follow_ups is not None:
        pooled = make_plan(settings.smoothing, sample, sizes)
        own = _narrowed(pooled, approach.follow_ups[chosen], sample, sizes, settings)
        if not np.array_equal(own.grid, plan.grid):
            plan = own if plan.emphasis is None else _by_subjects(own, everyone, runner)
    return replace(plan, bandwidths=plan.bandwidths[chosen])


def trend_of_pair(pair: Readings, plan: Plan, runner: Runner) -> PooledTrend:
    """From the pair's own readings and domain. Other groups' may be shorter, or run otherwise."""
    size = int(pair.groups.subjects.sum())
    parts = pair.map(runner, "trend", sample_pooled, size)
    return fit_trend(Sample.joined(parts, min(SAMPLED_SUBJECTS / size, 1.0)), plan)


def design_of(readings: Readings, sample: Sample, plan: Plan, runner: Runner) -> DesignCheck:
    scale = TimeScale.of(plan, sample)
    sizes = readings.groups.subjects
    return check_design(
        readings.map(runner, "design", describe_visits, scale, readings.strata, sizes), sizes
    )


def outliers_of(readings: Readings, sample: Sample, plan: Plan, runner: Runner) -> list[Outliers]:
    medians = np.median(sample.values, axis=0)
    return dominant_readings(readings.map(runner, "outliers", find_extremes, plan, medians))


def require_testable(readings: Readings, plan: Plan, settings: MedSettings) -> None:
    readings.groups.require_overlap()
    if not readings.strata.mixed.any():
        raise NotTestableError(
            f"Nothing can be permuted: every stratum of {listed(settings.strata)} holds only "
            f"one group of {readings.groups.name!r}. Use coarser strata, or none."
        )
    if settings.method in RESAMPLED and settings.n_resamples * len(plan.grid) > _MOST_NULL_VALUES:
        raise NotTestableError(
            f"{settings.n_resamples:,} resamples at {len(plan.grid):,} grid times is past the "
            f"limit of {_MOST_NULL_VALUES:,} for their product. Lower one of them."
        )


def _calls_for_allowance(approach: Approach, sample: Sample) -> bool:
    """Without a trend, a difference in visit times that may be chance is best left alone."""
    design = approach.design
    return design.times_clearly_differ or (
        design.times_differ and fit_trend(sample, approach.plan).strength > _STRONG_TREND
    )


def _narrowed(
    plan: Plan, follow_ups: np.ndarray, sample: Sample, sizes: np.ndarray, settings: MedSettings
) -> Plan:
    common = common_follow_up(follow_ups)
    if common is None or common == (plan.grid[0], plan.grid[-1]):
        return plan
    narrowed = make_plan(replace(settings.smoothing, domain=common), sample, sizes)
    return replace(narrowed, domain_rule=COMMON_FOLLOW_UP)


def _with_trend(approach: Approach, sample: Sample, asked: bool | None, unequal: bool) -> Approach:
    differ = approach.design.times_differ
    if not asked and not differ:
        return approach
    trend = fit_trend(sample, approach.plan)
    biased = differ and trend.strength > _STRONG_TREND
    approach = replace(approach, ties_on_trend=biased and tied_share(sample) > _MOST_TIED)
    if asked or (unequal and asked is None):
        rule = "as asked" if asked else "the groups' visit times differ"
        return replace(approach, trend=trend, detrend_rule=rule)
    return replace(approach, detrend_rule="not asked for", trend_left=biased)


def _with_weighting(
    approach: Approach,
    readings: Readings,
    sample: Sample,
    asked: str | None,
    free: bool,
    runner: Runner,
) -> Approach:
    plan, rule = approach.plan, "as asked"
    if asked != "subjects":
        even = evenness(sample, readings.groups.subjects, (plan.grid[0], plan.grid[-1]))
        if even >= LOPSIDED:
            return approach
        if asked or not free:
            return replace(approach, lopsided_left=True)
        rule = f"follow-up is lopsided: evenness {even:.2f}, under {LOPSIDED}"
    return replace(approach, plan=_by_subjects(plan, readings, runner), weighting_rule=rule)


def _by_subjects(plan: Plan, readings: Readings, runner: Runner) -> Plan:
    mass = np.sum(readings.map(runner, "mass", pooled_mass, plan), axis=0)
    return replace(plan, emphasis=mass**2) if mass.any() else plan
