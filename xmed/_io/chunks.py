"""The piece of a table that readers hand on, and how they find columns by name."""

from __future__ import annotations

import importlib
import os
import shutil
import tempfile
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from types import ModuleType
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from xmed._core.errors import InputError, listed, unknown_name
from xmed._io.cells import as_text, is_text

# A chunk's columns are named for their roles. The last two are followed by the user's name.
ID = "id"
WHEN = "when"
ORIGIN = "origin"
EVENT = "event"
UNIT = "unit"
UNIT_TEXT = "unit text"
SIDE = "side"  # -1 where the value is only an upper limit, 1 where it is a lower one
HEADING = "heading"  # the column of a wide table that a cell came from
BASELINE = "baseline flag"  # marks the readings that a trial calls its baseline
# The rest of a trial's roles: how a row was derived, which one it is, and where it is from.
DERIVED, SEQUENCE, DATASET = "derivation", "sequence", "dataset"
# In a chunk of rows that can serve only as baselines: their number in a trial, or else a bit each.
UNMET = "unmet conditions"
STUDY_DAY = "study day"  # of a visit; a quarter more if it is after a dose, or less if before
VISIT = "visit"  # a hash of the time as it is written
OF_TRIALS = (BASELINE, DERIVED, SEQUENCE, DATASET, SIDE, STUDY_DAY, VISIT)
AFTER_BASELINE = "after baseline"
OUTCOME = "outcome:"
COVARIATE = "covariate:"
RESULT = f"{OUTCOME}value"  # the one outcome of an event table

_MOST_ROWS = 1_000_000
_MOST_CELLS = 6_000_000


@dataclass(frozen=True)
class Chunk:
    """Some rows of a source. `rows` numbers them as the user would find them there."""

    table: pa.Table
    rows: range | np.ndarray
    source: str
    row_word: str = "row"
    typed: bool = True  # False where every cell was text, so that "1" may be a number
    semicolons: bool = False  # such files often come from where 1.234 is above a thousand
    header: Sequence[str] = ()
    names: dict[str, str] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)  # by role, or by name in the source
    value_labels: dict[str, dict[str, str]] = field(default_factory=dict)  # by column, then code
    categories: Sequence[str] = ()  # columns whose type in the source says that they are
    notes: Sequence[str] = ()  # warnings
    remarks: Sequence[str] = ()  # how cells were read, shown but not warned of
    # How many cells were made missing, by why, column and place. With the place in the key, the
    # chunks that are made from one chunk count its cells once.
    blanked: dict[tuple[str, str, str], int] = field(default_factory=dict)
    numbered: bool = False  # the ids are only positions in this source
    gaps: bool = False  # a missing value is no reading at all
    lookup: bool = False  # describes subjects, and adds none to the cohort

    def __len__(self) -> int:
        return self.table.num_rows

    def __contains__(self, column: str) -> bool:
        return column in self._column_set

    @cached_property
    def _column_set(self) -> frozenset[str]:
        return frozenset(self.table.column_names)

    def __getitem__(self, column: str) -> pa.Array:
        cells = self.table[column]
        return cells.chunk(0) if cells.num_chunks == 1 else cells.combine_chunks()

    def text(self, column: str) -> pa.Array:
        """A column as labels, all null if the chunk lacks it."""
        return as_text(self[column] if column in self else pa.nulls(len(self)))

    def keep(self, mask: np.ndarray) -> Chunk:
        if mask.all():
            return self
        return replace(self, table=self.table.filter(mask), rows=self.rows_at(np.flatnonzero(mask)))

    def rows_at(self, positions: np.ndarray) -> np.ndarray:
        return positions + self.rows.start if isinstance(self.rows, range) else self.rows[positions]

    def with_columns(self, columns: dict[str, pa.Array]) -> Chunk:
        return replace(self, table=pa.table(columns))

    def unit_of(self, column: str) -> str:
        return self.units.get(column) or self.units.get(self.names.get(column, ""), "")

    def where(self, position: int) -> str:
        return f"{self.row_word} {self.rows[position]} of {self.source}"

    def describe(self, column: str, position: int) -> str:
        """The start of a message about one cell: its column, text, row and subject."""
        name = self.names.get(column, column.partition(":")[2])
        if HEADING in self and column.startswith(OUTCOME):
            heading = self[HEADING][position].as_py()
            name = name if heading is None else heading
        one = (self[each][position : position + 1] for each in (column, ID))
        cell, subject = ((as_text(each) if is_text(each) else each)[0].as_py() for each in one)
        shown = repr(cell if len(cell) <= 60 else f"{cell[:60]}...") if type(cell) is str else cell
        return f"Column {name!r} has {shown} in {self.where(position)} (subject {subject})"


def joined_ids(columns: Sequence[pa.Array]) -> pa.Array:
    """Missing where any part is. A slash within a part is escaped, so that no two can be alike."""
    parts = (pc.replace_substring_regex(as_text(each), r"([/\\])", r"\\\1") for each in columns)
    return pc.binary_join_element_wise(*(each.cast(pa.string()) for each in parts), "/")


@dataclass(frozen=True)
class Wanted:
    """The columns to read. With `rest`, all other named columns as well."""

    required: tuple[str, ...]
    optional: tuple[str, ...] = ()
    rest: bool = False

    def __post_init__(self) -> None:
        parts = (part for name in self.required for part in getattr(name, "parts", [name]))
        object.__setattr__(self, "required", tuple(dict.fromkeys(parts)))

    @cached_property
    def folded(self) -> frozenset[str]:
        return frozenset(map(fold, (*self.required, *self.optional)))

    def count_in(self, header: Sequence[str]) -> int:
        return len(self.folded.intersection(map(fold, header))) if self.folded else 0

    def match(self, header: Sequence[str], source: str) -> dict[str, int]:
        """The position of each column, under the name that the user typed."""
        found: dict[str, int] = {}
        names, required = NameIndex(header, source), set(self.required)
        for name in (*self.required, *self.optional):
            position = names.find(name)
            if position is not None:
                found[name] = position
            elif name in required:
                known = [each.strip()[:80] for each in header if each.strip()]
                raise InputError(f"{unknown_name('column', name, known)} (In {source}.)")
        if self.rest:
            used = set(found.values())
            for position, name in enumerate(each.strip() for each in header):
                if position in used or not name or name.startswith(("Unnamed: ", "__index_")):
                    continue
                if name in found:
                    raise _repeated(name, [name, name], source)
                found[name] = position
        return found


class NameIndex:
    """Finds names in a header: as typed if there, else ignoring letter case and spaces."""

    def __init__(self, header: Sequence[str], source: str) -> None:
        self.header, self.source = header, source
        self._positions: dict[Callable[[str], str], dict[str, list[int]]] = {}

    def find(self, name: str) -> int | None:
        for key in (str, str.strip, fold):
            if key not in self._positions:
                self._positions[key] = {}
                for position, each in enumerate(self.header):
                    self._positions[key].setdefault(key(each), []).append(position)
            positions = self._positions[key].get(key(name), [])
            if len(positions) > 1:
                raise _repeated(name, [self.header[at] for at in positions], self.source)
            if positions:
                return positions[0]
        return None


def find_name(name: str, header: Sequence[str], source: str) -> int | None:
    return NameIndex(header, source).find(name)


def _repeated(name: str, matches: list[str], source: str) -> InputError:
    return InputError(
        f"{name!r} names more than one column of {source}: {listed(matches)}. Rename one."
    )


def fold(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).strip("\ufeff").casefold().split())


def rows_per_chunk(columns: int, block_size: int | None) -> int:
    return block_size or max(1, min(_MOST_ROWS, _MOST_CELLS // max(1, columns)))


def import_extra(module: str, extra: str, what: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.replace("_", "-")
        raise InputError(
            f"Reading {what} needs {package}, from xmed's {extra!r} extra: pip install {package}"
        ) from None


# --- A path for libraries that cannot read a stream.


@contextmanager
def local_copy(file: IO[bytes]) -> Iterator[str]:
    """The file's own path if it is a plain local one, or else that of a passing copy."""
    raw = getattr(file, "f", file)
    if type(raw).__name__ == "BufferedReader" and os.path.isfile(raw.name):
        yield raw.name
        return
    with tempfile.TemporaryDirectory() as folder:
        path = os.path.join(folder, "copy")
        with open(path, "wb") as copy:
            shutil.copyfileobj(file, copy)
        yield path
