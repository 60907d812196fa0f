"""The options that `xmed test` and `xmed screen` share."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, get_args

import click

from xmed._choices import NullName, TimeWeighting
from xmed._cli.cluster import with_options


def comma_list(_: Any, __: Any, text: str | None) -> Any:
    """One item as it is, and several as a list. Their meaning is checked with the data."""
    if text is None or "," not in text:
        return text
    return [item.strip() for item in text.split(",")]


def _grid(context: Any, parameter: Any, text: str | None) -> Any:
    return int(text) if text and text.isdecimal() else comma_list(context, parameter, text)


def _groups(_: Any, __: Any, given: tuple[str, ...]) -> list[str] | None:
    return given[0].split(",") if len(given) == 1 else list(given) or None


_OPTIONS = [
    click.option("--group", required=True, help="The covariate that gives each subject's group."),
    click.option(
        "--groups",
        multiple=True,
        callback=_groups,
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
        type=click.Choice(get_args(NullName)),
        default="permutation",
        show_default=True,
        help="Use the bootstrap where the groups' visit patterns differ.",
    ),
    click.option("--strata", multiple=True, help="Permute within this covariate. Repeatable."),
    click.option("--seed", "rng", type=click.IntRange(min=0), help="Default: drawn, and reported."),
    click.option("--json", "as_json", is_flag=True, help="Print one JSON object."),
    click.option("--report", metavar="FILE.html", help="Write a self-contained report."),
    click.option("--save", metavar="FILE.nc", help="Save the result, as netCDF or zarr."),
]


def comparison_options(command: Callable[..., Any]) -> Callable[..., Any]:
    return with_options(_OPTIONS, command)
