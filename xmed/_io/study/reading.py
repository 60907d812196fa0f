"""Shape a table's chunks, leaving out the rows that the study does and marking its subjects."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from xmed._cohort.conditions import Condition
from xmed._errors import InputError
from xmed._io.cells import dates
from xmed._io.cells.labels import is_text, present, without_missing
from xmed._io.cells.numbers import read_numbers
from xmed._io.chunks import Chunk, fold
from xmed._io.options import flag
from xmed._io.study import marks
from xmed._io.study.patterns import matching_rows, patterns_by_mark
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
            shape.log.marks.add(str(marks.mark_of(mark)))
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
        return chunk.keep(keep)

    for step, unwanted in shape.unwanted_rows(chunk):
        chunk = only(~unwanted, step)
    for condition in shape.read_options.where:
        has = condition.name in chunk
        files = log.has_column if has else log.lacks_column
        files.setdefault((condition.text, shape.table_name), chunk.source)
        if has:
            chunk = only(_meets(chunk, condition, shape), condition.text)
    return chunk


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
        keep[known] = condition.holds(values)[coded.indices.to_numpy()]
        if condition.order is None:
            met = {*condition.operands} - {*condition.absent_from(values)}
            shape.log.values_met |= {(condition.text, each.text) for each in met}
    if fold(name) in map(fold, read_options.covariates):
        keep |= ~known  # a covariate may be written on only one of a subject's rows
    elif name != read_options.subject:
        keep |= shape.spared_rows(chunk, name)
    return keep


def _comparable(cells: pa.Array, condition: Condition, chunk: Chunk, shape: Long) -> np.ndarray:
    """Cells that are not blank, read as the rest of the file is: 12,5 or 31JAN2020."""
    read_options = shape.read_options
    if dates.is_date(cells):
        return dates.read_dates(cells, None)[0]
    if not is_text(cells):
        values = cells.to_numpy(zero_copy_only=False)
        if read_options.missing and values.dtype.kind in "iuf":
            marked = np.isnan(read_numbers(cells, ".", read_options.missing).values)
            values = np.where(marked, np.nan, values) if marked.any() else values
        return values
    if condition.order is None:
        return cells.to_numpy(zero_copy_only=False)
    if condition.operands[0].number is None:
        values = dates.read_dates(cells, read_options.date_order)[0]
        bad = np.isnat(values) & dates.is_written(cells)
        advice = f"a date. If it is one, give {flag('date_order')}"
    else:
        values, _, bad = read_numbers(cells, read_options.decimal or ".", read_options.missing)
        bad &= read_options.text_values != "missing"
        advice = f"a number. Give {flag('decimal')} or {flag('text_values', 'missing')}"
    if bad.any():
        raise InputError(
            f"The condition {condition.text!r} needs an order, but {condition.name!r} has "
            f"{cells[int(bad.argmax())].as_py()!r:.60} in {chunk.source}, which is not {advice}, "
            "or list the values to keep with 'in'."
        )
    return values
