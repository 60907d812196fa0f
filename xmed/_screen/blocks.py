"""What one job of a screen gets: a block of outcomes, which it turns into a study for each."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, islice, pairwise
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xmed._cohort.arrays import as_matrices
from xmed._cohort.layout import OBS
from xmed._core.jobs import Job, Memo, Runner, runs_that_fit
from xmed._core.plans import block_size, n_jobs
from xmed._core.scratch import Scratch, ScratchArray
from xmed._study.arithmetic.blocks import joined
from xmed._study.columns import CohortColumns, name_by_position, serial_workspace
from xmed._study.outcomes import Outcome, variables_of
from xmed._study.question import Question
from xmed._study.roles import Roles
from xmed._study.study import SameReadings, Study, scratch_bytes
from xmed._study.subjects import SUBJECT_FIELDS, Subjects

START_UP = 5000  # an outcome's fixed cost, in readings
_MOST_SETS_OF_SUBJECTS = 4  # whose propensities are kept; scattered gaps leave out few subjects


@dataclass(frozen=True)
class Common:
    """What the jobs of all the outcomes need."""

    names: Subjects  # without their arrays
    roles: Roles
    question: Question
    largest: float  # of the times and values
    min_subjects: int
    scratch: Scratch

    @property
    def limits(self) -> tuple[Roles, tuple[float, float] | None, float]:
        """A study's roles, domain and largest number."""
        return self.roles, self.question.domain, self.largest


class Posed(NamedTuple):
    """One outcome of a block. Its study holds only until the next outcome is taken."""

    position: int  # in the block
    subjects: np.ndarray  # [group]: those who have it
    n_readings: int
    study: Study | None  # None if too few have it


@dataclass(frozen=True)
class DealtOutcomes:
    """Outcomes whose readings a pass has dealt out, each for itself."""

    outcomes: Sequence[Outcome]
    pieces: Sequence[list[Piece]]

    def __len__(self) -> int:
        return len(self.outcomes)

    @property
    def n_values(self) -> int:
        return sum(len(readings) for own in self.pieces for readings, _ in own)

    def sizes(self, chunks: Sequence[np.ndarray]) -> list[int]:
        """How many subjects have each outcome."""
        return [sum(len(holders) for _, holders in own) for own in self.pieces]

    def posed(self, chunks: Sequence[np.ndarray], common: Common) -> Iterator[Posed]:
        for position, (outcome, pieces) in enumerate(zip(self.outcomes, self.pieces, strict=True)):
            sizes = subjects_in_groups(pieces, len(common.names.labels))
            n_readings = sum(len(readings) for readings, _ in pieces)
            if sizes.sum() < max(common.min_subjects, 1):
                yield Posed(position, sizes, n_readings, None)
                continue
            with serial_workspace(common.scratch) as work:
                size = scratch_bytes(common.question, 2 * n_readings, sizes.sum())
                scratch = work.scratch(size, 1)
                source, subjects = outcome_source(pieces, common.names, scratch)
                own = [replace(outcome, code=None)]
                study = Study(source, own, subjects, *common.limits, work, scratch)
                yield Posed(position, sizes, n_readings, study)


@dataclass(frozen=True)
class WideOutcomes:
    """Outcomes that the job reads for itself. Those with the same gaps share their work."""

    block: WideBlock
    columns: Sequence[ScratchArray]  # the time, and those that are carried
    holders: ScratchArray  # a record for each of the cohort's subjects
    in_batches: bool

    def __len__(self) -> int:
        return len(self.block.outcomes)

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
        subjects, scratch = holding_subjects(records, common.names), Scratch()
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
                    rows = source(np.where(missing, np.nan, np.arange(len(times))))
                    shared = SameReadings(rows, [matrix[at] for at in positions if self.in_batches])
                for place, at in enumerate(positions):
                    study = None
                    if sizes.sum() >= max(common.min_subjects, 1):
                        own = source(matrix[at]), [self.block.outcomes[at]], subjects
                        study = Study(*own, *common.limits, work, scratch, shared, memo, place)
                    yield Posed(at, sizes, int(counts.sum()), study)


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
    if common.roles.has_baseline:  # each outcome is then among its own covariates
        return [[position] for position in range(len(matrix))]
    sets: dict[bytes | int, list[int]] = defaultdict(list)
    for position, values in enumerate(matrix):
        refused = (np.abs(values) > common.largest).any()
        sets[position if refused else np.packbits(np.isnan(values)).tobytes()].append(position)
    return list(sets.values())


# --- Deal a cohort's readings out by outcome in one pass, for a screen.

_HOLDER_TYPE = np.dtype([*SUBJECT_FIELDS, ("stratum", "i4"), ("count", "i4")])
_MOST_TOGETHER = 32  # columns

# One block's readings of an outcome, and the subjects that they belong to.
Piece = tuple[ScratchArray, ScratchArray]


def holder_table(subjects: Subjects) -> np.ndarray:
    """A record for each subject, with a count of readings that is yet to be filled in."""
    table = np.zeros(len(subjects.group), _HOLDER_TYPE)
    table[["row", "rank", "group"]] = replace(subjects, strata=None).stored(Scratch()).load()
    table["stratum"] = 0 if subjects.strata is None else subjects.strata.codes
    return table


def split_by_outcome(
    cohort: xr.Dataset,
    outcomes: Sequence[Outcome],
    carried: list[xr.Variable],
    subjects: Subjects,
    runner: Runner,
    scratch: Scratch,
) -> list[list[Piece]]:
    """Each outcome's pieces, without its missing values and the subjects not compared.

    The outcomes are all codes, or else all columns and cells.
    """
    codes = [outcome.code for outcome in outcomes if outcome.code is not None]
    table, jobs = scratch.put(holder_table(subjects)), []
    for variables, n_own in _read_together(cohort, outcomes, carried):
        source = CohortColumns.of(cohort, variables, runner, scratch)
        jobs.append(source.jobs("split", _deal, table, n_own, codes, scratch))
    done = iter(source.runner.run("split", [job for own in jobs for job in own]))
    return [
        [
            (readings.part(*cuts[0, i : i + 2]), holders.part(*cuts[1, i : i + 2]))
            for readings, holders, cuts in dealt
            if cuts[0, i + 1] > cuts[0, i]
        ]
        for dealt in (list(islice(done, len(own))) for own in jobs)
        for i in range(dealt[0][2].shape[1] - 1)
    ]


def _read_together(
    cohort: xr.Dataset, outcomes: Sequence[Outcome], carried: list[xr.Variable]
) -> Iterator[tuple[list[xr.Variable], int]]:
    """Variables for one pass, with how many hold outcomes. A store's come as its chunks lie."""
    if outcomes[0].code is not None:
        yield variables_of(cohort, outcomes, carried), 1
        return
    strips = []
    for matrix in as_matrices(cohort, list(dict.fromkeys(each.variable for each in outcomes))):
        cuts = [*range(0, matrix.shape[1], _MOST_TOGETHER), matrix.shape[1]]
        if not isinstance(matrix, np.ndarray):
            cuts = list(accumulate(matrix.chunks[1], initial=0))
        strips += [xr.Variable((OBS, "column"), matrix[:, a:b]) for a, b in pairwise(cuts) if a < b]
    for run in runs_that_fit(strips, lambda strip: strip.shape[1], _MOST_TOGETHER):
        yield [*run, *carried], len(run)


def _deal(
    columns: list[np.ndarray],
    rowsize: np.ndarray,
    table: np.ndarray,
    n_variables: int,
    codes: list[int],
    scratch: Scratch,
) -> tuple[ScratchArray, ScratchArray, np.ndarray]:
    subject = np.repeat(np.arange(len(rowsize), dtype=np.int32), rowsize)
    compared = (table["group"] >= 0)[subject]
    readings, holders = [], []
    times, *rest = columns[:-1] if codes else columns
    variables, carried = rest[:n_variables], rest[n_variables:]
    reading_type = np.dtype([("columns", "f8", (2 + len(carried),))])  # time, value and carried
    for rows, values in _rows_of_outcomes(variables, columns[-1], codes, compared):
        part = np.empty(len(rows), reading_type)
        for index, column in enumerate((times, values, *carried)):
            part["columns"][:, index] = column[rows]
        owners = subject[rows]
        firsts = np.flatnonzero(np.diff(owners, prepend=-1))
        own = table.take(owners[firsts])
        own["count"] = np.diff(firsts, append=len(rows))
        readings.append(part)
        holders.append(own)
    cuts = np.cumsum([[0, *map(len, readings)], [0, *map(len, holders)]], axis=1)
    return scratch.put(joined(readings)), scratch.put(joined(holders)), cuts


def _rows_of_outcomes(
    variables: list[np.ndarray], found: np.ndarray, codes: list[int], compared: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    if not codes:
        for values in (column for matrix in variables for column in matrix.T.copy()):
            yield np.flatnonzero(compared & ~np.isnan(values)), values
        return
    [values] = variables
    rows = np.flatnonzero(compared & ~np.isnan(values) & (found >= 0))
    found = found[rows]
    found = found.astype(np.min_scalar_type(found.max(initial=0)))  # sorts in linear time
    rows = rows[np.argsort(found, kind="stable")]
    starts = np.append(0, np.cumsum(np.bincount(found, minlength=max(codes) + 1)))
    for code in codes:
        yield rows[starts[code] : starts[code + 1]], values


def subjects_in_groups(pieces: list[Piece], n_groups: int) -> np.ndarray:
    counts = (np.bincount(holders.load()["group"], minlength=n_groups) for _, holders in pieces)
    return sum(counts, np.zeros(n_groups, np.int64))


def outcome_source(
    pieces: list[Piece], subjects: Subjects, scratch: Scratch
) -> tuple[CohortColumns, Subjects]:
    """One outcome as a cohort of the subjects who have it. Of `subjects`, only names are used."""
    holders = joined([piece[1].load() for piece in pieces])
    size = block_size(sum(len(piece[0]) for piece in pieces), Runner(serial=True))
    columns, rowsizes, cuts = [], [], [0]
    for run in runs_that_fit(pieces, lambda piece: len(piece[0]), size):
        readings = joined([piece[0].load() for piece in run])
        columns.append([scratch.put(column.copy()) for column in readings["columns"].T])
        cuts.append(cuts[-1] + sum(len(piece[1]) for piece in run))
        rowsizes.append(Scratch().put(holders["count"][cuts[-2] : cuts[-1]].astype(np.int64)))
    source = CohortColumns(
        columns,
        rowsizes,
        cuts,
        Runner(serial=True),
        lambda at: name_by_position(holders["row"][at]),
    )
    return source, holding_subjects(holders, subjects)


def holding_subjects(holders: np.ndarray, subjects: Subjects) -> Subjects:
    """The subjects of these records. Of `subjects`, only names are used."""
    strata = subjects.strata and subjects.strata.unnamed(holders["stratum"].copy())
    group = holders["group"].astype(np.int8)
    ranks, rows = holders["rank"].copy(), holders["row"].copy()
    return replace(subjects, group=group, strata=strata, id_rank=ranks, rows=rows)


def names_only(subjects: Subjects) -> Subjects:
    """`subjects` without its arrays, small enough to go into every job."""
    strata = subjects.strata and subjects.strata.unnamed(np.empty(0, np.int32))
    return replace(subjects, group=np.empty(0, np.int8), strata=strata, id_rank=None)


# --- Outcomes that lie side by side along `obs`, in blocks that one job can hold whole.

_MOST_VALUES = 2**23  # in one job
_MOST_OUTCOMES = 512
_JOBS_FOR_EACH_THREAD = 4
_READINGS_IN_TILE = 256  # whose rows stay in the cache while they are turned into columns


@dataclass(frozen=True)
class _Strip:
    """Neighbouring columns of one matrix, in pieces from its first readings to its last.

    A piece is a [reading, column] array or Dask chunk, or else is in scratch column by column.
    """

    pieces: list[Any]
    columns: range  # of the pieces
    width: int  # of the pieces


@dataclass(frozen=True)
class WideBlock:
    outcomes: list[Outcome]
    strips: list[_Strip]  # with None for each piece that Dask supplies
    n_readings: int

    def load(self, chunks: Sequence[np.ndarray]) -> np.ndarray:
        """[outcome, reading], given the computed chunks in the order in which they were asked."""
        values, supplied = np.empty((len(self.outcomes), self.n_readings)), iter(chunks)
        starts = accumulate((len(strip.columns) for strip in self.strips), initial=0)
        for strip, first in zip(self.strips, starts, strict=False):
            pieces = (next(supplied) if piece is None else piece for piece in strip.pieces)
            parts = [_by_column(piece, strip) for piece in pieces]
            step = _READINGS_IN_TILE
            tiles = [own[:, at : at + step] for own in parts for at in range(0, own.shape[1], step)]
            np.concatenate(tiles, axis=1, out=values[first : first + len(strip.columns)])
        return values


def _by_column(piece: np.ndarray | ScratchArray, strip: _Strip) -> np.ndarray:
    start, stop = strip.columns.start, strip.columns.stop
    if isinstance(piece, ScratchArray):
        height = len(piece) // strip.width
        return piece.part(start * height, stop * height).load().reshape(stop - start, height)
    return piece[:, start:stop].T


def wide_blocks(
    cohort: xr.Dataset, outcomes: list[Outcome], runner: Runner, scratch: Scratch
) -> Iterator[tuple[WideBlock, list[Any]]]:
    """The outcomes in order, in blocks, each with the Dask chunks that it needs."""
    n_readings = cohort.sizes[OBS]
    count = n_jobs(runner, len(outcomes) * (START_UP + n_readings), _JOBS_FOR_EACH_THREAD)
    most = max(min(_MOST_OUTCOMES, _MOST_VALUES // n_readings, -(-len(outcomes) // count)), 1)
    matrices = as_matrices(cohort, list(dict.fromkeys(each.variable for each in outcomes)))
    strips = [
        part
        for matrix in matrices
        for strip in _strips(matrix, most, runner, scratch)
        for part in _narrowed(strip, most)
    ]
    first = 0
    for run in runs_that_fit(strips, lambda strip: len(strip.columns), most):
        count = sum(len(strip.columns) for strip in run)
        chunks = [piece for strip in run for piece in strip.pieces if _is_chunk(piece)]
        held = [
            replace(strip, pieces=[None if _is_chunk(piece) else piece for piece in strip.pieces])
            for strip in run
        ]
        yield WideBlock(outcomes[first : first + count], held, n_readings), chunks
        first += count


def _is_chunk(piece: Any) -> bool:
    return not isinstance(piece, np.ndarray | ScratchArray)


def _strips(matrix: Any, most: int, runner: Runner, scratch: Scratch) -> list[_Strip]:
    if isinstance(matrix, np.ndarray):
        parts = [matrix[:, start : start + most] for start in range(0, matrix.shape[1], most)]
        # On a cluster, the data must stay out of the graph.
        pieces = [[part if runner.client is None else _stored(part, scratch)] for part in parts]
        widths = [part.shape[1] for part in parts]
    else:
        pieces, widths = matrix.to_delayed().T.tolist(), matrix.chunks[1]
        if len(matrix) * max(widths) > _MOST_VALUES:  # no job can hold a column of these chunks
            jobs = [Job("split", _stored, scratch, needs=[c]) for own in pieces for c in own]
            stored = iter(runner.run("split", jobs))
            pieces = [[next(stored) for _ in own] for own in pieces]
    return [_Strip(own, range(n), n) for own, n in zip(pieces, widths, strict=True) if n]


def _stored(piece: np.ndarray, scratch: Scratch) -> ScratchArray:
    return scratch.put(piece.T.ravel())


def _narrowed(strip: _Strip, most: int) -> list[_Strip]:
    cuts = np.linspace(0, strip.width, -(-strip.width // most) + 1).astype(int).tolist()
    return [replace(strip, columns=range(*ends)) for ends in pairwise(cuts)]
