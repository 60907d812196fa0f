"""Sort a source by subject out of core: read it once, cut it into ranges of ids, order each."""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
import pyarrow as pa

from xmed._core.exchange import Dealt, exchanged
from xmed._core.jobs import Job, Runner, reduce_in_order, runs_that_fit
from xmed._core.options import get_option
from xmed._core.plans import block_size as planned_size
from xmed._core.scratch import Scratch, ScratchArray
from xmed._io import chunks as roles
from xmed._io.cells import as_text, is_text
from xmed._io.chunks import OUTCOME, Chunk, rows_per_chunk
from xmed._io.definition.rules import (
    Definition,
    SourceEvidence,
    changing_columns,
    convert_chunk,
    settle_definition,
    to_read_again,
)
from xmed._io.files import File
from xmed._io.ingest.assemble import CohortPart, assemble
from xmed._io.ingest.convert import Tally, typed_ids
from xmed._io.source import Source, SourcePart

_SAMPLED_IDS = 256
_BYTES_PER_READ = 2**25


@dataclass(frozen=True)
class _Batch:
    """Chunks in scratch, with a sample of their ids."""

    stored: ScratchArray
    rows: int
    ids: list[str]


@dataclass
class _Read:
    found: SourceEvidence = field(default_factory=SourceEvidence)
    batches: list[_Batch] = field(default_factory=list)


def sorted_blocks(
    source: Source, runner: Runner, scratch: Scratch
) -> tuple[Definition, list[CohortPart], Tally]:
    """Blocks of Spilled arrays, in the order of their subjects."""
    block_size = get_option("block_size")
    read = _read_all(source, runner, scratch, block_size)
    if again := to_read_again(source, read.found.log):
        scratch.discard([batch.stored for batch in read.batches])
        return sorted_blocks(again, runner, scratch)
    definition = settle_definition(read.found, source)
    size = rows_per_chunk(definition.columns.width, block_size)
    n_rows = sum(batch.rows for batch in read.batches)
    # Rows are sorted faster than they are analysed, so a task takes more of them.
    in_range = min(size, 2 * planned_size(n_rows, runner)) if runner.client else size
    cuts = _cuts(read.batches, definition.columns.text_ids, in_range)
    most = size + size // 4  # so that a file's last few rows need no job of their own
    runs = [[b.stored for b in run] for run in runs_that_fit(read.batches, lambda b: b.rows, most)]
    scattered = runner.run(
        "split-by-subject",
        [Job("split-by-subject", _scatter, run, definition, cuts, scratch) for run in runs],
    )
    scratch.discard([batch.stored for batch in read.batches])
    pieces = exchanged([dealt for dealt, _ in scattered], runner, scratch)

    def gathered(changing: list[str]) -> list[CohortPart]:
        jobs = [Job("sort-subjects", _gather, own, definition, changing, scratch) for own in pieces]
        return runner.run("sort-subjects", jobs)

    blocks = gathered([])
    # Only all the subjects together show that a covariate changes. Most sources have none such.
    if changing := changing_columns(definition, sum((block.tally for block in blocks), Tally())):
        scratch.discard([array.stored for block in blocks for array in block.arrays.values()])
        blocks = gathered(changing)
    scratch.discard([piece for own in pieces for piece in own])
    tallies = [*(tally for _, tally in scattered), *(block.tally for block in blocks)]
    return definition, blocks, sum(tallies, Tally())


def _read_all(source: Source, runner: Runner, scratch: Scratch, block_size: int | None) -> _Read:
    files = [part for part in source.parts if isinstance(part.data, File)]
    jobs = [
        Job("read", _read, run, scratch, block_size)
        for run in runs_that_fit(files, lambda part: part.data.weight, _BYTES_PER_READ)
    ]
    reads = []
    for part in source.parts:
        if part.is_delayed:
            empty = replace(part, data=None)
            jobs.append(Job("read", _read_partition, empty, scratch, block_size, needs=[part.data]))
        elif not isinstance(part.data, File):  # held here, and too large to send in a graph
            reads.append(_read([part], scratch, block_size))
    if jobs:
        reads += runner.run("read", [reduce_in_order("merge-evidence", _merge, jobs)])
    return _merge(*reads)


def _read_partition(
    frame: Any, part: SourcePart, scratch: Scratch, block_size: int | None
) -> _Read:
    return _read([replace(part, data=frame)], scratch, block_size)


def _read(parts: list[SourcePart], scratch: Scratch, block_size: int | None) -> _Read:
    read = _Read()
    waiting: list[Chunk] = []
    for chunk in (chunk for part in parts for chunk in read.found.read(part, block_size)):
        waiting += [chunk] if len(chunk) else []
        if 2 * sum(map(len, waiting)) >= rows_per_chunk(chunk.table.num_columns, block_size):
            read.batches.append(_batch(waiting, scratch))
            waiting = []
    if waiting:
        read.batches.append(_batch(waiting, scratch))
    return read


def _batch(chunks: list[Chunk], scratch: Scratch) -> _Batch:
    edges = np.cumsum([0, *map(len, chunks)])
    picks = np.random.default_rng(0).integers(edges[-1], size=_SAMPLED_IDS)
    ids = []
    for chunk, start, stop in zip(chunks, edges, edges[1:], strict=False):
        own = picks[(picks >= start) & (picks < stop)] - start
        ids += as_text(chunk[roles.ID].take(own)).to_pylist()
    return _Batch(put_chunks(scratch, chunks), int(edges[-1]), ids)


def _merge(*reads: _Read) -> _Read:
    merged = _Read()
    for read in reads:
        merged.found.absorb(read.found)
        merged.batches += read.batches
    return merged


def _cuts(batches: list[_Batch], text_ids: bool, size: int) -> np.ndarray:
    """The ids at which ranges of about `size` rows begin, after the first."""
    sample = pa.array([each for batch in batches for each in batch.ids], pa.string())
    ids = typed_ids(sample, text_ids).to_numpy(zero_copy_only=False)
    order = np.argsort(ids)
    rows = np.cumsum(
        np.repeat([batch.rows / _SAMPLED_IDS for batch in batches], _SAMPLED_IDS)[order]
    )
    targets = np.linspace(0, rows[-1], int(np.ceil(rows[-1] / size)) + 1)[1:-1]
    return np.unique(ids[order][np.searchsorted(rows, targets)])


def _scatter(
    stored: list[ScratchArray], definition: Definition, cuts: np.ndarray, scratch: Scratch
) -> tuple[Dealt, Tally]:
    tally = Tally()
    alike: dict[tuple[str, ...], list[pa.Table]] = {}
    for chunk in (chunk for each in stored for chunk in load_chunks(each)):
        for table in filter(len, convert_chunk(chunk, definition, tally)):
            alike.setdefault(tuple(table.column_names), []).append(table)
    ranges = [_by_range(pa.concat_tables(tables), cuts) for tables in alike.values()]
    groups = ([pieces[at] for pieces in ranges] for at in range(len(cuts) + 1))
    return Dealt(*put_tables(scratch, groups)), tally


def _by_range(table: pa.Table, cuts: np.ndarray) -> list[pa.Table]:
    ids = table[0].combine_chunks()
    if is_text(ids):
        coded = ids.dictionary_encode()
        distinct = coded.dictionary.to_numpy(zero_copy_only=False)
        at = np.searchsorted(cuts, distinct, "right")[coded.indices.to_numpy()]
    else:
        at = np.searchsorted(cuts, ids.to_numpy(), "right")
    # NumPy radix-sorts small integers.
    table = table.take(np.argsort(at.astype(np.min_scalar_type(len(cuts))), kind="stable"))
    sizes = np.bincount(at, minlength=len(cuts) + 1)
    return [table.slice(end - n, n) for end, n in zip(np.cumsum(sizes), sizes, strict=True)]


def _gather(
    stored: list[ScratchArray], definition: Definition, changing: list[str], scratch: Scratch
) -> CohortPart:
    block = assemble(
        [table for each in stored for table in load_tables(each)], definition, changing
    )
    return replace(block, arrays=spill(scratch, block.arrays))


# --- Arrow tables, chunks and arrays of text in scratch.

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
