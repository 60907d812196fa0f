"""Wide tables: stacking the columns, and accounting for those that are left."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from xmed._errors import listed
from xmed._io import chunks as roles
from xmed._io.cells.dates import NUMBER, count_kinds, kind_of
from xmed._io.cells.labels import as_text, is_text, map_distinct, markless
from xmed._io.cells.numbers import is_numeric
from xmed._io.chunks import Chunk, Wanted, fold
from xmed._io.options import flag
from xmed._io.tables.headings import Headings, read_headings
from xmed._io.tables.long import Long


class Wide(Long):
    """A row for each subject and a column for each time."""

    def wanted(self) -> Wanted:
        return self._wanted((self.read_options.subject,) if self.read_options.subject else (), True)

    def shape(self, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
        count, headings = 0, None
        for chunk in map(self._cleaned, chunks):
            subjects = self._with_roles(chunk, {})
            ids = subjects[roles.ID] if self.read_options.subject else np.arange(len(chunk)) + count
            columns = {name: subjects[name] for name in subjects.table.column_names}
            subjects = subjects.with_columns({**columns, roles.ID: ids})
            count += len(chunk)
            unclaimed = self._unclaimed(chunk)
            headings = headings or read_headings(unclaimed, self.read_options, chunk.source)
            notes = [*chunk.notes, *self._notes(chunk, headings)]
            yield replace(subjects, notes=notes, remarks=headings.remarks)
            yield _stacked(chunk, subjects, headings)

    def _notes(self, chunk: Chunk, headings: Headings) -> list[str]:
        """A column headed "screening" or "bili_end" may hold readings, but names no time."""
        used = dict.fromkeys(c.heading for each in headings.outcomes.values() for c in each)
        names, first, notes = [fold(name) for name in headings.outcomes], next(iter(used)), []
        stems = {re.split(r"\d", fold(heading))[0] for heading in used}
        if not any(fold(first).startswith(name) or fold(first).endswith(name) for name in names):
            if self.read_options.values and not kind_of(first) and max(map(len, stems)) > 1:
                named = listed(headings.outcomes)
                notes.append(f"No heading names {named}, so read {listed(used)} as it.")
            stems = {""}  # nothing tells the outcome's columns from the others
        unused = [heading for heading in self._unclaimed(chunk) if heading not in used]
        left_out = [
            heading
            for heading in unused
            if any(_is_word(name, fold(heading)) for name in names)
            or (
                fold(heading).startswith((*stems, *names, "baseline"))
                and count_kinds(chunk[heading])[NUMBER]
            )
        ]
        note = (
            f"Left out columns whose headings are not times: {listed(left_out, 20)}. If they hold "
            f"readings, give their times with {flag('visit_times')}."
        )
        return notes + [note] * bool(left_out)


def _is_word(name: str, heading: str) -> bool:
    """Whether the heading has the name, and not just as a part of a longer one."""
    return name in heading and bool(re.search(rf"(?<![a-z]){re.escape(name)}(?![a-z])", heading))


def _stacked(chunk: Chunk, subjects: Chunk, headings: Headings) -> Chunk:
    outcomes = {
        name: {(column.time, column.repeat): column.heading for column in columns}
        for name, columns in headings.outcomes.items()
    }
    slots = list(dict.fromkeys(slot for columns in outcomes.values() for slot in columns))
    row = np.tile(np.arange(len(chunk)), len(slots))
    at = np.repeat(np.arange(len(slots)), len(chunk))
    times = pa.array([time for time, _ in slots])
    table = {roles.ID: subjects[roles.ID].take(row), roles.WHEN: times.take(at)}
    for name, columns in outcomes.items():
        cells = [chunk[columns[s]] if s in columns else pa.nulls(len(chunk)) for s in slots]
        numeric = all(map(is_numeric, cells))
        cells = [each.cast(pa.float64(), safe=False) if numeric else _text(each) for each in cells]
        table[roles.OUTCOME + name] = pa.concat_arrays(cells)
        if len(outcomes) == 1:
            table[roles.HEADING] = pa.array([columns[slot] for slot in slots]).take(at)
    return replace(
        subjects,
        table=pa.table(table),
        rows=np.asarray(chunk.rows)[row],
        names={**subjects.names, roles.WHEN: "time"},
        units={**subjects.units, roles.WHEN: headings.unit or ""},
        gaps=True,
    )


def _text(cells: pa.Array) -> pa.Array:
    """A column that is to lie among text, whose decimal mark must not change its numbers."""
    if pa.types.is_floating(cells.type):
        return map_distinct(cells.cast(pa.float64()), markless, pa.string())
    return cells if is_text(cells) else as_text(cells)
