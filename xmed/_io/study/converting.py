"""Convert a chunk to the cohort's types, whether it holds readings, marks or timeless codes."""

from __future__ import annotations

import pyarrow as pa

from xmed._io import chunks as roles
from xmed._io.cells.dates import DATE, INSTANT, read_dates, to_local
from xmed._io.chunks import Chunk
from xmed._io.ingest.convert import Tally, convert, convert_times, typed_ids
from xmed._io.study import marks, timeless
from xmed._io.study.rules import Study


def convert_chunk(chunk: Chunk, study: Study, tally: Tally) -> list[pa.Table]:
    """Tables that start with the subject's id."""
    rules = study.columns
    if not len(chunk):
        return []
    if timeless.CODE in chunk:
        chunks = timeless.as_covariates(chunk, study.timeless)
        return [table for each in chunks for table in convert(each, rules, tally)]
    if roles.UNMET in chunk:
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
