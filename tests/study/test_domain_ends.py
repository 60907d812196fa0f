"""A domain takes the visits at its ends whole, though rounding has blurred them, and no others."""

import numpy as np
import pandas as pd
import pytest

import xmed

pytestmark = pytest.mark.filterwarnings("ignore::xmed.XmedWarning")


def trial(times, n=60):
    rng = np.random.default_rng(0)
    subjects = pd.DataFrame(
        {"id": range(n), "arm": np.arange(n) % 2, "age": rng.uniform(20, 80, n)}
    )
    table = subjects.merge(pd.DataFrame({"t": np.array(times, float)}), how="cross")
    return table.assign(y=rng.normal(size=n)[table["id"]] + rng.normal(size=len(table)))


def blurred(table, per_year, entry=0.1):
    """With times that were worked out from ages in years."""
    times = (table["age"] + entry + table["t"] / per_year - table["age"] - entry) * per_year
    assert (times != table["t"]).all()
    return table.assign(t=times)


def compared(method, table, **options):
    cohort = xmed.from_dataframe(table, subject="id", time="t", values="y", covariates="arm")
    return method(cohort, "y", "arm", **options)


@pytest.mark.parametrize("method", [xmed.score_test, xmed.estimate, xmed.med_test])
@pytest.mark.parametrize(
    ("time", "per_year"), [(0, 365), (1, 365), (60, 365), (0, 525_960), (60, 525_960)]
)
def test_a_blurred_visit_gives_what_the_exact_one_does(method, time, per_year):
    exact = trial([0, 1, 2, 7, 60])
    options = {"domain": (time, time)} | ({"rng": 0} if method is xmed.med_test else {})
    found, expected = (
        compared(method, each, **options) for each in (blurred(exact, per_year), exact)
    )
    assert found.pvalue == pytest.approx(expected.pvalue)
    assert str(found).split("\n\n")[1] == str(expected).split("\n\n")[1]


@pytest.mark.parametrize("method", [xmed.score_test, xmed.estimate])
@pytest.mark.parametrize(("domain", "per_year"), [((0, 12), 52), (None, 52), (None, 525_960)])
def test_a_blurred_time_zero_is_still_the_baseline(method, domain, per_year):
    exact = trial([0, 12])
    options = {"adjust": "baseline", "domain": domain}
    tables = blurred(exact, per_year, entry=0.4), exact
    found, expected = (compared(method, each, **options) for each in tables)
    assert found.pvalue == pytest.approx(expected.pvalue)


@pytest.mark.parametrize("method", [xmed.score_test, xmed.estimate, xmed.med_test])
def test_a_sole_blurred_visit_is_one_time(method):
    exact, options = trial([60]), {"rng": 0} if method is xmed.med_test else {}
    found, expected = (compared(method, each, **options) for each in (blurred(exact, 365), exact))
    assert found.pvalue == pytest.approx(expected.pvalue)
    assert str(found) == str(expected)


def test_a_far_time_merges_no_visits():
    assert "ranked in 4 periods" in str(compared(xmed.score_test, trial([0, 1, 2, 9_999_999_999])))


@pytest.mark.parametrize("n", [60, 6000])
@pytest.mark.parametrize("trend", [0, 1])
def test_rounding_does_not_split_a_visit_into_periods(n, trend):
    exact = trial([0, 28, 56, 84], n).eval("y = (y + @trend * t).round(1)")
    found, expected = (compared(xmed.score_test, each) for each in (blurred(exact, 365), exact))
    assert "ranked in 4 periods" in str(found)
    assert found.pvalue == pytest.approx(expected.pvalue)
    np.testing.assert_allclose(found.curves["time"], expected.curves["time"], atol=1e-9)


@pytest.mark.parametrize("method", [xmed.score_test, xmed.estimate])
def test_a_distant_end_leaves_the_other_where_it_is(method):
    table = trial([0, 12, 26, 52])
    found = compared(method, table, domain=(12, 1e12))
    assert found.pvalue == pytest.approx(compared(method, table.query("t >= 12")).pvalue)


@pytest.mark.parametrize("method", [xmed.score_test, xmed.estimate])
def test_the_ticks_of_a_clock_stay_apart(method):
    table, start = trial(range(6)), 1.7e12
    found = compared(method, table.eval("t = t + @start"), domain=(start + 1, start + 4))
    assert found.pvalue == pytest.approx(compared(method, table, domain=(1, 4)).pvalue, rel=1e-3)


def test_dropout_after_the_domain_is_not_warned_of():
    table = trial(range(8), n=400)
    leaves = table.eval("t >= 4 and arm == 1") & (table.groupby("id")["y"].shift() > 0.3)
    table = table[~leaves.groupby(table["id"]).cummax()]
    assert any("Dropout" in each for each in compared(xmed.score_test, table).warnings)
    assert not compared(xmed.score_test, table, domain=(1, 2)).warnings
