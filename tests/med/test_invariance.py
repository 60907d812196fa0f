"""What must not change a result."""

import literal
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import assert_same_test, cohort_of, quietly, run
from hypothesis import assume, given
from hypothesis import strategies as st

import xmed

seeds = st.integers(0, 10_000)
variants = st.sampled_from(
    [{}, {"method": "bootstrap"}, {"noise": (0.1, 0.5)}, {"noise": "augment"}]
)


def table_for(seed):
    return literal.random_table(seed, (25, 30), (3, 7), ties=seed % 2 == 0)


@given(seeds, variants, st.integers(8, 300), st.integers(5, 45))
def test_rows_blocks_and_batches(seed, options, block_size, batch_size):
    table = table_for(seed)
    with xmed.set_options(block_size=block_size, batch_size=batch_size):
        other = run(table.sample(frac=1, random_state=seed), **options)
    assert_same_test(run(table, **options), other)


@given(seeds, variants, st.sampled_from([1 / 365.25, 86_400.0]), st.booleans())
def test_time_unit_and_origin(seed, options, unit, whole_days):
    table = table_for(seed)
    if whole_days:
        table["t"] = (table["t"] * 40).round()
    assert_same_test(run(table, **options), run(table.assign(t=(table["t"] + 7) * unit), **options))


@pytest.mark.parametrize("kernel", ["epanechnikov", "uniform"])
def test_readings_on_the_edge_of_a_window_stay_on_their_side(kernel):
    table = literal.random_table(0, (6, 6), (1, 3))
    table["t"] = (table["t"] * 10).round()
    days, years = (
        run(table.assign(t=table["t"] * s), bandwidth=2 * s, grid=np.arange(11) * s, kernel=kernel)
        for s in (1, 1 / 365.25)
    )
    assert_same_test(days, years)
    np.testing.assert_array_equal(*(each.curves["subjects_in_window"] for each in (days, years)))


@given(seeds, variants)
def test_adding_a_million(seed, options):
    table = table_for(seed)
    assert_same_test(run(table, **options), run(table.assign(z=table["z"] + 1e6), **options), 1e-8)


@given(seeds)
def test_naming_and_listing_of_groups(seed):
    table = table_for(seed)
    one = run(table, bandwidth=(0.3, 0.4))
    other = run(table, bandwidth=(0.4, 0.3), groups=(1, 0))
    np.testing.assert_allclose(other.null_distribution, one.null_distribution, atol=1e-12)
    np.testing.assert_allclose(other.curves["g2"], one.curves["g3"])
    assert other.groups == (1, 0)


@given(seeds)
def test_defaults_and_resamples_ignore_who_is_in_which_group(seed):
    table = table_for(seed)
    labels = np.random.default_rng(seed).permutation(table.groupby("id")["g"].first())
    one, other = run(table), run(table.assign(g=labels[table["id"]]))
    assume(not any("times differ" in each.to_dataset().attrs["design"] for each in (one, other)))
    assert (one.domain, one.bandwidth) == (other.domain, other.bandwidth)
    np.testing.assert_allclose(other.null_distribution, one.null_distribution, atol=1e-12)


def test_more_resamples_extend_the_same_sequence():
    table = table_for(1)
    short, long = run(table, n_resamples=30), run(table, n_resamples=1500)
    np.testing.assert_allclose(long.null_distribution[:30], short.null_distribution, atol=1e-12)
    assert len(np.unique(long.null_distribution)) == 1500


def test_subjects_stored_out_of_order():
    cohort = cohort_of(table_for(1))
    rows = np.split(np.arange(cohort.sizes["obs"]), np.cumsum(cohort["rowsize"].values)[:-1])
    backwards = cohort.isel(subject=slice(None, None, -1), obs=np.concatenate(rows[::-1]))
    assert_same_test(*(quietly(each.xmed.test, "z", "g", rng=0) for each in (cohort, backwards)))


def test_subjects_that_are_left_out_change_nothing_and_are_counted():
    table = table_for(1)
    table["id"] *= 2
    extra = pd.DataFrame(
        {
            "id": [1, 1, 3, 0, 0],
            "t": [0.1, 0.2, 0.3, np.nan, 0.5],
            "z": [np.nan, np.nan, 1, 1, np.nan],
        }
    ).assign(g=[1, 1, np.nan, np.nan, np.nan])
    result = run(pd.concat([table, extra]))
    assert_same_test(run(table), result)
    counts = result.to_dataset()
    assert counts["n_subjects_left_out"].values.tolist() == [0, 1]
    assert counts["n_observations_left_out"].sum() == 4
    assert counts["n_observations"].sum() == len(table)
    assert counts.attrs["n_subjects_unlabelled"] == 1
    assert result.groups == (0, 1)


def test_a_large_cohort_gets_the_same_plan_whatever_the_blocks():
    cohort = xmed.simulate(4000, 3000, rng=0)
    one = cohort.xmed.test("value", "group", n_resamples=15, rng=0)
    with xmed.set_options(block_size=3000):
        other = cohort.chunk(obs=7001).xmed.test("value", "group", n_resamples=15, rng=0)
    assert (one.domain, one.bandwidth) == (other.domain, other.bandwidth)
    assert_same_test(one, other)


@pytest.mark.parametrize("rng", [None, np.random.default_rng(1), 2**100])
def test_the_recorded_seed_gives_the_result_again(rng):
    result = run(table_for(1), rng=rng)
    assert_same_test(result, run(table_for(1), rng=result.seed), 0)


def test_the_cohort_is_not_changed():
    cohort = cohort_of(table_for(1))
    before = cohort.copy(deep=True)
    quietly(cohort.xmed.test, "z", "g", noise=(0, 1), n_resamples=9)
    xr.testing.assert_identical(cohort, before)


@pytest.mark.parametrize(
    "names", ["time obs subject rowsize", "obs subject time code", "a/b 1 x y"]
)
def test_columns_may_have_any_name(names):
    table = table_for(1)
    subject, time, value, group = names.split()
    renamed = table.rename(columns={"id": subject, "t": time, "z": value, "g": group})
    cohort = xmed.from_dataframe(
        renamed, subject=subject, time=time, values=value, covariates=group
    )
    assert_same_test(run(table), quietly(cohort.xmed.test, value, group, rng=0, n_resamples=39))
