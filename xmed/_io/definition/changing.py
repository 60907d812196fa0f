"""Which covariates change within subjects, and so are kept for each reading."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from xmed._cohort.definition import counted
from xmed._cohort.notes import Note
from xmed._io import chunks as roles
from xmed._io.definition.rules import Study
from xmed._io.ingest.convert import LOOKUP_ID, Tally
from xmed._io.ingest.rows import Rows

# Kinds of count, which go with a column: subjects who have it, and subjects in whom it changes.
KNOWN, CHANGES = "known", "changes"
_RARELY = 0.05  # a change in no more than this share of the subjects may well be a slip


def may_change(rows: Rows, column: str, study: Study) -> np.ndarray:
    """The subjects who have this covariate beside their readings, and not in a table of its own."""
    read_options = study.columns.read_options
    if read_options.is_events and read_options.covariates and column not in study.timeless:
        beside = rows.among(column)  # events that are no outcome have lost their times by now
    else:
        beside = rows.with_value(column, beside=roles.WHEN)
    return beside & ~rows.with_value(column, beside=LOOKUP_ID)


def changing_columns(study: Study, tally: Tally) -> list[str]:
    """A preset's usual covariate that changes only rarely is instead missing for those subjects."""
    read_options = study.columns.read_options
    unasked = read_options.preset and not read_options.covariates
    return [
        column
        for column in study.columns.covariates
        if tally[CHANGES, column] and not (unasked and _is_rare(column, tally))
    ]


def _is_rare(column: str, tally: Tally) -> bool:
    return tally[CHANGES, column] <= _RARELY * tally[KNOWN, column]


def warnings_of_changes(study: Study, tally: Tally) -> Iterator[str]:
    for column in changing_columns(study, tally):
        if _is_rare(column, tally):
            yield Note(
                f"{column.removeprefix(roles.COVARIATE)!r} changes within only "
                f"{tally[CHANGES, column]:,} of {counted(tally[KNOWN, column], 'subject')}. If it "
                "should not, correct it.",
                "It is kept for each reading, which only xmed estimate can use. The tests refuse "
                "it, and name a subject in whom it changes.",
            )
