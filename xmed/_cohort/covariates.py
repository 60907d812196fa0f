"""What a covariate's values stand for, where their type does not say."""

from __future__ import annotations

import json
import re
import unicodedata
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import pandas as pd
import xarray as xr

from xmed._cohort import layout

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
