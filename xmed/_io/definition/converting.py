"""Convert a chunk to the cohort's types, whether it holds readings, marks or timeless codes."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pyarrow as pa

from xmed._core.errors import InputError
from xmed._io import chunks as roles
from xmed._io.cells.dates import DATE, INSTANT, read_dates, to_local
from xmed._io.chunks import Chunk
from xmed._io.definition import marks, timeless
from xmed._io.definition.rules import Study
from xmed._io.ingest.column_rules import ColumnRules
from xmed._io.ingest.convert import Tally, convert, convert_times, typed_ids


def convert_chunk(chunk: Chunk, study: Study, tally: Tally) -> list[pa.Table]:
    """Tables that start with the subject's id."""
    rules = study.columns
    if not len(chunk):
        return []
    if timeless.CODE in chunk:
        chunks = timeless.as_covariates(chunk, study.timeless)
        return [table for each in chunks for table in convert(each, rules, tally)]
    if roles.UNMET in chunk:
        if roles.BASELINE not in chunk:
            chunk, rules = _what_can_be_read(chunk, rules)
        if not len(chunk):
            return []
        rows = convert(chunk, rules, Tally())[0]
        names = [marks.ASIDE + role for role in rows.column_names[1:]]
        return [rows.rename_columns([marks.MARKED_ID, *names])]
    mark = marks.mark_of(chunk)
    if mark is None:
        return convert(chunk, rules, tally)
    cells = convert_times(chunk, roles.WHEN, rules) if roles.WHEN in chunk else chunk[mark]
    if mark == marks.BIRTH:
        if rules.timing.kind != DATE:
            return []
        # An age that nobody asked for must not stop the ingest: unreadable dates are counted.
        order = rules.timing.date_orders.get(roles.WHEN) or rules.read_options.date_order
        births = to_local(*read_dates(cells, order), rules.read_options.timezone)
        cells = pa.array(births, INSTANT, from_pandas=True)
    return [pa.table({marks.MARKED_ID: typed_ids(chunk[roles.ID], rules.text_ids), mark: cells})]


def _what_can_be_read(chunk: Chunk, rules: ColumnRules) -> tuple[Chunk, ColumnRules]:
    """Rows that a condition left out stop nothing: one that cannot be read is no baseline."""
    options = rules.read_options
    bounds = "missing" if options.bounds_choice == "error" else options.bounds
    lenient = replace(rules, read_options=replace(options, text_values="missing", bounds=bounds))
    return chunk.keep(_has_readable_time(chunk, rules)), lenient


def _has_readable_time(chunk: Chunk, rules: ColumnRules) -> np.ndarray:
    """Found by halving the different times, few of which are likely to be bad."""
    readable = np.zeros(len(chunk), bool)
    with suppress(InputError):
        convert_times(chunk, roles.WHEN, rules)
        return ~readable
    which = chunk.text(roles.WHEN).fill_null("").dictionary_encode().indices.to_numpy()
    if which.max() > 0:
        for half in (which <= which.max() // 2, which > which.max() // 2):
            readable[half] = _has_readable_time(chunk.keep(half), rules)
    return readable
