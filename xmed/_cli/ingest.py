"""`xmed ingest`."""

from collections.abc import Mapping
from typing import Any

import click

from xmed._cli.cluster import cluster_options
from xmed._cli.destinations import require_safe_outputs
from xmed._cli.info import describe, render
from xmed._cli.inputs import as_read_options, column_options, input_options
from xmed._cohort.arrays import select_cells
from xmed._io.ingest.in_memory import in_memory
from xmed._io.ingest.to_store import ingest_source
from xmed._io.source import open_source
from xmed._io.store.cohorts import open_cohort, save_cohort
from xmed._io.store.pending import place_of
from xmed._report.text import printable


@click.command()
@click.argument("sources", metavar="SOURCE...", nargs=-1, required=True)
@click.argument("store")
@column_options
@click.option("--overwrite", is_flag=True, help="Replace an existing cohort store.")
@input_options
@cluster_options
def ingest(
    sources: tuple[str, ...],
    store: str,
    values: tuple[str, ...],
    covariates: tuple[str, ...],
    overwrite: bool,
    read_options: Mapping[str, Any],
) -> None:
    """Write a cohort STORE from files, globs, folders or URLs of any size and row order."""
    require_safe_outputs(sources, read_options, store=store)
    found = open_source(
        list(sources), as_read_options(read_options, values=values, covariates=covariates)
    )
    if choices := read_options.get("select"):
        save_cohort(select_cells(in_memory(found), choices), store, overwrite)
        cohort = open_cohort(store)
    else:
        cohort = ingest_source(found, place_of(store, None), overwrite)
    click.echo(printable(f"Wrote {store}"))
    click.echo(render(describe(cohort, read=False), brief=True))
