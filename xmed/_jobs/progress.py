"""Show on standard error how far long work has got."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from xmed._options import get_option

_QUIET_SECONDS = 2.0


@contextmanager
def progress(label: str, total: int) -> Iterator[Callable[[float], Any]]:
    in_terminal = sys.stderr is not None and sys.stderr.isatty()
    wanted = get_option("progress")
    if not total or not (in_terminal or "ipykernel" in sys.modules if wanted is None else wanted):
        yield lambda _: None
        return
    from tqdm import tqdm

    with tqdm(
        desc=label,
        total=total,
        bar_format="{l_bar}{bar}| {elapsed} gone, {remaining} left",
        delay=_QUIET_SECONDS,
        mininterval=0.1 if in_terminal else _QUIET_SECONDS,
        leave=not in_terminal,
    ) as bar:
        yield lambda step: bar.update(min(step, total - bar.n))
