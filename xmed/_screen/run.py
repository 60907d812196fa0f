"""Any method on many outcomes: each job takes a block of them, and tests them in turn."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import bdtrc

from xmed._cohort.layout import OBS, SUBJECT, TIME
from xmed._core.errors import NotTestableError, listed
from xmed._core.jobs import Job, Runner, runs_that_fit, single_threaded_blas
from xmed._core.plans import fits_one_job, n_jobs
from xmed._report.format import SCREEN_STAMP, SCREEN_VERSION, labels_array
from xmed._screen.blocks import (
    START_UP,
    Common,
    DealtOutcomes,
    Posed,
    WideOutcomes,
    holder_table,
    names_only,
    split_by_outcome,
    wide_blocks,
)
from xmed._screen.checkpoint import ScreenCheckpoint, describe_data, fingerprints
from xmed._screen.rows import ScreenRow, Tested
from xmed._screen.table import GROUP_POSITION, N_GROUPS, POSITION
from xmed._study.arithmetic.multiplicity import LEVEL, benjamini_hochberg, holm
from xmed._study.cautions import BIASES, Caution, one_of_each, selection_cautions
from xmed._study.columns import Workspace, readable_rowsize, workspace
from xmed._study.outcomes import Outcome, outcomes_to_screen, variables_of
from xmed._study.question import Question
from xmed._study.roles import Demands, Roles
from xmed._study.selection import Selection
from xmed._study.study import Study, scratch_bytes, variables_read
from xmed._study.subjects import Subjects

Test = Callable[[Study, Selection], Tested]
Rows = dict[int, ScreenRow]
_Block = tuple[DealtOutcomes | WideOutcomes, list[Any]]  # with the Dask chunks that it needs

_MOST_BYTES_IN_JOB = 2**26  # for the test of one outcome that is held whole
_JOBS_FOR_EACH_THREAD = 16
_FEWEST_FOR_BATCHES = 500  # outcomes; fewer are not worth the wait to compile


@dataclass(frozen=True)
class Screened:
    outcomes: list[Outcome]
    rows: list[ScreenRow]
    subjects: Subjects
    roles: Roles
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

    def run(
        self,
        test: Test,
        checkpoint: ScreenCheckpoint | None,
        settings: Mapping[str, Any],
        together: Callable[[Rows], Rows] = dict,
    ) -> Screened:
        """`test` of each outcome. It raises NotTestableError where it has no answer.

        `settings` are what a `checkpoint` must have been begun with.
        `together` may change the rows of each job.
        """
        common, rows = self.common, {}
        if checkpoint:
            hashes = self._for_each("fingerprint", partial(fingerprints, common))
            data = describe_data(self.outcomes, hashes, self.subjects, common)
            checkpoint.claim({**data, **settings, "min_subjects": common.min_subjects})
            rows = checkpoint.rows()
        jobs, first = [], 0
        for block, chunks in self.blocks:
            if wanted := {at for at in range(len(block)) if first + at not in rows}:
                call = partial(_rows, test, together, common, block, first, wanted)
                jobs.append(Job("screen", call, needs=chunks))
            first += len(block)
        keep = (lambda _, done: checkpoint.keep_rows(done)) if checkpoint else None
        for done in self.work.runner.run("screen", jobs, keep):
            rows |= done
        in_order = [rows[position] for position in range(first)]
        return Screened(self.outcomes, in_order, self.subjects, common.roles, common.min_subjects)

    def _for_each(self, name: str, function: Callable[..., list[Any]]) -> list[Any]:
        jobs = [Job(name, partial(function, block), needs=chunks) for block, chunks in self.blocks]
        return [each for part in self.work.runner.run(name, jobs) for each in part]


@contextmanager
def screening(
    cohort: xr.Dataset, question: Question, demands: Demands, min_subjects: int
) -> Iterator[Screen]:
    """The screen of the question's outcomes. Its scratch data lasts as long as the context."""
    subjects = Subjects.of(cohort, question, demands.changing)
    outcomes = outcomes_to_screen(cohort, question.outcomes)
    variables = variables_read(cohort, outcomes, question)
    size = 16 * sum(each.size for each in variables)
    size += 8 * cohort.sizes[SUBJECT] * (len(question.adjust) + 1)
    with workspace(cohort, variables) as work:
        scratch = work.scratch(size, 1)
        roles = Roles.of(cohort, question, subjects, demands, scratch)
        shared = (
            names_only(subjects),
            roles.for_jobs(),
            replace(question, outcomes=None, groups=None),
        )
        common = Common(*shared, demands.largest, min_subjects, scratch)
        cohort, given = roles.readings_of(cohort), (roles.by_reading, subjects, common, work.runner)
        codes = [each for each in outcomes if each.code is not None]
        blocks = _dealt(cohort, codes, *given) if codes else []
        if columns := outcomes[len(codes) :]:
            n_readings = cohort.sizes[OBS]
            test_bytes = scratch_bytes(question, n_readings, cohort.sizes[SUBJECT])
            if fits_one_job(n_readings) and test_bytes <= _MOST_BYTES_IN_JOB:
                blocks += _wide(cohort, columns, *given)
            else:
                blocks += _dealt(cohort, columns, *given)
        yield Screen(outcomes, blocks, subjects, common, work)


def _dealt(
    cohort: xr.Dataset,
    outcomes: list[Outcome],
    carried: list[xr.Variable],
    subjects: Subjects,
    common: Common,
    runner: Runner,
) -> list[_Block]:
    pieces = split_by_outcome(cohort, outcomes, carried, subjects, runner, common.scratch)
    costs = [START_UP + sum(len(readings) for readings, _ in own) for own in pieces]
    most = sum(costs) // n_jobs(runner, sum(costs), _JOBS_FOR_EACH_THREAD)
    return [
        (DealtOutcomes([outcomes[at] for at in run], [pieces[at] for at in run]), [])
        for run in runs_that_fit(range(len(costs)), costs.__getitem__, most)
    ]


def _wide(
    cohort: xr.Dataset,
    outcomes: list[Outcome],
    carried: list[xr.Variable],
    subjects: Subjects,
    common: Common,
    runner: Runner,
) -> list[_Block]:
    scratch = common.scratch
    table = holder_table(subjects)
    table["count"] = readable_rowsize(cohort, variables_of(cohort, outcomes, carried), runner)
    columns = [
        scratch.put(each.values.astype(float)) for each in (cohort.variables[TIME], *carried)
    ]
    holders = scratch.put(table)
    blocks = wide_blocks(cohort, outcomes, runner, scratch)
    shared = columns, holders, len(outcomes) >= _FEWEST_FOR_BATCHES
    return [(WideOutcomes(block, *shared), chunks) for block, chunks in blocks]


def _sizes(block: DealtOutcomes | WideOutcomes, *chunks: np.ndarray) -> list[int]:
    return block.sizes(chunks)


def _rows(
    test: Test,
    together: Callable[[Rows], Rows],
    common: Common,
    block: DealtOutcomes | WideOutcomes,
    first: int,
    wanted: set[int],
    *chunks: np.ndarray,
) -> Rows:
    """By their positions in the screen, where the block's outcomes begin at `first`."""
    with single_threaded_blas():
        posed = (each for each in block.posed(chunks, common) if each.position in wanted)
        return together({first + each.position: _row(each, test, common) for each in posed})


def _row(posed: Posed, test: Test, common: Common) -> ScreenRow:
    row = ScreenRow(posed.subjects, posed.n_readings)
    too_few = f"Fewer than {common.min_subjects} subjects have it"
    if (study := posed.study) is None:
        return replace(
            row, reason=f"{too_few}." if posed.n_readings else "It has no numeric readings."
        )
    try:
        selection = study.select()
        groups = selection.groups
        counts = groups.subjects, groups.readings.sum(), selection.n_incomplete.sum()
        row = ScreenRow(*counts, n_unpaired=selection.n_unpaired)
        narrowed = row.n_incomplete or selection.n_outside.any()
        if narrowed and groups.subjects.sum() < common.min_subjects:
            raise NotTestableError(f"{too_few} at the times tested, with every covariate.")
        # A column that never varies is tested, as its single test is, and has a p-value of 1.
        if study.outcome.cell is not None and _is_constant(selection):
            raise NotTestableError("All its readings are equal.")
        found = test(study, selection)
        cautions = one_of_each([*found.cautions, *selection_cautions(selection)])
        return replace(row, found=found._replace(cautions=cautions))
    except NotTestableError as error:
        return replace(row, reason=str(error))


def _is_constant(selection: Selection) -> bool:
    loaded = (block.values.load() for block in selection.blocks)
    return len({end for values in loaded for end in (values.min(), values.max())}) == 1


# --- The one table that every screen gives.

NOTHING_TESTED = "No outcome could be tested; each row gives its reason."


@dataclass(frozen=True)
class Columns:
    """What a method puts in the table."""

    cells: list[dict[str, Any]]  # for each outcome; among them is `pvalue`
    cautions: list[Sequence[Caution] | None]  # for each outcome; None if it was not tested
    attrs: dict[str, Any]
    ranked_by: Sequence[Callable[[xr.Dataset], xr.DataArray]]  # ascending; later ones break ties
    notes: list[str]  # warnings about the screen as a whole
    order: Sequence[Caution] = ()  # of the warnings, if not as they are met
    n_named: int = 3  # outcomes, in each warning
    # Given the table, the columns that come last.
    last: Callable[[xr.Dataset], Mapping[str, Any]] = lambda _: {}


def ranking(found: Screened, own: Columns) -> xr.Dataset:
    """The method's cells, with names, counts, adjusted p-values and warnings, best first."""

    def column(items: Sequence[Any]) -> tuple[str, np.ndarray]:
        return "outcome", np.array(items, object if isinstance(items[0], str) else None)

    outcomes, labels, names = found.outcomes, found.roles.labels, list(own.cells[0])
    by_group = np.array([row.subjects for row in found.rows])
    columns = {name: column([row[name] for row in own.cells]) for name in names}
    pvalues, n_unpaired = columns["pvalue"][1], int(max(row.n_unpaired for row in found.rows))
    table = xr.Dataset(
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
            "group": labels_array(labels),
            GROUP_POSITION: ("group", np.arange(len(labels))),
        },
        attrs={
            SCREEN_STAMP: SCREEN_VERSION,
            "group_name": found.roles.name,
            N_GROUPS: len(labels),
            "n_subjects_unlabelled": found.subjects.n_unlabelled,
            "min_subjects": found.min_subjects,
            **({"n_subjects_unpaired": n_unpaired} if n_unpaired else {}),
            **own.attrs,
        },
    )
    table = table.assign(own.last(table))
    warnings = [*own.notes, *_warnings(outcomes, own), *_bias_warnings(table)]
    order = np.lexsort([key(table).values for key in reversed(own.ranked_by)])
    return table.assign_attrs(warnings=json.dumps(warnings)).isel(outcome=order)


def kinds(cautions: Iterable[Caution] | None) -> str:
    """A cell of the column `caution`."""
    return ", ".join(each.kind for each in cautions or ())


def if_nothing_tested(found: Screened) -> list[str]:
    if any(row.found for row in found.rows):
        return []
    commonest = Counter(row.reason for row in found.rows).most_common(1)[0][0]
    return [f"{NOTHING_TESTED} The commonest: {commonest}"]


def _warnings(outcomes: list[Outcome], own: Columns) -> Iterator[str]:
    n_tested = sum(each is not None for each in own.cautions)
    names: dict[str, list[str]] = {each.kind: [] for each in own.order}
    briefs = {each.kind: each.brief for each in own.order}
    for outcome, cautions in zip(outcomes, own.cautions, strict=True):
        for each in cautions or ():
            if not each.false_alarms:
                names.setdefault(each.kind, []).append(outcome.name)
                briefs.setdefault(each.kind, each.brief)
    for kind, flagged in names.items():
        if flagged:
            count = f"{len(flagged):,} of {n_tested:,}"
            yield f"For {count} outcomes ({listed(flagged, own.n_named)}) {briefs[kind]}"


def _bias_warnings(table: xr.Dataset) -> Iterator[str]:
    """Of the checks that flag more outcomes than chance would, among all or among the findings."""
    tested, found = table["pvalue"].notnull().values, table["pvalue_bh"].values <= LEVEL
    for bias in BIASES:
        flagged = np.array([bias.kind in each for each in table["caution"].values])
        counts = [(np.count_nonzero(flagged & among), among.sum()) for among in (tested, found)]
        if any(hits and bdtrc(hits - 1, n, bias.false_alarms) <= LEVEL for hits, n in counts):
            names = listed(table["outcome"].values[flagged].tolist(), 3)
            yield (
                f"For {flagged.sum():,} of {tested.sum():,} outcomes ({names}) "
                f"{bias.brief} See the caution column."
            )
