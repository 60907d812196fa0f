"""Any method on many outcomes: each job takes a block of them, and tests them in turn."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np
import xarray as xr
from scipy.special import bdtrc

from xmed._cohort.layout import OBS, SUBJECT, TIME
from xmed._core.errors import NotTestableError, listed
from xmed._core.jobs import Job, Runner, runs_that_fit, single_threaded_blas
from xmed._report.format import SCREEN_STAMP, SCREEN_VERSION, labels_array
from xmed._screen.blocks import (
    Common,
    DealtOutcomes,
    Posed,
    WideOutcomes,
    holder_table,
    names_only,
    split_by_outcome,
    wide_blocks,
    with_cells_as_columns,
)
from xmed._screen.table import GROUP_POSITION, N_GROUPS, POSITION
from xmed._study.arithmetic.multiplicity import LEVEL, benjamini_hochberg, holm
from xmed._study.cautions import FALSE_ALARMS, WORDS
from xmed._study.columns import CohortColumns, Workspace, fits_one_job, readable_rowsize, workspace
from xmed._study.outcomes import Outcome, outcomes_to_screen, variables_of
from xmed._study.roles import Adjustment
from xmed._study.selection import Selection
from xmed._study.study import AdjustedSettings, Study
from xmed._study.subjects import Subjects

_Found = TypeVar("_Found")
_Block = tuple[DealtOutcomes | WideOutcomes, list[Any]]  # with the Dask chunks that it needs

_MOST_BYTES_IN_JOB = 2**26  # for the test of one outcome that is held whole
_JOBS_FOR_EACH_THREAD = 16
_START_UP = 5000  # an outcome's fixed cost, in readings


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
class Screen:
    """Outcomes whose readings are ready for jobs to take."""

    outcomes: list[Outcome]
    blocks: list[_Block]
    subjects: Subjects
    common: Common
    work: Workspace

    @property
    def n_values(self) -> int:
        """How many the outcomes have at most."""
        return sum(block.n_values for block, _ in self.blocks)

    def count_eligible(self) -> int:
        """The outcomes that enough subjects have."""
        return sum(size >= self.common.min_subjects for size in self._for_each("count", _sizes))

    def run(self, test: Callable[[Study, Selection], _Found], settings: Any) -> Screened[_Found]:
        """`test` of each outcome. It raises NotTestableError where it has no answer."""
        common = self.common
        rows = self._for_each("screen", partial(_rows, test, common))
        return Screened(
            self.outcomes, rows, self.subjects, common.adjustment, settings, common.min_subjects
        )

    def _for_each(self, name: str, function: Callable[..., list[Any]]) -> list[Any]:
        jobs = [Job(name, partial(function, block), needs=chunks) for block, chunks in self.blocks]
        return [each for part in self.work.runner.run(name, jobs) for each in part]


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
    variables = variables_of(outcomes, settings.carried)
    size = 16 * sum(cohort.variables[name].size for name in variables)
    size += 8 * cohort.sizes[SUBJECT] * (len(settings.adjust) + 1)
    with workspace(cohort, variables) as work:
        scratch = work.scratch(size, 1)
        adjustment = settings.adjustment(cohort, scratch).for_jobs()
        common = Common(names_only(subjects), adjustment, settings, min_subjects, scratch)
        cohort, runner = adjustment.readings_of(cohort), work.runner
        codes = [each for each in outcomes if each.code is not None]
        blocks = _dealt(cohort, codes, subjects, common, runner) if codes else []
        if columns := outcomes[len(codes) :]:
            n_readings = cohort.sizes[OBS]
            test_bytes = settings.scratch_bytes(n_readings, cohort.sizes[SUBJECT])
            if fits_one_job(n_readings) and test_bytes <= _MOST_BYTES_IN_JOB:
                blocks += _wide(cohort, columns, subjects, common, runner)
            else:
                blocks += _dealt(*with_cells_as_columns(cohort, columns), subjects, common, runner)
        yield Screen(outcomes, blocks, subjects, common, work)


def _dealt(
    cohort: xr.Dataset,
    outcomes: list[Outcome],
    subjects: Subjects,
    common: Common,
    runner: Runner,
) -> list[_Block]:
    scratch, carried = common.scratch, common.settings.carried
    source = CohortColumns.of(cohort, variables_of(outcomes, carried), runner, scratch)
    pieces = split_by_outcome(source, outcomes, subjects, scratch)
    costs = [_START_UP + sum(len(readings) for readings, _ in own) for own in pieces]
    most = sum(costs) // (_JOBS_FOR_EACH_THREAD * runner.threads)
    return [
        (DealtOutcomes([outcomes[at] for at in run], [pieces[at] for at in run]), [])
        for run in runs_that_fit(range(len(costs)), costs.__getitem__, most)
    ]


def _wide(
    cohort: xr.Dataset,
    outcomes: list[Outcome],
    subjects: Subjects,
    common: Common,
    runner: Runner,
) -> list[_Block]:
    scratch, carried = common.scratch, common.settings.carried
    table = holder_table(subjects)
    table["count"] = readable_rowsize(cohort, variables_of(outcomes, carried), runner)
    columns = [scratch.put(cohort.variables[n].values.astype(float)) for n in (TIME, *carried)]
    holders = scratch.put(table)
    blocks = wide_blocks(cohort, outcomes, runner, scratch)
    return [(WideOutcomes(block, columns, holders), chunks) for block, chunks in blocks]


def _sizes(block: DealtOutcomes | WideOutcomes, *chunks: np.ndarray) -> list[int]:
    return block.sizes(chunks)


def _rows(
    test: Callable[[Study, Selection], _Found],
    common: Common,
    block: DealtOutcomes | WideOutcomes,
    *chunks: np.ndarray,
) -> list[ScreenRow[_Found]]:
    with single_threaded_blas():
        rows = {each.position: _row(each, test, common) for each in block.posed(chunks, common)}
    return [rows[position] for position in range(len(rows))]


def _row(
    posed: Posed, test: Callable[[Study, Selection], _Found], common: Common
) -> ScreenRow[_Found]:
    row: ScreenRow[_Found] = ScreenRow(posed.subjects, posed.n_readings)
    too_few = f"Fewer than {common.min_subjects} subjects have it"
    if (question := posed.question) is None:
        return replace(
            row, reason=f"{too_few}." if posed.n_readings else "It has no numeric readings."
        )
    try:
        selection = question.select()
        groups = selection.groups
        row = ScreenRow(groups.subjects, groups.readings.sum(), selection.n_incomplete.sum())
        narrowed = row.n_incomplete or selection.n_outside.any()
        if narrowed and groups.subjects.sum() < common.min_subjects:
            raise NotTestableError(f"{too_few} at the times tested, with every covariate.")
        # A column that never varies is tested, as its single test is, and has a p-value of 1.
        if question.outcome.cell is not None and _is_constant(selection):
            raise NotTestableError("All its readings are equal.")
        return replace(row, found=test(question, selection))
    except NotTestableError as error:
        return replace(row, reason=str(error))


def _is_constant(selection: Selection) -> bool:
    loaded = (block.values.load() for block in selection.blocks)
    return len({end for values in loaded for end in (values.min(), values.max())}) == 1


# --- What the Datasets of all screens have in common.

NOTHING_TESTED = "No outcome could be tested; each row gives its reason."


def ranking_table(found: Screened[Any], rows: list[dict[str, Any]]) -> xr.Dataset:
    """What every screen has: the rows' cells, with names, counts and adjusted p-values."""

    def column(items: Sequence[Any]) -> tuple[str, np.ndarray]:
        return "outcome", np.array(items, object if isinstance(items[0], str) else None)

    outcomes, subjects = found.outcomes, found.subjects
    by_group = np.array([row.subjects for row in found.rows])
    names = list(rows[0])
    columns = {name: column([row[name] for row in rows]) for name in names}
    pvalues = columns["pvalue"][1]
    return xr.Dataset(
        {
            "label": column([outcome.label for outcome in outcomes]),
            "units": column([outcome.units for outcome in outcomes]),
            "n_subjects": ("outcome", by_group.sum(axis=1)),
            "n_observations": column([row.n_observations for row in found.rows]),
            **{name: columns.pop(name) for name in names[: names.index("pvalue") + 1]},
            "pvalue_bh": ("outcome", benjamini_hochberg(pvalues)),
            "pvalue_holm": ("outcome", holm(pvalues)),
            **columns,
            "n_subjects_in_group": (("outcome", "group"), by_group),
        },
        coords={
            "outcome": column([each.name for each in outcomes]),
            POSITION: ("outcome", np.arange(len(outcomes))),
            "group": labels_array(subjects.labels),
            GROUP_POSITION: ("group", np.arange(len(subjects.labels))),
        },
        attrs={
            SCREEN_STAMP: SCREEN_VERSION,
            "group_name": subjects.group_name,
            N_GROUPS: len(subjects.labels),
            "n_subjects_unlabelled": subjects.n_unlabelled,
            "min_subjects": found.min_subjects,
        },
    )


def bias_warnings(screen: xr.Dataset) -> Iterator[str]:
    """Of the checks that flag more outcomes than chance would, among all or among the findings."""
    tested, found = screen["pvalue"].notnull().values, screen["pvalue_bh"].values <= LEVEL
    for kind, chance in FALSE_ALARMS.items():
        flagged = np.array([kind in each for each in screen["caution"].values])
        counts = [(np.count_nonzero(flagged & among), among.sum()) for among in (tested, found)]
        if any(hits and bdtrc(hits - 1, total, chance) <= LEVEL for hits, total in counts):
            names = listed(screen["outcome"].values[flagged].tolist(), 3)
            yield (
                f"For {flagged.sum():,} of {tested.sum():,} outcomes ({names}) "
                f"{WORDS[kind]} See the caution column."
            )
