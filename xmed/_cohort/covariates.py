"""What a covariate's values stand for, where their type does not say."""

from __future__ import annotations

import json
import math
import re
import shlex
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmed._cohort import layout
from xmed._cohort.layout import SUBJECT, stored_array
from xmed._core.errors import InputError

READ_AS = "read_as"  # an attribute of a covariate, which is one of these:
CATEGORY = "category"
AGE = "age"  # in years since birth, so that it is 65 until the 66th birthday
TIMEZONE = "timezone"  # an attribute of dates: the zone whose clocks they are on
DATE_ORDER = "date_order"  # an attribute of dates that were written day or month first
_WRITTEN_DATE = re.compile(r"(?i)\d+[ ./-]\d+[ ./-]\d+.*|\d*[ ./-]?[a-z]{3,9}[ ./-]?\d[\d ,:/-]+")
_ABBREVIATED = {"m": "male", "f": "female", "y": "yes", "n": "no"}


def with_categories(cohort: xr.Dataset, names: Hashable | Iterable[Hashable]) -> xr.Dataset:
    """The cohort in which these covariates are categories, though they hold numbers or dates."""
    if names is None:
        return cohort
    listed: Any = names if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    marked = cohort.copy()
    for name in listed:
        marked.variables[layout.find_any_covariate(cohort, name).name].attrs[READ_AS] = CATEGORY
    return marked


def in_iso_layout(text: str, attrs: Mapping[Any, Any]) -> str:
    """A date that is asked for as the covariate's file has it, such as 31/01/2020 or 31JAN2020."""
    if not _WRITTEN_DATE.fullmatch(text) or re.match(r"\d{4}-", text):
        return text
    day_first = attrs.get(DATE_ORDER) == "dmy" and not text[:4].isdigit()
    stamp = pd.to_datetime(text, format="mixed", dayfirst=day_first, errors="coerce")
    return text if pd.isna(stamp) else str(stamp).removesuffix(" 00:00:00")


def likeness(level: str) -> str:
    """What levels share if they differ only in letter case or spacing, or as M and Male do."""
    key = "".join(unicodedata.normalize("NFKC", level).casefold().replace("_", " ").split())
    key = key.removesuffix(".")
    return _ABBREVIATED.get(key, key)


def is_category(covariate: xr.DataArray) -> bool:
    """By the user's word, or since its file gives each of three or more codes a label."""
    if covariate.attrs.get(READ_AS) == CATEGORY:
        return True
    labels = json.loads(covariate.attrs.get("value_labels", "{}"))
    if not labels or covariate.dtype.kind not in "iuf":
        return False
    starts = range(0, covariate.size, 2**20)  # it may lie along the readings of a large store
    codes = {code for at in starts for code in pd.unique(covariate[at : at + 2**20].values)}
    known = {str(code).removesuffix(".0") for code in codes} - {"nan"}
    return len(known) > 2 and known <= labels.keys()


_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal")


def kind_of(variable: xr.DataArray) -> str:
    """NumPy's letter for its type. Any but those in "iufmM" holds levels."""
    if is_category(variable):
        return "O"
    kind = variable.dtype.kind
    if variable.dtype == object and stored_array(variable) is None:
        # pandas leaves numbers or dates that have gaps as objects. A store's objects are text.
        first = variable.variable[:10_000].values
        inferred = pd.api.types.infer_dtype(first[pd.notna(first)])
        kind = "f" if inferred in _NUMBERS else "M" if inferred in ("date", "datetime") else kind
    return kind


def as_numbers(values: np.ndarray, kind: str, name: Hashable) -> np.ndarray:
    try:
        if values.dtype.kind == "O":
            given = pd.Series(values)
            if kind == "f":
                return pd.to_numeric(given).to_numpy(float, na_value=np.nan)
            values = pd.to_datetime(given, utc=True).dt.tz_localize(None).to_numpy()
    except (TypeError, ValueError) as error:
        raise InputError(f"{name!r} mixes kinds of values ({error}). Convert it to one.") from None
    if kind == "M":
        values = values - np.datetime64(0, "s")
    return values / np.timedelta64(1, "D") if kind in "mM" else np.asarray(values, np.float64)


# --- Signs that a covariate is not what its type says: codes, marks of missing, split levels.

FEW = 8  # with no more distinct numbers than this, levels adjust as well as an amount does
READINGS_TO_JUDGE = 2**20  # of a covariate that changes, which may be far too long to read again
_MARK = re.compile(r"-?(9+[6-9]|9+\.9+|8{2,}|7{2,}|6{3,}|[89])|-[1-7]")
_MARK_DATES = np.array(
    ["1800-01-01", "1899-12-30", "1899-12-31", "1900-01-01", "9999-09-09", "9999-12-31"], "M8[D]"
)
_NUMBER = re.compile(r"[+-]?(0|[1-9]\d*)([.,]\d+)?")
_BOUND = re.compile(r"[<>\u2264\u2265]=? *-?[\d.,]+|[\d.,]+ *\+")
_WORDS = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_CODE_NAME = re.compile(
    r"(site|cent(re|er)|hosp(ital)?|clinic|ward|practice|school|sch|teacher|tch|region|county|"
    r"district|country|village|household|family|batch|plate|pair|stratum|strata|provider|"
    r"investigator|inv|subj|race|ethnic(ity)?|religion|marital|zip|post)(id|no|nr|num|code|cd|n)?|"
    r"id|code|icd"
)
_AMOUNT_NAME = re.compile(r"age|years?|days?|weeks?|months?|size|count|score|dose|n|rate|visits")
_MEASURE_NAME = re.compile(r"(age|weight|height|bmi)( (in )?(years|yrs|kg|cm)| at \w+)?")
_WORD_AMONG_CODES = re.compile(r"(?i)others?( .*)?|pooled|external|\d+[ -]?[a-f]")


def is_named_as_code(name: str) -> bool:
    """As site_id and School are, and school_size is not."""
    words = [word.lower() for word in _WORDS.findall(name)]
    return any(map(_CODE_NAME.fullmatch, words)) and not _is_named_as_amount(name)


def is_named_as_measure(name: str) -> bool:
    """Such a column is an amount however it is stored. A year or a dose may be meant as levels."""
    return bool(_MEASURE_NAME.fullmatch(" ".join(_WORDS.findall(name)).lower()))


def are_words_among_codes(name: str, words: Collection[str]) -> bool:
    """Whether they are levels, as "other" and "12a" are, and no stray text in an amount."""
    are_levels = bool(words) and all(map(_WORD_AMONG_CODES.fullmatch, words))
    return are_levels and not is_named_as_measure(name)


def _is_named_as_amount(name: str) -> bool:
    return any(_AMOUNT_NAME.fullmatch(word.lower()) for word in _WORDS.findall(name))


def are_many_numbers(numbers: int, words: int) -> bool:
    """Whether so many distinct numbers and words are an amount with stray text, and no category."""
    return numbers > max(FEW, 2 * words)


def as_category(name: str) -> str:
    return f"--categorical {shlex.quote(name)} (categorical=)"


def refuse_amounts_as_levels(covariate: xr.DataArray, name: str, levels: Iterable[object]) -> None:
    """One word among ages would make a level of each age, which adjusts for little."""
    if covariate.dtype.kind not in "OUT" or is_category(covariate) or is_named_as_code(name):
        return
    texts = [str(level) for level in levels]
    others = [text for text in texts if not _NUMBER.fullmatch(text)]
    words = [text for text in others if not _BOUND.fullmatch(text)]
    if not others or not are_many_numbers(len(texts) - len(others), len(words)):
        return
    if any(re.match(r"0\d", word) for word in words):  # codes such as 007
        return
    if are_words_among_codes(name, others):
        return
    numbers = pd.to_numeric(pd.Series(covariate.values), errors="coerce").to_numpy(float)
    if words == others and not is_named_as_measure(name) and behave_like_codes(name, numbers):
        return
    stray, whose = (words or others)[0], ""
    if SUBJECT in covariate.coords:
        at = int((covariate.values.astype(str) == stray).argmax())
        whose = f" for subject {covariate[SUBJECT].values[at]}"
    remedy = "--text-values missing (text_values=)" if words else "--bounds limit (bounds=)"
    raise InputError(
        f"{name!r} holds numbers, but has {stray!r}{whose}. Correct it, or read the files with "
        f"{remedy}. If it is a category, give {as_category(name)}."
    )


def alike_levels(levels: Iterable[str]) -> list[list[str]]:
    """Each set of levels that look like one."""
    alike = defaultdict(list)
    for level in sorted(levels):
        alike[likeness(level)].append(level)
    return [each for each in alike.values() if len(each) > 1]


def warning_of_alike_levels(name: str, alike: list[list[str]]) -> str:
    sets = "; ".join(" / ".join(map(repr, each)) for each in alike[:3])
    more = f" and {len(alike) - 3:,} more" if len(alike) > 3 else ""
    return f"{name!r} has separate levels that look alike: {sets}{more}."


def likely_marks(distinct: np.ndarray) -> list[str]:
    """Numbers such as 999 or -1, or dates such as 1900-01-01, that lie apart from all the others.

    Only the ends of `distinct`, which is sorted, are looked at.
    """
    if distinct.dtype.kind == "M":
        days = distinct.astype("M8[D]")
        others = days[~np.isin(days, _MARK_DATES)]
        gap = np.timedelta64(3650, "D")
        apart = (days < others[0] - gap) | (days > others[-1] + gap) if len(others) else []
        return [str(day) for day in np.intersect1d(days[apart], _MARK_DATES)]
    start, stop = 0, len(distinct)
    while stop > 2 and distinct[stop - 1] > 0 and _MARK.fullmatch(f"{distinct[stop - 1]:.7g}"):
        stop -= 1
    while stop - start > 2 and distinct[start] < 0 and _MARK.fullmatch(f"{distinct[start]:.7g}"):
        start += 1
    marks = []
    while stop < len(distinct):  # 97 may be an age, and 999 above it a mark
        gap, span = distinct[stop] - distinct[stop - 1], distinct[stop - 1] - distinct[start]
        span = span if distinct[stop] > 9 else distinct[stop - 1] - distinct[0]
        if gap > max(span / 4 if distinct[stop] > 100 else span, 3):
            marks += distinct[stop:].tolist()
            break
        stop += 1
    while start > 0:
        gap, span = distinct[start] - distinct[start - 1], distinct[stop - 1] - distinct[start]
        stands_out = gap > 4 or (start == 1 and span >= 20)  # among numbers that are not negative
        if gap > max(span, 2) or (distinct[start] >= 0 and stands_out):
            marks += distinct[:start].tolist()
            break
        start -= 1
    return [f"{mark:.7g}" for mark in sorted(marks)]


def warning_of_marks(name: str, marks: list[str]) -> str:
    options = " ".join(f"--missing {mark}" for mark in marks)
    return (
        f"{name!r} has {', '.join(marks)}, far from its other values. If missing, give {options}."
    )


def behave_like_codes(name: str, values: np.ndarray, groups: np.ndarray | None = None) -> bool:
    """Whether whole numbers name things. `groups` has each subject's group from 0, or below."""
    known = np.isfinite(values)
    if _is_named_as_amount(name) or (values[known] != np.floor(values[known])).any():
        return False
    at, levels = pd.factorize(values[known], sort=True)
    if len(levels) < 3:
        return False
    may_be_years = name.lower() == "school" and levels[0] != 1 and levels[-1] <= 25
    if is_named_as_code(name) and not may_be_years:
        return True
    if 5 * len(levels) > len(at):
        return False
    if _are_numbered(levels, np.bincount(at)):
        return True
    return groups is not None and _groups_jump(at, groups[known])


def _are_numbered(levels: np.ndarray, sizes: np.ndarray) -> bool:
    """Evenly filled from 1, 101 or 1001 up, or else long, scattered and not round."""
    span = levels[-1] - levels[0] + 1
    if levels[0] >= 1000 and span > 3 * len(levels):
        return levels[-1] > 2100 and np.mean(levels % 5 == 0) < 0.5
    thirds = np.bincount((3 * (levels - levels[0]) // span).astype(int), sizes) / sizes.sum()
    if re.fullmatch(r"[1-9]0+1", f"{levels[0]:.0f}"):
        return len(levels) >= 0.8 * span and thirds.min() > 0.2
    return levels[0] == 1 and len(levels) >= max(12, 0.8 * span) and thirds.min() > 0.25


def _groups_jump(at: np.ndarray, groups: np.ndarray) -> bool:
    """Whether a group's share at a value often lies far from its share at the neighbours.

    It changes smoothly with an amount, or at a few thresholds. From code to code it jumps.
    """
    at, groups = at[groups >= 0], groups[groups >= 0]
    sizes = np.bincount(at)
    if (filled := sizes >= 5).sum() < FEW:
        return False
    inside = groups == np.bincount(groups).argmax()
    sizes, shares = sizes[filled], np.bincount(at, inside)[filled] / sizes[filled]
    bends = np.abs(np.diff(shares, 2))
    errors = np.sqrt(inside.var() * np.convolve(1 / sizes, [1, 4, 1], "valid"))
    jumps, count = bends[bends > 2 * errors], len(bends)
    # By chance one bend in twenty is as large, and neighbouring bends share their noise.
    chance = max(4, 0.05 * count + 6 * math.sqrt(0.05 * count))
    # Clusters of subjects in one group make some small jumps in an amount too.
    large, small = (jumps > 0.3).sum(), (jumps > 0.1).sum()
    return bool(large > max(chance, count / 4) or small > max(chance, count / 2))
