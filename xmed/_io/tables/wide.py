"""Wide tables: stacking the columns, and accounting for those that are left."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from xmed._cohort.notes import Note
from xmed._core.errors import listed
from xmed._io import chunks as roles
from xmed._io.cells.dates import NUMBER, count_kinds
from xmed._io.cells.labels import as_text, is_text, map_distinct, markless
from xmed._io.cells.numbers import is_numeric
from xmed._io.chunks import Chunk, Wanted, fold
from xmed._io.options import flag
from xmed._io.tables.heading_times import Headings
from xmed._io.tables.headings import read_headings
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
        names, notes = [fold(name) for name in headings.outcomes], []
        is_named = any(name in fold(heading) for heading in used for name in names)
        if not is_named and self.read_options.values and len(headings.series) > 1:
            asked = listed(headings.outcomes)
            notes.append(f"No heading names {asked}, so read {listed(used)} as it.")
        word, start = _patterns(names)
        left_out = []
        for heading in (each for each in self._unclaimed(chunk) if each not in used):
            text = fold(heading)
            # With no name in the headings, nothing tells the outcome's columns from the others.
            suspect = not is_named or start.match(text)
            if word.search(text) or (suspect and count_kinds(chunk[heading])[NUMBER]):
                left_out.append(heading)
        every = f"They are {listed(left_out, 20)}. " * (len(left_out) > 3)
        note = Note(
            f"Left out columns whose headings are not times: {listed(left_out, 3)}.",
            f"{every}If they hold readings, give their times with {flag('visit_times')}.",
        )
        return notes + [note] * bool(left_out)


def _patterns(names: list[str]) -> tuple[re.Pattern[str], re.Pattern[str]]:
    """For a heading that has one of the names as a word, and for one that starts with any."""
    name = "(?:" + "|".join(map(re.escape, names)) + r")(?!(?<=\d)\d)"  # IL12 is not IL1
    return re.compile(rf"(?<![a-z\d]){name}(?![a-z])"), re.compile(f"{name}|baseline")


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
        rows=chunk.rows_at(row),
        names={**subjects.names, roles.WHEN: "time"},
        units={**subjects.units, roles.WHEN: headings.unit or ""},
        gaps=True,
    )


def _text(cells: pa.Array) -> pa.Array:
    """A column that is to lie among text, whose decimal mark must not change its numbers."""
    if pa.types.is_floating(cells.type):
        return map_distinct(cells.cast(pa.float64()), markless, pa.string())
    return cells if is_text(cells) else as_text(cells)
