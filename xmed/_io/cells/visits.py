"""Visit labels, such as Baseline, Week 2, m06 or month_6_arm_1, as times."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from xmed._cohort.durations import SECONDS, seconds_in, unit_name
from xmed._core.errors import InputError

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
