"""The numbers, against a literal implementation and stored reference values."""

import json
from itertools import combinations

import literal
import numpy as np
import pandas as pd
import pytest
from helpers import PBC, ROOT, assert_same_test, drawn_members, drawn_signs, quietly, run
from hypothesis import given
from hypothesis import strategies as st

import xmed

GRID = np.linspace(0, 1, 6)
ENGINES = ["sweep", "pairs"]
tables = st.builds(
    literal.random_table,
    st.integers(0, 10_000),
    st.tuples(st.integers(5, 12), st.integers(5, 12)),
    st.sampled_from([(1, 1), (1, 6), (4, 5)]),
    st.booleans(),
).filter(lambda table: overlaps(table))
bandwidths = st.sampled_from([(0.3, 0.3), (0.6, 0.6), (0.25, 0.5), (0.5, 0.3)])
kernels = st.sampled_from(sorted(literal.KERNELS))


def overlaps(table):
    groups = [own for _, own in table.groupby("g")]
    filled = any(all(literal.Window(own, t, 0.25).filled for own in groups) for t in GRID)
    return filled and max(own["t"].min() for own in groups) < min(own["t"].max() for own in groups)


def sizes_of(table):
    return table.groupby("g")["id"].nunique().tolist()


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("case", range(3))
def test_reference_curves_of_pbc(case, engine):
    case = json.loads((ROOT / "tests" / "med" / "pbc_curves.json").read_text())[case]
    assert_reference_curves(PBC, case, engine)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("case", range(3, 6))
def test_reference_curves_of_other_public_data(shared, case, engine):
    case = json.loads((shared / "reference" / "curves.json").read_text())[case]
    assert_reference_curves(shared / "data" / case["file"], case, engine)


def assert_reference_curves(path, case, engine):
    cohort = xmed.from_dataframe(
        pd.read_csv(path),
        subject=case["subject"],
        time=case["time"],
        values=[case["value"]],
        covariates=[case["group"]],
    )
    options = {name: case[name] for name in ("value", "group", "groups", "bandwidth", "grid")}
    result = quietly(xmed.med_test, cohort, **options, n_resamples=1, engine=engine)
    assert result.statistic == pytest.approx(case["statistic"], rel=1e-9)
    for name in ("g1", "g2", "g3"):
        np.testing.assert_allclose(result.curves[name], case[name], rtol=1e-9)


@given(tables, bandwidths, kernels, st.sampled_from(ENGINES), st.sampled_from([7, 1000]))
def test_observed_and_permuted_match_least_squares(table, bandwidth, kernel, engine, block_size):
    options = {"bandwidth": bandwidth, "kernel": kernel, "engine": engine}
    with xmed.set_options(block_size=block_size):
        result = run(table, grid=GRID, n_resamples=3, rng=5, **options)
    expected = literal.g_curves(table, table["g"] == 0, GRID, bandwidth, kernel=kernel)
    found = [result.curves[name] for name in ("g1", "g2", "g3")]
    np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-7)
    permuted = [
        literal.statistic(table, members[table["id"]], GRID, bandwidth, kernel=kernel)
        for members in drawn_members(sizes_of(table), 0, 3, seed=5)
    ]
    np.testing.assert_allclose(result.null_distribution, permuted, atol=1e-7)


@given(tables, bandwidths, kernels, st.sampled_from(ENGINES), st.sampled_from([7, 1000]))
def test_bootstrap_matches_dense_matrices(table, bandwidth, kernel, engine, block_size):
    options = {"bandwidth": bandwidth, "kernel": kernel, "engine": engine, "grid": GRID}
    with xmed.set_options(block_size=block_size):
        result = run(table, method="bootstrap", n_resamples=20, rng=2, **options)
    signs = drawn_signs(table["id"].nunique(), 20, seed=2)
    expected = literal.bootstrap(table, table["g"] == 0, GRID, bandwidth, signs, kernel=kernel)
    np.testing.assert_allclose(result.null_distribution, expected, atol=1e-9)
    assert result.statistic == pytest.approx(run(table, **options).statistic, abs=1e-9)


@pytest.mark.parametrize("method", ["permutation", "bootstrap"])
@pytest.mark.parametrize("bandwidth", [0.2, (0.15, 0.3)])
@pytest.mark.parametrize("block_size", [150, 700, None])
def test_engines_agree(method, bandwidth, block_size):
    table = literal.random_table(1, (170, 130), ties=True)
    with xmed.set_options(block_size=block_size):
        sweep, pairs = (run(table, method=method, bandwidth=bandwidth, engine=e) for e in ENGINES)
    assert_same_test(sweep, pairs, 1e-11)


def test_joint_outcomes_use_scaled_euclidean_distance_on_complete_visits():
    table = literal.random_table(3, (12, 10), (3, 6))
    table.loc[::5, "w"] = np.nan
    with xmed.set_options(block_size=20):
        result = run(table, ["z", "w"], engine="pairs", bandwidth=0.5, grid=GRID, n_resamples=2)
    table = table.dropna()
    table[["z", "w"]] /= table[["z", "w"]].std(ddof=0)
    labels = [table["g"] == 0, *drawn_members([12, 10], 0, 2, seed=0)[:, table["id"]]]
    expected = [literal.statistic(table, x, GRID, (0.5, 0.5), values=("z", "w")) for x in labels]
    np.testing.assert_allclose([result.statistic, *result.null_distribution], expected, atol=1e-10)


def test_strawberry(strawberry):
    options = {"bandwidth": 0.5, "grid": np.arange(1, 236), "n_resamples": 1}
    result = xmed.med_test(strawberry, "z", "g", **options)
    assert result.statistic == pytest.approx(0.04095973192, abs=5e-12)


def test_few_subjects_give_the_exact_p_value():
    table = literal.random_table(8, (3, 4), (4, 6))
    result = run(table, bandwidth=0.6, grid=GRID, n_resamples=35)
    every = [
        literal.statistic(table, table["id"].isin(chosen), GRID, (0.6, 0.6))
        for chosen in combinations(range(7), 3)
    ]
    np.testing.assert_allclose(np.sort(result.null_distribution), np.sort(every), atol=1e-9)
    assert result.pvalue == np.mean(np.array(every) >= result.statistic - 1e-9)
    assert result.pvalue_error == 0
    assert len(run(table, bandwidth=0.6, n_resamples=34).null_distribution) == 34


def test_mirrored_splits_tie():
    table = literal.random_table(2, (4, 4), (4, 6))
    table["z"] += 50 * table["g"]
    assert run(table, bandwidth=1, n_resamples=999).pvalue == 2 / 70


@pytest.mark.parametrize("method", ["permutation", "bootstrap"])
@pytest.mark.parametrize("engine", ENGINES)
def test_constant_data(method, engine):
    result = run(literal.random_table(0).assign(z=0.1), method=method, engine=engine)
    assert (result.statistic, result.pvalue, result.effect_size) == (0, 1, 0)
    assert result.intervals == []


def test_thin_windows_count_as_zero_and_are_reported():
    table = literal.random_table(4, (20, 20), (3, 6))
    table = table[(table["g"] == 0) | (table["t"] < 0.55)]
    result = run(table, bandwidth=0.2, grid=GRID)
    assert result.curves["energy"].isnull().values.tolist() == [False] * 4 + [True] * 2
    assert float(result.to_dataset()["thin_share"]) == pytest.approx(0.3)
    assert result.statistic == pytest.approx(literal.time_mean(result.curves["energy"], GRID))
    assert "30%" in result.warnings[-1]


def test_a_tiny_group_beside_a_huge_one_keeps_its_precision():
    table = literal.random_table(5, (50_000, 4), (5, 6))
    result = run(table, bandwidth=0.6, grid=GRID, n_resamples=1)
    windows = [literal.Window(table[table["g"] == 1], t, 0.6) for t in GRID]
    expected = [literal.intercept(window, window) for window in windows]
    np.testing.assert_allclose(result.curves["g3"], expected, rtol=1e-10)


@given(tables, st.sampled_from([7, 1000]))
def test_quantiles_match_numpy(table, block_size):
    with xmed.set_options(block_size=block_size):
        found = run(table, bandwidth=0.4, grid=GRID, n_resamples=1).curves
    for group, own in table.groupby("g"):
        for t in GRID:
            window, at = literal.Window(own, t, 0.4), found.sel(group=group, time=t)
            assert at["subjects_in_window"] == len(set(window.id))
            expected = np.full(5, np.nan)
            if window.filled:
                levels, values = at["quantile"].values, window.z[:, 0]
                expected = np.quantile(values, levels, weights=window.k, method="inverted_cdf")
            np.testing.assert_array_equal(at["quantiles"], expected)


def test_effect_size():
    result = run(literal.random_table(6, (30, 30)), bandwidth=0.4, grid=GRID)
    curves = result.curves
    np.testing.assert_allclose(curves["effect"], curves["energy"] / (2 * curves["g1"]))
    expected = result.statistic / (2 * literal.time_mean(curves["g1"], GRID))
    assert result.effect_size == pytest.approx(expected)
