"""Show on standard error how far long work has got: as a bar, or as a few lines in a log."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from functools import cache
from typing import Any

from xmed._core.options import get_option
from xmed._core.watchers import when_compiling

_QUIET_SECONDS = 2.0
# A log gets another line only once both this share of the work and this time have passed.
_SHARE_BETWEEN_LINES = 0.1
_SECONDS_BETWEEN_LINES = 30.0

Advance = Callable[[float], Any]


def unseen(_: float) -> None:
    """The advance of progress that is not shown."""


@contextmanager
def progress(label: str, total: int) -> Iterator[Advance]:
    in_terminal = sys.stderr is not None and sys.stderr.isatty()
    watched, wanted = in_terminal or "ipykernel" in sys.modules, get_option("progress")
    if not total or sys.stderr is None or not (watched if wanted is None else wanted):
        yield unseen
        return
    shown = _bar(label, total, in_terminal) if watched else _lines(label, total)
    with when_compiling(_say_compiling), shown as advance:
        yield advance


@cache  # once for each process
def _say_compiling() -> None:
    wipe_any_bar = "\r\x1b[K" if sys.stderr.isatty() else ""
    _say(f"{wipe_any_bar}Compiling for this processor. Later runs like this one will not wait.")


def _say(line: str) -> None:
    print(line, file=sys.stderr, flush=True)


@contextmanager
def _bar(label: str, total: int, in_terminal: bool) -> Iterator[Advance]:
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


@contextmanager
def _lines(label: str, total: int) -> Iterator[Advance]:
    start, done = time.monotonic(), 0.0
    next_share, next_seconds = 0.0, _QUIET_SECONDS

    def advance(step: float) -> None:
        nonlocal done, next_share, next_seconds
        done += step / total
        gone = time.monotonic() - start
        if next_share < done < 0.995 and gone >= next_seconds:
            _say(f"{label}: {done:.0%}, {_clock(gone)} gone, {_clock(gone / done - gone)} left")
            next_share, next_seconds = done + _SHARE_BETWEEN_LINES, gone + _SECONDS_BETWEEN_LINES

    yield advance
    if (gone := time.monotonic() - start) >= _QUIET_SECONDS:
        _say(f"{label}: 100%, {_clock(gone)} gone")


def _clock(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds)))
