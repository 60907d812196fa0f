"""Settle how the times are read: their kind, unit and origin."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from xmed._cohort.durations import SECONDS
from xmed._cohort.notes import Note
from xmed._core.errors import InputError, unknown_name
from xmed._io import chunks as roles
from xmed._io.cells.dates import DATE, NUMBER, read_dates, to_utc
from xmed._io.cells.visits import VisitRule
from xmed._io.ingest.evidence import PLAIN_NUMBER, Evidence
from xmed._io.ingest.reconcile import common_time_unit
from xmed._io.ingest.visit_rules import settle_visits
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
