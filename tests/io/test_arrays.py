"""Outcomes with dimensions of their own: reading, storing and selecting them."""

import json

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

import xmed
from xmed._cli.main import main
from xmed._io.store import arrays

pytest.importorskip("netCDF4")


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(arrays, "CHUNK", 120)
    monkeypatch.setattr(arrays, "_FEWEST_CELLS", 4)
    monkeypatch.setattr(arrays, "BLOCK", 150)


def field():
    """Neither its members nor its times are in the cohort's order."""
    values = np.random.default_rng(0).normal(size=(11, 4, 3, 5)).astype("f4")
    values[:, :, 0, 0] = values[3, 1, 2] = np.nan
    coords = {
        "member": [f"m{at}" for at in range(11)],
        "time": [2, 0, 1, 5],
        "arm": ("member", list("ababababab" + "a")),
        "lat": ("lat", [10.5, 0.1, -10.0], {"units": "degrees_north"}),
        "area": (("lat", "x"), np.arange(15.0).reshape(3, 5)),
    }
    attrs = {"units": "K", "long_name": "air temperature"}
    return xr.Dataset({"tas": (("member", "time", "lat", "x"), values, attrs)}, coords)


def panel():
    rng = np.random.default_rng(1)
    rows = rng.permutation(36)
    coords = {
        "patient": ("sample", rows // 3),
        "week": ("sample", rows % 3 * 4),
        "arm": ("sample", np.where(rows // 3 % 2, "drug", "placebo")),
        "plate": ("sample", rng.integers(3, size=36)),
        "protein": ["IL6", "TNF", "CRP", "IL8", "ALB"],
    }
    return xr.Dataset({"npx": (("protein", "sample"), rng.normal(size=(5, 36)))}, coords)


def readings_of(cohort, data, name):
    """What the source holds for each of the cohort's rows, looked up by plain xarray."""
    member = xr.DataArray(cohort.subject.values.repeat(cohort.rowsize), dims="obs")
    time = xr.DataArray(cohort.time.values, dims="obs")
    return data[name].sel(member=member, time=time).transpose(*cohort[name].dims).values


def as_source(data, kind, folder):
    if kind == "memory":
        return data
    if kind == "dask":
        return data.chunk(dict.fromkeys(data.dims, 2))
    if kind == "zarr":
        data = data.assign_coords(
            {n: c.astype(object) for n, c in data.coords.items() if c.dtype.kind == "U"}
        )
        data.assign(tas=data.tas.variable.chunk(3)).to_zarr(folder / "in.zarr", consolidated=False)
        return folder / "in.zarr"
    data.to_netcdf(folder / "in.nc")
    return xr.open_dataset(folder / "in.nc") if kind == "opened" else folder / "in.nc"


@pytest.mark.parametrize("kind", ["memory", "dask", "netcdf", "zarr", "opened"])
def test_a_field_keeps_its_values_coordinates_and_attributes(kind, tmp_path):
    data = field().transpose("lat", "time", "member", "x")
    source = as_source(data, kind, tmp_path)
    cohort, stored = xmed.from_xarray(source), xmed.ingest(source, tmp_path / "out.zarr")
    assert (cohort.tas.chunks is None) == (kind == "memory")
    assert cohort.tas.dims == ("obs", "lat", "x") and cohort.tas.dtype == np.float32
    assert cohort.tas.attrs == data.tas.attrs and cohort.lat.attrs == data.lat.attrs
    assert cohort.rowsize.values.tolist() == [4] * 11
    np.testing.assert_array_equal(cohort.tas, readings_of(cohort, data, "tas"))
    np.testing.assert_array_equal(cohort.area, data.area)
    xr.testing.assert_identical(stored.compute(), cohort.compute())
    assert min(stored.tas.data.numblocks) > 1


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.permutations(["member", "time", "lat", "x"]), st.lists(st.integers(2, 6), min_size=4))
def test_any_order_of_dimensions_and_any_chunks_give_the_same_readings(order, sizes):
    data = field().transpose(*order)
    cohort = xmed.from_xarray(data.chunk(dict(zip(order, sizes, strict=False))))
    np.testing.assert_array_equal(cohort.tas, readings_of(cohort, data, "tas"))


def test_no_value_of_a_dask_array_is_computed():
    def fail(block):
        raise AssertionError

    data = field()
    data["tas"] = data.tas.copy(
        data=data.tas.chunk(time=1).data.map_blocks(fail, meta=data.tas.data)
    )
    assert xmed.from_xarray(data).xmed.sel(arm="a").sel(lat=0.1).tas.shape == (24, 5)


@pytest.mark.parametrize("kind", ["memory", "netcdf"])
def test_a_cell_of_a_panel_is_the_cohort_of_its_table(kind, tmp_path):
    data, options = panel(), {"subject": "patient", "time": "week", "where": "plate < 2"}
    source = as_source(data, kind, tmp_path)
    table = data.sel(protein="CRP", drop=True).to_dataframe()
    expected = xmed.from_dataframe(table, values="npx", covariates="arm", **options)
    for cohort in (
        xmed.from_xarray(source, **options),
        xmed.ingest(source, tmp_path / "s", **options),
    ):
        assert cohort.plate.dims == ("obs",)
        cell = cohort.drop_vars("plate").sel(protein="CRP", drop=True)
        xr.testing.assert_equal(cell.compute(), expected)


def test_a_sample_sheet_may_keep_its_pandas_types():
    data, types = panel(), {"patient": "category", "week": "Int64", "arm": "string"}
    sheet = data.drop_dims("protein").to_dataframe().astype(types)
    typed = data.assign_coords({name: ("sample", column) for name, column in sheet.items()})
    xr.testing.assert_identical(*(xmed.from_xarray(each, time="week") for each in (typed, data)))


def test_samples_with_no_time_named_are_not_taken_for_a_grid():
    with pytest.raises(xmed.InputError, match=r"orders the readings with --time.*'week'"):
        xmed.from_xarray(panel(), subject="patient")
    with pytest.raises(xmed.InputError, match=r"holds the subjects.*'draw'"):
        xmed.from_xarray(field().rename(member="draw"))


def test_a_file_for_each_member(tmp_path):
    data = field().isel(member=[0, 1, 2])
    for at in range(3):
        data.isel(member=[at]).to_netcdf(tmp_path / f"{2 - at}.nc")
    for cohort in (
        xmed.from_xarray(tmp_path / "*.nc"),
        xmed.ingest(tmp_path / "*.nc", tmp_path / "s"),
    ):
        np.testing.assert_array_equal(cohort.tas, readings_of(cohort, data, "tas"))
    for at in range(3):
        data.isel(member=at).to_netcdf(tmp_path / f"{at}.nc4")
    scalar = xmed.from_xarray(tmp_path / "*.nc4", subject="member")
    assert scalar.tas.chunks and scalar.equals(cohort)
    for at in range(3):
        data.isel(member=at).expand_dims("member").to_netcdf(tmp_path / f"one{at}.nc4")
    assert xmed.from_xarray(tmp_path / "one*.nc4").equals(cohort)  # whose arm is a scalar
    field().isel(member=[5], lat=[1, 0, 2]).to_netcdf(tmp_path / "3.nc")
    with pytest.raises(xmed.InputError, match=r"other cells in .*3\.nc.*'lat' differs"):
        xmed.from_xarray(tmp_path / "*.nc")


@pytest.mark.parametrize("lat", [[2, 1, 0], [0, 1]])
def test_a_file_for_each_variable_must_have_the_same_cells(lat, tmp_path):
    field().assign_coords(height=2).to_netcdf(tmp_path / "a.nc")
    wind = field().rename(tas="wind").assign_coords(height=10)
    wind.to_netcdf(tmp_path / "b.nc")
    cohort = xmed.from_xarray(tmp_path / "*.nc")
    assert cohort.wind.count() == cohort.tas.count() and "height" not in cohort.coords
    wind.isel(lat=lat).to_netcdf(tmp_path / "c.nc")
    with pytest.raises(xmed.InputError, match=r"c\.nc than 'tas' has in .*'lat' differs"):
        xmed.from_xarray(tmp_path / "[ac].nc")


def test_packed_values_and_marks_of_missing_are_decoded(tmp_path):
    data = field()
    data.tas[0, 0, 1, 1], data.tas[0, 1, 1, 1] = 0.5, 30
    data.tas.attrs["valid_max"] = np.int16(80)
    packing = {"dtype": "i2", "scale_factor": 0.25, "_FillValue": -99}
    data.to_netcdf(tmp_path / "in.nc", encoding={"tas": packing})
    with pytest.warns(xmed.XmedWarning, match="valid range were treated as missing: 1 in"):
        cohort = xmed.ingest(tmp_path / "in.nc", tmp_path / "s", missing=0.5)
    expected = np.round(readings_of(cohort, data, "tas") * 4) / 4
    np.testing.assert_array_equal(
        cohort.tas, np.where(np.isin(expected, [0.5, 30]), np.nan, expected)
    )


def test_the_first_reading_is_the_first_with_a_value_in_some_cell():
    data = field().sortby("time")
    data.tas[0, :2] = np.nan
    cohort = xmed.from_xarray(data.chunk(lat=1), origin="first")
    assert cohort.time.values[:6].tolist() == [0, 3, 0, 1, 2, 5]


@pytest.mark.parametrize("kind", ["memory", "netcdf"])
@pytest.mark.parametrize(("calendar", "days"), [("360_day", 360), ("noleap", 365)])
def test_times_follow_a_models_calendar(calendar, days, kind, tmp_path):
    dates = xr.date_range("0850-01-01", periods=4, freq="YS", calendar=calendar)
    data = field().assign_coords(time=dates, x=dates[[0, 1, 2, 3, 3]].shift(1, "D"))
    source = as_source(data, kind, tmp_path)
    assert xmed.from_xarray(source, origin="first").time[:3].values.tolist() == [0, days, 2 * days]
    cohort = xmed.ingest(source, tmp_path / "s", origin="0851-01-01", time_unit="year")
    np.testing.assert_allclose(cohort.time[:4], [-1, 0, 1, 2], atol=1e-12)
    assert cohort.x.values.tolist() == data.x.values.tolist()


def test_what_is_no_outcome_is_named():
    data = field().assign(observed=lambda data: data.tas.mean("member"))
    with pytest.warns(xmed.XmedWarning, match=r"Left out 'observed\(time, lat, x\)'"):
        xmed.from_xarray(data)


def test_subjects_are_selected_and_saved_with_their_cells(tmp_path):
    data = field()
    xmed.ingest(data, tmp_path / "all").xmed.sel(arm="b").isel(x=2).xmed.to_zarr(tmp_path / "b")
    cohort = xmed.open_cohort(tmp_path / "b")
    assert cohort.sizes["subject"] == 5 and cohort.area.dims == ("lat",)
    np.testing.assert_array_equal(cohort.tas, readings_of(cohort, data.isel(x=2), "tas"))
    cohort.load().to_netcdf(tmp_path / "ragged.nc")
    xr.testing.assert_equal(xmed.from_xarray(tmp_path / "ragged.nc").compute(), cohort)


@pytest.mark.parametrize("damage", ["lost", "changed"])
def test_damage_to_a_chunk_of_cells_is_noticed(damage, tmp_path):
    cohort = xmed.ingest(field(), tmp_path / "s")
    chunk = tmp_path / "s" / "tas" / "c" / "1" / "2" / "1"
    content = chunk.read_bytes()
    chunk.unlink() if damage == "lost" else chunk.write_bytes(content[:20] + b"x" + content[21:])
    with pytest.raises(xmed.InputError, match="is damaged"):
        cohort.tas.compute()


def test_many_columns_share_one_array(tmp_path, monkeypatch):
    monkeypatch.setattr(arrays, "CHUNK", 1000)
    monkeypatch.setattr(arrays, "_FEWEST_CELLS", 50)
    rng = np.random.default_rng(2)
    table = (
        pd.DataFrame(rng.normal(size=(30, 110))).add_prefix("p").rename(columns={"p7": "column"})
    )
    table = table.assign(id=rng.permutation(30) // 2, day=rng.random(30))
    expected = xmed.from_dataframe(table, subject="id", time="day")
    with xmed.set_options(block_size=12):
        stored = xmed.ingest(table, tmp_path / "a", subject="id", time="day")
    expected.xmed.to_zarr(tmp_path / "b")
    stored.assign(p3=stored.p3 * 1).xmed.to_zarr(tmp_path / "c")
    for name in "abc":
        assert len(list((tmp_path / name).iterdir())) == 6
        cohort = xmed.open_cohort(tmp_path / name)
        xr.testing.assert_identical(cohort.compute(), expected)
        assert list(cohort) == list(expected)
    chosen = stored.assign(p3=stored.p3.copy(data=-stored.p3.data)).xmed.isel([1, 9]).compute()
    xr.testing.assert_identical(chosen, expected.assign(p3=-expected.p3).xmed.isel([1, 9]))
    with dask.config.set(scheduler="synchronous"):
        xr.testing.assert_equal(xmed.from_xarray(tmp_path / "a", values="p9").p9, expected.p9)


def run(*arguments):
    return CliRunner().invoke(main, [str(each) for each in arguments])


@pytest.mark.filterwarnings("ignore:.*subjects")
def test_the_commands_describe_and_select_cells(tmp_path):
    data, path = field(), tmp_path / "in.nc"
    data.to_netcdf(path)
    [outcome] = json.loads(run("info", path, "--json").stdout)["outcomes"]
    assert outcome["dimensions"] == {"lat": 3, "x": 5} and outcome["empty_cells"] == 1
    assert outcome["readings"] == data.tas.count()
    assert (
        "tas (lat: 2, x: 5)" in run("ingest", path, tmp_path / "s", "--select=lat=-10:0.1").stdout
    )
    test = ["test", tmp_path / "s", "--value=tas", "--group=arm", "--method=score", "--json"]
    alone = xmed.from_xarray(data.isel(lat=1, x=3))
    found = json.loads(run(*test, "--select=lat=0.1", "--select=x=3").stdout)
    assert found["pvalue"] == xmed.score_test(alone, "tas", "arm").pvalue
    assert "Select one, as with cohort.sel(lat=0.1, x=0)" in run(*test).output
    assert "There is no lat '3'" in run(*test, "--select=lat=3").output
