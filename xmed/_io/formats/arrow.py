"""Arrow files, also called Feather, and the record batches that Parquet shares with them."""

from collections.abc import Iterable, Iterator
from typing import IO

import pyarrow as pa

from xmed._io.cells.typed import plain
from xmed._io.chunks import Chunk, Wanted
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
