"""Settle how the times are read: their kind, unit and origin."""

from __future__ import annotations

import itertools
from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from xmed._cohort.definition import Note
from xmed._cohort.durations import SECONDS, seconds_per, unit_name
from xmed._core.errors import InputError, listed, unknown_name
from xmed._io import chunks as roles
from xmed._io.chunks import fold
from xmed._io.dates import (
    DATE,
    DURATION,
    HYPHEN,
    NUMBER,
    Visit,
    VisitRule,
    check_bare_m,
    given_visits,
    label_key,
    read_dates,
    read_visit,
    times_in_words,
    to_utc,
)
from xmed._io.ingest.evidence import BOOLEAN, INTEGER, PADDED, PLAIN_NUMBER, TEXT, TYPED, Evidence
from xmed._io.options import CALENDAR, FIRST, ReadOptions, flag


@dataclass(frozen=True)
class Timing:
    kind: str
    unit: str | None
    origin: str | None  # FIRST, roles.ORIGIN, or None for `zero`
    zero: np.datetime64
    attrs: dict[str, str]
    visits: VisitRule | None = None  # for a column of times that has labels
    date_orders: dict[str, str | None] = field(default_factory=dict)
    needs_day: bool = False  # a date with no day is missing, as the others have one


def date_order(
    found: Evidence, column: str, read_options: ReadOptions, notes: list[str]
) -> str | None:
    clues = {clue: cell for (each, clue), cell in found.clues.items() if each == column}
    if "short year" in clues:
        name = found.names.get(column, column.partition(":")[2])
        said = f"Two-digit years are read as 1969 to 2068 in {name!r}."
        notes.append(Note(said, place=f"{clues['short year']}."))
    if read_options.date_order or "unordered" not in clues:
        return read_options.date_order
    if "dmy" in clues and "mdy" in clues:
        raise InputError(
            f"The dates are in two orders. {clues['dmy']}, day first. {clues['mdy']}, month "
            "first. Write them all one way, best as 2020-01-31."
        )
    for order in ("dmy", "mdy"):
        if order in clues:
            return order
    raise InputError(
        f"{clues['unordered']}, and no date there shows whether the day or the month comes first. "
        f"Say which with {flag('date_order')}: dmy, mdy or ymd."
    )


def _kind(found: Evidence, column: str, read_options: ReadOptions) -> str | None:
    kinds = +found.kinds.get(column, Counter())
    kind = kinds.most_common(1)[0][0] if kinds else None
    declared = read_options.time_unit is not None and read_options.origin is None
    declared |= any(found.units.get(column, ()))
    if kind == NUMBER and (column, PLAIN_NUMBER) not in found.clues and not declared:
        return DATE  # all of them look like 20240131
    return kind


def settle_timing(
    found: Evidence, read_options: ReadOptions, notes: list[str], remarks: list[str]
) -> Timing:
    name, kind = found.names[roles.WHEN], _kind(found, roles.WHEN, read_options) or NUMBER
    if not found.kinds.get(roles.WHEN, Counter()).total() and not found.visit_labels:
        raise InputError(
            f"Column {name!r} is empty, so no reading has a time. Fill it in, or name another "
            f"with {flag('time')}."
        )
    kind, visits = settle_visits(found, read_options, kind, notes, remarks)
    if kind == NUMBER:
        unit, written = common_time_unit(found, read_options.time_unit, notes)
    else:
        unit = written = read_options.time_unit or "day"
    if kind == NUMBER and roles.WHEN in found.value_labels and not read_options.visit_times:
        remarks.append(f"The times are the codes of {name!r}, not what its value labels say.")
    attrs = {"long_name": name, **({"units": written} if written else {})}
    origin = None
    zero: np.datetime64 = np.datetime64(0, "us")
    if read_options.origin == FIRST:
        origin, attrs["origin"] = FIRST, "first reading"
    elif roles.ORIGIN in found.kinds:
        _check_origin_kind(found, read_options, kind)
        origin, attrs["origin"] = roles.ORIGIN, str(read_options.origin)
    elif read_options.origin_column:
        zero, attrs["origin"] = _fixed_origin(found, read_options, kind), read_options.origin_column
    elif kind == DATE and read_options.origin == CALENDAR:
        attrs["origin"] = "1970-01-01"
    elif epoch := _epoch_of_calendar(found):
        attrs["origin"] = epoch
    elif kind == DATE:
        raise InputError(
            f"Column {name!r} holds dates, so say where time starts with {flag('origin')}: "
            "'first' for each subject's first reading, the name of a column of dates such as "
            "birth or the index date, or 'calendar'."
        )
    if kind != DATE:
        return Timing(kind, unit, origin, zero, attrs, visits)
    dated = [column for column in (roles.WHEN, roles.ORIGIN) if column in found.kinds]
    check_zones(found, dated, read_options)
    orders = {column: date_order(found, column, read_options, notes) for column in dated}
    needs_day = _needs_day(found, read_options, notes, remarks)
    return Timing(kind, unit, origin, zero, attrs, None, orders, needs_day)


def _epoch_of_calendar(found: Evidence) -> str:
    """Dates in a model's calendar come as numbers, whose unit says where they start."""
    units = (unit for unit in found.units.get(roles.WHEN, ()) if unit.endswith(" calendar"))
    return next(units, "").partition(" since ")[2]


def _check_origin_kind(found: Evidence, read_options: ReadOptions, time_kind: str) -> None:
    kind = _kind(found, roles.ORIGIN, read_options)
    if kind != time_kind:
        raise InputError(
            f"The times are {time_kind}s, so the origin {read_options.origin!r} must hold "
            f"{time_kind}s too, but it holds {f'{kind}s' if kind else 'none'}."
        )


def _fixed_origin(found: Evidence, read_options: ReadOptions, time_kind: str) -> np.datetime64:
    text = str(read_options.origin)
    instant, zoned = read_dates(pa.array([text if text[:4].isdigit() else ""]), None)
    if np.isnat(instant[0]) or time_kind != DATE:
        raise unknown_name("origin", text, [FIRST, CALENDAR, *filter(None, found.header)])
    return (
        to_utc(instant, read_options.timezone)
        if read_options.timezone and not zoned[0]
        else instant
    )[0]


def check_zones(found: Evidence, columns: list[str], read_options: ReadOptions) -> None:
    cells = {clue: cell for (column, clue), cell in found.clues.items() if column in columns}
    if "zoned" in cells and "unzoned" in cells and read_options.timezone is None:
        raise InputError(
            f"{cells['zoned']}, with a time zone. {cells['unzoned']}, without one. Name the zone "
            f"of such times with {flag('timezone')}."
        )


def _needs_day(
    found: Evidence, read_options: ReadOptions, notes: list[str], remarks: list[str]
) -> bool:
    """Say where dates differ in precision, and whether times with no day must be left out."""
    clues, needs_day = found.clues, False
    for column, other in ((roles.WHEN, roles.ORIGIN), (roles.ORIGIN, roles.WHEN)):
        if cell := clues.get((column, "no day")):
            if column == roles.WHEN and (column, "day") in clues:
                needs_day = True
                notes.append(
                    Note(
                        f"Dates with no day ({found.dates_without_day:,} in all) were treated as "
                        "missing, so their readings are not used.",
                        "Other dates have a day. Complete these to keep their readings.",
                        place=f"{cell}.",
                    )
                )
            else:
                alike = (column, "day") not in clues and (
                    other not in found.kinds or (other, "no day") in clues
                )
                said = f"Dates in {found.names.get(column, column)!r} that have no day were read"
                (remarks if alike else notes).append(f"{said} as the first of the month.")
    if {"clock", "no clock"} <= {clue for of, clue in clues if of in (roles.WHEN, roles.ORIGIN)}:
        brief = SECONDS[read_options.time_unit or "day"] < SECONDS["day"]
        said = "Some dates have a clock time and some do not. Those were read as midnight."
        (notes if brief else remarks).append(said)
    return needs_day


# --- Settle what the visit labels in a column of times mean.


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


# --- Make the parts of a source agree on units, ids and covariates, or refuse the mix.

_SPELLINGS = {
    spelling: each.split()[0]
    for each in (
        "degC celsius degree_celsius degrees_celsius degree_c degrees_c deg_c degc \xb0c",
        "K kelvin degk degree_k degrees_k",
        "m meter meters metre metres",
        "dbar decibar decibars",
    )
    for spelling in each.split()[1:]
}


def check_ids(found: Evidence) -> None:
    numbered = [source for source, positions in found.numbered.items() if positions]
    if numbered and len(found.numbered) > 1:
        raise InputError(
            f"{numbered[0]} has no ids, so its subjects cannot be told from those of the other "
            f"files. Name a variable of ids with {flag('subject')}, or add one to each file."
        )
    _check_padding(found, roles.ID)
    common_value_labels(found, roles.ID)


def check_covariate(found: Evidence, column: str) -> None:
    """Numbers can join text as their spellings. Dates and truth values have too many of those."""
    kinds = set(found.kinds[column])
    if len(kinds) > 1 and not kinds <= {INTEGER, BOOLEAN, NUMBER}:
        for kind in sorted(kinds & {BOOLEAN, DATE, DURATION}):
            other = min(kinds - {kind})
            raise InputError(
                f"{found.clues[column, kind]}, of type {kind}. {found.clues[column, other]}, of "
                f"type {other}. Give the column one type throughout."
            )
    if TEXT in kinds:
        _check_padding(found, column)
    common_unit(found, column, [])
    common_value_labels(found, column)


def _check_padding(found: Evidence, column: str) -> None:
    typed, padded = (found.spans.get((column, kind)) for kind in (TYPED, PADDED))
    if typed and padded and typed[0] <= padded[1] and padded[0] <= typed[1]:
        raise InputError(
            f"{found.clues[column, PADDED]}, as text. {found.clues[column, TYPED]}, as a number, "
            "which keeps no padding zeros, so the two cannot be matched. Give the column one type "
            "throughout."
        )


def common_value_labels(found: Evidence, column: str) -> dict[str, str]:
    """The label of each code. Stata's encode, run on each file, gives each its own codes."""
    sets = [(dict(pairs), source) for pairs, source in found.value_labels.get(column, {}).items()]
    for (one, first), (other, second) in itertools.combinations(sets, 2):
        codes = {fold(label): code for code, label in other.items()}
        for code, label in one.items():
            theirs = code if code in other else codes.get(fold(label), code)
            recoded = theirs != code and theirs not in one
            if recoded or fold(other.get(theirs, label)) != fold(label):
                raise InputError(
                    f"Column {_name(found, column)!r} has {code} for {label!r} in {first}, but "
                    f"{theirs} for {other[theirs]!r} in {second}. Code the files alike."
                )
    return dict(sorted(pair for labels, _ in sets for pair in labels.items()))


def common_unit(found: Evidence, column: str, notes: list[str]) -> str:
    """The one unit that the sources give a column, or ""."""
    units = found.units.get(column, {})
    stated = sorted(filter(None, units))
    for unit in stated[1:]:
        if _standard(unit) != _standard(stated[0]):
            raise _two_units(found, column, stated[0], unit)
    if stated and "" in units:
        said = f"{_name(found, column)!r} has no unit in a file, so was taken as {stated[0]!r}."
        notes.append(Note(said, "The other files say so.", place=f"The file is {units['']}."))
    return stated[0] if stated else ""


def _standard(unit: str) -> str:
    # Letter case counts otherwise: mIU and MIU differ.
    return unit_name(unit) or _SPELLINGS.get(unit.lower().replace(" ", "_"), unit.strip())


def common_time_unit(
    found: Evidence, time_unit: str | None, notes: list[str]
) -> tuple[str | None, str]:
    """The unit that numeric times are converted to, if any, and the unit to show."""
    own = found.units.get(roles.WHEN, {})
    stated = sorted(filter(None, own))
    if not stated or not all(map(seconds_per, stated)):
        written = common_unit(found, roles.WHEN, notes)
        if written and time_unit:
            notes.append(f"Times marked as {written!r} were taken to be in {time_unit}s.")
        return time_unit, time_unit or written
    with_origin = [*stated, *filter(seconds_per, found.units.get(roles.ORIGIN, {}))]
    epochs = {unit.partition(" since ")[2].strip(): unit for unit in with_origin}
    if len(epochs) > 1:
        first, second, *_ = epochs.values()
        raise InputError(f"Times are in both {first!r} and {second!r}. Give them one start.")
    if time_unit:
        return time_unit, time_unit
    if len(set(map(seconds_per, with_origin))) > 1:
        if "" in own:
            raise _two_units(found, roles.WHEN, stated[0], "")
        return "day", "day"
    unit = unit_name(stated[0].partition(" since ")[0])
    if "" in own:
        said = f"The times of a file have no unit, and were taken to be in {stated[0]!r}."
        notes.append(Note(said, place=f"The file is {own['']}."))
    return unit, unit or stated[0]


def _two_units(found: Evidence, column: str, first: str, second: str) -> InputError:
    sources = found.units[column]
    return InputError(
        f"{_name(found, column)!r} is in {first!r} in {sources[first]}, but in "
        f"{repr(second) if second else 'no stated unit'} in {sources[second]}. Convert the files "
        "to one unit, or spell it one way."
    )


def _name(found: Evidence, column: str) -> str:
    return found.names.get(column, column.partition(":")[2])
