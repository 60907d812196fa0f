"""What is said of a screen of columns after some are selected or masked."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import screen_as_text

import xmed

pytestmark = pytest.mark.filterwarnings("ignore::xmed.XmedWarning")


def visits():
    table = pd.DataFrame({"id": np.repeat(range(80), 10), "t": np.tile(range(10), 80)})
    table[["a", "b", "c"]] = np.random.default_rng(0).normal(size=(800, 3))
    return table.assign(arm=table["id"] % 2).eval("a = a + 2 * arm")


def screened(table, **options):
    columns = {"subject": "id", "time": "t", "values": ["a", "b", "c"], "covariates": "arm"}
    return xmed.screen(xmed.from_dataframe(table, **columns), group="arm", **options)


@pytest.mark.parametrize("method", ["permutation", "score", "estimate"])
def test_a_selection_is_counted_as_one(method, tmp_path):
    found = screened(visits(), method=method, rng=0 if method == "permutation" else None)
    masked = found.where(found.outcome == "a")
    assert screen_as_text(masked, 5) == screen_as_text(found.sel(outcome=["a"]), 5)
    masked.xmed.report(page := tmp_path / "report.html")
    assert "1 of the 1 outcomes selected" in page.read_text()
    assert "The adjustments are for all 3 that were tested." in page.read_text()
    found.where(found.pvalue > 1).xmed.report(page)
    assert "No outcome of this screen is selected." in page.read_text()


def test_a_mask_by_group_is_refused(tmp_path):
    found = screened(visits(), method="score")
    with pytest.raises(xmed.InputError, match=r"Add \.all\('group'\)"):
        found.where(found.n_subjects_in_group >= 10).xmed.to_table(tmp_path / "table.csv")


@pytest.mark.parametrize("method", ["permutation", "score", "estimate"])
@pytest.mark.parametrize("groups", [[0, 1], [0, 1, 1], [0], 0])
def test_a_report_is_not_of_some_of_the_groups(method, groups, tmp_path):
    table = visits().eval("arm = id % 3")
    found = screened(table, method=method, rng=0 if method == "permutation" else None)
    some = found.sel(group=groups)
    with pytest.raises(xmed.InputError, match="needs every group"):
        some.xmed.report(tmp_path / "report.html")
    if method != "permutation":
        with pytest.raises(xmed.InputError, match="needs every group"):
            some.xmed.plot()


def test_a_missing_group_is_noticed_in_a_screen_saved_without_their_order(tmp_path):
    found = screened(visits().eval("arm = id % 3"), method="score").drop_vars("group_position")
    found.xmed.report(tmp_path / "report.html")
    with pytest.raises(xmed.InputError, match="needs every group"):
        found.sel(group=[0, 1]).xmed.report(tmp_path / "report.html")


@pytest.mark.parametrize("method", ["score", "estimate"])
def test_sorting_the_groups_does_not_turn_an_effect_round(method, tmp_path):
    found = screened(visits(), method=method)
    found.xmed.to_zarr(tmp_path / "screen.zarr")
    turned = xmed.open_result(tmp_path / "screen.zarr").sortby("group", ascending=False)
    labels = [each.xmed.plot()[0].axes.get_xlabel() for each in (found, turned)]
    assert labels[0] == labels[1]


@pytest.mark.parametrize(("first", "second"), [(1, 0), ("placebo", "drug")])
def test_renamed_groups_keep_their_effect(first, second):
    renamed = screened(visits(), method="score").assign_coords(group=[first, second])
    for each in (renamed, renamed.sortby("group")):
        words = each.xmed.plot()[0].axes.get_xlabel().replace("arm = ", "")
        assert words.endswith(f"{first} minus {second}")


def test_screens_can_be_joined(tmp_path):
    two = screened(visits(), method="score").sel(outcome=["a"])
    three = screened(visits().eval("arm = id % 3"), method="score").sel(outcome=["b"])
    xr.concat([three, two], "outcome", join="outer", coords="all").xmed.to_table(tmp_path / "t.csv")
    assert pd.read_csv(tmp_path / "t.csv")["n_subjects_0"].tolist() == [27, 40]

    older = screened(visits(), method="score").sel(outcome=["c"]).drop_vars("group_position")
    del older.attrs["n_groups"]
    joined = xr.concat([older, two], "outcome", coords="minimal", compat="equals")
    assert joined.xmed.plot()[0].axes.get_xlabel().endswith("arm = 0 minus arm = 1")


def rejoined(screen):
    return xr.concat([screen.sel(outcome=[each]) for each in "ab"], "outcome", coords="all")


def test_a_joined_screen_keeps_the_order_of_its_groups():
    joined = rejoined(screened(visits(), method="score"))
    uncounted = joined.copy()
    del uncounted.attrs["n_groups"]
    for each in (joined, uncounted):
        label = each.sortby("group", ascending=False).xmed.plot()[0].axes.get_xlabel()
        assert label.endswith("arm = 0 minus arm = 1")


def test_a_joined_screen_needs_every_group(tmp_path):
    joined = rejoined(screened(visits().eval("arm = id % 3"), method="score"))
    with pytest.raises(xmed.InputError, match="needs every group"):
        joined.sel(group=[0, 1, 1]).xmed.report(tmp_path / "report.html")


@pytest.mark.parametrize("step", [1, -1])
def test_each_part_of_a_joined_screen_needs_its_own_groups(step):
    two = screened(visits(), method="score").sel(outcome=["a"])
    three = screened(visits().eval("arm = id % 3"), method="score").sel(outcome=["b"])
    joined = xr.concat([two, three][::step], "outcome", join="outer", coords="all")
    turned = joined.sortby("group", ascending=False)
    for part in (two, three):
        label = turned.sel(outcome=part.outcome.values).xmed.plot()[0].axes.get_xlabel()
        assert label == part.xmed.plot()[0].axes.get_xlabel()
    with pytest.raises(xmed.InputError, match="needs every group"):
        joined.sel(group=[0, 1]).xmed.plot()


def test_joined_screens_of_other_groups_are_not_interleaved(tmp_path):
    first = screened(visits(), method="score").sel(outcome=["a"])
    second = screened(visits().eval("arm = 2 + id % 2"), method="score").sel(outcome=["b"])
    joined = xr.concat([first, second], "outcome", join="outer", coords="all")
    for name, contrast in (("a", "arm = 0 minus arm = 1"), ("b", "arm = 2 minus arm = 3")):
        masked = joined.where(joined.outcome == name)
        assert masked.xmed.plot()[0].axes.get_xlabel().endswith(contrast)
    joined.xmed.to_table(tmp_path / "table.csv")
    counts = pd.read_csv(tmp_path / "table.csv").filter(regex=r"n_subjects_\d")
    assert [name[-1] for name in counts] == list("0123")


@pytest.mark.parametrize(
    "options", [{"rng": 0}, {"method": "score"}, {"method": "estimate", "at": [3]}]
)
def test_a_setting_lost_in_joining_is_named(options, tmp_path, monkeypatch):
    monkeypatch.setattr("xmed._screen.page.svg_image", lambda *_: "")  # figures are slow
    found = screened(visits(), domain=(1, 8), **options)
    refused = {}
    for name in found.attrs:
        lacking = found.copy()
        del lacking.attrs[name]
        try:
            lacking.xmed.report(tmp_path / "report.html")
        except xmed.InputError as error:
            refused[name] = str(error)
    for name in ("call", "warnings", "group_name"):
        assert f"attribute '{name}', which it has lost" in refused[name]
    del found.attrs["group_name"]
    with pytest.raises(xmed.InputError, match="attribute 'group_name'"):
        found.xmed.plot()


@pytest.mark.parametrize(("n_subjects", "is_advised"), [(38, False), (40, True)])
def test_the_bootstrap_is_advised_only_if_it_suits_the_outcomes_warned_of(n_subjects, is_advised):
    table = visits()
    table["c"] = table["c"].where(table.eval("id < @n_subjects and (arm == 0 or t % 3 == 0)"))
    warnings = screened(table, rng=0).warnings
    assert "visit patterns differ" in warnings
    assert ("bootstrap" in warnings) == is_advised
