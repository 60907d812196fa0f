"""Shape a table's chunks, leaving out the rows that the study does and marking its subjects."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from xmed._cohort.covariates import TIMEZONE
from xmed._cohort.select import Condition
from xmed._core.errors import InputError
from xmed._io import chunks as roles
from xmed._io import dates
from xmed._io.cells import (
    as_text,
    decimal_clues,
    is_text,
    plus_as_bound,
    present,
    read_numbers,
    without_missing,
)
from xmed._io.chunks import Chunk, fold
from xmed._io.definition import marks
from xmed._io.definition.events import matching_rows, patterns_by_mark
from xmed._io.definition.log import DefinitionLog, Filling
from xmed._io.options import ReadOptions, flag
from xmed._io.tables.long import Long


def shaped_and_marked(chunks: Iterable[Chunk], shape: Long) -> Iterator[Chunk]:
    waiting: list[Chunk] = []

    def selected() -> Iterator[Chunk]:
        for chunk in chunks:
            if not shape.is_lookup:  # conditions choose a lookup's subjects, after the sort
                chunk = _selected(chunk, shape, waiting)
            waiting.extend(_event_marks(chunk, shape))
            waiting.extend(shape.subject_marks(chunk))
            yield chunk

    for chunk in shape.shape(selected()):
        yield chunk
        for mark in filter(len, waiting):
            shape.log.marks.update(filter(None, [marks.mark_of(mark)]))
            yield mark
        waiting.clear()


def _event_marks(chunk: Chunk, shape: Long) -> Iterator[Chunk]:
    by_mark = patterns_by_mark(shape.read_options)
    if by_mark and (occurrences := shape.occurrences(chunk)):
        for mark, rows in matching_rows(occurrences, by_mark, shape.log):
            yield marks.marked(shape.ids_and_times(chunk.keep(rows)), mark)


def _selected(chunk: Chunk, shape: Long, waiting: list[Chunk]) -> Chunk:
    log = shape.log

    def only(keep: np.ndarray, step: str) -> Chunk:
        log.rows_seen[step] += len(chunk)
        log.rows_left_out[step] += int((~keep).sum())
        if not keep.all() and shape.has_readings and shape.read_options.subject:
            waiting.append(marks.marked_once(shape.ids(chunk.keep(~keep)), marks.LOST_ROW + step))
        if not keep.all() and shape.sparse_columns:
            waiting.append(shape.sparse_values(chunk.keep(~keep)))
        return chunk.keep(keep)

    _log_fillings(chunk, shape)
    waiting += _left_out_baselines(chunk, shape)
    for step, unwanted in shape.unwanted_rows(chunk):
        chunk = only(~unwanted, step)
    for condition in shape.read_options.where:
        if condition.name in (shape.sparse_columns or ()):
            continue  # it chooses subjects, after the sort
        has = condition.name in chunk
        files = log.has_column if has else log.lacks_column
        files.setdefault((condition.text, shape.table_name), chunk.source)
        if has:
            chunk = only(_meets(chunk, condition, shape), condition.text)
    return chunk


def meeting_conditions(chunk: Chunk, shape: Long) -> Chunk:
    """Its rows that do, with nothing logged."""
    return _selected(chunk, replace(shape, log=DefinitionLog()), [])


def _left_out_baselines(chunk: Chunk, shape: Long) -> Iterable[Chunk]:
    options = shape.read_options
    # These rows say nothing of the study, and a condition may be there to be rid of their text.
    quiet = replace(
        shape, log=DefinitionLog(), read_options=replace(options, text_values="missing")
    )
    sparse = shape.sparse_columns or ()
    conditions = [each for each in options.where if each.name in chunk and each.name not in sparse]
    if (possible := shape.possible_baselines(chunk)) is not None:
        early = chunk.keep(possible)
        met = {each: _meets(early, each, quiet) for each in conditions}
        return shape.left_out_baselines(early, met) if len(early) else ()
    if conditions and options.keep_baselines and options.time and shape.has_readings:
        met = {each: _meets(chunk, each, quiet) for each in conditions}
        return left_out_rows(chunk, met, quiet)
    return ()


def _log_fillings(chunk: Chunk, shape: Long) -> None:
    read_options, fillings = shape.read_options, shape.log.fillings
    is_plain = str(read_options.subject) in chunk and not (read_options.preset or read_options.wide)
    if not (read_options.where and is_plain and shape.sparse_columns is None):
        return
    # To ask for the blanks of a column such as "comment" is to ask for rows.
    asked = (each.name for each in read_options.where if each.operands or each.negated)
    of_readings = {read_options.subject, read_options.time, *read_options.values}
    of_readings |= {read_options.code, read_options.code_value or "value", read_options.code_unit}
    for name in {*asked, *read_options.covariates, read_options.origin_column} - of_readings:
        known = fillings.get(str(name), Filling())
        if name and name in chunk and not known.varies:
            fillings[name] = known + shape.filling(chunk, name)


def _meets(chunk: Chunk, condition: Condition, shape: Long) -> np.ndarray:
    read_options, name = shape.read_options, condition.name
    cells = chunk[name]
    if is_text(cells):
        named = [each.text for each in condition.operands]  # in "lab = NA", NA is sodium
        own = replace(read_options, not_missing=(*read_options.not_missing, *named))
        own = replace(own, missing=()) if name == read_options.subject else own
        cells = without_missing(cells, own, typed=chunk.typed)
    keep = np.full(len(chunk), condition.holds_for_blank)
    known = present(cells)
    if known.any():
        coded = cells.filter(known).dictionary_encode()
        values = _comparable(coded.dictionary, condition, chunk, shape)
        attrs = {TIMEZONE: read_options.timezone}
        keep[known] = condition.holds(values, attrs)[coded.indices.to_numpy()]
        is_named = name in (read_options.subject, read_options.time, *read_options.covariates)
        if condition.order and values.dtype.kind in "iuf" and not is_named:
            shape.log.add_extremes(name, values)  # 999 would pass for 65 or over
        if condition.order is None:
            met = {*condition.operands} - {*condition.absent_from(values, attrs)}
            shape.log.values_met |= {(condition.text, each.text) for each in met}
            if name != read_options.subject:
                shape.log.near_misses |= {
                    (condition.text, t) for t in condition.near_misses(values)
                }
    if read_options.preset and fold(name) in map(fold, read_options.covariates):
        keep |= ~known  # the standard's table of subjects may hold it
    elif name != read_options.subject:
        keep |= shape.spared_rows(chunk, name)
    return keep


def _comparable(cells: pa.Array, condition: Condition, chunk: Chunk, shape: Long) -> np.ndarray:
    """Cells that are not blank, read as the rest of the file is: 12,5 or 31JAN2020."""
    read_options, operands = shape.read_options, condition.operands
    of_dates = bool(operands) and all(each.instant() is not None for each in operands)
    if pa.types.is_integer(cells.type) or (is_text(cells) and of_dates):
        of_dates &= dates.are_compact_dates(cells) or (
            is_text(cells) and dates.count_kinds(cells)[dates.DATE] > 0
        )
    else:
        of_dates = dates.is_date(cells)
    if of_dates:
        values, bad = _dates(cells, read_options)
        advice = f"a date whose order is known. Give {flag('date_order')}"
    elif not is_text(cells):
        values = cells.to_numpy(zero_copy_only=False)
        if read_options.missing and values.dtype.kind in "iuf":
            marked = np.isnan(read_numbers(cells, ".", read_options.missing).values)
            values = np.where(marked, np.nan, values) if marked.any() else values
        return values
    elif condition.order is None:
        return _labels(cells, condition, read_options)
    elif operands[0].number is None:
        bad, advice = dates.is_written(cells), "a date. Correct it"
        values = np.full(len(cells), np.datetime64("NaT", "us"))
    else:
        values, bad = _numbers(cells, read_options)
        advice = f"a number. Give {flag('decimal')} or {flag('text_values', 'missing')}"
    if bad.any() and condition.order is None:
        return _labels(as_text(cells), condition, read_options)
    if bad.any():
        raise InputError(
            f"The condition {condition.text!r} needs an order, but {condition.name!r} has "
            f"{cells[int(bad.argmax())].as_py()!r:.60} in {chunk.source}, which is not {advice}, "
            "or list the values to keep with 'in'."
        )
    return values


def _labels(text: pa.Array, condition: Condition, read_options: ReadOptions) -> np.ndarray:
    """0,5 is 0.5, unless the point is known to be the decimal mark."""
    if read_options.decimal != "." and all(each.number is not None for each in condition.operands):
        decimals = r"\d+" if read_options.decimal else r"\d\d?"
        text = pc.replace_substring_regex(text, rf"^(-?\d+),({decimals})$", r"\1.\2")
    return text.to_numpy(zero_copy_only=False)


def _dates(cells: pa.Array, read_options: ReadOptions) -> tuple[np.ndarray, np.ndarray]:
    """On the clocks of the given zone, and which cells cannot be read."""
    clues, order = dates.date_clues(cells), read_options.date_order
    if order is None and "unordered" in clues:
        shown = {"dmy", "mdy"} & clues.keys()
        if len(shown) != 1:
            return np.empty(0), np.arange(len(cells)) == clues["unordered"]
        (order,) = shown
    values = dates.to_local(*dates.read_dates(cells, order), read_options.timezone)
    bad = np.isnat(values) & dates.is_written(cells)
    return values, bad & (read_options.text_values != "missing")


def _numbers(text: pa.Array, read_options: ReadOptions) -> tuple[np.ndarray, np.ndarray]:
    """The numbers, with >89 just above 89, and which cells cannot be read."""
    clues = decimal_clues(text)
    mark = read_options.decimal or ("," if "," in clues and "." not in clues else ".")
    values, sides, bad = read_numbers(plus_as_bound(text), mark, read_options.missing)
    bad &= read_options.text_values != "missing"
    if not read_options.decimal and ",?" in clues and not clues.keys() & {".", ","}:
        bad[clues[",?"]] = True
    return np.nextafter(values, values + sides), bad


# --- Baselines among the rows that conditions leave out, in tables that follow no trial's standard.

RESTORED = "restored baselines"  # a kind of count, of all rows and of those that fail a condition
THINNED = "thinned"  # and of the kept subjects who lost rows to a condition
SERIES = "series"  # one subject's rows of one code
_OF_WHAT = re.compile(
    r"(?i)(?<![a-z])(units?|test|testcd|code|param\w*|analyte|item\w*|specimen|concept|source_value)"
    r"(?![a-z])"
)
_OF_READINGS = (roles.ID, roles.WHEN, roles.EVENT, roles.UNIT, roles.SIDE)


def holds_for_baselines(condition: Condition, read_options: ReadOptions) -> bool:
    """A condition on who or what was measured, or on the result itself."""
    options, name = read_options, fold(condition.name)
    if name == fold(str(options.time)):
        return False
    own = [options.subject, options.code, options.code_unit]
    if options.is_events:
        own.append(options.code_value or "value")
    elif not options.values and condition.order:  # every column of numbers is then an outcome
        return True
    return name in map(fold, filter(None, (*own, *options.values))) or bool(_OF_WHAT.search(name))


def bit_of(condition: Condition, read_options: ReadOptions) -> int:
    """In a row's UNMET."""
    return 1 << min(read_options.where.index(condition), 62)


def left_out_rows(
    chunk: Chunk, met: Mapping[Condition, np.ndarray], shape: Long
) -> Iterator[Chunk]:
    """The readings that may be baselines. Time zero is not known until after the sort."""
    options = shape.read_options
    unmet, keep = np.zeros(len(chunk), np.int64), present(shape.ids(chunk)[roles.ID])
    for condition, holds in met.items():
        unmet |= bit_of(condition, options) * ~holds
        keep = keep & (holds | (not holds_for_baselines(condition, options)))
    keep = keep & (unmet > 0)
    if keep.any():
        shaped = next(shape.shape([chunk.keep(keep)]))
        names = shaped.table.column_names
        columns = {n: shaped[n] for n in names if n in _OF_READINGS or n.startswith(roles.OUTCOME)}
        at = keep & np.isin(chunk.rows, shaped.rows)  # a standard may not count all as readings
        yield shaped.with_columns(columns | {roles.UNMET: unmet[at]})


def baselines_among(kept: pd.DataFrame, aside: pd.DataFrame, outcomes: Sequence[str]) -> np.ndarray:
    """Which rows of `aside` are some outcome's last reading up to time zero.

    The frames have SERIES, WHEN and the outcomes for columns, and `aside` has UNMET too.
    """
    series, unmet = aside[SERIES].to_numpy(), aside[roles.UNMET].to_numpy()
    when, taken = (pd.MultiIndex.from_frame(each[[SERIES, roles.WHEN]]) for each in (aside, kept))
    # A condition that tells simultaneous results apart, as of two eyes, says what was measured.
    beside = when.isin(taken) & aside[roles.WHEN].notna().to_numpy()
    of_what, at = np.zeros(len(aside), np.int64), pd.factorize(series)[0]
    np.bitwise_or.at(of_what, at[beside], unmet[beside])
    possible = ((unmet & of_what[at]) == 0) & np.isin(series, kept[SERIES])

    failed = aside[roles.UNMET].map({each: int(each).bit_count() for each in np.unique(unmet)})
    rows = pd.concat([aside.assign(failed=failed)[possible], kept.assign(failed=0)])
    rows, chosen = rows[rows[roles.WHEN] <= 0], np.zeros(len(aside), bool)
    for outcome in outcomes:
        own = rows.loc[rows[outcome].notna(), [SERIES, roles.WHEN, "failed"]]
        for column, best in ((roles.WHEN, "max"), ("failed", "min")):
            own = own[own[column] == own.groupby(SERIES)[column].transform(best)]
        chosen[own.index[own["failed"] > 0]] = True
    return chosen
