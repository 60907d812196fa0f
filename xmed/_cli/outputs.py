"""What a command writes: JSON, saved results and reports."""

from __future__ import annotations

import json
import math
import os
import shlex
from collections.abc import Mapping, Sequence
from fnmatch import fnmatch
from itertools import permutations
from typing import Any

import click
import xarray as xr

from xmed._api.opening import method_of, write_any_report
from xmed._cli.inputs import input_paths, is_store
from xmed._cohort.select import parse_conditions
from xmed._core.errors import InputError, warn
from xmed._io.store.pending import place_of
from xmed._med.api import Result
from xmed._report import saving
from xmed._report.format import stored_list
from xmed._score.api import ScoreResult
from xmed._screen.table import require_table_name, screen_table


def write_outputs(result: xr.Dataset, save: str | None, report: str | None) -> None:
    result = result.assign_attrs(command=_command_line(result))
    if save:
        saving.save_dataset(result, save)
    if report:
        write_any_report(result, report)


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


# --- What --json prints.


def result_content(result: Result | ScoreResult) -> dict[str, Any]:
    dataset = result.to_dataset()
    by_group = dataset[[name for name, each in dataset.items() if each.dims == ("group",)]]
    ends = [end for end in ("domain_start", "domain_stop") if f"pair_{end}" in dataset]
    pairwise = result.pairwise.assign(**{end: dataset[f"pair_{end}"].values for end in ends})
    return {
        "statistic": result.statistic,
        "pvalue": result.pvalue,
        **result._json_fields(),
        "n_subjects": int(dataset["n_subjects"].sum()),
        "n_observations": int(dataset["n_observations"].sum()),
        **{name: dataset.attrs[name] for name in ("n_subjects_unlabelled", "method", "time_units")},
        "domain": result.domain,
        "intervals": result.intervals,
        "definition": stored_list(dataset, "definition"),
        "groups": by_group.to_dataframe().reset_index().to_dict("records"),
        "pairwise": pairwise.to_dict("records"),
        "warnings": result.warnings,
        "crude_log10_pvalue": float(dataset.get("crude_log10_pvalue", math.nan)),
    }


def screen_content(screen: xr.Dataset) -> dict[str, Any]:
    return {
        "method": screen.attrs["method"],
        **method_of(screen).words.screen_json(screen),
        "groups": screen["group"].values.tolist(),
        "definition": stored_list(screen, "definition"),
        "warnings": stored_list(screen, "warnings"),
        "outcomes": screen_table(screen).to_dict("records"),
    }


# --- Find a mistake in the names of a command's outputs before the work, not after it.


def require_safe_outputs(
    source: str | Sequence[str],
    read_options: Mapping[str, Any],
    *,
    save: str | None = None,
    report: str | None = None,
    table: str | None = None,
    checkpoint: str | None = None,
    store: str | None = None,
) -> None:
    """Refuse an output that cannot be written, or would harm an input or another output."""
    named = {"--save": save, "--report": report, "--output": table, "--checkpoint": checkpoint}
    outputs = {flag: path for flag, path in {**named, "The store": store}.items() if path}
    sources = [source] if isinstance(source, str) else list(source)
    _require_apart(outputs)
    _spare_inputs(outputs, sources, read_options)
    if table:
        require_table_name(table)
    for path in filter(None, (report, table)):
        _require_file_place(path)
    if save:
        saving.require_replaceable(save)
        if place_of(save, None).is_local:
            _require_parent(save)
        else:
            saving.require_writable_url(save)
    if table and not read_options.get("preset"):
        _warn_of_future_input(table, sources)


def _require_apart(outputs: Mapping[str, str]) -> None:
    for (flag, path), (other_flag, other) in permutations(outputs.items(), 2):
        # A checkpoint's folder is never replaced, so it may hold files with other names.
        shared = other_flag == "--checkpoint" and not path.endswith((".json", ".npz"))
        if _is_same(path, other) or (_is_inside(path, other) and not shared):
            raise InputError(
                f"{flag} {path} and {other_flag} {other} would overwrite each other. Give each "
                "a name of its own."
            )


def _spare_inputs(
    outputs: Mapping[str, str], sources: list[str], read_options: Mapping[str, Any]
) -> None:
    # Finding every input can be slow, and only what exists can be lost.
    if any(map(_exists, outputs.values())):
        inputs = input_paths(sources, read_options)
    else:
        inputs = [each for each in sources if outputs and is_store(each)]
    given = click.get_current_context().params
    inputs += [given[name] for name in ("scheduler", "scheduler_file") if _is_file(given.get(name))]
    for flag, path in outputs.items():
        for each in inputs:
            holds = flag != "--checkpoint" and _is_inside(each, path)
            if _is_same(path, each) or _is_inside(path, each) or holds:
                raise InputError(
                    f"{flag} {path} would write into the data being read ({each}). Choose "
                    "another name to write to."
                )


def _require_file_place(path: str) -> None:
    if "://" in path:
        raise InputError(f"Cannot write {path}: only --save takes a URL. Name a file.")
    _require_parent(path)
    saving.require_file_name(path)


def _require_parent(path: str) -> None:
    folder = os.path.dirname(place_of(path, None).url)
    if not os.path.isdir(folder) or not os.access(folder, os.W_OK):
        raise InputError(f"Cannot write {path}: {folder} is not a folder that can be written.")


def _warn_of_future_input(table: str, sources: list[str]) -> None:
    for source in sources:
        if _is_inside(table, source) or fnmatch(_resolved(table), _resolved(source)):
            warn(f"{table} lies within {source}, so a later run would read it as data.")


def _resolved(path: str) -> str:
    place = place_of(path, None)
    return os.path.realpath(place.url) if place.is_local else place.url


def _exists(path: str) -> bool:
    place = place_of(path, None)
    return not place.is_local or os.path.exists(place.url)


def _is_file(path: str | None) -> bool:
    return path is not None and os.path.isfile(path)


def _is_same(path: str, other: str) -> bool:
    path, other = _resolved(path), _resolved(other)
    if os.path.exists(path) and os.path.exists(other):  # hard links, or another letter case
        return os.path.samefile(path, other)
    return path == other


def _is_inside(path: str, folder: str) -> bool:
    return _resolved(path).startswith(_resolved(folder) + ("/" if "://" in folder else os.sep))
