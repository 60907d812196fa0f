"""What checksums cost ingest and a test of a store.

python -m benchmarks checksums [SUBJECTS]
"""

import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

import zarr
from zarr.codecs import Crc32cCodec

import xmed
from benchmarks.common.ingest_data import write_shuffled_parquet
from benchmarks.common.measuring import show, show_machine

COLUMNS: dict[str, Any] = {"subject": "id", "time": "time", "covariates": "group"}
ROUNDS = 30


def without_checksums() -> Any:
    create = zarr.create_array

    def plain(*, compressors: tuple[Any, ...], **settings: Any) -> Any:
        return create(compressors=compressors[:-1], **settings)

    return mock.patch("zarr.create_array", plain)


@contextmanager
def timing_the_codec(seconds: list[float]) -> Iterator[None]:
    """The difference between two runs is mostly noise, so the codec is also timed by itself."""

    def timed(method: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            start = time.thread_time()
            result = method(*arguments)
            seconds.append(time.thread_time() - start)
            return result

        return call

    methods = {name: timed(getattr(Crc32cCodec, name)) for name in ("_encode_sync", "_decode_sync")}
    with mock.patch.multiple(Crc32cCodec, **methods):
        yield


def cpu_seconds(work: Callable[..., Any], *arguments: Any) -> float:
    start = time.process_time()
    work(*arguments)
    return time.process_time() - start


def main(n_subjects: int, folder: Path) -> None:
    readings = write_shuffled_parquet(folder / "parts", n_subjects, seed=0)
    print(f"{readings:,} readings; the median CPU time of {ROUNDS} alternating runs\n")

    def ingest(name: str) -> None:
        xmed.ingest(folder / "parts", folder / name, overwrite=True, **COLUMNS)

    def test(name: str) -> None:
        xmed.open_cohort(folder / name).xmed.test("value", "group", n_resamples=199, rng=0)

    for what, work in {"Ingest": ingest, "Test with 199 permutations": test}.items():
        seconds: dict[str, list[float]] = {"checked": [], "plain": [], "codec": []}
        for turn in range(ROUNDS):
            for name in ("checked", "plain") if turn % 2 else ("plain", "checked"):
                with without_checksums() if name == "plain" else timing_the_codec(seconds["codec"]):
                    seconds[name].append(cpu_seconds(work, name))
        checked, plain = (statistics.median(seconds[name]) for name in ("checked", "plain"))
        show(f"{what}: {checked:.2f} s, against none", f"{checked / plain - 1:+.1%}", "at most +5%")
        show("  of which in the codec", f"{sum(seconds['codec']) / ROUNDS / checked:.2%}")


if __name__ == "__main__":
    show_machine()
    with tempfile.TemporaryDirectory() as temporary:
        main(int(sys.argv[1]) if len(sys.argv) > 1 else 200_000, Path(temporary))
