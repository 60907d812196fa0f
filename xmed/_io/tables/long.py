"""Long and event tables: which columns each needs, and the role of each column."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np
import pyarrow as pa

from xmed._cohort.conditions import Condition
from xmed._core.errors import InputError, listed
from xmed._io import chunks as roles
from xmed._io.cells.labels import is_text, present, without_missing
from xmed._io.chunks import Chunk, Wanted, fold
from xmed._io.definition import marks
from xmed._io.definition.log import StudyLog
from xmed._io.definition.marks import Occurrences
from xmed._io.definition.sparse import Filling
from xmed._io.options import ReadOptions, flag


@dataclass(frozen=True)
class Long:
    """A row for each reading. Other shapes change which columns are read and what they mean."""

    read_options: ReadOptions
    joined: bool = False  # a second table may hold the covariates
    log: StudyLog = field(default_factory=StudyLog)
    table_name: str = ""  # where a source has several tables, whose columns differ
    # Those that describe a subject on only some of its rows. None until the source has been seen.
    sparse_columns: tuple[str, ...] | None = None
    is_lookup: ClassVar[bool] = False
    has_readings: ClassVar[bool] = True

    def wanted(self) -> Wanted:
        read_options = self.read_options
        return self._wanted(
            self._named("subject", "time") + read_options.values, not read_options.values
        )

    def shape(self, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
        for chunk in map(self._cleaned, chunks):
            values = self.read_options.values or self._unclaimed(chunk)
            outcomes = {roles.OUTCOME + name: name for name in values}
            yield self._with_roles(chunk, {roles.WHEN: self.read_options.time, **outcomes})

    def ids(self, chunk: Chunk) -> Chunk:
        return self._only(chunk, {roles.ID: self.read_options.subject})

    def ids_and_times(self, chunk: Chunk) -> Chunk:
        read_options = self.read_options
        return self._only(chunk, {roles.ID: read_options.subject, roles.WHEN: read_options.time})

    def sparse_values(self, chunk: Chunk) -> Chunk:
        """What rows that are left out still say of their subjects."""
        read_options = self.read_options
        own = {roles.COVARIATE + name: name for name in read_options.covariates}
        sources = {roles.ORIGIN: read_options.origin_column, **own}
        sparse = {
            r: n for r, n in sources.items() if n in (self.sparse_columns or ()) and n in chunk
        }
        found = self._only(chunk, {roles.ID: read_options.subject, **sparse})
        return replace(found, lookup=True).keep(present(found[roles.ID]))

    def filling(self, chunk: Chunk, name: str) -> Filling:
        return Filling.of(self.ids(chunk)[roles.ID], self._cells(chunk, name))

    def occurrences(self, chunk: Chunk) -> Occurrences | None:
        """The rows' codes, if they are events."""
        return None

    def unwanted_rows(self, chunk: Chunk) -> list[tuple[str, np.ndarray]]:
        """At most one kind of row that the table's standard says is no reading, and which are."""
        return []

    def possible_baselines(self, chunk: Chunk) -> np.ndarray | None:
        """The rows that may be baselines, if the table's standard has such a thing."""
        return None

    def left_out_baselines(
        self, chunk: Chunk, met: Mapping[Condition, np.ndarray]
    ) -> Iterator[Chunk]:
        """Of those rows, the ones that are no readings, given which conditions each meets."""
        return iter(())

    def spared_rows(self, chunk: Chunk, column: str) -> np.ndarray | bool:
        """The rows that a condition on this column is not meant for, as they are no readings."""
        return False

    def subject_marks(self, chunk: Chunk) -> Iterator[Chunk]:
        columns = {fold(name): name for name in chunk.table.column_names}
        birth = next((columns[name] for name in marks.BIRTH_NAMES if name in columns), None)
        if birth and self.read_options.subject and birth not in self.read_options.values:
            cells = self._only(chunk, {marks.BIRTH: birth})[marks.BIRTH]
            yield marks.marked(self.ids(chunk), marks.BIRTH, cells)

    def _named(self, *options: str) -> tuple[str, ...]:
        for option in options:
            if getattr(self.read_options, option) is None:
                files = " If each file is a subject's, give @file." * (option == "subject")
                raise InputError(f"Name the table's {option} column with {flag(option)}.{files}")
        return tuple(getattr(self.read_options, option) for option in options)

    def _wanted(self, required: tuple[str, ...], rest: bool, *optional: str) -> Wanted:
        read_options = self.read_options
        optional += (read_options.origin_column,) if read_options.origin_column else ()
        optional += tuple(condition.name for condition in read_options.where)
        asked = map(fold, (*read_options.covariates, *optional))
        if not rest and (marks.AGE in asked or read_options.flags or read_options.origin_event):
            optional += marks.BIRTH_NAMES
        derived = (marks.AGE, marks.BASELINE, *read_options.flags)
        own = () if self.joined else [n for n in read_options.covariates if n not in derived]
        others = [name for name in read_options.covariates if self.joined or name in derived]
        return Wanted((*required, *own), tuple(dict.fromkeys((*others, *optional))), rest)

    def _cleaned(self, chunk: Chunk) -> Chunk:
        return chunk.with_columns({n: self._cells(chunk, n) for n in chunk.table.column_names})

    def _cells(self, chunk: Chunk, name: str) -> pa.Array:
        """A column with nulls for its marks of missing."""
        read_options, cells = self.read_options, chunk[name]
        if name == read_options.subject:  # subject 99 survives a mark of 99
            read_options = replace(read_options, missing=())
        return without_missing(cells, read_options, typed=chunk.typed) if is_text(cells) else cells

    def _only(self, chunk: Chunk, sources: dict[str, str | None]) -> Chunk:
        names = {role: name for role, name in sources.items() if name}
        table = pa.table({role: self._cells(chunk, name) for role, name in names.items()})
        return replace(chunk, table=table, names=names)

    def _unclaimed(self, chunk: Chunk) -> list[str]:
        read_options = self.read_options
        claimed = {
            read_options.subject,
            read_options.time,
            read_options.origin_column,
            *read_options.covariates,
        }
        return [name for name in chunk.table.column_names if name not in claimed]

    def _with_roles(self, chunk: Chunk, own: dict[str, str | None]) -> Chunk:
        read_options = self.read_options
        sources = {roles.ID: read_options.subject, roles.ORIGIN: read_options.origin_column, **own}
        sources |= {roles.COVARIATE + name: name for name in read_options.covariates}
        names = {role: name for role, name in sources.items() if name and name in chunk}
        table = pa.table({role: chunk[name] for role, name in names.items()})
        return replace(chunk, table=table, names=names)


class Lookup(Long):
    """A table of covariates with a row for each subject."""

    is_lookup = True
    has_readings = False

    def wanted(self) -> Wanted:
        return self._wanted(self._named("subject"), not self.read_options.covariates)

    def shape(self, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
        for chunk in map(self._cleaned, chunks):
            others = {roles.COVARIATE + name: name for name in self._unclaimed(chunk)}
            yield replace(self._with_roles(chunk, dict(others)), lookup=True)


class Events(Long):
    """A row for each reading of any outcome, which a column of codes names."""

    def wanted(self) -> Wanted:
        read_options = self.read_options
        given = tuple(name for name in (read_options.code_value, read_options.code_unit) if name)
        required = self._named("subject", "time", "code") + given
        return self._wanted(required, False, *self._value_candidates())

    def occurrences(self, chunk: Chunk) -> Occurrences | None:
        return Occurrences({"code": chunk.text(str(self.read_options.code))})

    def spared_rows(self, chunk: Chunk, column: str) -> np.ndarray | bool:
        """To drop results over 500 is not to drop the diagnoses that flags need."""
        read_options = self.read_options
        number = next((name for name in self._value_candidates() if name in chunk), None)
        on_results = fold(column) in map(fold, (number or "", read_options.code_unit or "unit"))
        if on_results and (read_options.flags or read_options.origin_event):
            return ~present(self._cells(chunk, number)) if number else True
        return False

    def _value_candidates(self) -> tuple[str, ...]:
        read_options = self.read_options
        if read_options.code_value:
            return (read_options.code_value,)
        return (*read_options.values, "value") if len(read_options.values) == 1 else ("value",)

    def shape(self, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
        read_options = self.read_options
        for chunk in chunks:
            value = next((name for name in self._value_candidates() if name in chunk), None)
            if value is None:
                raise InputError(
                    f"Name the column of {chunk.source} that holds the numbers with "
                    f"{flag('code_value')}. Choose from: {listed(chunk.header, 20)}."
                )
            own = {
                roles.WHEN: read_options.time,
                roles.RESULT: value,
                roles.UNIT: read_options.code_unit,
            }
            shaped = self._with_roles(self._cleaned(chunk), own)
            # A code is never a mark of missing: NA is sodium.
            table = shaped.table.append_column(roles.EVENT, chunk[str(read_options.code)])
            yield replace(
                shaped, table=table, names={**shaped.names, roles.EVENT: str(read_options.code)}
            )
