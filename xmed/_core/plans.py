"""How finely work is cut into jobs.

On one machine that follows its threads. On a cluster it follows the data alone, because workers
come and go: each job is worth the scheduler's time, and large data has one for each of many cores.
"""

from __future__ import annotations

from xmed._core.jobs import Runner
from xmed._core.options import get_option

_MOST_READINGS = 1_000_000
_MOST_BYTES = 2**27
_WORTH_A_TASK = 250_000  # readings; a pass over so many takes 20 to 200 ms
_FEWEST_JOBS, _MOST_JOBS = 4, 1024  # in one pass, unless the data is tiny or memory calls for more
_FEWEST_READINGS, _MOST_SMALL_JOBS = 4096, 16  # on threads, which start a job sooner
_JOBS_THAT_READ = 8  # at least


def block_size(n_readings: int, runner: Runner, record_bytes: int = 32) -> int:
    """Readings for each job."""
    if chosen := get_option("block_size"):
        return chosen
    most, size = _most_readings(record_bytes), max(_WORTH_A_TASK, -(-n_readings // _MOST_JOBS))
    if runner.client is None:
        threads = runner.threads
        rounds = max(-(-n_readings // (most * threads)), min(threads, 2))
        fewest = max(_FEWEST_READINGS, min(size, n_readings // _MOST_SMALL_JOBS))
        size = max(-(-n_readings // (rounds * threads)), fewest)
    else:
        size = min(size, max(-(-n_readings // _FEWEST_JOBS), _WORTH_A_TASK // 8))
    return min(most, size)


def reading_size(n_readings: int, runner: Runner, record_bytes: int) -> int:
    """For the first pass over a store: nearer its chunks, each of which is read whole."""
    size = block_size(n_readings, runner, record_bytes)
    if get_option("block_size") or runner.client is None:
        return size
    return max(size, min(_most_readings(record_bytes), n_readings // _JOBS_THAT_READ))


def fits_one_job(n_readings: int) -> bool:
    return n_readings <= (get_option("block_size") or _MOST_READINGS)


def n_jobs(runner: Runner, n_readings: int, for_each_thread: int) -> int:
    """For work that can be cut anywhere, and costs as much as a pass over so many readings."""
    if runner.client is None:
        return for_each_thread * runner.threads
    return min(-(-n_readings // _WORTH_A_TASK), _MOST_JOBS) or 1


def _most_readings(record_bytes: int) -> int:
    return max(1, min(_MOST_READINGS, _MOST_BYTES // record_bytes))
