"""Lazy stores, bounded blocks, scratch data and checkpoints, on threads."""

import json
import tracemalloc

import dask
import literal
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import assert_same_test, cohort_of, quietly, run, table_of

import xmed
from xmed._core.jobs import Runner
from xmed._core.scratch import ScratchArray
from xmed._med import passes

TABLE = literal.random_table(0, (40, 30), (3, 7))


def stored(cohort, path):
    cohort.xmed.to_zarr(path)
    return xmed.open_cohort(path)


@pytest.mark.parametrize(
    "options", [{}, {"engine": "pairs"}, {"method": "bootstrap"}, {"noise": "augment"}]
)
def test_a_store_gives_the_in_memory_result_and_leaves_no_scratch(tmp_path, options):
    cohort = stored(cohort_of(TABLE), tmp_path / "a.zarr")
    with xmed.set_options(block_size=50, scratch=tmp_path / "scratch"):
        lazy = quietly(cohort.xmed.test, "z", "g", rng=0, n_resamples=39, **options)
    assert_same_test(run(TABLE, **options), lazy)
    assert list((tmp_path / "scratch").iterdir()) == []
    assert cohort["z"].chunks


def test_scratch_is_removed_after_an_error(tmp_path):
    cohort = cohort_of(TABLE).chunk(obs=40)
    with xmed.set_options(block_size=50, scratch=tmp_path), pytest.raises(xmed.InputError):
        cohort.xmed.test("z", "g", domain=(5, 6), bandwidth=0.1)
    assert list(tmp_path.iterdir()) == []


def test_ties_and_a_giant_subject_keep_slabs_bounded(monkeypatch):
    rng = np.random.default_rng(0)
    giant = pd.DataFrame(
        {"id": -1, "t": rng.random(100_000), "z": rng.normal(size=100_000), "g": "x"}
    )
    table = pd.concat([giant, table_of(xmed.simulate(5000, 5000, rng=0))], ignore_index=True)
    table.loc[::2, "z"] = 0.25
    whole, loaded, load = run(table, n_resamples=15), [], ScratchArray.load
    monkeypatch.setattr(ScratchArray, "load", lambda self: loaded.append(len(self)) or load(self))
    with xmed.set_options(block_size=10_000):
        assert_same_test(whole, run(table, n_resamples=15))
    assert max(size for size in loaded if size != 100_000) < 12_000


def test_memory_does_not_grow_with_the_store(tmp_path):
    peaks, sizes = [], []
    # The first run compiles. Both sizes give the plan a sample of about 200,000 times.
    for visits in (66, 66, 528):
        cohort, path = xmed.simulate(1500, 1500, visits=visits, rng=0), tmp_path / str(len(peaks))
        chunks = {name: {"chunks": 50_000} for name in ("time", "value")}
        cohort.to_zarr(path, consolidated=False, encoding=chunks)
        lazy = xr.open_zarr(path, consolidated=False)
        tracemalloc.start()
        with xmed.set_options(block_size=50_000), dask.config.set(num_workers=1):
            lazy.xmed.test("value", "group", n_resamples=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        sizes.append(cohort.nbytes)
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < (sizes[2] - sizes[1]) / 4


@pytest.fixture
def computed(monkeypatch):
    """The resamples that are computed."""
    numbers, original = [], passes.Resampler._batch
    monkeypatch.setattr(
        passes.Resampler, "_batch", lambda self, r: numbers.extend(r) or original(self, r)
    )
    return numbers


@pytest.mark.parametrize("options", [{}, {"method": "bootstrap"}, {"noise": "augment"}])
def test_a_checkpoint_resumes_and_extends(tmp_path, computed, options):
    with xmed.set_options(batch_size=10):
        first = run(TABLE, checkpoint=tmp_path, rng=None, **options)
    (tmp_path / "test-10-20.npz").unlink()
    (tmp_path / "test-30-40.npz").write_bytes(b"PK\x03\x04torn")
    computed.clear()
    longer = run(TABLE.sample(frac=1), checkpoint=tmp_path, rng=None, n_resamples=59, **options)
    assert computed == [*range(10, 20), *range(30, 60)]
    shorter = run(TABLE, checkpoint=tmp_path, rng=None, n_resamples=14, **options)
    assert len(computed) == 40
    assert_same_test(run(TABLE, rng=first.seed, n_resamples=59, **options), longer)
    assert_same_test(run(TABLE, rng=first.seed, n_resamples=14, **options), shorter)


def test_a_checkpoint_keeps_pairwise_and_exact_resamples_apart(tmp_path):
    table = literal.random_table(0, (4, 4, 5), (4, 7))
    run(table, checkpoint=tmp_path, n_resamples=20)
    resumed, fresh = run(table, checkpoint=tmp_path, n_resamples=99), run(table, n_resamples=99)
    pd.testing.assert_frame_equal(resumed.pairwise, fresh.pairwise)


@pytest.mark.parametrize(
    ("table", "options", "what"),
    [
        (TABLE.assign(z=TABLE["z"] + (TABLE.index == 5) * 1e-9), {}, "data"),
        (TABLE.assign(g=TABLE["g"] ^ TABLE["id"].isin([0, 1, 2, 3])), {}, "data"),
        (TABLE, {"rng": 1}, "seed"),
        (TABLE, {"bandwidth": 0.3}, "bandwidth"),
        (TABLE, {"kernel": "uniform"}, "kernel"),
        (TABLE, {"method": "bootstrap"}, "method"),
        (TABLE, {"detrend": True}, "detrend"),
        (TABLE, {"noise": (0, 1)}, "noise"),
    ],
)
def test_a_checkpoint_of_another_run_is_refused(tmp_path, table, options, what):
    run(TABLE, checkpoint=tmp_path)
    with pytest.raises(xmed.InputError, match=f"other.* {what}"):
        run(table, checkpoint=tmp_path, **options)


def test_foreign_folders_and_newer_checkpoints_are_refused(tmp_path):
    (tmp_path / "notes.txt").write_text("keep")
    for path in (tmp_path, tmp_path / "notes.txt"):
        with pytest.raises(xmed.InputError, match="not an xmed checkpoint"):
            run(TABLE, checkpoint=path)
    (tmp_path / "checkpoint.json").write_text(json.dumps({"xmed_checkpoint_version": 99}))
    with pytest.raises(xmed.InputError, match="Upgrade"):
        run(TABLE, checkpoint=tmp_path)


def test_a_joint_checkpoint_takes_the_same_data_in_other_blocks(tmp_path, computed):
    options = {"value": ["z", "w"], "engine": "pairs", "checkpoint": tmp_path}
    first = run(TABLE, **options)
    computed.clear()
    for block_size in (23, 50, 111):
        with xmed.set_options(block_size=block_size):
            assert_same_test(first, run(TABLE, **options))
    assert computed == []


@pytest.mark.parametrize("method", ["permutation", "bootstrap"])
def test_pairs_and_a_screens_later_jobs_read_and_sort_nothing_again(monkeypatch, method):
    calls, run_jobs = [], Runner.run
    monkeypatch.setattr(
        Runner,
        "run",
        lambda self, name, *rest: calls.append(name) or run_jobs(self, name, *rest),
    )
    run(literal.random_table(0, (30, 30, 30, 30), (3, 7)), method=method)
    assert (calls.count("read"), calls.count("sort")) == (1, 1)
    calls.clear()
    cohort = cohort_of(TABLE.assign(z=TABLE["z"] + 3 * TABLE["g"]))
    screen = quietly(xmed.screen, cohort, "z", "g", n_resamples=4999, method=method, rng=0)
    assert screen["n_resamples"].item() == 4999
    assert (calls.count("read"), calls.count("sort")) == (1, 1)
