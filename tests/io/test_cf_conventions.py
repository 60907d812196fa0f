"""netCDF files are read as the CF conventions say."""

import netCDF4
import numpy as np
import pytest
import xarray as xr

import xmed

DATED = {"units": "days since 2020-01-01"}
pytestmark = pytest.mark.filterwarnings("ignore:Values outside")


@pytest.fixture
def stations(tmp_path):
    """Write two stations of three readings. A variable is (numbers as stored, attributes)."""

    def saved(name="a.nc", ids=(10, 20), sizes=(3, 3), **variables):
        variables = {"time": (np.tile([0.0, 1, 2], 2), {}), **variables}
        own = {"row_size": (np.int32(sizes), {"sample_dimension": "obs"})}
        if ids:
            own["sid"] = np.int32(ids), {"cf_role": "timeseries_id", "_FillValue": -1}
        with netCDF4.Dataset(tmp_path / name, "w") as file:
            for dim, group, size in (("station", own, len(sizes)), ("obs", variables, 6)):
                file.createDimension(dim, size)
                for key, (data, attrs) in ((k, v) for k, v in group.items() if v):
                    data, attrs = np.asarray(data), dict(attrs)
                    fill = attrs.pop("_FillValue", None)
                    variable = file.createVariable(key, data.dtype, dim, fill_value=fill)
                    variable.set_auto_maskandscale(False)
                    variable[:] = data
                    variable.setncatts(attrs)
        return tmp_path / name

    return saved


PACKED = {"scale_factor": np.float32(0.1), "add_offset": np.float32(20)}
SIX = (np.arange(6.0), {})


@pytest.mark.parametrize(
    ("kind", "odd", "attrs"),
    [
        ("f4", netCDF4.default_fillvals["f4"], {}),
        ("f8", netCDF4.default_fillvals["f8"], {"missing_value": -1.0}),
        ("i4", netCDF4.default_fillvals["i4"], {}),
        ("i2", netCDF4.default_fillvals["i2"], PACKED),
        ("f4", -999, {"valid_range": np.float32([0, 50])}),
        ("f4", -999, {"valid_min": np.float32(1)}),
        ("f4", 51, {"valid_max": np.float32(6)}),
        ("i2", 7, {"valid_range": np.int16([1, 6]), **PACKED}),
        ("i2", -9, {"_FillValue": -9, **PACKED}),
        ("i2", -8, {"missing_value": np.int16([-9, -8])}),
        ("i1", -2, {"_Unsigned": "true", "valid_max": np.int8(-3)}),
    ],
)
@pytest.mark.filterwarnings("ignore::xarray.SerializationWarning")
def test_missing_values_are_those_of_netcdf4(kind, odd, attrs, stations):
    path = stations(temp=(np.array([1, odd, 3, 4, 5, 6], kind), attrs))
    with netCDF4.Dataset(path) as file:
        expected = file["temp"][:].astype(float).filled(np.nan)
    assert np.isnan(expected).tolist() == [False, True, False, False, False, False]
    with xr.open_dataset(path) as decoded:
        for source in (path, decoded):
            np.testing.assert_allclose(xmed.from_xarray(source).temp, expected, rtol=1e-6)


def test_values_out_of_range_are_counted(stations, read):
    path = stations(temp=([1.0, -999, 3, 4, 99, 6], {"valid_range": [0.0, 50]}))
    with pytest.warns(xmed.XmedWarning, match="valid range .* 2 in 'temp'"):
        read(path, block_size=2)


def test_a_time_that_was_never_written(stations):
    path = stations(time=([0, 1, netCDF4.default_fillvals["f8"], 0, 1, 2], DATED), temp=SIX)
    np.testing.assert_array_equal(xmed.from_xarray(path, origin="first").time[:3], [0, 1, np.nan])


@pytest.mark.filterwarnings("ignore::xarray.SerializationWarning")
def test_dates_past_2262(stations):
    path = stations(time=([0.0, 1, 2] * 2, {"units": "days since 2300-01-01"}), temp=SIX)
    assert xmed.from_xarray(path, origin="2300-01-02").time.values.tolist() == [-1, 0, 1] * 2


def test_units_alone_make_a_variable_time(stations):
    pressure = (np.arange(120.0, 126), {"units": "mmHg"})
    path = stations(time=None, pressure=pressure, visit_date=([0.0, 1, 2] * 2, DATED))
    with xr.open_dataset(path) as decoded:
        for source in (path, decoded):
            cohort = xmed.from_xarray(source, origin="first")
            assert cohort.time.long_name == "visit_date"
            assert set(cohort.data_vars) == {"rowsize", "time", "pressure"}
    for others in ({}, dict.fromkeys(["drawn", "reported"], (np.arange(6.0), DATED))):
        with pytest.raises(xmed.InputError, match="--time"):
            xmed.from_xarray(stations("b.nc", time=None, pressure=pressure, **others))


def test_times_are_converted_and_not_relabelled(stations, read, tmp_path):
    path = stations(time=([0.0, 24, 48] * 2, {"units": "hours"}), temp=SIX)
    assert xmed.from_xarray(path).time.attrs["units"] == "hour"
    assert xmed.from_xarray(path, time_unit="day").time.values.tolist() == [0, 1, 2] * 2
    stations("b.nc", (30, 40), time=([0.0, 1, 2] * 2, {"units": "days"}), temp=SIX)
    cohort = read(tmp_path / "?.nc", origin="first")
    assert (cohort.time.values.tolist(), cohort.time.units) == ([0, 1, 2] * 4, "day")


def test_other_units_must_agree(stations, load, tmp_path):
    def pooled(attrs, **others):
        stations("b.nc", (30, 40), temp=(np.arange(6.0), attrs), **others)
        return load(tmp_path / "?.nc")

    stations(temp=(np.arange(6.0), {"units": "degC"}))
    assert pooled({"units": "degree_Celsius"}).temp.units == "degC"
    with pytest.raises(xmed.InputError, match=r"'temp' is in 'K' in .*b.nc, but in 'degC'"):
        pooled({"units": "K"})
    with pytest.warns(xmed.XmedWarning, match="'temp' has no unit in a file"):
        assert "b.nc" in pooled({}).attrs["notes"]
    stations(time=(np.arange(6.0), {"units": "m"}), temp=SIX)
    with pytest.raises(xmed.InputError, match="'time' is in 'days'"):
        pooled({}, time=(np.arange(6.0), {"units": "days"}))


def test_files_without_ids_are_not_merged_by_position(stations, load, tmp_path):
    assert load(stations(ids=None, temp=SIX)).subject.values.tolist() == [0, 1]
    stations("b.nc", ids=None, temp=SIX)
    with pytest.raises(xmed.InputError, match=r"a\.nc has no ids"):
        load(tmp_path)


def test_an_unused_instance_is_no_subject(stations):
    path = stations(ids=(10, -1, 20, -1), sizes=(3, 0, 3, 0), temp=SIX)
    assert xmed.from_xarray(path).subject.values.tolist() == [10, 20]
    with pytest.raises(xmed.InputError, match="'sid' has no subject id"):
        xmed.from_xarray(stations("b.nc", ids=(10, -1), temp=SIX))
    grid = xr.Dataset({"z": (("n", "time"), [[1, 2], [np.nan] * 2]), "id": ("n", ["a", ""])})
    assert xmed.from_xarray(grid).subject.values.tolist() == ["a"]


@pytest.mark.parametrize("role", [{"cf_role": "timeseries_id"}, {}])
def test_arrays_with_readings_along_the_first_dimension(role):
    dims = ("row", "column") if role else ("obs", "station")
    dataset = xr.Dataset(
        {
            "time": (dims, [[0, 0], [1, 2], [3, 4]]),
            "temp": (dims, [[1.0, 4], [2, 5], [3, 6]]),
            "name": (dims[1], ["a", "b"], role),
        }
    )
    cohort = xmed.from_xarray(dataset)
    assert cohort.rowsize.values.tolist() == [3, 3]
    assert cohort.temp.values.tolist() == [1, 2, 3, 4, 5, 6]
    assert cohort.time.values.tolist() == [0, 1, 3, 0, 2, 4]


@pytest.mark.parametrize(("name", "attrs"), [("time_bnds", {}), ("edges", {"bounds": "edges"})])
def test_bounds_are_never_outcomes(name, attrs):
    dataset = xr.Dataset(
        {name: (("time", "nv"), [[0, 1], [1, 2], [2, 3]]), "z": (("id", "time"), np.eye(3))},
        {"time": ("time", [0.5, 1.5, 2.5], attrs)},
    )
    assert set(xmed.from_xarray(dataset).data_vars) == {"rowsize", "time", "z"}
    with pytest.raises(xmed.InputError, match="holds bounds"):
        xmed.from_xarray(dataset, values=name)


def test_other_calendars_are_read_as_dates_or_as_numbers(stations):
    path = stations(time=([0.0, 1, 2] * 2, DATED | {"calendar": "360_day"}), temp=SIX)
    assert xmed.from_xarray(path, origin="first").time.values.tolist() == [0, 1, 2] * 2
    assert xmed.from_xarray(path).time.origin == "1970-01-01 in the 360_day calendar"
    with xr.open_dataset(path, decode_times=False) as numbers:
        assert xmed.from_xarray(numbers).time.values.tolist() == [0, 1, 2] * 2
