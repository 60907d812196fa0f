"""The paper's test as a screen applies it: briefly to all outcomes, and at length to a few."""

from __future__ import annotations

import json
import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass, fields, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from xmed._core.errors import InputError
from xmed._core.jobs import Job, Runner
from xmed._core.plans import n_jobs
from xmed._core.scratch import Scratch
from xmed._med.arithmetic.checks import Outliers
from xmed._med.arithmetic.inference import NullCurves, pvalue_of
from xmed._med.cautions import (
    LOPSIDED_FOLLOW_UP,
    OUTLIERS,
    PAST_FOLLOW_UP,
    RARE,
    TIES,
    TREND,
    UNMIXED_STRATA,
    few_subjects,
    of_follow_up,
    of_outliers,
    of_strata,
    of_units,
    unlike_visits,
)
from xmed._med.design import Approach, outliers_of
from xmed._med.nulls import RESAMPLED, even_parts, gaps
from xmed._med.passes import PreparedTest, Resampler
from xmed._med.readings import DEMANDS
from xmed._med.result import settings_attributes
from xmed._med.run import PreparedStudy
from xmed._med.settings import MedSettings
from xmed._report.method import Ranked
from xmed._screen.checkpoint import ScreenCheckpoint
from xmed._screen.rows import ScreenRow, Tested
from xmed._screen.run import NOTHING_TESTED, Columns, Screened, kinds, ranking, screening
from xmed._study.adjustment import MANY_TERMS, POOR_OVERLAP, UNEVEN_WEIGHTS
from xmed._study.arithmetic.multiplicity import LEVEL
from xmed._study.cautions import BIASES, RARE_LEVELS
from xmed._study.question import Call
from xmed._study.selection import Selection
from xmed._study.study import Study

_JOBS_FOR_EACH_THREAD = 4
_RESAMPLES_LIKE_A_PASS = 100
_FEWEST_IN_JOB = 1024  # resamples; a job first spends the time of about 100 on preparing
_FEWEST_IN_CAP, _MOST_IN_CAP = 999, 199_999
_KEPT_BYTES = 64, 400  # for each reading of a promising outcome, without and with moments


def run_screen(call: Call, min_subjects: int, checkpoint: ScreenCheckpoint | None) -> Ranked:
    settings = MedSettings.of(call)
    if len(settings.bandwidth or ()) > 1:
        raise InputError("A screen takes one bandwidth for all groups, or chooses its own.")
    if checkpoint and not settings.seed_given:
        settings = replace(settings, seed=int(checkpoint.settings.get("seed", settings.seed)))
    with screening(call.cohort, settings.to_read(call.question), DEMANDS, min_subjects) as screen:
        settings = settings.with_valid_null(call.given, screen.common.roles, screen.subjects)
        if "n_resamples" not in call.given and settings.method in RESAMPLED:
            settings = replace(settings, n_resamples=_default_cap(screen.count_eligible()))
        work, keep = screen.work, screen.common.scratch
        if work.runner.client is None:  # small data on a cluster must need no shared folder
            keep = work.scratch(screen.n_values, _KEPT_BYTES[settings.null.needs_moments])
        asked = call.identity(settings.method) | {"rng": None, "seed": str(settings.seed)}
        asked["n_resamples"] = settings.n_resamples
        found = screen.run(partial(begin, settings, keep), checkpoint, asked)
        found = replace(found, rows=_finished(found.rows, work.runner, checkpoint))
    return Ranked(
        ranking(found, _columns(found, settings)), found.outcomes, settings.keywords(call)
    )


def _default_cap(n_outcomes: int) -> int:
    """Enough for a lone finding to survive Holm's adjustment with one resample against it."""
    return min(max(math.ceil(2 * n_outcomes / LEVEL) - 1, _FEWEST_IN_CAP), _MOST_IN_CAP)


def _finished(
    rows: list[ScreenRow], runner: Runner, checkpoint: ScreenCheckpoint | None
) -> list[ScreenRow]:
    """The few promising outcomes take most of the resamples, so all workers share them."""
    begun = {at: row.found for at, row in enumerate(rows) if row.found and not row.is_finished}
    tallies: dict[int, Tally] = {at: each.unfinished.tally for at, each in begun.items()}
    known: dict[int, dict[range, list[int]]] = {at: {} for at in begun}

    def keep(parts: list[tuple[int, range]], job: int, hits: list[int]) -> None:
        if checkpoint:
            checkpoint.keep_hits(*parts[job], hits)

    for at, resamples, hits in checkpoint.hits() if checkpoint else ():
        known.get(at, {})[resamples] = hits
    while tallies:
        wanted = [(at, gap) for at, own in tallies.items() for gap in gaps(own.wanted, known[at])]
        cost = sum(len(gap) * len(begun[at].unfinished.comparison) for at, gap in wanted)
        count = n_jobs(runner, cost // _RESAMPLES_LIKE_A_PASS, _JOBS_FOR_EACH_THREAD)
        size = max(sum(len(gap) for _, gap in wanted) // count, _FEWEST_IN_JOB)
        parts = [(at, own) for at, gap in wanted for own in even_parts(gap, len(gap) // size or 1)]
        jobs = [Job("screen", begun[at].unfinished.hits, part) for at, part in parts]
        found = runner.run("promising outcomes", jobs, partial(keep, parts))
        for (at, part), hits in zip(parts, found, strict=True):
            known[at][part] = hits
        for at, tally in list(tallies.items()):
            own = tally.wanted
            reached = {hit for each in known[at].values() for hit in each if hit in own}
            tallies[at] = tally.after(own, sorted(reached))
            if not tallies[at].wanted:
                rows[at] = replace(rows[at], found=_with_verdict(begun[at], tallies.pop(at)))
                if checkpoint:
                    checkpoint.keep_rows({at: rows[at]})
    return rows


def _with_verdict(begun: Tested, tally: Tally) -> Tested:
    pvalue, used = tally.verdict()
    cells = {"pvalue": pvalue, "log10_pvalue": math.log10(pvalue), "n_resamples": used}
    return Tested(begun.cells | cells, begun.cautions)


# --- One outcome of a screen, resampled only until its p-value is plainly not small.
#
# The rule is Besag & Clifford's (1991): stop at the tenth resample that reaches the observed one.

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
    log10_pvalue: float = np.nan


class Promising(NamedTuple):
    """An outcome that wants more resamples."""

    tally: Tally
    comparison: PreparedTest

    def hits(self, resamples: range) -> list[int]:
        return _hits(self.comparison.resampler(), resamples, self.tally.threshold)


def begin(settings: MedSettings, keep: Scratch, study: Study, selection: Selection) -> Tested:
    """Prepare the outcome and draw the first resamples, which settle most outcomes.

    `keep` is for the sorted readings that later jobs need.
    """
    found = PreparedStudy.of(study, selection, settings).with_earlier_visits()
    readings, approach, comparison = found.readings, found.approach, found.test
    outliers = outliers_of(readings, found.sample, approach.plan, study.runner)
    cautions = [
        *[RARE] * bool(found.carriers),
        *of_follow_up(approach, readings.groups, settings),
        *of_units(readings, settings, study.roles),
        *(found.adjustment.cautions if found.adjustment else ()),
        *of_outliers(outliers, study.outcomes),
        *of_strata(readings),
    ]
    if settings.method not in RESAMPLED:
        null = comparison.null_curves()
        row = _row(comparison, approach, null, outliers)
        row = replace(row, pvalue=null.pvalue()[0], log10_pvalue=null.log10_pvalue)
        return Tested(asdict(row), cautions)

    resampler = comparison.resampler()
    total = 1 + resampler.n_resamples
    first = range(min(_FIRST_BATCH, total))
    null = comparison.assemble(list(resampler.run([first])), len(first), resampler.exact)
    tally = Tally(null.threshold, total, resampler.exact)
    tally = tally.after(first, (1 + np.flatnonzero(null.reaches_observed())).tolist())
    while (wanted := tally.wanted) and wanted.stop <= _MOST_IN_FIRST_JOB:
        tally = tally.after(wanted, _hits(resampler, wanted, tally.threshold))
    begun = Tested(asdict(_row(comparison, approach, null, outliers)), cautions)
    if tally.wanted:
        return begun._replace(unfinished=Promising(tally, comparison.kept_in(keep)))
    return _with_verdict(begun, tally)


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
) -> ResampledOutcome:
    readings, plan = comparison.readings, approach.plan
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
    )


# --- A screen by resampling as a Dataset over outcomes, and the warnings that it calls for.


_IN_COLUMN = {
    each.kind for each in (RARE, *BIASES, RARE_LEVELS, MANY_TERMS, POOR_OVERLAP, UNEVEN_WEIGHTS)
}


def _columns(found: Screened, settings: MedSettings) -> Columns:
    rows = [
        ResampledOutcome(**row.found.cells if row.found else {"reason": row.reason})
        for row in found.rows
    ]
    names = [each.name for each in fields(ResampledOutcome) if each.name != "log10_pvalue"]
    both = list(zip(found.rows, rows, strict=True))
    # The other kinds have columns of their own, or apply to every outcome alike.
    shown = [kinds(c for c in row.cautions or () if c.kind in _IN_COLUMN) for row in found.rows]
    rare_finding = any(RARE in (row.cautions or ()) and own.pvalue <= LEVEL for row, own in both)
    unlike = [row.subjects.min() for row, own in both if own.design_differs]
    return Columns(
        cells=[{name: getattr(row, name) for name in names} for row in rows],
        cautions=[
            row.cautions and [each for each in row.cautions if rare_finding or each != RARE]
            for row in found.rows
        ],
        attrs={
            "test": "med",
            **settings_attributes(found.subjects, found.roles, settings),
            "domain": json.dumps(settings.domain),
        },
        ranked_by=[lambda table: table["log10_pvalue"], lambda table: -table["effect_size"]],
        notes=list(_notes(sum(row.found is not None for row in found.rows), settings)),
        order=[
            *(unlike_visits(min(unlike, default=0)), PAST_FOLLOW_UP, TREND, TIES),
            *(
                LOPSIDED_FOLLOW_UP,
                few_subjects(settings, found.roles),
                OUTLIERS,
                UNMIXED_STRATA,
                RARE,
            ),
        ],
        last=lambda _: {
            "caution": ("outcome", np.array(shown, object)),
            "log10_pvalue": ("outcome", [row.log10_pvalue for row in rows]),
            "n_subjects_incomplete": ("outcome", [row.n_incomplete for row in found.rows]),
        },
    )


def _notes(n_tested: int, settings: MedSettings) -> Iterator[str]:
    if not n_tested:
        yield NOTHING_TESTED
    if settings.method in RESAMPLED and n_tested / (settings.n_resamples + 1) > LEVEL:
        yield (
            f"With at most {settings.n_resamples:,} resamples and {n_tested:,} outcomes, the "
            f"cap is too small for anything to survive Holm's adjustment at {LEVEL}, or for a lone "
            "finding to survive Benjamini-Hochberg's. Raise n_resamples (--resamples) to at "
            f"least {math.ceil(n_tested / LEVEL):,}."
        )
