"""`xmed simulate`."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any

import click
import numpy as np
import pandas as pd

from xmed._cohort.simulate import simulate as simulate_cohort
from xmed._core.errors import InputError
from xmed._io.store.cohorts import save_cohort
from xmed._med.engines.seeds import seed_from
from xmed._report.saving import TABLE_ENDINGS, replacing, require_store_name


def _numbers(kind: type) -> Callable[..., Any]:
    def parse(_: Any, __: Any, text: str) -> Any:
        try:
            return tuple(kind(item) for item in text.split(","))
        except ValueError:
            raise click.BadParameter(f"{text!r} is not a number, or two with a comma.") from None

    return parse


@click.command(context_settings={"show_default": True})
@click.argument("output")
@click.option("-n", "--n", default=100, help="Subjects in group x.")
@click.option("-m", "--m", default=70, help="Subjects in group y.")
@click.option("--example", default=1, help="1: the groups are alike. 2: they differ in shape.")
@click.option("--sigma", default="0", callback=_numbers(float), help="The noise's SD, or X,Y.")
@click.option("--visits", default="2,10", callback=_numbers(int), help="N, or FEWEST,MOST.")
@click.option("--dense", is_flag=True, help="Measure everyone at the same N times.")
@click.option("--seed", type=click.IntRange(min=0), help="Default: drawn, and reported.")
@click.option("--overwrite", is_flag=True, help="Replace OUTPUT if it exists.")
def simulate(output: str, seed: int | None, overwrite: bool, **design: Any) -> None:
    """Write one of the paper's examples to a .csv or .parquet file, or else to a store.

    A table has the columns id, time, value and group.
    """
    seed = seed_from(seed)
    cohort = simulate_cohort(**design, rng=seed)
    if not output.lower().endswith(TABLE_ENDINGS):
        require_store_name(output, ".csv, .parquet or .zarr")
        save_cohort(cohort, output, overwrite)
    elif os.path.exists(output) and not overwrite:
        raise InputError(f"{output} exists. Pass --overwrite to replace it.")
    else:
        rows = np.repeat(cohort["subject"].values, cohort["rowsize"].values)
        columns = {name: cohort[name].values for name in ("time", "value")}
        table = pd.DataFrame({"id": rows, **columns, "group": cohort["group"].values[rows]})
        with replacing(output) as partial:
            write = table.to_csv if output.lower().endswith(".csv") else table.to_parquet
            write(partial, index=False)
    sizes = cohort.sizes
    click.echo(f"{output}: {sizes['subject']:,} subjects, {sizes['obs']:,} readings, seed {seed}")
