"""Long and event tables: which columns each needs, and the role of each column."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import pyarrow as pa

from xmed._errors import InputError, listed
from xmed._io import chunks as roles
from xmed._io.cells.labels import is_text, without_missing
from xmed._io.chunks import Chunk, Wanted
from xmed._io.options import ReadOptions, flag


@dataclass(frozen=True)
class Long:
    """A row for each reading. Other shapes change which columns are read and what they mean."""

    read_options: ReadOptions
    joined: bool = False  # a second table may hold the covariates
    is_lookup: ClassVar[bool] = False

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

    def _named(self, *options: str) -> tuple[str, ...]:
        for option in options:
            if getattr(self.read_options, option) is None:
                raise InputError(f"Name the table's {option} column with {flag(option)}.")
        return tuple(getattr(self.read_options, option) for option in options)

    def _wanted(self, required: tuple[str, ...], rest: bool, *optional: str) -> Wanted:
        covariates, origin = self.read_options.covariates, self.read_options.origin_column
        optional += (origin,) if origin else ()
        if self.joined:
            return Wanted(required, (*covariates, *optional), rest)
        return Wanted((*required, *covariates), optional, rest)

    def _cleaned(self, chunk: Chunk) -> Chunk:
        read_options = self.read_options
        columns = {name: chunk[name] for name in chunk.table.column_names}
        for name, cells in columns.items():
            if is_text(cells):
                # An id is never missing, so subject 99 survives a mark of 99.
                own = (
                    replace(read_options, missing=())
                    if name == read_options.subject
                    else read_options
                )
                columns[name] = without_missing(cells, own, typed=chunk.typed)
        return chunk.with_columns(columns)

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
