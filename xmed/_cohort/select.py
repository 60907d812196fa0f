"""Choose subjects from a cohort, each with all of its readings."""

from __future__ import annotations

import operator
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmed._cohort.arrays import runs_of, unstacked
from xmed._cohort.covariates import AGE, READ_AS, TIMEZONE, in_iso_layout, likeness
from xmed._cohort.definition import DEFINITION, subjects_kept, with_steps
from xmed._cohort.layout import (
    CODE_READINGS,
    CODE_SUBJECTS,
    OBS,
    SUBJECT,
    checked_rowsize,
    covariates,
    find_covariate,
    is_events,
    remembering_order,
)
from xmed._core.errors import InputError, listed, warn


def subject_positions(cohort: xr.Dataset, ids: Any) -> np.ndarray:
    """Where the subjects with these ids are. A slice of ids includes both of its ends."""
    known = pd.Index(cohort[SUBJECT].values)
    if isinstance(ids, slice):
        try:
            return np.arange(len(known))[known.slice_indexer(ids.start, ids.stop, ids.step)]
        except (KeyError, TypeError):
            raise InputError(f"The ends of {ids} are not like the cohort's ids.") from None
    wanted = pd.Index(list(ids) if isinstance(ids, set) else np.atleast_1d(ids))
    if not known.is_unique:
        raise InputError(f"The cohort repeats subjects {listed(known[known.duplicated()])}.")
    positions = known.get_indexer(wanted)
    if (positions < 0).any():  # an id that was the text "7" is kept as the integer 7
        positions = known.astype(str).get_indexer(wanted.astype(str))
    if (positions < 0).any():
        raise InputError(f"The cohort has no subject {listed(wanted[positions < 0])}.")
    return positions


def select_where(cohort: xr.Dataset, where: str | Sequence[str] | None) -> xr.Dataset:
    """The subjects whose covariates meet every condition. Its definition counts the others."""
    conditions = parse_conditions(where)
    if not conditions:
        return cohort
    keep, steps = np.ones(len(checked_rowsize(cohort)), bool), []
    without_ids = []
    for condition in conditions:
        covariate, before = _covariate_of(condition, cohort), int(keep.sum())
        values = covariate.values
        keep &= condition.holds(values, covariate.attrs)
        if not keep.any():
            known = listed(pd.Series(values).dropna().drop_duplicates().sort_values(), 10)
            raise InputError(
                f"No subject is left where {condition.text}. {condition.name!r} has {known}."
            )
        _warn_of_absent_values(condition, values)
        text, counts = condition.in_words(covariate.attrs), (before, int(keep.sum()))
        steps.append(subjects_kept(text, *counts))
        public = condition.without_ids if _names_ids(condition, cohort) else text
        without_ids.append(subjects_kept(public, *counts))
    chosen = cohort if keep.all() else select_subjects(cohort, keep)
    chosen = chosen.copy()
    chosen.attrs = dict(cohort.attrs)  # the conditions' steps replace that of the selection
    return with_steps(chosen, steps, without_ids)


def where_without_ids(cohort: xr.Dataset, where: str | Sequence[str] | None) -> list[str]:
    """The conditions as a result may repeat them."""
    return [
        each.without_ids if _names_ids(each, cohort) else each.text
        for each in parse_conditions(where)
    ]


def _names_ids(condition: Condition, cohort: xr.Dataset) -> bool:
    return condition.is_named_as_ids or _is_on_ids(condition, cohort)


def _is_on_ids(condition: Condition, cohort: xr.Dataset) -> bool:
    ids = cohort.variables.get(SUBJECT)
    names = () if ids is None else (SUBJECT, str(ids.attrs.get("long_name", "")).casefold())
    return condition.name.casefold() in names and condition.name not in covariates(cohort)


def _covariate_of(condition: Condition, cohort: xr.Dataset) -> xr.DataArray:
    name, known = condition.name, covariates(cohort)
    if _is_on_ids(condition, cohort):
        return cohort[SUBJECT]
    if name not in known:
        alike = [each for each in known if each.casefold() == name.casefold()]
        name = alike[0] if len(alike) == 1 else name
    try:
        return find_covariate(cohort, name)
    except InputError as error:
        raise InputError(
            f"{error} A condition on a cohort chooses subjects; choose rows as the files are read."
        ) from None


def _warn_of_absent_values(condition: Condition, values: np.ndarray) -> None:
    """A misspelt value would quietly keep or lose a whole group."""
    if condition.order is None and values.dtype.kind in "OUT":
        distinct = pd.unique(values.astype(object))
        absent = [each.text for each in condition.absent_from(distinct)]
        if absent:
            warn(f"No subject has {listed(absent)} as {condition.name!r}.")
        if near_misses := condition.near_misses(distinct):
            warn(condition.warning_of(near_misses))


def select_subjects(cohort: xr.Dataset, positions_or_mask: Any) -> xr.Dataset:
    """The cohort of these subjects, in the cohort's own order. Lazy readings stay lazy."""
    rowsize = checked_rowsize(cohort)
    if isinstance(positions_or_mask, xr.DataArray) and positions_or_mask.dtype.kind == "b":
        positions_or_mask = _aligned(positions_or_mask, cohort)
    keep = _mask(positions_or_mask, len(rowsize))
    edges = np.concatenate([[0], np.cumsum(rowsize)])
    on_obs = {name: each for name, each in cohort.variables.items() if OBS in each.dims}
    stale = [CODE_READINGS, CODE_SUBJECTS] if is_events(cohort) else []
    chosen = cohort.drop_vars([*on_obs, *stale], errors="ignore")
    chosen = chosen.isel({SUBJECT: np.flatnonzero(keep)})
    # A reading is kept when an odd number of these flips are at or before it.
    flips = edges[np.flatnonzero(np.diff(keep, prepend=False, append=False))]
    kept: dict[Hashable, xr.Variable] = {}
    for names, stack in runs_of(cohort, list(on_obs)):
        own = [on_obs[name] for name in names]
        if stack is None:
            data = (_kept(each.data, each.dims.index(OBS), flips) for each in own)
            own = [xr.Variable(v.dims, d, v.attrs) for v, d in zip(own, data, strict=True)]
        else:
            own = unstacked(_kept(stack, 0, flips), [each.attrs for each in own])
        kept |= zip(names, own, strict=True)
    chosen = chosen.assign(kept)  # at once, since each assignment copies the whole Dataset
    chosen = chosen.set_coords([name for name in on_obs if name in cohort.coords])
    chosen.encoding = dict(cohort.encoding)
    if DEFINITION in cohort.attrs and not keep.all():
        step = f"Selected {keep.sum():,} of those {len(keep):,} subjects."
        chosen = with_steps(chosen, [step], [step])
    return remembering_order(chosen, selected_from=cohort)


def _aligned(mask: xr.DataArray, cohort: xr.Dataset) -> xr.DataArray:
    if mask.dims != (SUBJECT,):
        raise InputError(f"Select with a mask along {SUBJECT}, not along {listed(mask.dims)}.")
    if SUBJECT not in mask.indexes or SUBJECT not in cohort.indexes:
        return mask
    positions = mask.indexes[SUBJECT].get_indexer(cohort.indexes[SUBJECT])
    if (positions < 0).any():
        raise InputError(
            f"The mask has no subject {listed(cohort.indexes[SUBJECT][positions < 0])}."
        )
    return mask[positions]


def _mask(selection: Any, count: int) -> np.ndarray:
    if isinstance(selection, slice):
        selection = np.arange(count)[selection]
    selection = np.atleast_1d(selection)
    if selection.dtype.kind == "b":
        if selection.shape != (count,):
            raise InputError(
                f"A mask needs one entry for each of {count:,} subjects, not {selection.size:,}."
            )
        return selection
    if selection.ndim != 1 or (selection.size and selection.dtype.kind not in "iu"):
        raise InputError("Select subjects by whole-number positions, a slice or a boolean mask.")
    outside = selection[(selection >= count) | (selection < -count)]
    if outside.size:
        raise InputError(f"The cohort has {count:,} subjects: no position {listed(outside)}.")
    keep = np.zeros(count, bool)
    keep[selection.astype(np.int64)] = True
    if keep.sum() != selection.size:
        raise InputError("The selection repeats a subject, and a cohort holds each only once.")
    return keep


def _kept(data: Any, axis: int, flips: np.ndarray) -> Any:
    if not hasattr(data, "dask"):
        return _keep_runs(np.asarray(data), _runs(flips, 0, data.shape[axis]), axis)
    import dask.array as da

    edges = np.cumsum([0, *data.chunks[axis]])
    before = (slice(None),) * axis
    blocks = []
    for number in range(data.numblocks[axis]):
        runs = _runs(flips, edges[number], edges[number + 1])
        if size := int(runs[1::2].sum()):
            block = data.blocks[(*before, number)]
            chunks = (*block.chunks[:axis], (size,), *block.chunks[axis + 1 :])
            blocks.append(block.map_blocks(_keep_runs, runs, axis, chunks=chunks, meta=data._meta))
    return da.concatenate(blocks, axis) if blocks else data[(*before, slice(0))]


def _runs(flips: np.ndarray, start: int, stop: int) -> np.ndarray:
    """Lengths of the stretches from start to stop that are dropped and kept, in turn."""
    first, last = np.searchsorted(flips, start, "right"), np.searchsorted(flips, stop, "right")
    runs = np.diff([start] * (1 + first % 2), append=np.append(flips[first:last], stop))
    return runs.astype(np.min_scalar_type(runs.max()))  # they travel in the graph


def _keep_runs(block: np.ndarray, runs: np.ndarray, axis: int) -> np.ndarray:
    return block.compress(np.repeat(np.arange(len(runs)) % 2 == 1, runs.astype(np.intp)), axis)


# --- Conditions such as `age >= 65`. They are parsed, and never evaluated as code.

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
