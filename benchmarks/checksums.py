"""What checksums cost ingest and a test of a store: python benchmarks/checksums.py [SUBJECTS]"""

import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import zarr
from ingest_data import write_shuffled_parquet
from measuring import show, show_machine

import xmed

COLUMNS: dict[str, Any] = {"subject": "id", "time": "time", "covariates": "group"}
ROUNDS = 7


def without_checksums() -> Any:
    create = zarr.create_array

    def plain(*, compressors: tuple[Any, ...], **settings: Any) -> Any:
        return create(compressors=compressors[:-1], **settings)

    return mock.patch("zarr.create_array", plain)


def cpu_seconds(work: Callable[..., Any], *arguments: Any) -> float:
    start = time.process_time()
    work(*arguments)
    return time.process_time() - start


def main(n_subjects: int, folder: Path) -> None:
    readings = write_shuffled_parquet(folder / "parts", n_subjects, seed=0)
    print(f"{readings:,} readings; the least CPU time of {ROUNDS} alternating runs\n")

    def ingest(name: str) -> None:
        xmed.ingest(folder / "parts", folder / name, overwrite=True, **COLUMNS)

    def test(name: str) -> None:
        xmed.open_cohort(folder / name).xmed.test("value", "group", n_resamples=199, rng=0)

    def read(name: str) -> None:
        xmed.open_cohort(folder / name).compute()

    works = {"Ingest": ingest, "Test, 199 permutations": test, "Only reading the store": read}
    for what, work in works.items():
        checked, plain = [], []
        for _ in range(ROUNDS):
            checked.append(cpu_seconds(work, "checked.zarr"))
            with without_checksums():
                plain.append(cpu_seconds(work, "plain.zarr"))
        show(
            f"{what}: {min(checked):.3f} s, and {min(plain):.3f} s without",
            f"{min(checked) / min(plain) - 1:+.1%}",
            "" if work is read else "at most +5%",
        )


if __name__ == "__main__":
    show_machine()
    with tempfile.TemporaryDirectory() as temporary:
        main(int(sys.argv[1]) if len(sys.argv) > 1 else 500_000, Path(temporary))
