"""The readings of two of the groups, taken from those of all without reading or sorting again."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from xmed._core.runner import Runner
from xmed._core.scratch import Scratch, ScratchArray
from xmed._study.arithmetic.strata import Strata
from xmed._study.blocks import Readings
from xmed._study.subjects import Subjects


@dataclass(frozen=True)
class Pair:
    """Its subjects are numbered as if the cohort held no others."""

    chosen: list[int]
    subjects: Subjects
    used: np.ndarray
    strata: Strata
    numbers: ScratchArray  # for each subject's number among all groups, that within the pair
    runner: Runner
    scratch: Scratch

    @classmethod
    def of(
        cls,
        readings: Readings,
        subjects: Subjects,
        chosen: list[int],
        runner: Runner,
        scratch: Scratch,
    ) -> Pair:
        own = subjects.only(*chosen)
        used = readings.used & (own.group >= 0)
        among_all, _ = subjects.numbered(readings.used)
        within, strata = own.numbered(used)
        numbers = np.full(np.count_nonzero(readings.used), -1, np.int32)
        numbers[among_all[used]] = within[used]
        return cls(chosen, own, used, strata, scratch.put(numbers), runner, scratch)

    def readings(self, everyone: Readings) -> Readings:
        ends = np.cumsum([len(counts) for counts in everyone.counts])
        kept = np.split(self.used[everyone.used], ends[:-1])
        counts = [own[keep] for own, keep in zip(everyone.counts, kept, strict=True) if keep.any()]
        return replace(
            everyone,
            blocks=self.records(everyone.blocks),
            counts=counts,
            groups=everyone.groups.only(self.chosen),
            strata=self.strata,
            used=self.used,
        )

    def records(self, arrays: list[ScratchArray]) -> list[ScratchArray]:
        """The pair's records in blocks or slabs, in the order that they had."""
        arguments = self.numbers, self.chosen[1], self.scratch
        return list(filter(None, self.runner.map("pair", _of_pair, arrays, *arguments)))


def _of_pair(
    array: ScratchArray, numbers: ScratchArray, second: int, scratch: Scratch
) -> ScratchArray | None:
    records = array.load()
    renumbered = numbers.load()[records["subject"]]
    rows = np.flatnonzero(renumbered >= 0)
    if not len(rows):
        return None
    records = records.take(rows)
    records["subject"], records["group"] = renumbered[rows], records["group"] == second
    return scratch.put(records)
