"""Find the files that a source names, and read each with the reader for its format."""

from __future__ import annotations

import lzma
import os
import posixpath
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import IO, Any
from urllib.parse import unquote

import pyarrow as pa

from xmed._cohort.definition import Note
from xmed._core.errors import InputError, listed
from xmed._io.cells import as_integers
from xmed._io.chunks import Chunk, NameIndex, Wanted
from xmed._io.formats.arrow import count_cells, read_arrow, read_parquet, without_removed
from xmed._io.formats.dataset_json import (
    HEAD_BYTES,
    JSON_SUFFIXES,
    is_dataset_json,
    read_dataset_json,
)
from xmed._io.formats.delimited import binary_file, read_delimited
from xmed._io.formats.r_data import read_r_data
from xmed._io.formats.statistics import PROGRAMS, read_statistics
from xmed._io.formats.workbooks import OLE_START, read_workbook
from xmed._io.options import ReadOptions

_READERS: dict[str, Callable[..., Iterator[Chunk]]] = {
    **dict.fromkeys((".csv", ".tsv", ".tab", ".psv"), read_delimited),
    **dict.fromkeys((".parquet", ".parq", ".pq"), read_parquet),
    **dict.fromkeys((".feather", ".arrow"), read_arrow),
    **dict.fromkeys((".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"), read_workbook),
    **dict.fromkeys((".rds", ".rda", ".rdata"), read_r_data),
    **dict.fromkeys(JSON_SUFFIXES, read_dataset_json),
    **{suffix: partial(read_statistics, suffix) for suffix in PROGRAMS},
}
# A file's first bytes count for more than its name.
_SUFFIXES_BY_START = {
    b"PAR1": ".parquet",
    b"ARROW1": ".arrow",
    b"PK\x03\x04": ".xlsx",
    OLE_START: ".xls",
    b"HEADER RECORD*******LIB": ".xpt",
    bytes(12) + b"\xc2\xea\x81\x60": ".sas7bdat",
    b"<stata_dta>": ".dta",
    **dict.fromkeys((b"$FL2", b"$FL3"), ".sav"),
    **dict.fromkeys((b"RDX2\n", b"RDX3\n", b"X\n\0\0\0"), ".rds"),
}
_NOT_TABLES = (b"%PDF", b"\x89HDF", b"\x89PNG", b"MATLAB 5", b"MATLAB 7")
_DATASETS = (".nc", ".nc4", ".cdf", ".netcdf", ".zarr")
_PACKED = (".gz", ".bz2", ".xz", ".zip", ".zst")
_PACKED_BY_START = {rb"\x1f\x8b": "gzip", rb"BZh[1-9](1AY&SY|\x17rE8P)": "bz2", rb"\xfd7zXZ": "xz"}
_ZSTD = b"\x28\xb5\x2f\xfd"
_DAMAGE = (OSError, EOFError, pa.ArrowException, zipfile.BadZipFile, zlib.error, lzma.LZMAError)
# Files that lie beside data and are none: texts, pictures, programs and settings.
_PAPERS = re.compile(
    r"(?i)(^|/)(read.?me|licen[cs]e|copying|notice|notes|changelog|citation|\w*sums)[^/]*$"
    r"|\.(md|rst|pdf|html?|docx?|rtf|png|jpe?g|svg|xml|xsl|css|json|ya?ml|toml|log|sas7bcat"
    r"|py|ipynb|r|rmd|qmd|sas|do|sql|sh)$"
)
_EXPANSION = 5
_BYTES_PER_CELL = 32


@dataclass(frozen=True)
class File:
    url: str  # means the same on every worker
    label: str  # as the user would know it
    size: int
    is_zarr: bool = False
    # Sentences on the files of its folder that are not read.
    notes: tuple[str, ...] = field(default=(), compare=False)
    remarks: tuple[str, ...] = field(default=(), compare=False)
    # What parsing it for its header left for reading its rows.
    parsed: dict[str, Any] = field(default_factory=dict, compare=False, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"parsed": {}}  # too large to send to a worker

    @property
    def suffix(self) -> str:
        return ".zarr" if self.is_zarr else _suffix(self.url)

    @property
    def is_dataset(self) -> bool:
        return self.suffix in _DATASETS

    @property
    def weight(self) -> int:
        """A rough size in memory."""
        plain = _READERS.get(self.suffix) is read_delimited and self.url.endswith(self.suffix)
        return self.size * (1 if plain else _EXPANSION)


def fit_in_memory(files: Sequence[File], limit: int, storage_options: Mapping[str, Any]) -> bool:
    """Whether the files take about `limit` bytes or less when read."""
    if sum(file.size for file in files) > limit:
        return False
    total = sum(file.weight for file in files)
    # Thousands of short columns hardly pack, and are slow to pass through a store.
    for file in files:
        if total > limit and _READERS.get(file.suffix) is read_parquet:
            with opened(file, storage_options) as stream:
                total += _BYTES_PER_CELL * count_cells(stream) - file.weight
    return total <= limit


def _suffix(path: str) -> str:
    stem, suffix = posixpath.splitext(path.lower())
    return posixpath.splitext(stem)[1] if suffix in _PACKED else suffix


def locate(url: str, storage_options: Mapping[str, Any]) -> tuple[Any, str]:
    import fsspec

    if "://" not in url:
        path = os.path.abspath(os.path.expanduser(url))
        return fsspec.filesystem("file"), path.replace(os.path.sep, "/")  # as fsspec lists them
    try:
        return fsspec.core.url_to_fs(url, **storage_options)
    except (ImportError, ValueError) as error:
        raise InputError(f"Cannot reach {url}: {error}") from None


def find_files(source: Any, storage_options: Mapping[str, Any]) -> list[File]:
    """The files of a path, glob, folder or URL, or of a list of these, each once."""
    found: dict[str, File] = {}
    for each in source if isinstance(source, list | tuple) else [source]:
        if not isinstance(each, str | os.PathLike) or not os.fspath(each):
            raise InputError(
                "A source is a path, glob, folder, URL, DataFrame or xarray object, not "
                f"{each!r:.60}."
            )
        try:
            found.update({file.url: file for file in _expand(os.fspath(each), storage_options)})
        except InputError:
            raise
        except Exception as error:  # remote file systems have error classes of their own
            raise InputError(f"Cannot read {each}: {error}") from None
    if not found:
        raise InputError("The list of sources is empty.")
    return list(found.values())


def _expand(name: str, storage_options: Mapping[str, Any]) -> list[File]:
    fs, path = locate(name, storage_options)
    fs.invalidate_cache()
    if fs.exists(path):  # before globbing, as a real name may hold brackets
        entries = {path: fs.info(path)}
    else:
        entries = fs.glob(path, detail=True) if any(mark in name for mark in "*?[") else {}
        entries = {key: info for key, info in entries.items() if not _is_hidden(key, path)}
    if not entries:
        raise InputError(f"There is no file or folder {name}.")

    def file(key: str, size: int | None, is_zarr: bool = False) -> File:
        url = fs.unstrip_protocol(key) if "://" in name else key
        return File(url, name if key == path else url, size or 0, is_zarr)

    files = {}
    for key, info in sorted(entries.items()):
        if info["type"] == "file" or not fs.isdir(key):
            files[key] = file(key, info["size"])
        elif any(fs.exists(f"{key}/{root}") for root in ("zarr.json", ".zgroup")):
            files[key] = file(key, fs.du(key), is_zarr=True)
        else:
            sizes = _files_in(fs, key, name)
            tables = _tables_among([file(*each) for each in sizes.items()], name, storage_options)
            urls = {each.url for each in tables}
            read = dict.fromkeys(each for each in sizes if file(each, 0).url in urls)
            said = _on_unread([posixpath.relpath(each, key) for each in sizes if each not in read])
            files |= {each: replace(file(each, sizes[each]), **said) for each in read}
    # A file that is named by itself is read, wherever it lies.
    live = [path] if path in files else without_removed(fs, list(files))
    if not live:
        raise InputError(f"All the files of {name} have been removed from their Delta table.")
    return [files[key] for key in live]


def _files_in(fs: Any, folder: str, name: str) -> dict[str, int]:
    inside = sorted(fs.find(folder, detail=True).items())
    if any(re.search(r"/\.hoodie/|/metadata/[^/]+\.metadata\.json$", key) for key, _ in inside):
        raise InputError(
            f"The folder {name} holds an Iceberg or Hudi table, which keeps replaced files beside "
            "the live ones. Export it as plain Parquet."
        )
    return {key: info["size"] for key, info in inside if not _is_hidden(key, folder)}


def _tables_among(files: list[File], name: str, storage_options: Mapping[str, Any]) -> list[File]:
    for suffixes in ((*_READERS, *_DATASETS), (".txt", ".dat", "")):
        named = (file for file in files if file.suffix in suffixes)
        if tables := [file for file in named if not _is_other_json(file, storage_options)]:
            return tables
    others = f" It has {listed(posixpath.basename(file.url) for file in files)}." * bool(files)
    raise InputError(f"The folder {name} holds no tables.{others}")


def _is_other_json(file: File, storage_options: Mapping[str, Any]) -> bool:
    if file.suffix not in JSON_SUFFIXES:
        return False
    with opened(file, storage_options) as stream:
        return not is_dataset_json(stream.read(HEAD_BYTES))


def _on_unread(names: list[str]) -> dict[str, Any]:
    """A warning of the files that may hold data, and a remark on the others."""
    papers = [name for name in names if _PAPERS.search(name)]
    others = [name for name in names if not _PAPERS.search(name)]
    warning = Note(
        f"Files of other kinds in the folder were not read: {listed(others, 3)}.",
        "If they hold tables, name them with a glob, or save them in the others' format.",
    )
    remark = f"Not read as tables: {listed(papers, 10)}."
    return {"notes": (warning,) * bool(others), "remarks": (remark,) * bool(papers)}


def _is_hidden(path: str, named: str) -> bool:
    """Markers, checksums and lock files that tools leave beside data."""
    own = set(path.split("/")) - set(re.split(r"[/\\]", named))
    return any(part.startswith((".", "_", "~$")) for part in own)


@contextmanager
def opened(file: File, storage_options: Mapping[str, Any]) -> Iterator[IO[bytes]]:
    """The file's bytes, decompressed. Damage to it becomes an InputError."""
    from fsspec.compression import compr

    fs, path = locate(file.url, storage_options)
    try:
        with ExitStack() as stack:
            stream = stack.enter_context(fs.open(path, "rb"))
            start = _peek(stream)
            if start.startswith(_ZSTD):
                raise InputError(f"{file.label} is compressed with zstd. Unpack it, or use gzip.")
            if file.url.lower().endswith(".zip"):
                stream = stack.enter_context(_only_member(zipfile.ZipFile(stream), file))
            for mark, codec in _PACKED_BY_START.items():
                if re.match(mark, start):
                    stream = stack.enter_context(compr[codec](stream, mode="rb"))
            yield stream
    except FileNotFoundError:
        raise InputError(
            f"Cannot find {file.url}. On a cluster, every worker must see the source."
        ) from None
    except _DAMAGE as error:
        raise InputError(f"Cannot read {file.label}: {error}") from None


def _only_member(archive: zipfile.ZipFile, file: File) -> IO[bytes]:
    names = [name for name in archive.namelist() if name[-1] != "/" and not _is_hidden(name, "")]
    if len(names) != 1:
        raise InputError(f"{file.label} should hold one table, not {listed(names)}. Unpack it.")
    return archive.open(names[0])


def _peek(stream: IO[bytes]) -> bytes:
    start = stream.read(32)
    stream.seek(0)
    return start


def read_file(
    file: File, wanted: Wanted, read_options: ReadOptions, block_size: int | None
) -> Iterator[Chunk]:
    """Chunks whose columns have the names in `wanted`. Reading to the end frees `file.parsed`."""
    in_path = _partition_values(file, wanted)
    wanted = replace(wanted, required=tuple(n for n in wanted.required if n not in in_path))
    wanted = replace(wanted, optional=(*wanted.optional, *in_path))
    with opened(file, read_options.storage_options) as stream:
        start = _peek(stream)
        if start.startswith(_NOT_TABLES):
            raise binary_file(file.label)
        by_start = (each for mark, each in _SUFFIXES_BY_START.items() if start.startswith(mark))
        read = _READERS.get(next(by_start, file.suffix), read_delimited)
        if read is read_workbook and start and not start.startswith((b"PK", OLE_START)):
            read = read_delimited  # many systems export text under the name .xls
        if read is read_r_data:
            read = partial(read_r_data, frames=file.parsed)
        for chunk in read(stream, file.label, wanted, read_options, block_size):
            table = chunk.table
            for name in in_path.keys() - table.column_names:
                table = table.append_column(name, pa.repeat(in_path[name], len(chunk)))
            notes, remarks = [*chunk.notes, *file.notes], [*chunk.remarks, *file.remarks]
            yield replace(chunk, table=table, notes=notes, remarks=remarks)
    file.parsed.clear()


def _partition_values(file: File, wanted: Wanted) -> dict[str, pa.Scalar]:
    """The wanted columns that a partitioned dataset keeps in folder names, such as arm=A."""
    pairs = dict(part.split("=", 1) for part in file.url.split("/")[:-1] if "=" in part)
    found, names = {}, NameIndex(list(pairs), file.label)
    for name in (*wanted.required, *wanted.optional):
        position = names.find(name)
        if position is not None:
            text = unquote(list(pairs.values())[position])
            cells = pa.array([text.replace("__HIVE_DEFAULT_PARTITION__", "")])
            found[name] = (as_integers(cells) or cells)[0]
    return found
