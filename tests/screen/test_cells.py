"""A screen of an outcome with dimensions is a Dataset over them."""

import json

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from scipy.stats import false_discovery_control

import xmed
from xmed._cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::xmed.XmedWarning")


def field():
    """Warmer in one group at lat 0, lon 30, and with land at lat 10, lon 20."""
    values = np.random.default_rng(0).normal(size=(40, 3, 2, 3))
    values[1::2, :, 1, 2] += 2
    values[:, :, 0, 1] = np.nan
    coords = {
        "member": np.arange(40),
        "time": [0, 1, 2],
        "lat": ("lat", [10.0, 0.0], {"units": "degrees_north"}),
        "lon": [10, 20, 30],
        "warm": ("member", np.arange(40) % 2),
        "label": (("lat", "lon"), np.arange(6).reshape(2, 3)),
    }
    return xr.DataArray(values, coords, ("member", "time", "lat", "lon"), "tas")


@pytest.fixture(scope="module")
def cohort():
    return xmed.from_xarray(field())


@pytest.fixture(scope="module")
def found(cohort):
    return xmed.screen(cohort, group="warm", method="score")


def test_each_cell_has_its_own_test_and_land_has_none(cohort, found):
    assert found.pvalue.dims == ("lat", "lon") and found.lat.units == "degrees_north"
    np.testing.assert_array_equal(found.label_, cohort.label)
    for at in ({"lat": 10, "lon": 30}, {"lat": 0, "lon": 10}, {"lat": 0, "lon": 30}):
        alone = xmed.score_test(cohort.sel(at), "tas", "warm")
        assert found.pvalue.sel(at).item() == pytest.approx(alone.pvalue, rel=1e-8)
    assert "lat=0, lon=30" in repr(alone)
    tested = found.pvalue.notnull().values
    assert tested.sum() == 5 and "no numeric readings" in found.reason.sel(lat=10, lon=20).item()
    expected = false_discovery_control(found.pvalue.values[tested])
    np.testing.assert_allclose(found.pvalue_bh.values[tested], expected)


def test_the_papers_test_keeps_the_dimensions_too(cohort):
    found = xmed.screen(cohort, group="warm", n_resamples=19, rng=0)
    alone = xmed.med_test(cohort.sel(lat=10, lon=30), "tas", "warm", n_resamples=1)
    assert found.statistic.sel(lat=10, lon=30).item() == pytest.approx(alone.statistic)
    np.testing.assert_array_equal(found.xmed.plot()[0].get_array(), found.effect_size[::-1])


def test_estimates_keep_the_dimensions_too(cohort):
    found = xmed.screen(cohort, group="warm", method="estimate")
    alone = xmed.estimate(cohort.sel(lat=0, lon=30), "tas", "warm").table.set_index("summary")
    assert found.estimate.sel(lat=0, lon=30).item() == pytest.approx(alone.estimate["average"])
    mesh = found.where(found.pvalue_holm < 0.001).xmed.plot()[0]
    assert mesh.get_array().compressed().tolist() == [found.effect.sel(lat=0, lon=30).item()]


def test_several_outcomes_add_a_dimension_and_a_mixture_is_flat(cohort, found):
    turned = cohort.assign(cold=-cohort.tas.transpose("lon", "obs", "lat"))
    both = xmed.screen(turned, group="warm", method="score")
    assert both.effect.dims == ("outcome", "lat", "lon")
    np.testing.assert_allclose(both.effect.sel(outcome="cold"), -found.effect, atol=1e-9)
    assert "outcome=" in both.xmed.plot()[0].axes.get_title("left")
    plt.close("all")
    mixed = xmed.screen(
        cohort.assign(mean=cohort.tas.mean(["lat", "lon"])), group="warm", method="score"
    )
    assert set(mixed.coords) == {"outcome", "group", "group_position"}
    assert mixed.sizes["outcome"] == 7
    assert mixed.outcome[0] == "tas[lat=0, lon=30]"


@pytest.mark.parametrize("name", ["found.nc", "found.zarr"])
def test_it_is_saved_and_opened_with_its_coordinates(found, name, tmp_path):
    pytest.importorskip("netCDF4")
    dated = found.assign_coords(
        first=("lon", pd.date_range("2020", periods=3)),
        model=("lon", xr.date_range("0850", periods=3, calendar="noleap")),
        lag=("lat", pd.to_timedelta([1, 2], "D")),
    )
    dated.xmed.to_zarr(tmp_path / name)
    xr.testing.assert_identical(xmed.open_result(tmp_path / name), dated)
    dated.where(dated.pvalue_holm < 0.001).xmed.to_zarr(tmp_path / name, overwrite=True)
    xmed.open_result(tmp_path / name).xmed.to_table(tmp_path / "table.csv")
    [row] = pd.read_csv(tmp_path / "table.csv").to_dict("records")
    assert (row["lat"], row["lon"], row["first"]) == (0, 30, "2020-01-03")


def test_what_files_cannot_hold_is_saved_as_text_or_refused(found, tmp_path):
    found.assign_coords(lon=pd.interval_range(0, 3)).xmed.to_zarr(tmp_path / "bins.zarr")
    assert xmed.open_result(tmp_path / "bins.zarr").lon[0] == "(0, 1]"
    with pytest.raises(xmed.InputError, match="slash, as 'm/z' has"):
        found.rename(lon="m/z").xmed.to_zarr(tmp_path / "slash.zarr")
    with pytest.raises(xmed.InputError, match="No cell of this screen is left"):
        found.where(found.pvalue < 0).xmed.report(tmp_path / "none.html")


def test_the_map_puts_each_effect_and_mark_at_its_place(found):
    mesh, dots = found.transpose("lon", ...).xmed.plot()
    np.testing.assert_array_equal(mesh.get_array().filled(np.nan), found.effect.sortby("lat"))
    marked = found.pvalue_bh.to_series().loc[lambda p: p <= 0.05].index
    assert {(y, x) for x, y in dots.get_offsets()} == set(marked)
    line, *_ = found.sel(lat=0).xmed.plot()
    np.testing.assert_array_equal(line.get_xydata().T, [found.lon, found.effect.sel(lat=0)])


def test_the_command_ranks_cells_by_their_coordinates(found, tmp_path):
    pytest.importorskip("netCDF4")
    field().to_netcdf(source := tmp_path / "in.nc")
    command = ["screen", str(source), "--group=warm", "--method=score"]
    outputs = [f"--output={tmp_path}/table.csv", f"--report={tmp_path}/report.html"]
    lines = [
        line.split() for line in CliRunner().invoke(main, command + outputs).stdout.splitlines()
    ]
    heading = next(at for at, words in enumerate(lines) if words[:2] == ["lat", "lon"])
    assert lines[heading + 1][:2] == ["0", "30"]
    table = pd.read_csv(tmp_path / "table.csv")
    assert table["pvalue"][:5].is_monotonic_increasing
    np.testing.assert_allclose(
        table.set_index(["lat", "lon"]).to_xarray().pvalue, found.pvalue[::-1]
    )
    assert "The effect in each cell" in (tmp_path / "report.html").read_text()
    rows = json.loads(CliRunner().invoke(main, [*command, "--json"]).stdout)["outcomes"]
    assert (rows[0]["lat"], rows[0]["lon"], rows[-1]["pvalue"]) == (0, 30, None)


def test_a_map_of_estimates_draws_one_contrast_throughout():
    data = field().assign_coords(arm=("member", np.array(list("abc"))[np.arange(40) % 3]))
    data[1::3, :, 0, 0] -= 3
    data[2::3, :, 1, 0] += 9
    cohort = xmed.from_xarray(data)
    found = xmed.screen(cohort, group="arm", method="estimate")
    assert found.contrast.sel(lon=10).values.tolist() == ["b - a", "c - a"]
    cell = found.sel(lat=10, lon=10)
    alone = xmed.estimate(cohort.sel(lat=10, lon=10), "tas", "arm").table
    expected = alone.estimate[alone.summary == "average"]
    np.testing.assert_allclose(cell.group_effect[1:] * cell.estimate / cell.effect, expected)
    mesh = found.xmed.plot()[0]
    drawn = mesh.get_array().filled(np.nan)
    np.testing.assert_array_equal(drawn, found.group_effect.sel(group="c").sortby("lat"))
    assert mesh.colorbar.ax.get_ylabel().endswith("c - a")


def test_a_report_of_some_cells_says_how_many_were_tested(found, tmp_path):
    found.where(found.pvalue_holm < 0.001).xmed.report(tmp_path / "some.html")
    found.xmed.report(tmp_path / "all.html")
    some, whole = ((tmp_path / f"{name}.html").read_text() for name in ("some", "all"))
    assert "1 of the 1 outcomes selected" in some and "for all 5 that were tested" in some
    assert "what chance alone gives" in whole and "what chance alone gives" not in some


@pytest.mark.parametrize(
    ("lon", "edges"),
    [
        ([355, 0, 5], [-7.5, -2.5, 2.5, 7.5]),
        ([0, 120, 240], [-60, 60, 180, 300]),
        ([1, 1, 2], [-0.5, 0.5, 1.5, 2.5]),
        ([1, np.nan, 2], [-0.5, 0.5, 1.5, 2.5]),
    ],
)
def test_each_cell_of_a_map_has_room_of_its_own(found, lon, edges):
    mesh = found.assign_coords(lon=lon).xmed.plot()[0]
    assert mesh.get_coordinates()[0, :, 0].tolist() == edges
    np.testing.assert_array_equal(mesh.get_array().filled(np.nan), found.effect.sortby("lat"))


def test_close_coordinates_keep_their_own_names(found, tmp_path):
    masses = [1234.5671, 1234.5672, 1234.5673]
    found.sel(lat=0).assign_coords(lon=masses).xmed.to_table(tmp_path / "table.csv")
    assert sorted(pd.read_csv(tmp_path / "table.csv").outcome) == [f"lon={m}" for m in masses]


@pytest.mark.parametrize("name", ["found.nc", "found.zarr"])
def test_a_stacked_screen_with_any_attributes_is_saved(found, name, tmp_path):
    odd = {"none": None, "grid": {"n": 2}, "regular": True, "eye": np.eye(2), "step": 0.5}
    stacked = found.assign_coords(label_=found.label_.assign_attrs(odd)).stack(cell=["lat", "lon"])
    stacked.xmed.to_zarr(tmp_path / name)
    opened = xmed.open_result(tmp_path / name)
    xr.testing.assert_equal(opened, stacked.reset_index("cell"))
    assert (opened.label_.grid, opened.label_.step) == ('{"n": 2}', 0.5)
    assert stacked.label_.grid == {"n": 2}


def test_selections_that_cannot_be_used_say_what_to_do(cohort, found, tmp_path):
    with pytest.raises(xmed.InputError, match="Mask the outcome alone"):
        xmed.screen(cohort.where(cohort.lon > 10, drop=True), group="warm")
    with pytest.raises(xmed.InputError, match="every group"):
        found.isel(group=0).xmed.to_table(tmp_path / "table.csv")
    with pytest.raises(xmed.InputError, match=r"sel\(lat=10.0, lon='2020-01-01'\)"):
        xmed.score_test(cohort.assign_coords(lon=pd.date_range("2020", periods=3)), "tas", "warm")
    with pytest.raises(xmed.InputError, match="one subject, name its id: 'member'"):
        xmed.from_xarray(field().isel(member=0))
