"""One outcome of a screen, resampled only until its p-value is plainly not small.

The rule is Besag & Clifford's (1991): stop at the tenth resample that reaches the observed one.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from xmed._core.scratch import Scratch
from xmed._med.approach import Approach, choose_approach, outliers_of
from xmed._med.arithmetic.null_curves import NullCurves, pvalue_of
from xmed._med.arithmetic.outliers import Outliers
from xmed._med.comparison import PreparedTest
from xmed._med.resampler import Resampler
from xmed._med.settings import MedSettings
from xmed._med.values import Changes, carriers_if_few, records_of
from xmed._study.biases import INFORMATIVE_VISITS
from xmed._study.question import Question
from xmed._study.rarity import RARE_OUTCOME
from xmed._study.selection import Selection

_STOP_AFTER = 10
_FIRST_BATCH = 48
_MOST_IN_FIRST_JOB = 1024


@dataclass(frozen=True)
class Tally:
    """How far resampling has got. Resample 0 is the observed labelling."""

    threshold: float  # what a statistic must reach
    total: int
    exact: bool = False
    done: int = 1
    hits: tuple[int, ...] = ()

    @property
    def stopped(self) -> bool:
        return len(self.hits) >= _STOP_AFTER and not self.exact

    @property
    def wanted(self) -> range:
        """The next resamples: to a little past where the hits so far suggest a stop."""
        if self.stopped:
            return range(0)
        growth = min(max(math.ceil(1.3 * _STOP_AFTER / max(len(self.hits), 1)), 2), 8)
        return range(self.done, self.total if self.exact else min(growth * self.done, self.total))

    def after(self, resamples: range, hits: list[int]) -> Tally:
        return replace(self, done=resamples.stop, hits=(*self.hits, *hits))

    def verdict(self) -> tuple[float, int]:
        """The p-value, and the resamples that it rests on."""
        if self.stopped:
            return _STOP_AFTER / self.hits[_STOP_AFTER - 1], self.hits[_STOP_AFTER - 1]
        return pvalue_of(len(self.hits), self.total - 1, self.exact), self.total - 1


class Dangers(NamedTuple):
    """Those that the settings leave in place."""

    past_follow_up: bool = False
    trend: bool = False
    ties: bool = False
    lopsided: bool = False
    few_subjects: bool = False


@dataclass(frozen=True)
class ResampledOutcome:
    statistic: float = np.nan
    effect_size: float = np.nan
    n_resamples: int = 0
    pvalue: float = np.nan
    design: str = ""
    design_differs: bool = False
    bandwidth: float = np.nan
    domain_start: float = np.nan
    domain_stop: float = np.nan
    thin_share: float = np.nan
    n_strata_one_group: int = 0
    reason: str = ""
    domain_rule: str = ""
    detrend: bool = False
    weighting: str = ""
    outlier_value: float = np.nan  # the farthest, if a few readings dominate
    outlier_time: float = np.nan
    caution: str = ""
    dangers: Dangers = field(default_factory=Dangers)


class Begun(NamedTuple):
    row: ResampledOutcome  # but for its p-value
    tally: Tally
    comparison: PreparedTest | None  # if more resamples are wanted


def begin(settings: MedSettings, keep: Scratch, question: Question, selection: Selection) -> Begun:
    """Prepare the outcome and draw the first resamples, which settle most outcomes.

    `keep` is for the sorted readings that later jobs need.
    """
    runner = question.runner
    readings, sample = records_of(question, selection)
    rare = bool(carriers_if_few(selection, sample, runner))
    approach = choose_approach(readings, sample, settings, runner)
    outliers = outliers_of(readings, sample, approach.plan, runner)
    compared = Changes(runner, question.scratch).standardised(readings, approach.trend)
    comparison = PreparedTest.of(compared, approach.plan, settings, question.work)

    resampler = comparison.resampler()
    total = 1 + resampler.n_resamples
    first = range(min(_FIRST_BATCH, total))
    null = comparison.assemble(list(resampler.run([first])), len(first), resampler.exact)
    tally = Tally(null.threshold, total, resampler.exact)
    tally = tally.after(first, (1 + np.flatnonzero(null.reaches_observed())).tolist())
    while (wanted := tally.wanted) and wanted.stop <= _MOST_IN_FIRST_JOB:
        tally = tally.after(wanted, _hits(resampler, wanted, tally.threshold))
    kept = comparison.kept_in(keep) if tally.wanted else None
    return Begun(_row(comparison, approach, null, outliers, rare), tally, kept)


def later_hits(comparison: PreparedTest, resamples: range, threshold: float) -> list[int]:
    return _hits(comparison.resampler(), resamples, threshold)


def _hits(resampler: Resampler, resamples: range, threshold: float) -> list[int]:
    return [
        batch.start + int(index)
        for batch in resampler.run([resamples])
        for index in np.flatnonzero(batch.energy @ resampler.plan.weights >= threshold)
    ]


def _row(
    comparison: PreparedTest,
    approach: Approach,
    null: NullCurves,
    outliers: list[Outliers],
    rare: bool,
) -> ResampledOutcome:
    readings, plan = comparison.readings, approach.plan
    cautions = {RARE_OUTCOME: rare, INFORMATIVE_VISITS: approach.informative_visits}
    return ResampledOutcome(
        statistic=float(null.statistics[0]),
        effect_size=null.effect_size,
        design=approach.design.verdict,
        design_differs=approach.design.differs,
        bandwidth=float(plan.bandwidths[0]),
        domain_start=float(plan.grid[0]),
        domain_stop=float(plan.grid[-1]),
        thin_share=null.thin_share,
        n_strata_one_group=readings.strata.n_unmixed,
        domain_rule=plan.domain_rule,
        detrend=approach.trend is not None,
        weighting=approach.weighting,
        outlier_value=outliers[0].value if outliers else np.nan,
        outlier_time=outliers[0].time if outliers else np.nan,
        caution=", ".join(kind for kind, applies in cautions.items() if applies),
        dangers=Dangers(
            approach.reaches_past_a_group(readings.groups),
            approach.trend_left,
            approach.ties_on_trend,
            approach.lopsided_left,
            readings.groups.subjects.min() < comparison.settings.null.fewest_subjects,
        ),
    )
