"""Everything that a user can say about how to read a source."""

from __future__ import annotations

import codecs
import datetime
import shlex
import zoneinfo
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, get_args

from xmed._cohort.durations import SECONDS, unit_name
from xmed._cohort.select import Condition, parse_conditions
from xmed._core.errors import InputError, listed, unknown_name

DateOrder = Literal["dmy", "mdy", "ymd"]
DecimalMark = Literal[".", ","]
Bounds = Literal["error", "limit", "half", "missing"]
TextValues = Literal["error", "missing"]
StrayQuotes = Literal["error", "text"]
PresetName = Literal["meds", "omop", "sdtm", "adam"]

CHOICES = {
    "date_order": get_args(DateOrder),
    "decimal": get_args(DecimalMark),
    "bounds": get_args(Bounds),
    "text_values": get_args(TextValues),
    "stray_quotes": get_args(StrayQuotes),
    "preset": get_args(PresetName),
}
FIRST, CALENDAR = "first", "calendar"
_LISTS = ("values", "covariates", "categorical", "missing", "not_missing", "origin_event")
_NAMES = ("subject", "time", "origin", "code", "code_value", "code_unit", "covariate_key", "sheet")
_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_SINGULAR = {"skip_rows", "visit_times", "same_units", "flags", "values", "covariates"}


class JoinedName(str):
    """Several columns or dimensions that together name a subject, as one name: "site/id"."""

    @classmethod
    def of(cls, parts: Sequence[str]) -> JoinedName:
        name = cls("/".join(parts))
        name.parts = tuple(parts)
        return name

    parts: tuple[str, ...]


@dataclass(frozen=True)
class ReadOptions:
    subject: str | None = None
    time: str | None = None
    values: tuple[str, ...] = ()
    covariates: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    covariate_table: Any = None
    covariate_key: str | None = None
    origin: str | None = None
    origin_event: tuple[str, ...] = ()
    flags: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    flags_up_to_origin: bool = False
    where: tuple[Condition, ...] = ()
    keep_baselines: bool = False
    time_unit: str | None = None
    visit_times: Mapping[str, str] = field(default_factory=dict)
    timezone: str | None = None
    date_order: str | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    stray_quotes: str | None = None
    skip_rows: tuple[int, ...] = ()
    sheet: str | None = None
    missing: tuple[str, ...] = ()
    not_missing: tuple[str, ...] = ()
    bounds: str | None = None
    text_values: str | None = None
    wide: bool = False
    code: str | None = None
    code_value: str | None = None
    code_unit: str | None = None
    same_units: Mapping[str, str] = field(default_factory=dict)
    preset: str | None = None
    storage_options: Mapping[str, Any] = field(default_factory=dict, repr=False)
    sample_sheet: Any = field(default=None, repr=False)  # the covariate table, if it is of samples

    @property
    def is_events(self) -> bool:
        return bool(self.code or self.preset)

    @property
    def bounds_choice(self) -> str:
        """Any whole extract has some bounds, so a preset warns where a plain table refuses."""
        return self.bounds or ("missing" if self.preset else "error")

    @property
    def origin_column(self) -> str | None:
        return None if self.origin in (FIRST, CALENDAR) else self.origin


def checked_read_options(**options: Any) -> ReadOptions:
    """From options as users give them."""
    given = {name: _checked(name, value) for name, value in options.items() if value is not None}
    if given.get("covariates"):  # to call a column a category is to ask for it
        asked = {name.casefold() for name in given["covariates"]}
        given["covariates"] += tuple(
            n for n in given.get("categorical", ()) if n.casefold() not in asked
        )
    read_options = ReadOptions(**given)
    if read_options.wide and (read_options.is_events or read_options.time):
        raise InputError(
            "A wide table has its times in the header: leave out time, code and preset."
        )
    for name in ("code_value", "code_unit", "same_units", "flags", "origin_event"):
        if getattr(read_options, name) and not read_options.is_events:
            raise InputError(
                f"{flag(name)} is for an event table, which also needs its column of codes: "
                f"{flag('code')}."
            )
    if read_options.origin and read_options.origin_event:
        raise InputError(f"Give {flag('origin')} or {flag('origin_event')}, not both.")
    if read_options.flags_up_to_origin and (
        not read_options.flags or read_options.origin == CALENDAR
    ):
        raise InputError(
            f"{flag('flags_up_to_origin')} needs {flag('flags')} and an origin other than "
            "the calendar."
        )
    both = set(read_options.values) & set(read_options.covariates)
    if both:
        raise InputError(f"{listed(sorted(both))} cannot be both a value and a covariate.")
    return read_options


def flag(option: str, value: str | None = None) -> str:
    """An option as the command line and Python spell it, for a message."""
    name = dashed(option)
    return f"{name} {shlex.quote(value)} ({option}={value!r})" if value else f"{name} ({option}=)"


def dashed(option: str) -> str:
    """The command's flag. One that is repeated for each item is in the singular."""
    return "--" + (option[:-1] if option in _SINGULAR else option).replace("_", "-")


def _checked(name: str, value: Any) -> Any:
    if name in _LISTS:
        return tuple(dict.fromkeys(str(each) for each in _several(value)))
    if name == "subject" and isinstance(value, list | tuple):
        names = list(dict.fromkeys(map(str, value)))
        return JoinedName.of(names) if len(names) > 1 else next(iter(names), None)
    if name in _NAMES:
        return str(value)
    if name in CHOICES:
        if str(value).lower() not in CHOICES[name]:
            raise InputError(f"{name} must be one of {listed(CHOICES[name])}, not {value!r}.")
        return str(value).lower()
    return _CHECKS[name](value) if name in _CHECKS else value


def _several(value: Any) -> Iterable[Any]:
    return value if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _time_unit(value: Any) -> str:
    unit = unit_name(value)
    if unit is None:
        raise unknown_name("unit of time", value, SECONDS)
    return unit


def _timezone(value: Any) -> str:
    try:
        return zoneinfo.ZoneInfo(str(value)).key
    except (KeyError, ValueError, OSError):
        raise InputError(
            f"There is no time zone {value!r}. Use a name such as 'UTC' or 'Europe/Paris'."
        ) from None


def _encoding(value: Any) -> str:
    try:
        "".encode(value)
        return codecs.lookup(value).name
    except (LookupError, TypeError):
        raise InputError(
            f"There is no text encoding {value!r}. Use a name such as 'cp1252' or 'gbk'."
        ) from None


def _separator(value: Any) -> str:
    separator = _SEPARATORS.get(str(value).lower(), str(value))
    if len(separator) != 1 or not separator.isascii() or separator in '"\r\n':
        raise InputError(f"The separator must be one character, 'tab' or 'space', not {value!r}.")
    return separator


def _skip_rows(value: Any) -> tuple[int, ...]:
    rows = list(_several(value))
    if not all(str(row).isdecimal() and int(row) > 0 for row in rows):
        raise InputError(f"skip_rows takes line numbers that count from 1, not {value!r}.")
    return tuple(int(row) for row in rows)


def _pairs(option: str, form: str, value: Any, split: Callable[..., Any]) -> list[tuple[str, Any]]:
    """From a mapping, or from texts such as the command line gives."""
    if isinstance(value, Mapping):
        return [(str(key).strip(), each) for key, each in value.items()]
    pairs = []
    for text in _several(value):
        left, _, right = (part.strip() for part in split(str(text), "="))
        if not isinstance(text, str) or not left or not right:
            raise InputError(f"{flag(option)} takes {form}, not {text!r}.")
        pairs.append((left, right))
    return pairs


def _flags(value: Any) -> dict[str, tuple[str, ...]]:
    flags: dict[str, tuple[str, ...]] = {}
    for name, given in _pairs("flags", "NAME=PATTERN", value, str.partition):
        patterns = [str(each) for each in _several(given) if each is not None]
        if not name or not patterns or not all(patterns):
            raise InputError(f"A flag needs a name and a pattern, not {name!r} and {given!r}.")
        flags[name] = tuple(dict.fromkeys([*flags.get(name, ()), *patterns]))
    return flags


def _visit_times(value: Any) -> dict[str, str]:
    return {
        label: f"{time.total_seconds()} s" if isinstance(time, datetime.timedelta) else str(time)
        for label, time in _pairs("visit_times", "LABEL=TIME", value, str.rpartition)
    }


def _same_units(value: Any) -> dict[str, str]:
    pairs = _pairs("same_units", "SPELLING=UNIT", value, str.partition)
    same = {spelling: str(unit) for spelling, unit in pairs if spelling != unit}
    if chained := [unit for unit in same.values() if unit in same]:
        raise InputError(f"{flag('same_units')} has {listed(chained)} on both sides. Choose one.")
    return same


_CHECKS: dict[str, Callable[[Any], Any]] = {
    "flags": _flags,
    "where": parse_conditions,
    "visit_times": _visit_times,
    "same_units": _same_units,
    "time_unit": _time_unit,
    "timezone": _timezone,
    "encoding": _encoding,
    "separator": _separator,
    "skip_rows": _skip_rows,
}
