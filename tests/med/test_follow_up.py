"""Groups that are followed differently, and follow-up that is lopsided."""

import json

import literal
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from helpers import assert_same_test, cohort_of, quietly, run, table_of
from hypothesis import given, settings
from hypothesis import strategies as st

import xmed
from xmed._cli.main import main

COMMON = "the groups' common follow-up"


def on_a_trend(seed=0, schedule=lambda t: 0.6 * t, sizes=(100, 100), shift=0.0):
    """The groups are alike at every time, but group 0 is seen on another schedule."""
    table = literal.random_table(seed, sizes, (2, 10))
    first = table["g"] == 0
    time = table["t"].where(~first, schedule(table["t"]))
    value = table["z"] - 2 * table["t"] + 3 * np.sin(5 * time) + shift * first
    return table.assign(t=time, z=value)


def lopsided(seed=0):
    table = literal.random_table(seed, (400, 400), (2, 10))
    return table.assign(
        t=table["t"] * np.random.default_rng(seed).lognormal(0, 2, 800)[table["id"]]
    )


def attrs(result):
    return result.to_dataset().attrs


def again(result, table):
    scope = {"xmed": xmed, "cohort": cohort_of(table)}
    return quietly(eval, attrs(result)["call"], scope)


SCHEDULES = {
    "ends early": (lambda t: 0.6 * t, (0, 0.6)),
    "starts late": (lambda t: 0.4 + 0.6 * t, (0.4, 1)),
    "seen earlier": (lambda t: t**2.5, (0, 1)),
}


@pytest.mark.parametrize("name", SCHEDULES)
def test_the_default_keeps_to_common_follow_up_and_detrends(name):
    schedule, common = SCHEDULES[name]
    table = on_a_trend(schedule=schedule)
    result = run(table, method="bootstrap")
    assert result.domain == pytest.approx(common, abs=0.03)
    assert result.domain[0] >= table.groupby("g")["t"].min().max()
    assert result.domain[1] <= table.groupby("g")["t"].max().min()
    assert (attrs(result)["detrend"], attrs(result)["domain_rule"]) == (1, COMMON)
    assert "taken out (the groups' visit times differ)" in repr(result)
    assert result.warnings == []
    assert_same_test(result, again(result, table))


@pytest.mark.parametrize("name", SCHEDULES)
def test_null_pvalues_are_neither_tiny_nor_all_large(name):
    tables = (on_a_trend(seed, SCHEDULES[name][0]) for seed in range(30))
    pvalues = [run(table, method="bootstrap", n_resamples=99).pvalue for table in tables]
    # Three standard errors of the mean of 30 uniform numbers.
    assert np.mean(pvalues) == pytest.approx(0.5, abs=0.16)


def test_a_little_less_follow_up_is_noticed_in_a_large_cohort():
    result = run(on_a_trend(schedule=lambda t: 0.95 * t, sizes=(1000, 1000)))
    assert attrs(result)["domain_rule"] == COMMON
    assert result.domain[1] == pytest.approx(0.95, abs=0.005)


def test_a_chance_difference_in_visit_times_changes_nothing_without_a_trend():
    table = table_of(xmed.simulate(100, 70, sigma=(0.05, 0.25), rng=100))  # a false alarm
    result = run(table)
    assert attrs(result)["design"] == "visit times differ"
    assert_same_test(run(table, grid=result.curves.sizes["time"]), result)
    assert attrs(run(table.assign(z=table["z"] + 3 * table["t"])))["detrend"]


def test_a_group_too_small_for_the_pooled_sample_keeps_its_follow_up():
    result = run(on_a_trend(sizes=(30, 30_000)), n_resamples=1)
    assert result.domain == pytest.approx((0, 0.6), abs=0.03)


@settings(max_examples=10)
@given(st.lists(st.floats(-50, 50), min_size=4, max_size=4))
def test_detrending_takes_out_any_cubic(coefficients):
    table = literal.random_table(1, (60, 60), (3, 8))
    curved = table.assign(z=table["z"] + np.polyval(coefficients, table["t"]))
    one, other = (run(each, detrend=True).curves["g1"] for each in (table, curved))
    np.testing.assert_allclose(other, one, rtol=0.02)


def test_the_trend_is_blind_to_labels_and_to_an_outlier():
    table = on_a_trend()
    options = {"detrend": True, "domain": (0, 0.6)}
    swapped = table.assign(g=np.random.default_rng(0).permutation(200)[table["id"]] % 2)
    np.testing.assert_allclose(
        run(swapped, **options).null_distribution,
        run(table, **options).null_distribution,
        atol=1e-9,
    )
    mistyped = table.assign(z=table["z"].mask(table.index == table["t"].idxmin(), 1e6))
    clean, spoilt = (run(each, **options).curves["g1"][-3:] for each in (table, mistyped))
    np.testing.assert_allclose(spoilt, clean, rtol=0.01)


def test_quantiles_stay_in_the_outcomes_own_values():
    table = on_a_trend()
    detrended, plain = run(table), run(table, detrend=False)
    assert detrended.statistic != plain.statistic
    np.testing.assert_array_equal(detrended.curves["quantiles"], plain.curves["quantiles"])


@pytest.mark.parametrize("options", [{"domain": (0, 1)}, {"grid": 21}, {"grid": [0.2, 0.5, 0.7]}])
def test_a_given_domain_or_grid_is_the_papers_test_with_warnings(options):
    table = on_a_trend(sizes=(30, 30))
    result = run(table, method="bootstrap", bandwidth=0.2, **options)
    grid = result.curves["time"].values
    expected = literal.statistic(table, table["g"] == 0, grid, (0.2, 0.2))
    assert result.statistic == pytest.approx(expected)
    assert any("reaches past" in each and "--domain" in each for each in result.warnings)
    assert any("detrend=True" in each for each in result.warnings)


def test_no_warning_asks_to_detrend_where_there_is_no_trend():
    table = on_a_trend()
    flat = table.assign(z=table["z"] - 3 * np.sin(5 * table["t"]))
    assert run(flat, method="bootstrap", detrend=False).warnings == []


def test_tied_values_on_a_trend_warn():
    table = on_a_trend()
    warnings = run(table.assign(z=1.0 * (table["z"] > 0)), method="bootstrap").warnings
    assert ["Many values are equal" in each for each in warnings] == [True]


@pytest.mark.parametrize("sizes", [(150, 150), (100, 100, 100)])
def test_no_interval_lies_where_a_group_is_not_seen(sizes):
    table = on_a_trend(
        schedule=lambda t: np.where(t < 0.5, 0.6 * t, 0.4 + 0.4 * t), sizes=sizes, shift=4
    )
    result = run(table, domain=(0, 1), bandwidth=0.2, grid=101)
    flagged = result.curves["time"][result.curves["differs"]].values
    nearest = abs(flagged[:, None] - table["t"][table["g"] == 0].to_numpy()).min(axis=1)
    assert len(flagged) > 40
    assert nearest.max() < 0.021


@pytest.mark.parametrize("method", ["permutation", "bootstrap"])
def test_each_pair_has_its_own_common_follow_up(method):
    table = on_a_trend(sizes=(80, 80, 80))
    result = run(table, method=method)
    stops = result.to_dataset()["pair_domain_stop"].values
    np.testing.assert_allclose([result.domain[1], *stops], [0.6, 0.6, 0.6, 1], atol=0.03)
    assert "domain" in repr(result).split("first")[1].splitlines()[0]
    pd.testing.assert_frame_equal(again(result, table).pairwise, result.pairwise)


@pytest.mark.parametrize("make", [on_a_trend, lopsided])
def test_engines_stores_units_and_screens_agree(make, tmp_path):
    table, options = make(), {"rng": 0, "n_resamples": 39, "method": "bootstrap"}
    result = run(table, **options)
    assert_same_test(result, run(table, engine="pairs", **options))
    assert_same_test(result, run(table.assign(t=table["t"] * 365.25).sample(frac=1), **options))
    cohort_of(table).xmed.to_zarr(tmp_path / "a.zarr")
    lazy = xmed.open_cohort(tmp_path / "a.zarr")
    with xmed.set_options(block_size=700):
        assert_same_test(result, quietly(lazy.xmed.test, "z", "g", **options))
        row = quietly(xmed.screen, lazy, "z", "g", **options).isel(outcome=0)
    assert row["statistic"].item() == pytest.approx(result.statistic)
    for name in ("detrend", "weighting", "domain_rule"):
        assert row[name].item() == attrs(result)[name]


def test_a_joint_outcome_is_detrended_in_each_part():
    table = on_a_trend()
    table["w"] += 100 * table["t"]
    detrended, plain = (run(table, ["z", "w"], engine="pairs", detrend=d) for d in (None, False))
    assert float(detrended.curves["g1"].mean()) < 0.95 * float(plain.curves["g1"].mean())


def test_subject_weights_are_the_squared_pooled_mass():
    table, grid = literal.random_table(3, (12, 15)), np.array([0.1, 0.2, 0.5, 0.9])
    result = run(table, bandwidth=0.3, grid=grid, weighting="subjects")
    squares = np.array([literal.Window(table, t, 0.3).k.sum() for t in grid]) ** 2
    g1, g2, g3 = literal.g_curves(table, table["g"] == 0, grid, (0.3, 0.3))
    expected = np.trapezoid(squares * (2 * g1 - g2 - g3), grid) / np.trapezoid(squares, grid)
    assert result.statistic == pytest.approx(expected)


def test_lopsided_follow_up_is_weighted_unless_the_user_decides():
    table = lopsided()
    result = run(table)
    assert (attrs(result)["weighting"], result.warnings) == ("subjects", [])
    assert "follow-up is lopsided" in repr(result)
    assert_same_test(result, again(result, table))
    for options in ({"weighting": "time"}, {"domain": result.domain}):
        own = run(table, **options)
        assert own.statistic == pytest.approx(literal.time_mean(own.curves.energy, own.curves.time))
        assert "weighting='subjects'" in own.warnings[0]


@pytest.mark.parametrize("bandwidth", [None, 200])
@pytest.mark.parametrize("value", ["protime", "chol", "alk.phos", "platelet"])
def test_pbc_needs_no_allowance(pbc_table, value, bandwidth):
    cohort = xmed.from_dataframe(
        pbc_table, subject="id", time="day", values=value, covariates="trt"
    )
    result = cohort.xmed.test(value, "trt", bandwidth=bandwidth, n_resamples=1)
    assert (attrs(result)["detrend"], attrs(result)["weighting"]) == (0, "time")
    assert result.warnings == []


def test_mimic_creatinine_differs_by_sex(shared, tmp_path):
    source, options = shared / "data" / "meds_mimic_iv_demo", {"preset": "meds", "origin": "first"}
    cohort = quietly(xmed.ingest, source, tmp_path / "m.zarr", **options)
    assert cohort.xmed.test("LAB//50912//mg/dL", "GENDER", rng=0).pvalue < 0.02


def test_the_command_says_what_it_did(tmp_path):
    on_a_trend().to_csv(tmp_path / "a.csv", index=False)
    columns = ["--subject", "id", "--time", "t", "--value", "z", "--group", "g", "--json"]

    def printed(*more):
        done = CliRunner().invoke(main, ["test", str(tmp_path / "a.csv"), *columns, *more])
        return json.loads(done.stdout)

    chosen = printed("--report", str(tmp_path / "a.html"))
    assert (chosen["detrend"], chosen["domain_rule"]) == (True, COMMON)
    assert "visit times differ)" in (tmp_path / "a.html").read_text()
    forced = printed("--no-detrend", "--weighting", "subjects")
    assert (forced["detrend"], forced["weighting"]) == (False, "subjects")


def test_a_screen_warns_of_what_its_settings_leave():
    with pytest.warns(xmed.XmedWarning) as caught:
        xmed.screen(cohort_of(on_a_trend()), "z", "g", domain=(0, 1), method="bootstrap", rng=0)
    assert ["--domain" in str(each.message) for each in caught] == [True, False]
    assert "--detrend" in str(caught[1].message)
