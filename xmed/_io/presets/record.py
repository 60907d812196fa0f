"""What a preset says about its standard, and what the presets' tables have in common."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from xmed._io import chunks as roles
from xmed._io.cells import as_text, is_text, map_distinct, markless, matches, read_numbers
from xmed._io.chunks import Chunk
from xmed._io.definition.qualifiers import QUALIFIER
from xmed._io.files import File
from xmed._io.options import ReadOptions
from xmed._io.tables.long import Events, Long, Lookup

_LIMIT = r"^[<>\x{2264}\x{2265}]=? *-?[\d.]+$"


@dataclass(frozen=True)
class Dictionary:
    """Files that describe codes."""

    files: Sequence[File] = ()
    code: str = ""
    label: str = ""


@dataclass(frozen=True)
class Arrangement:
    """Which of a source's files or frames are read, and as what."""

    tables: list[tuple[list[Any], Long]]
    description: str = "the table"
    dictionary: Dictionary = Dictionary()
    other_inputs: Sequence[str] = ()  # read while arranging
    time_zero: str | None = None  # where the standard's own times start
    notes: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)  # shown, but not warned of
    # Once a trial is read: for each code and unit, the unit that it is read as, or None.
    kinds: Mapping[tuple[str, str], str | None] = field(default_factory=dict)


@dataclass(frozen=True)
class Preset:
    defaults: Mapping[str, str]  # for reading options that the user left out
    arrange: Callable[[list[Any], ReadOptions], Arrangement]
    covariate_table: type[Lookup] = Lookup
    keeps_codes_without_numbers: bool = True
    table_beside: str = ""  # is read from the source's folder, though it is not named


class StandardEvents(Events):
    def _event_columns(self, chunk: Chunk) -> tuple[Chunk, dict[str, pa.Array]]:
        """A cleaned chunk with roles, and its columns for a preset to add to."""
        read_options = self.read_options
        own = {roles.WHEN: read_options.time, roles.EVENT: read_options.code}
        own |= {roles.RESULT: read_options.code_value, roles.UNIT: read_options.code_unit}
        shaped = self._with_roles(chunk, own)
        return shaped, {name: shaped[name] for name in shaped.table.column_names}

    def _cells(self, chunk: Chunk, name: str) -> pa.Array:
        # A code is never a mark of missing: NA is sodium.
        return chunk[name] if name == self.read_options.code else super()._cells(chunk, name)


def limits_in_text(text: pa.Array, value: pa.Array) -> tuple[pa.Array, np.ndarray]:
    """The standards keep a result such as <0.1 in a text column beside the number.

    The limit takes the place of that number, which may be half of it or some other stand-in.
    """
    text = as_text(text)
    is_limit = matches(text, _LIMIT)
    if not is_limit.any():
        return value, np.zeros(len(text), np.int8)
    limits = read_numbers(pc.if_else(is_limit, text, None), ".")
    filled = pa.array(limits.values, from_pandas=True)
    if is_text(value):
        filled = map_distinct(filled, markless, value.type)
    else:
        value = value.cast(pa.float64(), safe=False)
    return pc.coalesce(filled, value), limits.sides


def qualified(unit: pa.Array, qualifiers: Sequence[pa.Array]) -> pa.Array:
    texts = (as_text(each).fill_null("") for each in (unit, *qualifiers))
    return pc.binary_join_element_wise(*texts, QUALIFIER)


def files_of_table(files: Sequence[File], table: str) -> list[File]:
    """Files named like MEASUREMENT.csv or measurement_003.parquet, or in a folder of that name."""
    pattern = re.compile(rf"(?i)/{table}([-_]?\d+)?(\.[^/]*)?(/[^/]+=[^/]*)*(/[^/]+)?$")
    named = [file for file in files if pattern.search(file.url)]
    direct = [file for file in named if pattern.search("/" + file.url.rsplit("/", 1)[-1])]
    return direct or named


def asked_of_subjects(read_options: ReadOptions, usual: Sequence[str]) -> tuple[str, ...]:
    """The columns that a table of subjects supplies: those asked for, and those of conditions."""
    named = (each.name for each in read_options.where if each.name != read_options.subject)
    return tuple(dict.fromkeys((*(read_options.covariates or usual), *named)))
