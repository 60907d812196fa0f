"""Find a trial's findings and its table of subjects among the files of a source."""

from __future__ import annotations

import posixpath
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from xmed._cohort.definition import BASE, Note
from xmed._cohort.select import Condition
from xmed._core.errors import InputError, listed
from xmed._io.files import File
from xmed._io.options import ReadOptions, flag
from xmed._io.presets.record import Arrangement, Preset, files_of_table
from xmed._io.presets.trial_findings import (
    SUBJECT,
    USUAL,
    Columns,
    FindingsTable,
    Qualifiers,
    SubjectTable,
    is_study_day,
)
from xmed._io.tables.long import Long, files_beside, header_of, one_copy_each

# What differs between the names of one dataset's parts.
_OF_PARTS = re.compile(r"[^/]+=[^/]*/|[^/]*[0-9a-f]{8}[^/]*$|\.[^/]*$|[-_]?\d+")


class _Findings(NamedTuple):
    data: Any
    header: list[str]  # in capitals
    columns: Columns


@dataclass(frozen=True)
class Standard:
    name: str
    findings: str  # how a table of findings is known, for a message
    columns_in: Callable[[Sequence[str], str], Columns | None]  # from a header and a path
    subject_table: str
    subjects: type[SubjectTable]

    def arrange(self, pieces: list[Any], read_options: ReadOptions) -> Arrangement:
        notes: list[str] = []
        remarks: list[str] = []
        files = [data for data in pieces if isinstance(data, File)]
        subjects = files_of_table(files, self.subject_table)
        if files and not subjects and read_options.covariate_table is None:
            subjects = files_beside(files[0], self.subject_table, read_options)
        if files:
            pieces = one_copy_each([file for file in files if file not in subjects], notes)
        subjects = one_copy_each(subjects, notes)
        beside = replace(read_options, skip_rows=(), sheet=None)
        of_subjects = {name for file in subjects[:1] for name in _header(file, beside)}
        has_subjects = bool(subjects) or read_options.covariate_table is not None
        usual = () if has_subjects else self.subjects.usual
        found = self._recognised(pieces, read_options, notes, remarks)
        on_rows = replace(
            read_options, where=_row_conditions(found, of_subjects, read_options, notes)
        )
        tables: list[tuple[list[Any], Long]] = []
        for (data, header, columns), dataset in zip(found, _datasets(found), strict=True):
            own = replace(
                on_rows,
                time=read_options.time or columns.day,
                code=read_options.code or columns.code,
                code_value=read_options.code_value or columns.number,
            )
            used = (own.subject, own.time, own.code, own.code_value, own.code_unit)
            taken = {*(name.upper() for name in used if name), columns.label, *columns.qualifiers}
            shape = FindingsTable(
                own,
                True,
                table_name=columns.table,
                columns=columns,
                qualifiers=Qualifiers.among(header, taken | of_subjects),
                usual=(*columns.covariates, *usual),
                dataset=dataset,
            )
            tables.append(([data], shape))
        codes = sorted({each.columns.code for each in found})
        tables.append((subjects, self.subjects(beside, True, table_name=self.name)))
        return Arrangement(
            tables,
            f"{self.name} findings by {' and '.join(codes)}",
            time_zero="study day 1" if is_study_day(read_options.time) else None,
            notes=notes,
            remarks=remarks,
        )

    def _recognised(
        self, pieces: list[Any], read_options: ReadOptions, notes: list[str], remarks: list[str]
    ) -> list[_Findings]:
        """The tables of findings. A submission's folder has many other tables."""
        found: list[_Findings] = []
        untimed: list[_Findings] = []
        others, without_numbers = [], []
        for data in pieces:
            try:
                header = _header(data, read_options)
            except InputError as error:
                if len(pieces) == 1:
                    raise
                notes.append(Note(f"Left out {_name(data)!r}, which cannot be read.", str(error)))
                continue
            if columns := self.columns_in(header, data.url if isinstance(data, File) else ""):
                time = (read_options.time or columns.day).upper()
                (found if time in header else untimed).append(_Findings(data, header, columns))
            elif any(name[2:] == "STRESC" and f"{name[:2]}TESTCD" in header for name in header):
                without_numbers.append(_name(data))
            else:
                others.append(_name(data))
        if not found and not untimed:
            failures = " ".join(note for note in notes if "cannot be read" in note)
            raise InputError(
                f"The source has no {self.name} table with {self.findings}. {failures}".strip()
            )
        if not found and read_options.time is None:
            raise InputError(
                f"The findings have no study day, {untimed[0].columns.day}. Name their column of "
                f"dates with {flag('time')}, and the subjects' first day with {flag('origin')}."
            )
        if found and untimed:
            names = listed(_name(each.data) for each in untimed)
            notes.append(f"Left out findings that lack the column of times: {names}.")
        if without_numbers:
            said = f"Left out tables of results that lack {self.findings}"
            notes.append(f"{said}: {listed(without_numbers)}.")
        if others:
            remarks.append(f"Not read, as they are no tables of findings: {listed(others, 50)}.")
        return found or untimed


def _header(data: Any, read_options: ReadOptions) -> list[str]:
    return [name.strip().upper() for name in header_of(data, read_options)]


def _name(data: Any) -> str:
    return posixpath.basename(data.url) if isinstance(data, File) else "the table"


def _datasets(found: list[_Findings]) -> list[str]:
    """A name for each file that the numbered parts of one dataset share."""
    paths = [each.data.url if isinstance(each.data, File) else "" for each in found]
    start = posixpath.commonprefix(paths).rfind("/") + 1
    return [_OF_PARTS.sub("", path[start:]) for path in paths]


def _row_conditions(
    found: list[_Findings], of_subjects: set[str], read_options: ReadOptions, notes: list[str]
) -> tuple[Condition, ...]:
    """A population's flag that only some findings repeat is left to the table of subjects."""
    columns: dict[str, set[str]] = defaultdict(set)
    for each in found:
        columns[each.columns.table].update(each.header)
    conditions = []
    for condition in read_options.where:
        name = condition.name.upper()
        lacking = sorted(table for table, own in columns.items() if name not in own)
        if lacking and name in of_subjects:
            continue
        conditions.append(condition)
        is_general = name[:2] not in columns and not condition.holds_for_blank
        if is_general and 0 < len(lacking) < len(columns):
            notes.append(
                f"{listed(table or 'A table' for table in lacking)} has no column "
                f"{condition.name!r}, so that condition keeps all of its rows."
            )
    return tuple(conditions)


# --- CDISC's Analysis Data Model: datasets in the Basic Data Structure, with ADSL.

_DATASET = re.compile(r"AD(?!AM$)[A-Z]+")
_COLUMNS = Columns(
    table="",
    day="ADY",
    code="PARAMCD",
    number="AVAL",
    unit="AVALU",
    text="AVALC",
    label="PARAM",
    sequence="SRCSEQ",
    derived="DTYPE",
    baseline_flags=("ABLFL",),
    qualifiers=("PARAM", "BASETYPE"),
    baseline=BASE,
    covariates=("TRTP", "TRTA"),
)


class _Adsl(SubjectTable):
    usual = ("TRT01P", "TRT01A", *USUAL, "AGEGR1", "SAFFL", "ITTFL", "FASFL", "PPROTFL", "EFFFL")


def _adam_columns(header: Sequence[str], path: str) -> Columns | None:
    # With CNSR, AVAL is a time to an event and not a reading.
    if not {"PARAMCD", "AVAL"} <= set(header) or "CNSR" in header:
        return None
    # The file names the dataset, as in adlb_2.csv, or else the folder of its parts does.
    names = [name for name in path.upper().split("/") if "=" not in name][:-3:-1]
    found = next(filter(None, map(_DATASET.match, names)), None)
    sequence = next((name for name in header if name[2:] == "SEQ"), _COLUMNS.sequence)
    return replace(_COLUMNS, table=found.group() if found else "", sequence=sequence)


_ADAM_STANDARD = Standard("ADaM", "the columns PARAMCD and AVAL", _adam_columns, "adsl", _Adsl)
ADAM = Preset(
    {"subject": SUBJECT}, _ADAM_STANDARD.arrange, _Adsl, table_beside=_ADAM_STANDARD.subject_table
)


# --- CDISC's Study Data Tabulation Model: findings domains such as LB and VS, with DM.


def _sdtm_columns(header: Sequence[str], path: str) -> Columns | None:
    """Every column of a domain starts with its two letters."""
    for domain in (name[:2] for name in header if name[2:] == "TESTCD"):
        if f"{domain}STRESN" in header:
            return Columns(
                table=domain,
                day=f"{domain}DY",
                code=f"{domain}TESTCD",
                number=f"{domain}STRESN",
                unit=f"{domain}STRESU",
                text=f"{domain}STRESC",
                label=f"{domain}TEST",
                sequence=f"{domain}SEQ",
                derived=f"{domain}DRVFL",
                baseline_flags=(f"{domain}BLFL", f"{domain}LOBXFL"),
                qualifiers=(f"{domain}CAT", f"{domain}SPEC"),
            )
    return None


_SDTM_STANDARD = Standard(
    "SDTM", "columns such as LBTESTCD and LBSTRESN", _sdtm_columns, "dm", SubjectTable
)
SDTM = Preset(
    {"subject": SUBJECT},
    _SDTM_STANDARD.arrange,
    SubjectTable,
    table_beside=_SDTM_STANDARD.subject_table,
)
