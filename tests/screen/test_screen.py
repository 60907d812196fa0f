import csv

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import quietly, table_of
from scipy.stats import false_discovery_control

import xmed


@pytest.fixture(scope="module")
def events():
    tables = {
        name: table_of(xmed.simulate(60, 60, rng=seed))
        for seed, name in enumerate(["null", "=1+1", "rare", "lopsided", "brief", "tiny"])
    }
    tables["=1+1"]["z"] += 2 * (tables["=1+1"]["g"] == "y")
    tables["rare"] = tables["rare"].query("id % 5 == 0")
    tables["lopsided"] = tables["lopsided"].query("id < 61")
    tables["brief"]["t"] /= 50
    tables["tiny"] = tables["tiny"].query("57 <= id < 63")
    table = pd.concat(tables, names=["lab"]).reset_index("lab").sample(frac=1, random_state=0)
    table["site"] = table["id"] % 3
    return xmed.from_dataframe(
        table, subject="id", time="t", values="z", code="lab", covariates=["g", "site"]
    )


@pytest.fixture(scope="module")
def screened(events):
    return quietly(xmed.screen, events, group="g", rng=0)


@pytest.mark.parametrize("options", [{}, {"strata": "site"}, {"method": "bootstrap"}])
@pytest.mark.parametrize("block_size", [None, 200])
def test_each_row_is_med_test_stopped_at_the_tenth_hit(events, options, block_size):
    with xmed.set_options(block_size=block_size):
        cohort = events.chunk(obs=block_size) if block_size else events
        found = quietly(xmed.screen, cohort, group="g", rng=0, n_resamples=299, **options)
    for name in ("null", "=1+1", "rare", "brief", "tiny"):
        row = found.sel(outcome=name)
        alone = quietly(events.xmed.test, name, "g", rng=0, n_resamples=299, **options)
        assert row["statistic"] == pytest.approx(alone.statistic, rel=1e-9)
        assert (row["domain_start"], row["domain_stop"]) == alone.domain
        hits = np.flatnonzero(alone.null_distribution >= alone.statistic)
        expected = alone.pvalue, len(alone.null_distribution)
        if len(hits) >= 10 and alone.pvalue_error:
            expected = 10 / (hits[9] + 1), hits[9] + 1
        assert (row["pvalue"], row["n_resamples"]) == expected


def test_resamples_that_are_shared_among_jobs_are_the_same_ones():
    cohort = xmed.simulate(60, 60, rng=0)
    in_y = np.repeat(cohort["group"].values == "y", cohort["rowsize"].values)
    cohort = cohort.assign({f"plus {s}": cohort["value"] + s * in_y for s in np.arange(2, 10) / 10})
    found = xmed.screen(cohort, group="group", n_resamples=9999, rng=0)
    assert found["n_resamples"].to_series().between(1025, 9998).any()
    for name, row in found.to_dataframe().droplevel("group").groupby("outcome").first().iterrows():
        alone = cohort.xmed.test(name, "group", n_resamples=9999, rng=0)
        hits = 1 + np.flatnonzero(alone.null_distribution >= alone.statistic)
        assert row["pvalue"] == (10 / hits[9] if len(hits) >= 10 else alone.pvalue)


def test_ranking_adjustment_and_reasons(screened):
    assert screened["outcome"].values[[0, -1]].tolist() == ["=1+1", "lopsided"]
    assert "has 1 subject" in screened["reason"].values[-1]
    assert screened["n_subjects_in_group"].sel(outcome="rare").values.tolist() == [12, 12]
    tested = screened.isel(outcome=slice(-1))
    np.testing.assert_allclose(tested["pvalue_bh"], false_discovery_control(tested["pvalue"]))
    assert tested["pvalue_holm"][0] == pytest.approx(5 / 1000)


def test_columns_are_screened_like_codes(pbc):
    found = xmed.screen(pbc, ["chol", "bili"], "trt", rng=0)
    alone = pbc.xmed.test("chol", "trt", n_resamples=1)
    assert found["statistic"].sel(outcome="chol") == pytest.approx(alone.statistic)
    assert sorted(found["outcome"].values) == ["bili", "chol"]


def test_a_cap_that_is_too_small_warns(events):
    with pytest.warns(xmed.XmedWarning, match="too small.*at least 100"):
        xmed.screen(events, group="g", n_resamples=49, rng=0)


def test_nothing_testable(events, tmp_path):
    with pytest.warns(xmed.XmedWarning, match="No outcome could be tested"):
        found = xmed.screen(events, group="g", min_subjects=500)
    found.xmed.report(tmp_path / "report.html")
    assert "Fewer than 500" in (tmp_path / "report.html").read_text()


def test_the_store_is_read_once(events):
    reads = []

    def counted(block):
        reads.append(len(block))
        return block

    lazy = events["value"].chunk(obs=500).data.map_blocks(counted, meta=np.empty(0))
    quietly(xmed.screen, events.assign(value=("obs", lazy)), group="g", rng=0, n_resamples=99)
    assert sum(reads) == events.sizes["obs"]


def test_a_formula_stays_text_in_csv(screened, tmp_path):
    screened.xmed.to_table(tmp_path / "table.csv")
    with open(tmp_path / "table.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    assert rows[0]["outcome"] == "'=1+1"
    np.testing.assert_allclose(
        [float(row["statistic"] or "nan") for row in rows], screened["statistic"]
    )
    screened.xmed.to_table(tmp_path / "table.parquet")
    assert pd.read_parquet(tmp_path / "table.parquet")["outcome"][0] == "=1+1"


def test_round_trip(screened, tmp_path):
    screened.xmed.to_zarr(tmp_path / "screen.zarr")
    xr.testing.assert_equal(xmed.open_result(tmp_path / "screen.zarr"), screened)


def test_mimic_with_sex_shuffled(shared, tmp_path):
    folder = shared / "data" / "meds_mimic_iv_demo"
    cohort = quietly(xmed.ingest, folder, tmp_path / "mimic.zarr", preset="meds", origin="first")
    shuffled = np.random.default_rng(0).permutation(cohort["GENDER"].values)
    found = quietly(
        xmed.screen, cohort.assign(sex=("subject", shuffled)), group="sex", min_subjects=40, rng=0
    )
    assert found["pvalue"].count() == 254
    assert (found["pvalue_holm"] > 0.05).sum() == 254
