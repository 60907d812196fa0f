"""What a cohort records of how it was read, and the form of it that a result may repeat."""

from __future__ import annotations

import re
from collections.abc import Sequence

import xarray as xr

from xmed._cohort.layout import NOTES
from xmed._core.errors import warn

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
