"""Event tables in two standards: MEDS, and the OMOP common data model."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from xmed._errors import InputError
from xmed._io import chunks as roles
from xmed._io.cells.labels import as_text, matches, present, to_mask
from xmed._io.cells.numbers import read_numbers
from xmed._io.chunks import Chunk, Wanted, fold
from xmed._io.files import File, read_file
from xmed._io.options import ReadOptions
from xmed._io.tables.long import Long, Lookup

BIRTH = "birth"
COLUMNS = {
    "meds": {
        "subject": "subject_id",
        "time": "time",
        "code": "code",
        "code_value": "numeric_value",
    },
    "omop": {
        "subject": "person_id",
        "time": "measurement_date",
        "code": "measurement_concept_id",
        "code_value": "value_as_number",
    },
}
_DICTIONARIES = {"meds": ("code", "description"), "omop": ("concept_id", "concept_name")}
_MOST_TIMELESS = 200
_LIMIT = r"^[<>\x{2264}\x{2265}]=? *-?[\d.]+$"
_OPERATORS = {"4171756": -1, "4171754": -1, "4172704": 1, "4171755": 1}
_GENDERS = {"8507": "M", "8532": "F"}


class _Preset(Long):
    extra_columns: tuple[str, ...] = ()

    def wanted(self) -> Wanted:
        required = self._named("subject", "time", "code", "code_value")
        required += (self.read_options.code_unit,) if self.read_options.code_unit else ()
        return self._wanted(required, False, *self.extra_columns)

    def _columns(self, chunk: Chunk) -> tuple[Chunk, dict[str, pa.Array]]:
        read_options = self.read_options
        own = {roles.WHEN: read_options.time, roles.EVENT: read_options.code}
        own |= {roles.RESULT: read_options.code_value, roles.UNIT: read_options.code_unit}
        shaped = self._with_roles(chunk, own)
        return shaped, {name: shaped[name] for name in shaped.table.column_names}


def _limits_in_text(text: pa.Array, value: pa.Array) -> tuple[pa.Array, np.ndarray]:
    """Both standards keep a result such as <0.1 in a text column beside the number."""
    text = as_text(text)
    is_limit = matches(text, _LIMIT)
    limits = read_numbers(pc.if_else(is_limit, text, None), ".")
    if is_limit.any():
        if not pa.types.is_string(value.type):
            value = value.cast(pa.float64(), safe=False)
        filled = pa.array(limits.values, from_pandas=True).cast(value.type)
        value = pc.if_else(present(value), value, filled)
    return value, limits.sides


class Meds(_Preset):
    """Timeless codes, and the birth code, describe the subject."""

    extra_columns = ("text_value", "unit")

    def shape(self, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
        for chunk in map(self._cleaned, chunks):
            shaped, columns = self._columns(chunk)
            if "unit" in chunk:
                columns.setdefault(roles.UNIT, chunk["unit"])
            if "text_value" in chunk:
                value, sides = _limits_in_text(chunk["text_value"], columns[roles.RESULT])
                columns |= {roles.RESULT: value, roles.SIDE: pa.array(sides)}
            shaped = shaped.with_columns(columns)
            timed = present(shaped[roles.WHEN])
            born = matches(as_text(shaped[roles.EVENT]), "^MEDS_BIRTH($|//)")
            yield shaped.keep(timed & ~born)
            yield from self._births(shaped.keep(timed & born))
            yield from self._timeless(shaped.keep(~timed), chunk.keep(~timed))

    def _births(self, births: Chunk) -> Iterator[Chunk]:
        read_options = self.read_options
        targets = [roles.COVARIATE + name for name in self._asked(BIRTH)]
        targets += [roles.ORIGIN] if read_options.origin_column in (BIRTH, "MEDS_BIRTH") else []
        if targets:
            columns = {roles.ID: births[roles.ID], **dict.fromkeys(targets, births[roles.WHEN])}
            yield replace(births.with_columns(columns), names={roles.ORIGIN: BIRTH})

    def _asked(self, name: str) -> list[str]:
        """The covariates that `name` supplies, as the user typed them."""
        asked = self.read_options.covariates or (name,)
        return [each for each in asked if fold(each) == fold(name)]

    def _timeless(self, events: Chunk, raw: Chunk) -> Iterator[Chunk]:
        codes = pd.Series(as_text(events[roles.EVENT]).fill_null("").to_pylist(), dtype=object)
        if codes.empty:
            return
        numeric = present(events[roles.RESULT])
        parts = codes.str.partition("//")
        names, levels = codes.where(numeric, parts[0]), pa.array(parts[2].replace("", None))
        if "text_value" in raw:
            levels = pc.coalesce(as_text(levels), as_text(raw["text_value"]))
        found = [name for name in names.unique() if name]
        if len(found) > _MOST_TIMELESS and not self.read_options.covariates:
            raise InputError(
                f"{events.source} has {len(found):,} kinds of timeless code. Name the ones to "
                "keep with --covariate (covariates=)."
            )
        yield replace(events.with_columns({roles.ID: events[roles.ID]}), header=[*found, BIRTH])
        for name in found:
            rows = (names == name).to_numpy()
            role, cells = roles.COVARIATE, events[roles.RESULT] if numeric[rows].any() else levels
            if not present(cells)[rows].any():
                role, cells = roles.FLAG, pa.repeat("present", len(rows))
            for asked in self._asked(name):
                columns = {roles.ID: events[roles.ID], role + asked: cells}
                yield events.with_columns(columns).keep(rows)


class Measurement(_Preset):
    extra_columns = (
        "operator_concept_id",
        "unit_concept_id",
        "unit_source_value",
        "measurement_source_value",
        "value_source_value",
    )

    def shape(self, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
        for chunk in map(self._cleaned, chunks):
            shaped, columns = self._columns(chunk)
            operator, unit, unit_text, source, result = (
                chunk.text(name) for name in self.extra_columns
            )
            # Concept 0 stands for everything that was not mapped, which is not one outcome.
            code = as_text(columns[roles.EVENT])
            unmapped = pc.binary_join_element_wise("0", source.fill_null(""), ":")
            columns[roles.EVENT] = pc.if_else(pc.equal(code, "0"), unmapped, code)
            if roles.UNIT not in columns:
                concept = pc.binary_join_element_wise("concept", _mapped(unit), " ")
                columns |= {roles.UNIT: pc.coalesce(concept, unit_text), roles.UNIT_TEXT: unit_text}
            columns[roles.RESULT], sides = _limits_in_text(result, columns[roles.RESULT])
            for concept, side in _OPERATORS.items():
                sides[to_mask(pc.equal(operator, concept))] = side
            yield shaped.with_columns({**columns, roles.SIDE: pa.array(sides)})


class Person(Lookup):
    """Adds gender, race, ethnicity and birth, in words and dates, to PERSON's own columns."""

    _TRAITS = ("gender", "race", "ethnicity")
    _BIRTH_PARTS = ("year_of_birth", "month_of_birth", "day_of_birth")

    def wanted(self) -> Wanted:
        traits = [f"{t}_{end}" for t in self._TRAITS for end in ("concept_id", "source_value")]
        return self._wanted(self._named("subject"), False, *traits, *self._BIRTH_PARTS)

    def shape(self, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
        for chunk in map(self._cleaned, chunks):
            derived = {trait: _trait(chunk, trait) for trait in self._TRAITS}
            derived[BIRTH] = self._birth(chunk)
            usual = ("gender_concept_id", "year_of_birth")
            asked = self.read_options.covariates or (*derived, *usual)
            columns = {name: chunk[name] for name in chunk.table.column_names}
            for name in (*asked, self.read_options.origin_column or ""):
                if fold(name) in derived:
                    columns.setdefault(name, derived[fold(name)])
            own: dict[str, Any] = {roles.COVARIATE + name: name for name in asked}
            shaped = self._with_roles(chunk.with_columns(columns), own)
            yield replace(shaped, header=[*derived, *chunk.header], lookup=True)

    def _birth(self, chunk: Chunk) -> pa.Array:
        """OMOP requires only the year. A missing month is July, and a missing day the 1st."""
        year, month, day = (read_numbers(chunk.text(n), ".").values for n in self._BIRTH_PARTS)
        month, day = np.nan_to_num(month, nan=7), np.nan_to_num(day, nan=1)
        parts = pd.DataFrame({"year": year, "month": month, "day": day})
        return pa.array(pd.to_datetime(parts, errors="coerce"))


def _mapped(concepts: pa.Array) -> pa.Array:
    return pc.if_else(pc.equal(concepts, "0"), None, concepts)


def _trait(chunk: Chunk, trait: str) -> pa.Array:
    concept = _mapped(chunk.text(f"{trait}_concept_id"))
    standard = pa.array(_GENDERS.values()).take(pc.index_in(concept, pa.array(list(_GENDERS))))
    return pc.coalesce(standard, chunk.text(f"{trait}_source_value"), concept)


def files_of_table(files: Sequence[File], table: str) -> list[File]:
    """Files named like MEASUREMENT.csv or measurement_003.parquet, or in a folder of that name."""
    pattern = re.compile(rf"(?i)/{table}([-_]?\d+)?(\.[^/]*)?(/[^/]+=[^/]*)*(/[^/]+)?$")
    named = [file for file in files if pattern.search(file.url)]
    direct = [file for file in named if pattern.search("/" + file.url.rsplit("/", 1)[-1])]
    return direct or named


def read_labels(
    files: Sequence[File], read_options: ReadOptions, codes: Sequence[str]
) -> dict[str, str]:
    """The descriptions of `codes` in MEDS's codes.parquet or OMOP's CONCEPT table."""
    if read_options.preset is None:
        return {}
    key, label = _DICTIONARIES[read_options.preset]
    plain = ReadOptions(
        encoding=read_options.encoding,
        stray_quotes="text",
        storage_options=read_options.storage_options,
    )
    labels: dict[str, str] = {}
    for file in files:
        for chunk in read_file(file, Wanted((key,), (label,)), plain, None):
            chunk = chunk.keep(to_mask(pc.is_in(as_text(chunk[key]), pa.array(codes, pa.string()))))
            texts = chunk.text(label).fill_null("").to_pylist()
            labels.update(zip(as_text(chunk[key]).to_pylist(), texts, strict=True))
    return labels
