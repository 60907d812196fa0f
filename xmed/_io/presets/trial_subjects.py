"""A trial's table of subjects: DM or ADSL."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from xmed._cohort.durations import SECONDS
from xmed._io import chunks as roles
from xmed._io.cells.labels import matches
from xmed._io.cells.numbers import read_numbers
from xmed._io.chunks import Chunk, Wanted, fold
from xmed._io.definition import marks
from xmed._io.presets.record import asked_of_subjects
from xmed._io.tables.long import Lookup

SUBJECT = "USUBJID"
USUAL = ("ARM", "ACTARM", "AGE", "SEX", "RACE", "ETHNIC", "SITEID", "COUNTRY")
_ARMS = ("ARMCD", "ARM", "ARMNRS", "TRT01P")
_NO_ARM = {
    "screen failures": r"(?i)^(scrn?fail|screen(ing)?[ _]fail(ure|ed)?)$",
    "subjects never assigned to an arm": r"(?i)^(notassgn|not assigned)$",
}
_YEARS = {f"{unit}s": SECONDS[unit] / SECONDS["year"] for unit in SECONDS}


class SubjectTable(Lookup):
    """DM or ADSL. As the user's own table of covariates, it keeps all of its columns."""

    usual: ClassVar[tuple[str, ...]] = USUAL

    def wanted(self) -> Wanted:
        rest = not self.table_name and not self.read_options.covariates
        optional = () if rest else (*self.usual, *_ARMS, "AGEU")
        return self._wanted(self._named("subject"), rest, *optional)

    def subject_marks(self, chunk: Chunk) -> Iterator[Chunk]:
        yield from super().subject_marks(chunk)
        yield from subject_marks(self._cleaned(chunk), self.ids(chunk))

    def shape(self, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
        for chunk in map(self._cleaned, chunks):
            usual = self.usual if self.table_name else self._unclaimed(chunk)
            asked = asked_of_subjects(self.read_options, usual)
            own: dict[str, Any] = {roles.COVARIATE + name: name for name in asked}
            shaped = self._with_roles(without_capital_age(chunk), own)
            yield from with_sites_as_text(replace(shaped, lookup=True))


def without_capital_age(chunk: Chunk) -> Chunk:
    """Asking for age finds the column AGE, which may be in months. The derived one is in years."""
    if marks.AGE in chunk and "AGE" in chunk.header and marks.AGE not in chunk.header:
        return replace(chunk, table=chunk.table.drop_columns(marks.AGE))
    return chunk


def with_sites_as_text(chunk: Chunk) -> Iterator[Chunk]:
    """Site 701 is a name, which must not be adjusted for as a quantity."""
    sites = [name for name in chunk.table.column_names if fold(name) == f"{roles.COVARIATE}siteid"]
    yield replace(chunk, table=chunk.table.drop_columns(sites))
    if sites:
        columns = {roles.ID: chunk[roles.ID], **{name: chunk.text(name) for name in sites}}
        yield replace(chunk.with_columns(columns), typed=True)


def subject_marks(chunk: Chunk, ids: Chunk) -> Iterator[Chunk]:
    spelled = {name.upper(): name for name in chunk.table.column_names}
    arms = [chunk.text(spelled[name]) for name in _ARMS if name in spelled]
    for step, pattern in _NO_ARM.items():
        if arms:
            excluded = np.any([matches(arm, pattern) for arm in arms], axis=0)
            yield marks.marked_once(ids.keep(excluded), marks.EXCLUDED + step)
    if "AGE" in spelled:
        units = pc.utf8_lower(chunk.text(spelled.get("AGEU", "AGEU")).fill_null("years"))
        scale = pa.array(_YEARS.values()).take(pc.index_in(units, pa.array(list(_YEARS))))
        years = read_numbers(chunk[spelled["AGE"]], ".").values * scale.to_numpy(False)
        yield marks.marked(ids, marks.STATED_AGE, pa.array(years, from_pandas=True))
