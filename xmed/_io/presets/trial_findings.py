"""What CDISC's two standards share: a table of findings by study day."""

from __future__ import annotations

import re
import zlib
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from xmed._cohort.durations import SECONDS
from xmed._cohort.select import Condition
from xmed._core.errors import InputError
from xmed._io import chunks as roles
from xmed._io.cells import as_text, hashes, matches, present, read_numbers
from xmed._io.chunks import Chunk, Wanted, fold
from xmed._io.definition import marks
from xmed._io.definition.log import (
    BLANK,
    CODE,
    COMPUTED,
    DATASET,
    DAY,
    DERIVED,
    KIND,
    LEFT_OUT_AS_DERIVED,
    MEASURED,
    OBSERVED,
    SEQUENCE,
    SERIES,
    STATED,
    SUBSTITUTED,
    TIME,
    UNEXPLAINED,
    VALUE,
)
from xmed._io.definition.marks import Occurrences
from xmed._io.definition.qualifiers import EQUALS, PAIR, QUALIFIER
from xmed._io.options import flag
from xmed._io.presets.record import StandardEvents, asked_of_subjects, limits_in_text, qualified
from xmed._io.tables.long import Lookup

# Kinds of derived row, by CDISC's terms. The first repeats another visit's result or fills in for
# a visit that never was. The second gives a number to a sample beyond a limit of measurement.
_CARRIED = (
    r"(?i)OCF|CARR|COPY|PHANTOM|ENDPOINT|EXTRAP|INTERP|MAXIM|MINIM|WORST|BEST|LAST"
    r"|(^|[^A-Z])([LBWM]OV|[BW]OC|[BW]C|MI|MCMC|ML|MOTH|MAX|MIN|EOT|EOS)($|[^A-Z])"
)
_AT_LIMIT = r"(?i)LOQ|LOD|BLQ|BQL|LIMIT"
_OF_OTHERS = r"(?i)AVE?R?A?G|MEAN|MEDIAN|SUM|TOTAL|CALC|COMPUT|DERIV|FORMULA"
_AFTER_DOSE = r"(?i)(^|[^a-z])post|after (the )?(first )?(dos|inject|infus|vacc)"
_BEFORE_DOSE = r"(?i)(pre.?|before (the )?(first )?)(dos|treat|inject|infus|vacc)"
_CHANGES = {"CHG": "Change in ", "PCHG": "Percent change in "}
_OF_BASELINES = (roles.ID, roles.WHEN, roles.EVENT, roles.UNIT, roles.RESULT, roles.SIDE)


@dataclass(frozen=True, kw_only=True)
class FindingsTable(StandardEvents):
    columns: Columns
    qualifiers: Qualifiers
    usual: tuple[str, ...]  # covariates that no table of subjects supplies
    dataset: str = ""  # where a table's rows are in several files that are not numbered parts

    def wanted(self) -> Wanted:
        names, more, unit = self.columns, self.qualifiers, self.read_options.code_unit
        required = (*self._named("subject", "time", "code", "code_value"), *filter(None, [unit]))
        optional = [names.unit, names.text, names.label, names.derived, names.day, names.sequence]
        optional += [*names.baseline_flags, names.baseline, *names.qualifiers]
        optional += [*more.always, *more.possibly, *more.others, "AGEU", *self.usual]
        return self._wanted(required, False, *filter(None, optional))

    def _text(self, chunk: Chunk, name: str) -> pa.Array:
        return as_text(self._cells(chunk, name)) if name in chunk else chunk.text(name)

    def _derivations(self, chunk: Chunk) -> tuple[np.ndarray, np.ndarray]:
        """Each row's kind of derivation, and whether its name says that it is no reading."""
        name = self.columns.derived
        if fold(name) in (fold(condition.name) for condition in self.read_options.where):
            name = ""  # the user chooses
        text = self._text(chunk, name)
        derived = present(text) & ~matches(text, "(?i)^n$")
        at_limit = matches(text, _AT_LIMIT) | matches(chunk.text(self.columns.text), "^[<>≤≥]")
        kinds = np.select(
            [~derived, at_limit, matches(text, _OF_OTHERS)],
            [OBSERVED, SUBSTITUTED, COMPUTED],
            UNEXPLAINED,
        )
        # The list of DTYPEs is open, and any other is some imputation. SDTM's flag is only a Y.
        is_imputed = (kinds == UNEXPLAINED) & ~matches(text, "(?i)^y$")
        return kinds.astype(np.int8), matches(text, _CARRIED) | is_imputed

    @property
    def _change(self) -> str:
        """In words, if the results are changes from the baseline, which is then the one stated."""
        return _CHANGES.get(str(self.read_options.code_value).upper(), "") * bool(
            self.columns.baseline
        )

    def _flags(self, chunk: Chunk) -> np.ndarray:
        bits = np.zeros(len(chunk), np.int8)
        for bit, name in enumerate(() if self._change else self.columns.baseline_flags):
            bits[matches(chunk.text(name), "(?i)^y$")] |= 1 << bit
        return bits

    def unwanted_rows(self, chunk: Chunk) -> list[tuple[str, np.ndarray]]:
        return [(LEFT_OUT_AS_DERIVED, self._derivations(chunk)[1])]

    def possible_baselines(self, chunk: Chunk) -> np.ndarray:
        bits, (kinds, carried) = self._flags(chunk), self._derivations(chunk)
        stated = self._stated_column and present(self._text(chunk, self._stated_column)).any()
        seen = int(np.bitwise_or.reduce(bits)) | STATED * bool(stated)
        self.log.trial.add_bits(self.table_name, seen)
        early = (kinds < COMPUTED) & ~carried
        if is_study_day(self.read_options.time) and not self.read_options.origin:
            days = read_numbers(chunk[str(self.read_options.time)], ".").values
            early &= (days <= 1) & (days != 0)
        named = [
            self._text(chunk, str(n)) for n in (self.read_options.subject, self.read_options.code)
        ]
        return ((bits > 0) | early) & present(named[0]) & matches(named[1], ".")

    def left_out_baselines(
        self, chunk: Chunk, met: Mapping[Condition, np.ndarray]
    ) -> Iterator[Chunk]:
        unmet, keep = np.zeros(len(chunk), np.int8), np.ones(len(chunk), bool)
        for condition, holds in met.items():
            unmet += ~holds
            keep &= holds | (not self._binds_baselines(condition))
        keep &= (unmet > 0) | self._derivations(chunk)[1]
        if keep.any():
            own = self._without_false_days(self._cleaned(chunk.keep(keep)))
            shaped, columns, _ = self._results(own)
            yield self._aside(shaped, columns, columns[roles.BASELINE], unmet[keep])

    def _without_false_days(self, chunk: Chunk) -> Chunk:
        """A row that is left out may be flagged as the baseline, though it is said to be day 0."""
        name = str(self.read_options.time)
        if not is_study_day(name):
            return chunk
        days, sides, unreadable = read_numbers(chunk[name], ".")
        cells = pc.if_else(unreadable | (sides != 0) | (days == 0), None, chunk[name])
        return chunk.with_columns({n: chunk[n] for n in chunk.table.column_names} | {name: cells})

    def _binds_baselines(self, condition: Condition) -> bool:
        """A standing pressure is no baseline for lying ones, but another visit's result is."""
        names, options, name = self.columns, self.read_options, condition.name
        of_what = (options.subject, options.code, options.code_unit, names.unit, names.label)
        if fold(name) in map(fold, filter(None, (*of_what, *names.qualifiers))):
            return True
        if name == options.code_value:  # a result that is not to be believed is no baseline
            return True
        if name == options.time:  # to be rid of dates that cannot be read
            return condition.negated and not is_study_day(name)
        return self.qualifiers.says_what_is_measured(name.upper())

    def _aside(
        self, shaped: Chunk, columns: dict[str, Any], bits: np.ndarray, unmet: np.ndarray
    ) -> Chunk:
        own = {role: columns[role] for role in _OF_BASELINES}
        keys = pa.table([shaped.text(roles.EVENT), own[roles.UNIT]], ["code", "unit"])
        self.log.trial.aside |= set(_rows_of(keys.group_by(["code", "unit"]).aggregate([])))
        return shaped.with_columns(own | {roles.BASELINE: bits, roles.UNMET: unmet})

    @property
    def _stated_column(self) -> str:
        """BASE is of the usual results and their changes, and of no others."""
        is_usual = fold(str(self.read_options.code_value)) == fold(self.columns.number)
        return self.columns.baseline if is_usual or self._change else ""

    def occurrences(self, chunk: Chunk) -> Occurrences:
        codes = {"code": chunk.text(str(self.read_options.code))}
        return Occurrences(codes, labels=self._text(chunk, self.columns.label))

    def subject_marks(self, chunk: Chunk) -> Iterator[Chunk]:
        if "AGE" in self.usual or marks.AGE in chunk:
            yield from subject_marks(self._cleaned(chunk), self.ids(chunk))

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
            shaped, columns, kinds = self._results(chunk)
            columns[roles.DERIVED] = self._derivations(chunk)[0]
            sequence = chunk.text(names.sequence)
            columns[roles.SEQUENCE] = hashes(sequence) * present(sequence)
            columns[roles.DATASET] = np.full(len(chunk), zlib.crc32(self.dataset.encode()))
            columns[roles.STUDY_DAY] = self._study_days(chunk)
            columns[roles.VISIT] = hashes(chunk.text(str(self.read_options.time)))
            if not self.read_options.covariates:  # a treatment may change from reading to reading
                columns |= {roles.COVARIATE + n: chunk[n] for n in names.covariates if n in chunk}
            shaped = shaped.with_columns(columns)
            self._log_labels(chunk)
            self._log_results(chunk, shaped, kinds)
            yield shaped
            if self._stated_column in chunk:
                yield self._stated_baselines(chunk[self._stated_column], shaped)
            if self.usual and not self.read_options.covariates:
                own: dict[str, Any] = {roles.COVARIATE + name: name for name in self.usual}
                yield from with_sites_as_text(self._with_roles(chunk, own))

    def _study_days(self, chunk: Chunk) -> np.ndarray:
        if "VISIT" not in str(self.read_options.time).upper():
            return np.full(len(chunk), np.nan)
        labels = [name for name in chunk.table.column_names if name.endswith(("VISIT", "TPT"))]
        after, before = (
            np.any([matches(chunk.text(name), words) for name in labels], axis=0)
            for words in (_AFTER_DOSE, _BEFORE_DOSE)
        )
        return read_numbers(chunk.text(self.columns.day), ".").values + after / 4 - before / 4

    def _results(self, chunk: Chunk) -> tuple[Chunk, dict[str, Any], pa.Array]:
        """As `_event_columns`, with each row's unit and the qualifiers that always count."""
        names, more = self.columns, self.qualifiers
        columns: dict[str, Any]
        shaped, columns = self._event_columns(without_capital_age(chunk))
        columns[roles.WHEN] = self._times(shaped)
        what = pa.nulls(len(chunk), pa.string())
        for name in more.always:
            both = pc.binary_join_element_wise(what, chunk.text(name), ", ")
            what = pc.coalesce(both, what, chunk.text(name))
        fixed = [pa.repeat(self.table_name, len(chunk)), *map(chunk.text, names.qualifiers), what]
        unit = columns.get(roles.UNIT, chunk.text(names.unit))
        kinds = qualified(pa.repeat("%", len(chunk)) if "Percent" in self._change else unit, fixed)
        pairs = [
            pc.binary_join_element_wise(name, chunk.text(name).fill_null(""), EQUALS)
            for name in more.possibly
        ]
        dataset = f"{DATASET}{EQUALS}{self.dataset}"
        possibly = pc.binary_join_element_wise(*pairs, dataset, PAIR)
        columns[roles.UNIT] = pc.binary_join_element_wise(kinds, possibly, QUALIFIER)
        # The text is of the usual result: a change from baseline, say, is on another scale.
        is_usual = fold(str(self.read_options.code_value)) == fold(names.number)
        text = chunk.text(names.text if is_usual else "")
        columns[roles.RESULT], columns[roles.SIDE] = limits_in_text(text, columns[roles.RESULT])
        if self._change:  # a baseline's own row has no change, though it may say 0
            is_own = matches(chunk.text(names.baseline_flags[0]), "(?i)^y$")
            columns[roles.RESULT] = pc.if_else(is_own, None, columns[roles.RESULT])
        columns[roles.BASELINE] = self._flags(chunk)
        return shaped, columns, kinds

    def _stated_baselines(self, stated: pa.Array, shaped: Chunk) -> Chunk:
        """An untimed row for each subject, outcome and baseline that the rows state."""
        keys = {role: shaped[role] for role in (roles.ID, roles.EVENT, roles.UNIT)}
        table = pa.table(keys | {"stated": as_text(stated), "row": np.arange(len(shaped))})
        first = table.group_by([*keys, "stated"]).aggregate([("row", "min")])["row_min"]
        keep = np.isin(np.arange(len(shaped)), first) & present(stated)
        names = shaped.names | {roles.RESULT: self._stated_column}
        shaped = replace(shaped.keep(keep), names=names)
        columns = {role: shaped[role] for role in _OF_BASELINES}
        zeros = np.zeros(len(shaped), np.int8)
        columns[roles.WHEN] = pa.nulls(len(shaped), columns[roles.WHEN].type)
        columns |= {roles.RESULT: stated.filter(keep), roles.SIDE: zeros}
        return self._aside(shaped, columns, zeros + STATED, zeros)

    def _log_labels(self, chunk: Chunk) -> None:
        codes, labels = chunk.text(str(self.read_options.code)), chunk.text(self.columns.label)
        groups = pa.table({"code": codes, "label": labels}).group_by("code", use_threads=False)
        rows = groups.aggregate([("label", "min")]).drop_null().to_pylist()
        self.log.add_labels({row["code"]: self._change + row["label_min"] for row in rows})

    def _log_results(self, chunk: Chunk, shaped: Chunk, kinds: pa.Array) -> None:
        log, code = self.log.trial, shaped.text(roles.EVENT).fill_null("")
        observed = shaped[roles.DERIVED].to_numpy() < COMPUTED
        measured = observed & present(shaped[roles.RESULT])
        origins = np.select([measured, observed], [MEASURED, BLANK], DERIVED)
        table = pa.table({"code": code, "unit": shaped[roles.UNIT], "origin": origins})
        for own, unit, origin in _rows_of(table.group_by(table.column_names).aggregate([])):
            log.add_origin((own, unit), origin)
        time = chunk.text(str(self.read_options.time))
        sample = {
            SERIES: hashes(qualified(shaped[roles.ID], [code])),
            DAY: hashes(pc.coalesce(chunk.text(self.columns.day), time)),
            TIME: shaped[roles.VISIT],
            CODE: code,
            KIND: kinds,
            VALUE: shaped.text(roles.RESULT),
            SEQUENCE: shaped[roles.SEQUENCE],
            DATASET: pa.repeat(self.dataset, len(chunk)),
        }
        more = (*self.qualifiers.possibly, *self.qualifiers.others, self.columns.derived)
        sample |= {name: chunk.text(name) for name in more}
        log.add_results(pa.table(sample).filter(measured & present(time)))


def _rows_of(table: pa.Table) -> Iterator[tuple[Any, ...]]:
    return zip(*table.to_pydict().values(), strict=True)


def is_study_day(time: str | None) -> bool:
    return time is None or time.upper().endswith("DY")


# --- What the columns of a trial's table of findings mean.

# These qualifiers follow a domain's two letters, as in OELAT, and ADaM carries them over.
# Results that differ in the first kind are always different outcomes.
_WHAT = ("OBJ", "BDAGNT", "CNDAGT", "TSTDTL", "TSTOPO")
# The second kind may also differ between subjects or visits, with one result each time. It keeps
# a test's results apart only if the data has several of them on one day.
_HOW = ("SPEC", "SCAT", "LAT", "LOC", "DIR", "PORTOT", "LEAD", "TSTCND", "EVAL", "EVALID", "METHOD")
_HOW_BY_NAME = re.compile(r"PARQUAL|PARCAT\d+|AFEYE|FOCID|NHOID|DOMAIN")
# The third kind is pooled, but a condition on it chooses the baseline too.
_POOLED = ("POS", "LNKID", "GRPID", "CAT", "TEST", "TESTCD")
# Results, what follows from them, and what describes the subject: none of these qualifies a test.
_NO_QUALIFIER = re.compile(
    r"..(ORRES|STRES|ORNR|STNR|NRIND|TOX|CLSIG|STAT|REASND|SPID|REFID|[LU]LOQ|LNKGRP).*|.*(SEQ|DY)"
    r"|(AVAL|BASE|P?CHG|R2|[AB]NR|A\d|[AB]TOX|SHIFT|M?CRIT|PARAM|SRC|TRT|RF|DTH|AGE|RACE|ARM).*"
    r"|.*(BLFL|LOBXFL|[SE]DTM?|[DT][TM]F)|ACTARM.*|U?SUBJID|STUDYID|SITEID|COUNTRY|SEX"
)


@dataclass(frozen=True)
class Columns:
    """A standard's names for a table of findings. All but the first four may be absent."""

    table: str  # a domain, or a dataset. Each has its own outcomes and baseline flag.
    day: str
    code: str
    number: str
    unit: str
    text: str
    label: str
    sequence: str  # numbers a subject's samples, so rows that share a number are of one sample
    derived: str  # blank, or N, on rows that were observed
    baseline_flags: tuple[str, ...]  # the first that any row has is used
    qualifiers: tuple[str, ...]  # results that differ in these are different outcomes
    baseline: str = ""  # holds the baseline on each row
    covariates: tuple[str, ...] = ()


@dataclass(frozen=True)
class Qualifiers:
    """A table's further columns that may tell its results apart."""

    always: tuple[str, ...]
    possibly: tuple[str, ...]
    others: tuple[str, ...]

    @classmethod
    def among(cls, header: Sequence[str], taken: Collection[str]) -> Qualifiers:
        names = [name for name, n in Counter(header).items() if n == 1 and name not in taken]
        always = [name for end in _WHAT for name in names if name[2:] == end]
        possibly = [name for end in _HOW for name in names if name[2:] == end]
        possibly += sorted(filter(_HOW_BY_NAME.fullmatch, names))
        others = [
            name
            for name in names
            if name.isidentifier()
            and name not in (*always, *possibly)
            and not _NO_QUALIFIER.fullmatch(name)
        ]
        return cls(tuple(always), tuple(possibly), tuple(others))

    def says_what_is_measured(self, name: str) -> bool:
        return name in (*self.always, *self.possibly) or name[2:] in _POOLED


# --- A trial's table of subjects: DM or ADSL.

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
