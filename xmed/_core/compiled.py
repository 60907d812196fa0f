"""The one way in which loops are compiled.

Every first run waits for the compiler. It is quickest on loops that allocate nothing and call no
NumPy function, so their callers hand them the arrays to fill.
"""

import gc
import hashlib
import inspect
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from types import CodeType, FunctionType, ModuleType
from typing import Any, NoReturn

import numba
import numpy as np
from numba import extending
from numba.core import caching, event, serialize
from numba.core.cpu import CPUTargetOptions
from numba.core.dispatcher import Dispatcher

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
        if _compiles_ours(started):
            tell_watchers()
            self.was_collecting.append(gc.isenabled())
            gc.disable()

    def on_end(self, ended: Any) -> None:
        if _compiles_ours(ended) and self.was_collecting and self.was_collecting.pop():
            gc.enable()


def _compiles_ours(compiling: Any) -> bool:
    return str(compiling.data["dispatcher"].py_func.__module__).startswith("xmed.")


event.register("numba:compile", _Listener())


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first use, release the GIL, and keep the machine code on disk if possible."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return _refuse_to_interpret
    loop = _jit(function, nogil=True, **options)
    with suppress(RuntimeError):  # no folder to cache in, as in a read-only container
        # Numba keeps these names private. If it drops one, loops are compiled anew in each run.
        cached = LoopCache(loop)
        if hasattr(loop, "_cache") and hasattr(cached, "_impl") and hasattr(cached, "_cache_file"):
            loop._cache = cached
    return loop


def _jit(function: Callable[..., Any], **options: Any) -> Any:
    if not hasattr(CPUTargetOptions, "_nrt"):  # a private option, which only saves time
        options.pop("_nrt", None)
    return numba.njit(**_OPTIONS, **options)(function)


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
    return _jit(function, no_cpython_wrapper=True, _nrt=False, **options)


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


# --- Machine code on disk that never outlives its source.
#
# Numba's own cache watches only the file of the loop itself. But the helpers that a loop calls, and
# the constants that it reads, are compiled into it from wherever they stand.


class LoopCache(caching.FunctionCache):
    """A loop's cache, valid for as long as everything compiled into the loop is unchanged."""

    def __init__(self, loop: Any) -> None:
        super().__init__(loop.py_func)
        self._loop = loop

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # Numba tries this before it compiles. By now even the helpers below the loop are defined.
        stamp = _digest("\n".join(_ingredients(self._loop, set())).encode())
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)
        return super().load_overload(sig, target_context)


class _CheckedFiles(caching.IndexDataCacheFile):
    """Files that count as absent if they are damaged, or were written for other source."""

    def save(self, key: Any, data: Any) -> None:
        contents = serialize.dumps((self._source_stamp, key, data))
        with suppress(OSError):  # a full disk costs only the next run's wait
            super().save(key, (_digest(contents), contents))

    def load(self, key: Any) -> Any:
        try:
            entry = super().load(key)
            if entry is None or entry[0] != _digest(entry[1]):
                return None
            stamp, saved_key, data = pickle.loads(entry[1])
        except Exception:  # a damaged pickle can raise anything
            with suppress(OSError):
                self.flush()
            return None
        return data if (stamp, saved_key) == (self._source_stamp, key) else None


def _digest(contents: bytes) -> str:
    return hashlib.sha256(contents).hexdigest()


@cache
def _source_digest(module: str) -> str:
    return _digest(inspect.getsource(sys.modules[module]).encode())


def _is_ours(module: str | None) -> bool:
    return str(module).partition(".")[0] == "xmed"


def _ingredients(thing: Any, seen: set[Any]) -> Iterator[str]:
    """Text that changes when `thing` does, or any function or constant that it reaches.

    Functions are read from memory, so that an upgrade cannot pass for the code already running.
    """
    if isinstance(thing, Dispatcher):
        yield from _ingredients(sorted(thing.targetoptions.items()), seen)
        yield from _ingredients(thing.py_func, seen)
    elif isinstance(thing, type(keep_apart)):
        # Its module also holds the types and operators that it brings.
        yield _source_digest(thing.__module__)
    elif isinstance(thing, FunctionType) and _is_ours(thing.__module__):
        yield thing.__qualname__
        if thing not in seen:
            seen.add(thing)
            cells = [cell.cell_contents for cell in thing.__closure__ or ()]
            used = [thing.__code__, thing.__defaults__, cells, _globals_read(thing)]
            yield from _ingredients(used, seen)
    elif isinstance(thing, CodeType):
        yield from _ingredients([thing.co_code, thing.co_names, thing.co_consts], seen)
    elif isinstance(thing, list | tuple):
        yield f"{len(thing)} {getattr(thing, '_fields', '')}"
        for item in thing:
            yield from _ingredients(item, seen)
    elif isinstance(thing, set | frozenset):
        yield repr(sorted(map(repr, thing)))
    elif isinstance(thing, np.ndarray):
        yield f"{thing.dtype} {thing.shape} {_digest(thing.tobytes())}"
    elif hasattr(thing, "__name__"):  # a module, a class, or another library's function
        yield f"{thing.__name__} {getattr(thing, '_fields', '')}"
    else:
        yield repr(thing)


def _globals_read(function: FunctionType) -> list[Any]:
    """What the function's names stand for in its module, and in our modules that it names."""
    names = list(_names(function.__code__))
    found = [function.__globals__[name] for name in names if name in function.__globals__]
    modules = [each for each in found if isinstance(each, ModuleType) and _is_ours(each.__name__)]
    return found + [vars(each)[name] for each in modules for name in names if name in vars(each)]


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
