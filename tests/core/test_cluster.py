"""Real `dask scheduler` and `dask worker` processes on loopback."""

import json
import os
import subprocess
import sys
import time
from contextlib import nullcontext

import psutil
import pytest
import xarray as xr
from distributed import Client
from helpers import assert_same_test, quietly

import xmed

TEST = ["--value", "value", "--group", "group", "--seed", "0", "--json"]


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return found


class Processes:
    def __init__(self, folder):
        self.folder, self.file, self.running = folder, str(folder / "scheduler.json"), []
        self.start("scheduler", "--port", "0")
        wait_until(lambda: os.path.exists(self.file) and os.path.getsize(self.file))

    def start(self, role, *flags):
        where = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        command = [
            sys.executable,
            "-m",
            "dask",
            role,
            "--scheduler-file",
            self.file,
            *where,
            *flags,
        ]
        with open(self.folder / f"{len(self.running)}.log", "w") as log:
            self.running.append(subprocess.Popen(command, cwd=self.folder, stderr=log))

    def add_worker(self):
        self.start("worker", "--nthreads", "1", "--no-nanny")


@pytest.fixture(scope="module")
def processes(tmp_path_factory):
    started = Processes(tmp_path_factory.mktemp("cluster"))
    try:
        started.add_worker()
        started.add_worker()
        yield started
    finally:
        for process in started.running:
            process.kill()
            process.wait()


@pytest.fixture
def connect(processes):
    def connected():
        client = Client(scheduler_file=processes.file)
        client.wait_for_workers(2, timeout=120)
        return client

    return connected


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("data") / "cohort.zarr"
    xmed.simulate(3000, 3000, sigma=(0.1, 0.2), rng=0).xmed.to_zarr(path)
    return path


def command(*arguments):
    line = [sys.executable, "-m", "xmed", *map(str, arguments)]
    return subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def finished(process):
    output, errors = process.communicate(timeout=240)
    assert process.returncode == 0, errors
    return json.loads(output), errors


@pytest.mark.parametrize("options", [{}, {"method": "bootstrap", "noise": "augment"}])
def test_both_engines_give_the_threads_result(connect, tmp_path, monkeypatch, options):
    cohort = xmed.simulate(90, 60, rng=0)
    options = {"value": "value", "group": "group", "rng": 0, "n_resamples": 49, **options}
    expected = xmed.med_test(cohort, **options)
    monkeypatch.chdir(tmp_path)  # not the workers' folder
    cohort.xmed.to_zarr("a.zarr")
    with connect() as client:
        for engine in ("sweep", "pairs"):
            for block_size, data in ((250, xmed.open_cohort("a.zarr")), (None, cohort)):
                with xmed.set_options(block_size=block_size, batch_size=20, scratch="scratch"):
                    assert_same_test(expected, xmed.med_test(data, engine=engine, **options))
        names = client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.task_prefixes))
    assert {"xmed-sweep", "xmed-pairs", "xmed-subject-terms", "xmed-fit"} <= set(names)
    assert os.listdir("scratch") == []


def test_the_other_functions(connect, store):
    dense = xmed.simulate(200, 200, visits=100, dense=True, rng=0)
    cohort = xmed.open_cohort(store)
    cohort = cohort.assign(site=cohort["subject"] % 3, arm=cohort["subject"] % 7 // 3)

    def results():
        return [
            xmed.energy_test(dense, "value", "group", rng=0).to_dataset(),
            xmed.noise_variance(cohort, "value", "group"),
            quietly(xmed.screen, cohort, group="group", strata="site", rng=0),
            cohort.xmed.test("value", "arm", strata="site", n_resamples=19, rng=0).to_dataset(),
        ]

    expected = results()
    with connect():
        for one, other in zip(expected, results(), strict=True):
            xr.testing.assert_allclose(one, other, rtol=1e-9, atol=1e-12)


def test_a_store_or_scratch_that_workers_cannot_see(connect, store):
    xmed.simulate(9, 9, rng=0).xmed.to_zarr("memory://only-here.zarr", overwrite=True)
    with connect():
        with pytest.raises(xmed.InputError, match="cannot see the store"):
            xmed.open_cohort("memory://only-here.zarr").xmed.test("value", "group")
        unseen = xmed.set_options(scratch="memory://scratch")
        with unseen, pytest.raises(xmed.InputError, match="cannot see the scratch folder"):
            xmed.open_cohort(store).xmed.test("value", "group")


def test_killing_the_client_and_resuming(processes, store, tmp_path):
    expected = xmed.open_cohort(store).xmed.test("value", "group", rng=0, n_resamples=7999)
    folder = tmp_path / "checkpoint"
    arguments = ["test", store, *TEST, "--resamples", 7999, "--checkpoint", folder]
    arguments += ["--scheduler-file", processes.file, "--scratch", tmp_path]
    process = command(*arguments, "--batch-size", 100)
    wait_until(lambda: list(folder.glob("*.npz")))
    process.kill()
    process.communicate()
    assert len(list(folder.glob("*.npz"))) < 80
    finished(command(*arguments, "--save", tmp_path / "result.zarr"))
    assert_same_test(expected, xmed.open_result(tmp_path / "result.zarr"))


def test_killing_a_worker_in_mid_run(processes, connect, store, tmp_path):
    expected = xmed.open_cohort(store).xmed.test("value", "group", rng=0, n_resamples=19_999)
    arguments = "--resamples", 19_999, "--batch-size", 200, "--save", tmp_path / "result.zarr"

    def sweeps(dask_scheduler):
        states = [task.state for task in dask_scheduler.tasks.values() if "sweep" in task.key[0]]
        return states.count("released"), states.count("waiting") + states.count("queued")

    with connect() as client:
        process = command("test", store, *TEST, *arguments, "--scheduler", client.scheduler.address)
        wait_until(lambda: min(client.run_on_scheduler(sweeps)) > 8)
        processes.running[-1].kill()
        _, errors = finished(process)
        assert len(client.nthreads()) == 1
    processes.add_worker()
    assert_same_test(expected, xmed.open_result(tmp_path / "result.zarr"))
    assert "Traceback" not in errors


def test_local_workers_listen_on_loopback_only(store):
    process = command("test", store, *TEST, "--workers", 2, "--memory-limit", "1GB")
    parent, addresses = psutil.Process(process.pid), set()
    while process.poll() is None:
        try:
            for each in (parent, *parent.children(recursive=True)):
                addresses |= {c.laddr.ip for c in each.net_connections() if c.status == "LISTEN"}
        except psutil.Error:
            continue
        time.sleep(0.1)
    assert addresses == {"127.0.0.1"}
    assert (
        finished(process)[0]["pvalue"]
        == xmed.open_cohort(store).xmed.test("value", "group", rng=0).pvalue
    )


@pytest.mark.parametrize("on_cluster", [False, True])
def test_progress_reaches_the_end(connect, store, capsys, monkeypatch, on_cluster):
    monkeypatch.setattr("xmed._core.progress._QUIET_SECONDS", 0)
    with connect() if on_cluster else nullcontext(), xmed.set_options(progress=True):
        xmed.open_cohort(store).xmed.test("value", "group", n_resamples=9)
    assert "resample: 100%" in capsys.readouterr().err
