"""The options that say how to read a source, and turning a source into a cohort."""

import functools
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import click
import pandas as pd
import xarray as xr

from xmed._cohort.frames import from_dataframe
from xmed._cohort.store import open_cohort


def input_options(command: Callable[..., Any]) -> Callable[..., Any]:
    @click.option("--subject", help="Column of subject ids.")
    @click.option("--time", help="Column of times.")
    @functools.wraps(command)
    def wrapped(subject: str, time: str, **rest: Any) -> Any:
        return command(reading={"subject": subject, "time": time}, **rest)

    return wrapped


@contextmanager
def loaded_cohort(
    source: str, reading: Any, values: Sequence[str], covariates: Sequence[str]
) -> Iterator[xr.Dataset]:
    if os.path.isdir(source):
        yield open_cohort(source)
    else:
        table = pd.read_parquet(source) if source.endswith(".parquet") else pd.read_csv(source)
        yield from_dataframe(table, values=values, covariates=covariates, **reading)
