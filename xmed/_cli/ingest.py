"""`xmed ingest`."""

from collections.abc import Mapping
from typing import Any

import click

from xmed._cli.cluster import cluster_options
from xmed._cli.destinations import require_safe_outputs
from xmed._cli.info import describe, render
from xmed._cli.inputs import column_options, input_options
from xmed._io.ingest.to_store import ingest as ingest_files
from xmed._results.text import printable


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
    cohort = ingest_files(
        list(sources),
        store,
        values=values,
        covariates=covariates,
        overwrite=overwrite,
        **read_options,
    )
    click.echo(printable(f"Wrote {store}"))
    click.echo(render(describe(cohort, read=False), brief=True))
