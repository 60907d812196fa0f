"""Any method on many outcomes: one pass deals out the readings, then a job takes each outcome."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np
import xarray as xr

from xmed._cohort.layout import OBS, SUBJECT
from xmed._errors import NotTestableError
from xmed._jobs.scratch import Scratch
from xmed._readings import by_outcome
from xmed._readings.adjustment import Adjustment
from xmed._readings.by_outcome import Piece
from xmed._readings.columns import CohortColumns
from xmed._readings.outcomes import Outcome, outcomes_to_screen, variables_of
from xmed._readings.selection import Selection
from xmed._readings.subjects import Subjects
from xmed._run.question import Question
from xmed._run.settings import AdjustedSettings
from xmed._run.workspace import Workspace, serial_workspace, workspace

_Found = TypeVar("_Found")


@dataclass(frozen=True)
class ScreenRow(Generic[_Found]):
    """One outcome's counts, with what the method found or else why it could not be tested."""

    subjects: np.ndarray  # [group]
    n_observations: int
    n_incomplete: int = 0
    found: _Found | None = None
    reason: str = ""


@dataclass(frozen=True)
class Screened(Generic[_Found]):
    outcomes: list[Outcome]
    rows: list[ScreenRow[_Found]]
    subjects: Subjects
    adjustment: Adjustment
    settings: Any  # the method's own
    min_subjects: int


@dataclass(frozen=True)
class _Common:
    """What the jobs of all the outcomes need."""

    names: Subjects
    adjustment: Adjustment
    settings: AdjustedSettings
    min_subjects: int
    scratch: Scratch


@dataclass(frozen=True)
class Screen:
    """Outcomes whose readings are ready for jobs to take."""

    outcomes: list[Outcome]
    pieces: list[list[Piece]]
    subjects: Subjects
    common: _Common
    work: Workspace

    def count_eligible(self) -> int:
        """The outcomes that enough subjects have."""
        counts = (sum(len(holders) for _, holders in own) for own in self.pieces)
        return sum(count >= self.common.min_subjects for count in counts)

    def run(self, test: Callable[[Question, Selection], _Found], settings: Any) -> Screened[_Found]:
        """`test` of each outcome. It raises NotTestableError where it has no answer."""
        dealt, common = zip(self.outcomes, self.pieces, strict=True), self.common
        rows = self.work.runner.map("screen", _row, dealt, test, common)
        return Screened(
            self.outcomes, rows, self.subjects, common.adjustment, settings, common.min_subjects
        )


@contextmanager
def screening(
    cohort: xr.Dataset,
    values: Sequence[Hashable] | None,
    subjects: Subjects,
    settings: AdjustedSettings,
    min_subjects: int,
) -> Iterator[Screen]:
    """The screen of these outcomes, or of all. Its scratch data lasts as long as the context."""
    outcomes = outcomes_to_screen(cohort, values)
    variables = variables_of(outcomes)
    size = 16 * cohort.sizes[OBS] * len(variables)
    size += 8 * cohort.sizes[SUBJECT] * (len(settings.adjust) + 1)
    with workspace(cohort, variables) as work:
        scratch = work.scratch(size, 1)
        adjustment = Adjustment.of(cohort, settings.adjust, settings.cluster, scratch).for_jobs()
        source = CohortColumns.of(adjustment.readings_of(cohort), variables, work.runner, scratch)
        pieces = by_outcome.split_by_outcome(source, outcomes, subjects, scratch)
        names = by_outcome.names_only(subjects)
        common = _Common(names, adjustment, settings, min_subjects, scratch)
        yield Screen(outcomes, pieces, subjects, common, work)


def _row(
    dealt: tuple[Outcome, list[Piece]],
    test: Callable[[Question, Selection], _Found],
    common: _Common,
) -> ScreenRow[_Found]:
    outcome, pieces = replace(dealt[0], code=None), dealt[1]
    sizes = by_outcome.subjects_in_groups(pieces, len(common.names.labels))
    row: ScreenRow[_Found] = ScreenRow(sizes, sum(len(readings) for readings, _ in pieces))
    too_few = f"Fewer than {common.min_subjects} subjects have it"
    if not pieces or sizes.sum() < common.min_subjects:
        return replace(row, reason=f"{too_few}." if pieces else "It has no numeric readings.")
    with serial_workspace(common.scratch) as work:
        settings = common.settings
        scratch = work.scratch(settings.scratch_bytes(2 * row.n_observations, sizes.sum()), 1)
        source, subjects = by_outcome.outcome_source(pieces, common.names, scratch)
        question = Question(source, [outcome], subjects, common.adjustment, settings, work, scratch)
        try:
            selection = question.select()
            groups = selection.groups
            row = ScreenRow(groups.subjects, groups.readings.sum(), selection.n_incomplete.sum())
            narrowed = row.n_incomplete or selection.n_outside.any()
            if narrowed and groups.subjects.sum() < common.min_subjects:
                raise NotTestableError(f"{too_few} at the times tested, with every covariate.")
            return replace(row, found=test(question, selection))
        except NotTestableError as error:
            return replace(row, reason=str(error))
