"""Time the ingest of a MEDS extract, plain and with two flags and an origin event.

    python -m benchmarks study_ingest --events 50e6

Every subject's events are scattered over all the shards. With --workers 0 the work stays in this
process, and CPU seconds are printed too.
"""

import argparse
import tempfile
import time
import warnings
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import xmed
from benchmarks.speed.med_scale import peak_memory

EVENTS_PER_SUBJECT, EVENTS_PER_SHARD = 100, 1_000_000
LABS = [f"LAB//{number}" for number in range(500)]
DIAGNOSES = [f"DIAGNOSIS//{letter}{number:03}" for letter in "EIJK" for number in range(1000)]
OTHERS = ["ADMISSION//PLANNED", "ADMISSION//URGENT", "MEDS_BIRTH", "GENDER//F", "GENDER//M"]
CODES = pa.array(LABS + DIAGNOSES + OTHERS)
STUDY = {
    "origin_event": "ADMISSION*",
    "flags": {"diabetes": "DIAGNOSIS//E1[01]*", "heart": "DIAGNOSIS//I*"},
}


def write_extract(folder: Path, events: int) -> None:
    """Of the events, 70% are labs, 23% diagnoses, 5% admissions and 2% births and sexes."""
    rng, subjects = np.random.default_rng(0), events // EVENTS_PER_SUBJECT
    first_other = len(LABS) + len(DIAGNOSES)
    for at, own in enumerate(np.array_split(np.arange(subjects), -(-events // EVENTS_PER_SHARD))):
        rows = len(own) * (EVENTS_PER_SUBJECT - 2)
        kind = rng.choice(3, rows, p=np.array([70, 23, 5]) / 98)
        starts, sizes = np.array([[0, len(LABS), first_other], [len(LABS), len(DIAGNOSES), 2]])
        code = starts[kind] + rng.integers(sizes[kind])
        code = np.concatenate([code, np.full(len(own), first_other + 2), first_other + 3 + own % 2])
        minutes = np.concatenate([rng.integers(2 * 10**7, 3 * 10**7, rows), own * 7 % 10**7, own])
        times = (minutes * 60 * 10**6).astype("datetime64[us]")
        columns = {
            "subject_id": np.concatenate([rng.integers(subjects, size=rows), own, own]),
            "time": pa.array(times, mask=code > first_other + 2),
            "code": CODES.take(code),
            "numeric_value": pa.array(rng.normal(size=len(code)), pa.float32(), mask=code >= 500),
        }
        pq.write_table(pa.table(columns), folder / f"{at}.parquet")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=float, default=2e6)
    parser.add_argument("--workers", type=int, default=2, help="each with one thread and 2 GB")
    parser.add_argument("--repeats", type=int, default=2)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", xmed.XmedWarning)
    with tempfile.TemporaryDirectory() as name, ExitStack() as stack:
        extract, store = Path(name, "extract"), Path(name, "store.zarr")
        extract.mkdir()
        write_extract(extract, int(arguments.events))
        client = None
        if arguments.workers:
            from distributed import Client

            settings = {"threads_per_worker": 1, "memory_limit": "2GB", "dashboard_address": None}
            client = stack.enter_context(Client(n_workers=arguments.workers, **settings))
        times: dict[str, list[tuple[float, float]]] = {"plain": [], "study": []}
        for _ in range(arguments.repeats):
            for label, options in (("plain", {"origin": "first"}), ("study", STUDY)):
                wall, cpu = time.perf_counter(), time.process_time()
                cohort = xmed.ingest(extract, store, preset="meds", overwrite=True, **options)
                times[label].append((time.perf_counter() - wall, time.process_time() - cpu))
        print(cohort.attrs["definition"])
        plain, study = (np.min(each, axis=0) for each in times.values())
        for at, clock in enumerate(["wall"] if client else ["wall", "CPU"]):
            ratio = study[at] / plain[at]
            print(f"{clock}: plain {plain[at]:.1f} s, study {study[at]:.1f} s, ratio {ratio:.2f}")
        if client:
            print(f"peak memory of a worker: {max(client.run(peak_memory).values()):.2f} GB")


if __name__ == "__main__":
    main()
