"""Each time on its own: single estimates, fields, and groups that are a dimension."""

import json
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from helpers import quietly, screen_as_text
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import xmed
from xmed._cli.main import main
from xmed._estimate.arithmetic.each_time import Regressions, evidence

NUMBERS = ["estimate", "error", "low", "high", "df", "pvalue"]


def field(n=30, times=5, cells=3, seed=0, gaps=0.0, n_groups=2):
    """Skewed values. A third of the members are in the first group."""
    rng, members = np.random.default_rng(seed), np.arange(n)
    values = rng.lognormal(size=(n, times, cells))
    values[rng.random(values.shape) < gaps] = np.nan
    own = {
        "g": (members % 3).clip(max=n_groups - 1),
        "x": rng.normal(size=n),
        "w": rng.uniform(0.5, 2, n),
        "ward": members * 7 % 11,
    }
    coords = {"time": np.arange(times) * 1.0} | {k: ("member", v) for k, v in own.items()}
    return xr.DataArray(values, coords, ("member", "time", "cell"), "z")


def ensemble(seed=0, models=8, times=6):
    """Models differ far more than the scenarios do."""
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(2, models, times, 3)) + 10 * rng.normal(size=(models, 1, 1))
    values[1] += 2
    coords = {"scen": ["low", "high"], "member": [*"abcdefghijkl"][:models], "time": range(times)}
    return xr.DataArray(values, coords, ("scen", "member", "time", "cell"), "z")


def screen(data, **options):
    cohort = data if isinstance(data, xr.Dataset) else xmed.from_xarray(data)
    return quietly(xmed.screen, cohort, **{"group": "g", "at": "each", "rng": 0} | options)


def estimate(cohort, **options):
    return quietly(xmed.estimate, cohort, "z", **{"group": "g"} | options)


@pytest.mark.parametrize(
    ("made", "options"),
    [
        ({}, {}),
        ({"gaps": 0.15}, {"adjust": "x", "scale": "log"}),
        ({"gaps": 0.1}, {"cluster": "ward", "weights": "w", "adjust": "x"}),
        ({"gaps": 0.1}, {"group": None, "exposure": "x"}),
        ({}, {"adjust": "baseline", "threshold": "> 1"}),
        ({"n": 700}, {"weights": "w"}),
        ({"n": 2400}, {"adjust": "x"}),
    ],
)
def test_a_cell_at_a_time_is_its_own_single_estimate(made, options):
    cohort = xmed.from_xarray(field(**made))
    found, cell = screen(cohort, **options).isel(cell=1), cohort.isel(cell=1)
    assert found["pvalue"].dims == ("time",)
    each = estimate(cell, at="each", **options)
    rows = each.table.query("summary == 'at'")
    np.testing.assert_allclose(rows[NUMBERS], found[NUMBERS].to_dataframe()[NUMBERS], 1e-10)
    for time in (1, 4):
        alone = estimate(cell, domain=(time, time), **options)
        np.testing.assert_allclose(rows[rows.time == time][NUMBERS], alone.table[NUMBERS], 1e-8)
        if "gaps" not in made:
            means = each.means[each.means.time == time]
            np.testing.assert_allclose(means[["mean", "low"]], alone.means[["mean", "low"]], 1e-8)


def test_two_groups_have_welchs_statistic_and_the_average_is_that_of_the_subjects_means():
    data = field(cells=1)
    result = estimate(xmed.from_xarray(data).isel(cell=0), at="each").table
    values = data.values[..., 0]
    values = np.column_stack([values.mean(axis=1), values])
    welch = stats.ttest_ind(values[data.g == 1], values[data.g == 0], equal_var=False)
    np.testing.assert_allclose((result.estimate / result.error).drop(1), welch.statistic)


def test_of_three_groups_the_clearest_is_shown():
    cohort = xmed.from_xarray(field(n_groups=3))
    found = screen(cohort).isel(cell=0).sel(time=2)
    alone = estimate(cohort.isel(cell=0), domain=(2, 2)).table.sort_values("pvalue").iloc[0]
    assert (found["contrast"].item(), found["estimate"]) == (
        alone.contrast,
        pytest.approx(alone.estimate),
    )
    assert found["pvalue"] == pytest.approx(min(2 * alone.pvalue, 1))


@pytest.mark.parametrize("starts", [None, np.arange(0, 24, 3)])
def test_the_signs_statistic_is_that_of_fitting_the_flipped_residuals_again(starts):
    rng = np.random.default_rng(0)
    design, seen = np.linalg.qr(rng.normal(size=(24, 3)))[0], rng.random((4, 24)) > 0.1
    made = Regressions.of(design, seen, rng.normal(size=(1, 3)), 1, starts)
    values = rng.normal(size=seen.shape) * seen
    left = made.without_effects(made.fit(values))
    assert made.fit(values - left).estimate == pytest.approx(0)
    signs = rng.choice(np.float32([-1, 1]), (24 if starts is None else 8, 5))
    refits = [made.fit(left * own.repeat(24 // len(own))) for own in signs.T]
    literal = [evidence(each.estimate**2 / each.variance, made.df).max() for each in refits]
    np.testing.assert_allclose(made.largest_under_signs(left, signs, made.df), literal, 1e-4)


def test_the_familywise_pvalue_is_no_less_than_that_of_all_permutations():
    data = field(n=10, cells=2).assign_coords(g=("member", [0, 1] * 5))
    data = np.log(data) + 3 * data.g * (data.time == 2)
    flat = data.values.reshape(10, -1)
    every = [
        abs(stats.ttest_ind(flat[[*own]], np.delete(flat, own, 0)).statistic).max()
        for own in combinations(range(10), 5)
    ]
    found = screen(data, n_resamples=9999)
    exact = (np.array(every) >= abs(found.estimate / found.error).values[..., None] - 1e-9).mean(-1)
    assert (found["pvalue_familywise"] > exact - 0.015).all()
    assert found["pvalue_familywise"].min() == pytest.approx(exact.min(), abs=0.015)


def test_copies_of_a_cell_cost_holm_but_not_the_familywise_pvalue():
    one = field(cells=1)
    one = one + 2 * one.g
    alone, copied = screen(one), screen(one.isel(cell=[0] * 30))
    assert copied["pvalue_familywise"].min() == alone["pvalue_familywise"].min()
    assert copied["pvalue_holm"].min() > 10 * alone["pvalue_holm"].min()


@settings(max_examples=4, deadline=None, derandomize=True)
@given(st.integers(0, 1000))
def test_a_field_does_not_depend_on_its_order_or_its_store(tmp_path_factory, seed):
    data = field(seed=seed, gaps=0.05, cells=4).assign_coords(member=range(30))
    stored = xmed.ingest(data, tmp_path_factory.mktemp("field") / "a.zarr")
    whole, turned = (
        screen(data),
        screen(data.isel(cell=slice(None, None, -1), member=slice(None, None, -1))),
    )
    for other in (screen(stored), turned.isel(cell=slice(None, None, -1))):
        xr.testing.assert_allclose(other["pvalue_familywise"], whole["pvalue_familywise"])
    assert (whole["pvalue_familywise"] >= whole["pvalue"]).all()


def test_a_field_resumes_with_its_seed(tmp_path):
    first, again = (screen(field(), rng=None, checkpoint=tmp_path / "kept") for _ in range(2))
    xr.testing.assert_equal(first, again)


def test_a_brief_peak_is_found_at_its_times_and_named_by_the_smooth_estimate():
    data = np.log(field(n=150, times=60))
    data += 4 * data.g * (abs(data.time - 30) < 2) * (data.cell == 1)
    found = screen(data)
    assert np.argwhere(found["pvalue_familywise"].values < 0.05).tolist() == [
        [29, 1],
        [30, 1],
        [31, 1],
    ]
    cell = xmed.from_xarray(data).isel(cell=1)
    assert "shows one at time 29 to 31" in " ".join(repr(estimate(cell, at="each")).split())
    assert any("at='each'" in each for each in estimate(cell).warnings)
    assert "To find a brief difference" in repr(estimate(cell.xmed.isel(slice(12))))
    _, outline = found.xmed.plot()
    assert len(outline.get_segments()) == 8


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day"])
def test_time_keeps_its_dates(calendar, tmp_path):
    dates = xr.date_range("2001-01-15", periods=5, freq="400D", calendar=calendar)
    data = field(cells=6).assign_coords(time=dates, lat=("cell", range(6)), lon=("cell", range(6)))
    cohort = xmed.from_xarray(data, origin="calendar", time_unit="year")
    found = screen(cohort)
    assert (found["time"].values == dates.values).all()
    for name in ("a.nc", "a.zarr"):
        found.xmed.to_zarr(tmp_path / name)
        assert (xmed.open_result(tmp_path / name)["time"].values == dates.values).all()
    assert len(found.xmed.plot()) == 4
    found.isel(cell=[0]).xmed.report(tmp_path / "a.html")
    assert "2001-01-15" in (tmp_path / "a.html").read_text()
    assert "from 2001-01-15 to" in " ".join(repr(estimate(cohort.isel(cell=0))).split())


def test_columns_lie_over_outcome_and_time(tmp_path):
    table = field(cells=1).to_dataframe().reset_index().eval("y = 2 * z")
    table.loc[table["time"] == 4, "y"] = np.nan
    table.to_csv(tmp_path / "a.csv")
    words = "--subject member --time time --value z --value y --group g --at each --json"
    done = CliRunner().invoke(main, ["screen", str(tmp_path / "a.csv"), *words.split()])
    rows = pd.DataFrame(json.loads(done.stdout)["outcomes"])
    assert (len(rows), rows["pvalue_familywise"].count()) == (10, 9)
    assert rows["reason"].iloc[-1].startswith("Too few")


@pytest.mark.parametrize(
    ("change", "options", "says"),
    [
        (lambda t: t.assign(time=t.time + t.member / 100), {}, "share no schedule"),
        (lambda t: t.assign(time=t.time // 2), {}, "several readings at time 0"),
        (lambda t: t.assign(x=t.time), {"adjust": "x"}, "value for each reading"),
        (lambda t: t, {"scale": "rate"}, "does not go with"),
    ],
)
def test_what_cannot_be_compared_by_time_is_refused(change, options, says):
    table = change(field(cells=1).to_dataframe().reset_index())
    names = {"subject": "member", "time": "time", "values": "z", "covariates": ["g", "x"]}
    with pytest.raises(xmed.InputError, match=says):
        estimate(quietly(xmed.from_dataframe, table, **names), at="each", **options)


def test_members_under_two_labels_are_compared_with_themselves():
    data = ensemble()
    data[0, 0], data[1, 1, 2] = np.nan, np.nan
    cohort = xmed.from_xarray(data)
    found = screen(cohort, group="scen", reference="low")
    paired = stats.ttest_rel(data[1].values, data[0].values, nan_policy="omit")
    np.testing.assert_allclose(found["pvalue"], paired.pvalue, 1e-8)
    alone = estimate(cohort.isel(cell=0), group="scen", reference="low", domain=(2, 2))
    assert alone.table["pvalue"][0] == pytest.approx(paired.pvalue[2, 0])
    text = " ".join(repr(alone).split())
    assert "Each member is compared with itself" in text
    assert "subjects whose member lacks a group: 2" in text
    apart = screen(cohort, group="scen", paired=False)
    welch = stats.ttest_ind(data[1].values, data[0].values, equal_var=False, nan_policy="omit")
    np.testing.assert_allclose(abs(apart.estimate / apart.error), abs(welch.statistic))


def test_the_tests_take_pairs_as_clusters():
    data = ensemble(models=12).isel(cell=0, drop=True)
    table = data.to_dataframe().reset_index()
    table["id"] = table["member"] + "/" + table["scen"]
    names = {"subject": "id", "time": "time", "values": "z", "covariates": ["scen", "member"]}
    long, cohort = xmed.from_dataframe(table, **names), xmed.from_xarray(data)
    for test in (xmed.score_test, xmed.med_test):
        expected = quietly(test, long, "z", "scen", cluster="member").pvalue
        assert quietly(test, cohort, "z", "scen").pvalue == pytest.approx(expected)


def test_members_that_lie_under_one_label_each_are_not_paired():
    data = ensemble()
    data[0, :4], data[1, 4:] = np.nan, np.nan
    found = screen(data, group="scen")
    assert (found.attrs["cluster"], int(found["n_subjects"].max())) == ("", 8)


def test_several_dimensions_name_a_subject(tmp_path):
    data = ensemble().rename(member="model").expand_dims(run=["r1", "r2"]).copy()
    data[1, :, 2:] = np.nan
    data.to_netcdf(tmp_path / "a.nc")
    for source in (data, tmp_path / "a.nc"):
        cohort = xmed.from_xarray(source, subject=["model", "run"])
        assert cohort["subject"].values[:5].tolist() == ["a/r1", "a/r2", "b/r1", "b/r2", "c/r1"]
        assert cohort.sizes["subject"] == 10
    words = "--subject model --subject run --group scen --cluster model --select cell=0 --value z"
    done = CliRunner().invoke(main, ["estimate", str(tmp_path / "a.nc"), *words.split(), "--json"])
    found = json.loads(done.stdout)
    assert (found["n_subjects"], found["n_clusters"]) == (20, 8)


def test_three_pairs_of_noise_cannot_be_a_finding_and_it_is_said():
    values = np.random.default_rng(2).normal(size=(2, 3, 250, 40))
    coords = {"scen": ["a", "b"], "time": range(250)}
    found = screen(xr.DataArray(values, coords, ensemble().dims, "z"), group="scen")
    assert found["pvalue"].min() < 1e-4 and found["pvalue_familywise"].min() > 0.2
    assert "too few for a familywise p-value" in found.attrs["warnings"]
    assert "too few for a" not in screen(ensemble(), group="scen").attrs["warnings"]
    assert "too few for a" in screen(field(), n_resamples=9).attrs["warnings"]


def test_a_shared_history_adds_nothing_to_the_averages_error():
    data = ensemble(models=12, times=8).isel(cell=0)
    data[1, :, :4] = data[0, :, :4]
    average = estimate(xmed.from_xarray(data), group="scen", at="each").table.iloc[0]
    paired = stats.ttest_rel(*data.mean("time").values)
    assert abs(average.estimate / average.error) == pytest.approx(abs(paired.statistic))


def test_members_are_chosen_by_their_labels_and_the_unpaired_are_counted(tmp_path):
    data = ensemble().assign_coords(member=np.arange(1, 9)).rename(member="model")
    cohort = xmed.from_xarray(data, subject="model")
    without = screen(cohort.isel(cell=[0]), group="scen", where="model != 3")
    expected = screen(xmed.from_xarray(data.drop_sel(model=3), subject="model"), group="scen")
    np.testing.assert_allclose(without["estimate"][:, 0], expected["estimate"][:, 0])
    data.to_netcdf(tmp_path / "a.nc")
    flags = [
        "--subject",
        "model",
        "--group",
        "scen",
        "--at",
        "each",
        "--json",
        "--where",
        "model!=3",
    ]
    printed = json.loads(CliRunner().invoke(main, ["screen", f"{tmp_path}/a.nc", *flags]).stdout)
    assert {each["n_subjects"] for each in printed["outcomes"]} == {14} and "seed" in printed
    data[0, :2] = np.nan
    lacking = screen(xmed.from_xarray(data, subject="model"), group="scen")
    assert lacking.attrs["n_subjects_unpaired"] == 2
    assert "lacks a group" in screen_as_text(lacking, 1)


def test_dates_are_taken_and_given_in_a_models_calendar():
    dates = xr.date_range("2030-02-28", periods=6, freq="D", calendar="360_day")
    cohort = xmed.from_xarray(ensemble().assign_coords(time=dates), origin="calendar").isel(cell=0)
    for date in ("2030-02-30", dates[2]):
        rows = estimate(cohort, group="scen", at=date).table.query("summary == 'at'")
        assert rows.time.tolist() == [60 * 360 + 59]
    with pytest.raises(xmed.InputError, match=r"2031-01-01 in at .*2030-02-28"):
        estimate(cohort, group="scen", at="2031-01-01")
    with pytest.raises(xmed.InputError, match="not a date"):
        estimate(cohort, group="scen", at="2030-01-31")


def test_a_steep_shared_trend_changes_no_difference():
    data = np.log(field(n=60, times=7, gaps=0.05).isel(cell=0))
    plain, steep = (
        estimate(xmed.from_xarray(data.copy(data=data + size * data.time**2))).table.iloc[0]
        for size in (0, 3000)
    )
    assert steep.estimate == pytest.approx(plain.estimate, abs=1e-4 * plain.error)


def test_a_screen_that_lost_its_time_still_has_words_and_maps_fit_any_axes():
    from matplotlib.figure import Figure

    data = ensemble().expand_dims(lat=[0.0, 1.0], axis=3).rename(cell="lon")
    data = data.assign_coords(lon=[0.0, 1.0, 2.0])
    found = screen(data, group="scen")
    for each in (found.isel(time=-1, drop=True), found.rename(time="year")):
        assert "It is clear in" in screen_as_text(each, 1)
    figure = Figure()
    found.xmed.plot(kind="maps", ax=figure.add_axes((0.1, 0.1, 0.8, 0.8)))
    assert sum(each.get_title("left").startswith("time=") for each in figure.axes) > 1


def test_warnings_give_dates():
    data = ensemble().assign_coords(time=xr.date_range("2030-01-01", periods=6, freq="YS"))
    data = data.where((data.time > data.time[0]) | (data.scen == "low"))
    cohort = xmed.from_xarray(data, origin="calendar").isel(cell=0)
    with pytest.warns(xmed.XmedWarning, match="from time 2031-01-01 to 2035-01-01"):
        xmed.estimate(cohort, "z", "scen", paired=False)
