"""The one way in which loops are compiled."""

from collections.abc import Callable
from typing import Any

import numba


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first use, release the GIL, and keep the machine code on disk if possible."""
    options = {"nogil": True, "error_model": "numpy", **options}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no folder to cache in, as in a read-only container
        return numba.njit(**options)(function)


def compiled_any_order(function: Callable[..., Any]) -> Any:
    """A loop whose sums may be reordered, which lets the compiler vectorise them."""
    return compiled(function, fastmath={"reassoc", "contract"})


def inlined(function: Callable[..., Any]) -> Any:
    """A helper that is compiled into the loops that call it."""
    return numba.njit(inline="always", error_model="numpy")(function)
