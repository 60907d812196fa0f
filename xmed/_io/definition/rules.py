"""Settle what the study is, once all of the source has been seen."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from xmed._cohort.covariates import likely_marks, warning_of_marks
from xmed._cohort.definition import Note, counted
from xmed._cohort.select import Condition
from xmed._core.errors import InputError, listed, unknown_name
from xmed._io import chunks as roles
from xmed._io.chunks import Chunk, fold
from xmed._io.dates import DATE, INSTANT, NUMBER, read_dates, to_local
from xmed._io.definition import marks
from xmed._io.definition.events import (
    CODE,
    Timeless,
    as_covariates,
    checked_matches,
    settle_timeless,
)
from xmed._io.definition.log import LEFT_OUT_AS_DERIVED, DefinitionLog
from xmed._io.definition.qualifiers import settle_pooling
from xmed._io.definition.trial import Trial, settle_trial
from xmed._io.ingest.column_rules import ColumnRules, settle, unknown_column
from xmed._io.ingest.convert import LOOKUP_ID, Rows, Tally, convert, convert_times, typed_ids
from xmed._io.ingest.evidence import TEXT, Evidence, gather_evidence
from xmed._io.options import CALENDAR, FIRST, ReadOptions, flag
from xmed._io.source import Source, SourcePart

AGE = roles.COVARIATE + marks.AGE


@dataclass
class SourceEvidence:
    evidence: Evidence = field(default_factory=Evidence)
    log: DefinitionLog = field(default_factory=DefinitionLog)

    def read(self, part: SourcePart, block_size: int | None) -> Iterator[Chunk]:
        for chunk in part.chunks(block_size, self.log):
            if roles.UNMET in chunk and roles.BASELINE not in chunk:
                yield chunk  # rows that are left out, unless they prove to be baselines
                continue
            found = gather_evidence(chunk)
            if roles.UNMET in chunk:  # no readings, but their cells are read by the same rules
                found.rows = found.dates_without_day = 0
                found.event_rows.clear()
                found.event_numbers.clear()
            self.evidence.absorb(found)
            yield chunk

    def absorb(self, later: SourceEvidence) -> None:
        self.evidence.absorb(later.evidence)
        self.log.absorb(later.log)


@dataclass(frozen=True)
class Step:
    """Something that leaves out rows, subjects or both."""

    name: str
    condition: Condition | None = None
    rows: tuple[int, int] | None = None  # left out, and seen
    covariate: str | None = None  # the column that subjects are chosen by


@dataclass(frozen=True)
class Definition:
    columns: ColumnRules
    description: str
    exclusions: list[str]  # kinds of subject that a standard leaves out
    row_steps: list[Step]
    subject_steps: list[Step]
    patterns: dict[str, str]  # in words, by mark
    age_from: str | None  # a mark
    trial: Trial | None
    timeless: dict[str, Timeless]  # by column
    header: list[str]  # of all the source's tables


def to_read_again(source: Source, log: DefinitionLog) -> Source | None:
    """The source with its sparse columns named, if reading it showed any."""
    read_options = source.read_options
    named = (*read_options.covariates, read_options.origin_column)
    sparse = tuple(
        name
        for name, filling in sorted(log.fillings.items())
        if filling.is_sparse and (name in named or not filling.is_flag)
    )
    if not sparse:
        return None
    asked = (each.name for each in read_options.where if each.name in sparse)
    covariates = tuple(dict.fromkeys((*read_options.covariates, *asked)))
    parts = []
    for part in source.parts:
        own = replace(part.shape.read_options, covariates=covariates)
        shape = replace(part.shape, read_options=own, sparse_columns=sparse)
        parts.append(part if part.shape.is_lookup else replace(part, shape=shape))
    return replace(source, parts=parts)


def settle_definition(seen: SourceEvidence, source: Source) -> Definition:
    found, log, read_options = seen.evidence, seen.log, source.read_options
    notes = [*source.arrangement.notes, *sorted(log.notes)]
    pooling = settle_pooling(log.trial)
    for key, kind in pooling.kinds.items():
        if kind is None:
            log.rows_left_out[LEFT_OUT_AS_DERIVED] += found.event_rows[key]
    source = replace(source, arrangement=replace(source.arrangement, kinds=pooling.kinds))
    row_steps = _row_steps(log, source, notes)
    has_readings = any(found.event_numbers.values()) if read_options.is_events else found.rows
    if not has_readings and (names := [s.name for s in row_steps if s.rows and s.rows[0]]):
        raise InputError(f"No reading is left after {listed(names)}. {' '.join(notes)}".strip())
    patterns = checked_matches(read_options, log, notes) if found.rows else {}
    on_rows = {step.condition for step in row_steps}
    on_subjects = [each for each in read_options.where if each not in on_rows]
    notes += _doubts_of_sparse(source)
    timeless = _add_timeless(seen, source, on_subjects, notes)
    asked = _choose_covariates(seen, source, on_subjects)
    rules = _column_rules(found, replace(source, labels=log.labels), asked)
    rules.remarks.extend(source.arrangement.remarks)
    trial = None
    if pooling.kinds and rules.codes:
        trial = settle_trial(log.trial, pooling, rules.codes, notes)
    age_from = _age_from(seen, rules)
    columns = [*rules.covariates, *(roles.COVARIATE + name for name in read_options.flags)]
    columns += [AGE] * bool(age_from)
    names = [column.removeprefix(roles.COVARIATE) for column in columns]
    for name in read_options.categorical:
        if fold(name) not in map(fold, names):
            error = unknown_name("covariate", name, names)
            raise InputError(f"{flag('categorical', name)}: {error} Name it as a covariate too.")
    if marks.AGE in read_options.covariates and AGE not in columns:
        raise InputError(
            "There is no covariate 'age'. To derive it, xmed needs dates for times, an origin "
            f"other than the calendar, and a column such as {listed(marks.BIRTH_NAMES[:2])}."
        )
    return Definition(
        replace(rules, notes=[*notes, *rules.notes], read_options=read_options),
        source.arrangement.description,
        sorted(m.removeprefix(marks.EXCLUDED) for m in log.marks if m.startswith(marks.EXCLUDED)),
        row_steps,
        [
            Step(each.text, each, None, _column_of(each, columns, found, source))
            for each in on_subjects
        ],
        patterns,
        age_from,
        trial,
        {column: each for column, each in timeless.items() if column in rules.covariates},
        sorted(found.header),
    )


def _doubts_of_sparse(source: Source) -> Iterator[str]:
    """`sex != M` on first rows and `remark != clotted` on odd rows look alike."""
    sparse = {name for part in source.parts for name in part.shape.sparse_columns or ()}
    for condition in source.read_options.where:
        is_unnamed = condition.name not in source.read_options.covariates
        if condition.name in sparse and is_unnamed and condition.holds_for_blank:
            yield Note(
                f"{condition.text!r} was applied to whole subjects, and not to single rows.",
                f"No subject has two values of {condition.name!r}, so it was taken to describe "
                f"them. If it does, name it with {flag('covariates')}. If it describes rows, fill "
                "in its blanks, as with 'ok'.",
            )


def _row_steps(log: DefinitionLog, source: Source, notes: list[str]) -> list[Step]:
    read_options = source.read_options
    conditions = {condition.text: condition for condition in read_options.where}
    steps = []
    for name in (*sorted(log.rows_seen.keys() - conditions.keys()), *conditions):
        if name not in log.rows_seen:
            continue
        condition, rows = conditions.get(name), (log.rows_left_out[name], log.rows_seen[name])
        if condition:
            _check_condition(condition, log, read_options, notes)
        by_subject = read_options.preset and condition and condition.name in read_options.covariates
        column = roles.COVARIATE + condition.name if condition and by_subject else None
        steps.append(Step(name, condition, rows, column))
    return steps


def is_on_ids(condition: Condition, read_options: ReadOptions) -> bool:
    keys = filter(None, (read_options.subject, read_options.covariate_key))
    return condition.is_named_as_ids or fold(condition.name) in map(fold, keys)


def _check_condition(
    condition: Condition, log: DefinitionLog, read_options: ReadOptions, notes: list[str]
) -> None:
    for (text, table), file in log.lacks_column.items():
        is_mixed = text == condition.text and (text, table) in log.has_column
        if is_mixed and not condition.holds_for_blank:
            raise InputError(
                f"The condition {text!r} needs the column {condition.name!r}, which is in "
                f"{log.has_column[text, table]} but not in {file}. Add it, or leave that out."
            )
    if condition.order is None:
        texts = [each.text for each in condition.operands]
        if absent := [text for text in texts if (condition.text, text) not in log.values_met]:
            said = f"No row has {listed(absent)} as {condition.name!r}."
            if is_on_ids(condition, read_options):
                said = Note("A condition names ids that no row has.", place=said)
            notes.append(said)
    if near_misses := [cell for text, cell in log.near_misses if text == condition.text]:
        said = condition.warning_of(near_misses)
        if is_on_ids(condition, read_options):
            said = Note("A condition names ids that some rows spell otherwise.", place=said)
        notes.append(said)
    unlikely = likely_marks(log.extremes.get(condition.name, np.empty(0)))
    if unlikely and not is_on_ids(condition, read_options):
        notes.append(warning_of_marks(condition.name, unlikely))


def _add_timeless(
    seen: SourceEvidence, source: Source, conditions: list[Condition], notes: list[str]
) -> dict[str, Timeless]:
    found, named = seen.evidence, [condition.name for condition in conditions]
    chosen, possible = settle_timeless(seen.log, source.read_options.covariates, named, notes)
    found.header |= dict.fromkeys(possible)
    timeless = {roles.COVARIATE + name: each for name, each in chosen.items()}
    for column, each in timeless.items():
        found.kinds.setdefault(column, Counter())[NUMBER if each.kind == "number" else TEXT] += 1
    return timeless


def _choose_covariates(
    seen: SourceEvidence, source: Source, conditions: list[Condition]
) -> tuple[str, ...]:
    """The source's own covariates to keep. Any others are taken out of the evidence."""
    found, read_options = seen.evidence, source.read_options
    own = {c.removeprefix(roles.COVARIATE) for c in found.kinds if c.startswith(roles.COVARIATE)}
    if taken := [name for name in read_options.flags if name in own or name == marks.AGE]:
        raise InputError(f"{listed(taken)} is a covariate already. Give the flag another name.")
    if not read_options.covariates:
        return ()
    derived = (marks.AGE, *source.if_present, *read_options.flags)
    asked = [name for name in read_options.covariates if name in own or name not in derived]
    named = {fold(condition.name) for condition in conditions} - set(map(fold, asked))
    asked += [name for name in sorted(own) if fold(name) in named]
    for name in own.difference(asked):
        del found.kinds[roles.COVARIATE + name]
    return tuple(asked)


def _column_rules(found: Evidence, source: Source, covariates: tuple[str, ...]) -> ColumnRules:
    read_options, zero = source.read_options, source.arrangement.time_zero
    read_options = replace(read_options, covariates=covariates)
    if read_options.origin_event:  # which is like each subject's first reading in all but its time
        read_options = replace(read_options, origin=FIRST)
    rules = settle(found, replace(source, read_options=read_options))
    timing = rules.timing
    if zero:
        timing = replace(timing, attrs={"origin": zero, **timing.attrs, "long_name": "time"})
    if patterns := read_options.origin_event:
        attrs = timing.attrs | {"origin": f"first {' or '.join(patterns)}"}
        timing = replace(timing, origin=marks.ORIGIN_EVENT, attrs=attrs)
    return replace(rules, timing=timing)


def _age_from(seen: SourceEvidence, rules: ColumnRules) -> str | None:
    """The source's own column of that name comes first, even if it was not asked for."""
    known, read_options = seen.log.marks, rules.read_options
    if AGE in rules.covariates:
        return None
    if marks.STATED_AGE in known:
        return marks.STATED_AGE
    has_own = marks.AGE in map(fold, seen.evidence.header)
    dated = rules.timing.kind == DATE and read_options.origin != CALENDAR
    if marks.BIRTH in known and dated and has_own and AGE not in map(fold, rules.covariates):
        rules.remarks.append(
            f"The source has its own 'age', so none was derived. Keep it with {flag('covariates')}."
        )
    return marks.BIRTH if marks.BIRTH in known and dated and not has_own else None


def _column_of(condition: Condition, columns: list[str], found: Evidence, source: Source) -> str:
    column = roles.COVARIATE + condition.name
    alike = [each for each in columns if each == column] or [
        each for each in columns if fold(each) == fold(column)
    ]
    if not alike:
        known = tuple(each.removeprefix(roles.COVARIATE) for each in columns)
        error = unknown_column("column", condition.name, found, source.read_options, known)
        raise InputError(f"{flag('where', condition.text)}: {error}")
    return alike[0]


# --- Which covariates change within subjects, and so are kept for each reading.

# Kinds of count, which go with a column: subjects who have it, and subjects in whom it changes.
KNOWN, CHANGES = "known", "changes"
_RARELY = 0.05  # a change in no more than this share of the subjects may well be a slip


def may_change(rows: Rows, column: str, definition: Definition) -> np.ndarray:
    """The subjects who have this covariate beside their readings, and not in a table of its own."""
    read_options = definition.columns.read_options
    if read_options.is_events and read_options.covariates and column not in definition.timeless:
        beside = rows.among(column)  # events that are no outcome have lost their times by now
    else:
        beside = rows.with_value(column, beside=roles.WHEN)
    return beside & ~rows.with_value(column, beside=LOOKUP_ID)


def changing_columns(definition: Definition, tally: Tally) -> list[str]:
    """A preset's usual covariate that changes only rarely is instead missing for those subjects."""
    read_options = definition.columns.read_options
    unasked = read_options.preset and not read_options.covariates
    return [
        column
        for column in definition.columns.covariates
        if tally[CHANGES, column] and not (unasked and _is_rare(column, tally))
    ]


def _is_rare(column: str, tally: Tally) -> bool:
    return tally[CHANGES, column] <= _RARELY * tally[KNOWN, column]


def warnings_of_changes(definition: Definition, tally: Tally) -> Iterator[str]:
    for column in changing_columns(definition, tally):
        if _is_rare(column, tally):
            yield Note(
                f"{column.removeprefix(roles.COVARIATE)!r} changes within only "
                f"{tally[CHANGES, column]:,} of {counted(tally[KNOWN, column], 'subject')}. If it "
                "should not, correct it.",
                "It is kept for each reading, which only xmed estimate can use. The tests refuse "
                "it, and name a subject in whom it changes.",
            )


# --- Convert a chunk to the cohort's types, whether it holds readings, marks or timeless codes.


def convert_chunk(chunk: Chunk, definition: Definition, tally: Tally) -> list[pa.Table]:
    """Tables that start with the subject's id."""
    rules = definition.columns
    if not len(chunk):
        return []
    if CODE in chunk:
        chunks = as_covariates(chunk, definition.timeless)
        return [table for each in chunks for table in convert(each, rules, tally)]
    if roles.UNMET in chunk:
        if roles.BASELINE not in chunk:
            chunk, rules = _what_can_be_read(chunk, rules)
        if not len(chunk):
            return []
        rows = convert(chunk, rules, Tally())[0]
        names = [marks.ASIDE + role for role in rows.column_names[1:]]
        return [rows.rename_columns([marks.MARKED_ID, *names])]
    mark = marks.mark_of(chunk)
    if mark is None:
        return convert(chunk, rules, tally)
    cells = convert_times(chunk, roles.WHEN, rules) if roles.WHEN in chunk else chunk[mark]
    if mark == marks.BIRTH:
        if rules.timing.kind != DATE:
            return []
        # An age that nobody asked for must not stop the ingest: unreadable dates are counted.
        order = rules.timing.date_orders.get(roles.WHEN) or rules.read_options.date_order
        births = to_local(*read_dates(cells, order), rules.read_options.timezone)
        cells = pa.array(births, INSTANT, from_pandas=True)
    return [pa.table({marks.MARKED_ID: typed_ids(chunk[roles.ID], rules.text_ids), mark: cells})]


def _what_can_be_read(chunk: Chunk, rules: ColumnRules) -> tuple[Chunk, ColumnRules]:
    """Rows that a condition left out stop nothing: one that cannot be read is no baseline."""
    options = rules.read_options
    bounds = "missing" if options.bounds_choice == "error" else options.bounds
    lenient = replace(rules, read_options=replace(options, text_values="missing", bounds=bounds))
    return chunk.keep(_has_readable_time(chunk, rules)), lenient


def _has_readable_time(chunk: Chunk, rules: ColumnRules) -> np.ndarray:
    """Found by halving the different times, few of which are likely to be bad."""
    readable = np.zeros(len(chunk), bool)
    with suppress(InputError):
        convert_times(chunk, roles.WHEN, rules)
        return ~readable
    which = chunk.text(roles.WHEN).fill_null("").dictionary_encode().indices.to_numpy()
    if which.max() > 0:
        for half in (which <= which.max() // 2, which > which.max() // 2):
            readable[half] = _has_readable_time(chunk.keep(half), rules)
    return readable
