"""What `xmed test` and `xmed screen` write: JSON, saved results and reports."""

from __future__ import annotations

import json
import math
import shlex
from typing import Any

import click
import xarray as xr

from xmed._results import saving


def write_outputs(result: xr.Dataset, save: str | None, report: str | None) -> None:
    result = result.assign_attrs(command=_command_line(result))
    if save:
        saving.save_dataset(result, save)
    if report:
        from xmed._results.report import write_report

        write_report(result, report)


def _command_line(result: xr.Dataset) -> str:
    context = click.get_current_context()
    drawn = "seed" in result.attrs and context.params["rng"] is None
    seed = ["--seed", result.attrs["seed"]] if drawn else []
    return shlex.join(["xmed", *context.meta["xmed.arguments"], *seed])


def print_json(content: dict[str, Any]) -> None:
    click.echo(json.dumps(_without_nan(content), indent=2, allow_nan=False))


def _without_nan(item: Any) -> Any:
    if isinstance(item, dict):
        return {key: _without_nan(value) for key, value in item.items()}
    if isinstance(item, list | tuple):
        return [_without_nan(value) for value in item]
    return None if isinstance(item, float) and math.isnan(item) else item
