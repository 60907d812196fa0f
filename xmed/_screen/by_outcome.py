"""Deal a cohort's readings out by outcome in one pass, for a screen."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from xmed._core.runner import Runner, runs_that_fit
from xmed._core.scratch import Scratch, ScratchArray
from xmed._study.arithmetic.records import joined
from xmed._study.blocks import block_size
from xmed._study.columns import CohortColumns, name_by_position
from xmed._study.outcomes import Outcome
from xmed._study.subjects import SUBJECT_FIELDS, Subjects

_HOLDER_TYPE = np.dtype([*SUBJECT_FIELDS, ("stratum", "i4"), ("count", "i4")])

# One block's readings of an outcome, and the subjects that they belong to.
Piece = tuple[ScratchArray, ScratchArray]


def holder_table(subjects: Subjects) -> np.ndarray:
    """A record for each subject, with a count of readings that is yet to be filled in."""
    table = np.zeros(len(subjects.group), _HOLDER_TYPE)
    table[["row", "rank", "group"]] = replace(subjects, strata=None).table()
    table["stratum"] = 0 if subjects.strata is None else subjects.strata.codes
    return table


def split_by_outcome(
    source: CohortColumns, outcomes: Sequence[Outcome], subjects: Subjects, scratch: Scratch
) -> list[list[Piece]]:
    """Each outcome's pieces, without its missing values and the subjects not compared.

    `source` has the time, the outcomes' variables, any that are carried with them, and any codes.
    """
    codes = [outcome.code for outcome in outcomes if outcome.code is not None]
    table, n_variables = scratch.put(holder_table(subjects)), 1 if codes else len(outcomes)
    dealt = source.map("split", _deal, table, n_variables, codes, scratch)
    return [
        [
            (readings.part(*cuts[0, i : i + 2]), holders.part(*cuts[1, i : i + 2]))
            for readings, holders, cuts in dealt
            if cuts[0, i + 1] > cuts[0, i]
        ]
        for i in range(len(outcomes))
    ]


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
        for values in variables:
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
    size = block_size(sum(len(piece[0]) for piece in pieces), 1)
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
