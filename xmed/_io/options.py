"""Everything that a user can say about how to read a source."""

from __future__ import annotations

import codecs
import zoneinfo
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from xmed._cohort.durations import SECONDS, unit_name
from xmed._errors import InputError, listed, unknown_name

CHOICES = {
    "date_order": ("dmy", "mdy", "ymd"),
    "decimal": (".", ","),
    "bounds": ("error", "limit", "half", "missing"),
    "text_values": ("error", "missing"),
    "preset": ("meds", "omop"),
}
FIRST, CALENDAR = "first", "calendar"
_LISTS = ("values", "covariates", "missing", "not_missing")
_NAMES = ("subject", "time", "origin", "code", "code_value", "code_unit", "covariate_key", "sheet")
_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass(frozen=True)
class ReadOptions:
    subject: str | None = None
    time: str | None = None
    values: tuple[str, ...] = ()
    covariates: tuple[str, ...] = ()
    covariate_table: Any = None
    covariate_key: str | None = None
    origin: str | None = None
    time_unit: str | None = None
    timezone: str | None = None
    date_order: str | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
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
    preset: str | None = None
    storage_options: Mapping[str, Any] = field(default_factory=dict, repr=False)

    @property
    def is_events(self) -> bool:
        return bool(self.code or self.preset)

    @property
    def origin_column(self) -> str | None:
        return None if self.origin in (FIRST, CALENDAR) else self.origin


def checked_read_options(**options: Any) -> ReadOptions:
    """A checked Reading from options as users give them."""
    known = [each.name for each in fields(ReadOptions)]
    for name in options:
        if name not in known:
            raise unknown_name("option", name, known)
    given = {name: _checked(name, value) for name, value in options.items() if value is not None}
    read_options = ReadOptions(**given)
    if read_options.wide and (read_options.is_events or read_options.time):
        raise InputError(
            "A wide table has its times in the header: leave out time, code and preset."
        )
    if (read_options.code_value or read_options.code_unit) and not read_options.is_events:
        raise InputError(f"An event table also needs its column of codes: {flag('code')}.")
    both = set(read_options.values) & set(read_options.covariates)
    if both:
        raise InputError(f"{listed(sorted(both))} cannot be both a value and a covariate.")
    return read_options


def flag(option: str, value: str | None = None) -> str:
    """An option as the command line and Python spell it, for a message."""
    dashed = "--" + option.replace("_", "-")
    return f"{dashed} {value} ({option}={value!r})" if value else f"{dashed} ({option}=)"


def _checked(name: str, value: Any) -> Any:
    if name in _LISTS:
        return tuple(dict.fromkeys(str(each) for each in _several(value)))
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


_CHECKS = {
    "time_unit": _time_unit,
    "timezone": _timezone,
    "encoding": _encoding,
    "separator": _separator,
    "skip_rows": _skip_rows,
}
