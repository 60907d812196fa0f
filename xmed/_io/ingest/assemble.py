"""Put the converted rows of some subjects in the cohort's order."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from xmed._cohort.durations import SECONDS
from xmed._errors import InputError
from xmed._io import chunks as roles
from xmed._io.cells.dates import DATE, INSTANT
from xmed._io.cells.labels import is_text, present, to_mask
from xmed._io.ingest.codes import count_codes
from xmed._io.ingest.column_rules import ColumnRules
from xmed._io.ingest.convert import COVARIATE_TYPES, LOOKUP_ID, Tally
from xmed._io.options import FIRST

ROWSIZE = "rowsize"
NO_ORIGIN, NOT_LISTED = ("no origin", ""), ("not listed", "")


@dataclass
class Block:
    """A run of subjects: their arrays by role, and for each code its readings and subjects."""

    arrays: dict[str, Any]
    code_counts: np.ndarray
    tally: Tally


class _Rows:
    """Tables with different columns, and the subject of each row as a position in `ids`."""

    def __init__(self, tables: list[pa.Table]) -> None:
        self.tables = tables
        self.ids, owners = _ranked(pa.chunked_array([c for t in tables for c in t[0].chunks]))
        self.owners = np.split(owners, np.cumsum([len(table) for table in tables])[:-1])

    def column(self, name: str, beside: str | None = None) -> tuple[pa.Array, np.ndarray]:
        """The cells and owners of a column, from the tables that have the column `beside`."""
        having = [at for at, t in enumerate(self.tables) if (beside or name) in t.column_names]
        if not having:
            return pa.nulls(0), np.empty(0, np.int64)
        cells = pa.chunked_array([c for at in having for c in self.tables[at][name].chunks])
        return cells.combine_chunks(), np.concatenate([self.owners[at] for at in having])

    def among(self, name: str) -> np.ndarray:
        """Which subjects have a row in a table with this column."""
        found = np.zeros(len(self.ids), bool)
        for table, owners in zip(self.tables, self.owners, strict=True):
            if name in table.column_names:
                found[owners] = True
        return found


def _ranked(ids: pa.ChunkedArray) -> tuple[pa.Array, np.ndarray]:
    if not is_text(ids):
        distinct, owners = np.unique(ids.to_numpy(), return_inverse=True)
        return pa.array(distinct), owners
    coded = ids.combine_chunks().dictionary_encode()
    order = pc.sort_indices(coded.dictionary).to_numpy()
    return coded.dictionary.take(order), np.argsort(order)[coded.indices.to_numpy()]


def assemble(tables: list[pa.Table], rules: ColumnRules) -> Block:
    """`tables` must hold every row of their subjects."""
    rows, tally = _Rows([table for table in tables if len(table)]), Tally()
    members = rows.among(roles.ID)
    if rules.joined:
        tally[NOT_LISTED] = int((members & ~rows.among(LOOKUP_ID)).sum())
    arrays, owner = _readings(rows, rules, tally)
    counts = _code_counts(arrays, owner, rules)
    arrays[roles.ID] = rows.ids.filter(members)
    arrays[ROWSIZE] = np.bincount(owner, minlength=len(members))[members]
    for column, kind in rules.covariates.items():
        cells = _one_each(rows, column, rules).filter(members).cast(COVARIATE_TYPES[kind])
        arrays[column] = cells.fill_null("absent") if column.startswith(roles.FLAG) else cells
    return Block({role: _to_numpy(cells) for role, cells in arrays.items()}, counts, tally)


def _to_numpy(cells: Any) -> np.ndarray:
    if isinstance(cells, np.ndarray):
        return cells
    if is_text(cells):
        cells = cells.fill_null("")
    elif cells.null_count and pa.types.is_boolean(cells.type):
        cells = cells.cast(pa.float64())
    return cells.to_numpy(zero_copy_only=False, writable=True)


def _one_each(rows: _Rows, column: str, rules: ColumnRules) -> pa.Array:
    """Each subject's one value of a column, which may be blank on some of its rows."""
    cells, owners = rows.column(column)
    known = np.flatnonzero(present(cells))
    source = np.full(len(rows.ids), -1)
    source[owners[known]] = known
    chosen = cells.take(pa.array(source, mask=source < 0))
    differs = to_mask(pc.not_equal(cells, chosen.take(owners))) if len(known) else known > 0
    if differs.any():
        at = int(differs.argmax())
        name = rules.names.get(column, column.partition(":")[2])
        first, second = sorted([cells[at].as_py(), chosen[owners[at]].as_py()])
        raise InputError(
            f"Column {name!r} must have one value for each subject, but subject "
            f"{rows.ids[owners[at]]} has both {first!r} and {second!r}. Correct it, or leave it "
            "out of the covariates."
        )
    return chosen


def _readings(rows: _Rows, rules: ColumnRules, tally: Tally) -> tuple[dict[str, Any], np.ndarray]:
    when, owner = rows.column(roles.WHEN, beside=rules.outcomes[0])
    arrays = {roles.WHEN: _elapsed(rows, when, owner, rules, tally)}
    if rules.codes is not None:
        arrays[roles.EVENT] = rows.column(roles.EVENT)[0].cast(pa.int32()).to_numpy()
    for column in rules.outcomes:
        arrays[column] = rows.column(column)[0].cast(pa.float64()).to_numpy()
    order = _order(owner, list(arrays.values()))
    return {role: array[order] for role, array in arrays.items()}, owner[order]


def _elapsed(
    rows: _Rows, when: pa.Array, owner: np.ndarray, rules: ColumnRules, tally: Tally
) -> np.ndarray:
    timing = rules.timing

    def to_array(cells: pa.Array) -> np.ndarray:
        return _to_numpy(cells.cast(INSTANT if timing.kind == DATE else pa.float64()))

    elapsed = to_array(when)
    if timing.origin == FIRST:
        cells, owners = rows.column(roles.WHEN)
        first = to_array(pa.nulls(len(rows.ids)))
        np.fmin.at(first, owners, to_array(cells))
        elapsed = elapsed - first[owner]
    elif timing.origin == roles.ORIGIN:
        origin = _one_each(rows, roles.ORIGIN, rules)
        tally[NO_ORIGIN] = len(np.unique(owner[~present(origin)[owner]]))
        elapsed = elapsed - to_array(origin)[owner]
    elif timing.kind == DATE:
        elapsed = elapsed - timing.zero
    if timing.kind == DATE:
        return elapsed / np.timedelta64(round(SECONDS[str(timing.unit)] * 1e6), "us")
    return elapsed


def _order(owner: np.ndarray, columns: list[np.ndarray]) -> np.ndarray:
    """By subject and then each column in turn, so that the source's row order leaves no trace."""
    # Two plain sorts are several times faster than one lexsort, which only ties then need.
    rank = np.empty(len(owner), np.int64)
    rank[np.argsort(columns[0])] = np.arange(len(owner))
    order = np.argsort(owner * len(owner) + rank)
    subject, time = owner[order], np.nan_to_num(columns[0][order], nan=np.inf)
    same = (subject[1:] == subject[:-1]) & (time[1:] == time[:-1])
    if same.any():
        tied = np.flatnonzero(np.append(same, False) | np.append(False, same))
        rows = order[tied]
        order[tied] = rows[np.lexsort([each[rows] for each in (*reversed(columns), owner)])]
    return order


def _code_counts(arrays: dict[str, Any], owner: np.ndarray, rules: ColumnRules) -> np.ndarray:
    if rules.codes is None:
        return np.zeros((2, 0), np.int64)
    return count_codes(owner, arrays[roles.EVENT], arrays[roles.RESULT], len(rules.codes.names))
