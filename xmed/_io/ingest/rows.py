"""All the converted rows of some subjects, in tables with different columns."""

from __future__ import annotations

from collections import defaultdict

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from xmed._io.cells.labels import is_text, present, to_mask


class Rows:
    """A row's owner is its subject, as a position in `ids`."""

    def __init__(self, tables: list[pa.Table]) -> None:
        self._tables = tables
        self.ids, owners = _ranked(pa.chunked_array([c for t in tables for c in t[0].chunks]))
        self._owners = np.split(owners, np.cumsum([len(table) for table in tables])[:-1])
        self._having: dict[str, list[int]] = defaultdict(list)
        for at, table in enumerate(tables):
            for name in table.column_names:
                self._having[name].append(at)

    def cells(self, name: str, beside: str | None = None) -> pa.Array:
        """A column, from the tables that have the column `beside`."""
        chunks = [c for at in self._having[beside or name] for c in self._tables[at][name].chunks]
        return pa.chunked_array(chunks).combine_chunks() if chunks else pa.nulls(0)

    def owners(self, name: str) -> np.ndarray:
        return np.concatenate(
            [np.empty(0, np.int64), *(self._owners[at] for at in self._having[name])]
        )

    def among(self, name: str) -> np.ndarray:
        """Which subjects have a row in a table with this column."""
        found = np.zeros(len(self.ids), bool)
        for at in self._having[name]:
            found[self._owners[at]] = True
        return found

    def with_value(self, name: str, beside: str) -> np.ndarray:
        """Which subjects have a value in this column, in a table that has the column `beside`."""
        found = np.zeros(len(self.ids), bool)
        for at in set(self._having[name]).intersection(self._having[beside]):
            found[self._owners[at][present(self._tables[at][name].combine_chunks())]] = True
        return found

    def cells_or_nulls(self, name: str, beside: str, kind: pa.DataType) -> pa.Array:
        """A column for every row of the tables that have the column `beside`."""
        tables = (self._tables[at] for at in self._having[beside])
        parts = [
            table[name].combine_chunks() if name in table.column_names else pa.nulls(len(table))
            for table in tables
        ]
        return pa.chunked_array([part.cast(kind) for part in parts], kind).combine_chunks()

    def least(self, name: str, kind: pa.DataType) -> np.ndarray:
        """Each subject's least number or earliest time, or else NaN or NaT."""
        least = to_numpy(pa.nulls(len(self.ids), kind))
        np.fmin.at(least, self.owners(name), to_numpy(self.cells(name).cast(kind)))
        return least

    def one_each(self, name: str) -> tuple[pa.Array, np.ndarray]:
        """One value for each subject, which some rows may lack, and who has other values too."""
        cells, owners = self.cells(name), self.owners(name)
        known = np.flatnonzero(present(cells))
        source = np.full(len(self.ids), -1)
        source[owners[known]] = known
        chosen, mixed = cells.take(pa.array(source, mask=source < 0)), np.zeros(len(source), bool)
        if len(known):
            differs = to_mask(pc.not_equal(cells, chosen.take(owners))) & present(cells)
            mixed[owners[differs]] = True
        return chosen, mixed

    def values_of(self, name: str, subject: int) -> list[object]:
        cells = self.cells(name).filter(self.owners(name) == subject)
        return cells.filter(present(cells)).unique().sort().to_pylist()


def _ranked(ids: pa.ChunkedArray) -> tuple[pa.Array, np.ndarray]:
    if not is_text(ids):
        distinct, owners = np.unique(ids.to_numpy(), return_inverse=True)
        return pa.array(distinct), owners
    coded = ids.combine_chunks().dictionary_encode()
    order = pc.sort_indices(coded.dictionary).to_numpy()
    return coded.dictionary.take(order), np.argsort(order)[coded.indices.to_numpy()]


def to_numpy(cells: pa.Array) -> np.ndarray:
    """With "", NaN or NaT for what is missing."""
    if is_text(cells):
        cells = cells.fill_null("")
    elif cells.null_count and pa.types.is_boolean(cells.type):
        cells = cells.cast(pa.float64())
    return cells.to_numpy(zero_copy_only=False, writable=True)
