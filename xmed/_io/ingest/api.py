"""`from_dataframe`, `from_xarray` and `ingest`, with the keywords that they all take."""

from __future__ import annotations

import datetime
import inspect
import itertools
import os
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import ParamSpec, TypedDict, TypeVar, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from xmed._cohort import layout
from xmed._core.errors import InputError, suggesting_keywords
from xmed._core.jobs import Runner
from xmed._core.scratch import require_visible, scratch_folder
from xmed._io.chunks import OUTCOME, WHEN
from xmed._io.definition.rules import (
    SourceEvidence,
    convert_chunk,
    settle_definition,
    to_read_again,
)
from xmed._io.definition.wording import require_subjects
from xmed._io.ingest.array_outcomes import array_roles, held_arrays, store_arrays
from xmed._io.ingest.assemble import assemble_whole
from xmed._io.ingest.convert import Tally
from xmed._io.ingest.naming import Named, code_variables, name_variables, report
from xmed._io.ingest.shared_times import SettledTimes, settle_times
from xmed._io.ingest.sort_by_subject import Spilled, load_side_by_side, sorted_blocks
from xmed._io.options import (
    Bounds,
    DateOrder,
    DecimalMark,
    PresetName,
    ReadOptions,
    StrayQuotes,
    TextValues,
    checked_read_options,
)
from xmed._io.source import ArrowStream, Source, Tables, open_source
from xmed._io.store.arrays import Place, StoredArray
from xmed._io.store.cohorts import open_cohort
from xmed._io.store.pending import PendingStore, in_stacks, pending_store, place_of

_Arguments = ParamSpec("_Arguments")
_Made = TypeVar("_Made")

Names = Hashable | Iterable[Hashable]
Marks = str | float | Iterable[str | float]
Patterns = str | int | Iterable[str | int]
VisitTime = str | float | datetime.timedelta


class ReadKeywords(TypedDict, total=False):
    subject: Hashable | list[Hashable]
    time: Hashable
    values: Names
    covariates: Names
    categorical: Names
    covariate_table: Tables | None
    covariate_key: Hashable
    preset: PresetName | None
    origin: Hashable
    origin_event: Patterns
    flags: Mapping[str, Patterns] | None
    flags_up_to_origin: bool
    where: str | Sequence[str] | None
    keep_baselines: bool
    time_unit: str | None
    visit_times: Mapping[str, VisitTime] | None
    timezone: str | datetime.tzinfo | None
    date_order: DateOrder | None
    wide: bool
    code: Hashable
    code_value: Hashable
    code_unit: Hashable
    same_units: Mapping[str, str] | None
    missing: Marks
    not_missing: Marks
    bounds: Bounds | None
    text_values: TextValues | None
    decimal: DecimalMark | None
    separator: str | None
    encoding: str | None
    stray_quotes: StrayQuotes | None
    skip_rows: int | Iterable[int]
    sheet: str | None
    storage_options: Mapping[str, object] | None


def taking_read_keywords(function: Callable[_Arguments, _Made]) -> Callable[_Arguments, _Made]:
    """Spell out the function's last parameter, `**keywords`, for `help` and for completion."""
    signature, usual = inspect.signature(function), ReadOptions()
    *parameters, _ = signature.parameters.values()
    for name, kind in ReadKeywords.__annotations__.items():
        default = getattr(usual, name)
        default = None if default == {} or name == "where" else default
        keyword = inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default)
        parameters.append(keyword.replace(annotation=kind.__forward_arg__))
    function.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    return suggesting_keywords(function)


# --- Make a cohort in memory.


@taking_read_keywords
def from_dataframe(df: pd.DataFrame | ArrowStream, **keywords: Unpack[ReadKeywords]) -> xr.Dataset:
    """Make a cohort from a table with a row for each reading, in any order.

    The keywords not listed here, such as `origin` for dates, are those of `ingest`.

    Args:
        df: A pandas DataFrame, whose index's named levels count as columns; or anything that offers
            an Arrow stream, as polars, DuckDB and pyarrow do.

    Keyword Args:
        subject: The column of subject ids.
        time: The column of times: numbers, dates or durations. Not needed if each subject has
            one row, and nor is `subject` then.
        values: One or more outcome columns. Default: every other column of numbers.
        covariates: One or more columns such as the group. One that changes within a subject is
            kept for each reading, for `estimate`.

    Examples:
        >>> import pandas as pd
        >>> table = pd.DataFrame({"id": [1, 1, 2], "day": [0, 7, 0], "hb": [13.1, 12.4, 11.9]})
        >>> cohort = xmed.from_dataframe(table, subject="id", time="day", values="hb")
        >>> cohort.rowsize.values.tolist()
        [2, 1]
    """
    if not isinstance(df, pd.DataFrame | ArrowStream):
        kind = f"{type(df).__module__.partition('.')[0]}.{type(df).__name__}".removeprefix(
            "builtins."
        )
        raise InputError(
            f"from_dataframe takes a pandas DataFrame or an Arrow stream, not {kind}. Collect a "
            "lazy frame first. Read files and Dask dataframes with xmed.ingest, and xarray objects "
            "with xmed.from_xarray."
        )
    return in_memory(open_source(df, checked_read_options(**keywords)))


@taking_read_keywords
def from_xarray(
    data: xr.Dataset | xr.DataArray | str | os.PathLike[str], **keywords: Unpack[ReadKeywords]
) -> xr.Dataset:
    """Make a cohort from (subject, time) arrays, arrays along samples, or a CF ragged dataset.

    An outcome may have further dimensions, such as `protein` or `lat` and `lon`, which it keeps
    with their coordinates. If it is in Dask or in a file, it stays lazy. All else is loaded.

    The keywords not listed here are those of `ingest`. Those for wide and event tables are
    refused, and those for text files and sheets apply only to a `covariate_table`.

    Args:
        data: A DataArray, a Dataset, or the path or URL of a netCDF file or zarr store. Ragged
            data may be contiguous or indexed. NaN in a (subject, time) array is a gap.

    Keyword Args:
        subject: The variable of ids, or the dimension of subjects. Default: by `cf_role` or name.
            A list, such as ["model", "run"], makes a subject of each combination with readings.
        time: The variable that orders a subject's readings. Default: time, or else depth.
        values: One or more outcomes. Default: every variable of numbers along the readings.
        covariates: Variables along the subjects or samples. Default: all but the outcomes.

    Examples:
        >>> import xarray as xr
        >>> readings = [[13.1, 12.4], [11.9, float("nan")]]
        >>> hb = xr.DataArray(readings, {"subject": [1, 2], "time": [0, 7]}, name="hb")
        >>> xmed.from_xarray(hb).rowsize.values.tolist()
        [2, 1]
    """
    if not isinstance(data, xr.Dataset | xr.DataArray | str | os.PathLike):
        raise InputError(
            f"from_xarray takes a DataArray, a Dataset or a path, not {type(data).__name__}."
        )
    return in_memory(open_source(data, checked_read_options(**keywords)))


def in_memory(source: Source) -> xr.Dataset:
    seen, tally = SourceEvidence(), Tally()
    chunks = [chunk for part in source.parts for chunk in seen.read(part.computed(), None)]
    if again := to_read_again(source, seen.log):
        return in_memory(again)
    definition = settle_definition(seen, source)
    tables = [table for chunk in chunks for table in convert_chunk(chunk, definition, tally)]
    block = assemble_whole(tables, definition)
    tally += block.tally
    require_subjects(definition, tally)
    names, settled = name_variables(definition, tally), settle_times([block.times], definition)
    block.arrays[WHEN] = settled(block.arrays[WHEN])
    positions = {role: block.arrays[role] for role in array_roles(definition)}
    arrays, coordinates = held_arrays(source, names, positions)
    # The fast path keeps text as NumPy objects, where xarray would ask pandas to infer a type.
    variables = {
        named.name: xr.Variable((named.dim,), block.arrays[role], named.attrs, fastpath=True)
        for role, named in names.items()
    }
    variables |= arrays
    for name, array in code_variables(definition.columns, block.code_counts).items():
        variables[name] = xr.Variable((layout.CODES,), array, fastpath=True)
    return layout.remembering_order(
        xr.Dataset(
            variables, coordinates, report(source, definition, tally, block.code_counts, settled)
        )
    )


# --- From files of any size to a cohort store.


@taking_read_keywords
def ingest(
    source: Tables | xr.Dataset | xr.DataArray,
    store: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    **keywords: Unpack[ReadKeywords],
) -> xr.Dataset:
    """Write a cohort store from data of any size and row order, and open it.

    The work runs on the active Dask client, or else on threads. The store appears whole or not
    at all.

    Args:
        source: A file, glob, folder or fsspec URL, a list of these, a pandas or Dask dataframe,
            or an xarray object.
        store: The folder or fsspec URL to write.
        overwrite: Replace an existing cohort store. Nothing else is ever replaced.

    Keyword Args:
        subject: The column of subject ids, or "@file" or "@folder" where those name the subjects.
            A list, such as ["site", "id"], if it takes several to name one.
        time: The column of times: numbers, dates or durations. Not needed if each subject has
            one row.
        values: One or more outcome columns, or for an event table the codes to keep.
            Default: all that hold numbers.
        covariates: One or more columns such as the group. One that changes within a subject is
            kept for each reading, for `estimate`.
        categorical: Covariates that are categories, though written as numbers or dates, such as
            the numbers of sites.
        covariate_table: A file or dataframe of covariates, keyed by subject.
        covariate_key: Its column of ids, if that has another name.
        preset: The standard that the source follows, which names the columns.
        origin: Where time starts, which dates need: "first" for each subject's first reading,
            a column of dates, one date, or "calendar".
        origin_event: Start time at each subject's first event whose code matches this glob, or
            one of these. Subjects with none are left out.
        flags: For each name, one or more globs. The name becomes a covariate that is true for
            subjects with an event whose code matches.
        flags_up_to_origin: Count only events at or before the origin for the flags.
        where: Conditions that rows must meet, or subjects if they name a covariate, such as
            "age >= 65", "site in A, B" or "derived is blank".
        keep_baselines: Keep each outcome's last reading up to time zero, even if its row fails a
            condition, for `adjust="baseline"`. A trial's preset always knows its baselines.
        time_unit: The unit to measure dates and durations in (default "day"), or the unit that
            numeric times are in.
        visit_times: The times of visit labels or wide headings, such as {"Screening": "-2w"}.
        timezone: The zone of times that name none.
        date_order: For dates such as 03/04/2020.
        wide: The table has a row for each subject and a column for each time.
        code: The column of an event table that names each row's outcome.
        code_value: Its column of numbers.
        code_unit: Its column of units. Different units are kept apart.
        same_units: Spellings of one unit to pool, such as {"ml/min": "mL/min"}.
        missing: More marks of a missing cell, such as "-999".
        not_missing: Usual marks of missing, such as "NA", to keep as text.
        bounds: What to do with results and covariates such as <0.1 or >89.
        text_values: What to do with other text among their numbers.
        decimal: The decimal mark. Default: found from the numbers.
        separator: Between cells of a text file. Default: found from the header.
        encoding: Of a text, SAS, SPSS or R file. Default: as it declares, else UTF-8 or cp1252.
        stray_quotes: What a quote is that opens a cell and would swallow the rows below.
        skip_rows: Lines of a text file or rows of a sheet to leave out, from 1.
        sheet: The sheet of a workbook, or data frame of an .rda file. Default: by its columns.
        storage_options: Passed to the fsspec file systems of the source and the store.

    Examples:
        >>> import pandas as pd
        >>> codes, results = ["admitted", "E11.9", "glucose"], [None, None, 9.5]
        >>> events = pd.DataFrame({"id": 1, "day": [3, 3, 5], "code": codes, "value": results})
        >>> events.loc[3] = 2, 0, "admitted", None
        >>> cohort = xmed.ingest(
        ...     events, "labs.zarr", subject="id", time="day", code="code", values="glucose",
        ...     origin_event="admitted", flags={"diabetes": "E11*"},
        ... )
        >>> cohort.time.values.tolist(), cohort.diabetes.values.tolist()
        ([2.0], [True, False])
    """
    read_options = checked_read_options(**keywords)
    place = place_of(store, read_options.storage_options)
    return ingest_source(open_source(source, read_options), place, overwrite)


def ingest_source(source: Source, place: Place, overwrite: bool) -> xr.Dataset:
    runner = Runner()
    for file in source.files[:1]:
        advice = "Put it on a file system or in a bucket that they all share."
        storage = source.read_options.storage_options if "://" in file.url else {}
        require_visible(runner, file.url, f"the source {file.label}", advice, **storage)
    with pending_store(place, overwrite, runner) as pending, scratch_folder(runner) as scratch:
        definition, blocks, tally = sorted_blocks(source, runner, scratch)
        require_subjects(definition, tally)
        names, arrays = name_variables(definition, tally), array_roles(definition)
        pieces = {role: [block.arrays[role] for block in blocks] for role in names}
        columns = {role: named for role, named in names.items() if role not in arrays}
        settled = settle_times([block.times for block in blocks], definition)
        runner.map("write", _write, _chunks_to_write(pending, columns, pieces), settled)
        positions = {
            role: np.concatenate([piece.load(0, piece.size) for piece in pieces[role]])
            for role in arrays
        }
        store_arrays(source, names, positions, pending, runner, scratch)
        counts = np.sum([block.code_counts for block in blocks], axis=0)
        for name, data in code_variables(definition.columns, counts).items():
            pending.add(name, [layout.CODES], data.shape, data.dtype, {}).write(
                (slice(None),), data
            )
        pending.attrs = report(source, definition, tally, counts, settled)
    return open_cohort(place.url, place.options)


_Chunk = tuple[StoredArray, tuple[slice, ...], list[tuple[list[Spilled], int, int]]]


def _chunks_to_write(
    pending: PendingStore, names: Mapping[str, Named], pieces: Mapping[str, list[Spilled]]
) -> Iterator[_Chunk]:
    """Each chunk of the store, with the parts of the sorted blocks that fall in it."""
    taken = {named.name for named in names.values()}
    for run in in_stacks(names, lambda role: role.startswith(OUTCOME)):
        named, first = names[run[0]], pieces[run[0]]
        edges = np.cumsum([0, *(piece.size for piece in first)]).tolist()
        if len(run) > 1:
            attrs = {names[role].name: names[role].attrs for role in run}
            array = pending.add_stack(attrs, edges[-1], taken)
        else:
            dtype = np.result_type(*{piece.dtype for piece in first})
            is_id = named.name == layout.SUBJECT
            array = pending.add(
                named.name, [named.dim], (edges[-1],), dtype, named.attrs, coordinate=is_id
            )
        for rows, *chosen in array.regions():
            own = run[chosen[0]] if chosen else run
            parts = [
                (
                    [pieces[role][at] for role in own],
                    max(0, rows.start - start),
                    min(rows.stop, stop) - start,
                )
                for at, (start, stop) in enumerate(itertools.pairwise(edges))
                if max(start, rows.start) < min(stop, rows.stop)
            ]
            yield array, (rows, *chosen), parts


def _write(chunk: _Chunk, settled: SettledTimes) -> None:
    array, region, parts = chunk
    if array.ndim == 1:
        blocks = [piece.load(start, stop) for [piece], start, stop in parts]
    else:
        blocks = [load_side_by_side(columns)[start:stop] for columns, start, stop in parts]
    whole = np.concatenate(blocks)
    array.write(region, settled(whole) if array.key == layout.TIME else whole)
