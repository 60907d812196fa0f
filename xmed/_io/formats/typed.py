"""Sources whose columns carry types: DataFrames, Parquet, Arrow, SAS, Stata and SPSS."""

import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from xmed._errors import InputError
from xmed._io.cells.labels import is_text, trimmed
from xmed._io.chunks import Chunk, Wanted, import_extra, rows_per_chunk
from xmed._io.options import ReadOptions

STATISTICS_READERS = {
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
    ".dta": "read_dta",
    ".sav": "read_sav",
    ".zsav": "read_sav",
}


def read_frame(
    frame: pd.DataFrame, source: str, wanted: Wanted, block_size: int | None
) -> Iterator[Chunk]:
    """Named levels of the index count as columns. Rows go by their labels if those are integers."""
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    header = [str(name) for name in (*frame.columns, *levels)]
    columns = wanted.match(header, source)
    labelled = not levels and frame.index.dtype.kind in "iu"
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
        yield Chunk(pa.table(cells), rows, source, header=header)


def to_arrow(column: Any) -> pa.Array:
    """A pandas or NumPy column. One that mixes types becomes text."""
    if isinstance(column.dtype, pd.PeriodDtype):
        column = pd.PeriodIndex(column).to_timestamp()
    with suppress(pa.ArrowException, OverflowError, TypeError):
        if _is_uniform(column):
            return plain(pa.array(column, from_pandas=True))
    texts = (None if pd.isna(cell) is True else str(cell) for cell in column)
    return plain(pa.array(texts, pa.string()))


def _is_uniform(column: Any) -> bool:
    """Arrow forces objects into the first one's type, dropping clock times and time zones."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return _is_uniform(column.dtype.categories)
    if not pd.api.types.is_object_dtype(column.dtype):
        return not isinstance(column.dtype, pd.IntervalDtype | pd.PeriodDtype)
    if pd.api.types.infer_dtype(column) in ("string", "integer", "floating", "mixed-integer-float"):
        return True
    cells = column[~pd.isna(column)]
    return len({(type(cell), getattr(cell, "tzinfo", None) is None) for cell in cells}) <= 1


def plain(cells: pa.Array | pa.ChunkedArray) -> pa.Array:
    """The few types that the rest of the code knows: numbers, dates, durations and text."""
    if isinstance(cells, pa.ChunkedArray):
        cells = cells.combine_chunks()
    if pa.types.is_dictionary(cells.type):
        cells = cells.dictionary_decode()
    kind = cells.type
    if is_text(cells) or pa.types.is_string_view(kind):
        return trimmed(cells)
    if kind == pa.uint64():
        with suppress(pa.ArrowInvalid):
            return cells.cast(pa.int64())
        return cells.cast(pa.string())
    if pa.types.is_decimal(kind):  # through text, which keeps long ids whole
        text = cells.cast(pa.string())
        with suppress(pa.ArrowInvalid):
            return text.cast(pa.int64() if kind.scale == 0 else pa.float64())
        return text
    if (pa.types.is_primitive(kind) and not pa.types.is_time(kind)) or pa.types.is_null(kind):
        return cells
    return trimmed(pa.array(map(_cell_text, cells.to_pylist()), pa.string()))


def _cell_text(cell: Any) -> str | None:
    if isinstance(cell, bytes):
        try:
            return cell.decode()
        except UnicodeDecodeError:
            return cell.decode("latin-1")
    return None if cell is None else str(cell)


def read_parquet(
    file: IO[bytes], source: str, wanted: Wanted, read_options: ReadOptions, block_size: int | None
) -> Iterator[Chunk]:
    import pyarrow.parquet

    # A read buffer keeps memory flat even where the whole file is one row group.
    parquet = pyarrow.parquet.ParquetFile(file, buffer_size=2**22, pre_buffer=False)
    header = parquet.schema_arrow.names
    columns = wanted.match(header, source)
    batches = parquet.iter_batches(
        rows_per_chunk(len(columns), block_size),
        columns=list(dict.fromkeys(header[at] for at in columns.values())),
        use_threads=False,
    )
    yield from _from_batches(batches, source, header, columns)


def read_arrow(
    file: IO[bytes], source: str, wanted: Wanted, read_options: ReadOptions, block_size: int | None
) -> Iterator[Chunk]:
    reader = pa.ipc.open_file(file)
    header = reader.schema.names
    batches = (reader.get_batch(number) for number in range(reader.num_record_batches))
    yield from _from_batches(batches, source, header, wanted.match(header, source))


def _from_batches(
    batches: Iterable[pa.RecordBatch], source: str, header: list[str], columns: dict[str, int]
) -> Iterator[Chunk]:
    first = 1
    for batch in batches:
        table = pa.table({name: plain(batch[header[at]]) for name, at in columns.items()})
        yield Chunk(table, range(first, first + len(batch)), source, header=header)
        first += len(batch)


def read_statistics(
    suffix: str,
    file: IO[bytes],
    source: str,
    wanted: Wanted,
    read_options: ReadOptions,
    block_size: int | None,
) -> Iterator[Chunk]:
    pyreadstat = import_extra("pyreadstat", "stats", "SAS, Stata and SPSS files")
    read = getattr(pyreadstat, STATISTICS_READERS[suffix])
    with local_copy(file) as path:
        try:
            header = read(path, metadataonly=True, encoding=read_options.encoding)[1].column_names
            used = [header[at] for at in sorted(set(wanted.match(header, source).values()))]
            step = rows_per_chunk(len(used), block_size)
            parts = pyreadstat.read_file_in_chunks(
                read, path, step, usecols=used, encoding=read_options.encoding
            )
            for number, (frame, _) in enumerate(parts):
                frame.index = np.arange(len(frame)) + number * step + 1
                yield from read_frame(frame.apply(_whole_as_integers), source, wanted, step)
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
            raise InputError(f"Cannot read {source}: {error}") from None


def _whole_as_integers(column: pd.Series) -> pd.Series:
    """SAS and SPSS have floats only, and group 1 should not become group 1.0."""
    if column.dtype.kind == "f" and (column.abs() < 2**53).all() and (column % 1 == 0).all():
        return column.astype(np.int64)
    return column


@contextmanager
def local_copy(file: IO[bytes]) -> Iterator[str]:
    """A path to the file's bytes, for libraries that take nothing else."""
    raw = getattr(file, "f", file)
    if type(raw).__name__ == "BufferedReader" and os.path.isfile(raw.name):
        yield raw.name
        return
    with tempfile.TemporaryDirectory() as folder:
        path = os.path.join(folder, "copy")
        with open(path, "wb") as copy:
            shutil.copyfileobj(file, copy)
        yield path
