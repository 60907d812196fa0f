"""Long and event tables: which columns each needs, and the role of each column."""

from __future__ import annotations

import posixpath
import re
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from xmed._cohort.select import Condition
from xmed._core.errors import InputError, listed
from xmed._io import chunks as roles
from xmed._io.cells import as_text, is_text, present, without_missing
from xmed._io.chunks import Chunk, Wanted, fold, joined_ids, rows_per_chunk
from xmed._io.definition import marks
from xmed._io.definition.log import DefinitionLog, Filling
from xmed._io.definition.marks import Occurrences
from xmed._io.files import File, find_files, locate, read_file
from xmed._io.formats.arrow import BatchLayout, read_frame
from xmed._io.options import JoinedName, ReadOptions, flag

# REDCap names an event by its visit and its arm. As the time it is the first, and so as a covariate
# it is the second.
_ARM_OF_EVENT = r"^.*_(arm_\d+)$|^.* \((Arm \d+:.*)\)$"


@dataclass(frozen=True)
class Long:
    """A row for each reading. Other shapes change which columns are read and what they mean."""

    read_options: ReadOptions
    joined: bool = False  # a second table may hold the covariates
    log: DefinitionLog = field(default_factory=DefinitionLog)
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
        columns = {role: chunk[name] for role, name in names.items()}
        if (event := f"{roles.COVARIATE}{read_options.time}") in columns and is_text(
            columns[event]
        ):
            columns[event] = pc.replace_substring_regex(columns[event], _ARM_OF_EVENT, r"\1\2")
        return replace(chunk.with_columns(columns), names=names)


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


# --- The variables along a dataset's samples, read as a long table.


@dataclass(frozen=True)
class Samples(Long):
    """Unless covariates are named, all that is no outcome is kept as one."""

    others: tuple[str, ...] = ()

    def wanted(self) -> Wanted:
        wanted = super().wanted()
        return replace(wanted, optional=tuple(dict.fromkeys((*wanted.optional, *self.others))))

    def _with_roles(self, chunk: Chunk, own: dict[str, str | None]) -> Chunk:
        covariates = {roles.COVARIATE + name: name for name in self.others}
        return super()._with_roles(chunk, own | covariates)


# --- Tables with one reading for each subject and no times, such as a trial's final scores.

NO_TIME = "(no time)"  # in place of the name of the column of times

# Read where no column of ids is named, so that a subject's repeated rows do not pass for subjects.
_ID_NAMES = (
    "usubjid",
    *(
        f"{who}{suffix}"
        for who in ("subject", "subj", "patient", "participant", "person", "student")
        for suffix in ("_id", "id", "")
    ),
    "record_id",
    "pid",
    "id",
)


class Untimed(Long):
    """Every reading is at time zero. With no column of ids, the rows are numbered."""

    def wanted(self) -> Wanted:
        read_options = self.read_options
        if read_options.origin or read_options.time_unit or read_options.visit_times:
            self._named("subject", "time")
        if read_options.subject or self.joined or not read_options.values:
            required = self._named("subject") + read_options.values
            return self._wanted(required, not read_options.values)
        return self._wanted(read_options.values, False, *self._id_names())

    def _id_names(self) -> list[str]:
        read_options = self.read_options
        named = (*read_options.values, *read_options.covariates)
        taken = set(map(fold, named))
        spelled = {fold(condition.name): condition.name for condition in read_options.where}
        return [spelled.get(name, name) for name in _ID_NAMES if name not in taken]

    def shape(self, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
        count = 0
        for chunk in map(self._cleaned, chunks):
            values = self.read_options.values or self._unclaimed(chunk)
            own: dict[str, str | None] = {roles.OUTCOME + name: name for name in values}
            if not self.read_options.subject:
                own[roles.ID] = next((name for name in self._id_names() if name in chunk), None)
            shaped = self._with_roles(chunk, own)
            columns = {name: shaped[name] for name in shaped.table.column_names}
            columns[roles.WHEN] = pa.array(np.zeros(len(chunk)))
            if roles.ID not in shaped:
                columns[roles.ID] = pa.array(np.arange(count, count + len(chunk)))
                note = (
                    "Each row was taken for a different subject. If a subject has several, name "
                    f"the ids with {flag('subject')} and the times with {flag('time')}."
                )
                shaped = replace(shaped, numbered=True, notes=[*shaped.notes, note])
            count += len(chunk)
            yield replace(shaped.with_columns(columns), names={**shaped.names, roles.WHEN: NO_TIME})


# --- The pieces of a table, which are files or dataframes: their rows, headers and copies.

FILE, FOLDER = (
    "@file",
    "@folder",
)  # as the column of subjects: the name of each row's file or folder
_EXTENSIONS = re.compile(r"(\.[a-z]\w*)?(\.(gz|bz2|xz|zip))?$", re.IGNORECASE)
_WITHOUT_EXTRAS = (".parquet", ".feather", ".arrow", ".csv", ".tsv")


def read_piece(
    data: File | pd.DataFrame,
    label: str,
    wanted: Wanted,
    read_options: ReadOptions,
    block_size: int | None,
) -> Iterator[Chunk]:
    subject = read_options.subject
    if isinstance(subject, JoinedName):
        for chunk in read_piece(
            data, label, wanted, replace(read_options, subject=None), block_size
        ):
            yield _with_joined_ids(chunk, subject, read_options)
    elif read_options.sample_sheet is not None:
        yield from _with_sheet(data, label, wanted, read_options, block_size)
    elif isinstance(data, pa.Table):
        layout = BatchLayout(data.schema, len(data), wanted, label)
        yield from layout.chunks(data.to_batches(rows_per_chunk(len(layout.columns), block_size)))
    elif not isinstance(data, File):
        yield from read_frame(data, label, wanted, block_size)
    elif subject in (FILE, FOLDER):
        path = posixpath.dirname(data.url) if subject == FOLDER else _stem(data)
        wanted = replace(wanted, required=tuple(n for n in wanted.required if n != subject))
        for chunk in read_file(data, wanted, read_options, block_size):
            ids = pa.repeat(posixpath.basename(path), len(chunk))
            yield replace(chunk, table=chunk.table.append_column(subject, ids))
    else:
        yield from read_file(data, wanted, read_options, block_size)


def _with_sheet(
    data: Any, label: str, wanted: Wanted, read_options: ReadOptions, block_size: int | None
) -> Iterator[Chunk]:
    """Each row with the columns that its sample has in the sample sheet."""
    sheet, key = read_options.sample_sheet, str(read_options.covariate_key)
    own = Wanted((), (*wanted.required, *wanted.optional)).match(sheet.column_names, "the sheet")
    samples = as_text(sheet[key].combine_chunks())
    if (twice := pd.Series(samples.drop_null()).duplicated()).any():
        raise InputError(
            f"The table of covariates has {samples.drop_null()[twice.argmax()]} as {key!r} in more "
            "than one row. Give each sample one."
        )
    rest = Wanted((key, *(name for name in wanted.required if name not in own)), (), wanted.rest)
    rest = replace(rest, optional=tuple(name for name in wanted.optional if name not in own))
    for chunk in read_piece(
        data, label, rest, replace(read_options, subject=key, sample_sheet=None), block_size
    ):
        rows = pc.index_in(chunk.text(key), samples.cast(chunk.text(key).type), skip_nulls=True)
        if not (known := present(rows)).all():
            raise InputError(
                f"The table of covariates has no row for the {key!r} in "
                f"{chunk.where(int(known.argmin()))}. Add it, or remove that sample."
            )
        columns = {name: chunk[name] for name in chunk.table.column_names if name != key}
        columns |= {name: sheet[at].take(rows).combine_chunks() for name, at in own.items()}
        header, source = [*chunk.header, *sheet.column_names], f"{chunk.source} joined to its sheet"
        yield replace(chunk.with_columns(columns), header=header, source=source)


def _with_joined_ids(chunk: Chunk, subject: JoinedName, read_options: ReadOptions) -> Chunk:
    """The parts stay only if they have another role."""
    marks, cells = replace(read_options, missing=()), (chunk[part] for part in subject.parts)
    ids = joined_ids(
        [without_missing(c, marks, typed=chunk.typed) if is_text(c) else c for c in cells]
    )
    named = {read_options.time, *read_options.covariates, *(c.name for c in read_options.where)}
    table = chunk.table.drop_columns([part for part in subject.parts if part not in named])
    return replace(chunk, table=table.append_column(subject, ids))


def is_dask_frame(data: Any) -> bool:
    module = sys.modules.get("dask.dataframe")  # slow to import, and not needed if nobody has
    return module is not None and isinstance(data, module.DataFrame)


def header_of(data: Any, read_options: ReadOptions) -> list[str]:
    if isinstance(data, File) and not data.is_dataset:
        chunks = read_file(data, Wanted((), (str(read_options.subject),)), read_options, 1)
        return next((list(chunk.header) for chunk in chunks), [])
    if isinstance(data, pd.DataFrame) or is_dask_frame(data):
        levels = data.index.names if isinstance(data, pd.DataFrame) else [data.index.name]
        return [str(name) for name in (*data.columns, *levels) if name is not None]
    return data.column_names if isinstance(data, pa.Table) else []


def files_beside(file: File, table: str, read_options: ReadOptions) -> list[File]:
    """The files of another table in this file's folder, such as dm.xpt beside lb.xpt."""
    fs, path = locate(file.url, read_options.storage_options)
    try:
        names = sorted(map(posixpath.basename, fs.ls(posixpath.dirname(path), detail=False)))
    except OSError:  # some servers give files and no listings
        return []
    suffixes = (*_WITHOUT_EXTRAS, ".xpt", ".sas7bdat", ".rds", ".rda", ".json", file.suffix)
    urls = [
        posixpath.join(posixpath.dirname(file.url), name)
        for name in names
        if _EXTENSIONS.sub("", name).lower() == table
    ]
    found = find_files(urls, read_options.storage_options) if urls else []
    return [each for each in found if each.suffix in suffixes]


def _stem(file: File) -> str:
    return _EXTENSIONS.sub("", file.url)


def refuse_copies(pieces: Sequence[Any]) -> None:
    """labs.csv beside labs.parquet is one table, which would count twice."""
    seen: dict[str, str] = {}
    for file in (data for data in pieces if isinstance(data, File)):
        if seen.setdefault(_stem(file), file.url) != file.url:
            raise InputError(
                f"{seen[_stem(file)]} and {file.url} look like two copies of one table. Choose one "
                "format with a glob such as '*.parquet', or rename a file if they differ."
            )


def one_copy_each(files: Sequence[File], notes: list[str]) -> list[File]:
    """For a standard in which a name is one table, whatever its format."""
    chosen: dict[str, File] = {}
    for file in sorted(files, key=lambda file: file.suffix not in _WITHOUT_EXTRAS):
        chosen.setdefault(_stem(file), file)
    if copies := [posixpath.basename(f.url) for f in files if chosen[_stem(f)] is not f]:
        notes.append(
            f"Left out copies of tables that were read in another format: {listed(copies)}."
        )
    return [file for file in files if chosen[_stem(file)] is file]
