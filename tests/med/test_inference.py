"""Where groups differ, three or more groups, and the design check."""

import literal
import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_test, cohort_of, drawn_members, run, table_of

import xmed
from xmed._study.arithmetic.multiplicity import holm

GRID = np.linspace(0, 1, 5)


def test_adjusted_p_values_are_those_of_the_maximum():
    table = literal.random_table(0, (10, 12), (3, 6))
    table["z"] += 3 * table["g"] * (table["t"] > 0.6)
    curves = run(table, bandwidth=0.4, grid=GRID, n_resamples=39).curves
    labellings = [table["g"] == 0, *drawn_members([10, 12], 0, 39, 0)[:, table["id"]]]
    energy = np.array(
        [[2, -1, -1] @ literal.g_curves(table, x, GRID, (0.4, 0.4)) for x in labellings]
    )
    scores = (energy - energy.mean(axis=0)) / energy.std(axis=0)
    expected = (scores.max(axis=1)[:, None] >= scores[0]).mean(axis=0)
    np.testing.assert_allclose(curves["pvalue_adjusted"], expected)
    np.testing.assert_array_equal(
        curves["differs"], curves["energy"] > curves["null_upper"] + 1e-12
    )
    assert (energy > curves["null_upper"].values + 1e-9).any(axis=1).sum() == 2


@pytest.mark.parametrize("method", ["permutation", "bootstrap"])
def test_a_planted_shift_is_located(method):
    table = table_of(xmed.simulate(200, 200, rng=0))
    table["z"] += 2 * (table["g"] == "y") * table["t"].between(0.6, 0.8)
    [(start, stop)] = run(table, bandwidth=0.1, method=method, n_resamples=199).intervals
    assert 0.5 <= start <= 0.62
    assert 0.78 <= stop <= 0.9


@pytest.mark.parametrize("engine", ["sweep", "pairs"])
def test_omnibus_is_the_weighted_mean_of_each_group_against_the_rest(engine):
    sizes = np.array([9, 6, 12])
    table = literal.random_table(1, sizes, (3, 6))
    result = run(table, bandwidth=0.5, grid=GRID, n_resamples=3, engine=engine)
    labels = np.argmax([drawn_members(sizes, group, 3, 0) for group in range(3)], axis=0)
    expected = [
        np.average(
            [literal.statistic(table, each == group, GRID, (0.5, 0.5)) for group in range(3)],
            weights=sizes * (sizes.sum() - sizes) ** 2,
        )
        for each in (table["g"], *labels[:, table["id"]])
    ]
    np.testing.assert_allclose([result.statistic, *result.null_distribution], expected)


@pytest.mark.parametrize("options", [{}, {"method": "bootstrap"}, {"noise": "augment"}])
def test_each_pair_is_its_own_two_sample_test(options):
    table = literal.random_table(2, (25, 20, 30), (4, 8))
    table["z"] += 3 * (table["g"] == 2)
    options = {"bandwidth": 0.3, "grid": GRID, "n_resamples": 199, **options}
    result = run(table, **options)
    for pair in result.pairwise.itertuples():
        alone = run(table, groups=(pair.first, pair.second), **options)
        assert (pair.statistic, pair.pvalue) == pytest.approx((alone.statistic, alone.pvalue))
    assert (result.pairwise["pvalue_holm"] <= 0.05).tolist() == [False, True, True]
    assert result.pvalue <= 0.05


def test_two_of_three_groups_is_the_two_sample_test():
    table = literal.random_table(2, (25, 20, 30))
    result = run(table, groups=[0, 2])
    assert_same_test(run(table[table["g"] != 1]), result)
    assert result.pairwise.empty


def test_a_pair_that_never_overlaps_gets_a_reason():
    table = literal.random_table(2, (25, 25, 25), (4, 8))
    table = table[
        np.select([table["g"] == 0, table["g"] == 1], [table["t"] < 0.4, table["t"] > 0.6], True)
    ]
    result = run(table)
    assert result.pairwise["pvalue"].isna().tolist() == [True, False, False]
    assert "never overlap" in result.pairwise["reason"][0]
    assert "could not be compared" in result.warnings[-1]


def test_holm():
    adjusted = holm(np.array([0.01, np.nan, 0.04, 0.03, 0.005]))
    np.testing.assert_allclose(adjusted, [0.03, np.nan, 0.06, 0.06, 0.02])


def unequal_visits():
    few, many = (table_of(xmed.simulate(60, 60, visits=v, rng=0)) for v in ((1, 3), (6, 12)))
    return pd.concat([few[few["g"] == "x"], many[many["g"] == "y"]])


def test_unequal_visit_counts_warn_and_name_the_bootstrap():
    with pytest.warns(xmed.XmedWarning, match="visit counts differ.*bootstrap"):
        cohort_of(unequal_visits()).xmed.test("z", "g", n_resamples=1)
    bootstrap = run(unequal_visits(), method="bootstrap")
    assert bootstrap.warnings == []
    assert "visit counts differ" in repr(bootstrap)


def test_unequal_visit_times_warn():
    table = table_of(xmed.simulate(100, 100, rng=0))
    table["t"] **= np.where(table["g"] == "x", 1, 2)
    assert "visit times differ" in run(table).warnings[0]


def test_visit_patterns_that_follow_the_strata_do_not_warn():
    table = unequal_visits().rename(columns={"g": "site"})
    table["g"] = (table["id"] % 5 == 0) ^ (table["site"] == "x")
    assert "bootstrap" in run(table).warnings[0]
    [warning] = run(table, covariates=["g", "site"], strata="site").warnings
    assert warning.startswith("The groups' shares differ between strata")
