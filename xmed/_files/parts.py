"""Split a source into parts that can be read independently."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd
import xarray as xr

from xmed._errors import InputError
from xmed._files import presets
from xmed._files.chunks import Chunk
from xmed._files.datasets import read_dataset, read_dataset_file
from xmed._files.reading import Reading, flag
from xmed._files.shapes import Events, Long, Lookup, Wide
from xmed._files.sources import File, find_files, read_file
from xmed._files.typed import read_frame


@dataclass(frozen=True)
class Part:
    data: Any  # a File, a DataFrame, a delayed DataFrame or an xarray object
    shape: Long
    label: str = ""

    def chunks(self, block_size: int | None) -> Iterator[Chunk]:
        data, shape = self.data, self.shape
        if isinstance(data, xr.Dataset | xr.DataArray):
            return read_dataset(data, self.label, shape.reading, block_size)
        if isinstance(data, pd.DataFrame):
            return shape.shape(read_frame(data, self.label, shape.wanted(), block_size))
        if data.is_dataset:
            return read_dataset_file(data, shape.reading, block_size)
        return shape.shape(read_file(data, shape.wanted(), shape.reading, block_size))

    def computed(self) -> Part:
        return replace(self, data=self.data.compute()) if self.is_delayed else self

    @property
    def is_delayed(self) -> bool:
        return not isinstance(self.data, File | pd.DataFrame | xr.Dataset | xr.DataArray)


@dataclass(frozen=True)
class Source:
    reading: Reading  # with a preset's columns filled in, and without the covariate table
    parts: list[Part]
    dictionaries: list[File] = field(default_factory=list)  # descriptions of codes

    @property
    def files(self) -> list[File]:
        return [part.data for part in self.parts if isinstance(part.data, File)]


def open_source(source: Any, reading: Reading) -> Source:
    table, reading = reading.covariate_table, replace(reading, covariate_table=None)
    pieces = _pieces(source, reading, "the table")
    lookups: list[Part] = []
    if reading.preset:
        defaults = presets.COLUMNS[reading.preset].items()
        named: dict[str, Any] = {name: getattr(reading, name) or usual for name, usual in defaults}
        reading = replace(reading, **named)
    if table is not None:
        keyed = replace(reading, subject=reading.covariate_key or reading.subject, time=None)
        shape = Lookup(replace(keyed, skip_rows=(), sheet=None), joined=True)
        lookups = [Part(d, shape, label) for d, label in _pieces(table, reading, "the covariates")]
        if len(pieces) > 1:  # the covariate table may lie in the folder of readings
            urls = {part.data.url for part in lookups if isinstance(part.data, File)}
            pieces = [(d, label) for d, label in pieces if getattr(d, "url", None) not in urls]
    if reading.preset:
        found = _PRESETS[reading.preset](pieces, reading)
        return replace(found, parts=found.parts + lookups)
    if reading.wide and reading.subject is None and len(pieces) > 1:
        raise InputError(f"A wide table in several parts needs ids: {flag('subject')}.")
    kind = Wide if reading.wide else Events if reading.code else Long
    parts = [Part(data, kind(reading, joined=bool(lookups)), label) for data, label in pieces]
    return Source(reading, parts + lookups)


def _pieces(source: Any, reading: Reading, label: str) -> list[tuple[Any, str]]:
    if isinstance(source, pd.DataFrame):
        return [(source, label)]
    if isinstance(source, xr.Dataset | xr.DataArray):
        return [(source, f"the {type(source).__name__}")]
    if "dask.dataframe" in sys.modules:
        import dask.dataframe

        if isinstance(source, dask.dataframe.DataFrame):
            numbered = enumerate(source.to_delayed())
            return [(partition, f"partition {at} of {label}") for at, partition in numbered]
    return [(file, file.label) for file in find_files(source, reading.storage_options)]


def _meds(pieces: list[tuple[Any, str]], reading: Reading) -> Source:
    files = [data for data, _ in pieces if isinstance(data, File)]
    metadata = [file for file in files if file.url.split("/")[-2] == "metadata"]
    shape = presets.Meds(reading, joined=True)
    if files:
        pieces = [(file, file.label) for file in files if file not in metadata]
    parts = [Part(data, shape, label) for data, label in pieces]
    return Source(reading, parts, presets.files_of_table(metadata, "codes"))


def _omop(pieces: list[tuple[Any, str]], reading: Reading) -> Source:
    files = [data for data, _ in pieces if isinstance(data, File)]
    if len(files) > 1:
        pieces = [(file, file.label) for file in presets.files_of_table(files, "measurement")]
        if not pieces:
            raise InputError("The OMOP source has no table named MEASUREMENT.")
    parts = [Part(data, presets.Measurement(reading, joined=True), label) for data, label in pieces]
    person = presets.Person(replace(reading, skip_rows=()), joined=True)
    parts += [Part(file, person) for file in presets.files_of_table(files, "person")]
    return Source(reading, parts, presets.files_of_table(files, "concept"))


_PRESETS = {"meds": _meds, "omop": _omop}
