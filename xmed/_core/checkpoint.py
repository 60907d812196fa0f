"""A folder in which one run keeps its finished work. Its `checkpoint.json` says whose it is."""

from __future__ import annotations

import json
import posixpath
import uuid
from collections.abc import Callable
from typing import Any, ClassVar

from fsspec.core import url_to_fs

from xmed._core.errors import InputError

_MANIFEST = "checkpoint.json"
_UNFINISHED = ".xmed-partial"


class CheckpointFolder:
    stamp: ClassVar[str]  # the manifest's key for the format's version
    newest: ClassVar[int]
    of_what: ClassVar[str]

    def __init__(self, location: str) -> None:
        self.location = location
        self.fs, self.path = url_to_fs(location)
        self.manifest = self._read_manifest()

    def claim_for(
        self, run: dict[str, Any], is_same: Callable[[str, dict[str, Any]], bool]
    ) -> None:
        """Start it for this run, or refuse unless `is_same(key, the stored run)` for every key."""
        if self.manifest is None:
            self.manifest = {self.stamp: self.newest, "run": run}
            self.write(_MANIFEST, json.dumps(self.manifest).encode())
        if differing := [key for key in run if not is_same(key, self.manifest["run"])]:
            raise InputError(
                f"The checkpoint {self.location} is from a run with other {', '.join(differing)}."
                " Use the same data and settings, or choose a new folder."
            )

    def names(self) -> list[str]:
        self.fs.invalidate_cache(self.path)
        if not self.fs.exists(self.path):
            return []
        names = map(posixpath.basename, self.fs.ls(self.path, detail=False))
        return [name for name in names if not name.endswith(_UNFINISHED)]

    def read(self, name: str) -> bytes:
        return bytes(self.fs.cat_file(f"{self.path}/{name}"))

    def write(self, name: str, content: bytes) -> None:
        unfinished = f"{self.path}/{uuid.uuid4().hex}{_UNFINISHED}"
        try:
            self.fs.makedirs(self.path, exist_ok=True)
            self.fs.pipe_file(unfinished, content)
            self.fs.mv(unfinished, f"{self.path}/{name}")
        except OSError as error:
            raise InputError(f"Cannot write the checkpoint {self.location}: {error}.") from None

    def _read_manifest(self) -> dict[str, Any] | None:
        if not self.names():
            return None
        try:
            manifest = json.loads(self.read(_MANIFEST))
            version = manifest[self.stamp]
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(
                f"{self.location} exists and is not an xmed checkpoint of {self.of_what}. Choose a "
                "new folder."
            ) from None
        if version not in range(1, self.newest + 1):
            raise InputError(
                f"The checkpoint {self.location} has format version {version}, and this xmed "
                f"reads up to version {self.newest}. Upgrade xmed."
            )
        return manifest
