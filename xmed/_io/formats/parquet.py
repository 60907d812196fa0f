"""Parquet files."""

from collections.abc import Iterator
from typing import IO

from xmed._io.chunks import Chunk, Wanted, rows_per_chunk
from xmed._io.formats.arrow import BatchLayout
from xmed._io.options import ReadOptions


def read_parquet(
    file: IO[bytes], source: str, wanted: Wanted, read_options: ReadOptions, block_size: int | None
) -> Iterator[Chunk]:
    import pyarrow.parquet

    parquet = pyarrow.parquet.ParquetFile(
        file,
        buffer_size=2**22,  # keeps memory flat even where the whole file is one row group
        pre_buffer=False,
        coerce_int96_timestamp_unit="us",  # nanoseconds wrap round after the year 2262
    )
    layout = BatchLayout(parquet.schema_arrow, parquet.metadata.num_rows, wanted, source)
    yield from layout.chunks(
        parquet.iter_batches(
            rows_per_chunk(len(layout.columns), block_size),
            columns=layout.stored_columns,
            use_threads=False,
        )
    )
