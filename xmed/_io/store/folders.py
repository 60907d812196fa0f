"""Replace a zarr folder, a cohort's or a result's, without losing anything else."""

from __future__ import annotations

import os
import re
import shutil
import uuid
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

from xmed._core.errors import InputError, listed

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
