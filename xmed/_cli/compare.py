"""The commands that compare groups: `xmed test`, `xmed estimate` and `xmed screen`."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, get_args

import click
import xarray as xr
from click.core import ParameterSource

from xmed._api.screen import screen as screen_cohort
from xmed._cli.cluster import cluster_options, with_options
from xmed._cli.inputs import input_options, loaded_cohort
from xmed._cli.outputs import (
    print_json,
    require_safe_outputs,
    result_content,
    screen_content,
    write_outputs,
)
from xmed._core.choices import EngineName, MethodName, Scale, TermsRule, TimeWeighting
from xmed._core.errors import InputError, warn
from xmed._core.options import get_option, set_options
from xmed._estimate.api import estimate as estimate_in_cohort
from xmed._estimate.words import as_text
from xmed._med.api import med_test
from xmed._report.methods import foreign_options, method_called, method_for, refuse_other_options
from xmed._score.api import score_test
from xmed._screen import words as screen_summary
from xmed._screen.table import write_table
from xmed._study.question import covariates_named, warn_of_idle_categories


def comma_list(_: Any, __: Any, text: str | None) -> Any:
    """One item as it is, and several as a list. Their meaning is checked with the data."""
    if text is None or "," not in text:
        return text
    return [item.strip() for item in text.split(",")]


def _grid(context: Any, parameter: Any, text: str | None) -> Any:
    return int(text) if text and text.isdecimal() else comma_list(context, parameter, text)


def group_list(_: Any, __: Any, given: tuple[str, ...]) -> list[str] | None:
    return given[0].split(",") if len(given) == 1 else list(given) or None


def last_cluster(_: Any, __: Any, given: tuple[str, ...]) -> str | None:
    if len(set(given)) > 1:
        warn(
            f"Only the last --cluster, {given[-1]!r}, is used. Of nested ones, give only the one "
            "that was randomised, or else the outermost. To compare within a larger unit, such "
            "as the school, give that as --adjust."
        )
    return given[-1] if given else None


_OPTIONS = [
    click.option("--group", help="The covariate that gives each subject's group."),
    click.option(
        "--groups",
        multiple=True,
        callback=group_list,
        metavar="A,B",
        help="The groups to compare; repeat the option if a name has a comma. Default: all.",
    ),
    click.option(
        "--bandwidth",
        callback=comma_list,
        metavar="H",
        help="Half-width of the window: 730, 90D, or one for each of two groups, as in 600,900.",
    ),
    click.option("--kernel", default="epanechnikov", show_default=True, help="The window's shape."),
    click.option("--domain", callback=comma_list, metavar="START,STOP", help="The times to test."),
    click.option("--grid", callback=_grid, metavar="N", help="A number of times, or T1,T2,..."),
    click.option(
        "--detrend/--no-detrend",
        default=None,
        help="Take out the shared trend. Default: where the groups' visit times differ.",
    ),
    click.option(
        "--weighting",
        type=click.Choice(get_args(TimeWeighting)),
        help="Of the times. Default: subjects where follow-up is lopsided, else time.",
    ),
    click.option(
        "--method",
        type=click.Choice(get_args(MethodName)),
        default="permutation",
        help="The paper's test, by permutation or, where the groups' visit patterns differ, by "
        "bootstrap. Or the score test, which adjusts for covariates. In a screen, estimate "
        "gives differences in the outcomes' units. Default: permutation, but score if --adjust, "
        "--baseline, --cluster or --reference is given.",
    ),
    click.option(
        "--adjust",
        multiple=True,
        metavar="COVARIATE",
        help="A covariate, or baseline for each subject's baseline reading. Repeatable.",
    ),
    click.option(
        "--baseline",
        metavar="COLUMN",
        help="The column that holds each subject's baseline, to adjust for.",
    ),
    click.option(
        "--cluster",
        multiple=True,
        callback=last_cluster,
        metavar="COVARIATE",
        help="What names wards, families or matched pairs.",
    ),
    click.option(
        "--reference",
        metavar="GROUP",
        help="The group that the others are set against, such as placebo.",
    ),
    click.option("--strata", multiple=True, help="Permute within this covariate. Repeatable."),
    click.option("--seed", "rng", type=click.IntRange(min=0), help="Default: drawn, and reported."),
]
_OUTPUT_OPTIONS = [
    click.option("--json", "as_json", is_flag=True, help="Print one JSON object."),
    click.option("--report", metavar="FILE.html", help="Write a self-contained report."),
    click.option("--save", metavar="FILE.nc", help="Save the result, as netCDF or zarr."),
]


def comparison_options(command: Callable[..., Any]) -> Callable[..., Any]:
    return with_options(_OPTIONS, output_options(command))


def output_options(command: Callable[..., Any]) -> Callable[..., Any]:
    return with_options(_OUTPUT_OPTIONS, command)


def own_options(options: Mapping[str, Any]) -> tuple[MethodName, dict[str, Any]]:
    """The method that was named, or else that the options call for, and its own options.

    Those of other methods are refused.
    """
    context = click.get_current_context()
    given = [
        n for n in context.params if context.get_parameter_source(n) != ParameterSource.DEFAULT
    ]
    choice = options["method"]
    if "method" not in given:
        choice, why = method_for(given, "--")
        if why:
            click.echo(why, err=True)
    method = method_called(choice)
    refuse_other_options((name for name in given if name != "method"), method)
    if options["group"] is None and options.get("exposure") is None:
        raise click.UsageError("Missing option '--group'.")
    return choice, {name: options[name] for name in options.keys() - foreign_options(method)}


def compared_cohort(
    source: str, read_options: Mapping[str, Any], values: Sequence[str], options: Mapping[str, Any]
) -> AbstractContextManager[xr.Dataset]:
    """The cohort, with the covariates that the options name."""
    warn_of_idle_categories(read_options.get("categorical"), options)
    return loaded_cohort(source, read_options, values, covariates_named(options))


# --- `xmed test`.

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


# --- `xmed estimate`.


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


# --- `xmed screen`.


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
        click.echo(screen_summary.screen_as_text(result, top))
    if output:
        write_table(result, output)
    write_outputs(result, save, report)
