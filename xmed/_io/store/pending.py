"""Write a store so that it appears whole or not at all, and the old one lasts until then."""

from __future__ import annotations

import itertools
import json
import os
import re
import shutil
import uuid
import zlib
from collections.abc import Callable, Collection, Container, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import numpy as np

from xmed._cohort.layout import OBS
from xmed._core.errors import InputError, listed, warn
from xmed._core.jobs import Runner
from xmed._core.scratch import absolute_url, require_visible
from xmed._io.store.arrays import Place, StoredArray, chunk_shape, damaged

_Name = TypeVar("_Name")

# More neighbouring columns of floats than this share one array.
_MOST_SEPARATE_COLUMNS = 100


def in_stacks(names: Iterable[_Name], fits: Callable[[_Name], bool]) -> Iterator[list[_Name]]:
    """The names in order, each alone unless it is in a long run of those that fit a stack."""
    for fitting, run in itertools.groupby(names, fits):
        own = list(run)
        yield from [own] if fitting and len(own) > _MOST_SEPARATE_COLUMNS else ([n] for n in own)


def place_of(location: Any, storage_options: Mapping[str, Any] | None) -> Place:
    if not isinstance(location, str | os.PathLike) or not os.fspath(location):
        raise InputError(f"A store is named by a path or URL, not {location!r}.")
    url = absolute_url(os.fspath(location).removeprefix("file://"))
    return Place(url, dict(storage_options or {}))


class PendingStore:
    """A store being written, whose arrays avoid the `taken` keys."""

    def __init__(self, place: Place, taken: Iterable[str] = ()) -> None:
        self.place = place
        self.write_id = uuid.uuid4().hex
        self.attrs: Mapping[Any, Any] = {}
        self.variables: dict[str, dict[str, Any]] = {}
        self._taken = {key.casefold() for key in taken} | {METADATA}

    def add(
        self,
        name: str,
        dims: list[str],
        shape: tuple[int, ...],
        dtype: np.dtype,
        attrs: Mapping[Any, Any],
        *,
        coordinate: bool = False,
        **facts: Any,
    ) -> StoredArray:
        """`facts` are further fields of its entry in the manifest."""
        key = _free_key(name, self._taken)
        array = StoredArray(self.place, key, self.write_id, shape, chunk_shape(shape), dtype)
        self.variables[name] = {
            "key": key,
            "dims": dims,
            "shape": shape,
            "chunks": array.chunks,
            "dtype": dtype.str,
            "coordinate": coordinate,
            "attrs": as_json(attrs),
            **as_json(facts),
        }
        array.create(dims, portable(attrs))
        return array

    def add_stack(
        self, columns: Mapping[str, Mapping[Any, Any]], n_readings: int, taken: Container[Any]
    ) -> StoredArray:
        """One array for columns of floats, given by their names and attributes.

        Its own name, and that of the coordinate which labels it for plain xarray, avoid `taken`.
        """
        name, dim = "columns", "column"
        while any(each in taken or each in self.variables for each in (name, dim)):
            name, dim = f"{name}_", f"{dim}_"
        labels = np.array(list(columns), object)
        self.add(dim, [dim], labels.shape, labels.dtype, {}, labels_stack=True).write(
            (slice(None),), labels
        )
        shape = (n_readings, len(columns))
        return self.add(name, [OBS, dim], shape, np.dtype(float), {}, columns=list(columns.items()))

    @property
    def keys(self) -> set[str]:
        return {entry["key"] for entry in self.variables.values()}

    def write_root(self, *, complete: bool) -> None:
        manifest = {"complete": complete, "write_id": self.write_id, "variables": self.variables}
        write_root(self.place, self.attrs, manifest)


def _free_key(name: str, taken: set[str]) -> str:
    """A safe file name, which is then taken. Some file systems ignore letter case."""
    key = re.sub(r"[^A-Za-z0-9_.-]|^[._]|\.$", "-", name)[:100] or "-"
    if key.casefold() in taken:
        key += "_"
    if key.casefold() in taken:  # names in another script can all come to the same dashes
        key += str(len(taken))
    while key.casefold() in taken:
        key += "_"
    taken.add(key.casefold())
    return key


@contextmanager
def pending_store(place: Place, overwrite: bool, runner: Runner) -> Iterator[PendingStore]:
    """A store that takes its `place` if the block ends without an error."""
    try:
        with (_beside if place.is_local else _in_place)(place, overwrite) as pending:
            marker = f"{pending.place.url}/{METADATA}"
            require_visible(
                runner,
                marker,
                f"the store {place.url}",
                "Put it on a file system or in a bucket that they all share.",
                **place.options,
            )
            yield pending
            runner.checks.pop(marker, None)
    except OSError as error:
        raise _unwritable(place, error) from error


def _replaceable(place: Place, overwrite: bool) -> tuple[set[str], set[str]]:
    """The keys of the finished store at `place`, and the other names in use there."""
    fs, path = place.locate()
    fs.invalidate_cache()
    root = read_root(place)
    if root is None:
        if fs.isfile(path) or _has_entries(place):
            raise InputError(
                f"{place.url} exists and is not a cohort store, so xmed will not replace it. "
                "Choose another name."
            )
        return set(), set()
    complete = root[MANIFEST].get("complete")
    if complete and not overwrite:
        raise InputError(
            f"The store {place.url} exists. Pass --overwrite (overwrite=True) to replace it."
        )
    files = files_in(fs, path)
    keys = {each.get("key") for each in root[MANIFEST].get("variables", {}).values()}
    # A write that was killed leaves arrays which no manifest lists.
    listed_only = complete and place.is_local
    foreign = foreign_files(files, keys if listed_only else {_top(name) for name in files})
    doomed = [name for name in foreign if place.is_local or _top(name) in keys]
    refuse_to_delete(doomed, f"The store {place.url}")
    return keys if complete else set(), {_top(name) for name in foreign}


def _top(name: str) -> str:
    return name.partition("/")[0]


def _has_entries(place: Place) -> bool:
    fs, path = place.locate()
    try:
        return any(each.rstrip("/") != path for each in fs.ls(path, detail=False))
    except (FileNotFoundError, NotADirectoryError):
        return False
    except Exception as error:
        raise _unwritable(place, error) from None


@contextmanager
def _beside(place: Place, overwrite: bool) -> Iterator[PendingStore]:
    """On a file system: write a hidden sibling, then swap the two by renaming."""
    _replaceable(place, overwrite)
    with replacing_folder(place.url) as folder:
        pending = PendingStore(Place(folder))
        pending.write_root(complete=False)
        yield pending
        pending.write_root(complete=True)
        _replaceable(place, overwrite)  # hours may have passed since the first look


@contextmanager
def _in_place(place: Place, overwrite: bool) -> Iterator[PendingStore]:
    """Buckets cannot rename: write arrays under free keys, then switch the manifest."""
    old_keys, others = _replaceable(place, overwrite)
    pending = PendingStore(place, old_keys | others)
    try:
        if not old_keys:
            pending.write_root(complete=False)
        yield pending
    except BaseException:
        _remove(place, pending.keys)
        raise
    pending.write_root(complete=True)  # if this is cut short, either manifest may be in force
    _remove(place, old_keys)
    try:
        _take_back_keys(pending, others)
    except OSError as error:
        warn(f"The store {place.url} is whole, but plain xarray sees other names in it: {error}")


def _take_back_keys(pending: PendingStore, others: set[str]) -> None:
    """Copy arrays to the keys that the old store had, since plain xarray shows those as names."""
    fs, path = pending.place.locate()
    taken = {key.casefold() for key in others} | {METADATA}
    interim = pending.keys
    wanted = {name: _free_key(name, taken) for name in pending.variables}
    moves = {name: key for name, key in wanted.items() if key not in interim}
    if not moves:
        return
    _remove(pending.place, moves.values())
    try:
        for name, key in moves.items():
            source, target = f"{path}/{pending.variables[name]['key']}", f"{path}/{key}"
            files = files_in(fs, source)
            fs.copy([f"{source}/{file}" for file in files], [f"{target}/{file}" for file in files])
            pending.variables[name]["key"] = key
    except BaseException:
        _remove(pending.place, moves.values())
        raise
    pending.write_root(complete=True)
    _remove(pending.place, interim - pending.keys)


def _remove(place: Place, keys: Iterable[str]) -> None:
    fs, path = place.locate()
    for key in keys:
        with suppress(OSError):
            fs.invalidate_cache()
            fs.rm(f"{path}/{key}", recursive=True)


def _unwritable(place: Place, error: Exception) -> InputError:
    return InputError(f"Cannot write the store {place.url}: {error}")


# --- The root of a cohort's store, which lists its arrays and is written last.

FORMAT_VERSION = 3
MANIFEST = "xmed"
_AS_TEXT = "xmed_manifest"  # from version 3 on, since netCDF cannot hold a nested attribute
COORDINATES = "coordinates"  # the group's attribute that tells plain xarray which they are


def write_root(place: Place, attrs: Mapping[Any, Any], manifest: Mapping[str, Any]) -> None:
    attrs = {n: each for n, each in portable(attrs).items() if n not in (MANIFEST, _AS_TEXT)}
    entries = manifest["variables"].values()
    if keys := [e["key"] for e in entries if e["coordinate"] and e["dims"] != [e["key"]]]:
        attrs[COORDINATES] = " ".join(keys)
    attrs[MANIFEST] = {"format_version": FORMAT_VERSION, **manifest, "attributes": list(attrs)}
    attrs[MANIFEST]["checksum"] = _checksum(attrs)
    attrs[_AS_TEXT] = json.dumps(attrs.pop(MANIFEST))
    root = {"zarr_format": 3, "node_type": "group", "attributes": attrs}
    fs, path = place.locate()
    fs.pipe_file(f"{path}/{METADATA}", json.dumps(root, indent=1).encode())


def read_root(place: Place) -> dict[str, Any] | None:
    """The attributes of a store that xmed wrote or began, or None if this is not one."""
    fs, path = place.locate()
    try:
        content = fs.cat_file(f"{path}/{METADATA}")
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return None
    except Exception as error:  # remote file systems have error classes of their own
        raise InputError(f"Cannot read {place.url}: {error}") from None
    try:
        attrs = json.loads(content)["attributes"]
        if _AS_TEXT in attrs:
            attrs[MANIFEST] = json.loads(attrs.pop(_AS_TEXT))
        return attrs if "format_version" in attrs[MANIFEST] else None
    except (KeyError, TypeError):
        return None
    except ValueError:
        if "://" in place.url and not fs.isdir(path):  # a web server may answer any address
            return None
        raise InputError(
            f"The store {place.url} is damaged: its {METADATA} is not JSON. Delete it, then copy "
            "or ingest it again."
        ) from None


def finished_root(place: Place) -> dict[str, Any]:
    """The attributes of a store that can be opened."""
    attrs = read_root(place)
    if attrs is None:
        fs, path = place.locate()
        if not fs.exists(path):
            raise InputError(f"There is no store at {place.url}.")
        raise InputError(
            f"{place.url} is not a cohort store, or its {METADATA} is lost or damaged. Make one "
            "with xmed ingest, or read other ragged data with xmed.from_xarray."
        )
    manifest = attrs[MANIFEST]
    if manifest["format_version"] not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"The store {place.url} has format version {manifest['format_version']}, and this "
            f"xmed reads up to version {FORMAT_VERSION}. Upgrade xmed, or ingest the data again."
        )
    if not manifest.get("complete"):
        raise InputError(f"Writing of the store {place.url} never finished. Ingest it again.")
    # The first stores had neither field.
    if {"checksum", "attributes"} & set(manifest) and manifest.get("checksum") != _checksum(attrs):
        raise damaged(place, f"its {METADATA} does not match its checksum")
    return attrs


def _checksum(attrs: dict[str, Any]) -> int:
    """Of all that xmed wrote. Other programs may add attributes, or lay the JSON out anew."""
    manifest = {name: value for name, value in attrs[MANIFEST].items() if name != "checksum"}
    own = [attrs.get(name) for name in manifest.get("attributes", ())]
    return zlib.crc32(json.dumps([manifest, own], sort_keys=True).encode())


def as_json(value: Any) -> Any:
    """An attribute as JSON holds it."""
    if isinstance(value, Mapping):
        return {str(key): as_json(each) for key, each in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return as_json(value.tolist())
    if isinstance(value, list | tuple):
        return [as_json(each) for each in value]
    return value if isinstance(value, str | int | float | None) else str(value)


def portable(value: Any) -> Any:
    """As `as_json`, with NaN and infinity as text, as zarr has them. Strict parsers need that."""
    return json.loads(json.dumps(as_json(value)), parse_constant=str)


# --- Replace a zarr folder, a cohort's or a result's, without losing anything else.

METADATA = "zarr.json"

# What zarr 3 and zarr 2 keep in a group or an array, and what macOS leaves in any folder.
_OF_A_GROUP = re.compile(r"zarr\.json|\.z(group|attrs|metadata)|\.DS_Store")
_OF_AN_ARRAY = re.compile(r"zarr\.json|c(/\d+)*|\.z(array|attrs)|\d+(\.\d+)*|(.*/)?\.DS_Store")


def files_in(fs: Any, path: str) -> list[str]:
    """The names of the files anywhere in a folder, relative to it."""
    fs.invalidate_cache()
    folder = f"{path.rstrip('/')}/"
    found = (name for name in fs.find(path) if name.startswith(folder) and not name.endswith("/"))
    return sorted(name.removeprefix(folder) for name in found)


def foreign_files(files: list[str], arrays: Collection[str]) -> list[str]:
    """Those that are no part of a zarr group with these arrays."""

    def is_own(name: str) -> bool:
        array, _, rest = name.partition("/")
        own = array in arrays and _OF_AN_ARRAY.fullmatch(rest)
        return bool(own or _OF_A_GROUP.fullmatch(name))

    return [name for name in files if not is_own(name)]


def refuse_to_delete(foreign: list[str], holder: str) -> None:
    if foreign:
        raise InputError(
            f"{holder} also holds {listed(foreign)}, which replacing it would delete. Move that "
            "out, or choose another name."
        )


@contextmanager
def replacing_folder(path: str) -> Iterator[str]:
    """A hidden sibling to write, which takes the place of `path` only once it is whole."""
    final = os.path.realpath(path)
    parent, name = os.path.split(final)
    hidden = os.path.join(parent, f".{name[:100]}.{uuid.uuid4().hex[:8]}")
    partial, old = f"{hidden}.partial", f"{hidden}.old"
    try:
        os.makedirs(partial)
        yield partial
        if os.path.exists(final):
            shutil.copymode(final, partial)
            os.rename(final, old)
        os.rename(partial, final)
    finally:
        if os.path.exists(old) and not os.path.exists(final):
            os.rename(old, final)
        shutil.rmtree(old, ignore_errors=True)
        shutil.rmtree(partial, ignore_errors=True)
