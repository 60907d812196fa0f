"""What a cohort records of its study: its definition in words, and a trial's baselines."""

from __future__ import annotations

import re
from collections.abc import Sequence

import xarray as xr

from xmed._cohort import layout
from xmed._cohort.layout import AFTER_BASELINE, IS_BASELINE, NOTES
from xmed._core.errors import warn

DEFINITION = "definition"  # an attribute, with a sentence on each line
DROPPED_BOUNDS = "dropped_bounds"  # an attribute, as JSON: each outcome's share of "<0.1"
THINNED_BY = "thinned_by"  # an attribute: conditions that may have left out baseline readings
# Attributes of IS_BASELINE: how baselines were found, and the column that also held them.
RULE, STATED_IN = "rule", "stated_in"
LAST_READING = "the last reading up to time zero"
FLAGGED_READING = "the reading that the baseline flag marks"
BASE = "BASE"  # ADaM's column of baselines
SET_ASIDE = -1e30  # the time of a reading that is neither tested nor a baseline


def definition_of(cohort: xr.Dataset) -> list[str]:
    """How the cohort was defined, with the subjects left out at each step."""
    return str(cohort.attrs.get(DEFINITION, "")).splitlines()


def definition_without_ids(cohort: xr.Dataset) -> list[str]:
    """The definition as results repeat it: a condition on the subjects' ids names none."""
    if DEFINITION + WITHOUT_IDS in cohort.attrs:
        return str(cohort.attrs[DEFINITION + WITHOUT_IDS]).splitlines()
    return definition_of(cohort)


def with_steps(cohort: xr.Dataset, steps: Sequence[str], without_ids: Sequence[str]) -> xr.Dataset:
    """The cohort with more lines in its definition."""
    lines = [*definition_of(cohort), *steps], [*definition_without_ids(cohort), *without_ids]
    return cohort.assign_attrs(as_attributes(DEFINITION, *lines))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def all_meet(condition: str, count: int, noun: str) -> str:
    whom = f"The one {noun} meets" if count == 1 else f"All {counted(count, noun)} meet"
    return f"{whom} the condition {' '.join(condition.split())}."


def subjects_kept(condition: str, before: int, after: int) -> str:
    if after == before:
        return all_meet(condition, before, "subject")
    return (
        f"Kept subjects where {' '.join(condition.split())}: left out {before - after:,} of "
        f"{before:,}, leaving {after:,}."
    )


def has_marked_baselines(cohort: xr.Dataset) -> bool:
    return layout.is_events(cohort) and IS_BASELINE in cohort.variables


def baseline_rule(cohort: xr.Dataset) -> str:
    if not has_marked_baselines(cohort):
        return LAST_READING
    return str(cohort.variables[IS_BASELINE].attrs.get(RULE, FLAGGED_READING))


def with_flagged_baseline(cohort: xr.Dataset) -> xr.Dataset:
    """The cohort in which a trial's baseline is its last reading up to time zero.

    Other readings that do not follow the baseline get the time SET_ASIDE.
    """
    if not has_marked_baselines(cohort):
        return cohort
    flagged, time = cohort.variables[IS_BASELINE].astype(bool), cohort.variables[layout.TIME]
    if AFTER_BASELINE in cohort.variables:
        later = cohort.variables[AFTER_BASELINE].astype(bool) & (time > 0)
        moved = time.astype(float).where(later | time.isnull(), SET_ASIDE).where(~flagged, 0)
    else:  # format 1, in which a subject may have flagged readings at several times
        moved = time.astype(float).where(flagged | ~(time <= 0), SET_ASIDE)
        moved = moved.where(~flagged | (time <= 0), 0)
    plain = cohort.drop_vars([IS_BASELINE, AFTER_BASELINE], errors="ignore")
    return plain.assign({layout.TIME: time.copy(data=moved.data)})


def without_lone_baselines(cohort: xr.Dataset) -> xr.Dataset:
    """The cohort in which a baseline that is no reading has no code, and so is not counted."""
    if not has_marked_baselines(cohort):
        return cohort
    code, time = cohort.variables[layout.CODE], cohort.variables[layout.TIME]
    lone = cohort.variables[IS_BASELINE].astype(bool) & time.isnull()
    return cohort.assign({layout.CODE: code.copy(data=code.where(~lone, -1).data)})


# --- What a cohort records of how it was read, and the form of it that a result may repeat.

# After an attribute's name, for a second attribute that has the same lines without any ids.
WITHOUT_IDS = "_without_ids"
_MOST_WARNINGS = 10
_SUBJECT_IN_FORMAT_1 = re.compile(r" \(subject .*?\)(?=[,.:; ]|$)", re.MULTILINE)


class Note(str):
    """A warning in three parts. As text it is all of them, and plain text is all headline.

    The `headline` is the one line that is warned of. `xmed info` adds the `detail` and the
    `place`, such as a cell, file or subject. Results leave out the place, which may hold an id.
    """

    headline: str
    without_ids: str

    def __new__(cls, headline: str, detail: str = "", *, place: str = "") -> Note:
        note = super().__new__(cls, " ".join(filter(None, (headline, detail, place))))
        note.headline, note.without_ids = headline, f"{headline} {detail}".strip()
        return note


def warn_of(notes: Sequence[str]) -> None:
    """One line for each note."""
    headlines = list(dict.fromkeys(getattr(note, "headline", note) for note in notes))
    if (more := len(headlines) - _MOST_WARNINGS) > 0:
        headlines[_MOST_WARNINGS:] = [f"There are {more:,} more warnings in the cohort's 'notes'."]
    for number, headline in enumerate(headlines, 1):
        warn(headline, has_detail=number == len(headlines) and headlines != list(notes))


def as_attributes(name: str, lines: Sequence[str], without_ids: Sequence[str]) -> dict[str, str]:
    whole, public = "\n".join(lines), "\n".join(without_ids)
    attrs = {name: whole} if lines else {}
    return attrs | ({name + WITHOUT_IDS: public} if public != whole else {})


def note_attributes(notes: Sequence[str]) -> dict[str, str]:
    return as_attributes(NOTES, notes, [getattr(note, "without_ids", note) for note in notes])


def notes_without_ids(cohort: xr.Dataset) -> list[str]:
    if NOTES + WITHOUT_IDS in cohort.attrs:
        return str(cohort.attrs[NOTES + WITHOUT_IDS]).splitlines()
    return _SUBJECT_IN_FORMAT_1.sub("", str(cohort.attrs.get(NOTES, ""))).splitlines()
