"""Passes over the selected blocks, each of which a job reads as the model takes it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xmed._core.reductions import Reduction
from xmed._core.runner import Runner
from xmed._estimate.arithmetic.panel import Panel
from xmed._estimate.arithmetic.schedule import at_visits
from xmed._study.selection import Block


@dataclass(frozen=True)
class BlockReader:
    """Where each part of the model is in a block."""

    exposure_carried: bool  # as the last of the carried columns
    exposure_column: int | None  # among the subjects' columns; with neither, it is their group
    fixed: list[int]
    logged: tuple[list[int], list[int]] | None  # on the log scale, the fixed and changing baselines
    clustered: bool
    span: tuple[float, float] | None = None
    visits: np.ndarray | None = None  # if rounding has blurred their times

    def __call__(self, block: Block | Panel) -> Panel:
        readings = block if isinstance(block, Panel) else self._read(block)
        readings = readings if self.visits is None else at_visits(readings, self.visits)
        return readings if self.span is None else readings.between(*self.span)

    def _read(self, block: Block) -> Panel:
        subjects, times, values = block.subjects.load(), block.times.load(), block.values.load()
        counts, columns, rank = (
            subjects["count"].copy(),
            subjects["columns"],
            subjects["rank"].copy(),
        )
        carried, fixed = [column.load() for column in block.carried], columns[:, self.fixed]
        if self.exposure_carried:
            exposure = carried.pop()
        else:
            at = self.exposure_column
            exposure = np.repeat(subjects["group"] * 1.0 if at is None else columns[:, at], counts)
        changing = np.reshape(carried, (len(carried), len(times))).T
        if self.logged is not None:
            with np.errstate(all="ignore"):  # the survey refuses what has no logarithm
                values = np.log(values)
                for covariates, baselines in zip((fixed, changing), self.logged, strict=True):
                    covariates[:, baselines] = np.log(covariates[:, baselines])
        cluster = columns[:, -1].astype(np.int64) if self.clustered else rank
        parts = times, values, exposure, changing, fixed, cluster, rank
        return Panel(counts, *parts).in_time_order()


@dataclass(frozen=True)
class Passes:
    blocks: Sequence[Block | Panel]
    read: BlockReader
    runner: Runner

    def total(self, reduction: Reduction, *shared: Any) -> Any:
        """The reduction's `chunk` takes a block's `Panel`."""
        on_blocks = replace(reduction, chunk=_on_readings)
        return on_blocks.run(self.runner, self.blocks, self.read, reduction.chunk, shared)

    def within(self, span: tuple[float, float]) -> Passes:
        return replace(self, read=replace(self.read, span=span))

    def at_visits(self, visits: np.ndarray) -> Passes:
        return replace(self, read=replace(self.read, visits=visits))

    def held(self, everything: Panel) -> Passes:
        """For a cohort so small that its sample is all of it."""
        return Passes([everything], self.read, Runner(serial=True))


def _on_readings(
    block: Block | Panel, read: BlockReader, chunk: Callable[..., Any], shared: tuple
) -> Any:
    return chunk(read(block), *shared)
