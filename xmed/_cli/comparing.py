"""The options that the commands which compare groups share."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, get_args

import click
import xarray as xr
from click.core import ParameterSource

from xmed._cli.cluster import with_options
from xmed._cli.inputs import loaded_cohort
from xmed._core.choices import MethodName, TimeWeighting
from xmed._core.errors import warn
from xmed._report.methods import foreign_options, method_called
from xmed._report.refusals import method_for, refuse_other_options
from xmed._study.named import covariates_named, warn_of_idle_categories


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
