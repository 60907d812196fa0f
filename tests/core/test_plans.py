"""How work is cut for a cluster, and that no cutting changes an answer."""

import shutil
from types import SimpleNamespace

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster, get_worker
from helpers import assert_same_test, quietly
from hypothesis import given, settings
from hypothesis import strategies as st

import xmed
from xmed._cohort.layout import stored_array
from xmed._core import exchange, jobs, plans, scratch
from xmed._core.jobs import Job, Runner
from xmed._core.scratch import Scratch

IN_THIS_PROCESS = {"processes": False, "threads_per_worker": 1, "dashboard_address": None}


def test_a_cluster_gets_tasks_that_are_worth_it_and_enough_of_them():
    cluster = SimpleNamespace(client=True)
    counts = [
        -(-n // plans.block_size(n, cluster)) for n in (10**5, 2 * 10**6, 6 * 10**7, 6 * 10**8)
    ]
    assert counts == [4, 8, 240, 1024]
    assert plans.block_size(2 * 10**6, SimpleNamespace(client=None, threads=128)) == 125_000


@settings(max_examples=15)
@given(st.integers(1, 150), st.integers(1, 150), st.integers(0, 1000))
def test_an_exchange_gives_each_range_its_items_in_order_and_in_few_pieces(n, n_ranges, seed):
    rng, memory, dealt = np.random.default_rng(seed), Scratch(), []
    for source in range(n):
        ranges = np.sort(rng.integers(n_ranges, size=rng.integers(1, 200)))
        bounds = np.searchsorted(ranges, np.arange(n_ranges + 1))
        dealt.append(exchange.Dealt(memory.put(ranges + 1j * source), bounds))
    pieces = exchange.exchanged(dealt, Runner(serial=True), memory)
    found = [np.concatenate([piece.load() for piece in own]) for own in pieces]
    everything = np.sort(np.concatenate([each.array.load() for each in dealt]))
    np.testing.assert_array_equal(np.concatenate(found), everything)
    assert [len(set(own.real)) for own in found] == [1] * len(set(everything.real))
    assert max(map(len, pieces)) <= 64 or n_ranges <= 64


@pytest.fixture
def finely_cut(monkeypatch):
    """As if the data were large: lazy covariates in slices, wide reads and sorts in two steps."""
    for name, size in {
        "_core.plans._WORTH_A_TASK": 700,
        "_core.plans._JOBS_THAT_READ": 2,
        "_core.jobs._MOST_QUICK_TASKS": 2,
        "_core.exchange._MOST_PIECES": 2,
        "_io.store.cohorts._EAGER_SUBJECTS": 10,
        "_io.store.arrays.CHUNK": 300,
        "_study.columns._BYTES_IN_GRAPH": 0,
    }.items():
        monkeypatch.setattr(f"xmed.{name}", size)


def test_a_cluster_that_starts_empty_grows_and_gives_the_same_answers(finely_cut, tmp_path):
    cohort, rng = xmed.simulate(350, 350, rng=0), np.random.default_rng(0)
    age = np.where(np.arange(700) == 650, 999, rng.integers(20, 90, 700))
    site = np.array(["c", "b", "a", ""], object)[np.arange(700) // 230]
    cohort = cohort.assign(age=("subject", age), site=("subject", site), ward=cohort.subject % 90)
    cohort.xmed.to_zarr(tmp_path / "cohort.zarr")
    adjusted = {"value": "value", "group": "group", "adjust": ["age", "site"], "cluster": "ward"}

    def answers(cohort):
        plain = xmed.med_test(cohort, "value", "group", n_resamples=19, rng=0)
        return plain, [
            quietly(each, cohort, **adjusted) for each in (xmed.score_test, xmed.estimate)
        ]

    expected = answers(cohort)
    with LocalCluster(n_workers=0, **IN_THIS_PROCESS) as cluster, Client(cluster) as client:
        cluster.adapt(minimum=0, maximum=2, interval="50ms", target_duration="10ms", wait_count=999)
        found = answers(xmed.open_cohort(tmp_path / "cohort.zarr"))
        counts = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert len(counts) == 2 and min(counts.values()) > 0
    assert_same_test(expected[0], found[0])
    for one, other in zip(expected[1], found[1], strict=True):
        xr.testing.assert_allclose(one.to_dataset(), other.to_dataset(), rtol=1e-6, atol=1e-9)
        assert one.warnings == other.warnings and "999" in other.warnings[0]


def test_a_worker_that_joins_late_must_see_the_scratch_folder_too(tmp_path):
    with LocalCluster(n_workers=0, **IN_THIS_PROCESS) as cluster, Client(cluster):
        runner = Runner()
        scratch.require_visible(runner, str(tmp_path / "absent"), "the folder", "Share it.")
        cluster.scale(1)
        with pytest.raises(xmed.InputError, match=r"1 of 1 Dask workers .* cannot see the folder"):
            runner.run("any", [Job("any", lambda: get_worker().address)])


def test_a_panel_too_long_for_one_job_is_read_in_few_tasks(tmp_path, monkeypatch):
    cohort = xmed.simulate(30, 30, rng=0).drop_vars("value")
    values = np.random.default_rng(0).normal(size=(128, cohort.sizes["obs"]))
    cohort = cohort.assign({f"y{at}": ("obs", each) for at, each in enumerate(values)})
    cohort.xmed.to_zarr(tmp_path / "cohort.zarr")
    sizes, graph = [], jobs._graph
    monkeypatch.setattr(jobs, "_graph", lambda *a: sizes.append(len((g := graph(*a))[0])) or g)
    with xmed.set_options(block_size=100), dask.config.set(scheduler="sync"):
        stored = xmed.open_cohort(tmp_path / "cohort.zarr")
        found = quietly(xmed.screen, stored, group="group", method="score")
    assert sizes[0] < 128  # less than a task for each outcome
    expected = quietly(xmed.screen, cohort, group="group", method="score")
    xr.testing.assert_allclose(found["pvalue"], expected["pvalue"])


def test_a_store_is_read_directly_only_while_nothing_stands_in_for_it(finely_cut, tmp_path):
    xmed.simulate(30, 30, rng=0).xmed.to_zarr(tmp_path / "cohort.zarr")
    cohort = xmed.open_cohort(tmp_path / "cohort.zarr")
    assert stored_array(cohort.assign(other=cohort["value"] * 2)["value"]) is not None
    persisted, expected = cohort.persist(), xmed.score_test(cohort, "value", "group").pvalue
    shutil.rmtree(tmp_path / "cohort.zarr")
    assert xmed.score_test(persisted, "value", "group").pvalue == expected
