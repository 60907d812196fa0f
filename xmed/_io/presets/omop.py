"""The OMOP common data model: MEASUREMENT, PERSON, CONCEPT and the tables of clinical events."""

from __future__ import annotations

import posixpath
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from xmed._cohort.definition import Note
from xmed._core.errors import InputError, listed
from xmed._io import chunks as roles
from xmed._io.cells import as_text, is_text, map_distinct, matches, present, read_numbers, to_mask
from xmed._io.chunks import Chunk, Wanted, fold
from xmed._io.dates import INSTANT, is_date, read_dates
from xmed._io.definition import marks
from xmed._io.definition.events import patterns_by_mark
from xmed._io.definition.marks import Occurrences
from xmed._io.options import ReadOptions
from xmed._io.presets.record import (
    Arrangement,
    Dictionary,
    Preset,
    StandardEvents,
    asked_of_subjects,
    files_of_table,
    limits_in_text,
)
from xmed._io.tables.long import Long, Lookup

_BIRTH = "birth"
_DATE = "measurement_date"
# For each table of events: the start of its columns' names, and its column of dates.
_EVENT_TABLES = {
    "condition_occurrence": ("condition", "condition_start_date"),
    "drug_exposure": ("drug", "drug_exposure_start_date"),
    "procedure_occurrence": ("procedure", "procedure_date"),
    "visit_occurrence": ("visit", "visit_start_date"),
    "death": ("death", "death_date"),
    "observation": ("observation", "observation_date"),
    "device_exposure": ("device", "device_exposure_start_date"),
    "visit_detail": ("visit_detail", "visit_detail_start_date"),
    "specimen": ("specimen", "specimen_date"),
}
# These hold events too, but in forms of their own. The eras only sum up the tables above.
_UNSEARCHED = ("note", "note_nlp", "episode")
_OPERATORS = {"4171756": -1, "4171754": -1, "4172704": 1, "4171755": 1}
_TRAITS = {
    "8507": "M",
    "8532": "F",
    "8515": "Asian",
    "8516": "Black or African American",
    "8527": "White",
    "8557": "Native Hawaiian or Other Pacific Islander",
    "8657": "American Indian or Alaska Native",
    "38003563": "Hispanic or Latino",
    "38003564": "Not Hispanic or Latino",
}
_AS_FLOAT = r"^\d+(\.0+|(\.\d+)?[eE]\+\d\d?)$"


class _Measurement(StandardEvents):
    _EXTRA = ("operator_concept_id", "unit_concept_id", "unit_source_value", "value_source_value")

    def wanted(self) -> Wanted:
        required = self._named("subject", "time", "code", "code_value")
        required += (self.read_options.code_unit,) if self.read_options.code_unit else ()
        dates = [_DATE] if _by_clock(self.read_options) else []
        return self._wanted(required, False, *self._EXTRA, "measurement_source_value", *dates)

    def _cells(self, chunk: Chunk, name: str) -> pa.Array:
        cells = super()._cells(chunk, name)
        if name == self.read_options.time and _by_clock(self.read_options) and _DATE in chunk:
            return _clock_or_date(cells, super()._cells(chunk, _DATE), _DATE, self)
        return cells

    def occurrences(self, chunk: Chunk) -> Occurrences | None:
        patterns = [each for own in patterns_by_mark(self.read_options).values() for each in own]
        if patterns and not any(each.lower().startswith("measurement:") for each in patterns):
            return None
        codes = _codes(self._cleaned(chunk), "measurement", str(self.read_options.code))
        return Occurrences(codes, "measurement", needs_table=True)

    def shape(self, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
        for chunk in map(self._cleaned, chunks):
            shaped, columns = self._event_columns(chunk)
            operator, unit, unit_text, result = map(chunk.text, self._EXTRA)
            # Concept 0 stands for everything that was not mapped, which is not one outcome.
            code = _concept_ids(columns[roles.EVENT])
            source = chunk.text("measurement_source_value").fill_null("")
            unmapped = pc.binary_join_element_wise("0", source, ":")
            columns[roles.EVENT] = pc.if_else(pc.equal(code, "0"), unmapped, code)
            if roles.UNIT not in columns:
                concept = pc.binary_join_element_wise("concept", _mapped(unit), " ")
                columns |= {roles.UNIT: pc.coalesce(concept, unit_text), roles.UNIT_TEXT: unit_text}
            numbers = columns[roles.RESULT]
            limits, sides = limits_in_text(result, numbers)
            if sides.any():
                numbers = numbers if is_text(numbers) else numbers.cast(limits.type, safe=False)
                columns[roles.RESULT] = pc.if_else(_converted(numbers, limits), numbers, limits)
            operator = _concept_ids(operator)
            for concept, side in _OPERATORS.items():
                sides[to_mask(pc.equal(operator, concept))] = side
            yield shaped.with_columns({**columns, roles.SIDE: pa.array(sides)})


@dataclass(frozen=True)
class _ClinicalEvents(Long):
    """Read only for flags and the origin. Its time is its column of dates."""

    by_clock: bool = False
    has_readings = False

    def wanted(self) -> Wanted:
        name = self.table_name
        concepts = () if name == "death" else (f"{name}_concept_id",)
        optional = [f"{name}_source_value", f"{self.read_options.time}time"][: 1 + self.by_clock]
        optional += [condition.name for condition in self.read_options.where]
        return Wanted((*self._named("subject", "time"), *concepts), tuple(optional))

    def occurrences(self, chunk: Chunk) -> Occurrences:
        name = self.table_name
        if name == "death":
            return Occurrences({name: pa.repeat(name, len(chunk))}, name)
        return Occurrences(_codes(self._cleaned(chunk), name, f"{name}_concept_id"), name)

    def _cells(self, chunk: Chunk, name: str) -> pa.Array:
        cells = super()._cells(chunk, name)
        if self.by_clock and name == self.read_options.time and f"{name}time" in chunk:
            return _clock_or_date(super()._cells(chunk, f"{name}time"), cells, name, self)
        return cells

    def shape(self, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
        return (self.ids(chunk.keep(np.zeros(len(chunk), bool))) for chunk in chunks)


class _Person(Lookup):
    """Adds gender, race, ethnicity and birth, in words and dates, to PERSON's own columns."""

    _KINDS = ("gender", "race", "ethnicity")
    _BIRTH_PARTS = ("year_of_birth", "month_of_birth", "day_of_birth")

    def wanted(self) -> Wanted:
        traits = [f"{t}_{end}" for t in self._KINDS for end in ("concept_id", "source_value")]
        births = (*self._BIRTH_PARTS, "birth_datetime")
        return self._wanted(self._named("subject"), False, *traits, *births, marks.AGE)

    def subject_marks(self, chunk: Chunk) -> Iterator[Chunk]:
        yield marks.marked(self.ids(chunk), marks.BIRTH, self._birth(self._cleaned(chunk)))

    def shape(self, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
        for chunk in map(self._cleaned, chunks):
            derived = {trait: _trait(chunk, trait) for trait in self._KINDS}
            derived[_BIRTH] = self._birth(chunk)
            usual = (*derived, "gender_concept_id", "year_of_birth", marks.AGE)
            asked = asked_of_subjects(self.read_options, usual)
            columns = {name: chunk[name] for name in chunk.table.column_names}
            for name in (*asked, self.read_options.origin_column or ""):
                if fold(name) in derived:
                    columns.setdefault(name, derived[fold(name)])
                elif name in chunk and fold(name).endswith("concept_id") and is_text(chunk[name]):
                    columns[name] = _concept_ids(chunk[name])
            own: dict[str, Any] = {roles.COVARIATE + name: name for name in asked}
            shaped = self._with_roles(chunk.with_columns(columns), own)
            yield replace(shaped, header=[*derived, *chunk.header], lookup=True)

    def _birth(self, chunk: Chunk) -> pa.Array:
        """OMOP requires only the year. A missing month is July, and a missing day the 1st."""
        year, month, day = (read_numbers(chunk.text(n), ".").values for n in self._BIRTH_PARTS)
        parts = pd.DataFrame({"year": year, "month": month, "day": day})
        birth = pd.to_datetime(parts.fillna({"month": 7, "day": 1}), errors="coerce")
        birth = birth.to_numpy("datetime64[us]")
        if "birth_datetime" in chunk:
            stated = pd.DatetimeIndex(
                read_dates(chunk["birth_datetime"], self.read_options.date_order)[0]
            )
            # Some extracts fill it with one date for everyone whose birthday is withheld.
            agrees = stated.notna()
            for part, given in parts.items():
                agrees &= (given.isna() | (given == getattr(stated, part))).to_numpy()
            # Beside dates with no clock, a reading on the day of birth is at age 0.
            stated = stated if _by_clock(self.read_options) else stated.normalize()
            birth = np.where(agrees, stated.to_numpy("datetime64[us]"), birth)
        return pa.array(birth, INSTANT, from_pandas=True)


def _by_clock(read_options: ReadOptions) -> bool:
    return fold(str(read_options.time)) == f"{_DATE}time"


def _converted(numbers: pa.Array, limits: pa.Array) -> np.ndarray:
    """Numbers too far from the source's limits to stand in for them, as after a change of unit."""
    number, limit = (np.abs(read_numbers(each, ".").values) for each in (numbers, limits))
    return (number > 0) & ((number < limit / 2.5) | (number > limit * 2.5))


def _on_its_date(clock: pa.Array, date: pa.Array, name: str, table: Long) -> pa.Array:
    """Some extracts put every clock time on one day, such as 1900-01-01."""
    order = table.read_options.date_order
    starts = (pc.utf8_slice_codeunits(as_text(each), 0, 10) for each in (clock, date))
    if not (unlike := to_mask(pc.not_equal(*starts))).any():
        return clock
    (instants, zoned), (days, _) = (read_dates(c.filter(unlike), order) for c in (clock, date))
    apart = days.astype("M8[D]") - instants.astype("M8[D]")
    if not (wrong := np.abs(apart) > np.timedelta64(1, "D")).any():  # a zone can explain one day
        return clock
    table.log.notes[
        Note(
            f"Some of {name}time contradict {name}, so only their clock times were used.",
            "Each was put on the day that its row's date gives.",
        )
    ] = None
    unlike[unlike] = wrong
    moved = (instants + apart)[wrong]
    if is_text(clock):
        text = np.char.add(np.datetime_as_string(moved), np.where(zoned[wrong], "Z", ""))
        return pc.replace_with_mask(clock, unlike, pa.array(text, clock.type))
    return pc.replace_with_mask(clock, unlike, pa.array(moved).cast(clock.type, safe=False))


def _clock_or_date(clock: pa.Array, date: pa.Array, name: str, table: Long) -> pa.Array:
    """OMOP requires a date, and leaves the date with its clock time empty if that is unknown."""
    clock = _on_its_date(clock, date, name, table)
    known = present(clock)
    if known.all() or not known.any():
        return clock if known.all() else date
    if is_date(clock) and is_date(date):
        return pc.coalesce(clock, date.cast(clock.type, safe=False))
    return pc.coalesce(as_text(clock), as_text(date))


def _concept_ids(cells: pa.Array) -> pa.Array:
    """As integers are written. A column with gaps is often exported as 8507.0 or 4e+06."""
    text = as_text(cells)
    floats = pc.if_else(matches(text, _AS_FLOAT), text, None)
    if floats.null_count == len(floats):
        return text
    return pc.coalesce(map_distinct(floats, lambda c: str(int(Decimal(c))), pa.string()), text)


def _mapped(cells: pa.Array) -> pa.Array:
    concepts = _concept_ids(cells)
    return pc.if_else(pc.equal(concepts, "0"), None, concepts)


def _codes(chunk: Chunk, table: str, concepts: str) -> dict[str, pa.Array]:
    return {
        f"{table} concept": _mapped(chunk[concepts]),
        f"{table} source value": chunk.text(f"{table}_source_value"),
    }


def _trait(chunk: Chunk, trait: str) -> pa.Array:
    """The standard concept, by name if it is a usual one. Source text is only for the unmapped."""
    concept = _mapped(chunk.text(f"{trait}_concept_id"))
    named = pa.array(_TRAITS.values()).take(pc.index_in(concept, pa.array(list(_TRAITS))))
    numbered = pc.binary_join_element_wise("concept", concept, " ")
    return pc.coalesce(named, numbered, chunk.text(f"{trait}_source_value"))


def _arrange(pieces: list[Any], read_options: ReadOptions) -> Arrangement:
    others = []
    if len(pieces) > 1:
        measurements = files_of_table(pieces, "measurement")
        pieces, others = measurements, [file for file in pieces if file not in measurements]
        if not pieces:
            raise InputError("The OMOP source has no table named MEASUREMENT.")
    beside = replace(read_options, skip_rows=())
    tables: list[tuple[list[Any], Long]] = [
        (pieces, _Measurement(read_options, joined=True)),
        (files_of_table(others, "person"), _Person(beside, joined=True)),
    ]
    for table, (name, date) in _EVENT_TABLES.items():
        own, by_clock = replace(beside, time=date), _by_clock(read_options)
        events = _ClinicalEvents(own, table_name=name, by_clock=by_clock)
        tables.append((files_of_table(others, table), events))
    concepts = Dictionary(files_of_table(others, "concept"), "concept_id", "concept_name")
    arrangement = Arrangement(tables, "OMOP measurements", concepts)
    searched = bool(patterns_by_mark(read_options))
    read = {*concepts.files, *(f for own, _ in tables[: None if searched else 2] for f in own)}
    if unread := [file for file in others if file not in read]:
        start = posixpath.commonprefix([file.url for file in (*pieces, *others)]).rfind("/") + 1
        names = dict.fromkeys(file.url[start:].partition("/")[0] for file in unread)
        arrangement.remarks.append(f"Not read: {listed(names, 50)}.")
        passed = [name for name in _UNSEARCHED if files_of_table(unread, name)]
        if searched and passed:
            arrangement.notes.append(f"These tables of events were not searched: {listed(passed)}.")
    if searched:
        arrangement.remarks.append(
            "Measurements are searched only by patterns that start with 'measurement:'."
        )
    return arrangement


OMOP = Preset(
    {
        "subject": "person_id",
        "time": _DATE,
        "code": "measurement_concept_id",
        "code_value": "value_as_number",
    },
    _arrange,
)
