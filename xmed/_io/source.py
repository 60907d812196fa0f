"""Split a source into parts that can be read independently."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, runtime_checkable

import pandas as pd
import pyarrow as pa
import xarray as xr

from xmed._core.arguments import expanded, is_pattern
from xmed._core.errors import InputError
from xmed._io.chunks import Chunk, Wanted, fold
from xmed._io.definition.log import DefinitionLog
from xmed._io.definition.reading import shaped_and_marked
from xmed._io.files import File, find_files
from xmed._io.formats import cf
from xmed._io.formats.cf import ARRAY, array_outcomes, notes_on
from xmed._io.formats.cf_layouts import find_layout, layout_of_subjects
from xmed._io.options import ReadOptions, flag
from xmed._io.presets import PRESETS
from xmed._io.presets.record import Arrangement, Preset
from xmed._io.tables.long import (
    FILE,
    FOLDER,
    Events,
    Long,
    Samples,
    Untimed,
    files_beside,
    header_of,
    is_dask_frame,
    read_piece,
    refuse_copies,
)
from xmed._io.tables.wide import Wide


class DaskFrame(Protocol):
    def to_delayed(self) -> object: ...


@runtime_checkable
class ArrowStream(Protocol):
    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any: ...


Tables = (
    str
    | os.PathLike[str]
    | Sequence[str | os.PathLike[str]]
    | pd.DataFrame
    | DaskFrame
    | ArrowStream
)


@dataclass(frozen=True)
class SourcePart:
    data: Any  # a File, a DataFrame, an Arrow table, a delayed DataFrame or an xarray object
    shape: Long
    label: str = ""
    number: int = 0  # among the parts of its source

    def chunks(self, block_size: int | None, log: DefinitionLog) -> Iterator[Chunk]:
        """Chunks whose columns are named for their roles."""
        if self.is_dataset and not self.shape.is_lookup:
            return self._dataset_chunks(block_size, log)
        return shaped_and_marked(self.rows(block_size), replace(self.shape, log=log))

    def _dataset_chunks(self, block_size: int | None, log: DefinitionLog) -> Iterator[Chunk]:
        with cf.viewed(self.data, self.label, self.shape.read_options) as view:
            layout = find_layout(view)
            arrays = array_outcomes(view, layout)
            if of_cells := cf.covariates_of_cells(view, arrays):
                kept = tuple(n for n in view.read_options.covariates if n not in of_cells)
                view = replace(view, read_options=replace(view.read_options, covariates=kept))
            if layout.ids is None:
                read = cf.read_ragged if layout.ragged else cf.read_grid
                chunks = read(view, layout, arrays, self.number, block_size)
            else:
                options, others = cf.sample_options(view, layout, arrays)
                shape = Samples(options, self.shape.joined, log, others=others)
                wanted = shape.wanted()
                rows = cf.read_samples(view, layout, arrays, self.number, block_size, wanted)
                chunks = shaped_and_marked(rows, shape)
            names, said = {ARRAY + name: name for name in arrays}, notes_on(view, layout, arrays)
            names |= {cf.OF_CELLS + name: name for name in of_cells}
            if len(layout.dims) == 2 and view.variable(layout.time).ndim == 1:
                names[cf.ONE_CLOCK] = str(layout.time)
            if layout.ids is not None:
                names[cf.SAMPLES] = str(layout.ids)
            for chunk in chunks:
                yield replace(
                    chunk,
                    names=chunk.names | names,
                    notes=[*chunk.notes, *(said if arrays else ())],
                    remarks=[*chunk.remarks, *(() if arrays else said)],
                )

    def rows(self, block_size: int | None) -> Iterator[Chunk]:
        """A table's chunks as they are written."""
        options, wanted = self.shape.read_options, self.shape.wanted()
        if self.is_dataset:
            with cf.viewed(self.data, self.label, options) as view:
                yield from cf.read_samples(
                    view, layout_of_subjects(view), {}, 0, block_size, wanted
                )
        else:
            yield from read_piece(self.data, self.label, wanted, options, block_size)

    def computed(self) -> SourcePart:
        return replace(self, data=self.data.compute()) if self.is_delayed else self

    @property
    def is_dataset(self) -> bool:
        data = self.data
        return data.is_dataset if isinstance(data, File) else isinstance(data, _XARRAY)

    @property
    def is_delayed(self) -> bool:
        return not isinstance(self.data, File | pd.DataFrame | pa.Table | _XARRAY)


@dataclass(frozen=True)
class Source:
    read_options: ReadOptions  # with a preset's columns filled in, and without the covariate table
    parts: list[SourcePart]
    preset: Preset
    arrangement: Arrangement
    if_present: tuple[str, ...] = ()  # covariates that the source need not have
    labels: Mapping[str, str] = field(default_factory=dict)  # of codes, from the rows once read
    dask_frame: Any = None  # if that is the source, with all its columns

    @property
    def files(self) -> list[File]:
        return [part.data for part in self.parts if isinstance(part.data, File)]


def _arrange_plain(pieces: list[Any], read_options: ReadOptions) -> Arrangement:
    long = Long if read_options.time else Untimed
    kind = Wide if read_options.wide else Events if read_options.code else long
    return Arrangement([(pieces, kind(read_options))])


_XARRAY = xr.Dataset | xr.DataArray
_NO_PRESET = Preset({}, _arrange_plain)


def open_source(source: Any, read_options: ReadOptions, *, all_events: bool = False) -> Source:
    """With `all_events`, also tables that have only events, although no pattern needs them."""
    preset = PRESETS[read_options.preset] if read_options.preset else _NO_PRESET
    read_options = _completed(read_options, preset)
    pieces = _pieces(source, read_options)
    read_options = _with_sample_sheet(_with_patterns_expanded(read_options, pieces), pieces)
    lookups = _lookups(read_options, preset)
    if len(pieces) > 1:  # the covariate table may lie in the folder of readings
        urls = {part.data.url for part in lookups if isinstance(part.data, File)}
        pieces = [file for file in pieces if file.url not in urls]
    arrangement = preset.arrange(pieces, read_options)
    all_events |= bool(read_options.flags or read_options.origin_event)
    parts, used = [], []
    for own, shape in arrangement.tables:
        if shape.has_readings or shape.is_lookup or all_events:
            options = replace(shape.read_options, covariate_table=None)
            joined = shape.joined or bool(lookups)
            parts += _parts(own, replace(shape, read_options=options, joined=joined))
            used += own
    refuse_copies(used)
    if read_options.wide and read_options.subject is None and len(parts) > 1:
        raise InputError(f"A wide table in several parts needs ids: {flag('subject')}.")
    parts = [replace(part, number=number) for number, part in enumerate(parts)]
    read_options = replace(read_options, covariate_table=None)
    frame = source if is_dask_frame(source) else None
    return Source(read_options, parts + lookups, preset, arrangement, dask_frame=frame)


def urls_of_source(names: Sequence[str], read_options: ReadOptions) -> list[str]:
    """Every file that reading may open. A trial's tables are not parsed for this, which is slow."""
    preset = PRESETS[read_options.preset] if read_options.preset else _NO_PRESET
    files = find_files(names, read_options.storage_options)
    if not preset.table_beside:
        found = open_source(names, read_options)
        return [*(file.url for file in (*files, *found.files)), *found.arrangement.other_inputs]
    files += files_beside(files[0], preset.table_beside, read_options)
    if read_options.covariate_table is not None:
        files += find_files(read_options.covariate_table, read_options.storage_options)
    return [file.url for file in files]


def _completed(read_options: ReadOptions, preset: Preset) -> ReadOptions:
    named: dict[str, Any] = {
        name: getattr(read_options, name) or usual for name, usual in preset.defaults.items()
    }
    options = replace(read_options, **named)
    # A condition on a column that is named elsewhere takes that spelling, to be read only once.
    used = (options.subject, options.time, options.code, options.code_value, options.origin_column)
    names = [name for name in (*used, *options.values, *options.covariates, *options.flags) if name]
    spelled = {fold(name): name for name in names} | {name: name for name in names}
    where = [
        replace(each, name=spelled.get(each.name) or spelled.setdefault(fold(each.name), each.name))
        for each in options.where
    ]
    return replace(options, where=tuple(where))


def _with_patterns_expanded(options: ReadOptions, pieces: list[Any]) -> ReadOptions:
    """Against the tables' headings. Codes and a netCDF file's variables are left as they are."""
    has_columns = not (options.is_events or options.wide or options.preset)
    if not any(map(is_pattern, (*options.covariates, *options.values * has_columns))):
        return options
    own = [name for piece in pieces[:1] for name in header_of(piece, options)]
    known = [*own, *options.flags]
    if options.covariate_table is not None:
        plain = replace(options, skip_rows=(), sheet=None)
        known += header_of(_pieces(options.covariate_table, options)[0], plain)
    if not own:
        return options
    keys = options.subject, options.time, options.code, options.code_value, options.covariate_key
    taken = [name for name in keys if name]
    covariates = expanded(options.covariates, known, [*taken, *options.values], "column")
    values = options.values
    if has_columns:
        values = tuple(expanded(values, own, [*taken, *covariates], "column"))
    return replace(options, covariates=tuple(covariates), values=values)


def _with_sample_sheet(options: ReadOptions, pieces: list[Any]) -> ReadOptions:
    """If it is the table of covariates that names the subjects, its rows are samples."""
    key, subject = options.covariate_key, getattr(options.subject, "parts", [options.subject])[-1]
    if options.covariate_table is None or options.preset or None in (key, subject):
        return options
    header = set(map(fold, header_of(pieces[0], replace(options, subject=key))))
    if fold(subject) in header or subject in (FILE, FOLDER) or fold(str(key)) not in header:
        return options
    plain = replace(options, subject=key, skip_rows=(), sheet=None)
    everything, label = Wanted((str(key), subject), rest=True), "the table of covariates"
    tables = [
        chunk.table
        for piece in _pieces(options.covariate_table, options)
        for chunk in read_piece(
            piece.compute() if is_dask_frame(piece) else piece, label, everything, plain, None
        )
    ]
    if not tables:
        raise InputError("The table of covariates has no rows. Give each sample one.")
    return replace(options, covariate_table=None, sample_sheet=pa.concat_tables(tables))


def _lookups(read_options: ReadOptions, preset: Preset) -> list[SourcePart]:
    table, key = read_options.covariate_table, read_options.covariate_key or read_options.subject
    if table is None:
        return []
    if key in (FILE, FOLDER) and read_options.covariate_key is None:
        raise InputError(f"Name the covariate table's column of ids with {flag('covariate_key')}.")
    own = replace(read_options, subject=key, time=None, covariate_table=None)
    shape = preset.covariate_table(replace(own, skip_rows=(), sheet=None, visit_times={}), True)
    return _parts(_pieces(table, read_options), shape, "the table of covariates")


def _pieces(source: Any, read_options: ReadOptions) -> list[Any]:
    if isinstance(source, pd.DataFrame | _XARRAY) or is_dask_frame(source):
        return [source]
    if isinstance(source, ArrowStream):
        try:
            return [pa.table(source)]
        except pa.ArrowException as error:
            raise InputError(
                f"Cannot read the {type(source).__name__} as a table: {error}. Give a table, "
                "without any column of a type that Arrow lacks."
            ) from None
    return find_files(source, read_options.storage_options)


def _parts(pieces: list[Any], shape: Long, label: str = "the table") -> list[SourcePart]:
    parts = []
    for data in pieces:
        if is_dask_frame(data):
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
