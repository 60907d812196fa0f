"""Find a mistake in the names of a command's outputs before the work, not after it."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from fnmatch import fnmatch
from itertools import permutations
from typing import Any

import click

from xmed._cli.inputs import input_paths, is_store
from xmed._core.errors import InputError, warn
from xmed._io.store.pending import place_of
from xmed._report import saving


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
        saving.require_table_name(table)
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
