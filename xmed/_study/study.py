"""What every method starts from: an outcome's readings, the groups, and what to allow for."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self, TypeVar

import numpy as np
import xarray as xr

from xmed._cohort import layout
from xmed._cohort.layout import OBS, SUBJECT
from xmed._core.arguments import plain
from xmed._core.errors import InputError
from xmed._core.jobs import NO_MEMO, Memo, Runner
from xmed._core.scratch import Scratch
from xmed._study.columns import CohortColumns, Workspace, workspace
from xmed._study.outcomes import Outcome, variables_of
from xmed._study.question import as_names, checked_domain
from xmed._study.roles import Adjustment, carried_baseline
from xmed._study.sample import SampledSubjects, draw_sample
from xmed._study.selection import LARGEST_FLOAT, Selection, select
from xmed._study.subjects import Subjects

_Made = TypeVar("_Made")


@dataclass(frozen=True)
class SameReadings:
    """What a screen's outcomes have in common if they were measured on the same readings."""

    source: CohortColumns  # in one block, with each reading's position in place of its value
    memo: Memo = field(default_factory=Memo)


@dataclass(frozen=True)
class Study:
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
) -> Iterator[Study]:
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
        yield Study(source, outcomes, subjects, adjustment, settings, work, scratch)


# --- The settings that say which readings and covariates a method gets, checked once on entry.


@dataclass(frozen=True)
class AdjustedSettings:
    adjust: Sequence[Hashable] = ()
    cluster: Hashable = None
    domain: tuple[float, float] | None = None
    largest: float = field(default=LARGEST_FLOAT, kw_only=True)  # of the times and values
    # Variables along `obs` that go with the readings, such as covariates that change.
    carried: tuple[Hashable, ...] = field(default=(), kw_only=True)
    baseline: Hashable = field(default=None, kw_only=True)  # the column that holds it

    @classmethod
    def checked(
        cls, cohort: xr.Dataset, group: Hashable, adjust: Any, cluster: Any, domain: Any
    ) -> Self:
        layout.checked_rowsize(cohort)
        names = [] if adjust is None else as_names(adjust)
        for name in (group, *names):
            layout.require_name(name, "covariate")
        if not isinstance(cluster, Hashable):
            raise InputError(
                "cluster takes the name of one covariate. Of nested clusters, give the outermost."
            )
        for option, given in (("adjust", names), ("cluster", [cluster])):
            if str(group) in [str(name) for name in given if name is not None]:
                raise InputError(f"{group!r} gives the groups, so it cannot also be in {option}.")
        time = cohort.variables[layout.TIME].attrs
        span = None if domain is None else checked_domain(plain(domain), time)
        return cls(list(dict.fromkeys(names)), cluster, span)

    def with_baseline(self, cohort: xr.Dataset, baseline: Any) -> Self:
        """Call it once nothing more is to be carried, since the baseline must come last."""
        carried = (*self.carried, *carried_baseline(cohort, baseline))
        return replace(self, baseline=baseline, carried=carried)

    def adjustment(self, cohort: xr.Dataset, scratch: Scratch) -> Adjustment:
        return Adjustment.of(cohort, self.adjust, self.cluster, scratch, self.baseline)

    def scratch_bytes(self, n_readings: int, n_subjects: int) -> int:
        """Readings and their bins; covariates twice; and scores, if clusters must gather them."""
        each = (
            32
            + 16 * (len(self.adjust) + (self.baseline is not None))
            + 700 * (self.cluster is not None)
        )
        return 24 * n_readings + each * n_subjects

    def as_arguments(self) -> dict[str, Any]:
        """The keywords that give these settings again."""
        return {
            "adjust": [str(name) for name in self.adjust] or None,
            "baseline": None if self.baseline is None else str(self.baseline),
            "cluster": None if self.cluster is None else str(self.cluster),
            "domain": self.domain,
        }
