"""What every method starts from: an outcome's readings, the groups, and what to allow for."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeVar

import numpy as np
import xarray as xr

from xmed._cohort.layout import OBS, SUBJECT
from xmed._core.errors import InputError
from xmed._core.memo import NO_MEMO, Memo
from xmed._core.runner import Runner
from xmed._core.scratch import Scratch
from xmed._study.adjustment import Adjustment
from xmed._study.columns import CohortColumns
from xmed._study.outcomes import Outcome, variables_of
from xmed._study.sample import SampledSubjects, draw_sample
from xmed._study.selection import Selection, select
from xmed._study.settings import AdjustedSettings
from xmed._study.subjects import Subjects
from xmed._study.workspace import Workspace, workspace

_Made = TypeVar("_Made")


@dataclass(frozen=True)
class SameReadings:
    """What a screen's outcomes have in common if they were measured on the same readings."""

    source: CohortColumns  # in one block, with each reading's position in place of its value
    memo: Memo = field(default_factory=Memo)


@dataclass(frozen=True)
class Question:
    source: CohortColumns
    outcomes: Sequence[Outcome]  # several only in a joint test
    subjects: Subjects
    adjustment: Adjustment
    settings: AdjustedSettings
    work: Workspace
    scratch: Scratch
    shared: SameReadings | None = None
    subject_memo: Memo = NO_MEMO  # of a screen's outcomes, whatever their readings

    @property
    def outcome(self) -> Outcome:
        return self.outcomes[0]

    @property
    def runner(self) -> Runner:
        return self.work.runner

    def select(self, pair: tuple[int, int] | None = None) -> Selection:
        """The readings of all the groups, or of these two."""
        if self.shared is None:
            return self._select(self.source, pair)
        source, key = self.shared.source, (pair, self.settings.domain)
        selection = self.once(("selection", key), lambda: self._select(source, pair))
        blocks, values = selection.blocks, self.source.columns[0][1]
        rows = self.once(("rows", key), lambda: [b.values.load().astype(np.intp) for b in blocks])
        filled = [
            replace(block, values=self.scratch.put(values[own]))
            for block, own in zip(blocks, rows, strict=True)
        ]
        return replace(selection, blocks=filled)

    def once(self, key: Hashable, make: Callable[[], _Made]) -> _Made:
        """`make()`, or what it gave for another outcome. It must not depend on the values."""
        return make() if self.shared is None else self.shared.memo.once(key, make)

    def once_for_subjects(self, selection: Selection, make: Callable[[], _Made]) -> _Made:
        """`make()`, or what it gave for the same subjects. It must not depend on their readings."""
        if any(covariate.values is None for covariate in self.adjustment.covariates):
            return make()  # a baseline comes of the readings
        return self.subject_memo.once(np.packbits(selection.counts > 0).tobytes(), make)

    def key_of(self, selection: Selection) -> Hashable:
        """What tells this question's selections apart."""
        return tuple(selection.groups.labels), self.settings.domain

    def sample(self, selection: Selection) -> SampledSubjects:
        draw = partial(draw_sample, selection, self.adjustment, self.runner)
        if self.shared is None:
            return draw()
        sample, [block] = self.once(("sample", self.key_of(selection)), draw), selection.blocks
        if sample.is_thinned:  # the values then decide between readings of one time
            return draw()
        return replace(sample, values=block.values.load()[sample.rows])

    def _select(self, source: CohortColumns, pair: tuple[int, int] | None) -> Selection:
        subjects = self.subjects if pair is None else self.subjects.only(*pair)
        limits = self.settings.domain, self.settings.largest
        given = source, self.outcomes, subjects, self.adjustment
        return select(*given, *limits, self.scratch, self.settings.carried)


@contextmanager
def asked(
    cohort: xr.Dataset, outcomes: Sequence[Outcome], subjects: Subjects, settings: AdjustedSettings
) -> Iterator[Question]:
    """The question of a single test. Its scratch data lasts as long as the context."""
    if len(outcomes) > 1 and outcomes[0].code is not None:
        raise InputError(
            "Codes of an event table cannot be tested jointly, because their readings are "
            "separate rows. Pivot them to columns first, or test each with xmed.screen."
        )
    variables = variables_of(outcomes, settings.carried)
    with workspace(cohort, variables) as work:
        scratch = work.scratch(settings.scratch_bytes(cohort.sizes[OBS], cohort.sizes[SUBJECT]), 1)
        adjustment = settings.adjustment(cohort, scratch)
        source = CohortColumns.of(adjustment.readings_of(cohort), variables, work.runner, scratch)
        yield Question(source, outcomes, subjects, adjustment, settings, work, scratch)
