"""Conditions such as `age >= 65`. They are parsed, and never evaluated as code."""

from __future__ import annotations

import operator
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from xmed._cohort.covariates import AGE, READ_AS, TIMEZONE, in_iso_layout, likeness
from xmed._core.errors import InputError, listed

_QUOTED = r""""[^"]*"|'[^']*'|`[^`]*`"""
_NAME = rf"(?P<name>{_QUOTED}|[^=!<>]+?)"
_BLANK = "(?:blank|missing|null|empty)"
# "smoker in never, missing" has a list, and "days in hospital > 3" has none.
_NO_LIST = rf"""(?![^'"`]* in +(?:.*,|{_BLANK}$))"""
_NO_SIGN = r"""(?![^,'"`(\[=!<>]+ (?:[=!<>]=?|<>) [^,]*$)"""
_FORMS = [
    re.compile(form, re.IGNORECASE | re.DOTALL)
    for form in (
        _NO_LIST + _NAME + r" +(?:is +)?(?P<no>not +)?" + _BLANK,
        _NAME + r" +(?P<no>not +)?in(?: +|(?=[(\[]))" + _NO_SIGN + r"(?P<list>[^=!<>].*)",
        _NAME + r" *(?P<sign>==|!=|<>|<=|>=|=|<|>) *(?P<value>.*)",
    )
]
_ITEM = re.compile(rf"\s*({_QUOTED}|[^,]*?)\s*,", re.DOTALL)
_JOINED = re.compile(r"(?i)(\s(and|or)\s|[&|]).*([=<>]|\s(in|is)\s)")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_PADDED = re.compile(r"[+-]?0\d")  # 007 is a label
_DATE = re.compile(r"\d{4}-\d\d($|-\d\d)|(19|20|21)\d{6}$")
_ID_NAME = re.compile(
    r"(?i)(u?subj(ect)?|pat(ient)?|person|participant)[ _.]?(id|no|nr|num|number|source_value)|"
    r"id|mrn|ssn|nhs[ _.]?(no|number)"
)
_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_TRUTHS = {"true": 1, "yes": 1, "false": 0, "no": 0}
_LONGEST = 100_000
_EXAMPLES = (
    "Write one like 'sex = F', 'age >= 65', 'site in A, B' or 'derived is blank', and give "
    "several one at a time."
)


@dataclass(frozen=True)
class Operand:
    text: str
    quoted: bool = False

    @property
    def number(self) -> int | float | None:
        if not _NUMBER.fullmatch(self.text):
            return None
        whole = self.text.lstrip("+-").isdigit() and len(self.text) < 20
        return int(self.text) if whole else float(self.text)

    def instant(self, timezone: str | None = None) -> np.datetime64 | None:
        """On the clocks of the zone, and only as precise as it is written: a month, day or time."""
        if not _DATE.match(self.text):
            return None
        stamp = pd.to_datetime(self.text, format="ISO8601", errors="coerce")
        if pd.isna(stamp):
            return None
        if stamp.tz:
            stamp = stamp.tz_convert(timezone or "UTC").tz_localize(None)
        unit = {7: "M", 8: "D", 10: "D"}.get(len(self.text), "us")
        return stamp.to_datetime64().astype(f"datetime64[{unit}]")


@dataclass(frozen=True)
class Condition:
    """An order such as "<" with one operand, or else membership. No operands stand for blank."""

    text: str
    name: str
    operands: tuple[Operand, ...] = ()
    order: str | None = None
    negated: bool = False

    @property
    def holds_for_blank(self) -> bool:
        return self.negated == bool(self.operands)

    @property
    def without_ids(self) -> str:
        """How results show the condition if its column holds the subjects' ids."""
        if not self.operands:
            return self.text
        return f"{self.name} {self.order or ('not in' if self.negated else 'in')} (ids not shown)"

    @property
    def is_named_as_ids(self) -> bool:
        """Whether its column identifies subjects, though the cohort's ids may be others."""
        return bool(_ID_NAME.fullmatch(self.name))

    def in_words(self, attrs: Mapping[Any, Any]) -> str:
        """The text, which also says how it was read if an age of 65.5 could go either way."""
        is_whole = any(isinstance(each.number, int) for each in self.operands)
        matters = is_whole and self.order not in (">=", "<") and self._by_birthdays(attrs)
        return self.text + " (in completed years)" * matters

    def holds(self, values: np.ndarray, attrs: Mapping[Any, Any] | None = None) -> np.ndarray:
        """For numbers, booleans, dates or text. A blank equals nothing and has no order.

        `attrs` are the covariate's, which may say that it is an age or give its dates' zone.
        """
        if values.dtype.kind in "OUST":
            at, distinct = pd.factorize(values.astype(object))
            text = pd.Series([*map(str, distinct), ""], dtype=object)
            return self._of_text(text)[at] != self.negated
        if not self.operands:
            return pd.isna(values) != self.negated
        pairs = (self._comparable(values, each, attrs or {}) for each in self.operands)
        if self.order:
            return _ORDERS[self.order](*next(pairs))
        found = np.zeros(len(values), bool)
        for own, operand in pairs:
            found |= own == operand
        return found != self.negated

    def absent_from(
        self, values: np.ndarray, attrs: Mapping[Any, Any] | None = None
    ) -> list[Operand]:
        """The operands that equal none of the values."""
        distinct = pd.unique(values)
        alone = {each: Condition(self.text, self.name, (each,)) for each in self.operands}
        return [each for each, equal in alone.items() if not equal.holds(distinct, attrs).any()]

    def near_misses(self, distinct: np.ndarray) -> set[str]:
        """The texts that look like an operand, as "m" looks like "M", and equal none."""
        if self.order or not self.operands or distinct.dtype.kind not in "OUT":
            return set()
        wanted = {likeness(each.text) for each in self.operands}
        others = distinct[self.holds(distinct) == self.negated]
        return {each for each in others if isinstance(each, str) and likeness(each) in wanted}

    def warning_of(self, near_misses: Iterable[str]) -> str:
        return (
            f"The condition {self.text!r} does not take {listed(sorted(near_misses), 8)} as the "
            "same. List each spelling with 'in'."
        )

    def _comparable(
        self, values: np.ndarray, operand: Operand, attrs: Mapping[Any, Any]
    ) -> tuple[np.ndarray, Any]:
        """The values and the operand, at the precision that the operand is written in."""
        kind = values.dtype.kind
        if kind == "M":
            instant = Operand(in_iso_layout(operand.text, attrs)).instant(attrs.get(TIMEZONE))
            if instant is not None:
                return values.astype(instant.dtype), instant
        number = _TRUTHS.get(operand.text.lower(), operand.number)
        if number is None or kind not in "biuf":
            holds = {"M": "dates, such as 2020-01-31", "b": "true or false", "m": "durations"}
            raise InputError(
                f"The condition {self.text!r} cannot compare {operand.text!r} with "
                f"{self.name!r}, which holds {holds.get(kind, 'numbers')}."
            )
        if kind != "f":
            return values, number
        if isinstance(number, int):
            return np.floor(values) if self._by_birthdays(attrs) else values, float(number)
        return _as_printed(values, number), values.dtype.type(number)

    def _by_birthdays(self, attrs: Mapping[Any, Any]) -> bool:
        """Whether whole ages mean completed years. "age > 0" asks who was born, infants too."""
        is_birth = self.order is not None and self.operands[0].number == 0
        return attrs.get(READ_AS) == AGE and not is_birth

    def _of_text(self, text: pd.Series) -> np.ndarray:
        if not self.operands:
            return (text == "").to_numpy()
        if self.order:
            return self.holds(self._ordered(text))
        found = text.isin([each.text for each in self.operands])
        plain = [each for each in self.operands if not each.quoted]
        if truths := {each.text.lower() for each in plain} & {"true", "false"}:
            found |= text.str.lower().isin(truths)
        numbers = {each.number for each in plain if not _PADDED.match(each.text)} - {None}
        if numbers:  # one file's 1 is another's 1.0
            found |= np.array([Operand(t).number in numbers and not _PADDED.match(t) for t in text])
        return found.to_numpy()

    def _ordered(self, text: pd.Series) -> np.ndarray:
        if self.operands[0].number is None:
            typed = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")
            typed, kind = typed.dt.tz_convert(None), "date such as 2020-01-31"
        else:
            typed, kind = pd.to_numeric(text, errors="coerce"), "number"
        if len(bad := text[typed.isna() & (text != "")]):
            raise InputError(
                f"The condition {self.text!r} needs an order, but {self.name!r} has "
                f"{bad.iloc[0]!r}, which is not a {kind}. List the values to keep with 'in', or "
                "read the files with --bounds, --text-values or --date-order."
            )
        return typed.to_numpy()


def _as_printed(values: np.ndarray, number: float) -> np.ndarray:
    """6.1 in 32 bits is 6.0999999 once it is widened, and is still meant as 6.1."""
    if number.is_integer() or abs(number) > 2**24 or float(str(np.float32(number))) != number:
        return values
    return np.where(values == np.float32(number), values.dtype.type(number), values)


def parse_conditions(where: str | Iterable[str] | None) -> tuple[Condition, ...]:
    if where is None:
        return ()
    texts = list(where) if isinstance(where, list | tuple) else [where]
    for text in texts:
        if not isinstance(text, str):
            raise InputError(f"A condition is text, not {type(text).__name__}. {_EXAMPLES}")
    return tuple(_parse(text) for text in dict.fromkeys(str(each).strip() for each in texts))


def _parse(text: str) -> Condition:
    found = next(filter(None, (form.fullmatch(text[:_LONGEST]) for form in _FORMS)), None)
    if found is None or len(text) > _LONGEST or _JOINED.search(re.sub(_QUOTED, "", text)):
        raise InputError(f"Cannot read the condition {text[:200]!r}. {_EXAMPLES}")
    parts = found.groupdict()
    name, sign = _operand(parts["name"]).text, parts.get("sign")
    negated = bool(parts.get("no")) or sign in ("!=", "<>")
    if items := parts.get("list"):
        items = items[1:-1] if items[0] + items[-1] in ("()", "[]") else items
        operands = [_operand(item) for item in _ITEM.findall(items + ",")]
        if not (operands := [each for each in operands if each.text]):
            raise InputError(f"The list in the condition {text!r} is empty. {_EXAMPLES}")
        return Condition(text, name, tuple(operands), None, negated)
    operand = _operand(parts.get("value") or "")
    if sign not in _ORDERS:
        return Condition(text, name, (operand,) if operand.text else (), None, negated)
    if operand.number is None and operand.instant() is None:
        raise InputError(
            f"In the condition {text!r}, {sign} needs a number or a date such as 2020-01-31."
        )
    return Condition(text, name, (operand,), sign)


def _operand(text: str) -> Operand:
    text = text.strip()
    return Operand(text[1:-1], quoted=True) if re.fullmatch(_QUOTED, text) else Operand(text)
