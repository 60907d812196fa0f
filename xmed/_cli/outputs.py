"""What `xmed test` and `xmed screen` write: JSON, saved results and reports."""

from __future__ import annotations

import json
import math
import shlex
from typing import Any

import click
import xarray as xr

from xmed._cohort.conditions import parse_conditions
from xmed._report import saving
from xmed._report.format import stored_list


def write_outputs(result: xr.Dataset, save: str | None, report: str | None) -> None:
    result = result.assign_attrs(command=_command_line(result))
    if save:
        saving.save_dataset(result, save)
    if report:
        from xmed._report.page import write_report

        write_report(result, report)


def _command_line(result: xr.Dataset) -> str:
    context = click.get_current_context()
    drawn = "seed" in result.attrs and context.params["rng"] is None
    seed = ["--seed", result.attrs["seed"]] if drawn else []
    arguments = _without_ids(context.meta["xmed.arguments"], context.params.get("where"), result)
    return shlex.join(["xmed", *arguments, *seed])


def _without_ids(arguments: list[str], where: Any, result: xr.Dataset) -> list[str]:
    """A condition on ids is shown as the result's definition shows it."""
    steps = stored_list(result, "definition")
    shown: dict[str, str] = {}
    for text in where or ():
        (condition,) = parse_conditions(text)
        hidden = condition.without_ids
        if any(f"where {hidden}".casefold() in step.casefold() for step in steps):
            shown |= {text: hidden, f"--where={text}": f"--where={hidden}"}
    return [shown.get(argument, argument) for argument in arguments]


def print_json(content: dict[str, Any]) -> None:
    click.echo(json.dumps(_without_nan(content), indent=2, allow_nan=False))


def _without_nan(item: Any) -> Any:
    if isinstance(item, dict):
        return {key: _without_nan(value) for key, value in item.items()}
    if isinstance(item, list | tuple):
        return [_without_nan(value) for value in item]
    return None if isinstance(item, float) and not math.isfinite(item) else item
