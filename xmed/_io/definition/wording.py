"""The study in words: how it was defined, whom each step left out, and what to beware of."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from xmed._cohort.definition import Note, all_meet, counted, subjects_kept
from xmed._core.errors import InputError, listed
from xmed._io import chunks as roles
from xmed._io.definition import marks, subjects, trial
from xmed._io.definition.log import LEFT_OUT_AS_DERIVED
from xmed._io.definition.reading import RESTORED, THINNED, holds_for_baselines
from xmed._io.definition.rules import (
    Definition,
    Step,
    changing_columns,
    is_on_ids,
    warnings_of_changes,
)
from xmed._io.definition.subjects import FLAGGED, FLAGGED_LATER, KEPT, LEFT_OUT, READ
from xmed._io.ingest.convert import Tally
from xmed._io.options import CALENDAR, flag
from xmed._io.tables.long import NO_TIME


def definition(study: Definition, tally: Tally, with_ids: bool = True) -> list[str]:
    """Nothing for a plain table that was read as it stands."""
    read_options = study.columns.read_options
    if not (read_options.preset or read_options.where or study.patterns or tally[subjects.AGED]):
        return list(_two_levels(study))
    lines = [*_steps(study, tally, with_ids), *_derived(study, tally), *_two_levels(study)]
    return [" ".join(line.split()) for line in lines]


def require_subjects(study: Definition, tally: Tally) -> None:
    if not tally[KEPT]:
        raise InputError(" ".join(["No subject is left.", *_steps(study, tally)]))


def _steps(study: Definition, tally: Tally, with_ids: bool = True) -> Iterator[str]:
    def shown(step: Step) -> str:
        if step.condition and is_on_ids(step.condition, study.columns.read_options):
            return step.name if with_ids else step.condition.without_ids
        if step.condition and step.covariate:
            return step.condition.in_words(subjects.covariate_attributes(study, step.covariate))
        return step.name

    # With no ids to mark them by, the rows that were left out are the only count of their subjects.
    unmarked = study.columns.names[roles.WHEN] == NO_TIME and not study.columns.read_options.subject
    lost = {
        step.name: step.rows[0] if unmarked and step.rows else tally[LEFT_OUT, step.name]
        for step in study.row_steps
    }
    left = tally[READ] + unmarked * sum(lost.values())
    yield f"Read {study.description}: {counted(left, 'subject')}."
    for name in study.exclusions:
        left -= (out := tally[LEFT_OUT, name])
        if count := tally[subjects.EXCLUDED, name]:
            some = f"{out:,} had readings, leaving {left:,}" if out else "none had readings"
            yield f"Left out {name}: {count:,}, of whom {some}."
    for step in study.row_steps:
        left -= lost[step.name]
        if step.name == LEFT_OUT_AS_DERIVED and step.rows:  # some show only among a subject's rows
            step = replace(step, rows=(step.rows[0] + tally[trial.DERIVED_ROWS], step.rows[1]))
        if step.condition or (step.rows and step.rows[0]):
            yield _row_step(step, shown(step), lost[step.name], left)
    if patterns := study.patterns.get(marks.ORIGIN_EVENT):
        out = tally[LEFT_OUT, marks.ORIGIN_EVENT]
        left -= out
        undated = tally[subjects.UNDATED_ORIGIN]
        whom = [f"{counted(out - undated, 'subject')} with none"] * (out > undated)
        whom += [f"{counted(undated, 'subject')} whose event has no date"] * bool(undated)
        fate = f": left out {' and '.join(whom)}, leaving {left:,}" * bool(out)
        yield f"Time starts at each subject's first event that matches {patterns}{fate}."
    elif origin := study.columns.timing.attrs.get("origin"):
        yield f"Time is measured from {origin}."
    for step in study.subject_steps:
        yield subjects_kept(shown(step), left, left - tally[LEFT_OUT, step.name])
        left -= tally[LEFT_OUT, step.name]


def _row_step(step: Step, name: str, out: int, left: int) -> str:
    rows, seen = step.rows or (0, 0)
    if not rows and not out:
        return all_meet(name, seen, "row")
    what = f"Kept rows where {name}: left out" if step.condition else "Left out"
    kind = "" if step.condition else f" as {step.name}"
    whom = f", and {counted(out, 'subject')}, leaving {left:,}" if out else ""
    return f"{what} {rows:,} of {counted(seen, 'row')}{kind}{whom}."


def _two_levels(study: Definition) -> Iterator[str]:
    for column, (zero, one) in study.columns.two_levels.items():
        yield f"{column.removeprefix(roles.OUTCOME)!r} is 1 for {one!r} and 0 for {zero!r}."


def _derived(study: Definition, tally: Tally) -> Iterator[str]:
    read_options = study.columns.read_options
    when = "at or before the origin" if read_options.flags_up_to_origin else "at any time"
    for name in read_options.flags:
        yield (
            f"{name!r} is true for the {tally[FLAGGED, name]:,} of {tally[KEPT]:,} subjects with "
            f"an event, {when}, that matches {study.patterns[marks.FLAGGED + name]}."
        )
    if count := tally[subjects.AGED]:
        how = "at the origin" if study.age_from == marks.BIRTH else "as recorded"
        missing = f", and is missing for {tally[KEPT] - count:,}" if count < tally[KEPT] else ""
        yield f"'age' is in years, {how}{missing}."
    yield from trial.definition_of_trial(tally)
    if count := tally[RESTORED, ""]:
        yield f"Kept {counted(count, 'row')} in spite of the conditions, to serve as baselines."


def thinning_conditions(study: Definition, tally: Tally) -> list[str]:
    """Those that may have left out a subject's baseline, and kept the subject."""
    options = study.columns.read_options
    if study.trial or options.keep_baselines or not options.time:
        return []
    return [
        step.name
        for step in study.row_steps
        if step.condition
        and tally[THINNED, step.name]
        and not holds_for_baselines(step.condition, options)
    ]


def warnings_of(study: Definition, tally: Tally) -> Iterator[str]:
    read_options = study.columns.read_options
    if not read_options.flags_up_to_origin and read_options.origin != CALENDAR:
        for name in read_options.flags:
            later, flagged = tally[FLAGGED_LATER, name], tally[FLAGGED, name]
            if 2 * later > flagged:
                yield Note(
                    f"For {later:,} of the {flagged:,} subjects flagged {name!r}, the event comes "
                    "after the origin (immortal time).",
                    "They had to survive and stay in care until the first such event, which can "
                    "make the groups differ by itself. To count only earlier events, give "
                    f"{flag('flags_up_to_origin')}.",
                )
    for name in read_options.flags:
        if tally[FLAGGED, name] in (0, tally[KEPT]):
            share = "every" if tally[FLAGGED, name] else "no"
            yield f"The flag {name!r} is true for {share} subject of the cohort."
    for condition in (step.condition for step in study.subject_steps):
        if condition and condition.order is None:
            met = subjects.MET + condition.text
            if absent := [each.text for each in condition.operands if not tally[met, each.text]]:
                said = f"No subject has {listed(absent)} as {condition.name!r}."
                if is_on_ids(condition, read_options):
                    said = Note("A condition names ids that no subject has.", place=said)
                yield said
    if count := tally[subjects.UNDATED_ORIGIN]:
        yield f"Left out {counted(count, 'subject')} whose origin event has no date or time."
    for condition in read_options.where:
        if condition.name != read_options.time and (count := tally[RESTORED, condition.text]):
            yield Note(
                f"{counted(count, 'baseline')} came from rows that fail {condition.text!r}.",
                "A baseline is found before conditions leave rows out. If such rows measure "
                "something else, test a store that `xmed ingest` makes with this condition.",
            )
    yield from trial.warnings_of_trial(tally)
    yield from warnings_of_changes(study, tally)
    changing = changing_columns(study, tally)
    for column in subjects.kept_covariates(study, tally):
        if column not in changing and (count := tally[subjects.MIXED, column]):
            yield (
                f"{column.removeprefix(roles.COVARIATE)!r} has more than one value for "
                f"{counted(count, 'subject')}, and is missing there."
            )
    if count := tally[subjects.UNREADABLE_BIRTH]:
        yield (
            f"The date of birth cannot be read for {counted(count, 'subject')}, so 'age' is "
            f"missing there. Write it as 1950-01-31, or give {flag('date_order')}."
        )
    if count := tally[subjects.UNBORN]:
        yield f"Birth is over a year after the origin for {counted(count, 'subject')}. Check it."
