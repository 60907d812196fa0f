"""Settings that change how work is carried out, never its answer."""

import os
from contextlib import AbstractContextManager
from enum import Enum
from numbers import Real
from typing import Any

from xmed._core.arguments import Number, plain
from xmed._core.errors import InputError, suggesting_keywords

_DEFAULTS: dict[str, Any] = {
    "block_size": None,
    "batch_size": None,
    "scratch": None,
    "progress": None,
    "pairs_limit": 1e14,
}


class _Unchanged(Enum):
    UNCHANGED = "unchanged"

    def __repr__(self) -> str:
        return self.name


_UNCHANGED = _Unchanged.UNCHANGED


@suggesting_keywords
def set_options(
    *,
    block_size: Number | _Unchanged | None = _UNCHANGED,
    batch_size: Number | _Unchanged | None = _UNCHANGED,
    scratch: str | os.PathLike[str] | _Unchanged | None = _UNCHANGED,
    progress: bool | _Unchanged | None = _UNCHANGED,
    pairs_limit: Number | _Unchanged | None = _UNCHANGED,
) -> AbstractContextManager[object]:
    """Set how work is carried out, for good or within a `with` block.

    No option changes a result beyond rounding. They live in Dask's configuration under
    `xmed`, so `DASK_XMED__SCRATCH=/scratch/me` in the environment works too. None
    restores a default.

    Args:
        block_size: Readings in one task. Default: at most 1,000,000.
        batch_size: Resamples in one task. Default: at most 1,024.
        scratch: Folder or fsspec URL for temporary data, which every worker must see.
            Default: Dask's `temporary-directory`, or else the system's.
        progress: Show progress on long work. Default: in terminals and notebooks.
        pairs_limit: Floating-point operations past which the pairs engine refuses.
            Default: 1e14.

    Examples:
        >>> with xmed.set_options(block_size=200, progress=False):
        ...     result = xmed.simulate(50, 50, rng=0).xmed.test("value", "group", rng=0)
    """
    given = {name: plain(value) for name, value in locals().items() if value is not _UNCHANGED}
    import dask.config

    return dask.config.set({f"xmed.{name}": _checked(name, given[name]) for name in given})


def get_option(name: str) -> Any:
    import dask.config

    value = _checked(name, dask.config.get(f"xmed.{name}", None))
    return _DEFAULTS[name] if value is None else value


def _checked(name: str, value: Any) -> Any:
    if value is None:
        return None
    if name == "scratch":
        return os.fspath(value)
    if name == "progress":
        return bool(value)
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value) >= 1:
        raise InputError(f"{name} must be a number of at least 1, not {value!r}.")
    return float(value) if name == "pairs_limit" else int(min(float(value), 2**40))
