"""Conditions such as `age >= 65`. They are parsed, and never evaluated as code."""

from __future__ import annotations

import operator
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from xmed._errors import InputError

_QUOTED = r""""[^"]*"|'[^']*'|`[^`]*`"""
_NAME = rf"(?P<name>{_QUOTED}|[^=!<>]+?)"
_FORMS = [
    re.compile(form, re.IGNORECASE | re.DOTALL)
    for form in (
        _NAME + r" +(?:is +)?(?P<no>not +)?(?:blank|missing|null|empty)",
        _NAME + r" +(?P<no>not +)?in(?: +|(?=[(\[]))(?P<list>[^=!<>].*)",
        _NAME + r" *(?P<sign>==|!=|<>|<=|>=|=|<|>) *(?P<value>.*)",
    )
]
_ITEM = re.compile(rf"\s*({_QUOTED}|[^,]*?)\s*,", re.DOTALL)
_JOINED = re.compile(r"(?i)(\s(and|or)\s|[&|]).*([=<>]|\s(in|is)\s)")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_PADDED = re.compile(r"[+-]?0\d")  # 007 is a label
_DATE = re.compile(r"\d{4}-\d\d-\d\d")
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

    @property
    def instant(self) -> np.datetime64 | None:
        if not _DATE.match(self.text):
            return None
        stamp = pd.to_datetime(self.text, format="ISO8601", utc=True, errors="coerce")
        return None if pd.isna(stamp) else stamp.tz_convert(None).to_datetime64()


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

    def holds(self, values: np.ndarray) -> np.ndarray:
        """For numbers, booleans, dates or text. A blank equals nothing and has no order."""
        if values.dtype.kind in "OUST":
            at, distinct = pd.factorize(values.astype(object))
            text = pd.Series([*map(str, distinct), ""], dtype=object)
            return self._of_text(text)[at] != self.negated
        if not self.operands:
            return pd.isna(values) != self.negated
        typed = [self._like(values, each) for each in self.operands]
        if self.order:
            return _ORDERS[self.order](values, typed[0])
        return np.isin(values, np.array(typed)) != self.negated

    def absent_from(self, values: np.ndarray) -> list[Operand]:
        """The operands that equal none of the values."""
        alone = {each: Condition(self.text, self.name, (each,)) for each in self.operands}
        return [each for each, equal in alone.items() if not equal.holds(values).any()]

    def _like(self, values: np.ndarray, operand: Operand) -> Any:
        kind = values.dtype.kind
        typed = operand.instant if kind == "M" else operand.number
        if kind in "biuf" and typed is None:
            typed = _TRUTHS.get(operand.text.lower())
        if typed is None or kind not in "biufM":
            holds = {"M": "dates, such as 2020-01-31", "b": "true or false", "m": "durations"}
            raise InputError(
                f"The condition {self.text!r} cannot compare {operand.text!r} with "
                f"{self.name!r}, which holds {holds.get(kind, 'numbers')}."
            )
        return values.dtype.type(typed) if kind == "f" else typed  # 0.1 as float32 stores it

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
                f"{bad.iloc[0]!r}, which is not a {kind}. List the values to keep with 'in'."
            )
        return typed.to_numpy()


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
    if operand.number is None and operand.instant is None:
        raise InputError(
            f"In the condition {text!r}, {sign} needs a number or a date such as 2020-01-31."
        )
    return Condition(text, name, (operand,), sign)


def _operand(text: str) -> Operand:
    text = text.strip()
    return Operand(text[1:-1], quoted=True) if re.fullmatch(_QUOTED, text) else Operand(text)
