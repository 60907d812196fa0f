"""Long, wide and event tables: which columns each needs, and the role of each column."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pyarrow as pa

from xmed._errors import InputError, listed
from xmed._files import chunks as roles
from xmed._files.chunks import Chunk, Wanted, fold
from xmed._files.dates import NUMBER, count_kinds, kind_of
from xmed._files.labels import as_text, is_text, without_missing
from xmed._files.numbers import is_numeric
from xmed._files.reading import Reading, flag

_NUMBERED = re.compile(r"(\D*?)[ _.]*(\d[\d.,]*)")


@dataclass(frozen=True)
class Long:
    """A row for each reading. Other shapes change which columns are read and what they mean."""

    reading: Reading
    joined: bool = False  # a second table may hold the covariates
    is_lookup: ClassVar[bool] = False

    def wanted(self) -> Wanted:
        reading = self.reading
        return self._wanted(self._named("subject", "time") + reading.values, not reading.values)

    def shape(self, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
        for chunk in map(self._cleaned, chunks):
            values = self.reading.values or self._unclaimed(chunk)
            outcomes = {roles.OUTCOME + name: name for name in values}
            yield self._with_roles(chunk, {roles.WHEN: self.reading.time, **outcomes})

    def _named(self, *options: str) -> tuple[str, ...]:
        for option in options:
            if getattr(self.reading, option) is None:
                raise InputError(f"Name the table's {option} column with {flag(option)}.")
        return tuple(getattr(self.reading, option) for option in options)

    def _wanted(self, required: tuple[str, ...], rest: bool, *optional: str) -> Wanted:
        covariates, origin = self.reading.covariates, self.reading.origin_column
        optional += (origin,) if origin else ()
        if self.joined:
            return Wanted(required, (*covariates, *optional), rest)
        return Wanted((*required, *covariates), optional, rest)

    def _cleaned(self, chunk: Chunk) -> Chunk:
        columns = {name: chunk[name] for name in chunk.table.column_names}
        for name, cells in columns.items():
            if is_text(cells):
                columns[name] = without_missing(cells, self.reading, typed=chunk.typed)
        return chunk.with_columns(columns)

    def _unclaimed(self, chunk: Chunk) -> list[str]:
        reading = self.reading
        claimed = {reading.subject, reading.time, reading.origin_column, *reading.covariates}
        return [name for name in chunk.table.column_names if name not in claimed]

    def _with_roles(self, chunk: Chunk, own: dict[str, str | None]) -> Chunk:
        reading = self.reading
        sources = {roles.ID: reading.subject, roles.ORIGIN: reading.origin_column, **own}
        sources |= {roles.COVARIATE + name: name for name in reading.covariates}
        names = {role: name for role, name in sources.items() if name and name in chunk}
        table = pa.table({role: chunk[name] for role, name in names.items()})
        return replace(chunk, table=table, names=names)


class Lookup(Long):
    """A table of covariates with a row for each subject."""

    is_lookup = True

    def wanted(self) -> Wanted:
        return self._wanted(self._named("subject"), not self.reading.covariates)

    def shape(self, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
        for chunk in map(self._cleaned, chunks):
            others = {roles.COVARIATE + name: name for name in self._unclaimed(chunk)}
            yield replace(self._with_roles(chunk, dict(others)), lookup=True)


class Events(Long):
    """A row for each reading of any outcome, which a column of codes names."""

    def wanted(self) -> Wanted:
        reading = self.reading
        given = tuple(name for name in (reading.code_value, reading.code_unit) if name)
        required = self._named("subject", "time", "code") + given
        return self._wanted(required, False, *self._value_candidates())

    def _value_candidates(self) -> tuple[str, ...]:
        reading = self.reading
        if reading.code_value:
            return (reading.code_value,)
        return (*reading.values, "value") if len(reading.values) == 1 else ("value",)

    def shape(self, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
        reading = self.reading
        for chunk in chunks:
            value = next((name for name in self._value_candidates() if name in chunk), None)
            if value is None:
                raise InputError(
                    f"Name the column of {chunk.source} that holds the numbers with "
                    f"{flag('code_value')}. Choose from: {listed(chunk.header, 20)}."
                )
            own = {roles.WHEN: reading.time, roles.RESULT: value, roles.UNIT: reading.code_unit}
            shaped = self._with_roles(self._cleaned(chunk), own)
            # A code is never a mark of missing: NA is sodium.
            table = shaped.table.append_column(roles.EVENT, chunk[str(reading.code)])
            yield replace(
                shaped, table=table, names={**shaped.names, roles.EVENT: str(reading.code)}
            )


class Wide(Long):
    """A row for each subject and a column for each time."""

    def wanted(self) -> Wanted:
        return self._wanted((self.reading.subject,) if self.reading.subject else (), True)

    def shape(self, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
        count = 0
        for chunk in map(self._cleaned, chunks):
            subjects = self._with_roles(chunk, {})
            ids = subjects[roles.ID] if self.reading.subject else np.arange(len(chunk)) + count
            columns = {name: subjects[name] for name in subjects.table.column_names}
            subjects = subjects.with_columns({**columns, roles.ID: ids})
            count += len(chunk)
            outcomes = self._columns_by_time(chunk)
            yield replace(subjects, notes=[*chunk.notes, *self._note_unused(chunk, outcomes)])
            yield _stacked(chunk, subjects, outcomes)

    def _note_unused(self, chunk: Chunk, outcomes: dict[str, dict[str, str]]) -> list[str]:
        """A column headed "baseline" or "bili_end" may hold readings, but names no time."""
        used = {heading for columns in outcomes.values() for heading in columns.values()}
        stems = {re.split(r"\d", fold(heading))[0] for heading in used}
        unused = [
            heading
            for heading in self._unclaimed(chunk)
            if heading not in used
            and fold(heading).startswith((*stems, "baseline"))
            and count_kinds(chunk[heading])[NUMBER]
        ]
        note = f"Left out columns of numbers whose headings are not times: {listed(unused)}."
        return [note] if unused else []

    def _columns_by_time(self, chunk: Chunk) -> dict[str, dict[str, str]]:
        """For each outcome, the column that holds each time."""
        headings, values = self._unclaimed(chunk), self.reading.values or ("value",)
        found = {name: _suffixed(name, headings) for name in values}
        if len(values) == 1 and not found[values[0]]:
            timed = {heading: heading for heading in headings if kind_of(heading)}
            found[values[0]] = timed or _numbered(headings)
        for name, columns in found.items():
            if not columns:
                raise InputError(
                    f"No columns of {chunk.source} are times of {name!r}. Head them with times "
                    f"(0, 6, 12), or with the value's name and a time ({name}_0, {name}_6). "
                    f"Found: {listed(headings, 20)}."
                )
        return found


def _suffixed(name: str, headings: list[str]) -> dict[str, str]:
    start = fold(name)
    ends = {h: fold(h)[len(start) :].lstrip(" _.") for h in headings if fold(h).startswith(start)}
    return _by_time([(end, heading) for heading, end in ends.items() if kind_of(end)])


def _numbered(headings: list[str]) -> dict[str, str]:
    """Columns such as t1, t2, t3, if only one such series is there."""
    series: dict[str, list[tuple[str, str]]] = {}
    for heading in headings:
        if found := _NUMBERED.fullmatch(heading):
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
