"""The options that `xmed test` and `xmed screen` share."""

from __future__ import annotations

import shlex
from collections.abc import Callable, Mapping, Sequence
from typing import Any, get_args

import click
from click.core import ParameterSource

from xmed._api.refusals import method_for, refuse_other_options
from xmed._choices import MethodName, TimeWeighting
from xmed._cli.cluster import with_options
from xmed._errors import warn
from xmed._io.chunks import fold
from xmed._results.methods import foreign_options, method_called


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


def covariates_named(options: Mapping[str, Any]) -> list[str]:
    """The covariates that a command must read for these options."""
    named = [options.get("group"), options.get("exposure"), *options.get("strata", ())]
    named += [*options["adjust"], options.get("baseline"), options["cluster"]]
    return [name for name in dict.fromkeys(named) if name is not None]


def warn_of_idle_categories(read_options: Mapping[str, Any], covariates: Sequence[str]) -> None:
    """--categorical is easily taken for a way to adjust."""
    used = {fold(name) for name in covariates}
    for name in read_options.get("categorical", ()):
        if fold(name) not in used:
            warn(
                f"{name!r} is not adjusted for: --categorical only says how to read it. To adjust "
                f"for it, add --adjust {shlex.quote(name)}."
            )


def own_options(group: str, options: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """The options of the chosen method, and the covariates that it reads. Others' are refused.

    If no method was named, the one that the options call for is put into `options`.
    """
    context = click.get_current_context()
    given = [
        n for n in context.params if context.get_parameter_source(n) != ParameterSource.DEFAULT
    ]
    if "method" not in given:
        options["method"], why = method_for(given, "--")
        if why:
            click.echo(why, err=True)
    method = method_called(options["method"])
    refuse_other_options((name for name in given if name != "method"), method)
    if group is None and options.get("exposure") is None:
        raise click.UsageError("Missing option '--group'.")
    own = {name: options[name] for name in options.keys() - foreign_options(method)}
    return own, covariates_named({**options, "group": group})
