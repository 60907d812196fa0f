"""What reading a source shows about its cohort, gathered over its parts in any order."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa

from xmed._io.cells import as_integers, as_text, present
from xmed._io.ingest.evidence import ends

# In a row's BASELINE, the bit above those of the flags: its value is from a column of baselines.
STATED = 4
# A row's DERIVED. The second kind stands in for a result beyond a limit of measurement. The last
# two are computed: as an average or a total, or in a way that may be mere carrying forward.
OBSERVED, SUBSTITUTED, COMPUTED, UNEXPLAINED = range(4)
# Where the rows of one code and unit come from: the last of these that any of them does.
DERIVED, BLANK, MEASURED = range(3)
LEFT_OUT_AS_DERIVED = "derived or carried forward"

# The columns of the sample that are not the table's own. The first three are hashes.
SERIES, DAY, TIME = "subject and code", "day", "time"
CODE, KIND, VALUE, SEQUENCE, DATASET = "code", "kind", "value", "sequence", "dataset"
_MOST_ROWS = 100_000


@dataclass
class TrialLog:
    baseline_bits: dict[str, int] = field(default_factory=dict)  # by table, those of any row
    origins: dict[tuple[str, str], int] = field(default_factory=dict)  # by code and unit
    aside: set[tuple[str, str]] = field(default_factory=set)  # of rows kept only as baselines
    # Whole series of results, chosen by their hashes, so that any split gives the same sample.
    _sample: list[pa.Table] = field(default_factory=list)
    _rows: int = 0
    is_sampled: bool = False

    def absorb(self, later: TrialLog) -> None:
        for table, bits in later.baseline_bits.items():
            self.add_bits(table, bits)
        for key, origin in later.origins.items():
            self.add_origin(key, origin)
        self.aside |= later.aside
        self.is_sampled |= later.is_sampled
        for rows in later._sample:
            self.add_results(rows)

    def add_bits(self, table: str, bits: int) -> None:
        self.baseline_bits[table] = bits | self.baseline_bits.get(table, 0)

    def add_origin(self, key: tuple[str, str], origin: int) -> None:
        self.origins[key] = max(origin, self.origins.get(key, origin))

    def add_results(self, rows: pa.Table) -> None:
        self._sample.append(rows)
        self._rows += len(rows)
        if self._rows > 2 * _MOST_ROWS:
            self.sample()

    def sample(self) -> pa.Table:
        whole = pa.concat_tables(self._sample, promote_options="default")
        if len(whole) > _MOST_ROWS:
            series = whole[SERIES].to_numpy()
            whole = whole.filter(series <= np.partition(series, _MOST_ROWS)[_MOST_ROWS])
            self.is_sampled = True
        self._sample, self._rows = [whole], len(whole)
        return whole


# --- Find the columns that describe a subject but are filled in on only some of its rows.
#
# A condition on such a column chooses subjects, and other conditions must not lose its values.

_MOST_PAIRS = 100_000
_BLANK = 0


@dataclass(frozen=True)
class Filling:
    """How a column is filled in.

    `pairs` has the distinct hashes of a subject and a cell, for the subjects with the least hashes.
    That sample is the same however the rows are ordered and split.
    """

    pairs: np.ndarray = field(default_factory=lambda: np.empty((0, 2), np.uint64))
    varies: bool = False  # some subject has two values

    @classmethod
    def of(cls, ids: pa.Array, cells: pa.Array) -> Filling:
        rows = pa.table({"id": ids, "cell": cells}).filter(present(ids))
        distinct = rows.group_by(["id", "cell"], use_threads=False).aggregate([])
        ids, cells = (each.combine_chunks() for each in distinct.columns)
        filled = present(cells)
        if len(ids.filter(filled).unique()) < filled.sum():
            return cls(varies=True)
        hashes = np.where(filled, _hashes(cells) | 1, _BLANK)
        return cls._sampled(np.column_stack([_hashes(ids), hashes]))

    def __add__(self, other: Filling) -> Filling:
        if self.varies or other.varies:
            return Filling(varies=True)
        if not len(self.pairs):
            return other
        return self._sampled(np.concatenate([self.pairs, other.pairs]))

    @classmethod
    def _sampled(cls, pairs: np.ndarray) -> Filling:
        pairs = pairs[np.lexsort(pairs.T[::-1])]
        is_new = np.append(True, (pairs[1:] != pairs[:-1]).any(axis=1))[: len(pairs)]
        pairs = pairs[is_new][:_MOST_PAIRS]
        owners = pairs[pairs[:, 1] != _BLANK, 0]
        return cls(varies=True) if (owners[1:] == owners[:-1]).any() else cls(pairs)

    @property
    def is_sparse(self) -> bool:
        """No subject has two values, and some subject has both a value and blanks."""
        return bool((self.pairs[1:, 0] == self.pairs[:-1, 0]).any())

    @property
    def is_flag(self) -> bool:
        """Only one value is ever written, or few subjects have any: it marks rows, as Y does."""
        values = self.pairs[self.pairs[:, 1] != _BLANK, 1]
        return len(np.unique(values)) < 2 or 2 * len(values) <= len(np.unique(self.pairs[:, 0]))


def _hashes(cells: pa.Array) -> np.ndarray:
    """The same for 7 in one file and "7" in another."""
    coded = cells.dictionary_encode()
    integers = as_integers(coded.dictionary) if len(coded.dictionary) else None
    text = as_text(coded.dictionary if integers is None else integers)
    hashes = pd.util.hash_array(text.to_numpy(zero_copy_only=False), categorize=False)
    return np.append(hashes, np.uint64(_BLANK))[coded.indices.fill_null(len(hashes)).to_numpy()]


# --- What reading a source shows about the study, gathered over its parts in any order.


@dataclass
class DefinitionLog:
    # By step, the rows that it was applied to and the rows that it left out.
    rows_seen: Counter[str] = field(default_factory=Counter)
    rows_left_out: Counter[str] = field(default_factory=Counter)
    # By condition and table, one file that has the condition's column or lacks it.
    has_column: dict[tuple[str, str], str] = field(default_factory=dict)
    lacks_column: dict[tuple[str, str], str] = field(default_factory=dict)
    values_met: set[tuple[str, str]] = field(default_factory=set)  # a condition and its operand
    near_misses: set[tuple[str, str]] = field(default_factory=set)  # a condition and a text
    extremes: dict[str, np.ndarray] = field(default_factory=dict)  # of the columns put in order
    fillings: dict[str, Filling] = field(default_factory=dict)  # by column
    marks: set[str] = field(default_factory=set)
    codes: set[str] = field(default_factory=set)  # gathered only where there are patterns
    matches: set[tuple[str, str, str]] = field(default_factory=set)  # pattern, kind of code, code
    labels: dict[str, str] = field(default_factory=dict)  # of codes, where the rows hold them
    notes: dict[str, None] = field(default_factory=dict)  # warnings
    trial: TrialLog = field(default_factory=TrialLog)
    # Codes with no time: their rows, whether any has a number, and up to two of their texts.
    timeless_rows: Counter[str] = field(default_factory=Counter)
    timeless_numbers: set[str] = field(default_factory=set)
    timeless_texts: dict[str, set[str]] = field(default_factory=dict)

    def absorb(self, later: DefinitionLog) -> None:
        self.rows_seen.update(later.rows_seen)
        self.rows_left_out.update(later.rows_left_out)
        self.has_column = later.has_column | self.has_column
        self.lacks_column = later.lacks_column | self.lacks_column
        self.values_met |= later.values_met
        self.near_misses |= later.near_misses
        for name, numbers in later.extremes.items():
            self.add_extremes(name, numbers)
        for name, filling in later.fillings.items():
            self.fillings[name] = self.fillings.get(name, Filling()) + filling
        self.marks |= later.marks
        self.codes |= later.codes
        self.matches |= later.matches
        self.add_labels(later.labels)
        self.notes |= later.notes
        self.trial.absorb(later.trial)
        self.timeless_rows.update(later.timeless_rows)
        self.timeless_numbers |= later.timeless_numbers
        for code, texts in later.timeless_texts.items():
            self.timeless_texts[code] = set(
                sorted(texts | self.timeless_texts.get(code, texts))[:2]
            )

    def add_extremes(self, name: str, numbers: np.ndarray) -> None:
        self.extremes[name] = ends(np.append(numbers, self.extremes.get(name, [])))

    def add_labels(self, labels: dict[str, str]) -> None:
        for code, label in labels.items():
            self.labels[code] = min(label, self.labels.get(code, label))
