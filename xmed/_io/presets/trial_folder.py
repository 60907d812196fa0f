"""Find a trial's findings and its table of subjects among the files of a source."""

from __future__ import annotations

import posixpath
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from xmed._errors import InputError, listed
from xmed._io.files import File
from xmed._io.options import ReadOptions, flag
from xmed._io.presets.record import Arrangement, files_of_table
from xmed._io.presets.trial_tables import Columns, FindingsTable, SubjectTable, is_study_day
from xmed._io.tables.long import Long
from xmed._io.tables.pieces import files_beside, header_of, one_copy_each


@dataclass(frozen=True)
class Standard:
    name: str
    findings: str  # how a table of findings is known, for a message
    columns_in: Callable[[Sequence[str]], Columns | None]  # from a header in capitals
    subject_table: str
    subjects: type[SubjectTable]

    def arrange(self, pieces: list[Any], read_options: ReadOptions) -> Arrangement:
        notes: list[str] = []
        files = [data for data in pieces if isinstance(data, File)]
        subjects = files_of_table(files, self.subject_table)
        if files and not subjects and read_options.covariate_table is None:
            subjects = files_beside(files[0], self.subject_table, read_options)
        if files:
            pieces = one_copy_each([file for file in files if file not in subjects], notes)
        has_subjects = bool(subjects) or read_options.covariate_table is not None
        usual = () if has_subjects else self.subjects.usual
        tables: list[tuple[list[Any], Long]] = []
        for data, columns in self._recognised(pieces, read_options, notes):
            own = replace(
                read_options,
                time=read_options.time or columns.day,
                code=read_options.code or columns.code,
                code_value=read_options.code_value or columns.number,
            )
            covariates = (*columns.covariates, *usual)
            shape = FindingsTable(
                own, True, table_name=columns.code, columns=columns, usual=covariates
            )
            tables.append(([data], shape))
        codes = sorted({shape.table_name for _, shape in tables})
        beside = self.subjects(replace(read_options, skip_rows=(), sheet=None), True)
        tables.append((one_copy_each(subjects, notes), replace(beside, table_name=self.name)))
        return Arrangement(
            tables,
            f"{self.name} findings by {' and '.join(codes)}",
            time_zero="study day 1" if is_study_day(read_options.time) else None,
            notes=notes,
        )

    def _recognised(
        self, pieces: list[Any], read_options: ReadOptions, notes: list[str]
    ) -> list[tuple[Any, Columns]]:
        """The tables of findings. A submission's folder has many other tables."""
        found: list[tuple[Any, Columns]] = []
        untimed: list[tuple[Any, Columns]] = []
        for data in pieces:
            try:
                header = [name.strip().upper() for name in header_of(data, read_options)]
            except InputError as error:
                if len(pieces) == 1:
                    raise
                notes.append(f"Left out a file that may hold findings. {error}")
                continue
            if columns := self.columns_in(header):
                time = (read_options.time or columns.day).upper()
                (found if time in header else untimed).append((data, columns))
        if not found and not untimed:
            raise InputError(f"The source has no {self.name} table with {self.findings}.")
        if not found and read_options.time is None:
            raise InputError(
                f"The findings have no study day, {untimed[0][1].day}. Name their column of dates "
                f"with {flag('time')}, and the subjects' first day with {flag('origin')}."
            )
        if found and untimed:
            names = listed(posixpath.basename(file.url) for file, _ in untimed)
            notes.append(f"Left out findings that lack the column of times: {names}.")
        return found or untimed
