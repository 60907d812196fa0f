"""Parquet files."""

from collections.abc import Iterator
from typing import IO

import numpy as np

from xmed._io.chunks import Chunk, Wanted, rows_per_chunk
from xmed._io.formats.arrow import BatchLayout
from xmed._io.options import ReadOptions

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
