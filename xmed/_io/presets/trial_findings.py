"""What CDISC's two standards share: a table of findings by study day."""

from __future__ import annotations

import zlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from xmed._cohort.conditions import Condition
from xmed._cohort.durations import SECONDS
from xmed._core.errors import InputError
from xmed._io import chunks as roles
from xmed._io.cells.labels import as_text, hashes, matches, present
from xmed._io.cells.numbers import read_numbers
from xmed._io.chunks import Chunk, Wanted, fold
from xmed._io.definition import marks, trial_log
from xmed._io.definition.marks import Occurrences
from xmed._io.definition.qualifiers import EQUALS, PAIR, QUALIFIER
from xmed._io.definition.trial_log import (
    COMPUTED,
    LEFT_OUT_AS_DERIVED,
    OBSERVED,
    STATED,
    SUBSTITUTED,
    UNEXPLAINED,
)
from xmed._io.options import flag
from xmed._io.presets.record import StandardEvents, limits_in_text, qualified
from xmed._io.presets.trial_columns import Columns, Qualifiers
from xmed._io.presets.trial_subjects import subject_marks, with_sites_as_text, without_capital_age

# Kinds of derived row, by CDISC's terms. The first repeats another visit's result or fills in for
# a visit that never was. The second gives a number to a sample beyond a limit of measurement.
_CARRIED = (
    r"(?i)OCF|CARR|COPY|PHANTOM|ENDPOINT|EXTRAP|INTERP|MAXIM|MINIM|WORST|BEST|LAST"
    r"|(^|[^A-Z])([LBWM]OV|[BW]OC|[BW]C|MI|MCMC|ML|MOTH|MAX|MIN|EOT|EOS)($|[^A-Z])"
)
_AT_LIMIT = r"(?i)LOQ|LOD|BLQ|BQL|LIMIT"
_OF_OTHERS = r"(?i)AVE?R?A?G|MEAN|MEDIAN|SUM|TOTAL|CALC"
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
        return kinds.astype(np.int8), matches(text, _CARRIED)

    def _flags(self, chunk: Chunk) -> np.ndarray:
        bits = np.zeros(len(chunk), np.int8)
        for bit, name in enumerate(self.columns.baseline_flags):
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
        """BASE is on the scale of the usual results, and of no others."""
        is_usual = fold(str(self.read_options.code_value)) == fold(self.columns.number)
        return self.columns.baseline if is_usual else ""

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
        kinds = qualified(columns.get(roles.UNIT, chunk.text(names.unit)), fixed)
        pairs = [
            pc.binary_join_element_wise(name, chunk.text(name).fill_null(""), EQUALS)
            for name in more.possibly
        ]
        dataset = f"{trial_log.DATASET}{EQUALS}{self.dataset}"
        possibly = pc.binary_join_element_wise(*pairs, dataset, PAIR)
        columns[roles.UNIT] = pc.binary_join_element_wise(kinds, possibly, QUALIFIER)
        # The text is of the usual result: a change from baseline, say, is on another scale.
        is_usual = fold(str(self.read_options.code_value)) == fold(names.number)
        text = chunk.text(names.text if is_usual else "")
        columns[roles.RESULT], columns[roles.SIDE] = limits_in_text(text, columns[roles.RESULT])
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
        self.log.add_labels({row["code"]: row["label_min"] for row in rows})

    def _log_results(self, chunk: Chunk, shaped: Chunk, kinds: pa.Array) -> None:
        log, code = self.log.trial, shaped.text(roles.EVENT).fill_null("")
        observed = shaped[roles.DERIVED].to_numpy() < COMPUTED
        measured = observed & present(shaped[roles.RESULT])
        origins = np.select(
            [measured, observed], [trial_log.MEASURED, trial_log.BLANK], trial_log.DERIVED
        )
        table = pa.table({"code": code, "unit": shaped[roles.UNIT], "origin": origins})
        for own, unit, origin in _rows_of(table.group_by(table.column_names).aggregate([])):
            log.add_origin((own, unit), origin)
        time = chunk.text(str(self.read_options.time))
        sample = {
            trial_log.SERIES: hashes(qualified(shaped[roles.ID], [code])),
            trial_log.DAY: hashes(pc.coalesce(chunk.text(self.columns.day), time)),
            trial_log.TIME: hashes(time),
            trial_log.CODE: code,
            trial_log.KIND: kinds,
            trial_log.VALUE: shaped.text(roles.RESULT),
            trial_log.SEQUENCE: shaped[roles.SEQUENCE],
            trial_log.DATASET: pa.repeat(self.dataset, len(chunk)),
        }
        more = (*self.qualifiers.possibly, *self.qualifiers.others, self.columns.derived)
        sample |= {name: chunk.text(name) for name in more}
        log.add_results(pa.table(sample).filter(measured & present(time)))


def _rows_of(table: pa.Table) -> Iterator[tuple[Any, ...]]:
    return zip(*table.to_pydict().values(), strict=True)


def is_study_day(time: str | None) -> bool:
    return time is None or time.upper().endswith("DY")
