"""Settle how every column is read, or say which option would settle it."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from xmed._cohort.durations import unit_name
from xmed._errors import InputError, unknown_name
from xmed._io import chunks as roles
from xmed._io.cells.dates import DATE, NUMBER, read_dates, to_utc
from xmed._io.ingest.codes import Codes, settle_codes
from xmed._io.ingest.evidence import BOOLEAN, INTEGER, TEXT, Evidence
from xmed._io.options import CALENDAR, FIRST, ReadOptions, flag
from xmed._io.source import Source


@dataclass(frozen=True)
class Timing:
    kind: str
    unit: str | None
    origin: str | None  # FIRST, roles.ORIGIN, or None for `zero`
    zero: np.datetime64
    attrs: dict[str, str]


@dataclass(frozen=True)
class ColumnRules:
    read_options: ReadOptions
    text_ids: bool
    timing: Timing
    outcomes: list[str]
    covariates: dict[str, str]  # the kind of each
    decimals: dict[str, str]
    date_orders: dict[str, str | None]
    names: dict[str, str]
    units: dict[str, str]
    codes: Codes | None = None
    joined: bool = False
    notes: list[str] = field(default_factory=list)  # warnings
    remarks: list[str] = field(default_factory=list)  # how cells were read, shown but not warned of
    value_labels: dict[str, dict[str, str]] = field(default_factory=dict)  # by column, then code

    @property
    def width(self) -> int:
        return 2 + len(self.outcomes) + len(self.covariates)


def settle(found: Evidence, source: Source) -> ColumnRules:
    read_options, notes = source.read_options, list(found.notes)
    if not found.rows:
        raise InputError("The source has no rows of data.")
    outcomes, covariates = _outcomes(found, read_options), _covariates(found, read_options)
    timing = _timing(found, read_options)
    times = [column for column in (roles.WHEN, roles.ORIGIN) if column in found.kinds]
    numeric = [column for column, kind in covariates.items() if kind == NUMBER] + outcomes
    numeric += times if timing.kind == NUMBER else []
    return ColumnRules(
        read_options,
        found.text_ids,
        timing,
        outcomes,
        covariates,
        {column: read_options.decimal or _decimal(found, column) for column in numeric},
        {c: _date_order(found, c, read_options, notes) for c in times if timing.kind == DATE},
        found.names,
        found.units,
        settle_codes(found, source, notes) if read_options.is_events else None,
        any(part.shape.is_lookup for part in source.parts),
        notes,
    )


def _outcomes(found: Evidence, read_options: ReadOptions) -> list[str]:
    if read_options.is_events:
        return [roles.RESULT]
    if read_options.values:
        return [roles.OUTCOME + name for name in read_options.values]
    # A column with a few words among its numbers is kept, so that the words are reported.
    outcomes = [
        column
        for column, kinds in found.kinds.items()
        if column.startswith(roles.OUTCOME) and kinds[NUMBER] >= max(1, kinds[TEXT])
    ]
    if not outcomes:
        raise InputError("The source has no column of numbers to use as an outcome.")
    return outcomes


def _covariates(found: Evidence, read_options: ReadOptions) -> dict[str, str]:
    prefixes = (roles.COVARIATE, roles.FLAG)
    columns = {c.partition(":")[2]: c for c in found.kinds if c.startswith(prefixes)}
    for name in read_options.covariates:
        if name not in columns:
            raise unknown_name("covariate", name, filter(None, found.header))
    chosen = (columns[name] for name in read_options.covariates or columns)
    return {column: _covariate_kind(set(found.kinds[column])) for column in chosen}


def _covariate_kind(kinds: set[str]) -> str:
    if len(kinds) == 1:
        return kinds.pop()
    return NUMBER if kinds <= {INTEGER, BOOLEAN, NUMBER} else TEXT


def _decimal(found: Evidence, column: str) -> str:
    """The column's own cells decide. For 1,234 alone, the other columns may."""
    for mark in ".,":
        if (column, mark) in found.clues:
            return mark
    elsewhere = {clue for _, clue in found.clues} & {".", ","}
    for mark in ",.":
        # A mark that divides thousands changes a value a thousandfold, so it is never inferred.
        if (column, f"{mark}?") in found.clues:
            if elsewhere == {mark} or (mark == "." and not elsewhere and not found.semicolons):
                return mark
            raise InputError(
                f"{found.clues[column, f'{mark}?']}, where {mark!r} could mark decimals or "
                f"thousands. Name the decimal mark with {flag('decimal')}: '.' or ','."
            )
    return "."


def _date_order(
    found: Evidence, column: str, read_options: ReadOptions, notes: list[str]
) -> str | None:
    clues = {clue: cell for (each, clue), cell in found.clues.items() if each == column}
    if "short year" in clues:
        notes.append(f"{clues['short year']}. Two-digit years are read as 1969 to 2068.")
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
    if kind == NUMBER and (column, "plain number") not in found.clues and not declared:
        return DATE  # all of them look like 20240131
    return kind


def _timing(found: Evidence, read_options: ReadOptions) -> Timing:
    name, kind = found.names[roles.WHEN], _kind(found, roles.WHEN, read_options) or NUMBER
    written = found.units.get(roles.WHEN, "")
    unit = read_options.time_unit or (
        "day" if kind != NUMBER else unit_name(written.split(" since")[0])
    )
    attrs = {"long_name": name, **({"units": unit or written} if unit or written else {})}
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
    elif kind == DATE:
        raise InputError(
            f"Column {name!r} holds dates, so say where time starts with {flag('origin')}: "
            "'first' for each subject's first reading, the name of a column of dates such as "
            "birth or the index date, or 'calendar'."
        )
    if kind == DATE:
        _check_zones(found, read_options)
    return Timing(kind, unit, origin, zero, attrs)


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


def _check_zones(found: Evidence, read_options: ReadOptions) -> None:
    cells = {clue: cell for (_, clue), cell in found.clues.items()}
    if "zoned" in cells and "unzoned" in cells and read_options.timezone is None:
        raise InputError(
            f"{cells['zoned']}, with a time zone. {cells['unzoned']}, without one. Name the zone "
            f"of such times with {flag('timezone')}."
        )
