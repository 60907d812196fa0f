"""One comparison of groups, from its readings to its null curves."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from xmed._core.errors import NotTestableError
from xmed._core.runner import Runner
from xmed._core.scratch import Scratch, ScratchArray
from xmed._med.arithmetic import quantiles
from xmed._med.arithmetic.coverage import Coverage
from xmed._med.arithmetic.null_curves import NullCurves
from xmed._med.arithmetic.permutation import Permutation
from xmed._med.checkpoint import Checkpoint
from xmed._med.engine_jobs import (
    Engine,
    PairsEngine,
    SweepEngine,
    make_slabs,
    require_affordable_pairs,
)
from xmed._med.engines.plan import Plan
from xmed._med.nulls.base import Batch
from xmed._med.pairs import Pair
from xmed._med.resampler import Resampler, contrasts
from xmed._med.settings import MedSettings
from xmed._med.slabs import Slabs
from xmed._study.blocks import Readings
from xmed._study.workspace import Workspace


@dataclass(frozen=True)
class PreparedTest:
    """Readings that are ready to be resampled."""

    readings: Readings
    plan: Plan
    settings: MedSettings
    coverage: Coverage
    slabs: Slabs | None  # None for a joint outcome, whose values have no order
    runner: Runner

    @classmethod
    def of(
        cls,
        readings: Readings,
        plan: Plan,
        settings: MedSettings,
        work: Workspace,
        slabs: Slabs | None = None,
    ) -> PreparedTest:
        coverage = Coverage.merged(readings.map(work.runner, "windows", Coverage.of, plan))
        _require_filled_window(coverage, plan, readings.groups.name)
        if settings.engine != "sweep":
            passes = len(contrasts(readings.groups.subjects)) * Permutation(plan, 0).n_sets
            in_windows = coverage.subjects.sum(axis=0), coverage.entries
            require_affordable_pairs(*in_windows, readings.n_outcomes, settings.n_resamples, passes)
        if slabs is None and readings.n_outcomes == 1:
            slabs = make_slabs(readings, plan, work, _slabs_carry_moments(settings))
        return cls(readings, plan, settings, coverage, slabs, work.runner)

    @property
    def arrays(self) -> list[ScratchArray]:
        """The scratch data that it works on."""
        return self.readings.blocks + (self.slabs.arrays if self.slabs else [])

    def kept_in(self, scratch: Scratch) -> PreparedTest:
        """The same, with its data where later jobs can reach it."""

        def copied(arrays: list[ScratchArray]) -> list[ScratchArray]:
            return [scratch.put(array.load()) for array in arrays]

        readings = replace(self.readings, blocks=copied(self.readings.blocks))
        slabs = self.slabs and replace(self.slabs, arrays=copied(self.slabs.arrays))
        return replace(self, readings=readings, slabs=slabs)

    def slabs_of(self, pair: Pair, plan: Plan) -> Slabs | None:
        """A pair's part of the sorted readings, unless what they carry is for another plan."""
        same_plan = np.array_equal(plan.grid, self.plan.grid)
        if self.slabs is None or (_slabs_carry_moments(self.settings) and not same_plan):
            return None
        return replace(self.slabs, arrays=pair.records(self.slabs.arrays))

    def resampler(self) -> Resampler:
        engine: Engine = (
            SweepEngine(self.slabs)
            if self.settings.engine == "sweep" and self.slabs
            else PairsEngine(self.readings, self.plan, self.settings.null.needs_moments)
        )
        return Resampler(self.readings, self.plan, engine, self.settings, self.runner)

    def null_curves(self, checkpoint: Checkpoint | None = None, part: str = "test") -> NullCurves:
        """All the resamples, computing only those that the checkpoint lacks."""
        resampler = self.resampler()
        part += "-exact" * resampler.exact
        batches = checkpoint.batches(part) if checkpoint else []
        total = 1 + resampler.n_resamples
        for batch in resampler.run(_missing(batches, total)):
            if checkpoint:
                checkpoint.save(part, batch)
            batches.append(batch)
        return self.assemble(batches, total, resampler.exact)

    def assemble(self, batches: list[Batch], total: int, exact: bool) -> NullCurves:
        energy = np.empty((total, len(self.plan.grid)))
        for batch in batches:
            energy[batch.start : batch.stop] = batch.energy[: max(total - batch.start, 0)]
        observed = next(batch.observed for batch in batches if batch.start == 0)
        centre = self.slabs.centre if self.slabs else 0.0
        return NullCurves(energy, observed[:3], observed[3], self.plan.weights, exact, centre)

    def quantile_curves(self, shown: Readings, work: Workspace) -> np.ndarray | None:
        """[group, level, window] of `shown`, which are these readings with any trend left in."""
        if self.slabs is None:
            return None
        slabs = self.slabs if shown is self.readings else make_slabs(shown, self.plan, work, False)
        weights = self.runner.map("quantiles", _slab_weights, slabs.arrays, self.plan)
        targeted = zip(slabs.arrays, quantiles.slab_targets(weights), strict=True)
        found = np.min(self.runner.map("quantiles", _slab_quantiles, targeted, self.plan), axis=0)
        return np.where(self.coverage.subjects[..., None] >= 2, found, np.nan).swapaxes(1, 2)


def _slabs_carry_moments(settings: MedSettings) -> bool:
    return settings.null.needs_moments and settings.engine == "sweep"


def _require_filled_window(coverage: Coverage, plan: Plan, group_name: str) -> None:
    subjects = coverage.subjects
    if not ((subjects >= 2) & (subjects.sum(axis=0) - subjects >= 2)).any():
        raise NotTestableError(
            f"At no grid time from {plan.grid[0]:g} to {plan.grid[-1]:g} do two groups of "
            f"{group_name!r} each have two subjects within the bandwidth "
            f"({plan.bandwidths.min():g}): they do not overlap in time there. Widen "
            "the bandwidth, which is in the data's time unit, or choose another domain."
        )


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
