"""One comparison of groups, from its readings to its null curves."""

from __future__ import annotations

import numpy as np

from xmed._engines.plan import Plan
from xmed._errors import NotTestableError, listed
from xmed._jobs.scratch import ScratchArray
from xmed._readings.blocks import Readings
from xmed._run.med.checkpoint import Checkpoint
from xmed._run.med.engines import (
    Engine,
    PairsEngine,
    SweepEngine,
    make_slabs,
    require_affordable_pairs,
)
from xmed._run.med.nulls import NULLS
from xmed._run.med.nulls.base import Batch
from xmed._run.med.resampler import Resampler, contrasts
from xmed._run.med.settings import MOST_NULL_VALUES, Settings
from xmed._run.workspace import Workspace
from xmed._stats import quantiles
from xmed._stats.design import check_design
from xmed._stats.med.null_curves import NullCurves
from xmed._stats.med.permutation import Permutation


def require_testable(readings: Readings, plan: Plan, settings: Settings) -> None:
    readings.groups.require_overlap()
    if not readings.strata.mixed.any():
        raise NotTestableError(
            f"Nothing can be permuted: every stratum of {listed(settings.strata)} holds only "
            f"one group of {readings.groups.name!r}. Use coarser strata, or none."
        )
    if settings.n_resamples * len(plan.grid) > MOST_NULL_VALUES:
        raise NotTestableError(
            f"{settings.n_resamples:,} resamples at {len(plan.grid):,} grid times is past the "
            f"limit of {MOST_NULL_VALUES:,} for their product. Lower one of them."
        )


class Comparison:
    def __init__(self, readings: Readings, plan: Plan, settings: Settings, work: Workspace) -> None:
        self.readings, self.plan, self.runner = readings, plan, work.runner
        self.design = check_design(readings, plan, work.runner)
        self._require_filled_window()
        moments, sweeps = NULLS[settings.method].needs_moments, settings.engine == "sweep"
        if not sweeps:
            passes = len(contrasts(readings.groups.subjects)) * Permutation(plan, 0).n_sets
            in_windows = self.design.subjects.sum(axis=0), self.design.entries
            require_affordable_pairs(*in_windows, readings.n_outcomes, settings.n_resamples, passes)
        self.slabs = None
        if readings.n_outcomes == 1:
            self.slabs = make_slabs(readings, plan, work, moments and sweeps)
        engine: Engine = (
            SweepEngine(self.slabs)
            if sweeps and self.slabs
            else PairsEngine(readings, plan, moments)
        )
        self.resampler = Resampler(readings, plan, engine, settings, work.runner)

    @property
    def arrays(self) -> list[ScratchArray]:
        """The scratch data that it works on."""
        return self.readings.blocks + (self.slabs.arrays if self.slabs else [])

    def _require_filled_window(self) -> None:
        subjects = self.design.subjects
        if not ((subjects >= 2) & (subjects.sum(axis=0) - subjects >= 2)).any():
            grid = self.plan.grid
            raise NotTestableError(
                f"At no grid time from {grid[0]:g} to {grid[-1]:g} do two groups of "
                f"{self.readings.groups.name!r} each have two subjects within the bandwidth "
                f"({self.plan.bandwidths.min():g}): they do not overlap in time there. Widen "
                "the bandwidth, which is in the data's time unit, or choose another domain."
            )

    def null_curves(self, checkpoint: Checkpoint | None = None, part: str = "test") -> NullCurves:
        """All the resamples, computing only those that the checkpoint lacks."""
        part += "-exact" * self.resampler.exact
        batches = checkpoint.batches(part) if checkpoint else []
        total = 1 + self.resampler.n_resamples
        for batch in self.resampler.run(_missing(batches, total)):
            if checkpoint:
                checkpoint.save(part, batch)
            batches.append(batch)
        return self.assemble(batches, total)

    def assemble(self, batches: list[Batch], total: int) -> NullCurves:
        energy = np.empty((total, len(self.plan.grid)))
        for batch in batches:
            energy[batch.start : batch.stop] = batch.energy[: max(total - batch.start, 0)]
        observed = next(batch.observed for batch in batches if batch.start == 0)
        centre = self.slabs.centre if self.slabs else 0.0
        exact = self.resampler.exact
        return NullCurves(energy, observed[:3], observed[3], self.plan.weights, exact, centre)

    def quantile_curves(self) -> np.ndarray | None:
        """[group, level, window]; None for a joint outcome, whose values have no order."""
        if self.slabs is None:
            return None
        arrays = self.slabs.arrays
        weights = self.runner.map("quantiles", _slab_weights, arrays, self.plan)
        targeted = zip(arrays, quantiles.slab_targets(weights), strict=True)
        found = np.min(self.runner.map("quantiles", _slab_quantiles, targeted, self.plan), axis=0)
        return np.where(self.design.subjects[..., None] >= 2, found, np.nan).swapaxes(1, 2)


def _missing(batches: list[Batch], total: int) -> list[range]:
    gaps, reached = [], 0
    for batch in sorted(batches, key=lambda batch: batch.start):
        gaps.append(range(reached, min(batch.start, total)))
        reached = max(reached, batch.stop)
    return [gap for gap in (*gaps, range(reached, total)) if gap]


def _slab_weights(slab: ScratchArray, plan: Plan) -> np.ndarray:
    return quantiles.slab_weights(slab.load(), plan)


def _slab_quantiles(targeted: tuple[ScratchArray, np.ndarray], plan: Plan) -> np.ndarray:
    return quantiles.slab_quantiles(targeted[0].load(), plan, targeted[1])
