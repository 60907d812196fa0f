"""Dates and durations as people write them."""

from __future__ import annotations

import datetime
import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from xmed._cohort.durations import SECONDS, seconds_in, unit_name
from xmed._core.errors import InputError
from xmed._io.cells import (
    as_text,
    is_numeric,
    is_text,
    map_distinct,
    matches,
    present,
    read_cell,
    to_mask,
)

NUMBER, DATE, DURATION = "number", "date", "duration"
INSTANT = pa.timestamp("us")

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    spelling: number
    for number, name in enumerate(_MONTHS.split(), 1)
    for spelling in (name, name[:3], name[:4])
}
_CLOCK = (
    r"(?:(?:t|:|,? +)(?P<h>\d\d?):(?P<min>\d\d)(?::(?P<s>\d\d)(?:[.,](?P<part>\d+))?)?"
    r" *(?P<half>[ap]m)? *(?P<zone>z|utc|gmt|[+-]\d\d(?::?\d\d)?)?)?"
)
_LAYOUTS = [
    re.compile(layout + _CLOCK, re.ASCII)
    for layout in (
        r"(?P<y>\d{4})[/.-](?P<m>\d\d?|[a-z]{3})[/.-](?P<d>\d\d?)",
        r"(?P<y>\d{4})-(?P<m>\d\d)",
        r"(?P<y>(?:19|20|21)\d\d)(?P<m>\d\d)(?P<d>\d\d)",
        r"(?P<a>\d\d?)[/.-] ?(?P<b>\d\d?)[/.-] ?(?P<c>\d{4}|\d\d)",
        r"(?P<d>\d\d?)(?:st|nd|rd|th)?[ ./-]*(?P<m>[a-z]{3,9})[ .,/-]*(?P<y>\d{4}|\d\d)",
        r"(?P<m>[a-z]{3,9})[ ./-]+(?P<d>\d\d?)(?:st|nd|rd|th)?[ ,/-]+(?P<y>\d{4}|\d\d)",
    )
]
_ANY_LAYOUT = "|".join(
    re.sub(r"\?P<\w+>", "?:", each.pattern) for each in _LAYOUTS[:2] + _LAYOUTS[3:]
)
NO_DAY = r"^\d{4}-\d\d($|[^\d./-])"
_PAST_TWELVE = r"(1[3-9]|2\d|3[01])"
_DATE_CLUES = {
    "unordered": r"^\d\d?[/.-] ?\d\d?[/.-] ?\d\d",
    "dmy": rf"^{_PAST_TWELVE}[/.-] ?\d\d?[/.-] ?\d{{4}}",
    "mdy": rf"^\d\d?[/.-] ?{_PAST_TWELVE}[/.-] ?\d{{4}}",
    "short year": (
        r"^(\d\d?[/.-] ?\d\d?[/.-] ?|\d\d?[ ./-]*\pL+[ .,/-]*|\pL+[ ./-]+\d\d?[ ,/-]+)\d\d($|\D)"
    ),
}
_ZONED = r"(?i)\d:\d\d[\d:.,]* *([ap]m)? *(z|utc|gmt|[+-]\d\d(:?\d\d)?)$"
_SAMPLE = 200


def is_date(cells: pa.Array) -> bool:
    return pa.types.is_timestamp(cells.type) or pa.types.is_date(cells.type)


def count_kinds(cells: pa.Array) -> Counter[str]:
    """How many cells, in a sample, are numbers, dates and durations."""
    cells = cells.filter(present(cells))
    if is_numeric(cells):
        return +Counter({NUMBER: min(len(cells), _SAMPLE)})
    if not is_text(cells):
        return +Counter({DATE if is_date(cells) else DURATION: min(len(cells), _SAMPLE)})
    sample = cells[:: max(1, len(cells) // _SAMPLE)].to_pylist()
    return Counter(kind for kind in map(kind_of, sample) if kind)


def kind_of(cell: str) -> str | None:
    if any(not np.isnan(read_cell(cell, mark)[0]) for mark in ".,"):
        return NUMBER
    if _fields(cell):
        return DATE
    visit = read_visit(cell)
    return DURATION if visit and visit.unit else None  # a baseline suits numbers too


def are_dates(text: pa.Array) -> np.ndarray:
    """Which cells are laid out as dates. 20240131 is a number, and 2010-14 and 1001-01 words."""
    is_month = matches(text, r"^(19|20)\d\d-(0[1-9]|1[0-2])$")
    found = matches(text, f"(?i)^(?:{_ANY_LAYOUT})$")
    found &= is_month | ~matches(text, r"^\d{4}-\d\d$")
    months = "|".join(_MONTH_NUMBERS)
    return found & (matches(text, f"(?i){months}") | ~matches(text, r"^[^:]*\pL{3}"))


def are_compact_dates(cells: pa.Array) -> bool:
    """Whether all the numbers look like 20240131."""
    cells = cells.filter(present(cells))
    pattern = r"^(19|20|21)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])$"
    return all(matches(as_text(part), pattern).all() for part in (cells[:5], cells))


def date_clues(cells: pa.Array) -> dict[str, int]:
    """Where a cell shows the order of day and month, or has or lacks a day, clock or zone."""
    if is_text(cells):
        found = {clue: matches(cells, pattern) for clue, pattern in _DATE_CLUES.items()}
        found["zoned"] = matches(cells, _ZONED)
        written = matches(cells, r"\d")
        found["unzoned"] = written & ~found["zoned"]
        found["no day"] = matches(cells, NO_DAY)
        found["day"] = written & ~found["no day"]
        found["clock"] = to_mask(pc.match_substring(cells, ":"))
        found["no clock"] = found["day"] & ~found["clock"]
    else:
        found = {"zoned" if getattr(cells.type, "tz", None) else "unzoned": present(cells)}
    return {clue: int(mask.argmax()) for clue, mask in found.items() if mask.any()}


def read_dates(cells: pa.Array, order: str | None) -> tuple[np.ndarray, np.ndarray]:
    """Instants, NaT where unreadable, and which are in UTC and not on a local clock."""
    if is_date(cells):
        zoned = np.full(len(cells), bool(getattr(cells.type, "tz", None)))
        return _instants(cells), zoned
    text = as_text(cells)
    for zone in (None, "UTC"):
        with suppress(pa.ArrowInvalid):
            return _instants(text.cast(pa.timestamp("us", zone))), np.full(len(text), bool(zone))
    instants = map_distinct(text, lambda cell: _read_date(cell, order), INSTANT)
    return _instants(instants), matches(text, _ZONED)


def _instants(cells: pa.Array) -> np.ndarray:
    return cells.cast(INSTANT, safe=False).to_numpy(zero_copy_only=False, writable=True)


def to_utc(local: np.ndarray, timezone: str) -> np.ndarray:
    """NaT for a clock time that a change to or from summer time skips or repeats."""
    zoned = pd.DatetimeIndex(local).tz_localize(timezone, ambiguous="NaT", nonexistent="NaT")
    return zoned.tz_convert(None).to_numpy("datetime64[us]")


def to_local(instants: np.ndarray, zoned: np.ndarray | bool, timezone: str | None) -> np.ndarray:
    """What the zone's clocks show. Instants that are not `zoned` are on those clocks already."""
    if timezone is None or not np.any(zoned):
        return instants
    local = pd.DatetimeIndex(instants, tz="UTC").tz_convert(timezone).tz_localize(None)
    return np.where(zoned, local.to_numpy("datetime64[us]"), instants)


def years_between(birth: np.ndarray, instant: np.ndarray) -> np.ndarray:
    """Ages in mean years, held so that their whole part is the number of birthdays passed."""
    days = birth.astype("M8[D]"), instant.astype("M8[D]")
    first_month = days[0].astype("M8[M]")
    months = days[1].astype("M8[M]") - first_month
    years = np.where(np.isnat(months), 0, months.astype(np.int64) // 12)
    # 29 February falls on 1 March in other years.
    years -= first_month + (12 * years).astype("m8[M]") + (days[0] - first_month) > days[1]
    mean_years = (instant - birth) / np.timedelta64(round(SECONDS["year"]), "s")
    return np.clip(mean_years, years, years + 1 - 1e-9)


def is_written(cells: pa.Array) -> np.ndarray:
    """Which cells hold something other than a spelling of missing."""
    if not is_text(cells):
        return present(cells)
    digits = to_mask(pc.match_substring_regex(cells, r"\d"))
    words = map_distinct(pc.if_else(digits, None, cells), _is_word, pa.bool_())
    return digits | to_mask(words)


def _is_word(cell: str) -> bool:
    value, _, unreadable = read_cell(cell, ".")
    return unreadable or not np.isnan(value)


def _fields(cell: str) -> dict[str, str] | None:
    cell = " ".join(cell.lower().split())
    for layout in _LAYOUTS:
        if found := layout.fullmatch(cell):
            fields = found.groupdict("")
            month = fields.get("m", "0")
            return fields if month.isdigit() or month in _MONTH_NUMBERS else None
    return None


def _read_date(cell: str, order: str | None) -> datetime.datetime | None:
    fields = _fields(cell)
    if fields is None:
        return None
    if "a" in fields:
        fields.update(zip(order or "ymd", (fields["a"], fields["b"], fields["c"]), strict=True))
    year, hour = int(fields["y"]), int(fields["h"] or 0)
    if len(fields["y"]) <= 2:
        year += 1900 if year >= 69 else 2000
    if fields["half"] and hour <= 12:
        hour = hour % 12 + 12 * (fields["half"] == "pm")
    month = _MONTH_NUMBERS.get(fields["m"]) or int(fields["m"])
    clock = (hour, int(fields["min"] or 0), int(fields["s"] or 0), int(f"{fields['part']:0<6.6}"))
    shift = -_offset(fields["zone"])
    if clock == (24, 0, 0, 0):  # the end of the day
        clock, shift = (0, 0, 0, 0), shift + datetime.timedelta(days=1)
    try:
        return datetime.datetime(year, month, int(fields.get("d", 1)), *clock) + shift
    except (ValueError, OverflowError):
        return None


def _offset(zone: str) -> datetime.timedelta:
    if not zone.startswith(("+", "-")):
        return datetime.timedelta()
    offset = datetime.timedelta(hours=int(zone[1:3]), minutes=int(zone[3:].lstrip(":") or 0))
    return -offset if zone[0] == "-" else offset


# --- Visit labels, such as Baseline, Week 2, m06 or month_6_arm_1, as times.

_NUMBER = r"(\d+\.?\d*|\.\d+)"
_UNIT_FIRST = re.compile(rf"([a-z]+)(?:\.(?=\d))? *([+-]?){_NUMBER}")
_UNIT_LAST = re.compile(rf"([+-]?){_NUMBER}[ -]*([a-z]+)")
_BASELINE = re.compile(r"base ?line|base|bl|bsl")
# REDCap's arm, a visit's serial number, and words that say nothing of the time.
_PADDING = re.compile(
    r" arm \d+$|^v(?:isit)? ?\d+[ :,/-]+(?=[a-z])|\b(?:visit|follow[ -]?up|fu|at|assessment)\b"
)
_BRACKETED = re.compile(r"(.*?) *\((.*)\)")
HYPHEN = re.compile(r"(?<=[^\W\d_])-(?=\d)")  # in week-12 it may or may not be a minus sign
_SHOWN = 12


class Visit(NamedTuple):
    amount: float
    unit: str | None  # None for a baseline, which is zero in any unit
    written: str = ""  # the unit as the label has it
    is_code: bool = False  # a letter or two before the number, as in m06

    def measured_in(self, unit: str | None) -> float:
        if self.unit in (None, unit) or (self.written, unit) == ("m", "minute"):
            return self.amount
        return self.amount * SECONDS[str(self.unit)] / SECONDS[str(unit)]


def read_visit(label: str) -> Visit | None:
    """The time that a label names. A hyphen before a number is a minus sign here."""
    text = " ".join(label.casefold().replace("_", " ").replace("\u2212", "-").split())
    if bracketed := _BRACKETED.fullmatch(text):
        return read_visit(bracketed[1]) or read_visit(bracketed[2])
    text = _PADDING.sub("", text).strip()
    if _BASELINE.fullmatch(text):
        return Visit(0.0, None)
    if found := _UNIT_FIRST.fullmatch(text):
        written, sign, number = found.groups()
        if written in ("s", "ms"):  # S1 is a screening or a session
            return None
    elif found := _UNIT_LAST.fullmatch(text):
        sign, number, written = found.groups()
    else:
        seconds = seconds_in(text)
        return None if seconds is None else Visit(seconds, "second")
    unit = "month" if written in ("m", "mth", "mths") else unit_name(written)
    is_code = len(written) < 3 and text.startswith(written)
    return Visit(float(sign + number), unit, written, is_code) if unit else None


def label_key(label: str) -> str:
    """What is compared when a label is sought among those that the user gave times for."""
    return re.sub(r"^(-?\d+)\.0*$", r"\1", " ".join(label.casefold().split()))


def given_visits(visit_times: Mapping[str, str]) -> dict[str, float | Visit]:
    """The user's times by label: plain numbers, and durations."""
    given: dict[str, float | Visit] = {}
    for label, time in visit_times.items():
        try:
            amount = given[label_key(label)] = float(time)
        except ValueError:
            amount = math.nan if (seconds := seconds_in(time)) is None else seconds
            given[label_key(label)] = Visit(amount, "second")
        if not math.isfinite(amount):
            raise InputError(
                f"The time of the visit {label!r} must be a number or a duration such as '2w' or "
                f"'6 months', not {time!r}. To leave a visit out, name it with --missing "
                "(missing=)."
            )
    return given


def check_bare_m(visits: Mapping[str, Visit], time_unit: str | None) -> None:
    """m06 is month 6, unless the other times are short enough for it to be minute 6."""
    if time_unit == "minute":  # which settles it
        return
    bare = [label for label, visit in visits.items() if visit.written == "m"]
    units = {time_unit, *(visit.unit for visit in visits.values() if visit.written)}
    if bare and any(unit and SECONDS[unit] < SECONDS["day"] for unit in units):
        raise InputError(
            f"In {min(bare)!r}, 'm' could be months or minutes. Write 'mo' or 'min', or give "
            "--time-unit minute (time_unit='minute')."
        )


@dataclass(frozen=True)
class VisitRule:
    """How the labels in a column of times are read."""

    unit: str | None = None
    given: dict[str, float | Visit] = field(default_factory=dict)
    hyphens_separate: bool = False
    reads_durations: bool = False

    def time(self, label: str) -> float | None:
        visit = self.given.get(label_key(label))
        if visit is None:
            visit = read_visit(HYPHEN.sub(" ", label) if self.hyphens_separate else label)
            if visit is None or (visit.unit and not self.reads_durations):
                return None
        return visit.measured_in(self.unit) if isinstance(visit, Visit) else visit


def times_in_words(times: Iterable[tuple[str, float]], unit: str | None) -> str:
    """Labels and their times in order, such as "'bl' = 0, 'm06' = 6 (months)"."""
    pairs = [f"{label!r} = {time:g}" for time, label in sorted((t, each) for each, t in times)]
    if len(pairs) > _SHOWN:
        pairs[_SHOWN - 2 : -1] = [f"{len(pairs) - _SHOWN + 1:,} more"]
    return ", ".join(pairs) + (f" ({unit}s)" if unit else "")
