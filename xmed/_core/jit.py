"""The one way in which loops are compiled.

Every first run waits for the compiler. It is quickest on loops that allocate nothing and call no
NumPy function, so their callers hand them the arrays to fill.
"""

import gc
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NoReturn

import numba
from numba import extending
from numba.core import event

from xmed._core.cache import LoopCache
from xmed._core.errors import InputError
from xmed._core.watchers import tell_watchers

# Numba's own annotations do not know that callers leave out the first argument.
intrinsic: Any = extending.intrinsic

# Readings. For fewer, a job that NumPy can do is not worth a first run's wait.
FEWEST_TO_COMPILE_FOR = 2048

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}


class _Listener(event.Listener):
    """Tells the watchers, and pauses the collector, which would take a tenth of the time.

    Numba compiles in one thread at a time, and a loop's subroutines within it.
    """

    def __init__(self) -> None:
        self.was_collecting: list[bool] = []

    def on_start(self, started: Any) -> None:
        if _is_ours(started):
            tell_watchers()
            self.was_collecting.append(gc.isenabled())
            gc.disable()

    def on_end(self, ended: Any) -> None:
        if _is_ours(ended) and self.was_collecting and self.was_collecting.pop():
            gc.enable()


def _is_ours(compiling: Any) -> bool:
    return str(compiling.data["dispatcher"].py_func.__module__).startswith("xmed.")


event.register("numba:compile", _Listener())


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first use, release the GIL, and keep the machine code on disk if possible."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return _refuse_to_interpret
    loop: Any = numba.njit(**{"nogil": True, **_OPTIONS, **options})(function)
    with suppress(RuntimeError):  # no folder to cache in, as in a read-only container
        loop._cache = LoopCache(loop)
    return loop


def _refuse_to_interpret(*_: Any) -> NoReturn:
    raise InputError(
        "NUMBA_DISABLE_JIT is set, but xmed's loops use vector instructions and run only when "
        "compiled. Unset it, or set it to 0."
    )


def compiled_in_place(function: Callable[..., Any]) -> Any:
    """A loop that makes no arrays, and so need not count references to them."""
    return compiled(function, _nrt=False)


def compiled_any_order(function: Callable[..., Any]) -> Any:
    """A loop whose sums may be reordered, which lets the compiler vectorise them."""
    return compiled(function, fastmath={"reassoc", "contract"})


def subroutine(function: Callable[..., Any], **options: Any) -> Any:
    """A helper for compiled loops alone. It may make no arrays."""
    options = {"no_cpython_wrapper": True, "_nrt": False, **_OPTIONS, **options}
    return numba.njit(**options)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """A subroutine that is compiled into the loops that call it."""
    return subroutine(function, forceinline=True)


@intrinsic
def keep_apart(_: Any) -> Any:
    """Never inline the subroutine that calls this, so that it has all the registers to itself."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.function.attributes.add("noinline")

    return numba.types.void(), build


@intrinsic
def short_loops(_: Any) -> Any:
    """Do not unroll the loops of the function that calls this: setting that up would cost more."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.function.attributes.add("optsize")

    return numba.types.void(), build
