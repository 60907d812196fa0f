"""Results as text, files, figures and reports."""

import base64
import re
import xml.etree.ElementTree as ET

import literal
import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import assert_same_test, cohort_of, quietly, run

import xmed

mpl.use("agg")
NAMES = ["<script>alert(1)</script>", "$a_b$", "_hidden \\$\\frac"]


def awkward_table():
    table = literal.random_table(0, (20, 20, 20), (3, 7))
    table["z"] += 4 * (table["g"] == 1)
    return table.assign(g=np.array(NAMES)[table["g"]], id="patient-" + table["id"].astype(str))


@pytest.fixture(scope="module", params=["two", "three", "joint", "whole", "one time"])
def result(request):
    table = literal.random_table(0, (20, 20))
    if request.param == "whole":
        return xmed.energy_test(xmed.simulate(9, 9, visits=5, dense=True, rng=0), "value", "group")
    return {
        "two": lambda: run(table),
        "three": lambda: run(awkward_table(), noise="augment", rng=2**70),
        "joint": lambda: run(table, ["z", "w"], engine="pairs"),
        "one time": lambda: run(table.assign(t=1.0, z=2.0)),
    }[request.param]()


@pytest.mark.parametrize("name", ["result.zarr", "result.nc"])
@pytest.mark.filterwarnings("error::UserWarning")
def test_save_and_reopen(result, tmp_path, name):
    result.save(tmp_path / name)
    reopened = xmed.open_result(tmp_path / name)
    xr.testing.assert_identical(reopened.to_dataset(), result.to_dataset())
    reopened.save(tmp_path / name)
    assert repr(xmed.open_result(tmp_path / name)) == repr(result)
    assert reopened.plot().axes


@pytest.mark.parametrize("engine", ["netcdf4", "scipy"])
def test_the_dataset_goes_through_plain_netcdf(result, tmp_path, engine):
    result.to_dataset().to_netcdf(tmp_path / "result.nc", engine=engine)
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "result.nc"), result.to_dataset())


def test_only_a_result_is_replaced(tmp_path):
    (tmp_path / "notes.txt").write_text("keep")
    with pytest.raises(xmed.InputError, match="not a result"):
        run(literal.random_table(0)).save(tmp_path)
    assert (tmp_path / "notes.txt").read_text() == "keep"


def test_a_newer_format_is_refused():
    newer = run(literal.random_table(0)).to_dataset().assign_attrs(xmed_result_version=99)
    with pytest.raises(xmed.InputError, match="Upgrade"):
        xmed.open_result(newer)


def test_text_gives_the_essentials(pbc):
    text = " ".join(repr(pbc.xmed.test("chol", "trt", rng=7)).split())
    for part in (
        "Monte Carlo error",
        "missing readings: 821",
        "thin ends",
        "seed 7",
        "does not show",
    ):
        assert part in text


def test_the_recorded_call_gives_the_result_again():
    cohort = cohort_of(literal.random_table(0, (20, 20)))
    first = quietly(cohort.xmed.test, "z", "g", bandwidth=(0.3, 0.4), grid=[0.1, 0.5], noise=(1, 2))
    again = quietly(eval, first.to_dataset().attrs["call"], {"xmed": xmed, "cohort": cohort})
    assert_same_test(first, again, 0)


@pytest.mark.parametrize("kind", ["quantiles", "energy", "g", "subjects", "null"])
def test_each_figure_draws_on_the_given_axes(pbc, kind):
    ax = plt.subplots()[1]
    artists = pbc.xmed.test("protime", "trt", n_resamples=39).plot(kind, ax=ax)
    assert artists
    assert all(artist.axes is ax for artist in artists)
    assert ax.get_ylabel()
    assert ax.get_xlabel() == "day" or "protime" in ax.get_xlabel()


def test_the_energy_figure_shows_the_curve(pbc):
    result = pbc.xmed.test("protime", "trt", n_resamples=39)
    np.testing.assert_array_equal(result.plot("energy")[0].get_ydata(), result.curves["energy"])


def test_trajectories_are_sampled(pbc, pbc_table):
    lines = pbc.chunk(obs=500).xmed.plot("protime", "sex", most=50)
    women, men = (each.get_segments() for each in lines if hasattr(each, "get_segments"))
    assert (len(women), len(men)) == (50, 36)
    assert sum(map(len, men)) == (pbc_table["sex"] == "m").sum()


def figure_texts(page):
    images = re.findall(r'src="data:image/svg\+xml;base64,([^"]+)"', page)
    return ["".join(ET.fromstring(base64.b64decode(image)).itertext()) for image in images]


def test_the_report_keeps_names_as_text_and_holds_no_ids(tmp_path):
    result = run(awkward_table())
    result.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    for html in (page, result._repr_html_()):
        assert "<script" not in html
        assert "&lt;script&gt;alert(1)&lt;/script&gt;" in html
    assert all(name in figure_texts(page)[0] for name in NAMES)
    assert "patient-" not in page + str(result.to_dataset().to_dict())
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|href)="([^"]*)', page))


def test_the_screen_report_keeps_names_as_text(tmp_path):
    table = literal.random_table(0, (20, 20)).rename(columns={"z": NAMES[1], "w": NAMES[0]})
    cohort = xmed.from_dataframe(table, subject="id", time="t", values=NAMES[:2], covariates="g")
    quietly(xmed.screen, cohort, group="g", rng=0).xmed.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "<script" not in page
    assert all(name in figure_texts(page)[0] for name in NAMES[:2])


def test_selection(pbc, pbc_table):
    chosen = pbc.xmed.sel(sex="m", trt=[1])
    expected = pbc_table.query("sex == 'm' and trt == 1")
    np.testing.assert_array_equal(chosen["bili"], expected["bili"])
    xr.testing.assert_identical(chosen, pbc.xmed.sel(expected["id"].unique()))
    xr.testing.assert_identical(chosen, pbc.xmed.isel((pbc["sex"] == "m") & (pbc["trt"] == 1)))
    xr.testing.assert_identical(pbc.xmed.isel((pbc["sex"] == "m")[::-1]), pbc.xmed.sel(sex="m"))
    xr.testing.assert_identical(pbc.xmed.sel(trt=slice(0.5, None)), pbc.xmed.sel(trt=1))


@pytest.mark.parametrize(
    ("levels", "labels"),
    [(np.float32([0.1, 0.2]), (0.1, 0.2)), (np.array([b"a", b"b"]), ("a", "b"))],
)
def test_groups_go_by_their_plain_names(pbc, levels, labels):
    cohort = pbc.assign(arm=("subject", levels[pbc["trt"].values]))
    assert cohort.xmed.test("bili", "arm", groups=labels, n_resamples=1).groups == labels


def test_notes_on_reading_name_no_subject_in_a_report(tmp_path):
    table = literal.random_table(0)
    dates = (pd.Timestamp("2020") + pd.to_timedelta(table["t"] * 300, "D")).dt.strftime("%Y-%m-%d")
    table = table.assign(t=dates.mask(table.index == 3, "2020-03"), id=table["id"] + 7654000)
    with pytest.warns(xmed.XmedWarning, match="Dates with no day"):
        cohort = xmed.from_dataframe(
            table, subject="id", time="t", values="z", covariates="g", origin="calendar"
        )
    assert "subject 7654" in cohort.attrs["notes"]
    quietly(cohort.xmed.test, "z", "g", rng=0).report(tmp_path / "a.html")
    page = (tmp_path / "a.html").read_text()
    assert "Dates with no day" in page
    assert "subject 7654" not in page
