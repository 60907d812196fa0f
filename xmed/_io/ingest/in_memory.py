"""Make a cohort in memory."""

from __future__ import annotations

import os
from collections.abc import Hashable, Iterable
from typing import Any

import pandas as pd
import xarray as xr

from xmed._cohort import layout
from xmed._errors import InputError
from xmed._io.ingest.assemble import assemble
from xmed._io.ingest.column_rules import settle
from xmed._io.ingest.convert import Tally, convert
from xmed._io.ingest.evidence import Evidence, gather_evidence
from xmed._io.ingest.naming import code_variables, name_variables, report
from xmed._io.options import checked_read_options
from xmed._io.source import Source, open_source

Names = Hashable | Iterable[Hashable]


def from_dataframe(
    df: pd.DataFrame,
    *,
    subject: Hashable = None,
    time: Hashable = None,
    values: Names = (),
    covariates: Names = (),
    **options: Any,
) -> xr.Dataset:
    """Make a cohort from a table with a row for each reading, in any order.

    Args:
        df: The table. Named levels of its index count as columns.
        subject: The column of subject ids.
        time: The column of times: numbers, dates or durations.
        values: One or more outcome columns. Default: every other column of numbers.
        covariates: One or more columns with one value for each subject, such as the group.
        **options: As for `ingest`: `origin` for dates, `wide`, `code` and the rest.
    """
    if not isinstance(df, pd.DataFrame):
        raise InputError(
            f"from_dataframe takes a pandas DataFrame, not {type(df).__name__}. Read files and "
            "Dask dataframes with xmed.ingest, and xarray objects with xmed.from_xarray."
        )
    named = {"subject": subject, "time": time, "values": values, "covariates": covariates}
    return in_memory(open_source(df, checked_read_options(**named, **options)))


def from_xarray(
    data: xr.Dataset | xr.DataArray | str | os.PathLike[str],
    *,
    subject: Hashable = None,
    time: Hashable = None,
    values: Names = (),
    covariates: Names = (),
    **options: Any,
) -> xr.Dataset:
    """Make a cohort in memory from (subject, time) arrays or a CF ragged dataset.

    Args:
        data: A DataArray, a Dataset, or the path or URL of a netCDF file or zarr store. Ragged
            data may be contiguous or indexed. NaN in a (subject, time) array is a gap.
        subject: The variable of ids, or the dimension of subjects. Default: by `cf_role`.
        time: The variable that orders a subject's readings. Default: time, or else depth.
        values: One or more outcomes. Default: every variable of numbers along the readings.
        covariates: Variables along the subjects. Default: all of them.
        **options: As for `ingest`, such as `origin` for dates.
    """
    named = {"subject": subject, "time": time, "values": values, "covariates": covariates}
    if not isinstance(data, xr.Dataset | xr.DataArray | str | os.PathLike):
        raise InputError(
            f"from_xarray takes a DataArray, a Dataset or a path, not {type(data).__name__}."
        )
    return in_memory(open_source(data, checked_read_options(**named, **options)))


def in_memory(source: Source) -> xr.Dataset:
    chunks = [chunk for part in source.parts for chunk in part.computed().chunks(None)]
    found, tally = Evidence(), Tally()
    for chunk in chunks:
        found.absorb(gather_evidence(chunk))
    rules = settle(found, source)
    block = assemble([t for chunk in chunks for t in convert(chunk, rules, tally)], rules)
    # The fast path keeps text as NumPy objects, where xarray would ask pandas to infer a type.
    variables = {
        named.name: xr.Variable((named.dim,), block.arrays[role], named.attrs, fastpath=True)
        for role, named in name_variables(rules).items()
    }
    for name, array in code_variables(rules, block.code_counts).items():
        variables[name] = xr.Variable((layout.CODES,), array, fastpath=True)
    return xr.Dataset(variables, attrs=report(rules, tally + block.tally))
