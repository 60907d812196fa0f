"""Settle what the visit labels in a column of times mean."""

from __future__ import annotations

from xmed._cohort.notes import Note
from xmed._core.errors import InputError, listed
from xmed._io import chunks as roles
from xmed._io.cells.dates import DATE, DURATION, NUMBER
from xmed._io.cells.visits import (
    HYPHEN,
    Visit,
    VisitRule,
    check_bare_m,
    given_visits,
    label_key,
    read_visit,
    times_in_words,
)
from xmed._io.ingest.evidence import Evidence
from xmed._io.options import ReadOptions, flag


def settle_visits(
    found: Evidence, read_options: ReadOptions, kind: str, notes: list[str], remarks: list[str]
) -> tuple[str, VisitRule | None]:
    """The kind of the times once the user's own are counted, and the rule for labels."""
    given = {} if read_options.wide else given_visits(read_options.visit_times)
    if kind == DATE and given:
        raise InputError(
            f"Column {found.names[roles.WHEN]!r} holds dates, so {flag('visit_times')} has no "
            "labels to give times to."
        )
    labels = {label for label in found.visit_labels if label_key(label) not in given}
    visits = {label: visit for label in sorted(labels) if (visit := read_visit(label))}
    if kind == DATE or not (given or visits or kind == DURATION):
        return kind, None
    check_bare_m(visits, read_options.time_unit)
    durations = kind == DURATION
    if given:
        named = (*given.values(), *visits.values())
        durations = any(isinstance(each, Visit) and each.unit for each in named)
        kind = DURATION if durations and not read_options.time_unit else NUMBER
    unit = read_options.time_unit or ("day" if durations else None)
    rule = VisitRule(unit, given, _hyphens_separate(visits, notes), durations)
    shown = {label: rule.time(label) for label in (*read_options.visit_times, *visits)}
    times = [(label, time) for label, time in shown.items() if time is not None]
    if times:
        remarks.append(f"Labels were read as times: {times_in_words(times, unit)}.")
    return kind, rule


def _hyphens_separate(visits: dict[str, Visit], notes: list[str]) -> bool:
    """week-0, week-12 count up, but Day-1 beside Day 1 comes before it."""
    timed = {label: visit for label, visit in visits.items() if visit.unit}
    hyphenated = [label for label in timed if HYPHEN.search(label)]
    if len(hyphenated) == len(timed) or any(timed[label].amount == 0 for label in hyphenated):
        return True
    if hyphenated:
        notes.append(
            Note(
                f"The hyphen in {listed(hyphenated, 3)} was read as a minus sign.",
                f"Other labels have none. If it is not one, give times with {flag('visit_times')}.",
            )
        )
    return False
