"""A short path through every dependency. CI also runs it on their lowest versions, alone."""

import json

import dask.dataframe
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from distributed import Client
from helpers import PBC, ROOT, assert_same_test, quietly

import xmed
from xmed._cli.main import main

COLUMNS = {"subject": "id", "time": "day", "values": ["albumin", "bili"], "covariates": "sex"}


def run(cohort, **options):
    return quietly(xmed.med_test, cohort, "albumin", "sex", n_resamples=19, rng=0, **options)


@pytest.fixture(scope="module")
def cohort():
    return xmed.from_dataframe(pd.read_csv(PBC), **COLUMNS)


def test_a_stored_cohort_gives_the_stored_answer():
    stored = ROOT / "tests" / "stored"
    test = xmed.open_cohort(stored / "cohort-v1").xmed.test
    expected = xmed.open_result(stored / "result-v1-checksums")
    assert_same_test(expected, test("value", "group", n_resamples=39, rng=0))


def test_every_route_gives_the_same_cohort(cohort, tmp_path):
    table = pd.read_csv(PBC)
    table.to_parquet(tmp_path / "pbc.parquet")
    for source in (PBC, tmp_path / "pbc.parquet", dask.dataframe.from_pandas(table, npartitions=2)):
        ingested = xmed.ingest(source, tmp_path / "pbc.zarr", overwrite=True, **COLUMNS)
        xr.testing.assert_identical(ingested.compute(), cohort)
    dated = table.assign(day=(pd.Timestamp("2001-01-01") + pd.to_timedelta(table.day, "D")))
    from_dates = xmed.from_dataframe(dated.astype({"day": str}), origin="first", **COLUMNS)
    xr.testing.assert_equal(from_dates, cohort)


def test_on_a_cluster_and_out_of_core(cohort, tmp_path):
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    expected = run(cohort)
    with Client(processes=False, n_workers=1, **local), xmed.set_options(block_size=1000):
        stored = xmed.ingest(PBC, tmp_path / "pbc.zarr", **COLUMNS)
        assert_same_test(expected, run(stored.persist(), checkpoint=tmp_path / "run"))


@pytest.mark.parametrize("name", ["result.nc", "result.zarr"])
def test_the_command_with_its_outputs(cohort, tmp_path, name):
    options = "--subject id --time day --value albumin --group sex --resamples 19 --seed 0 --json"
    outputs = ["--save", tmp_path / name] + ["--report", tmp_path / "a.html"] * name.endswith(".nc")
    outcome = CliRunner().invoke(main, [*map(str, ["test", PBC, *outputs]), *options.split()])
    assert outcome.exit_code == 0, outcome.output
    saved = xmed.open_result(tmp_path / name)
    assert_same_test(run(cohort), saved)
    assert json.loads(outcome.stdout)["pvalue"] == saved.pvalue


def test_a_screen_and_its_table(cohort, tmp_path):
    ranking = quietly(xmed.screen, cohort, group="sex", n_resamples=19, rng=0)
    ranking.xmed.to_table(tmp_path / "ranking.parquet")
    table = pd.read_parquet(tmp_path / "ranking.parquet").set_index("outcome")
    assert table.loc["albumin", "statistic"] == pytest.approx(run(cohort).statistic)


def test_the_score_test_and_its_screen(cohort, tmp_path):
    result = xmed.score_test(cohort, "albumin", "sex", adjust="baseline")
    result.report(tmp_path / "score.html")
    ranking = xmed.screen(cohort, group="sex", method="score", adjust="baseline")
    assert ranking["pvalue"].sel(outcome="albumin").item() == pytest.approx(result.pvalue)


def test_the_estimate_and_a_screen_of_an_array(cohort, tmp_path):
    result = xmed.estimate(cohort, "bili", "sex", scale="log")
    result.report(tmp_path / "estimate.html")
    panel = cohort.assign(panel=cohort["bili"] ** xr.DataArray([1, 2], dims="power"))
    found = xmed.screen(panel, "panel", "sex", method="estimate", scale="log")
    ratio = result.table.query("summary == 'average'")["estimate"].item()
    np.testing.assert_allclose(found["estimate"], [ratio, ratio**2], rtol=1e-6)
