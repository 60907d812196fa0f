"""xmed follows the user's choice of scheduler, and leaves Dask as it found it."""

import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import dask
import dask.dataframe
import pytest
import xarray as xr
from dask.callbacks import Callback
from distributed import Client, get_client, worker_client
from helpers import assert_same_test, cohort_of, quietly, table_of

import xmed
from xmed._io.store import arrays

COLUMNS = {"subject": "id", "time": "t", "values": "z", "covariates": "g"}


def one_worker(threads=1):
    settings = {"processes": False, "dashboard_address": "127.0.0.1:0", "host": "127.0.0.1"}
    return Client(n_workers=1, threads_per_worker=threads, protocol="tcp://", **settings)


def run(cohort):
    return quietly(xmed.med_test, cohort, "z", "g", n_resamples=19, rng=0)


def jobs_seen(client):
    names = client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.task_prefixes))
    return [name for name in names if name.startswith("xmed-")]


@pytest.fixture(scope="module")
def table():
    return table_of(xmed.simulate(40, 40, rng=0))


@pytest.fixture
def store(table, tmp_path, monkeypatch):
    monkeypatch.setattr(arrays, "CHUNK", 200)
    cohort_of(table).xmed.to_zarr(tmp_path / "cohort.zarr")
    return tmp_path / "cohort.zarr"


@pytest.mark.parametrize("chunk", [200, -1])
def test_persisted_data_on_a_cluster(table, store, tmp_path, chunk):
    cohort = cohort_of(table)
    expected, screened = run(cohort), quietly(xmed.screen, cohort, group="g", rng=0)
    with one_worker():
        persisted = xmed.open_cohort(store).chunk(obs=chunk).persist()
        assert_same_test(expected, run(persisted))
        xr.testing.assert_allclose(screened, quietly(xmed.screen, persisted, group="g", rng=0))
        persisted.xmed.to_zarr(tmp_path / "copy.zarr")
        frame = dask.dataframe.from_pandas(table, npartitions=2).persist()
        xmed.ingest(frame, tmp_path / "ingested.zarr", **COLUMNS)
    for name in ("copy.zarr", "ingested.zarr"):
        assert xmed.open_cohort(tmp_path / name).compute().identical(cohort)


def test_two_ingests_at_once_leave_dask_working(table, tmp_path, monkeypatch):
    first_writes, second_writes, first_ended = (threading.Event() for _ in range(3))
    write = arrays.StoredArray.write

    def overlapping(array, *arguments):
        if "first.zarr" in array.place.url:
            first_writes.set()
            assert second_writes.wait(60)
        else:
            second_writes.set()
            assert first_ended.wait(60)
        write(array, *arguments)

    monkeypatch.setattr(arrays.StoredArray, "write", overlapping)
    with ThreadPoolExecutor(2) as threads:
        first = threads.submit(xmed.ingest, table, tmp_path / "first.zarr", **COLUMNS)
        assert first_writes.wait(60)
        second = threads.submit(xmed.ingest, table, tmp_path / "second.zarr", **COLUMNS)
        first.add_done_callback(lambda _: first_ended.set())
    assert dask.config.get("pool", None) is None
    assert first.result().compute().identical(second.result().compute())


@pytest.mark.parametrize("connect", [lambda: nullcontext(get_client()), worker_client])
def test_inside_a_task_on_a_worker_with_one_thread(table, store, connect):
    def task():
        with connect():
            return run(xmed.open_cohort(store))

    with one_worker() as client:
        found = client.submit(task).result(timeout=120)
    assert_same_test(run(cohort_of(table)), found)


@pytest.mark.parametrize("scheduler", ["synchronous", "threads"])
def test_a_chosen_scheduler_wins_over_a_client(store, scheduler):
    started = []
    with one_worker() as client, dask.config.set(scheduler=scheduler):
        with Callback(pretask=lambda key, *_: started.append(key)):
            run(xmed.open_cohort(store))
        assert started
        assert jobs_seen(client) == []


def test_a_client_that_is_chosen_but_not_the_default(store):
    with one_worker() as chosen, one_worker() as default:
        with dask.config.set(scheduler=chosen):
            run(xmed.open_cohort(store))
        assert jobs_seen(chosen)
        assert jobs_seen(default) == []


@pytest.mark.parametrize("on_cluster", [False, True])
def test_a_failed_save_leaves_nothing(store, monkeypatch, on_cluster):
    write, late_began, late_ended = arrays.StoredArray.write, threading.Event(), threading.Event()
    turn = iter(range(100))

    def one_late_and_one_failing(array, *arguments):
        if array.key not in ("time", "z"):
            return write(array, *arguments)
        if next(turn):
            assert late_began.wait(60)
            raise OSError("No space left on device")
        try:
            late_began.set()
            time.sleep(0.5)
            write(array, *arguments)
        finally:
            late_ended.set()

    monkeypatch.setattr(arrays.StoredArray, "write", one_late_and_one_failing)
    with one_worker(2) if on_cluster else dask.config.set(num_workers=2):
        with pytest.raises(xmed.InputError, match="No space left"):
            xmed.open_cohort(store).xmed.to_zarr(store.parent / "copy.zarr")
        assert late_ended.wait(60)
    assert os.listdir(store.parent) == [store.name]


def test_blas_has_one_thread_in_every_job_and_its_own_afterwards():
    program = """
import threadpoolctl, xmed
from xmed._core.jobs import Job, Runner, single_threaded_blas

def threads():
    return {each["num_threads"] for each in threadpoolctl.threadpool_info()}

def in_a_job():
    with single_threaded_blas():
        import scipy.linalg
        return threads()

before = threads()
with single_threaded_blas():
    pass
assert Runner().run("blas", [Job("blas", in_a_job) for _ in range(8)]) == [{1}] * 8
assert threads() == before
with threadpoolctl.threadpool_limits(1):
    assert threads() == {1}
"""
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    subprocess.run([sys.executable, "-c", program], check=True, env=environment)
