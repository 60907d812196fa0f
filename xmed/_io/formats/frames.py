"""pandas DataFrames."""

from collections.abc import Iterator

import pandas as pd
import pyarrow as pa

from xmed._io.cells.typed import to_arrow
from xmed._io.chunks import Chunk, Wanted, rows_per_chunk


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
