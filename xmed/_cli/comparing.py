"""What `xmed test` and `xmed screen` share: options, JSON, and the files that they write."""

from __future__ import annotations

import json
import math
import os
import shlex
from collections.abc import Callable
from typing import Any

import click
import xarray as xr

from xmed._cli.cluster import with_options
from xmed._errors import InputError
from xmed._present import saving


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
        "--method",
        type=click.Choice(["permutation", "bootstrap"]),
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


def require_writable(source: str, save: str | None, *others: str | None) -> None:
    """Find a mistake in an output's name before the work, not after it."""
    if save:
        saving.require_replaceable(save)
    for path in filter(None, (save, *others)):
        if "://" in path and path == save:
            continue
        folder = os.path.dirname(os.path.abspath(path))
        if not os.path.isdir(folder) or not os.access(folder, os.W_OK):
            raise InputError(f"Cannot write {path}: {folder} is not a folder that can be written.")
        if path != save and os.path.isdir(path):
            raise InputError(f"Cannot write {path}: it is a folder. Name a file.")
        if os.path.exists(path) and os.path.exists(source) and os.path.samefile(path, source):
            raise InputError(f"{path} is the data being read. Choose another name to write to.")


def write_outputs(result: xr.Dataset, save: str | None, report: str | None) -> None:
    result = result.assign_attrs(command=_command_line(result))
    if save:
        saving.save_dataset(result, save)
    if report:
        from xmed._present.report import write_report

        write_report(result, report)


def _command_line(result: xr.Dataset) -> str:
    context = click.get_current_context()
    seed = [] if context.params["rng"] is not None else ["--seed", result.attrs["seed"]]
    return shlex.join(["xmed", *context.meta["xmed.arguments"], *seed])


def print_json(content: dict[str, Any]) -> None:
    click.echo(json.dumps(_without_nan(content), indent=2, allow_nan=False))


def _without_nan(item: Any) -> Any:
    if isinstance(item, dict):
        return {key: _without_nan(value) for key, value in item.items()}
    if isinstance(item, list | tuple):
        return [_without_nan(value) for value in item]
    return None if isinstance(item, float) and math.isnan(item) else item
