"""One outcome's usable readings, in blocks of whole subjects."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from xmed._core.options import get_option
from xmed._core.runner import Runner
from xmed._core.scratch import Scratch, ScratchArray
from xmed._study.arithmetic.records import subject_cuts
from xmed._study.arithmetic.strata import Strata
from xmed._study.groups import Groups

_MOST_READINGS = 1_000_000
_MOST_BYTES = 2**27
_FEWEST_READINGS = 4096
_MOST_THREADS = 128  # more are kept busy by smaller batches, as sorting makes blocks^2 pieces


@dataclass(frozen=True)
class Readings:
    """Blocks of records, in which each subject's readings are together and sorted by value."""

    blocks: list[ScratchArray]
    counts: list[np.ndarray]  # for each block, its subjects' numbers of readings
    groups: Groups
    strata: Strata
    used: np.ndarray  # for each of the cohort's subjects, whether it is here
    scales: np.ndarray  # each outcome's pooled standard deviation if there are several, else 1

    def __len__(self) -> int:
        return sum(len(block) for block in self.blocks)

    @property
    def n_outcomes(self) -> int:
        return self.blocks[0].dtype["value"].shape[0]

    def map(self, runner: Runner, name: str, function: Callable[..., Any], *shared: Any) -> list:
        """`function(records, *shared)` for each block."""
        return runner.map(name, _on_records, self.blocks, function, shared)

    def changed(
        self, runner: Runner, scratch: Scratch, name: str, change: Callable[..., Any], *shared: Any
    ) -> Readings:
        """The readings with `change(records, *shared)` in place of each block's records."""
        return replace(self, blocks=self.map(runner, name, _put, scratch, change, shared))

    def split(self, most_readings: int, most_subjects: int | None = None) -> list[ScratchArray]:
        """The same readings in blocks no larger than this, unless one subject is."""
        return [
            block.part(start, stop)
            for block, counts in zip(self.blocks, self.counts, strict=True)
            for start, stop in pairwise(subject_cuts(counts, most_readings, most_subjects)[1])
        ]


def _on_records(block: ScratchArray, function: Callable[..., Any], shared: tuple) -> Any:
    return function(block.load(), *shared)


def _put(
    records: np.ndarray, scratch: Scratch, change: Callable[..., Any], shared: tuple
) -> ScratchArray:
    return scratch.put(change(records, *shared))


def block_size(n_readings: int, threads: int, record_bytes: int = 32) -> int:
    """Readings for each job: few enough to bound its memory and to keep all threads busy."""
    if chosen := get_option("block_size"):
        return chosen
    most = max(1, min(_MOST_READINGS, _MOST_BYTES // record_bytes))
    threads = min(threads, _MOST_THREADS)
    rounds = max(-(-n_readings // (most * threads)), min(threads, 2))
    return min(most, max(-(-n_readings // (rounds * threads)), _FEWEST_READINGS))


def fits_one_job(n_readings: int) -> bool:
    return n_readings <= (get_option("block_size") or _MOST_READINGS)
