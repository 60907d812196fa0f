"""Make a cohort in memory."""

from __future__ import annotations

import os
from typing import Unpack

import pandas as pd
import xarray as xr

from xmed._cohort import layout
from xmed._core.errors import InputError
from xmed._io.definition.converting import convert_chunk
from xmed._io.definition.rules import SourceEvidence, settle_study, to_read_again
from xmed._io.definition.wording import require_subjects
from xmed._io.ingest.array_outcomes import array_roles, held_arrays
from xmed._io.ingest.assemble import assemble_whole
from xmed._io.ingest.convert import Tally
from xmed._io.ingest.naming import code_variables, name_variables, report
from xmed._io.keywords import ReadKeywords, taking_read_keywords
from xmed._io.options import checked_read_options
from xmed._io.source import Source, open_source


@taking_read_keywords
def from_dataframe(df: pd.DataFrame, **keywords: Unpack[ReadKeywords]) -> xr.Dataset:
    """Make a cohort from a table with a row for each reading, in any order.

    The keywords not listed here, such as `origin` for dates, are those of `ingest`.

    Args:
        df: The table. Named levels of its index count as columns.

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
    if not isinstance(df, pd.DataFrame):
        raise InputError(
            f"from_dataframe takes a pandas DataFrame, not {type(df).__name__}. Read files and "
            "Dask dataframes with xmed.ingest, and xarray objects with xmed.from_xarray."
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
    study = settle_study(seen, source)
    tables = [table for chunk in chunks for table in convert_chunk(chunk, study, tally)]
    block = assemble_whole(tables, study)
    tally += block.tally
    require_subjects(study, tally)
    names = name_variables(study, tally)
    positions = {role: block.arrays[role] for role in array_roles(study)}
    arrays, coordinates = held_arrays(source, names, positions)
    # The fast path keeps text as NumPy objects, where xarray would ask pandas to infer a type.
    variables = {
        named.name: xr.Variable((named.dim,), block.arrays[role], named.attrs, fastpath=True)
        for role, named in names.items()
    }
    variables |= arrays
    for name, array in code_variables(study.columns, block.code_counts).items():
        variables[name] = xr.Variable((layout.CODES,), array, fastpath=True)
    return layout.remembering_order(xr.Dataset(variables, coordinates, report(study, tally)))
