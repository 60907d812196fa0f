"""Wide tables: which time each column's heading names, and stacking the columns."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from xmed._errors import InputError, listed
from xmed._io import chunks as roles
from xmed._io.cells.dates import NUMBER, count_kinds, kind_of
from xmed._io.cells.labels import as_text
from xmed._io.cells.numbers import is_numeric
from xmed._io.chunks import Chunk, Wanted, fold
from xmed._io.tables.long import Long

_NUMBERED = re.compile(r"(\D*?)[ _.]*(\d[\d.,]*)")
_HYPHENATED = re.compile(r"(.*[^\W\d_])(-?)(\d+(?:\.\d+)?)")


class Wide(Long):
    """A row for each subject and a column for each time."""

    def wanted(self) -> Wanted:
        return self._wanted((self.read_options.subject,) if self.read_options.subject else (), True)

    def shape(self, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
        count = 0
        for chunk in map(self._cleaned, chunks):
            subjects = self._with_roles(chunk, {})
            ids = subjects[roles.ID] if self.read_options.subject else np.arange(len(chunk)) + count
            columns = {name: subjects[name] for name in subjects.table.column_names}
            subjects = subjects.with_columns({**columns, roles.ID: ids})
            count += len(chunk)
            outcomes = self._columns_by_time(chunk)
            yield replace(subjects, notes=[*chunk.notes, *self._notes(chunk, outcomes)])
            yield _stacked(chunk, subjects, outcomes)

    def _notes(self, chunk: Chunk, outcomes: dict[str, dict[str, str]]) -> list[str]:
        """A column headed "baseline" or "bili_end" may hold readings, but names no time."""
        notes, used = [], [heading for columns in outcomes.values() for heading in columns.values()]
        stems = {re.split(r"\d", fold(heading))[0] for heading in used}
        if not any(fold(used[0]).startswith(fold(name)) for name in outcomes):
            if self.read_options.values and not kind_of(used[0]) and max(map(len, stems)) > 1:
                notes.append(f"No heading names {listed(outcomes)}, so read {listed(used)} as it.")
            stems = {""}  # nothing tells the outcome's columns from the others
        unused = [
            heading
            for heading in self._unclaimed(chunk)
            if heading not in used
            and fold(heading).startswith((*stems, "baseline"))
            and count_kinds(chunk[heading])[NUMBER]
        ]
        note = f"Left out columns of numbers whose headings are not times: {listed(unused)}."
        return notes + [note] * bool(unused)

    def _columns_by_time(self, chunk: Chunk) -> dict[str, dict[str, str]]:
        """For each outcome, the column that holds each time."""
        headings, values = _spelled(self._unclaimed(chunk)), self.read_options.values or ("value",)
        found = {name: _suffixed(name, headings) for name in values}
        if len(values) == 1 and not found[values[0]]:
            timed = {text: heading for heading, text in headings.items() if kind_of(text)}
            found[values[0]] = timed or _numbered(headings)
        for name, columns in found.items():
            if not columns:
                raise InputError(
                    f"No columns of {chunk.source} are times of {name!r}. Head them with times "
                    f"(0, 6, 12), or with the value's name and a time ({name}_0, {name}_6). "
                    f"Found: {listed(headings, 20)}."
                )
        return found


def _spelled(headings: list[str]) -> dict[str, str]:
    """Each heading, with a space for a hyphen that is not a minus sign.

    Time runs left to right: hb-0, hb-6 counts up from 0, and day-7, day-1 or hb-6, hb6 from below.
    """
    series: dict[str, list[re.Match[str]]] = {}
    for found in filter(None, map(_HYPHENATED.fullmatch, headings)):
        series.setdefault(fold(found[1]), []).append(found)
    spelled = {heading: heading for heading in headings}
    for own in series.values():
        sizes = [float(found[3]) for found in own]
        if all(found[2] for found in own) and sizes[0] <= sizes[-1]:
            spelled |= {found[0]: f"{found[1]} {found[3]}" for found in own}
    return spelled


def _suffixed(name: str, headings: dict[str, str]) -> dict[str, str]:
    # After a name that ends in a digit, the time needs a separator: IL12.0 is not IL1 at 2.0.
    pattern = re.compile(re.escape(fold(name)) + r"(?!(?<=\d)\d)[ _.]*(.+)")
    ends = {heading: pattern.fullmatch(fold(text)) for heading, text in headings.items()}
    return _by_time([(end[1], heading) for heading, end in ends.items() if end and kind_of(end[1])])


def _numbered(headings: dict[str, str]) -> dict[str, str]:
    """Columns such as t1, t2, t3, if only one such series is there."""
    series: dict[str, list[tuple[str, str]]] = {}
    for heading, text in headings.items():
        if found := _NUMBERED.fullmatch(text):
            series.setdefault(fold(found[1]), []).append((found[2], heading))
    long = [pairs for pairs in series.values() if len(pairs) > 1]
    return _by_time(long[0]) if len(long) == 1 else {}


def _by_time(pairs: list[tuple[str, str]]) -> dict[str, str]:
    columns = dict(pairs)
    for time, heading in pairs:
        if columns[time] != heading:
            raise InputError(f"Columns {heading!r} and {columns[time]!r} are the same time.")
    return columns


def _stacked(chunk: Chunk, subjects: Chunk, outcomes: dict[str, dict[str, str]]) -> Chunk:
    times = list(dict.fromkeys(time for columns in outcomes.values() for time in columns))
    row = np.tile(np.arange(len(chunk)), len(times))
    at = np.repeat(np.arange(len(times)), len(chunk))
    table = {roles.ID: subjects[roles.ID].take(row), roles.WHEN: pa.array(times).take(at)}
    for name, columns in outcomes.items():
        cells = [chunk[columns[t]] if t in columns else pa.nulls(len(chunk)) for t in times]
        numeric = all(map(is_numeric, cells))
        cells = [
            each.cast(pa.float64(), safe=False) if numeric else as_text(each) for each in cells
        ]
        table[roles.OUTCOME + name] = pa.concat_arrays(cells)
        if len(outcomes) == 1:
            table[roles.HEADING] = pa.array([columns[time] for time in times]).take(at)
    return replace(
        subjects,
        table=pa.table(table),
        rows=np.asarray(chunk.rows)[row],
        names={**subjects.names, roles.WHEN: "time"},
        gaps=True,
    )
