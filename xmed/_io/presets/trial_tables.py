"""What CDISC's two standards share: a table of findings by study day, and one of subjects."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from xmed._cohort.durations import SECONDS
from xmed._errors import InputError
from xmed._io import chunks as roles
from xmed._io.cells.labels import as_text, matches, present
from xmed._io.cells.numbers import read_numbers
from xmed._io.chunks import Chunk, Wanted, fold
from xmed._io.options import flag
from xmed._io.presets.record import (
    StandardEvents,
    asked_of_subjects,
    limits_in_text,
    qualified,
)
from xmed._io.study import marks
from xmed._io.study.marks import Occurrences
from xmed._io.tables.long import Lookup

SUBJECT = "USUBJID"
USUAL = ("ARM", "ACTARM", "AGE", "SEX", "RACE", "ETHNIC", "SITEID", "COUNTRY")
_ARMS = ("ARMCD", "ARM", "ARMNRS", "TRT01P")
_NO_ARM = {
    "screen failures": r"(?i)^(scrn?fail|screen(ing)?[ _]fail(ure|ed)?)$",
    "subjects never assigned to an arm": r"(?i)^(notassgn|not assigned)$",
}
_YEARS = {f"{unit}s": SECONDS[unit] / SECONDS["year"] for unit in SECONDS}


@dataclass(frozen=True)
class Columns:
    """A standard's names for a table of findings. All but the first three may be absent."""

    day: str
    code: str
    number: str
    unit: str
    text: str
    label: str
    derived: str  # blank, or N, on rows that were observed
    baseline_flags: tuple[str, ...]  # the first that any row has is used
    qualifiers: tuple[str, ...]  # results that differ in these are different outcomes
    covariates: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class FindingsTable(StandardEvents):
    columns: Columns
    usual: tuple[str, ...]  # covariates that no table of subjects supplies

    def wanted(self) -> Wanted:
        columns, unit = self.columns, self.read_options.code_unit
        required = (*self._named("subject", "time", "code", "code_value"), *filter(None, [unit]))
        optional = (columns.unit, columns.text, columns.label, columns.derived, "AGEU", *self.usual)
        return self._wanted(
            required, False, *optional, *columns.baseline_flags, *columns.qualifiers
        )

    def _text(self, chunk: Chunk, name: str) -> pa.Array:
        return as_text(self._cells(chunk, name)) if name in chunk else chunk.text(name)

    def _derived(self, chunk: Chunk) -> np.ndarray:
        name = self.columns.derived
        if fold(name) in (fold(condition.name) for condition in self.read_options.where):
            return np.zeros(len(chunk), bool)  # the user chooses
        text = self._text(chunk, name)
        return present(text) & ~matches(text, "(?i)^n$")

    def _baseline(self, chunk: Chunk) -> np.ndarray:
        flags = (matches(chunk.text(name), "(?i)^y$") for name in self.columns.baseline_flags)
        return sum((flagged << bit for bit, flagged in enumerate(flags)), np.zeros(1, np.int64))

    def unwanted_rows(self, chunk: Chunk) -> list[tuple[str, np.ndarray]]:
        return [("derived or carried forward", self._derived(chunk) & (self._baseline(chunk) == 0))]

    def occurrences(self, chunk: Chunk) -> Occurrences:
        codes = {"code": chunk.text(str(self.read_options.code))}
        return Occurrences(codes, labels=self._text(chunk, self.columns.label))

    def subject_marks(self, chunk: Chunk) -> Iterator[Chunk]:
        if "AGE" in self.usual or marks.AGE in chunk:
            yield from _subject_marks(self._cleaned(chunk), self.ids(chunk))

    def ids_and_times(self, chunk: Chunk) -> Chunk:
        timed = super().ids_and_times(chunk)
        return timed.with_columns({roles.ID: timed[roles.ID], roles.WHEN: self._times(timed)})

    def _times(self, chunk: Chunk) -> pa.Array:
        """Study days run -2, -1, 1, 2. Day 1 is time zero."""
        read_options = self.read_options
        if not is_study_day(read_options.time):
            return chunk[roles.WHEN]
        days, sides, unreadable = read_numbers(chunk[roles.WHEN], ".", read_options.missing)
        if (bad := unreadable | (sides != 0) | (days == 0)).any():
            raise InputError(
                f"{chunk.describe(roles.WHEN, int(bad.argmax()))}, which is no study day: day 1 "
                f"follows day -1. Correct it, or use dates with {flag('time')} and "
                f"{flag('origin')}."
            )
        seconds = np.round((days - (days > 0)) * SECONDS["day"])
        return pa.array(seconds.astype("timedelta64[s]"), from_pandas=True)

    def shape(self, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
        names = self.columns
        for chunk in map(self._cleaned, chunks):
            shaped, columns = self._event_columns(_without_capital_age(chunk))
            # A derived baseline, such as a mean, stays for adjusting. Untimed, it is no reading.
            columns[roles.WHEN] = pc.if_else(self._derived(chunk), None, self._times(shaped))
            unit = columns.get(roles.UNIT, chunk.text(names.unit))
            columns[roles.UNIT] = qualified(unit, [chunk.text(n) for n in names.qualifiers])
            value, sides = limits_in_text(chunk.text(names.text), columns[roles.RESULT])
            baseline = self._baseline(chunk).astype(np.int8)
            self.log.baseline_flags |= int(np.bitwise_or.reduce(baseline))
            self._log_labels(chunk)
            columns |= {roles.RESULT: value, roles.SIDE: sides, roles.BASELINE: baseline}
            if not self.read_options.covariates:  # a treatment may change from reading to reading
                columns |= {roles.COVARIATE + n: chunk[n] for n in names.covariates if n in chunk}
            yield shaped.with_columns(columns)
            if self.usual and not self.read_options.covariates:
                own: dict[str, Any] = {roles.COVARIATE + name: name for name in self.usual}
                yield from _with_sites_as_text(self._with_roles(chunk, own))

    def _log_labels(self, chunk: Chunk) -> None:
        codes, labels = chunk.text(str(self.read_options.code)), chunk.text(self.columns.label)
        groups = pa.table({"code": codes, "label": labels}).group_by("code", use_threads=False)
        rows = groups.aggregate([("label", "min")]).drop_null().to_pylist()
        self.log.add_labels({row["code"]: row["label_min"] for row in rows})


class SubjectTable(Lookup):
    """DM or ADSL. As the user's own table of covariates, it keeps all of its columns."""

    usual: ClassVar[tuple[str, ...]] = USUAL

    def wanted(self) -> Wanted:
        rest = not self.table_name and not self.read_options.covariates
        optional = () if rest else (*self.usual, *_ARMS, "AGEU")
        return self._wanted(self._named("subject"), rest, *optional)

    def subject_marks(self, chunk: Chunk) -> Iterator[Chunk]:
        yield from super().subject_marks(chunk)
        yield from _subject_marks(self._cleaned(chunk), self.ids(chunk))

    def shape(self, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
        for chunk in map(self._cleaned, chunks):
            usual = self.usual if self.table_name else self._unclaimed(chunk)
            asked = asked_of_subjects(self.read_options, usual)
            own: dict[str, Any] = {roles.COVARIATE + name: name for name in asked}
            shaped = self._with_roles(_without_capital_age(chunk), own)
            yield from _with_sites_as_text(replace(shaped, lookup=True))


def _without_capital_age(chunk: Chunk) -> Chunk:
    """Asking for age finds the column AGE, which may be in months. The derived one is in years."""
    if marks.AGE in chunk and "AGE" in chunk.header and marks.AGE not in chunk.header:
        return replace(chunk, table=chunk.table.drop_columns(marks.AGE))
    return chunk


def _with_sites_as_text(chunk: Chunk) -> Iterator[Chunk]:
    """Site 701 is a name, which must not be adjusted for as a quantity."""
    sites = [name for name in chunk.table.column_names if fold(name) == f"{roles.COVARIATE}siteid"]
    yield replace(chunk, table=chunk.table.drop_columns(sites))
    if sites:
        columns = {roles.ID: chunk[roles.ID], **{name: chunk.text(name) for name in sites}}
        yield replace(chunk.with_columns(columns), typed=True)


def _subject_marks(chunk: Chunk, ids: Chunk) -> Iterator[Chunk]:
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


def is_study_day(time: str | None) -> bool:
    return time is None or time.upper().endswith("DY")
