"""Files of each format version open whole. They are never written again."""

import json
import shutil

import pytest
import xarray as xr
from helpers import ROOT, assert_same_test, quietly

import xmed

STORED = ROOT / "tests" / "stored"


def test_the_stored_cohort_gives_the_stored_result():
    cohort = xmed.open_cohort(STORED / "cohort-v1")
    result = xmed.open_result(STORED / "result-v1.nc")
    assert_same_test(result, cohort.xmed.test("value", "group", rng=0, n_resamples=39))
    assert "39 permutations" in repr(result)


def test_a_cohort_of_format_2_has_cells_many_columns_and_a_changing_covariate():
    cohort = xmed.open_cohort(STORED / "cohort-v2")
    assert cohort.npx.sel(protein="TNF").values.tolist() == [1, 3, 5, 7]
    assert cohort.p100.values.tolist() == [100, 101, 102, 103]
    assert cohort.dose.values.tolist() == [0, 5, 0, 0] and cohort.dose.role == "covariate"


def test_a_stored_screen_of_a_field(tmp_path):
    found = xmed.open_result(STORED / "field-screen-v3.nc")
    assert found.effect.dims == ("lat", "lon")
    found.xmed.to_table(tmp_path / "table.csv")
    assert (tmp_path / "table.csv").read_text().splitlines()[1].startswith('"lat=0, lon=30",')


def test_the_stored_screen(tmp_path):
    screen = xmed.open_result(STORED / "screen-v1.nc")
    expected = xmed.open_result(STORED / "result-v1.nc").statistic
    assert screen["statistic"].item() == pytest.approx(expected)
    screen.xmed.report(tmp_path / "report.html")


def test_the_stored_checkpoint_extends(tmp_path):
    folder = shutil.copytree(STORED / "checkpoint-v1", tmp_path / "checkpoint")
    test = xmed.open_cohort(STORED / "cohort-v1").xmed.test
    resumed = test("value", "group", n_resamples=59, checkpoint=folder)
    assert {path.name for path in folder.glob("*.npz")} == {"test-0-40.npz", "test-40-60.npz"}
    assert_same_test(test("value", "group", n_resamples=59, rng=0), resumed)


@pytest.mark.parametrize("case", ["follow-up", "noise", "joint"])
def test_format_1_checkpoints_keep_their_result_where_the_defaults_differ(
    pbc_table, tmp_path, case
):
    stored = json.loads((STORED / "checkpoints-v1-pbc" / "results.json").read_text())[case]
    folder = shutil.copytree(STORED / "checkpoints-v1-pbc" / case, tmp_path / case)
    columns = {"values": ["protime", "albumin"], "covariates": ["trt", "status"]}
    cohort = xmed.from_dataframe(pbc_table, subject="id", time="day", **columns)
    resumed = quietly(xmed.med_test, cohort, **stored["options"], n_resamples=29, checkpoint=folder)
    found = [resumed.statistic, resumed.pvalue, resumed.null_distribution[-1]]
    assert found == pytest.approx([stored[key] for key in ("statistic", "pvalue", "last_resample")])
    assert resumed.pairwise["statistic"].tolist() == pytest.approx(stored["pairs"])
    call = resumed.to_dataset().attrs["call"]
    assert_same_test(resumed, quietly(eval, call, {"xmed": xmed, "cohort": cohort}))


def test_format_2(pbc_table, tmp_path):
    cohort = xmed.from_dataframe(
        pbc_table, subject="id", time="day", values="albumin", covariates="status"
    )
    folder = shutil.copytree(STORED / "checkpoint-v2", tmp_path / "checkpoint")
    resumed = quietly(cohort.xmed.test, "albumin", "status", n_resamples=19, checkpoint=folder)
    assert {path.name for path in folder.glob("test*")} == {"test-0-10.npz", "test-10-20.npz"}
    result, screen = (xmed.open_result(STORED / name) for name in ("result-v2.nc", "screen-v2.nc"))
    assert_same_test(result, resumed)
    assert "taken out" in repr(result)
    assert screen["statistic"].item() == pytest.approx(result.statistic)
    screen.xmed.report(tmp_path / "report.html")


@pytest.mark.parametrize("kind", ["result", "screen"])
def test_format_1_is_upgraded_to_all_that_format_2_holds(kind):
    old, new = (xmed.open_result(STORED / f"{kind}-v{version}.nc") for version in (1, 2))
    old, new = (each if kind == "screen" else each.to_dataset() for each in (old, new))
    assert set(old.attrs) >= set(new.attrs)
    assert set(old.variables) == set(new.drop_dims("pair", errors="ignore").variables)


def test_format_4_and_checkpoint_3(pbc_table, tmp_path):
    columns = {"values": ["albumin", "bili"], "covariates": ["sex", "age"]}
    cohort = xmed.from_dataframe(pbc_table, subject="id", time="day", **columns)
    folder = shutil.copytree(STORED / "checkpoint-v3", tmp_path / "checkpoint")
    options = {"adjust": "age", "domain": (0, 2000), "n_resamples": 19, "checkpoint": folder}
    resumed = quietly(cohort.xmed.test, "albumin", "sex", **options)
    assert {path.name for path in folder.glob("test*")} == {"test-0-10.npz", "test-10-20.npz"}
    result, screen = (xmed.open_result(STORED / name) for name in ("result-v4.nc", "screen-v4.nc"))
    assert_same_test(result, resumed, 1e-7)
    assert result.quantile_differences.shape == (5, 6)
    assert screen["statistic"].sel(outcome="albumin") == pytest.approx(result.statistic)
    screen.xmed.report(tmp_path / "screen.html")


@pytest.mark.parametrize("method", ["", "score-", "estimate-"])
def test_format_4_accounts_for_its_subjects(method, tmp_path):
    xmed.open_result(STORED / f"{method}result-v4.nc").report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "effective sample size" in page and "The crude answer" in page


@pytest.mark.parametrize("method", ["permutation", "score", "estimate"])
def test_a_screens_checkpoint_resumes(method, pbc, tmp_path, monkeypatch):
    folder = shutil.copytree(STORED / "screen-checkpoint-v1" / method, tmp_path / "checkpoint")
    options = {"rng": 0, "n_resamples": 99} if method == "permutation" else {}
    expected = quietly(xmed.screen, pbc, group="trt", method=method, **options)
    monkeypatch.setattr("xmed._screen.run._row", None)  # so that nothing can be tested again
    resumed = quietly(xmed.screen, pbc, group="trt", method=method, checkpoint=folder, **options)
    xr.testing.assert_allclose(resumed, expected, rtol=1e-4)


def test_a_cohort_of_format_3_names_its_coordinates():
    cohort = xmed.open_cohort(STORED / "cohort-v3")
    assert cohort.z.values.tolist() == [[0, 1], [2, 3], [4, 5], [6, 7]]
    assert cohort.coords["lat"].values.tolist() == [10, 20]
