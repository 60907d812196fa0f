"""Put the times that a wide table's headings name on one scale."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace

from xmed._core.errors import InputError, listed
from xmed._io.cells.dates import DATE, kind_of
from xmed._io.cells.numbers import read_cell
from xmed._io.cells.visits import Visit, check_bare_m, times_in_words
from xmed._io.options import flag


@dataclass(frozen=True)
class Column:
    heading: str
    time: str | float | Visit  # text is a number or date, to be read as a cell would be
    repeat: int = 0  # tells apart readings at one time


@dataclass(frozen=True)
class Headings:
    """Each outcome's columns. Their times are all text, or else all numbers in `unit`."""

    outcomes: dict[str, list[Column]]
    unit: str | None
    remarks: list[str]
    series: str = ""  # the start of numbered headings that do not have the outcome's name


def number_in(text: str) -> float:
    return read_cell(text, "," if "," in text and "." not in text else ".")[0]


def on_one_scale(outcomes: dict[str, list[Column]], time_unit: str | None) -> Headings:
    columns = [column for each in outcomes.values() for column in each]
    visits = {c.heading: c.time for c in columns if isinstance(c.time, Visit)}
    texts = {c.heading: c.time for c in columns if isinstance(c.time, str)}
    check_bare_m(visits, time_unit)
    unit = _unit(visits, time_unit)
    dated = any(kind_of(text) == DATE for text in texts.values())
    if dated and len(texts) == len(columns):
        return Headings(_distinct(outcomes), None, [])
    unitless = {h: text for h, text in texts.items() if dated or (unit and number_in(text) != 0)}
    if unitless and (dated or not time_unit):
        other = next(column.heading for column in columns if column.heading not in texts)
        advice = "Rename them" if dated else f"Name their unit with {flag('time_unit')}"
        raise InputError(
            f"The headings {listed(unitless)} are not on the same scale of time as {other!r}. "
            f"{advice}, or give their times with {flag('visit_times')}."
        )

    def number(time: str | float | Visit) -> float:
        if isinstance(time, Visit):
            return time.measured_in(unit)
        return number_in(time) if isinstance(time, str) else time

    if len(texts) < len(columns):
        outcomes = {n: [replace(c, time=number(c.time)) for c in cs] for n, cs in outcomes.items()}
    outcomes = _distinct(outcomes)
    times = [(c.heading, number(c.time)) for each in outcomes.values() for c in each]
    remark = f"Headings were read as times: {times_in_words(times, unit)}."
    plain = all(texts.get(column.heading) == column.heading for column in columns)
    return Headings(outcomes, unit, [] if plain else [remark])


def _unit(visits: dict[str, Visit], time_unit: str | None) -> str | None:
    """Durations are measured in days, but codes such as m03, m06 keep their own numbers."""
    timed = [visit for visit in visits.values() if visit.unit]
    if not timed or time_unit:
        return time_unit if timed else None
    if any(not visit.is_code for visit in timed):
        return "day"
    return Counter(visit.unit for visit in timed).most_common(1)[0][0]


def _distinct(outcomes: dict[str, list[Column]]) -> dict[str, list[Column]]:
    for columns in outcomes.values():
        seen: dict[tuple[object, int], str] = {}
        for column in columns:
            first = seen.setdefault((column.time, column.repeat), column.heading)
            if first != column.heading:
                raise InputError(
                    f"Columns {first!r} and {column.heading!r} are the same time. Give their "
                    f"times with {flag('visit_times')}, which may be the same."
                )
    return outcomes
