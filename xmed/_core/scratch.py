"""Temporary data that passes between jobs: in memory when small, else in shared files."""

from __future__ import annotations

import os
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from xmed._core.errors import InputError
from xmed._core.jobs import Runner
from xmed._core.options import get_option

_FEW_FILES = 16


@dataclass(frozen=True)
class ScratchArray:
    """A one-dimensional array, held here or at `url`. Slicing it reads nothing."""

    dtype: np.dtype
    start: int
    stop: int
    url: str | None = None
    held: np.ndarray | None = None

    def __len__(self) -> int:
        return self.stop - self.start

    def part(self, start: int, stop: int) -> ScratchArray:
        ends = self.start + int(start), self.start + int(stop)
        return ScratchArray(self.dtype, *ends, self.url, self.held)

    def load(self) -> np.ndarray:
        """The array, which the caller must not write to."""
        if self.held is not None:
            return self.held[self.start : self.stop]
        array = np.empty(len(self), self.dtype)
        if len(self):
            fs, path = _locate(self.url)
            try:
                with fs.open(path, "rb", cache_type="none") as file:
                    file.seek(self.start * self.dtype.itemsize)
                    complete = file.readinto(array.view(np.uint8).data) == array.nbytes
            except FileNotFoundError:
                complete = False
            if not complete:
                raise InputError(f"Scratch file {self.url} is missing or cut short. {_ADVICE}")
        return array


@dataclass(frozen=True)
class Scratch:
    """A place for arrays: the folder `url`, or memory if that is None."""

    url: str | None = None
    runner: Runner | None = None  # whose workers remove files, which takes a client seconds

    def __reduce__(self) -> tuple[type, tuple[str | None]]:
        return Scratch, (self.url,)

    def put(self, array: np.ndarray) -> ScratchArray:
        if self.url is None:
            return ScratchArray(array.dtype, 0, len(array), held=array)
        # A new name for each attempt, so that a job which Dask runs twice cannot tear a file.
        url = f"{self.url}/{uuid.uuid4().hex}"
        fs, path = _locate(url)
        try:
            with fs.open(path, "wb") as file:
                file.write(np.ascontiguousarray(array).view(np.uint8).data)
        except OSError as error:
            raise InputError(f"Cannot write scratch file {url}: {error}. {_ADVICE}") from error
        return ScratchArray(array.dtype, 0, len(array), url=url)

    def discard(self, arrays: list[ScratchArray]) -> None:
        """Free the space of arrays that nothing will read again."""
        self._remove({array.url for array in arrays if array.url})

    def _remove(self, urls: set[str]) -> None:
        if self.runner and self.runner.client and len(urls) > _FEW_FILES:
            self.runner.map("discard", _remove, np.array_split(sorted(urls), _FEW_FILES))
        else:
            _remove(urls)


def _remove(urls: Iterable[str]) -> None:
    for url in urls:
        fs, path = _locate(str(url))
        with suppress(FileNotFoundError):  # Dask may run a job twice
            fs.rm_file(path)


_ADVICE = (
    "Choose a roomy folder that every worker can see, with --scratch or "
    "xmed.set_options(scratch=...)."
)


@contextmanager
def scratch_folder(runner: Runner, parent: str | None = None) -> Iterator[Scratch]:
    """A new folder that the runner's workers can see, removed afterwards."""
    import dask.config

    parent = (
        parent
        or get_option("scratch")
        or dask.config.get("temporary-directory", None)
        or tempfile.gettempdir()
    )
    url = f"{absolute_url(parent)}/xmed-{uuid.uuid4().hex}"
    fs, path = _locate(url)
    try:
        try:
            fs.makedirs(path, exist_ok=True)
            if os.path.isdir(url):
                os.chmod(url, 0o700)  # it will hold patients' readings
            fs.pipe_file(f"{path}/marker", b"xmed")
        except OSError as error:
            raise InputError(f"Cannot write scratch data in {parent}: {error}. {_ADVICE}") from None
        require_visible(runner, f"{url}/marker", f"the scratch folder {parent}", _ADVICE)
        yield (scratch := Scratch(url, runner))
        if runner.client:
            fs.invalidate_cache(path)
            names = {name.rpartition("/")[2] for name in fs.ls(path, detail=False)} - {"marker"}
            scratch._remove({f"{url}/{name}" for name in names})
    finally:
        runner.checks.pop(f"{url}/marker", None)
        with suppress(OSError):
            fs.invalidate_cache(path)
            fs.rm(path, recursive=True)


def require_visible(runner: Runner, url: str, what: str, advice: str, **storage: Any) -> None:
    """Refuse unless every worker of the runner's cluster finds `url`, now and when more join."""
    if runner.client is None:
        return
    client, seeing = runner.client, set[str]()

    def check(workers: Iterable[str]) -> None:
        if not (new := [worker for worker in workers if worker not in seeing]):
            return
        found = client.run(_exists, url, storage, workers=new, on_error="ignore")
        seeing.update(worker for worker, exists in found.items() if exists)
        if cut_off := [worker for worker in found if worker not in seeing]:
            raise InputError(
                f"{len(cut_off)} of {len(cut_off) + len(seeing)} Dask workers (such as "
                f"{cut_off[0]}) cannot see {what}. {advice}"
            ) from None

    check(client.nthreads())
    runner.checks[url] = check


def absolute_url(location: str | os.PathLike[str]) -> str:
    """A location that means the same in a worker with another working directory."""
    text = os.fspath(location)
    return text.rstrip("/") if "://" in text else os.path.abspath(os.path.expanduser(text))


def _exists(url: str, storage: dict[str, Any]) -> bool:
    try:
        fs, path = _locate(url, **storage)
        fs.invalidate_cache()
        return bool(fs.exists(path))
    except Exception:  # no driver, no credentials, no route: the worker cannot see it
        return False


def _locate(url: str | None, **storage: Any) -> tuple[Any, str]:
    from fsspec.core import url_to_fs

    return url_to_fs(url, **storage)
