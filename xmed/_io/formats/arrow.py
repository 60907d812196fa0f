"""Tables that come with their types: Arrow, Parquet, pandas and Delta Lake."""

from __future__ import annotations

import json
import posixpath
import re
from collections.abc import Iterable, Iterator
from typing import IO, Any
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa

from xmed._core.errors import InputError
from xmed._io.cells import plain, to_arrow
from xmed._io.chunks import Chunk, Wanted, rows_per_chunk
from xmed._io.options import ReadOptions


def read_arrow(
    file: IO[bytes], source: str, wanted: Wanted, read_options: ReadOptions, block_size: int | None
) -> Iterator[Chunk]:
    reader = pa.ipc.open_file(file)

    def batches() -> Iterator[pa.RecordBatch]:
        return map(reader.get_batch, range(reader.num_record_batches))

    rows = sum(map(len, batches())) if _range_indexes(reader.schema) else 0
    yield from BatchLayout(reader.schema, rows, wanted, source).chunks(batches())


class BatchLayout:
    """Where the wanted columns of a file with this many rows are."""

    def __init__(self, fields: pa.Schema, rows: int, wanted: Wanted, source: str) -> None:
        # A piece of a larger table inherits the whole table's range, which is then not its own.
        self.ranges = {n: each for n, each in _range_indexes(fields).items() if len(each) == rows}
        self.header = [*fields.names, *self.ranges]
        self.columns = {n: self.header[at] for n, at in wanted.match(self.header, source).items()}
        self.source = source
        factors = {each.name for each in fields if pa.types.is_dictionary(each.type)}
        described = (fields.pandas_metadata or {}).get("columns", ())
        factors |= {
            each.get("name") for each in described if each.get("pandas_type") == "categorical"
        }
        self.categories = [name for name, own in self.columns.items() if own in factors]

    @property
    def stored_columns(self) -> list[str]:
        return [name for name in dict.fromkeys(self.columns.values()) if name not in self.ranges]

    def chunks(self, batches: Iterable[pa.RecordBatch]) -> Iterator[Chunk]:
        stop = 0
        for batch in batches:
            start, stop = stop, stop + len(batch)
            cells = {
                name: pa.array(self.ranges[own][start:stop], pa.int64())
                if own in self.ranges
                else plain(batch[own])
                for name, own in self.columns.items()
            }
            rows = range(start + 1, stop + 1)
            yield Chunk(
                pa.table(cells), rows, self.source, header=self.header, categories=self.categories
            )


def _range_indexes(fields: pa.Schema) -> dict[str, range]:
    """pandas keeps an index of evenly spaced integers in the metadata, and writes no column."""
    return {
        str(index["name"]): range(index["start"], index["stop"], index["step"])
        for index in (fields.pandas_metadata or {}).get("index_columns", ())
        if isinstance(index, dict) and index.get("name") not in (None, *fields.names)
    }


# --- Parquet files.

_ALL_BUFFERS = 2**26


def read_parquet(
    file: IO[bytes], source: str, wanted: Wanted, read_options: ReadOptions, block_size: int | None
) -> Iterator[Chunk]:
    import pyarrow.parquet

    whole = pyarrow.parquet.ParquetFile(file)
    layout = BatchLayout(whole.schema_arrow, whole.metadata.num_rows, wanted, source)
    parquet = pyarrow.parquet.ParquetFile(
        file,
        metadata=whole.metadata,
        # Each column has a buffer, which keeps memory flat even where the file is one row group.
        buffer_size=int(np.clip(_ALL_BUFFERS // (len(layout.columns) + 1), 2**12, 2**22)),
        pre_buffer=False,
        coerce_int96_timestamp_unit="us",  # nanoseconds wrap round after the year 2262
    )
    yield from layout.chunks(
        parquet.iter_batches(
            rows_per_chunk(len(layout.columns), block_size),
            columns=layout.stored_columns,
            use_threads=False,
        )
    )


def count_cells(file: IO[bytes]) -> int:
    import pyarrow.parquet

    metadata = pyarrow.parquet.read_metadata(file)
    return metadata.num_rows * metadata.num_columns


# --- pandas DataFrames.


def read_frame(
    frame: pd.DataFrame, source: str, wanted: Wanted, block_size: int | None
) -> Iterator[Chunk]:
    """Named levels of the index count as columns. Rows go by their labels if those are integers."""
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    header = [str(name) for name in (*frame.columns, *levels)]
    columns = wanted.match(header, source)
    labelled = not levels and frame.index.dtype.kind in "iu"
    types = [*frame.dtypes, *(frame.index.get_level_values(name).dtype for name in levels)]
    categories = [n for n, at in columns.items() if isinstance(types[at], pd.CategoricalDtype)]
    step = rows_per_chunk(len(columns), block_size)
    for start in range(0, len(frame), step):
        part = frame.iloc[start : start + step]
        cells = {
            name: to_arrow(
                part.iloc[:, at]
                if at < part.shape[1]
                else part.index.get_level_values(levels[at - part.shape[1]])
            )
            for name, at in columns.items()
        }
        rows = part.index.to_numpy() if labelled else range(start, start + len(part))
        yield Chunk(pa.table(cells), rows, source, header=header, categories=categories)


# --- Delta Lake tables, whose folders also hold files that later versions have replaced.

LOG = "_delta_log"
_COMMIT = re.compile(r"(\d{20})\.json")
_CHECKPOINT = re.compile(r"(\d{20})\.checkpoint(?:\.\d{10}\.(\d{10}))?\.parquet")
_ACTIONS = ("add", "metaData", "sidecar")


def without_removed(fs: Any, paths: list[str]) -> list[str]:
    """The paths, less those in a Delta table that are not in its latest version."""
    folders = {posixpath.dirname(path) for path in paths if path.endswith(".parquet")}
    # Data lies in the table's own folder, in partitions, or under a short random prefix.
    roots = {re.sub(r"(/[^/]+=[^/]*)+$|/\w\w$", "", folder) for folder in folders}
    for root in sorted(roots | {folder for folder in folders if "=" not in folder}):
        if fs.isdir(f"{root}/{LOG}"):
            live = {f"{root}/{name}" for name in _live_files(fs, root)}
            for lost in sorted(live.difference(paths)):
                if not fs.exists(lost):
                    raise _refusal(root, f"lists {lost}, which is not there")
            paths = [path for path in paths if path in live or not path.startswith(f"{root}/")]
    return paths


def _live_files(fs: Any, root: str) -> list[str]:
    live: set[tuple[str, str]] = set()
    mapping = None
    for action in _actions(fs, root):
        if removed := action.get("remove"):
            live.discard(_identity(removed))
        if added := action.get("add"):
            live.add(_identity(added))
        if described := action.get("metaData"):
            mapping = dict(described.get("configuration") or ()).get("delta.columnMapping.mode")
        if action.get("sidecar"):
            raise _refusal(root, "keeps its list of files in sidecars")
    if mapping not in (None, "none"):
        raise _refusal(root, "stores its columns under other names")
    if any(deletions for _, deletions in live):
        raise _refusal(root, "marks deleted rows with deletion vectors")
    return [path for path, _ in live]


def _identity(file: dict[str, Any]) -> tuple[str, str]:
    """A file's path, and where the list of its deleted rows is, if it has one."""
    vector = file.get("deletionVector")
    deletions = f"{vector.get('pathOrInlineDv')}@{vector.get('offset')}" if vector else ""
    return unquote(file["path"]), deletions


def _actions(fs: Any, root: str) -> Iterator[dict[str, Any]]:
    """Those of the last whole checkpoint, and of every commit since."""
    import pyarrow.parquet

    log = f"{root}/{LOG}"
    names = sorted(posixpath.basename(path) for path in fs.ls(log, detail=False))
    checkpoints: dict[tuple[int, int], list[str]] = {}
    for found in filter(None, map(_CHECKPOINT.fullmatch, names)):
        checkpoints.setdefault((int(found[1]), int(found[2] or 1)), []).append(found[0])
    whole = [(key[0], parts) for key, parts in checkpoints.items() if len(parts) == key[1]]
    last, parts = max(whole, default=(-1, []))
    commits = [n for n in filter(_COMMIT.fullmatch, names) if int(n[:20]) > last]
    versions = [int(name[:20]) for name in commits]
    if not (parts or commits) or versions != list(range(last + 1, last + 1 + len(commits))):
        raise _refusal(root, "has gaps in its log")
    for name in parts:
        with fs.open(f"{log}/{name}", "rb") as stream:
            checkpoint = pyarrow.parquet.ParquetFile(stream)
            columns = [each for each in _ACTIONS if each in checkpoint.schema_arrow.names]
            yield from checkpoint.read(columns).to_pylist()
    for name in commits:
        yield from map(json.loads, filter(bytes.strip, fs.cat_file(f"{log}/{name}").splitlines()))


def _refusal(root: str, why: str) -> InputError:
    return InputError(
        f"The Delta Lake table {root} {why}, so xmed cannot read it. Export it as plain Parquet, "
        "or pass deltalake.DeltaTable(path).to_pandas()."
    )
