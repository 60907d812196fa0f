"""Write a store so that it appears whole or not at all, and the old one lasts until then."""

from __future__ import annotations

import json
import os
import re
import shutil
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from xmed._errors import InputError, listed
from xmed._io.store.arrays import Place, StoredArray, chunk_shape
from xmed._jobs.runner import Job, Runner
from xmed._jobs.scratch import absolute_url, require_visible

FORMAT_VERSION = 1
MANIFEST = "xmed"
_ROOT = "zarr.json"


def place_of(location: Any, storage_options: Mapping[str, Any] | None) -> Place:
    if not isinstance(location, str | os.PathLike) or not os.fspath(location):
        raise InputError(f"A store is named by a path or URL, not {location!r}.")
    url = absolute_url(os.fspath(location).removeprefix("file://"))
    return Place(url, dict(storage_options or {}))


def read_root(place: Place) -> dict[str, Any] | None:
    """The attributes of a store that xmed wrote or began, or None if this is not one."""
    fs, path = place.locate()
    try:
        attrs = json.loads(fs.cat_file(f"{path}/{_ROOT}"))["attributes"]
        return attrs if "format_version" in attrs[MANIFEST] else None
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
        return None
    except Exception as error:  # remote file systems have error classes of their own
        raise InputError(f"Cannot read {place.url}: {error}") from None


class PendingStore:
    """A store being written."""

    def __init__(self, place: Place, taken: set[str]) -> None:
        self.place = place
        self.write_id = uuid.uuid4().hex
        self.attrs: Mapping[Any, Any] = {}
        self.variables: dict[str, dict[str, Any]] = {}
        self._taken = {key.casefold() for key in taken} | {_ROOT}

    def add(
        self,
        name: str,
        dims: list[str],
        shape: tuple[int, ...],
        dtype: np.dtype,
        attrs: Mapping[Any, Any],
        *,
        coordinate: bool = False,
    ) -> StoredArray:
        key = re.sub(r"[^A-Za-z0-9_.-]|^[._]|\.$", "-", name)[:100] or "-"
        while key.casefold() in self._taken:  # some file systems ignore letter case
            key += "_"
        self._taken.add(key.casefold())
        array = StoredArray(self.place, key, self.write_id, shape, chunk_shape(shape), dtype)
        self.variables[name] = {
            "key": key,
            "dims": dims,
            "shape": shape,
            "chunks": array.chunks,
            "dtype": dtype.str,
            "coordinate": coordinate,
            "attrs": _plain(attrs),
        }
        array.create(dims, _plain(attrs))
        return array

    def write_root(self, *, complete: bool) -> None:
        manifest = {
            "format_version": FORMAT_VERSION,
            "complete": complete,
            "write_id": self.write_id,
            "variables": self.variables,
        }
        attrs = {**_plain(self.attrs), MANIFEST: manifest}
        root = {"zarr_format": 3, "node_type": "group", "attributes": attrs}
        fs, path = self.place.locate()
        fs.pipe_file(f"{path}/{_ROOT}", json.dumps(root, indent=1).encode())


def _plain(value: Any) -> Any:
    """An attribute as JSON holds it."""
    if isinstance(value, Mapping):
        return {str(key): _plain(each) for key, each in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return value if isinstance(value, str | int | float | None) else str(value)


@contextmanager
def pending_store(place: Place, overwrite: bool, runner: Runner) -> Iterator[PendingStore]:
    """A draft that becomes the store at `place` if the block ends without an error."""
    old_keys = _replaceable(place, overwrite)
    with _beside(place, overwrite) if place.is_local else _in_place(place, old_keys) as pending:
        require_visible(
            runner,
            f"{pending.place.url}/{_ROOT}",
            f"the store {place.url}",
            "Put it on a file system or in a bucket that they all share.",
            **place.options,
        )
        yield pending


def run_writes(runner: Runner, jobs: list[Job]) -> None:
    runner.run("write", jobs)


def _replaceable(place: Place, overwrite: bool) -> set[str]:
    """The arrays of the finished store at `place`, if writing there harms nothing else."""
    fs, path = place.locate()
    fs.invalidate_cache()
    entries = _entries(place)
    root = read_root(place)
    if root is None:
        if entries or fs.isfile(path):
            raise InputError(
                f"{place.url} exists and is not a cohort store, so xmed will not replace it. "
                "Choose another name."
            )
        return set()
    if not root[MANIFEST].get("complete"):
        return set()
    if not overwrite:
        raise InputError(
            f"The store {place.url} exists. Pass --overwrite (overwrite=True) to replace it."
        )
    keys = {each["key"] for each in root[MANIFEST].get("variables", {}).values()}
    foreign = entries - keys - {_ROOT, ".DS_Store"}
    if foreign and place.is_local:
        raise InputError(
            f"The store {place.url} also holds {listed(sorted(foreign))}, which replacing it "
            "would delete. Move that out, or choose another name."
        )
    return keys


def _entries(place: Place) -> set[str]:
    fs, path = place.locate()
    try:
        found = fs.ls(path, detail=False)
    except (FileNotFoundError, NotADirectoryError):
        return set()
    except Exception as error:
        raise _unwritable(place, error) from None
    return {each.rstrip("/").rsplit("/", 1)[-1] for each in found if each.rstrip("/") != path}


@contextmanager
def _beside(place: Place, overwrite: bool) -> Iterator[PendingStore]:
    """On a file system: write a hidden sibling, then swap the two by renaming."""
    final = os.path.realpath(place.url)
    parent, name = os.path.split(final)
    hidden = os.path.join(parent, f".{name}.{uuid.uuid4().hex[:8]}")
    partial, old = f"{hidden}.partial", f"{hidden}.old"
    pending = PendingStore(Place(partial), set())
    try:
        os.makedirs(partial)
        pending.write_root(complete=False)
        yield pending
        pending.write_root(complete=True)
        if os.path.exists(final):
            _replaceable(place, overwrite)  # hours may have passed since the first look
            shutil.copymode(final, partial)
            os.rename(final, old)
        os.rename(partial, final)
    except OSError as error:
        raise _unwritable(place, error) from error
    finally:
        if os.path.exists(old) and not os.path.exists(final):
            os.rename(old, final)
        shutil.rmtree(old, ignore_errors=True)
        shutil.rmtree(partial, ignore_errors=True)


@contextmanager
def _in_place(place: Place, old_keys: set[str]) -> Iterator[PendingStore]:
    """Buckets cannot rename: write arrays under free keys, then switch the manifest."""
    fs, path = place.locate()
    pending = PendingStore(place, old_keys)
    stale: set[str] | None = None
    try:
        if not old_keys:
            pending.write_root(complete=False)
        yield pending
        stale = set()  # if the switch is cut short, either manifest may be the one in force
        pending.write_root(complete=True)
        stale = old_keys
    except OSError as error:
        raise _unwritable(place, error) from error
    finally:
        for key in {each["key"] for each in pending.variables.values()} if stale is None else stale:
            with suppress(OSError):
                fs.invalidate_cache()
                fs.rm(f"{path}/{key}", recursive=True)


def _unwritable(place: Place, error: Exception) -> InputError:
    return InputError(f"Cannot write the store {place.url}: {error}")
