"""The default domain, bandwidth and grid, on real and awkward designs."""

import literal
import numpy as np
import pandas as pd
import pytest
from helpers import quietly, run, table_of
from hypothesis import given, settings
from hypothesis import strategies as st

import xmed


@pytest.mark.parametrize(
    ("file", "columns", "rejects"),
    [
        ("pbcseq", "id day protime trt", False),
        ("jm_aids", "patient obstime CD4 drug", None),
        ("macs_cd4", "id visit cd4 smoke", None),
        ("bone_ext", "idnum age spnbmd sex", True),
        ("chickweight", "Chick Time weight Diet", True),
    ],
)
@pytest.mark.filterwarnings("error")
def test_public_data(shared, file, columns, rejects):
    subject, time, value, group = columns.split()
    table = pd.read_csv(shared / "data" / f"{file}.csv")
    columns = {"subject": subject, "time": time, "values": value, "covariates": group}
    cohort = quietly(xmed.from_dataframe, table, **columns)  # MACS has repeated rows
    result = xmed.med_test(cohort, value, group, rng=0)
    assert np.isfinite([result.statistic, *result.null_distribution]).all()
    assert result.curves["energy"].notnull().all()
    assert rejects in (None, result.pvalue <= 0.05)


def test_pbc_leaves_out_the_thin_end(pbc):
    start, stop = xmed.med_test(pbc, "protime", "trt", n_resamples=1).domain
    assert start == 0
    assert 9 < stop / 365.25 < 12.5


@pytest.mark.filterwarnings("error")
def test_one_reading_for_each_subject():
    result = xmed.simulate(60, 50, visits=1, rng=0).xmed.test("value", "group", rng=0)
    assert np.isfinite([result.statistic, *result.null_distribution]).all()


def test_bandwidth_is_the_papers_and_shrinks_with_the_fifth_root():
    small, large = (
        xmed.simulate(n, n, rng=0).xmed.test("value", "group", n_resamples=1) for n in (100, 3200)
    )
    assert small.bandwidth[0] == pytest.approx(0.2, rel=0.02)
    assert large.bandwidth[0] == pytest.approx(0.1, rel=0.02)
    assert (small.curves.sizes["time"], large.curves.sizes["time"]) == (26, 51)


@pytest.mark.parametrize("typo", [-700.0, 2.0, 1e9])
@pytest.mark.parametrize("scheduled", [False, True])
def test_a_mistyped_date_stretches_nothing(typo, scheduled):
    table = literal.random_table(0, (40, 40), (2, 6))
    if scheduled:
        table["t"] = (table["t"] * 4).round() / 4
    clean = run(table)
    table.loc[3, "t"] = typo
    result = run(table)
    assert result.domain == pytest.approx(clean.domain, abs=0.01)
    assert result.bandwidth == pytest.approx(clean.bandwidth, rel=0.02)
    assert result.to_dataset()["n_observations_outside"].sum() == 1


@pytest.mark.parametrize("jitter", [0, 0.01])
def test_scheduled_visits_leave_no_window_empty(jitter):
    table = table_of(xmed.simulate(3000, 3000, visits=3, dense=True, rng=0))
    table["t"] += jitter * np.random.default_rng(0).normal(size=len(table))
    result = run(table, n_resamples=1)
    assert result.domain == pytest.approx((0, 1), abs=0.06)
    assert result.curves["subjects_in_window"].min() == 3000


@pytest.mark.parametrize("followed", [1, 0.3, 0.06])
def test_a_common_baseline_does_not_hide_the_follow_up(followed):
    table = table_of(xmed.simulate(4000, 4000, visits=1, rng=0))
    later = table.sample(frac=followed, random_state=0)
    assert run(pd.concat([table.assign(t=0.0), later]), n_resamples=1).domain[1] > 0.95


def test_all_at_one_time_is_the_plain_energy_test():
    table = literal.random_table(0, (10, 12), (1, 1)).assign(t=5.0)
    x, y = (table.loc[table["g"] == group, "z"].to_numpy() for group in (0, 1))
    between, within_x, within_y = (abs(a[:, None] - b).sum() for a, b in ((x, y), (x, x), (y, y)))
    assert run(table).statistic == pytest.approx(2 * between / 120 - within_x / 90 - within_y / 132)


def test_durations():
    table = literal.random_table(0, (20, 20))
    days = table.assign(t=table["t"] * 400)
    table["t"] = pd.to_timedelta(days["t"], unit="D")
    result = run(table, bandwidth="90D", domain=("0D", "1y"))
    expected = run(days, bandwidth=90, domain=(0, 365.25))
    assert result.statistic == pytest.approx(expected.statistic)
    assert "0 to 365.25 days" in repr(result)


def test_a_grid_of_times_is_used_as_given(pbc):
    result = quietly(pbc.xmed.test, "protime", "trt", grid=[0, 10, 2000], n_resamples=1)
    assert result.curves["time"].values.tolist() == [0, 10, 2000]


cells = st.sampled_from([0, 0, 1, 1, 2, 3, 0.5, 1e-9, -4, 1e6, np.nan])


@settings(max_examples=200)
@given(
    st.lists(st.tuples(st.integers(0, 7), cells, cells), min_size=6, max_size=30),
    st.integers(2, 3),
    st.sampled_from([{}, {"method": "bootstrap"}, {"noise": "augment"}, {"engine": "pairs"}]),
)
def test_any_small_table_gives_a_finite_answer_or_a_clear_error(rows, n_groups, options):
    table = pd.DataFrame(rows, columns=["id", "t", "z"]).eval(f"g = id % {n_groups}")
    try:
        result = run(table, **options)
    except xmed.InputError:
        return
    assert np.isfinite([result.statistic, result.effect_size, *result.null_distribution]).all()
    assert 0 < result.pvalue <= 1
    assert "nan" not in repr(result)


def test_dates_as_the_domain():
    table = literal.random_table(0, (20, 20))
    table["t"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(table["t"] * 400, unit="D")
    cohort = xmed.from_dataframe(table, subject="id", time="t", origin="calendar", covariates="g")
    result = cohort.xmed.test("z", "g", domain=("2020-01-01", pd.Timestamp("2021-01-01")))
    assert result.domain == (18262, 18262 + 366)
