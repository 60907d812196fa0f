"""`xmed screen`."""

from __future__ import annotations

from typing import Any

import click

from xmed._api.screen import screen as screen_cohort
from xmed._cli.cluster import cluster_options
from xmed._cli.comparing import compared_cohort, comparison_options, own_options
from xmed._cli.contents import screen_content
from xmed._cli.destinations import require_safe_outputs
from xmed._cli.estimate import estimate_options
from xmed._cli.inputs import input_options
from xmed._cli.outputs import print_json, write_outputs
from xmed._report import saving
from xmed._screen import words as screen_summary


@click.command()
@click.argument("source", metavar="FILE_OR_STORE")
@click.option(
    "--value", "values", multiple=True, help="A column or code. Repeatable. Default: all."
)
@comparison_options
@estimate_options
@click.option(
    "--resamples",
    "n_resamples",
    type=int,
    help="The most for one outcome. Default: 40 for each outcome, and at least 999.",
)
@click.option("--min-subjects", default=4, show_default=True, help="Skip outcomes that fewer have.")
@click.option("-o", "--output", metavar="FILE.csv", help="Write the ranking, as CSV or Parquet.")
@click.option(
    "--top", default=20, type=click.IntRange(min=0), show_default=True, help="Rows to print."
)
@input_options
@cluster_options
def screen(
    source: str,
    values: tuple[str, ...],
    read_options: Any,
    as_json: bool,
    report: str | None,
    save: str | None,
    output: str | None,
    top: int,
    **options: Any,
) -> None:
    """Test many outcomes or all codes, and rank them with adjusted p-values."""
    require_safe_outputs(source, read_options, save=save, report=report, table=output)
    choice, own = own_options(options)
    own["method"] = choice
    with compared_cohort(source, read_options, values, own) as cohort:
        result = screen_cohort(cohort, values or None, **own)
    if as_json:
        print_json(screen_content(result))
    else:
        click.echo(screen_summary.as_text(result, top))
    if output:
        saving.write_table(result, output)
    write_outputs(result, save, report)
