"""Find the columns that describe a subject but are filled in on only some of its rows.

A condition on such a column chooses subjects, and other conditions must not lose its values.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa

from xmed._io.cells.labels import as_integers, as_text, present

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
