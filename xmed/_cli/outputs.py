"""What `xmed test` and `xmed screen` write: JSON, saved results and reports."""

from __future__ import annotations

import json
import math
import os
import shlex
from typing import Any

import click
import xarray as xr

from xmed._errors import InputError
from xmed._results import saving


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
        from xmed._results.report import write_report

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
