"""The commands that compare groups: `xmed test`, `xmed estimate` and `xmed screen`."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, get_args

import click
import xarray as xr
from click.core import ParameterSource

from xmed._api.opening import method_called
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
from xmed._core.errors import InputError, warn
from xmed._core.options import get_option, set_options
from xmed._estimate.api import estimate as estimate_in_cohort
from xmed._estimate.words import as_text
from xmed._med.api import med_test
from xmed._report.method import Method
from xmed._score.api import score_test
from xmed._screen import words as screen_summary
from xmed._screen.table import write_table
from xmed._study.options import (
    OPTIONS,
    SCORE,
    Option,
    method_for,
    offer_in_screen,
    refuse_other_options,
)
from xmed._study.question import Question, warn_of_idle_categories


def _comma_list(_: Any, __: Any, text: str | None) -> Any:
    """One item as it is, and several as a list. Their meaning is checked with the data."""
    if text is None or "," not in text:
        return text
    return [item.strip() for item in text.split(",")]


def _grid(context: Any, parameter: Any, text: str | None) -> Any:
    return int(text) if text and text.isdecimal() else _comma_list(context, parameter, text)


def _group_list(_: Any, __: Any, given: tuple[str, ...]) -> list[str] | None:
    return given[0].split(",") if len(given) == 1 else list(given) or None


def _last_cluster(_: Any, __: Any, given: tuple[str, ...]) -> str | None:
    if len(set(given)) > 1:
        warn(
            f"Only the last --cluster, {given[-1]!r}, is used. Of nested ones, give only the one "
            "that was randomised, or else the outermost. To compare within a larger unit, such "
            "as the school, give that as --adjust."
        )
    return given[-1] if given else None


def _only_one(advice: str, _: Any, parameter: Any, given: tuple[str, ...]) -> str | None:
    if len(set(given)) > 1:
        names = " and ".join(map(repr, given))
        raise InputError(f"Give one --{parameter.name}, not {names}. {advice}")
    return given[-1] if given else None


_ONE_GROUP = (
    "For the effect at each level of the other, give it to xmed estimate as --by; to allow for it, "
    "as --adjust."
)


def _times(_: Any, __: Any, given: tuple[str, ...]) -> list[str] | None:
    return [time.strip() for each in given for time in each.split(",")] or None


def _noise(_: Any, __: Any, text: str) -> Any:
    try:
        return [float(item) for item in text.split(",")]
    except ValueError:
        return text


# By an option's `typed`, or by its name if that is "own".
_READ_AS: dict[str, dict[str, Any]] = {
    "text": {},
    "several": {"multiple": True},
    "list": {"callback": _comma_list},
    "lists": {"multiple": True, "callback": _times},
    "int": {"type": int},
    "float": {"type": float},
    "switch": {},
    "groups": {"multiple": True, "callback": _group_list},
    "cluster": {"multiple": True, "callback": _last_cluster},
    "group": {"multiple": True, "callback": partial(_only_one, _ONE_GROUP)},
    "by": {"multiple": True, "callback": partial(_only_one, "Combine them in one column.")},
    "grid": {"callback": _grid},
    "noise": {"callback": _noise},
    "rng": {"type": click.IntRange(min=0)},
}
_OUTPUT_OPTIONS = [
    click.option("--json", "as_json", is_flag=True, help="Print one JSON object."),
    click.option("--report", metavar="FILE.html", help="Write a self-contained report."),
    click.option("--save", metavar="FILE.nc", help="Save the result, as netCDF or zarr."),
]


def _flag(option: Option) -> Callable[..., Any]:
    settings = _READ_AS[option.name if option.typed == "own" else option.typed].copy()
    if option.choices:
        settings["type"] = click.Choice(get_args(option.choices))
    if not settings.get("multiple"):
        settings |= {"default": option.default, "show_default": "Default" not in option.help}
    flag = option.flag + f"/--no-{option.flag[2:]}" * (option.typed == "switch")
    return click.option(
        flag, option.name, metavar=option.metavar or None, help=option.help, **settings
    )


def _flags_of(*functions: Callable[..., Any], also: Sequence[str] = ()) -> Callable[..., Any]:
    """A flag for each of the functions' keywords that the table has, and those for the output."""
    names = {name for each in functions for name in inspect.signature(each).parameters} | {*also}
    flags = [_flag(option) for name, option in OPTIONS.items() if name in names]
    return partial(with_options, flags + _OUTPUT_OPTIONS)


def _chosen(options: Mapping[str, Any]) -> tuple[Method, Any, dict[str, Any]]:
    """The method that was named or that the options select, its name, and the options set.

    Those of other methods are refused.
    """
    context = click.get_current_context()
    given = [
        n for n in context.params if context.get_parameter_source(n) != ParameterSource.DEFAULT
    ]
    given = [name for name in given if name != "checkpoint" or name in options]  # a screen's own
    choice = options["method"]
    if "method" not in given:
        choice, why = method_for(given, "--")
        if why:
            click.echo(why, err=True)
    method = method_called(choice)
    offer = offer_in_screen(method.offer, options.get("at"))
    refuse_other_options((name for name in given if name != "method"), offer)
    if options["group"] is None and options.get("exposure") is None:
        raise click.UsageError("Missing option '--group'.")
    return method, choice, {name: options[name] for name in options.keys() & {*given} - {"method"}}


def _compared_cohort(
    source: str, read_options: Mapping[str, Any], values: Sequence[str], options: Mapping[str, Any]
) -> AbstractContextManager[xr.Dataset]:
    """The cohort, with the covariates that the options name."""
    question = Question.of(values, options)
    warn_of_idle_categories(read_options.get("categorical"), question)
    return loaded_cohort(source, read_options, values, question.covariates)


@click.command()
@click.argument("source", metavar="FILE_OR_STORE")
@click.option(
    "--value",
    "values",
    required=True,
    multiple=True,
    help="The outcome's column or code. Repeat it for a joint test, with --engine pairs.",
)
@_flags_of(med_test, score_test, also=["pairs_limit"])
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
    method, choice, own = _chosen(options)
    with (
        set_options(pairs_limit=get_option("pairs_limit") if pairs_limit is None else pairs_limit),
        _compared_cohort(source, read_options, values, own) as cohort,
    ):
        function: Any = score_test if method.offer is SCORE else partial(med_test, method=choice)
        result = function(cohort, values, **own)
    if as_json:
        print_json(result_content(result))
    else:  # its warnings have gone to standard error
        click.echo(method.words.as_text(result.to_dataset(), with_warnings=False))
    write_outputs(result.to_dataset(), save, report)


@click.command()
@click.argument("source", metavar="FILE_OR_STORE")
@click.option(
    "--value", "values", required=True, multiple=True, help="The outcome's column or code."
)
@_flags_of(estimate_in_cohort)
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
    with _compared_cohort(source, read_options, values, options) as cohort:
        result = estimate_in_cohort(cohort, values[0], **options)
    if as_json:
        print_json(result._json_fields())
    else:  # its warnings have gone to standard error
        click.echo(as_text(result.to_dataset(), with_warnings=False))
    write_outputs(result.to_dataset(), save, report)


@click.command()
@click.argument("source", metavar="FILE_OR_STORE")
@click.option(
    "--value",
    "values",
    multiple=True,
    help="A column, a code or a pattern such as 'lab_*'. Repeatable. Default: all.",
)
@_flags_of(screen_cohort)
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
    kept = {"checkpoint": options.pop("checkpoint")}
    require_safe_outputs(source, read_options, save=save, report=report, table=output, **kept)
    method, choice, own = _chosen(options)
    with _compared_cohort(source, read_options, values, own) as cohort:
        result = screen_cohort(cohort, values or None, method=choice, **own, **kept)
    if as_json:
        print_json(screen_content(result))
    else:
        click.echo(screen_summary.screen_as_text(result, method, top))
    if output:
        write_table(result, output)
    write_outputs(result, save, report)
