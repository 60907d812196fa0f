"""Decide where a computation runs and whether its temporary data goes to disk."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import xarray as xr

from xmed._core.options import get_option
from xmed._core.runner import Runner
from xmed._core.scratch import Scratch, scratch_folder
from xmed._study.columns import is_lazy

_RECORD_BYTES = 32
_BYTES_IN_GRAPH = 2**20  # on a cluster, so that small data needs no shared file system
_BYTES_FROM_STORE = 2**23
_BYTES_IN_JOB = 2**26
_BYTES_FROM_MEMORY = 2**30


@dataclass
class Workspace:
    runner: Runner
    memory_bytes: int  # data up to this size stays in memory
    _cleanup: ExitStack
    _parent: str | None = None
    _folder: Scratch | None = None

    def scratch(self, n_readings: int, record_bytes: int = _RECORD_BYTES) -> Scratch:
        """The place for so many records."""
        if n_readings * record_bytes <= self.memory_bytes:
            return Scratch()
        if self._folder is None:
            self._folder = self._cleanup.enter_context(scratch_folder(self.runner, self._parent))
        return self._folder


@contextmanager
def workspace(cohort: xr.Dataset, variables: Sequence[Hashable]) -> Iterator[Workspace]:
    runner = Runner()
    limit = _BYTES_FROM_MEMORY
    if is_lazy(cohort, variables):
        limit = min(_BYTES_FROM_STORE, _RECORD_BYTES * (get_option("block_size") or 2**40))
    if runner.client is not None:
        limit = min(limit, _BYTES_IN_GRAPH)
    with ExitStack() as cleanup:
        yield Workspace(runner, limit, cleanup)


@contextmanager
def serial_workspace(folder: Scratch) -> Iterator[Workspace]:
    """For a whole test inside one job, with the scratch place of the computation around it."""
    with ExitStack() as cleanup:
        limit = _BYTES_FROM_MEMORY if folder.url is None else _BYTES_IN_JOB
        yield Workspace(Runner(serial=True), limit, cleanup, folder.url)
