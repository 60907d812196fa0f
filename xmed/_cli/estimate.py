"""`xmed estimate`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, get_args

import click

from xmed._cli.cluster import cluster_options, with_options
from xmed._cli.comparing import (
    comma_list,
    compared_cohort,
    group_list,
    last_cluster,
    output_options,
)
from xmed._cli.destinations import require_safe_outputs
from xmed._cli.inputs import input_options
from xmed._cli.outputs import print_json, write_outputs
from xmed._core.choices import Scale, TermsRule
from xmed._core.errors import InputError
from xmed._estimate.api import estimate as estimate_in_cohort
from xmed._estimate.text import as_text


def _times(_: Any, __: Any, given: tuple[str, ...]) -> list[str] | None:
    return [time.strip() for each in given for time in each.split(",")] or None


_ESTIMATE_OPTIONS = [
    click.option(
        "--exposure",
        metavar="COVARIATE",
        help="In place of --group, an amount. The estimate is then for one unit of it.",
    ),
    click.option(
        "--at",
        multiple=True,
        callback=_times,
        metavar="TIME",
        help="A time to report, such as 6 or 6w. Repeatable, except in a screen.",
    ),
    click.option(
        "--scale",
        type=click.Choice(get_args(Scale)),
        default="linear",
        help="With log, estimate ratios, as suits a skewed outcome. Default: differences.",
    ),
    click.option(
        "--terms",
        type=click.Choice(get_args(TermsRule)),
        default="auto",
        help="Covariates as straight lines, or with splines and products. Default: by the data.",
    ),
]


def estimate_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """The options that a screen of estimates has too."""
    return with_options(_ESTIMATE_OPTIONS, command)


@click.command()
@click.argument("source", metavar="FILE_OR_STORE")
@click.option(
    "--value", "values", required=True, multiple=True, help="The outcome's column or code."
)
@click.option(
    "--group", metavar="COVARIATE", help="What gives the groups. It may change within a subject."
)
@estimate_options
@click.option(
    "--groups",
    multiple=True,
    callback=group_list,
    metavar="A,B",
    help="The groups to compare. Default: all.",
)
@click.option(
    "--reference",
    metavar="GROUP",
    help="The group to set the others against. Default: placebo, control, false or 0.",
)
@click.option(
    "--adjust",
    multiple=True,
    metavar="COVARIATE",
    help="A covariate, or baseline for each subject's baseline reading. Repeatable.",
)
@click.option("--baseline", metavar="COVARIATE", help="The column of the outcome's baseline.")
@click.option(
    "--cluster",
    multiple=True,
    callback=last_cluster,
    metavar="COVARIATE",
    help="What names schools, wards or families.",
)
@click.option("--domain", callback=comma_list, metavar="START,STOP", help="The times to use.")
@click.option("--confidence", default=0.95, show_default=True, help="The intervals' level.")
@output_options
@input_options
@cluster_options
def estimate(
    source: str,
    values: tuple[str, ...],
    read_options: Any,
    as_json: bool,
    report: str | None,
    save: str | None,
    **options: Any,
) -> None:
    """Estimate by how much groups differ, in the outcome's own units."""
    if len(values) > 1:
        raise InputError("Give one --value. For several, use xmed screen --method estimate.")
    if (options["group"] is None) == (options["exposure"] is None):
        raise InputError(
            "Give either --group, for groups to compare, or --exposure, for an amount."
        )
    require_safe_outputs(source, read_options, save=save, report=report)
    with compared_cohort(source, read_options, values, options) as cohort:
        result = estimate_in_cohort(cohort, values[0], **options)
    if as_json:
        print_json(result._json_fields())
    else:  # its warnings have gone to standard error
        click.echo(as_text(result.to_dataset(), with_warnings=False))
    write_outputs(result.to_dataset(), save, report)
