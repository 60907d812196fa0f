"""Stop the jobs of a failed run, so that none writes to a folder after it is removed.

Dask reports a failure at once, and lets the tasks that have begun go on. So each process counts
its running jobs, by the token of their run.
"""

from __future__ import annotations

import threading
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any

_PATIENCE_SECONDS = 10  # SLURM kills a job 30 s after SIGTERM, and clean-up must come first

_lock = threading.Lock()
_running: Counter[str] = Counter()
_stopped: set[str] = set()


def call_unless_stopped(token: str, call: Callable[..., Any], *needs: Any) -> Any:
    with _lock:
        if token in _stopped:
            raise CancelledError
        _running[token] += 1
    try:
        return call(*needs)
    finally:
        with _lock:
            _running[token] -= 1
            if not _running[token]:
                del _running[token]


def stop_jobs(token: str, client: Any) -> None:
    """Let no more of a run's jobs begin, and wait for those that have."""
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while _stop(token) if client is None else _stop_on_workers(token, client):
        if time.monotonic() > deadline:
            return
        time.sleep(0.02)


def _stop(token: str) -> int:
    with _lock:
        _stopped.add(token)
        return _running[token]


def _stop_on_workers(token: str, client: Any) -> bool:
    try:
        running = client.run(_stop, token, on_error="ignore", callback_timeout=_PATIENCE_SECONDS)
    except Exception:  # the cluster is gone, and the run's own error says more than this one
        return False
    return any(running.values())
