"""Marks: small facts about a subject, which are sorted with its readings and then weighed.

A subject's rows may lie in any files, so a flag or an origin can be settled only after the sort.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from xmed._io import chunks as roles
from xmed._io.cells import present
from xmed._io.chunks import Chunk

MARK = "mark:"
MARKED_ID = "marked id"  # in place of ID: a mark adds no subject to the cohort
ORIGIN_EVENT = f"{MARK}origin event"
ASIDE = "aside:"  # before each role of a row that can serve only as a baseline
BIRTH = f"{MARK}birth"
STATED_AGE = f"{MARK}age"  # in years
# These are followed by a flag's name or by a step.
FLAGGED = f"{MARK}flagged:"
LOST_ROW = f"{MARK}lost a row:"
EXCLUDED = f"{MARK}excluded:"

# Covariates that the study supplies unless the source has its own.
AGE, BASELINE = "age", "baseline"
BIRTH_NAMES = ("birth", "birth_date", "birthdate", "date_of_birth", "dob", "birth_datetime")


@dataclass(frozen=True)
class Occurrences:
    """The codes of a chunk's rows, for patterns and searches."""

    codes: dict[str, pa.Array]  # by kind, as a row may be coded in two ways; the first has labels
    table: str = ""  # a pattern may start with this and a colon
    needs_table: bool = False  # only such patterns look here
    labels: pa.Array | None = None


def marked(chunk: Chunk, mark: str, cells: pa.Array | None = None) -> Chunk:
    """A mark for each row of a chunk with roles. Without `cells`, it keeps the rows' times."""
    kept = [roles.ID] + [roles.WHEN] * (cells is None and roles.WHEN in chunk)
    columns = {role: chunk[role] for role in kept}
    columns[mark] = pa.nulls(len(chunk)) if cells is None else cells
    names = {role: chunk.names[role] for role in kept if role in chunk.names}
    made = replace(chunk.with_columns(columns), names=names, notes=())
    return made if cells is None else made.keep(present(cells))


def marked_once(chunk: Chunk, mark: str) -> Chunk:
    """A mark for each subject of the chunk. Rows with no id are nobody's."""
    chunk = marked(chunk, mark, pa.repeat(True, len(chunk))).keep(present(chunk[roles.ID]))
    first = np.zeros(len(chunk), bool)
    subjects = chunk[roles.ID].dictionary_encode().indices.to_numpy() if len(chunk) else first[:0]
    first[np.unique(subjects, return_index=True)[1]] = True
    return chunk.keep(first)


def mark_of(chunk: Chunk) -> str | None:
    last = chunk.table.schema.field(chunk.table.num_columns - 1).name
    return last if last.startswith(MARK) else None
