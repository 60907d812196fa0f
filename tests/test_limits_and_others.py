"""Stated limits, and what other programs make of our output."""

import json
import os
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from helpers import cohort_of, quietly

import xmed
from xmed._cli.main import main


def table(n_groups=2, n_visits=4, each=6):
    ids = np.arange(n_groups * each).repeat(n_visits)
    columns = {"id": ids, "t": np.arange(len(ids)) % n_visits, "g": ids % n_groups}
    return pd.DataFrame(columns).assign(z=np.random.default_rng(0).normal(size=len(ids)))


def test_too_many_differences_or_times_are_refused_with_a_way_out():
    cohort = cohort_of(table(30, 20, 25))
    with pytest.raises(xmed.InputError, match="580 differences"):
        xmed.estimate(cohort, "z", "g")
    assert len(quietly(xmed.estimate, cohort, "z", "g", groups=[0, 1]).means) == 40
    with pytest.raises(xmed.InputError, match="10,000 times"):
        xmed.estimate(cohort_of(table()), "z", "g", at=np.linspace(0, 3, 10_000))


def test_many_covariates_are_warned_of_before_the_work():
    names = [f"x{at}" for at in range(1001)]
    cohort = cohort_of(table()).assign({name: ("subject", np.arange(12.0)) for name in names})
    with pytest.raises(xmed.InputError, match="1,001 covariates"):
        xmed.score_test(cohort, "z", "g", adjust=names)
    with pytest.warns(xmed.XmedWarning, match="a minute or more"), suppress(xmed.InputError):
        xmed.estimate(cohort, "z", "g", adjust=names[:300])


def assert_strict_json(folder):
    files = list(folder.rglob("zarr.json"))
    assert files
    for file in files:
        json.loads(file.read_text(), parse_constant=pytest.fail)


def test_saved_json_has_no_bare_nan(tmp_path):
    cohort = cohort_of(table(each=20))
    for method in (xmed.estimate, xmed.score_test, xmed.med_test):
        quietly(method, cohort, "z", "g").save(tmp_path / "result.zarr")
        assert_strict_json(tmp_path / "result.zarr")
    cohort["z"].attrs["limit"] = np.inf
    cohort.xmed.to_zarr(tmp_path / "cohort.zarr")
    assert_strict_json(tmp_path / "cohort.zarr")
    assert xmed.open_cohort(tmp_path / "cohort.zarr")["z"].attrs["limit"] == np.inf


def test_plain_xarray_sees_a_stores_coordinates_and_writes_it_to_netcdf(tmp_path):
    values = np.random.default_rng(0).normal(size=(6, 3, 2))
    coords = {"time": range(3), "lat": ("station", [10.0, 20.0]), "g": ("member", [*"aaabbb"])}
    data = xr.DataArray(values, coords, ("member", "time", "station"), "z")
    xmed.from_xarray(data, subject="member").xmed.to_zarr(store := tmp_path / "a.zarr")
    plain = xr.open_zarr(store, consolidated=False)
    assert "lat" in plain.coords and "coordinates" not in xmed.open_cohort(store).attrs
    plain.to_netcdf(tmp_path / "a.nc")
    np.testing.assert_array_equal(xmed.from_xarray(tmp_path / "a.nc")["z"], values.reshape(18, 2))


def test_a_heading_is_no_formula(tmp_path):
    coords = {"time": range(3), "=1+1": [1, 2], "g": ("member", np.arange(24) % 2)}
    values = np.random.default_rng(0).normal(size=(24, 3, 2))
    cohort = xmed.from_xarray(xr.DataArray(values, coords, ("member", "time", "=1+1"), "z"))
    quietly(xmed.screen, cohort, group="g", method="score").xmed.to_table(tmp_path / "a.csv")
    assert "'=1+1" in pd.read_csv(tmp_path / "a.csv").columns


def test_a_terminal_that_lacks_a_labels_letters(tmp_path):
    table().replace({"g": {0: "<65", 1: "≥65"}}).to_csv(path := tmp_path / "a.csv", index=False)
    flags = ["--subject", "id", "--time", "t", "--value", "z", "--covariate", "g"]
    done = subprocess.run(
        [sys.executable, "-m", "xmed", "info", path, *flags],
        env=os.environ | {"PYTHONIOENCODING": "cp1252"},
        capture_output=True,
        check=False,
    )
    assert done.returncode == 0 and rb"\u226565" in done.stdout


def test_a_changing_covariate_is_checked_for_damage_and_is_no_cluster(tmp_path):
    cohort = cohort_of(table().assign(ward=lambda each: each.t // 2 + each.id), ["g", "ward"])
    with pytest.raises(xmed.InputError, match="A cluster holds whole subjects") as refusal:
        xmed.estimate(cohort, "z", "g", cluster="ward")
    assert "xmed estimate" not in str(refusal.value)
    cohort.xmed.to_zarr(store := tmp_path / "a.zarr")
    (store / "ward/c/0").write_bytes((store / "ward/c/0").read_bytes()[:-1])
    done = CliRunner().invoke(main, ["info", str(store)])
    assert done.exit_code == 2 and "'ward'" in done.stderr
