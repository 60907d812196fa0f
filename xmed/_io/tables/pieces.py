"""The pieces of a table, which are files or dataframes: their rows, headers and copies."""

from __future__ import annotations

import posixpath
import re
import sys
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd
import pyarrow as pa

from xmed._core.errors import InputError, listed
from xmed._io.chunks import Chunk, Wanted
from xmed._io.files import File, find_files, locate, read_file
from xmed._io.formats.frames import read_frame
from xmed._io.options import ReadOptions

FILE, FOLDER = (
    "@file",
    "@folder",
)  # as the column of subjects: the name of each row's file or folder
_EXTENSIONS = re.compile(r"(\.[a-z]\w*)?(\.(gz|bz2|xz|zip))?$", re.IGNORECASE)
_WITHOUT_EXTRAS = (".parquet", ".feather", ".arrow", ".csv", ".tsv")


def read_piece(
    data: File | pd.DataFrame,
    label: str,
    wanted: Wanted,
    read_options: ReadOptions,
    block_size: int | None,
) -> Iterator[Chunk]:
    subject = read_options.subject
    if not isinstance(data, File):
        yield from read_frame(data, label, wanted, block_size)
    elif subject in (FILE, FOLDER):
        path = posixpath.dirname(data.url) if subject == FOLDER else _stem(data)
        wanted = replace(wanted, required=tuple(n for n in wanted.required if n != subject))
        for chunk in read_file(data, wanted, read_options, block_size):
            ids = pa.repeat(posixpath.basename(path), len(chunk))
            yield replace(chunk, table=chunk.table.append_column(subject, ids))
    else:
        yield from read_file(data, wanted, read_options, block_size)


def is_dask_frame(data: Any) -> bool:
    module = sys.modules.get("dask.dataframe")  # slow to import, and not needed if nobody has
    return module is not None and isinstance(data, module.DataFrame)


def header_of(data: Any, read_options: ReadOptions) -> list[str]:
    if isinstance(data, File) and not data.is_dataset:
        chunks = read_file(data, Wanted((), (str(read_options.subject),)), read_options, 1)
        return next((list(chunk.header) for chunk in chunks), [])
    if isinstance(data, pd.DataFrame) or is_dask_frame(data):
        return [str(name) for name in data.columns]
    return []


def files_beside(file: File, table: str, read_options: ReadOptions) -> list[File]:
    """The files of another table in this file's folder, such as dm.xpt beside lb.xpt."""
    fs, path = locate(file.url, read_options.storage_options)
    try:
        names = sorted(map(posixpath.basename, fs.ls(posixpath.dirname(path), detail=False)))
    except OSError:  # some servers give files and no listings
        return []
    suffixes = (*_WITHOUT_EXTRAS, ".xpt", ".sas7bdat", ".rds", ".rda", ".json", file.suffix)
    urls = [
        posixpath.join(posixpath.dirname(file.url), name)
        for name in names
        if _EXTENSIONS.sub("", name).lower() == table
    ]
    found = find_files(urls, read_options.storage_options) if urls else []
    return [each for each in found if each.suffix in suffixes]


def _stem(file: File) -> str:
    return _EXTENSIONS.sub("", file.url)


def refuse_copies(pieces: Sequence[Any]) -> None:
    """labs.csv beside labs.parquet is one table, which would count twice."""
    seen: dict[str, str] = {}
    for file in (data for data in pieces if isinstance(data, File)):
        if seen.setdefault(_stem(file), file.url) != file.url:
            raise InputError(
                f"{seen[_stem(file)]} and {file.url} look like two copies of one table. Choose one "
                "format with a glob such as '*.parquet', or rename a file if they differ."
            )


def one_copy_each(files: Sequence[File], notes: list[str]) -> list[File]:
    """For a standard in which a name is one table, whatever its format."""
    chosen: dict[str, File] = {}
    for file in sorted(files, key=lambda file: file.suffix not in _WITHOUT_EXTRAS):
        chosen.setdefault(_stem(file), file)
    if copies := [posixpath.basename(f.url) for f in files if chosen[_stem(f)] is not f]:
        notes.append(
            f"Left out copies of tables that were read in another format: {listed(copies)}."
        )
    return [file for file in files if chosen[_stem(file)] is file]
