"""Mistyped values, heavy-tailed noise and small groups."""

import literal
import numpy as np
import pytest
from helpers import assert_same_test, cohort_of, quietly, run, table_of

import xmed

TABLE = literal.random_table(0, (100, 100), (2, 10))


@pytest.mark.parametrize("method", ["permutation", "bootstrap"])
@pytest.mark.parametrize(("rows", "value"), [([7], 999), ([7], -999), ([7, 90, 500], 9999)])
def test_mistyped_values_are_named_without_their_subject(rows, value, method, tmp_path):
    table = TABLE.assign(z=TABLE["z"].mask(TABLE.index.isin(rows), value), id=TABLE["id"] + 7654000)
    with xmed.set_options(block_size=300):
        result = run(table, method=method)
    [warning] = result.warnings
    assert warning.startswith("One reading" if len(rows) == 1 else "3 readings")
    assert any(f"{value} at time {time:g}" in warning for time in TABLE["t"][rows])
    assert "7654" not in warning


def test_a_mistyped_value_beyond_the_domain_does_no_harm():
    table = TABLE.assign(z=TABLE["z"].mask(TABLE.index == TABLE["t"].idxmax(), 999))
    assert run(table, domain=(0, 0.5)).warnings == []


def test_screens_and_joint_tests_name_the_outcome():
    table = TABLE.assign(w=TABLE["w"].mask(TABLE.index == 7, 99_999))
    assert "'w', 99999" in run(table, ["z", "w"], engine="pairs").warnings[0]
    with pytest.warns(xmed.XmedWarning, match=r"1 of 2 outcomes \('w'\) a few readings"):
        screen = xmed.screen(cohort_of(table), group="g", rng=0)
    assert screen["outlier_value"].to_series().dropna().to_dict() == {"w": 99_999}


@pytest.mark.parametrize("seed", range(10))
def test_skewed_and_rare_outcomes_are_not_taken_for_outliers(seed):
    table = literal.random_table(seed, (50, 50), (2, 10))
    for values in (np.exp(table["z"]), 1.0 * (table["z"] > table["z"].quantile(0.99))):
        warnings = run(table.assign(z=values), n_resamples=1).warnings
        # The check of dropout is a test of its own, with false alarms by design.
        assert [each for each in warnings if not each.startswith("Dropout or")] == []


def test_heavy_tails_alone_add_no_noise(pbc):
    augmented = quietly(pbc.xmed.test, "protime", "trt", noise="augment", rng=0)
    assert np.ptp(augmented.to_dataset()["noise_variance"].values) > 0.5
    assert not augmented.to_dataset()["noise_added"].any()
    assert "none was added" in augmented.warnings[0]
    assert_same_test(pbc.xmed.test("protime", "trt", rng=0), augmented)


@pytest.mark.parametrize("options", [{}, {"visits": 30, "dense": True}])
def test_heavy_tailed_noise_that_does_differ_is_evened_out(options):
    table = table_of(xmed.simulate(400, 400, rng=0, **options))
    rng = np.random.default_rng(0)
    errors = rng.normal(size=len(table)) * np.where(rng.random(len(table)) < 0.1, 4, 1)
    with xmed.set_options(block_size=2000):
        result = run(table.assign(z=table["z"] + errors * (table["g"] == "y")), noise="augment")
    assert result.to_dataset().attrs["noise_heavy_tailed"]
    assert result.to_dataset()["noise_added"].values == pytest.approx([2.5, 0], abs=0.6)


def test_the_bootstrap_warns_of_a_small_group():
    table = literal.random_table(0, (8, 100), (4, 8))
    assert "Group 0 has 8 subjects" in run(table, method="bootstrap").warnings[0]
    assert run(table).warnings == []
