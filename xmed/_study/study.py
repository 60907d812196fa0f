"""A study is a question put to a cohort: what every method starts from."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeVar

import numpy as np
import xarray as xr

from xmed._cohort import layout
from xmed._cohort.layout import OBS, SUBJECT
from xmed._core.errors import InputError, NotTestableError
from xmed._core.jobs import NO_MEMO, Memo, Runner
from xmed._core.scratch import Scratch
from xmed._study.arithmetic.times import blur_at
from xmed._study.columns import CohortColumns, Workspace, workspace
from xmed._study.outcomes import Outcome, find_outcomes, variables_of
from xmed._study.question import Question
from xmed._study.roles import Demands, Roles
from xmed._study.sample import SampledSubjects, draw_sample
from xmed._study.selection import Selection, crude_block, select
from xmed._study.subjects import Subjects

_Made = TypeVar("_Made")
_BATCH = 32  # outcomes
_MOST_BLANK = 1 / 3  # of the readings; a covariate that more lack was not asked at every visit
_TO_TELL_A_REPEAT = 5  # different baselines, since a yes or no may well stay as it was


@dataclass(frozen=True)
class SameReadings:
    """What a screen's outcomes have in common if they were measured on the same readings."""

    source: CohortColumns  # in one block, with each reading's position in place of its value
    values: Sequence[np.ndarray]  # of each outcome, if they are to go in batches
    memo: Memo = field(default_factory=Memo)


@dataclass(frozen=True)
class Study:
    source: CohortColumns
    outcomes: Sequence[Outcome]  # several only in a joint test
    subjects: Subjects
    roles: Roles
    domain: tuple[float, float] | None
    largest: float  # of the times and values
    work: Workspace
    scratch: Scratch
    shared: SameReadings | None = None
    subject_memo: Memo = NO_MEMO  # of a screen's outcomes, whatever their readings
    place: int = 0  # among the outcomes that are `shared`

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
        source, key = self.shared.source, (pair, self.domain)
        selection = self.once(("selection", key), lambda: self._select(source, pair))
        blocks, values = selection.blocks, self.source.columns[0][1]
        key_of_rows = "rows", self.key_of(selection)
        rows = self.once(key_of_rows, lambda: [b.values.load().astype(np.intp) for b in blocks])
        filled = [
            replace(block, values=self.scratch.put(values[own]))
            for block, own in zip(blocks, rows, strict=True)
        ]
        return replace(selection, blocks=filled)

    def of_pair(self, first: int, second: int) -> Study:
        """The study of two of the groups. Of a pair without the reference, the first stands in."""
        subjects, reference = self.subjects.only(first, second), self.roles.reference_or_usual
        roles = replace(self.roles, labels=subjects.labels, reference=int(second == reference))
        return replace(self, subjects=subjects, roles=roles, shared=None)

    def once(self, key: Hashable, make: Callable[[], _Made]) -> _Made:
        """`make()`, or what it gave for another outcome. It must not depend on the values."""
        return make() if self.shared is None else self.shared.memo.once(key, make)

    def in_batch(
        self, selection: Selection, compute: Callable[[np.ndarray], Sequence[_Made | None]]
    ) -> _Made | None:
        """This outcome's part of `compute` of [outcome, selected reading] values, if it has one.

        None unless many outcomes share the readings. Batches stop once one is mostly None.
        """
        if self.shared is None or not self.shared.values:
            return None
        made, key = self.shared.memo.made, self.key_of(selection)
        number, at = divmod(self.place, _BATCH)
        last, found = made.get(("batch", key), (-1, []))
        if last != number:
            if 2 * sum(each is None for each in found) > len(found):
                return None
            [rows], own = made["rows", key], self.shared.values[number * _BATCH :][:_BATCH]
            found = compute(np.array(own).take(rows, axis=1))
            made["batch", key] = number, found
        return found[at]

    def once_for_subjects(self, selection: Selection, make: Callable[[], _Made]) -> _Made:
        """`make()`, or what it gave for the same subjects. It must not depend on their readings."""
        if any(covariate.values is None for covariate in self.roles.covariates):
            return make()  # a baseline comes of the readings
        return self.subject_memo.once(np.packbits(selection.counts > 0).tobytes(), make)

    def key_of(self, selection: Selection) -> Hashable:
        """What tells this study's selections apart."""
        return tuple(selection.groups.labels), self.domain

    def sample(self, selection: Selection) -> SampledSubjects:
        draw = partial(draw_sample, selection, self.roles, self.runner)
        if self.shared is None:
            return draw()
        sample, [block] = self.once(("sample", self.key_of(selection)), draw), selection.blocks
        if sample.is_thinned:  # the values then decide between readings of one time
            return draw()
        return replace(sample, values=block.values.load()[sample.rows])

    def crude(self, selection: Selection) -> tuple[Study, Selection]:
        """The same readings with no covariates or weights. They share the selection's arrays."""
        roles = replace(self.roles, covariates=[], changing=[], weights=None, weights_vary=False)
        shared = roles.for_jobs(), self.scratch
        blocks = self.runner.map("crude", crude_block, selection.blocks, *shared)
        weights = np.tile(selection.weights[0], (len(selection.weights), 1))
        study = replace(self, roles=roles, shared=None, subject_memo=NO_MEMO)
        return study, replace(selection, blocks=blocks, weights=weights)

    def _select(self, source: CohortColumns, pair: tuple[int, int] | None) -> Selection:
        subjects = self.subjects if pair is None else self.subjects.only(*pair)
        selection = self._selected(source, subjects)
        if self.roles.pairs is None:
            return selection
        sets, used = self.matched_sets(), selection.counts > 0
        is_lone = used & (np.bincount(sets, used)[sets] < len(subjects.labels))
        if not is_lone.any():
            return selection
        if (is_lone == used).all():
            raise NotTestableError(
                f"No {self.roles.pairs.name} has readings in every group of {self.roles.name!r}. "
                "Choose fewer with groups (--groups), or give paired=False (--no-paired)."
            )
        subjects = replace(subjects, group=np.where(is_lone, -2, subjects.group))
        return replace(self._selected(source, subjects), n_unpaired=is_lone.sum())

    def _selected(self, source: CohortColumns, subjects: Subjects) -> Selection:
        """It is made again if the readings show that the question cannot have meant some of it."""
        (start, stop), roles = self.domain or (-np.inf, np.inf), self.roles
        given, limits = (source, self.outcomes, subjects, roles), (self.largest, self.scratch)
        found, n_carried, visits = select(*given, self.domain, *limits), 0, []
        n_blank, first = found.n_without[0], len(roles.changing_names) - roles.exposure_by_reading
        of_covariates = found.n_without[1:][first - len(roles.changing) : first].max(initial=0)
        if carries := of_covariates > _MOST_BLANK * (n_blank + found.groups.readings.sum()):
            found = select(*given, self.domain, *limits, carries)
            n_carried = n_blank - found.n_without[0]
        while (own := found.baselines) and own.repeats and own.n_values >= _TO_TELL_A_REPEAT:
            visits.append(own.first_time)
            start = own.first_time + 2 * blur_at(own.first_time)
            found = select(*given, (start, stop), *limits, carries)
        return replace(found, baseline_visits=tuple(visits), n_carried=n_carried)

    def matched_sets(self) -> np.ndarray:
        """[subject]: the code of its member."""
        assert self.roles.pairs is not None and self.roles.pairs.values is not None
        rows = self.subjects.rows
        rows = np.arange(len(self.subjects.group)) if rows is None else rows
        return self.roles.pairs.values.load(0, rows.max() + 1)[rows].astype(np.int64)


@contextmanager
def studying(
    cohort: xr.Dataset, question: Question, demands: Demands, fewest_groups: int = 2
) -> Iterator[Study]:
    """The study of a single test. Its scratch data lasts as long as the context."""
    subjects = Subjects.of(cohort, question, demands.changing, fewest_groups)
    outcomes = find_outcomes(cohort, question.outcomes or ())
    if len(outcomes) > 1 and demands.one_outcome:
        raise InputError(demands.one_outcome)
    if len(outcomes) > 1 and outcomes[0].code is not None:
        raise InputError(
            "Codes of an event table cannot be tested jointly, because their readings are "
            "separate rows. Pivot them to columns first, or test each with xmed.screen."
        )
    with workspace(cohort, variables_read(cohort, outcomes, question)) as work:
        size = scratch_bytes(question, cohort.sizes[OBS], cohort.sizes[SUBJECT])
        scratch = work.scratch(size, 1)
        roles = Roles.of(cohort, question, subjects, demands, scratch)
        cohort = roles.readings_of(cohort)
        variables = variables_of(cohort, outcomes, roles.by_reading)
        source = CohortColumns.of(cohort, variables, work.runner, scratch)
        limits = question.domain, demands.largest
        yield Study(source, outcomes, subjects, roles, *limits, work, scratch)


def variables_read(
    cohort: xr.Dataset, outcomes: Sequence[Outcome], question: Question
) -> list[xr.Variable]:
    """Those along the readings that the outcomes and the question's roles come from."""
    along = layout.outcomes(cohort) | layout.changing_covariates(cohort)
    named = [cohort.variables[along[name]] for name in question.covariates if name in along]
    return variables_of(cohort, outcomes, named)


def scratch_bytes(question: Question, n_readings: int, n_subjects: int) -> int:
    """Readings and their bins; covariates twice; and scores, if clusters must gather them."""
    n_columns = len(question.adjust) + (question.baseline is not None)
    each = 32 + 16 * n_columns + 700 * (question.cluster is not None)
    return 24 * n_readings + each * n_subjects
