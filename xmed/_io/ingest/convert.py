"""Turn a chunk's cells into the types of the cohort, refusing any that would be misread."""

from __future__ import annotations

from collections import Counter

import numpy as np
import pyarrow as pa

from xmed._cohort.durations import SECONDS
from xmed._errors import InputError
from xmed._io import chunks as roles
from xmed._io.cells import dates
from xmed._io.cells.labels import as_integers, as_text, is_text
from xmed._io.cells.numbers import Numbers, read_numbers
from xmed._io.chunks import Chunk
from xmed._io.ingest.codes import UNCHOSEN
from xmed._io.ingest.column_rules import ColumnRules
from xmed._io.ingest.evidence import BOOLEAN, INTEGER, TEXT
from xmed._io.options import flag

LOOKUP_ID = "lookup id"  # in place of ID, for rows that add no subject to the cohort
LIMITS, WORDS, ERRORS = "limits", "words", "error cells"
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
            columns[column] = _covariate(chunk, column, kind, rules)
    if roles.BASELINE in chunk:
        columns[roles.BASELINE] = chunk[roles.BASELINE]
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
        table = table.append_column(column, pa.array(values))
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


def _plain_numbers(chunk: Chunk, column: str, rules: ColumnRules) -> np.ndarray:
    values, sides, unreadable = _numbers(chunk, column, rules)
    _refuse(chunk, column, unreadable | (sides != 0), _not_a_number(rules, column) + ".")
    return values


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
    values, sides, unreadable = _numbers(chunk, column, rules)
    if roles.SIDE in chunk:
        sides = np.where(np.isnan(values), 0, sides | chunk[roles.SIDE].to_numpy())
    if read_options.text_values != "missing":
        advice = f", or treat all text as missing with {flag('text_values', 'missing')}."
        _refuse(chunk, column, unreadable, _not_a_number(rules, column) + advice)
    choice = bounds_choice(rules)
    if choice == "error":
        why = (
            f"which is only a bound. Choose with {flag('bounds')}: 'limit' uses the number, "
            "'half' uses half of it for results below a limit, and 'missing' leaves them out."
        )
        _refuse(chunk, column, sides != 0, why)
    elif choice == "half":
        values[sides < 0] /= 2
    elif choice == "missing":
        values[sides != 0] = np.nan
    for kind, cells in ((LIMITS, sides != 0), (WORDS, unreadable)):
        if codes is None or rules.codes is None:
            tally[kind, column.removeprefix(roles.OUTCOME)] += int(cells.sum())
        else:
            tally.update((kind, rules.codes.names[code]) for code in codes[cells])
    return values


def bounds_choice(rules: ColumnRules) -> str:
    """Any whole extract has some bounds, so a preset warns where a plain table refuses."""
    return rules.read_options.bounds or ("missing" if rules.read_options.preset else "error")


def convert_times(chunk: Chunk, column: str, rules: ColumnRules) -> pa.Array:
    timing, cells = rules.timing, chunk[column]
    if timing.kind == dates.NUMBER:
        if is_text(cells) and not dates.count_kinds(cells):
            why = "which is not a number, date or duration. Write it as 7, 2020-01-31 or '3 days'."
            _refuse(chunk, column, read_numbers(cells, ".").unreadable, why)
        return pa.array(_plain_numbers(chunk, column, rules), from_pandas=True)
    if timing.kind == dates.DURATION:
        seconds = dates.read_durations(cells)
        why = "which is not a duration like the others. Write it as '3 days' or '12:30:00'."
        _refuse(chunk, column, _lost(cells, np.isnan(seconds)), why)
        return pa.array(seconds / SECONDS[str(timing.unit)], from_pandas=True)
    order = rules.date_orders[column]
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


def _covariate(chunk: Chunk, column: str, kind: str, rules: ColumnRules) -> pa.Array:
    cells = chunk[column]
    if kind == TEXT:
        return as_text(cells)
    if kind == dates.NUMBER:
        return pa.array(_plain_numbers(chunk, column, rules), from_pandas=True)
    target = COVARIATE_TYPES[kind]
    if cells.null_count == len(cells):
        return pa.nulls(len(cells), target)
    typed = cells.cast(target, safe=False)
    if kind == INTEGER and rules.read_options.missing and not is_text(cells):
        marked = np.isnan(_plain_numbers(chunk, column, rules))
        return pa.array(typed.fill_null(0).to_numpy(), mask=marked)
    return typed
