"""Work arrays whose memory is used again.

Dask's workers hand freed memory straight back to the system, and faulting it in again for
every tile costs as much as filling it.
"""

import math
import weakref
from collections import deque
from ctypes import addressof, c_char

import numpy as np
import numpy.typing as npt

_BUFFER_BYTES = 2**22 - 4096  # under the size at which NumPy asks for huge pages
_SMALLEST_BYTES = 2**16
_CACHE_LINE = 64
_free: deque[np.ndarray] = deque(maxlen=32)


def work_array(size: int, dtype: npt.DTypeLike = np.float64) -> np.ndarray:
    """Like `np.empty`, on a cache line. The memory is reused once all its views are gone."""
    n_bytes = size * np.dtype(dtype).itemsize
    if not _SMALLEST_BYTES <= n_bytes <= _BUFFER_BYTES:
        return _aligned(np.empty(n_bytes + _CACHE_LINE, np.uint8))[:n_bytes].view(dtype)
    try:
        buffer = _free.pop()
    except IndexError:
        buffer = _aligned(np.empty(_BUFFER_BYTES + _CACHE_LINE, np.uint8))
    array = np.frombuffer(buffer.data, dtype, size)
    weakref.finalize(array, _free.append, buffer)
    return array


def empty(*shape: int) -> np.ndarray:
    return work_array(math.prod(shape)).reshape(shape)


def zeros(*shape: int) -> np.ndarray:
    array = empty(*shape)
    array.fill(0)
    return array


def copy(array: np.ndarray) -> np.ndarray:
    copied = empty(*array.shape)
    copied[...] = array
    return copied


def multiply(matrix: np.ndarray, factors: np.ndarray) -> np.ndarray:
    return np.multiply(matrix, factors, out=empty(*matrix.shape))


def aligned_zeros(shape: tuple[int, ...], dtype: npt.DTypeLike = np.float64) -> np.ndarray:
    """Like `np.zeros`, starting on a cache line so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    return _aligned(np.zeros(size + _CACHE_LINE, np.uint8))[:size].view(dtype).reshape(shape)


def named_floats(*names: str) -> np.dtype:
    """A record of float64, whose fields a compiled loop reads as attributes."""
    return np.dtype([(name, np.float64) for name in names], align=True)


def _aligned(memory: np.ndarray) -> np.ndarray:
    return memory[-addressof(c_char.from_buffer(memory.data)) % _CACHE_LINE :]
