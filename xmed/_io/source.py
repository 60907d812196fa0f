"""Split a source into parts that can be read independently."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import pandas as pd
import xarray as xr

from xmed._errors import InputError
from xmed._io.chunks import Chunk
from xmed._io.files import File, find_files, read_file
from xmed._io.formats.cf import read_dataset, read_dataset_file
from xmed._io.formats.frames import read_frame
from xmed._io.options import ReadOptions, flag
from xmed._io.presets import standards as presets
from xmed._io.tables.long import Events, Long, Lookup
from xmed._io.tables.wide import Wide


class DaskFrame(Protocol):
    def to_delayed(self) -> object: ...


Tables = str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | pd.DataFrame | DaskFrame


@dataclass(frozen=True)
class SourcePart:
    data: Any  # a File, a DataFrame, a delayed DataFrame or an xarray object
    shape: Long
    label: str = ""

    def chunks(self, block_size: int | None) -> Iterator[Chunk]:
        data, shape = self.data, self.shape
        if isinstance(data, xr.Dataset | xr.DataArray):
            return read_dataset(data, self.label, shape.read_options, block_size)
        if isinstance(data, pd.DataFrame):
            return shape.shape(read_frame(data, self.label, shape.wanted(), block_size))
        if data.is_dataset:
            return read_dataset_file(data, shape.read_options, block_size)
        return shape.shape(read_file(data, shape.wanted(), shape.read_options, block_size))

    def computed(self) -> SourcePart:
        return replace(self, data=self.data.compute()) if self.is_delayed else self

    @property
    def is_delayed(self) -> bool:
        return not isinstance(self.data, File | pd.DataFrame | xr.Dataset | xr.DataArray)


@dataclass(frozen=True)
class Source:
    read_options: ReadOptions  # with a preset's columns filled in, and without the covariate table
    parts: list[SourcePart]
    dictionaries: list[File] = field(default_factory=list)  # descriptions of codes

    @property
    def files(self) -> list[File]:
        return [part.data for part in self.parts if isinstance(part.data, File)]


def open_source(source: Any, read_options: ReadOptions) -> Source:
    table, read_options = read_options.covariate_table, replace(read_options, covariate_table=None)
    if read_options.preset:
        defaults = presets.COLUMNS[read_options.preset].items()
        named: dict[str, Any] = {
            name: getattr(read_options, name) or usual for name, usual in defaults
        }
        read_options = replace(read_options, **named)
    pieces = _pieces(source, read_options)
    lookups = [] if table is None else _lookups(table, read_options)
    if len(pieces) > 1:  # the covariate table may lie in the folder of readings
        urls = {part.data.url for part in lookups if isinstance(part.data, File)}
        pieces = [file for file in pieces if file.url not in urls]
    _refuse_copies(pieces)
    dictionaries: list[File] = []
    if read_options.preset:
        parts, dictionaries = _PRESETS[read_options.preset](pieces, read_options)
    else:
        kind = Wide if read_options.wide else Events if read_options.code else Long
        parts = _parts(pieces, kind(read_options, joined=bool(lookups)))
    if read_options.wide and read_options.subject is None and len(parts) > 1:
        raise InputError(f"A wide table in several parts needs ids: {flag('subject')}.")
    return Source(read_options, parts + lookups, dictionaries)


def _refuse_copies(pieces: list[Any]) -> None:
    """labs.csv beside labs.parquet is one table, which would count twice."""
    seen: dict[str, str] = {}
    for url in (file.url for file in pieces if isinstance(file, File)):
        stem = re.sub(r"(\.[a-z]\w*)?(\.(gz|bz2|xz|zip))?$", "", url, flags=re.IGNORECASE)
        if seen.setdefault(stem, url) != url:
            raise InputError(
                f"{seen[stem]} and {url} look like two copies of one table. Choose one format "
                "with a glob such as '*.parquet', or rename a file if they differ."
            )


def _lookups(table: Any, read_options: ReadOptions) -> list[SourcePart]:
    key = read_options.covariate_key or read_options.subject
    own = replace(read_options, subject=key, time=None, skip_rows=(), sheet=None, visit_times={})
    return _parts(_pieces(table, read_options), Lookup(own, joined=True), "the table of covariates")


def _pieces(source: Any, read_options: ReadOptions) -> list[Any]:
    if isinstance(source, pd.DataFrame | xr.Dataset | xr.DataArray) or _is_dask_frame(source):
        return [source]
    return find_files(source, read_options.storage_options)


def _is_dask_frame(source: Any) -> bool:
    module = sys.modules.get("dask.dataframe")  # slow to import, and not needed if nobody has
    return module is not None and isinstance(source, module.DataFrame)


def _parts(pieces: list[Any], shape: Long, label: str = "the table") -> list[SourcePart]:
    parts = []
    for data in pieces:
        if _is_dask_frame(data):
            numbered = enumerate(_partitions(data, shape, label))
            parts += [
                SourcePart(each, shape, f"partition {at} of {label}") for at, each in numbered
            ]
        elif isinstance(data, xr.Dataset | xr.DataArray):
            parts.append(SourcePart(data, shape, f"the {type(data).__name__}"))
        else:
            parts.append(SourcePart(data, shape, label))
    return parts


def _partitions(frame: Any, shape: Long, label: str) -> list[Any]:
    """Only the wanted columns, so that Dask reads no others."""
    columns = list(frame.columns)
    header = [str(name) for name in columns]
    header += [str(frame.index.name)] if frame.index.name not in (None, *columns) else []
    used = sorted(set(shape.wanted().match(header, label).values()))
    return frame[[columns[at] for at in used if at < len(columns)]].to_delayed()


def _meds(pieces: list[Any], read_options: ReadOptions) -> tuple[list[SourcePart], list[File]]:
    files = [data for data in pieces if isinstance(data, File)]
    metadata = [file for file in files if file.url.split("/")[-2] == "metadata"]
    if metadata:  # a whole dataset, which may also hold labels for prediction tasks
        folders = tuple(file.url.rsplit("/", 2)[0] + "/data/" for file in metadata)
        pieces = [file for file in files if file.url.startswith(folders)]
    parts = _parts(pieces, presets.Meds(read_options, joined=True))
    return parts, presets.files_of_table(metadata, "codes")


def _omop(pieces: list[Any], read_options: ReadOptions) -> tuple[list[SourcePart], list[File]]:
    others: list[File] = []
    if len(pieces) > 1:
        measurements = presets.files_of_table(pieces, "measurement")
        pieces, others = measurements, [file for file in pieces if file not in measurements]
        if not pieces:
            raise InputError("The OMOP source has no table named MEASUREMENT.")
    person = presets.Person(replace(read_options, skip_rows=()), joined=True)
    parts = _parts(pieces, presets.Measurement(read_options, joined=True))
    parts += _parts(presets.files_of_table(others, "person"), person)
    return parts, presets.files_of_table(others, "concept")


_PRESETS = {"meds": _meds, "omop": _omop}
