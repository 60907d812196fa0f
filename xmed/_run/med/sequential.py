"""One outcome of a screen, resampled only until its p-value is plainly not small.

The rule is Besag & Clifford's (1991): stop at the tenth resample that reaches the observed one.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from xmed._errors import NotTestableError
from xmed._jobs.scratch import Scratch
from xmed._readings.by_outcome import Piece, outcome_source, subjects_in_groups
from xmed._readings.extract import extract
from xmed._readings.outcomes import Outcome
from xmed._readings.subjects import Subjects
from xmed._results.med.dataset import effect_size
from xmed._run.med.comparison import Comparison, require_testable
from xmed._run.med.settings import Settings
from xmed._run.workspace import serial_workspace
from xmed._stats.med.null_curves import pvalue_of
from xmed._stats.med.plan import make_plan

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
class Row:
    subjects: np.ndarray  # in each group
    n_observations: int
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


@dataclass(frozen=True)
class Candidate:
    """All that a job needs to test one outcome on its own."""

    outcome: Outcome
    pieces: list[Piece]
    names: Subjects
    settings: Settings
    folder: Scratch

    @property
    def n_readings(self) -> int:
        return sum(len(readings) for readings, _ in self.pieces)

    def begin(self, min_subjects: int) -> tuple[Row, Tally | None]:
        """The row but for its p-value, and the first resamples, which settle most outcomes."""
        row = Row(subjects_in_groups(self.pieces, len(self.names.labels)), self.n_readings)
        if not self.pieces:
            return replace(row, reason="It has no numeric readings."), None
        if row.subjects.sum() < min_subjects:
            return replace(row, reason=f"Fewer than {min_subjects} subjects have it."), None
        try:
            with self._comparison() as comparison:
                return _begin(comparison)
        except NotTestableError as error:
            return replace(row, reason=str(error)), None

    def hits(self, resamples: range, threshold: float) -> list[int]:
        with self._comparison() as comparison:
            return _hits(comparison, resamples, threshold)

    @contextmanager
    def _comparison(self) -> Iterator[Comparison]:
        with serial_workspace(self.folder) as work:
            scratch = work.scratch(self.n_readings)
            source, subjects = outcome_source(self.pieces, self.names, scratch)
            outcomes = [replace(self.outcome, code=None)]
            readings, sample = extract(source, outcomes, subjects, scratch)
            plan = make_plan(self.settings.smoothing, sample, readings.groups.subjects)
            require_testable(readings, plan, self.settings)
            yield Comparison(readings, plan, self.settings, work)


def _begin(comparison: Comparison) -> tuple[Row, Tally]:
    resampler, readings, plan = comparison.resampler, comparison.readings, comparison.plan
    total = 1 + resampler.n_resamples
    first = range(min(_FIRST_BATCH, total))
    null = comparison.assemble(list(resampler.run([first])), len(first))
    tally = Tally(null.threshold, total, resampler.exact)
    tally = tally.after(first, (1 + np.flatnonzero(null.reaches_observed())).tolist())
    while (wanted := tally.wanted) and wanted.stop <= _MOST_IN_FIRST_JOB:
        tally = tally.after(wanted, _hits(comparison, wanted, tally.threshold))
    row = Row(
        readings.groups.subjects,
        len(readings),
        statistic=float(null.statistics[0]),
        effect_size=effect_size(null),
        design=comparison.design.verdict,
        design_differs=comparison.design.differs,
        bandwidth=float(plan.bandwidths[0]),
        domain_start=float(plan.grid[0]),
        domain_stop=float(plan.grid[-1]),
        thin_share=null.thin_share,
        n_strata_one_group=readings.strata.n_unmixed,
    )
    return row, tally


def _hits(comparison: Comparison, resamples: range, threshold: float) -> list[int]:
    return [
        batch.start + int(index)
        for batch in comparison.resampler.run([resamples])
        for index in np.flatnonzero(batch.energy @ comparison.plan.weights >= threshold)
    ]
