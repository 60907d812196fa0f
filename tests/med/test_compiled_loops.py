"""The loops give the released numbers on every instruction set, and keep their precision."""

import os
import platform
import subprocess
import sys

import literal
import numpy as np
import pytest
import released_cases
from helpers import drawn_members, run
from hypothesis import example, given
from hypothesis import strategies as st
from llvmlite import binding

import xmed
from xmed._core.compiled import FEWEST_TO_COMPILE_FOR
from xmed._core.sorting import sort_in_runs
from xmed._core.splitmix import random_words
from xmed._med.arithmetic.records import order_within
from xmed._med.engines.draws import find_cuts
from xmed._med.engines.windows import Plan, subjects_in_windows, window_ranges

seeds = st.integers(0, 10_000)


def assert_as_released(found):
    with np.load(released_cases.STORED / "nulls.npz") as released:
        assert set(released) == set(found)
        for name, expected in released.items():
            assert found[name][0] == expected[0], name
            # Against the spread of the null, which is a hundred times smaller than the G's.
            scale = np.abs(expected[2:]).max()
            np.testing.assert_allclose(found[name], expected, 0, 1e-9 * scale, err_msg=name)


def test_seeds_give_the_released_null_distributions():
    assert_as_released(released_cases.computed())


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="needs x86-64")
@pytest.mark.parametrize("features", [[], ["+avx", "+avx2", "+fma"]], ids=["128 bits", "256 bits"])
def test_narrower_vectors_give_them_too(features, tmp_path):
    if not set(features) <= set(binding.get_host_cpu_features().flatten().split(",")):
        pytest.skip("this processor cannot run them")
    target = {"NUMBA_CPU_NAME": "x86-64", "NUMBA_CPU_FEATURES": ",".join(["+sse2", *features])}
    command = [sys.executable, released_cases.__file__, tmp_path / "nulls.npz"]
    subprocess.run(command, env=os.environ | target, check=True)
    with np.load(tmp_path / "nulls.npz") as found:
        assert_as_released(found)


@given(seeds, st.integers(17, 3000), st.floats(0, 1), st.sampled_from([2, 16, 1024]))
def test_cuts_are_exact_however_little_room_there_is(seed, size, share, room):
    keys = np.random.default_rng(seed).integers(2**64, size=40, dtype=np.uint64)
    rank, cuts = 1 + int(share * (size - 2)), np.empty((1, len(keys)), np.uint64)
    stratum = (np.array([number]) for number in (seed, size, rank))
    find_cuts(*stratum, keys, np.empty(room, np.uint64), cuts)
    words = random_words(keys, np.arange(seed, seed + size, dtype=np.uint64)[:, None])
    assert ((words <= cuts).sum(axis=0) == rank).all()


@given(seeds, st.booleans(), st.sampled_from([50, 2 * FEWEST_TO_COMPILE_FOR]))
def test_windows_hold_the_readings_and_subjects_within_a_bandwidth(seed, even, size):
    rng = np.random.default_rng(seed)
    grid = np.linspace(0, 1, 12) if even else np.sort(rng.random(12))
    times, subjects = rng.uniform(-0.5, 1.5, size), np.sort(rng.integers(size // 3, size=size))
    first, stop = window_ranges(times, Plan(grid, np.array([0.1]), "epanechnikov"))
    inside, windows = np.abs(times[:, None] - grid) < 0.1, np.arange(len(grid))
    np.testing.assert_array_equal((first[:, None] <= windows) & (windows < stop[:, None]), inside)
    bounds = np.append(np.unique(subjects, return_index=True)[1], size)
    expected = [len(set(subjects[rows])) for rows in inside.T]
    assert subjects_in_windows(bounds, first, stop, len(grid)).tolist() == expected


@given(seeds, st.sampled_from([50, 2 * FEWEST_TO_COMPILE_FOR]), st.sampled_from([3, 30]))
def test_runs_are_sorted_by_value_and_then_time(seed, size, n_runs):
    rng = np.random.default_rng(seed)
    runs, (major, minor) = np.sort(rng.integers(n_runs, size=size)), rng.random((2, size)).round(1)
    order = order_within(np.searchsorted(runs, np.arange(n_runs + 1)), major, minor)
    assert order.tolist() == sorted(range(size), key=lambda i: (runs[i], major[i], minor[i]))


def test_bits_drawn_for_each_reading_equal_those_kept_for_each_subject(monkeypatch):
    monkeypatch.setattr("xmed._med.engines.draws._MOST_BYTES_KEPT", 0)
    assert_as_released(released_cases.computed())


@pytest.mark.parametrize("method", ["permutation", "bootstrap"])
def test_windows_far_from_the_typical_value_keep_their_precision(method):
    table = literal.random_table(0, (40, 40), (3, 6))
    table = table.assign(t=(4 * table["t"]).round(), z=(table["z"] * 1024).round() / 1024)
    options = {"bandwidth": 0.5, "grid": np.arange(5.0), "method": method}
    plain = run(table, **options)
    # Exact in float64, and no change to any distance within a window.
    steep = run(table.assign(z=table["z"] + 2.0**36 * table["t"]), **options)
    np.testing.assert_allclose(steep.null_distribution, plain.null_distribution, 0, 1e-12)


@pytest.mark.parametrize("outlier", [-1e9, 1e9])
@pytest.mark.parametrize("block_size", [100, None])
def test_an_outlier_costs_no_more_than_its_own_rounding(outlier, block_size):
    table, grid = literal.random_table(0, (30, 40), (3, 6)), np.linspace(0, 1, 4)
    table.loc[7, "z"] = outlier
    with xmed.set_options(block_size=block_size):
        result = run(table, bandwidth=0.5, grid=grid, n_resamples=4)
    expected = [
        literal.statistic(table, members[table["id"]], grid, (0.5, 0.5))
        for members in drawn_members([30, 40], 0, 4, seed=0)
    ]
    np.testing.assert_allclose(result.null_distribution, expected, 0, 1e-15 * abs(outlier))


@given(st.lists(st.floats(), min_size=1), st.integers(0, 3000))
@example([np.inf, -np.inf, np.nan, 1.0], 1000)
@example([1.7e308, -1.7e308, 5e-324, 0.0], 1000)
def test_sorting_in_runs_is_numpys_stable_sort(numbers, cut):
    rng = np.random.default_rng(cut)
    numbers = rng.permutation(np.append(rng.choice(numbers, 1500), rng.lognormal(0, 9, 1500)))
    ordered, order = sort_in_runs(numbers, np.array([0, cut, 3000]))
    assert (order == np.lexsort((numbers, np.arange(3000) >= cut))).all()
    np.testing.assert_array_equal(ordered, numbers[order])


@pytest.mark.parametrize("scale", ["plain", "log"])
def test_a_reading_near_the_largest_float_is_just_the_highest_on_a_steep_trend(scale):
    cohort = xmed.simulate(200, 200, rng=0)
    time = cohort.time.values
    assert len(time) > FEWEST_TO_COMPILE_FOR
    values = 30 * time + np.random.default_rng(0).normal(size=len(time))
    values = values.round(1) if scale == "plain" else np.exp(values / 5)
    pvalues = []
    for highest in (1e100, np.finfo(float).max):
        values[time.argmin()] = highest
        pvalues.append(xmed.score_test(cohort.assign(y=("obs", values)), "y", "group").pvalue)
    assert pvalues[1] == pytest.approx(pvalues[0], rel=1e-8)
