"""The root of a cohort's store, which lists its arrays and is written last."""

from __future__ import annotations

import json
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from xmed._core.errors import InputError
from xmed._io.store.arrays import Place, damaged
from xmed._io.store.folders import METADATA

FORMAT_VERSION = 2
MANIFEST = "xmed"


def write_root(place: Place, attrs: Mapping[Any, Any], manifest: Mapping[str, Any]) -> None:
    attrs = {name: value for name, value in as_json(attrs).items() if name != MANIFEST}
    attrs[MANIFEST] = {"format_version": FORMAT_VERSION, **manifest, "attributes": list(attrs)}
    attrs[MANIFEST]["checksum"] = _checksum(attrs)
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
