"""The passes that learn who was seen when. One design serves every outcome of those readings."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from itertools import pairwise, starmap
from typing import NamedTuple

import numpy as np

from xmed._core.jobs import NO_MEMO, ByField, Memo, Reduction, Runner, add, add_fields
from xmed._core.scratch import Scratch, ScratchArray
from xmed._score.arithmetic import design
from xmed._score.arithmetic.design import Model, Projection, Tile
from xmed._score.arithmetic.loops import SCORES, ByRegressor
from xmed._score.arithmetic.periods import Periods
from xmed._score.arithmetic.ranks import rank_weights, slope_variances
from xmed._study.adjustment import checked_terms, fit_log_odds
from xmed._study.arithmetic import propensity
from xmed._study.arithmetic.blocks import reading_weights, subject_cuts
from xmed._study.cautions import Caution
from xmed._study.clusters import Clusters, most_subjects
from xmed._study.sample import SampledSubjects
from xmed._study.selection import Selection, StoredBlock
from xmed._study.study import Study

_TILE_SUBJECTS = 2048  # whose arrays stay in the processor's cache
_MOST_KEPT = 2**23  # numbers in the tiles of a design that keeps them between passes
_FEW_CLUSTERS = 2000  # with more, what their subjects share adds next to nothing to their leverage
_BESIDE_SCORES = 60  # about so many more numbers in a subject's row


@dataclass(frozen=True)
class DesignBlock:
    """Some of a selected block's subjects: those of one job."""

    times: ScratchArray
    slots: ScratchArray
    subjects: ScratchArray
    source: int  # the selected block
    memo: Memo = NO_MEMO  # of its tiles
    subject_memo: Memo = NO_MEMO  # shared with all designs for the same subjects

    def own(self, columns: list[ScratchArray]) -> ScratchArray:
        """Its part of a column, which has an array for each selected block."""
        return columns[self.source].part(self.slots.start, self.slots.stop)

    def tiles(self, model: Model) -> Iterable[tuple[Tile, slice, np.ndarray]]:
        """Each with the block's readings that it holds, and its subjects' records."""
        if self.memo.most == 0:
            return self._tiles(model, _TILE_SUBJECTS)
        return self.memo.once("tiles", lambda: list(self._tiles(model, _TILE_SUBJECTS)))

    def as_one_tile(self, model: Model) -> Tile:
        return next(self._tiles(model, len(self.subjects)))[0]

    def _tiles(self, model: Model, size: int) -> Iterator[tuple[Tile, slice, np.ndarray]]:
        slots, subjects, start = self.slots.load(), self.subjects.load(), 0
        for first in range(0, len(subjects), size):
            own = subjects[first : first + size]
            key = self.source, self.subjects.start + first, len(own)
            terms = self.subject_memo.once(key, partial(model.subject_terms, own))
            visits, bounds = own["count"].copy(), np.zeros(len(own) + 1, np.int64)
            readings = slice(start, start + visits.cumsum(out=bounds[1:])[-1])
            weights, start = reading_weights(own["weight"], visits), readings.stop
            yield model.tile(slots[readings], weights, bounds, terms), readings, own


class SampledTimes(NamedTuple):
    """Where the sample's readings fall among the periods."""

    slots: np.ndarray  # [reading]
    by_period: tuple[np.ndarray, np.ndarray]  # the readings in that order, and the periods' bounds
    rank_weights: np.ndarray  # [reading]
    is_whole: bool  # whether they are all the blocks' readings, in order

    @classmethod
    def of(
        cls, sample: SampledSubjects, periods: Periods, blocks: list[DesignBlock]
    ) -> SampledTimes:
        whole = len(sample.times) == sum(len(block.slots) for block in blocks)
        known = [block.slots.load() for block in blocks if whole]
        slots = np.concatenate(known) if whole else periods.slots(sample.times)
        period = periods.of_slot.take(slots)
        order = period.argsort(kind="stable")
        bounds = period[order].searchsorted(np.arange(len(periods) + 1, dtype=np.uint8))
        return cls(slots, (order, bounds), rank_weights(sample.visits, sample.weight), whole)


@dataclass(frozen=True)
class Design:
    """All that a score test knows before it reads a value."""

    blocks: list[DesignBlock]
    periods: Periods
    sampled: SampledTimes
    sizes: np.ndarray  # [group]: subjects
    slot_mass: np.ndarray  # [group, slot]: the weight of its readings
    slope_variances: np.ndarray  # [period, before any is split]; see `trend.slope_variances`
    model: Model
    projection: Projection
    clusters: Clusters | None
    few_clusters: bool
    cautions: list[Caution]
    memo: Memo = field(default_factory=Memo)

    @classmethod
    def of(cls, study: Study, selection: Selection, sample: SampledSubjects) -> Design:
        """The values of `selection` and `sample` are not used."""
        roles, runner, scratch = study.roles, study.runner, study.scratch
        sizes, n = selection.groups.subjects, int(selection.groups.subjects.sum())
        of_subjects = study.once_for_subjects(selection, Memo)
        terms, found = of_subjects.once("terms", partial(checked_terms, sample, sizes, roles))

        weights = reading_weights(sample.weight, sample.visits)
        periods = Periods.of(sample.times, weights, n)
        row_size = propensity.n_contrasts(len(sizes)) * SCORES + _BESIDE_SCORES
        most = most_subjects(row_size) if roles.cluster else None
        numbered = list(enumerate(selection.blocks))
        blocks, mass = _SLOTS.run(runner, numbered, periods, len(sizes), most, scratch)
        time = periods.terms(mass.sum(axis=0))
        if runner.client is None and scratch.url is None and n * (terms.size + 50) <= _MOST_KEPT:
            blocks = [replace(block, memo=Memo(), subject_memo=of_subjects) for block in blocks]
        sampled = SampledTimes.of(sample, periods, blocks)
        variances = slope_variances(time, sampled.slots, weights, sample.visits)
        variances *= n / len(sample.visits)

        fit = partial(fit_log_odds, selection, sample, terms, runner)
        model = Model(time, terms, of_subjects.once("log odds", fit))
        gram, level_sizes = _REGRESSORS.run(runner, blocks, model)
        projection = Projection.of(gram, level_sizes)

        cluster = roles.cluster
        clusters = Clusters(cluster.n_levels, len(blocks), scratch) if cluster else None
        few = sample.cluster is not None and len(np.unique(sample.cluster)) <= _FEW_CLUSTERS
        fitted = model, projection
        return cls(blocks, periods, sampled, sizes, mass, variances, *fitted, clusters, few, found)

    def with_long_periods_split(self, sample: SampledSubjects, runner: Runner) -> Design:
        """This very design if no period is long."""

        def split() -> Design | None:
            periods = self.periods.with_long_ones_split(
                np.bincount(self.sampled.slots, minlength=len(self.periods.of_slot))
            )
            if len(periods) == len(self.periods):
                return None
            blocks = [replace(each, memo=Memo(each.memo.most)) for each in self.blocks]
            model = replace(self.model, time=periods.terms(self.slot_mass.sum(axis=0)))
            return replace(
                self,
                blocks=blocks,
                periods=periods,
                sampled=SampledTimes.of(sample, periods, blocks),
                model=model,
                projection=Projection.of(*_REGRESSORS.run(runner, blocks, model)),
                memo=Memo(),
            )

        return self.memo.once("split", split) or self


def _runs(visits: np.ndarray, readings: int, subjects: int | None) -> Iterator[tuple[slice, slice]]:
    """Runs of at most so many readings and subjects, as slices of the subjects and the readings."""
    owners, own = (starmap(slice, pairwise(at)) for at in subject_cuts(visits, readings, subjects))
    return zip(owners, own, strict=True)


class _Slotted(NamedTuple):
    blocks: list[DesignBlock]
    mass: np.ndarray


def _slot_block(
    numbered: tuple[int, StoredBlock],
    periods: Periods,
    n_groups: int,
    most_subjects: int | None,
    scratch: Scratch,
) -> _Slotted:
    source, block = numbered
    slots, records = periods.slots(block.times.load()), block.subjects.load()
    visits, size = records["count"], len(periods.of_slot)
    stored, parts = scratch.put(slots), []
    for owners, own in _runs(visits, len(slots), most_subjects):
        subjects = block.subjects.part(owners.start, owners.stop)
        times, own_slots = (each.part(own.start, own.stop) for each in (block.times, stored))
        parts.append(DesignBlock(times, own_slots, subjects, source))
    weights = reading_weights(records["weight"], visits)
    place = (records["group"] * size).repeat(visits) + slots
    return _Slotted(parts, np.bincount(place, weights, n_groups * size).reshape(n_groups, size))


class _RegressorSums(NamedTuple):
    gram: ByRegressor
    level_sizes: np.ndarray


def _regressor_sums(block: DesignBlock, model: Model) -> _RegressorSums:
    parts = (
        _RegressorSums(
            design.gram(tile.x),
            np.bincount(tile.x.level, tile.weight[: len(tile.x.level)], tile.x.n_levels),
        )
        for tile, _, _ in block.tiles(model)
    )
    return reduce(_REGRESSORS.combine, parts)


_SLOTS = Reduction("periods", _slot_block, add_fields)
_REGRESSORS = Reduction(
    "design", _regressor_sums, ByField(gram=add_fields, level_sizes=add), is_quick=False
)
