"""What one job of a screen gets: a block of outcomes, which it turns into a question for each."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xmed._core.memo import Memo
from xmed._core.scratch import Scratch, ScratchArray
from xmed._screen import by_outcome
from xmed._screen.by_outcome import Piece
from xmed._screen.wide_blocks import WideBlock
from xmed._study.adjustment import Adjustment
from xmed._study.columns import CohortColumns, name_by_position
from xmed._study.outcomes import Outcome
from xmed._study.question import Question, SameReadings
from xmed._study.settings import AdjustedSettings
from xmed._study.subjects import Subjects
from xmed._study.workspace import serial_workspace

_MOST_SETS_OF_SUBJECTS = 4  # whose propensities are kept; scattered gaps leave out few subjects


@dataclass(frozen=True)
class Common:
    """What the jobs of all the outcomes need."""

    names: Subjects  # without their arrays
    adjustment: Adjustment
    settings: AdjustedSettings
    min_subjects: int
    scratch: Scratch


class Posed(NamedTuple):
    """One outcome of a block. Its question holds only until the next outcome is taken."""

    position: int  # in the block
    subjects: np.ndarray  # [group]: those who have it
    n_readings: int
    question: Question | None  # None if too few have it


@dataclass(frozen=True)
class DealtOutcomes:
    """Outcomes whose readings a pass has dealt out, each for itself."""

    outcomes: Sequence[Outcome]
    pieces: Sequence[list[Piece]]

    @property
    def n_values(self) -> int:
        return sum(len(readings) for own in self.pieces for readings, _ in own)

    def sizes(self, chunks: Sequence[np.ndarray]) -> list[int]:
        """How many subjects have each outcome."""
        return [sum(len(holders) for _, holders in own) for own in self.pieces]

    def posed(self, chunks: Sequence[np.ndarray], common: Common) -> Iterator[Posed]:
        for position, (outcome, pieces) in enumerate(zip(self.outcomes, self.pieces, strict=True)):
            sizes = by_outcome.subjects_in_groups(pieces, len(common.names.labels))
            n_readings = sum(len(readings) for readings, _ in pieces)
            if sizes.sum() < max(common.min_subjects, 1):
                yield Posed(position, sizes, n_readings, None)
                continue
            with serial_workspace(common.scratch) as work:
                adjustment, settings = common.adjustment, common.settings
                scratch = work.scratch(settings.scratch_bytes(2 * n_readings, sizes.sum()), 1)
                source, subjects = by_outcome.outcome_source(pieces, common.names, scratch)
                own = [replace(outcome, code=None)]
                question = Question(source, own, subjects, adjustment, settings, work, scratch)
                yield Posed(position, sizes, n_readings, question)


@dataclass(frozen=True)
class WideOutcomes:
    """Outcomes that the job reads for itself. Those with the same gaps share their work."""

    block: WideBlock
    columns: Sequence[ScratchArray]  # the time, and those that are carried
    holders: ScratchArray  # a record for each of the cohort's subjects

    @property
    def n_values(self) -> int:
        return len(self.block.outcomes) * self.block.n_readings

    def sizes(self, chunks: Sequence[np.ndarray]) -> list[int]:
        """How many subjects have each outcome."""
        holders = _Holders(self.holders.load())
        counts = (holders.counts(np.isnan(values)) for values in self.block.load(chunks))
        return [int(np.count_nonzero(each)) for each in counts]

    def posed(self, chunks: Sequence[np.ndarray], common: Common) -> Iterator[Posed]:
        matrix, records = self.block.load(chunks), self.holders.load()
        times, *carried = (column.load() for column in self.columns)
        subjects, scratch = by_outcome.holding_subjects(records, common.names), Scratch()
        holders = _Holders(records)
        rowsizes = [scratch.put(holders.rowsize)]

        memo = Memo(_MOST_SETS_OF_SUBJECTS)

        def source(values: np.ndarray) -> CohortColumns:
            columns, cuts = [times, values, *carried], [0, len(records)]
            return CohortColumns([columns], rowsizes, cuts, work.runner, name_by_position)

        with serial_workspace(common.scratch) as work:
            for positions in _on_same_readings(matrix, common):
                missing = np.isnan(matrix[positions[0]])
                counts, n_groups = holders.counts(missing), len(subjects.labels)
                sizes = np.bincount(holders.group.compress(counts > 0), minlength=n_groups)
                shared = None
                if len(positions) > 1:
                    shared = SameReadings(source(np.where(missing, np.nan, np.arange(len(times)))))
                for at in positions:
                    question = None
                    if sizes.sum() >= max(common.min_subjects, 1):
                        own = source(matrix[at]), [self.block.outcomes[at]], subjects
                        question = Question(
                            *own, common.adjustment, common.settings, work, scratch, shared, memo
                        )
                    yield Posed(at, sizes, int(counts.sum()), question)


class _Holders:
    """Counts the readings of the subjects whose groups are compared."""

    def __init__(self, records: np.ndarray) -> None:
        self.compared = np.flatnonzero(records["group"] >= 0)
        self.group = records["group"][self.compared].astype(np.intp)
        self.rowsize = records["count"].astype(np.int64)
        self.owner = np.arange(len(records)).repeat(self.rowsize)

    def counts(self, missing: np.ndarray) -> np.ndarray:
        """[compared subject]: its readings that are not missing."""
        gaps = np.bincount(self.owner.compress(missing), minlength=len(self.rowsize))
        return (self.rowsize - gaps).take(self.compared)


def _on_same_readings(matrix: np.ndarray, common: Common) -> list[list[int]]:
    """The positions of the outcomes for which a selection differs in nothing but the values."""
    if common.adjustment.has_baseline:  # each outcome is then among its own covariates
        return [[position] for position in range(len(matrix))]
    sets: dict[bytes | int, list[int]] = defaultdict(list)
    for position, values in enumerate(matrix):
        refused = (np.abs(values) > common.settings.largest).any()
        sets[position if refused else np.packbits(np.isnan(values)).tobytes()].append(position)
    return list(sets.values())
