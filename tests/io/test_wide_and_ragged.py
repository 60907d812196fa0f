import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xmed

GRID = np.array([[1, np.nan, 3], [np.nan] * 3, [4, 5, 6]])


def assert_is_grid(cohort, value="value", times=(0, 6, 12)):
    assert cohort.rowsize.values.tolist() == [2, 0, 3]
    assert cohort[value].values.tolist() == [1, 3, 4, 5, 6]
    assert cohort.time.values.tolist() == [times[0], times[2], *times]


@pytest.mark.parametrize(
    ("headings", "times"),
    [
        ([0, 6, 12], (0, 6, 12)),
        (["z_0", "Z 6", "z.12"], (0, 6, 12)),
        (["y1", "y2", "y3"], (1, 2, 3)),
        (["Week 0", "Week 1", "Week 2"], (0, 7, 14)),
    ],
)
def test_wide_headings(headings, times):
    table = pd.DataFrame(GRID, columns=headings).assign(arm=list("aba"))
    cohort = xmed.from_dataframe(table, wide=True, values="z", covariates="arm")
    assert_is_grid(cohort, "z", times)
    assert cohort.arm.values.tolist() == list("aba")


def test_a_wide_file_with_ids_and_two_outcomes(write, read):
    path = write("id,a_0,a_6,b_6\nq,1,2,3\np,4,,\n")
    cohort = read(path, ["a", "b"], subject="id", wide=True, block_size=1)
    assert cohort.a.values.tolist() == [4, 1, 2]
    np.testing.assert_array_equal(cohort.b, [np.nan, np.nan, 3])


def test_wide_problems_name_the_column(write, read):
    with pytest.raises(xmed.InputError, match="Column '6' has 'x' in line 3"):
        read(write("0,6\n1,2\n3,x\n"), "z", wide=True)
    with pytest.warns(xmed.XmedWarning, match="not times: 'baseline'"):
        read(write("baseline,6,12\n1,2,3\n"), wide=True)
    with pytest.raises(xmed.InputError, match=r"No columns .* are times"):
        read(write("a,b\n1,2\n"), wide=True)


def test_strawberry_matches_pandas(shared, read):
    table = pd.read_csv(path := shared / "data" / "strawberry.csv")
    cohort = read(path, covariates="class", wide=True, block_size=None)
    np.testing.assert_allclose(cohort.value, table.iloc[:, 1:].to_numpy().ravel(), rtol=1e-12)
    np.testing.assert_array_equal(cohort.time, np.tile(np.arange(1, 236), 983))
    np.testing.assert_array_equal(cohort["class"], table["class"])


@pytest.mark.parametrize("lazy", [False, True])
def test_a_dataarray_with_gaps(lazy):
    coords = {"patient": list("abc"), "time": [0, 6, 12], "arm": ("patient", [1, 2, 1])}
    array = xr.DataArray(GRID, coords, ("patient", "time"))
    for each in (array, array.T):
        cohort = xmed.from_xarray(each.chunk(2) if lazy else each)
        assert_is_grid(cohort)
        assert cohort.subject.values.tolist() == list("abc")
        assert cohort.arm.values.tolist() == [1, 2, 1]


def test_arrays_with_other_dimensions_and_own_times():
    array = xr.DataArray(GRID, dims=("who", "visit"))
    assert_is_grid(xmed.from_xarray(array, subject="who"), times=(0, 1, 2))
    dataset = xr.Dataset({"z": array, "age": array * 10})
    assert xmed.from_xarray(dataset, time="age").time.values.tolist() == [10, 30, 40, 50, 60]
    with pytest.raises(xmed.InputError, match="--time"):
        xmed.from_xarray(array)


@pytest.fixture
def drifters():
    return xr.Dataset(
        {"rowsize": ("traj", [1, 2]), "sst": ("obs", [1.0, 2, 3], {"units": "K"})},
        {"id": ("traj", [9, 4]), "time": ("obs", pd.date_range("2020-01-01", periods=3))},
    )


@pytest.mark.parametrize("form", ["memory", "indexed", "nc", "zarr"])
def test_ragged_datasets(form, drifters, tmp_path):
    source = drifters if form == "memory" else tmp_path / f"drifters.{form}"
    if form == "indexed":
        index = ("obs", [0, 1, 1], {"instance_dimension": "traj"})
        source = drifters.drop_vars("rowsize").assign(index=index).isel(obs=[2, 0, 1])
    elif form == "nc":
        drifters.to_netcdf(source)
    elif form == "zarr":
        drifters.to_zarr(source, consolidated=False)
    cohort = xmed.from_xarray(source, origin="first")
    assert cohort.subject.values.tolist() == [4, 9]
    assert cohort.time.values.tolist() == [0, 1, 0]
    assert cohort.sst.values.tolist() == [2, 3, 1]
    assert cohort.sst.attrs == {"units": "K"}
    with xmed.set_options(block_size=2):
        assert xmed.ingest(source, tmp_path / "store", origin="first").compute().identical(cohort)


@pytest.mark.parametrize("rowsize", [[1, 1], [2, 2]])
def test_row_sizes_that_do_not_add_up_are_refused(drifters, rowsize):
    broken = drifters.assign(rowsize=("traj", rowsize, {"sample_dimension": "obs"}))
    with pytest.raises(xmed.InputError, match="do not account for the 3 readings"):
        xmed.from_xarray(broken, origin="first")


@pytest.mark.parametrize("name", ["Temperature", "Salinity", "Oxygen"])
def test_ocean_casts_match_xarray(shared, read, name):
    path = shared / "data" / "netcdf" / "wod_osd_contiguous.nc"
    cohort = read(path, name, "country", block_size=100)
    with xr.open_dataset(path) as raw:
        own, depths = (raw[f"{n}_row_size"].fillna(0).values.astype(int) for n in (name, "z"))
        columns = {"id": np.repeat(raw.wod_unique_cast.values, own), "value": raw[name].values}
        expected = pd.DataFrame({**columns, "z": raw.z.values[np.repeat(own > 0, depths)]})
    expected = expected.sort_values(["id", "z", "value"])
    assert cohort.sizes["subject"] == 105
    assert cohort.time.attrs == {"long_name": "z", "units": "m"}
    np.testing.assert_array_equal(np.repeat(cohort.subject.values, cohort.rowsize), expected.id)
    np.testing.assert_array_equal(cohort.time, expected.z)
    np.testing.assert_array_equal(cohort[name], expected.value)


def test_indexed_moorings_match_xarray(shared):
    path = shared / "data" / "netcdf" / "imos_nrsrot_hourly_indexed.nc"
    cohort = xmed.from_xarray(path, subject="instrument_index", values="TEMP", origin="first")
    with xr.open_dataset(path) as raw:
        table = raw[["instrument_index", "TEMP"]].to_dataframe()
    np.testing.assert_array_equal(cohort.rowsize, table.groupby("instrument_index").size())
    np.testing.assert_array_equal(cohort.TEMP, table.sort_values(["instrument_index", "TIME"]).TEMP)


def test_a_wrong_sample_dimension_loads_with_a_warning(shared):
    path = shared / "data" / "netcdf" / "spotter_contiguous_nonconforming.nc"
    with pytest.warns(xmed.XmedWarning, match="Used 'index'"):
        cohort = xmed.from_xarray(path, origin="calendar")
    assert sorted(cohort.rowsize.values) == [20, 45]
