"""Settings that change how work is carried out, never its answer."""

import os
from contextlib import AbstractContextManager
from numbers import Real
from typing import Any

from xmed._errors import InputError, unknown_name

_DEFAULTS: dict[str, Any] = {
    "block_size": None,
    "batch_size": None,
    "scratch": None,
    "progress": None,
    "pairs_limit": 1e14,
}


def set_options(**options: Any) -> AbstractContextManager[Any]:
    """Set how work is carried out, for good or within a `with` block.

    No option changes a result beyond rounding. They live in Dask's configuration under
    `xmed`, so `DASK_XMED__SCRATCH=/scratch/me` in the environment works too.

    Other Parameters:
        block_size (int): Readings in one task. Default: at most 1,000,000.
        batch_size (int): Resamples in one task. Default: at most 1,024.
        scratch (str): Folder or fsspec URL for temporary data, which every worker must see.
            Default: Dask's `temporary-directory`, or else the system's.
        progress (bool): Show progress on long work. Default: in terminals and notebooks.
        pairs_limit (float): Floating-point operations past which the pairs engine refuses.
            Default: 1e14.
    """
    import dask.config

    checked = {f"xmed.{name}": _checked(name, value) for name, value in options.items()}
    return dask.config.set(checked)


def get_option(name: str) -> Any:
    import dask.config

    value = _checked(name, dask.config.get(f"xmed.{name}", None))
    return _DEFAULTS[name] if value is None else value


def _checked(name: str, value: Any) -> Any:
    if name not in _DEFAULTS:
        raise unknown_name("option", name, _DEFAULTS)
    if value is None:
        return None
    if name == "scratch":
        return os.fspath(value)
    if name == "progress":
        return bool(value)
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value) >= 1:
        raise InputError(f"{name} must be a number of at least 1, not {value!r}.")
    return float(value) if name == "pairs_limit" else int(min(float(value), 2**40))
