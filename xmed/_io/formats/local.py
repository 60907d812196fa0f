"""A path for libraries that cannot read a stream."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO


@contextmanager
def local_copy(file: IO[bytes]) -> Iterator[str]:
    """The file's own path if it is a plain local one, or else that of a passing copy."""
    raw = getattr(file, "f", file)
    if type(raw).__name__ == "BufferedReader" and os.path.isfile(raw.name):
        yield raw.name
        return
    with tempfile.TemporaryDirectory() as folder:
        path = os.path.join(folder, "copy")
        with open(path, "wb") as copy:
            shutil.copyfileobj(file, copy)
        yield path
