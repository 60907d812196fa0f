"""Who is in which group, and how many subjects and readings each group has."""

from __future__ import annotations

import json
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, fields
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmed._cohort.covariates import in_iso_layout
from xmed._core.arguments import plain
from xmed._core.errors import InputError, NotTestableError, listed, unknown_name
from xmed._study.slices import in_slices, level_codes

MOST_GROUPS = 30


@dataclass(frozen=True)
class Groups:
    """The groups being compared. Each array has an entry for each label."""

    name: str
    labels: list[Any]
    subjects: np.ndarray
    readings: np.ndarray
    subjects_left_out: np.ndarray
    readings_left_out: np.ndarray
    first_time: np.ndarray
    last_time: np.ndarray

    def __len__(self) -> int:
        return len(self.labels)

    def only(self, chosen: list[int]) -> Groups:
        arrays = (getattr(self, each.name)[chosen] for each in fields(self)[2:])
        return Groups(self.name, [self.labels[index] for index in chosen], *arrays)

    def require_two_subjects(self, outcome: str) -> None:
        for label, count in zip(self.labels, self.subjects.tolist(), strict=True):
            if count < 2:
                raise NotTestableError(
                    f"Group {label!r} of {self.name!r} has {count} subject{'s' * (count != 1)} "
                    f"with a reading of {outcome}; each group needs at least two. Merge it with "
                    "another group, or leave it out with groups=."
                )

    def require_overlap(self) -> None:
        firsts, lasts = self.first_time.tolist(), self.last_time.tolist()
        for index, label in enumerate(self.labels):
            first, last = firsts[index], lasts[index]
            others_first = min(firsts[:index] + firsts[index + 1 :])
            others_last = max(lasts[:index] + lasts[index + 1 :])
            if first > others_last or last < others_first:
                raise NotTestableError(
                    f"The groups of {self.name!r} never overlap in time: {label!r} was measured "
                    f"from {first:g} to {last:g}, and the rest from {others_first:g} to "
                    f"{others_last:g}. Put all subjects on one time scale, such as time since "
                    "enrolment."
                )


def plain_label(level: Any) -> Any:
    """A level as a number or as text, so that it can be printed and stored."""
    if isinstance(level, bytes):
        return level.decode(errors="replace")
    if isinstance(level, pd.Timestamp):
        return str(level).removesuffix(" 00:00:00")
    if isinstance(level, np.floating):
        level = float(str(level))  # 0.1 in single precision is still 0.1
    level = level.item() if isinstance(level, np.number | np.bool_) else level
    if isinstance(level, float) and level.is_integer():
        return int(level)
    return level if isinstance(level, bool | int | float) else str(level)


def choose_groups(
    variable: xr.DataArray, name: Hashable, wanted: Sequence[Any] | None, fewest: int = 2
) -> tuple[np.ndarray, list[Any]]:
    """Each subject's position among the chosen groups, and their labels.

    A subject with no label gets -1, and one in a group that was not chosen gets -2.
    """
    codes, levels = level_codes(variable)
    if wanted is None and len(levels) > MOST_GROUPS:
        raise InputError(
            f"{name!r} has {len(levels):,} different values, and at most {MOST_GROUPS} groups "
            "can be compared. Bin it first, or pick some with groups=. If it is an amount, give "
            "it to xmed estimate as exposure (--exposure)."
        )
    labels = [
        plain_label(level) for level in (levels.to_numpy() if levels.dtype.kind == "f" else levels)
    ]
    names = with_value_labels(labels, variable)
    if wanted is None:
        chosen = list(range(len(labels)))
    elif isinstance(wanted, str) or not np.iterable(wanted):
        raise InputError(f"groups must list two or more of {listed(names)}, not {wanted!r}.")
    else:
        if levels.dtype.kind == "M":
            wanted = [in_iso_layout(str(each), variable.attrs) for each in wanted]
        chosen = [_position(labels, names, each, name) for each in wanted]
        if len(set(chosen)) < len(chosen) or len(chosen) > MOST_GROUPS:
            raise InputError(
                f"groups must list at most {MOST_GROUPS} different groups, not {listed(wanted)}."
            )
    if len(chosen) < fewest:
        raise InputError(
            f"{name!r} gives {'only one group' if chosen else 'no group'} "
            f"({listed(names[index] for index in chosen)}); a comparison needs at least two. "
            "Choose another column or other groups."
        )
    positions = np.full(len(labels) + 1, -2, np.int8)
    positions[chosen] = np.arange(len(chosen))
    positions[-1] = -1
    return np.concatenate([positions[part] for _, part in in_slices(codes)]), [
        names[index] for index in chosen
    ]


def with_value_labels(labels: list[Any], variable: xr.DataArray) -> list[Any]:
    """The names that a Stata or SPSS file gave the codes, if any."""
    given = json.loads(variable.attrs.get("value_labels", "{}"))
    if not any(str(code) in given for code in labels):
        return labels
    names = [given.get(str(code), str(code)) for code in labels]
    if len(set(names)) < len(names):
        return [f"{name} ({code})" for name, code in zip(names, labels, strict=True)]
    return names


def _position(labels: list[Any], names: list[Any], wanted: Any, name: Hashable) -> int:
    label = plain_label(plain(wanted))
    if label in labels:
        return labels.index(label)
    # The command line has only text to give.
    for known in (names, labels):
        if str(label) in (texts := [str(each) for each in known]):
            return texts.index(str(label))
    # Dates are asked for as the file may have them: 2020-01-31, 20200131 or 2020-01.
    if re.match(r"\d{4}(-\d\d|\d{4}$)", str(label)):
        day = plain_label(pd.to_datetime(str(label), format="ISO8601", errors="coerce"))
        if day in labels:
            return labels.index(day)
    raise unknown_name(f"{name!r} group", label, names)


# --- Which groups are set against which, and what they are called.

# In order of preference. A name such as "Placebo BID" counts, but "Controlled release" does not.
_USUAL_REFERENCES = (r"placebo\b.*", r"controls?\b(?!.?release).*", r"false|no|0")


def default_reference(labels: Sequence[Any]) -> int:
    """The position of the group named placebo or control, or that is false or 0; else the first."""
    texts = [str(label).strip().replace("_", " ") for label in labels]
    for pattern in _USUAL_REFERENCES:
        for position, text in enumerate(texts):
            if re.fullmatch(pattern, text, re.IGNORECASE):
                return position
    return 0


def reference_position(reference: Any, labels: Sequence[Any], variable: xr.DataArray) -> int:
    """Where `reference` is among the `labels` of the groups compared.

    It may be the label, the label as text in any case, or the code that a value label stands for.
    """
    wanted = plain_label(plain(reference))
    texts = [str(label) for label in labels]
    if wanted in labels:
        return list(labels).index(wanted)
    for text in (str(wanted), str(with_value_labels([wanted], variable)[0])):
        if text in texts:
            return texts.index(text)
        alike = [at for at, each in enumerate(texts) if each.casefold() == text.casefold()]
        if len(alike) == 1:
            return alike[0]
    raise InputError(
        f"The reference {wanted!r} is not one of the groups compared. Choose from: "
        f"{listed(labels, 30)}."
    )


def pairs_to_compare(n_groups: int, reference: int | None) -> list[tuple[int, int]]:
    """Every pair, or every other group with the reference. An effect is first minus second."""
    if reference is None:
        return list(combinations(range(n_groups), 2))
    return [(other, reference) for other in range(n_groups) if other != reference]
