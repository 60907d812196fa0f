"""Turn a chunk's cells into the types of the cohort, refusing any that would be misread."""

from __future__ import annotations

from collections import Counter

import numpy as np
import pyarrow as pa

from xmed._cohort.codes import UNCHOSEN
from xmed._cohort.schema import Schema
from xmed._cohort.survey import BOOLEAN, INTEGER, TEXT
from xmed._errors import InputError
from xmed._files import chunks as roles
from xmed._files import dates
from xmed._files.chunks import Chunk
from xmed._files.durations import SECONDS
from xmed._files.labels import as_integers, as_text, is_text
from xmed._files.numbers import Numbers, read_numbers
from xmed._files.reading import flag

LOOKUP_ID = "lookup id"  # in place of ID, for rows that add no subject to the cohort
LIMITS, WORDS = "limits", "words"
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


def convert(chunk: Chunk, schema: Schema, tally: Tally) -> list[pa.Table]:
    """Tables that start with the subject's id. Those with outcomes hold readings."""
    if not len(chunk):
        return []
    columns = {LOOKUP_ID if chunk.lookup else roles.ID: typed_ids(chunk[roles.ID], schema.text_ids)}
    for column in (roles.WHEN, roles.ORIGIN):
        if column in chunk:
            columns[column] = _times(chunk, column, schema)
    for column, kind in schema.covariates.items():
        if column in chunk:
            columns[column] = _covariate(chunk, column, kind, schema)
    table = pa.table(columns)
    if roles.WHEN not in chunk:
        return [table]
    if schema.codes is not None:
        return _events(chunk, table, schema.codes.positions_of(chunk), schema, tally)
    measured = np.zeros(len(chunk), bool)
    for column in schema.outcomes:
        values = np.full(len(chunk), np.nan)
        if column in chunk:
            values = _outcome(chunk, column, schema, tally, None)
        measured |= ~np.isnan(values)
        table = table.append_column(column, pa.array(values))
    return [table.filter(measured) if chunk.gaps else table]


def typed_ids(ids: pa.Array, text_ids: bool) -> pa.Array:
    return as_text(ids) if text_ids else as_integers(ids)


def _events(
    chunk: Chunk, table: pa.Table, codes: np.ndarray, schema: Schema, tally: Tally
) -> list[pa.Table]:
    kept = codes >= 0
    values = _outcome(chunk.keep(kept), roles.RESULT, schema, tally, codes[kept])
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


def _numbers(chunk: Chunk, column: str, schema: Schema) -> Numbers:
    numbers = read_numbers(chunk[column], schema.decimals.get(column, "."), schema.reading.missing)
    infinite = np.isinf(numbers.values)
    _refuse(chunk, column, infinite, "which is infinite. Correct it, or leave the cell empty.")
    return numbers


def _plain_numbers(chunk: Chunk, column: str, schema: Schema) -> np.ndarray:
    values, sides, unreadable = _numbers(chunk, column, schema)
    _refuse(chunk, column, unreadable | (sides != 0), _not_a_number(schema, column) + ".")
    return values


def _not_a_number(schema: Schema, column: str) -> str:
    mark = schema.decimals.get(column, ".")
    return (
        f"which is not a number with the decimal mark {mark!r}. Correct it, or name it as a mark "
        f"of missing with {flag('missing')}"
    )


def _outcome(
    chunk: Chunk, column: str, schema: Schema, tally: Tally, codes: np.ndarray | None
) -> np.ndarray:
    reading = schema.reading
    values, sides, unreadable = _numbers(chunk, column, schema)
    if roles.SIDE in chunk:
        sides = np.where(np.isnan(values), 0, sides | chunk[roles.SIDE].to_numpy())
    if reading.text_values != "missing":
        advice = f", or treat all text as missing with {flag('text_values', 'missing')}."
        _refuse(chunk, column, unreadable, _not_a_number(schema, column) + advice)
    choice = bounds_choice(schema)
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
        if codes is None or schema.codes is None:
            tally[kind, column.removeprefix(roles.OUTCOME)] += int(cells.sum())
        else:
            tally.update((kind, schema.codes.names[code]) for code in codes[cells])
    return values


def bounds_choice(schema: Schema) -> str:
    """Any whole extract has some bounds, so a preset warns where a plain table refuses."""
    return schema.reading.bounds or ("missing" if schema.reading.preset else "error")


def _times(chunk: Chunk, column: str, schema: Schema) -> pa.Array:
    timing, cells = schema.timing, chunk[column]
    if timing.kind == dates.NUMBER:
        if is_text(cells) and not dates.count_kinds(cells):
            why = "which is not a number, date or duration. Write it as 7, 2020-01-31 or '3 days'."
            _refuse(chunk, column, read_numbers(cells, ".").unreadable, why)
        return pa.array(_plain_numbers(chunk, column, schema), from_pandas=True)
    if timing.kind == dates.DURATION:
        seconds = dates.read_durations(cells)
        why = "which is not a duration like the others. Write it as '3 days' or '12:30:00'."
        _refuse(chunk, column, _lost(cells, np.isnan(seconds)), why)
        return pa.array(seconds / SECONDS[str(timing.unit)], from_pandas=True)
    order = schema.date_orders[column]
    instants, zoned = dates.read_dates(cells, order)
    in_order = f" in the order {order}" if order else ""
    why = f"which is not a date{in_order}. Write it as 2020-01-31 or 2020-01-31 14:30."
    _refuse(chunk, column, _lost(cells, np.isnat(instants)), why)
    if timezone := schema.reading.timezone:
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


def _covariate(chunk: Chunk, column: str, kind: str, schema: Schema) -> pa.Array:
    cells = chunk[column]
    if kind == TEXT:
        return as_text(cells)
    if kind == dates.NUMBER:
        return pa.array(_plain_numbers(chunk, column, schema), from_pandas=True)
    target = COVARIATE_TYPES[kind]
    if cells.null_count == len(cells):
        return pa.nulls(len(cells), target)
    typed = cells.cast(target, safe=False)
    if kind == INTEGER and schema.reading.missing and not is_text(cells):
        marked = np.isnan(_plain_numbers(chunk, column, schema))
        return pa.array(typed.fill_null(0).to_numpy(), mask=marked)
    return typed
