"""Arrow tables, chunks and arrays of text in scratch."""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import fields

import numpy as np
import pyarrow as pa

from xmed._io.chunks import Chunk
from xmed._jobs.scratch import Scratch, ScratchArray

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


class Spilled:
    """A one-dimensional array of any dtype in scratch."""

    def __init__(self, scratch: Scratch, array: np.ndarray) -> None:
        self.dtype, self.size = array.dtype, len(array)
        if array.dtype.kind == "O":
            self.stored = put_tables(scratch, [[pa.table([array], ["text"])]])[0]
        else:
            self.stored = scratch.put(array)

    def load(self, start: int, stop: int) -> np.ndarray:
        if self.dtype.kind == "O":
            return next(load_tables(self.stored))[0][start:stop].to_numpy()
        return self.stored.part(start, stop).load()
