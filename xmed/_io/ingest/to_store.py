"""From files of any size to a cohort store."""

from __future__ import annotations

import os
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import xarray as xr

from xmed._cohort import layout
from xmed._io.ingest.in_memory import Names
from xmed._io.ingest.naming import code_variables, name_variables, report
from xmed._io.ingest.sort_by_subject import sorted_blocks
from xmed._io.ingest.spill import Spilled
from xmed._io.options import checked_read_options
from xmed._io.source import Source, open_source
from xmed._io.store.arrays import Place, StoredArray
from xmed._io.store.cohorts import open_cohort
from xmed._io.store.pending import pending_store, place_of, run_writes
from xmed._jobs.runner import Job, Runner
from xmed._jobs.scratch import require_visible, scratch_folder


def ingest(
    source: Any,
    store: str | os.PathLike[str],
    *,
    subject: Hashable = None,
    time: Hashable = None,
    values: Names = (),
    covariates: Names = (),
    overwrite: bool = False,
    **options: Any,
) -> xr.Dataset:
    """Write a cohort store from data of any size and row order, and open it.

    The work runs on the active Dask client, or else on threads. The store appears whole or not
    at all.

    Args:
        source: A file, glob, folder or fsspec URL, a list of these, a pandas or Dask dataframe,
            or an xarray object.
        store: The folder or fsspec URL to write.
        subject: The column of subject ids.
        time: The column of times: numbers, dates or durations.
        values: One or more outcome columns, or for an event table the codes to keep.
            Default: all that hold numbers.
        covariates: One or more columns with one value for each subject, such as the group.
        overwrite: Replace an existing cohort store. Nothing else is ever replaced.

    Other Parameters:
        covariate_table: A file or dataframe of covariates, keyed by subject.
        covariate_key (str): Its column of ids, if that has another name.
        origin (str): Where time starts, which dates need: "first" for each subject's first
            reading, a column of dates, one date, or "calendar".
        time_unit (str): The unit to measure dates and durations in (default "day"), or the unit
            that numeric times are in.
        timezone (str): The zone of times that name none.
        date_order (str): "dmy", "mdy" or "ymd", for dates such as 03/04/2020.
        separator (str): Between cells of a text file. Default: found from the header.
        decimal (str): "." or ",". Default: found from the numbers.
        encoding (str): Of a text file. Default: by byte-order mark, else UTF-8, else cp1252.
        skip_rows (list of int): Lines of a text file or rows of a sheet to leave out, from 1.
        sheet (str): The sheet of a workbook. Default: the one with the named columns.
        missing (list of str): More marks of a missing cell, such as "-999".
        not_missing (list of str): Usual marks of missing, such as "NA", to keep as text.
        bounds (str): For results such as <0.1: "error", "limit", "half" or "missing".
        text_values (str): For other text among the values: "error" or "missing".
        wide (bool): The table has a row for each subject and a column for each time.
        code (str): The column of an event table that names each row's outcome.
        code_value (str): Its column of numbers.
        code_unit (str): Its column of units. Different units are never pooled.
        preset (str): "meds" or "omop".
        storage_options (dict): Passed to the fsspec file systems of the source and the store.
    """
    named = {"subject": subject, "time": time, "values": values, "covariates": covariates}
    read_options = checked_read_options(**named, **options)
    place = place_of(store, read_options.storage_options)
    return ingest_source(open_source(source, read_options), place, overwrite)


def ingest_source(source: Source, place: Place, overwrite: bool) -> xr.Dataset:
    runner = Runner()
    for file in source.files[:1]:
        advice = "Put it on a file system or in a bucket that they all share."
        storage = source.read_options.storage_options if "://" in file.url else {}
        require_visible(runner, file.url, f"the source {file.label}", advice, **storage)
    with pending_store(place, overwrite, runner) as pending, scratch_folder(runner) as scratch:
        rules, blocks, tally = sorted_blocks(source, runner, scratch)
        jobs: list[Job] = []
        for role, named in name_variables(rules).items():
            pieces = [block.arrays[role] for block in blocks]
            shape = (sum(piece.size for piece in pieces),)
            dtype = np.result_type(*{piece.dtype for piece in pieces})
            is_id = named.name == layout.SUBJECT
            array = pending.add(
                named.name, [named.dim], shape, dtype, named.attrs, coordinate=is_id
            )
            jobs += _write_jobs(array, pieces)
        run_writes(runner, jobs)
        counts = np.sum([block.code_counts for block in blocks], axis=0)
        for name, data in code_variables(rules, counts).items():
            pending.add(name, [layout.CODES], data.shape, data.dtype, {}).write(
                (slice(None),), data
            )
        pending.attrs = report(rules, tally)
    return open_cohort(place.url, place.options)


def _write_jobs(array: StoredArray, pieces: list[Spilled]) -> Iterator[Job]:
    """A job for each chunk of the store, with the parts of the sorted blocks that fall in it."""
    edges = np.cumsum([0, *(piece.size for piece in pieces)])
    for (span,) in array.regions():
        first, last = np.searchsorted(edges, [span.start, span.stop - 1], "right") - 1
        parts = [
            (pieces[at], max(0, span.start - edges[at]), min(span.stop, edges[at + 1]) - edges[at])
            for at in range(first, last + 1)
            if pieces[at].size
        ]
        yield Job("write", _write, array, span, parts)


def _write(array: StoredArray, span: slice, parts: list[tuple[Spilled, int, int]]) -> None:
    array.write((span,), np.concatenate([piece.load(start, stop) for piece, start, stop in parts]))
