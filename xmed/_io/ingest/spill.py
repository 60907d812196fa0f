"""Arrow tables, chunks and arrays of text in scratch."""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields

import numpy as np
import pyarrow as pa

from xmed._core.scratch import Scratch, ScratchArray
from xmed._io.chunks import OUTCOME, Chunk

_ROWS = "\0rows"
_IN_EVIDENCE = ("header", "value_labels", "notes", "remarks", "blanked")
_DETAILS = [f.name for f in fields(Chunk) if f.name not in ("table", "rows", *_IN_EVIDENCE)]


def put_tables(
    scratch: Scratch, groups: Iterable[Iterable[pa.Table]]
) -> tuple[ScratchArray, np.ndarray]:
    """One array of bytes, and the edges within it of each group of tables."""
    sink, edges = pa.BufferOutputStream(), [0]
    for group in groups:
        for table in filter(len, group):
            with pa.ipc.new_stream(sink, table.schema) as writer:
                writer.write_table(table)
        edges.append(sink.tell())
    return scratch.put(np.frombuffer(sink.getvalue(), np.uint8)), np.array(edges)


def load_tables(stored: ScratchArray) -> Iterator[pa.Table]:
    source = pa.BufferReader(pa.py_buffer(stored.load()))
    while source.tell() < source.size():
        yield pa.ipc.open_stream(source).read_all()


def put_chunks(scratch: Scratch, chunks: Sequence[Chunk]) -> ScratchArray:
    return put_tables(scratch, [map(_as_table, chunks)])[0]


def _as_table(chunk: Chunk) -> pa.Table:
    details, table = {name: getattr(chunk, name) for name in _DETAILS}, chunk.table
    if isinstance(chunk.rows, range):
        details["rows"] = chunk.rows.start
    else:
        table = table.append_column(_ROWS, pa.array(chunk.rows))
    return table.replace_schema_metadata({"chunk": json.dumps(details)})


def load_chunks(stored: ScratchArray) -> Iterator[Chunk]:
    for table in load_tables(stored):
        details = json.loads(table.schema.metadata[b"chunk"])
        if "rows" in details:
            details["rows"] = range(details["rows"], details["rows"] + len(table))
        else:
            details["rows"], table = table[_ROWS].to_numpy(), table.drop_columns(_ROWS)
        yield Chunk(table.replace_schema_metadata(), **details)


@dataclass(frozen=True)
class Spilled:
    """A one-dimensional array of any dtype in scratch."""

    stored: ScratchArray
    dtype: np.dtype
    size: int

    def load(self, start: int, stop: int) -> np.ndarray:
        if self.dtype.kind == "O":
            return next(load_tables(self.stored))[0][start:stop].to_numpy()
        return self.stored.part(start, stop).load()


def spill(scratch: Scratch, arrays: Mapping[str, np.ndarray]) -> dict[str, Spilled]:
    """The outcomes share one file, in their order, since there may be thousands."""
    outcomes = [role for role in arrays if role.startswith(OUTCOME)]
    shared, spilled = scratch.put(np.concatenate([arrays[role] for role in outcomes])), {}
    stored = {
        role: shared.part(at * len(arrays[role]), (at + 1) * len(arrays[role]))
        for at, role in enumerate(outcomes)
    }
    for role, array in arrays.items():
        if array.dtype.kind == "O":
            stored[role] = put_tables(scratch, [[pa.table([array], ["text"])]])[0]
        elif role not in stored:
            stored[role] = scratch.put(array)
        spilled[role] = Spilled(stored[role], array.dtype, len(array))
    return spilled


def load_side_by_side(outcomes: Sequence[Spilled]) -> np.ndarray:
    """Neighbouring outcomes of one call of `spill`, as the columns of a matrix."""
    first, last = outcomes[0].stored, outcomes[-1].stored
    return first.part(0, last.stop - first.start).load().reshape(len(outcomes), -1).T
