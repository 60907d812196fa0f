"""Work arrays whose memory is used again.

Dask's workers hand freed memory straight back to the system, and faulting it in again for
every tile costs as much as filling it.
"""

import weakref
from collections import deque

import numpy as np
import numpy.typing as npt

_BUFFER_BYTES = 2**22 - 4096  # under the size at which NumPy asks for huge pages
_SMALLEST_BYTES = 2**16
_spare: deque[np.ndarray] = deque(maxlen=32)


def work_array(size: int, dtype: npt.DTypeLike = np.float64) -> np.ndarray:
    """Like `np.empty`. The memory is reused once the array and all its views are gone."""
    if not _SMALLEST_BYTES <= size * np.dtype(dtype).itemsize <= _BUFFER_BYTES:
        return np.empty(size, dtype)
    try:
        buffer = _spare.pop()
    except IndexError:
        buffer = np.empty(_BUFFER_BYTES, np.uint8)
    array = np.frombuffer(buffer.data, dtype, size)
    weakref.finalize(array, _spare.append, buffer)
    return array
