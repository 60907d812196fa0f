"""Turn a chunk's cells into the types of the cohort, refusing any that would be misread."""

from __future__ import annotations

from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from xmed._cohort.durations import SECONDS, seconds_per
from xmed._core.errors import InputError
from xmed._io import chunks as roles
from xmed._io import dates
from xmed._io.cells import (
    NUMBER_LIKE,
    Numbers,
    as_integers,
    as_text,
    is_text,
    map_distinct,
    matches,
    plus_as_bound,
    present,
    read_numbers,
    to_mask,
    without_missing,
)
from xmed._io.chunks import Chunk
from xmed._io.ingest.codes import UNCHOSEN
from xmed._io.ingest.column_rules import ColumnRules, as_zeros_and_ones
from xmed._io.ingest.evidence import BOOLEAN, INTEGER, TEXT
from xmed._io.options import flag

LOOKUP_ID = "lookup id"  # in place of ID, for rows that add no subject to the cohort
LIMITS, WORDS = "limits", "words"
COVARIATE_LIMITS, COVARIATE_WORDS = "limits in covariates", "words in covariates"
_GIVE_ITS_TIME = (
    "give its time with --visit-time (visit_times=). To leave such readings out, name it with "
    "--missing (missing=)."
)
COVARIATE_TYPES = {
    TEXT: pa.string(),
    INTEGER: pa.int64(),
    BOOLEAN: pa.bool_(),
    dates.NUMBER: pa.float64(),
    dates.DATE: dates.INSTANT,
    dates.DURATION: pa.duration("us"),
}
# Counts of what is worth a warning, by kind and column or code.
Tally = Counter[tuple[str, str]]


def convert(chunk: Chunk, rules: ColumnRules, tally: Tally) -> list[pa.Table]:
    """Tables that start with the subject's id. Those with outcomes hold readings."""
    if not len(chunk):
        return []
    columns = {LOOKUP_ID if chunk.lookup else roles.ID: typed_ids(chunk[roles.ID], rules.text_ids)}
    for column in (roles.WHEN, roles.ORIGIN):
        if column in chunk:
            columns[column] = convert_times(chunk, column, rules)
    for column, kind in rules.covariates.items():
        if column in chunk:
            columns[column] = _covariate(chunk, column, kind, rules, tally)
    columns |= {role: chunk[role] for role in (*roles.OF_TRIALS, roles.UNMET) if role in chunk}
    table = pa.table(columns)
    if roles.WHEN not in chunk:
        return [table]
    if rules.codes is not None:
        return _events(chunk, table, rules.codes.positions_of(chunk), rules, tally)
    measured = np.zeros(len(chunk), bool)
    for column in rules.outcomes:
        values = np.full(len(chunk), np.nan)
        if column in chunk:
            values = _outcome(chunk, column, rules, tally, None)
        measured |= ~np.isnan(values)
        columns[column] = pa.array(values)
    table = pa.table(columns)
    return [table.filter(measured) if chunk.gaps else table]


def typed_ids(ids: pa.Array, text_ids: bool) -> pa.Array:
    return as_text(ids) if text_ids else as_integers(ids)


def _events(
    chunk: Chunk, table: pa.Table, codes: np.ndarray, rules: ColumnRules, tally: Tally
) -> list[pa.Table]:
    kept = codes >= 0
    values = _outcome(chunk.keep(kept), roles.RESULT, rules, tally, codes[kept])
    readings = table.filter(kept).append_column(roles.RESULT, pa.array(values))
    return [
        readings.append_column(roles.EVENT, pa.array(codes[kept])),
        table.filter(codes == UNCHOSEN),
        table.filter(codes < UNCHOSEN).drop_columns(roles.WHEN),
    ]


def _refuse(chunk: Chunk, column: str, bad: np.ndarray, why: str) -> None:
    if bad.any():
        others = f" It is one of {bad.sum():,} or more such cells." if bad.sum() > 1 else ""
        cause, _, advice = why.partition(". ")
        raise InputError(f"{chunk.describe(column, int(bad.argmax()))}, {cause}.{others} {advice}")


def _numbers(chunk: Chunk, column: str, rules: ColumnRules) -> Numbers:
    numbers = read_numbers(
        chunk[column], rules.decimals.get(column, "."), rules.read_options.missing
    )
    infinite = np.isinf(numbers.values)
    _refuse(chunk, column, infinite, "which is infinite. Correct it, or leave the cell empty.")
    return numbers


def _not_a_number(rules: ColumnRules, column: str) -> str:
    mark = rules.decimals.get(column, ".")
    return (
        f"which is not a number with the decimal mark {mark!r}. Correct it, or name it as a mark "
        f"of missing with {flag('missing')}"
    )


def _outcome(
    chunk: Chunk, column: str, rules: ColumnRules, tally: Tally, codes: np.ndarray | None
) -> np.ndarray:
    read_options = rules.read_options
    if column in rules.two_levels:
        numbers = as_zeros_and_ones(chunk[column], rules.two_levels[column])
        return numbers.to_numpy(zero_copy_only=False)
    values, sides, unreadable = _numbers(chunk, column, rules)
    if roles.SIDE in chunk:
        sides = np.where(np.isnan(values), 0, sides | chunk[roles.SIDE].to_numpy())
    if read_options.text_values != "missing":
        advice = f", or treat all text as missing with {flag('text_values', 'missing')}."
        _refuse(chunk, column, unreadable, _not_a_number(rules, column) + advice)
    if read_options.bounds_choice == "error":
        why = (
            f"which is only a bound. Choose with {flag('bounds')}: 'limit' uses the number, "
            "'half' uses half of it for results below a limit, and 'missing' leaves them out."
        )
        _refuse(chunk, column, sides != 0, why)
    _settle_bounds(values, sides, read_options.bounds_choice)
    for kind, cells in ((LIMITS, sides != 0), (WORDS, unreadable)):
        if codes is None or rules.codes is None:
            tally[kind, column.removeprefix(roles.OUTCOME)] += int(cells.sum())
        else:
            tally.update((kind, rules.codes.names[code]) for code in codes[cells])
    return values


def _settle_bounds(values: np.ndarray, sides: np.ndarray, choice: str) -> None:
    if choice == "half":
        values[sides < 0] /= 2
    elif choice == "missing":
        values[sides != 0] = np.nan


def convert_times(chunk: Chunk, column: str, rules: ColumnRules) -> pa.Array:
    """Instants, or numbers in the cohort's unit."""
    timing, cells = rules.timing, chunk[column]
    if timing.kind == dates.DATE:
        return _instants(chunk, column, rules)
    if pa.types.is_duration(cells.type) and timing.kind == dates.DURATION:
        seconds = cells.to_numpy(zero_copy_only=False) / np.timedelta64(1, "s")
        return pa.array(seconds / SECONDS[str(timing.unit)], from_pandas=True)
    visits = timing.visits
    if visits is None or not (is_text(cells) or visits.given or timing.kind == dates.DURATION):
        return _numeric_times(chunk, column, rules)
    if column == roles.ORIGIN:
        visits = replace(visits, given={})
    labelled = map_distinct(as_text(cells), visits.time, pa.float64())
    rest = pc.if_else(labelled.is_valid(), None, cells)
    # If some numbers are codes of visits, the others are unlikely to be times.
    coded = any(dates.kind_of(label) == dates.NUMBER for label in visits.given)
    if coded or timing.kind == dates.DURATION:
        why = "which is not a duration like the others. Write it as '3 days' or '12:30:00', or "
        why = "which was given no time, unlike other codes. Correct it, or " if coded else why
        unmarked = without_missing(as_text(rest), rules.read_options, typed=True)
        _refuse(chunk, column, dates.is_written(unmarked), why + _GIVE_ITS_TIME)
        return labelled
    others = chunk.with_columns({roles.ID: chunk[roles.ID], column: rest})
    return pc.coalesce(labelled, _numeric_times(others, column, rules))


def _numeric_times(chunk: Chunk, column: str, rules: ColumnRules) -> pa.Array:
    cells, unit = chunk[column], rules.timing.unit
    times, sides, unreadable = _numbers(chunk, column, rules)
    if unreadable.any() and is_text(cells):
        labels = unreadable & ~matches(cells, NUMBER_LIKE)
        if dates.kind_of(cells[int(labels.argmax())].as_py() or "") is None:
            why = "which is not a number, date or duration. Write it as 7, 2020-01-31 or '3 days'"
            _refuse(chunk, column, labels, f"{why}, or {_GIVE_ITS_TIME}")
    _refuse(chunk, column, unreadable | (sides != 0), _not_a_number(rules, column) + ".")
    own = seconds_per(chunk.unit_of(column))
    if unit and own and own != SECONDS[unit]:
        times = times * own / SECONDS[unit]
    return pa.array(times, from_pandas=True)


def _instants(chunk: Chunk, column: str, rules: ColumnRules) -> pa.Array:
    cells, order = chunk[column], rules.timing.date_orders[column]
    if rules.timing.needs_day and column == roles.WHEN and is_text(cells):
        cells = pc.if_else(matches(cells, dates.NO_DAY), None, cells)
    instants, zoned = dates.read_dates(cells, order)
    in_order = f" in the order {order}" if order else ""
    why = f"which is not a date{in_order}. Write it as 2020-01-31 or 2020-01-31 14:30."
    _refuse(chunk, column, _lost(cells, np.isnat(instants)), why)
    if timezone := rules.read_options.timezone:
        local = ~zoned & ~np.isnat(instants)
        instants[local] = dates.to_utc(instants[local], timezone)
        why = f"which the clocks of {timezone} skip or repeat. Add its offset, such as +01:00."
        _refuse(chunk, column, local & np.isnat(instants), why)
    return pa.array(instants, from_pandas=True)


def _lost(cells: pa.Array, empty: np.ndarray) -> np.ndarray:
    """Which cells came out empty although they hold something."""
    lost = empty.copy()
    lost[empty] = dates.is_written(cells.filter(empty))
    return lost


def _covariate(chunk: Chunk, column: str, kind: str, rules: ColumnRules, tally: Tally) -> pa.Array:
    cells, target = chunk[column], COVARIATE_TYPES[kind]
    if kind == TEXT:
        return as_text(cells)
    if cells.null_count == len(cells):
        return pa.nulls(len(cells), target)
    if kind == dates.NUMBER:
        return pa.array(_amounts(chunk, column, rules, tally), from_pandas=True)
    if kind == dates.DATE:
        return pa.array(_local_dates(chunk, column, rules, tally), from_pandas=True)
    typed = cells.cast(target, safe=False)
    if kind == INTEGER and rules.read_options.missing:
        marked = np.isnan(_numbers(chunk, column, rules).values)
        return pa.array(typed.fill_null(0).to_numpy(), mask=marked)
    return typed


def _amounts(chunk: Chunk, column: str, rules: ColumnRules, tally: Tally) -> np.ndarray:
    """Bounds and stray text get here only if the options say what to do with them."""
    cells, read_options, name = chunk[column], rules.read_options, column.partition(":")[2]
    if is_text(cells):
        cells = plus_as_bound(cells)
    elif column in rules.widened and pa.types.is_float32(cells.type):  # so that 0.1 meets 0.1
        cells = cells.cast(pa.string()).cast(pa.float64())
    own = chunk.with_columns({roles.ID: chunk[roles.ID], column: cells})
    values, sides, unreadable = _numbers(own, column, rules)
    if read_options.text_values != "missing":
        _refuse(chunk, column, unreadable, _not_a_number(rules, column) + ".")
    if is_text(cells):
        words = np.isnan(values) & present(cells) & ~matches(cells, NUMBER_LIKE)
        tally[COVARIATE_WORDS, name] += int((words | unreadable).sum())
        tally[COVARIATE_LIMITS, name] += int((sides != 0).sum())
    _settle_bounds(values, sides, read_options.bounds_choice)
    return values


def _local_dates(chunk: Chunk, column: str, rules: ColumnRules, tally: Tally) -> np.ndarray:
    """On the clocks of the given zone, so that a day is the user's day."""
    cells, read_options = chunk[column], rules.read_options
    order = rules.date_orders.get(column)
    instants = dates.to_local(*dates.read_dates(cells, order), read_options.timezone)
    lost = np.isnat(instants) & present(cells)
    if read_options.covariates and read_options.text_values != "missing":
        why = f"which is not a date. Correct it, or name it with {flag('missing')}."
        _refuse(chunk, column, _lost(cells, lost), why)
    tally[COVARIATE_WORDS, column.partition(":")[2]] += int(lost.sum())
    marks = pa.array([mark for mark in read_options.missing if mark[:4].isdigit()], pa.string())
    if len(marks):
        instants[np.isin(instants, dates.read_dates(marks, None)[0])] = np.datetime64("NaT")
    return instants


# --- All the converted rows of some subjects, in tables with different columns.


class Rows:
    """A row's owner is its subject, as a position in `ids`."""

    def __init__(self, tables: list[pa.Table]) -> None:
        self._tables = tables
        self.ids, owners = _ranked(pa.chunked_array([c for t in tables for c in t[0].chunks]))
        self._owners = np.split(owners, np.cumsum([len(table) for table in tables])[:-1])
        self._having: dict[str, list[int]] = defaultdict(list)
        for at, table in enumerate(tables):
            for name in table.column_names:
                self._having[name].append(at)

    def cells(self, name: str, beside: str | None = None) -> pa.Array:
        """A column, from the tables that have the column `beside`."""
        chunks = [c for at in self._having[beside or name] for c in self._tables[at][name].chunks]
        return pa.chunked_array(chunks).combine_chunks() if chunks else pa.nulls(0)

    def owners(self, name: str) -> np.ndarray:
        return np.concatenate(
            [np.empty(0, np.int64), *(self._owners[at] for at in self._having[name])]
        )

    def among(self, name: str) -> np.ndarray:
        """Which subjects have a row in a table with this column."""
        found = np.zeros(len(self.ids), bool)
        for at in self._having[name]:
            found[self._owners[at]] = True
        return found

    def with_value(self, name: str, beside: str) -> np.ndarray:
        """Which subjects have a value in this column, in a table that has the column `beside`."""
        found = np.zeros(len(self.ids), bool)
        for at in set(self._having[name]).intersection(self._having[beside]):
            found[self._owners[at][present(self._tables[at][name].combine_chunks())]] = True
        return found

    def cells_or_nulls(self, name: str, beside: str, kind: pa.DataType) -> pa.Array:
        """A column for every row of the tables that have the column `beside`."""
        tables = (self._tables[at] for at in self._having[beside])
        parts = [
            table[name].combine_chunks() if name in table.column_names else pa.nulls(len(table))
            for table in tables
        ]
        return pa.chunked_array([part.cast(kind) for part in parts], kind).combine_chunks()

    def least(self, name: str, kind: pa.DataType) -> np.ndarray:
        """Each subject's least number or earliest time, or else NaN or NaT."""
        least = to_numpy(pa.nulls(len(self.ids), kind))
        np.fmin.at(least, self.owners(name), to_numpy(self.cells(name).cast(kind)))
        return least

    def one_each(self, name: str) -> tuple[pa.Array, np.ndarray]:
        """One value for each subject, which some rows may lack, and who has other values too."""
        cells, owners = self.cells(name), self.owners(name)
        known = np.flatnonzero(present(cells))
        source = np.full(len(self.ids), -1)
        source[owners[known]] = known
        chosen, mixed = cells.take(pa.array(source, mask=source < 0)), np.zeros(len(source), bool)
        if len(known):
            differs = to_mask(pc.not_equal(cells, chosen.take(owners))) & present(cells)
            if pa.types.is_floating(cells.type) and differs.any():
                least, numbers = self.least(name, cells.type), to_numpy(cells)
                chosen = pa.array(least, from_pandas=True)
                differs = _differ(numbers, least[owners])
            mixed[owners[differs]] = True
        return chosen, mixed

    def values_of(self, name: str, subject: int) -> list[object]:
        cells = self.cells(name).filter(self.owners(name) == subject)
        return cells.filter(present(cells)).unique().sort().to_pylist()


def _differ(numbers: np.ndarray, others: np.ndarray) -> np.ndarray:
    """By more than rounding to single precision, as in a dose worked out again at each visit."""
    are_whole = (numbers % 1 == 0) & (others % 1 == 0)
    return abs(numbers - others) > (3e-7 * abs(others)).clip(max=1e-3) * ~are_whole


def _ranked(ids: pa.ChunkedArray) -> tuple[pa.Array, np.ndarray]:
    if not is_text(ids):
        distinct, owners = np.unique(ids.to_numpy(), return_inverse=True)
        return pa.array(distinct), owners
    coded = ids.combine_chunks().dictionary_encode()
    order = pc.sort_indices(coded.dictionary).to_numpy()
    return coded.dictionary.take(order), np.argsort(order)[coded.indices.to_numpy()]


def to_numpy(cells: pa.Array) -> np.ndarray:
    """With "", NaN or NaT for what is missing."""
    if is_text(cells):
        cells = cells.fill_null("")
    elif cells.null_count and pa.types.is_boolean(cells.type):
        cells = cells.cast(pa.float64())
    return cells.to_numpy(zero_copy_only=False, writable=True)
