"""The one way in which loops are compiled.

Every first run waits for the compiler. It is quickest on loops that allocate nothing and call no
NumPy function, so their callers hand them the arrays to fill.
"""

from collections.abc import Callable
from typing import Any

import numba

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first use, release the GIL, and keep the machine code on disk if possible."""
    options = {"nogil": True, **_OPTIONS, **options}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no folder to cache in, as in a read-only container
        return numba.njit(**options)(function)


def compiled_in_place(function: Callable[..., Any]) -> Any:
    """A loop that makes no arrays, and so need not count references to them."""
    return compiled(function, _nrt=False)


def compiled_any_order(function: Callable[..., Any]) -> Any:
    """A loop whose sums may be reordered, which lets the compiler vectorise them."""
    return compiled(function, fastmath={"reassoc", "contract"})


def inlined(function: Callable[..., Any]) -> Any:
    """A helper that is compiled into the loops that call it. It may make no arrays."""
    options: dict[str, Any] = {"forceinline": True, "no_cpython_wrapper": True, "_nrt": False}
    return numba.njit(**_OPTIONS, **options)(function)
