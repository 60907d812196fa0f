"""`xmed test`."""

from __future__ import annotations

from typing import Any, get_args

import click

from xmed._cli.cluster import cluster_options
from xmed._cli.comparing import compared_cohort, comparison_options, own_options
from xmed._cli.contents import result_content
from xmed._cli.destinations import require_safe_outputs
from xmed._cli.inputs import input_options
from xmed._cli.outputs import print_json, write_outputs
from xmed._core.choices import EngineName
from xmed._core.errors import InputError
from xmed._core.options import get_option, set_options
from xmed._med.api import med_test
from xmed._report.methods import method_called
from xmed._score.api import score_test

_FUNCTIONS: dict[str, Any] = {"med": med_test, "score": score_test}


def _noise(_: Any, __: Any, text: str) -> Any:
    try:
        return [float(item) for item in text.split(",")]
    except ValueError:
        return text


@click.command()
@click.argument("source", metavar="FILE_OR_STORE")
@click.option(
    "--value",
    "values",
    required=True,
    multiple=True,
    help="The outcome's column or code. Repeat it for a joint test, with --engine pairs.",
)
@comparison_options
@click.option(
    "--resamples", "n_resamples", default=999, show_default=True, help="Number of resamples."
)
@click.option(
    "--noise",
    default="equal",
    show_default=True,
    callback=_noise,
    help="Measurement error: equal, augment, or each group's known variance, as in 0.1,0.4.",
)
@click.option(
    "--engine",
    type=click.Choice(get_args(EngineName)),
    default="sweep",
    show_default=True,
    help="The sweep takes linear time, and pairs quadratic.",
)
@click.option("--pairs-limit", type=float, help="Operations past which pairs refuses (1e14).")
@click.option("--checkpoint", metavar="FOLDER", help="Keep finished resamples here, and resume.")
@input_options
@cluster_options
def test(
    source: str,
    values: tuple[str, ...],
    read_options: Any,
    as_json: bool,
    report: str | None,
    save: str | None,
    pairs_limit: float | None,
    **options: Any,
) -> None:
    """Test whether an outcome's distribution differs between groups at any time."""
    if options["method"] == "estimate":
        raise InputError("The estimate has a command of its own: xmed estimate.")
    checkpoint = options["checkpoint"]
    require_safe_outputs(source, read_options, save=save, report=report, checkpoint=checkpoint)
    choice, own = own_options(options)
    method = method_called(choice)
    with (
        set_options(pairs_limit=get_option("pairs_limit") if pairs_limit is None else pairs_limit),
        compared_cohort(source, read_options, values, own) as cohort,
    ):
        result = _FUNCTIONS[method.package](cohort, values, **own)
    if as_json:
        print_json(result_content(result))
    else:  # its warnings have gone to standard error
        click.echo(method.text.as_text(result.to_dataset(), with_warnings=False))
    write_outputs(result.to_dataset(), save, report)
