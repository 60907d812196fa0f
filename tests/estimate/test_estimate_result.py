"""What users see of an estimate. Its numbers are checked here only where pandas can."""

import json
import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, quietly
from scipy import stats

import xmed
from xmed._report.text import time_numbers

N, WEEKS = 90, [0, 2, 4, 8]


@pytest.fixture(scope="module")
def trial():
    """Complete, so that with no covariates the estimates are differences of plain means."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": np.arange(N).repeat(4), "week": np.tile(WEEKS, N)})
    arm, own = table.id % 3, rng.normal(size=N).repeat(4)
    hb = 13 + own + rng.normal(size=len(table)) - 0.3 * table.week * (arm == 0)
    return table.assign(
        arm=np.array(["drug", "low", "placebo"])[arm],
        dose=np.array([2.0, 1, 0])[arm],
        treated=np.where(table.week >= rng.choice(WEEKS, N).repeat(4), "on", "off"),
        hb=hb,
        crp=np.exp(hb - 13),
        anaemic=(hb < 12) * 1,
        noise=rng.normal(size=len(table)),
    )


@pytest.fixture(scope="module")
def cohort(trial):
    columns = {
        "values": ["hb", "crp", "anaemic", "noise"],
        "covariates": ["arm", "dose", "treated"],
    }
    cohort = xmed.from_dataframe(trial, subject="id", time="week", time_unit="week", **columns)
    cohort["hb"].attrs["units"] = "g/dL"
    return cohort


def two_arms(cohort, value="hb", **options):
    return quietly(xmed.estimate, cohort, value, "arm", groups=["drug", "placebo"], **options)


@pytest.fixture(scope="module")
def result(cohort):
    return two_arms(cohort)


def gaps(trial, value):
    means = trial.pivot_table(value, "week", "arm")
    return means["drug"] - means["placebo"]


def words(result):
    return " ".join(repr(result).split())


def test_the_table_and_the_means_are_those_of_pandas(trial, result):
    table, expected = result.table, gaps(trial, "hb")
    assert " ".join(table).startswith("contrast summary time estimate error low high df pvalue ")
    assert set(table.contrast) == {"drug - placebo"}
    assert table.summary.tolist() == ["average", "slope", *["at"] * 4]
    slope = np.polyfit(WEEKS, expected, 1)[0]
    np.testing.assert_allclose(table.estimate, [expected.mean(), slope, *expected], atol=1e-8)
    np.testing.assert_allclose(result.curves["estimate"].sel(contrast="drug - placebo"), expected)
    means = result.means.set_index(["time", "group"])
    assert means.loc[(8, "drug"), "mean"] == pytest.approx(
        trial.query("week == 8 and arm == 'drug'").hb.mean()
    )
    assert set(means.subjects) == {30}
    assert result.reference == "placebo"


def test_the_first_sentence_has_the_size_unit_direction_and_interval(cohort, result):
    pattern = r"was ([\d.]+) g/dL (\w+) with arm = (\w+) than with arm = (\w+) .95% interval (.*?);"
    row = result.table.iloc[0]
    size, *said, ends = re.search(pattern, words(result)).groups()
    assert float(size) == pytest.approx(-row.estimate, abs=0.006)
    assert said == ["lower", "drug", "placebo"]
    assert ends == f"{-row.high:.2f} to {-row.low:.2f} lower"
    turned = re.search(pattern, words(two_arms(cohort, reference="drug"))).groups()
    assert turned[:4] == (size, "higher", "placebo", "drug")


@pytest.mark.parametrize(
    ("name", "unit"),
    [("LAB//7//mg/dL", " mg/dL"), ("A1c (%)", " percentage points"), ("Hb (fasting)", "")],
)
def test_a_unit_is_found_at_the_end_of_a_name(cohort, name, unit):
    said = words(two_arms(cohort.assign({name: ("obs", cohort.hb.values)}), name))
    assert re.search(rf"was [\d.]+{unit} lower with", said)


def test_an_interval_around_zero_is_no_claim(cohort):
    said = words(two_arms(cohort, at=0))
    assert re.search(r"^Estimate of hb by arm At week 0, hb was .* lower to .* higher; p = ", said)
    assert "not a clear difference" in said


def test_courses_that_cross_are_not_left_at_no_clear_difference(trial, cohort):
    bump = np.where(trial.arm == "drug", trial.week.map({0: 0, 2: 3, 4: -3, 8: 0}), 0)
    crossing = cohort.assign(noise=("obs", (np.sin(trial.id // 3 + trial.week) + bump).to_numpy()))
    assert "all times together finds a difference" in words(two_arms(crossing, "noise"))


def test_the_log_scale_gives_ratios_of_geometric_means(trial, cohort, result):
    ratios = two_arms(cohort, "crp", scale="log", confidence=0.9)
    row, plain = ratios.table.iloc[0], result.table.iloc[0]
    assert row.contrast == "drug / placebo"
    assert row.estimate == pytest.approx(np.exp(gaps(trial, "hb").mean()))
    assert row.high == pytest.approx(row.estimate * np.exp(stats.t.ppf(0.95, row.df) * plain.error))
    percent = re.search(r"crp was ([\d.]+)% lower .*\(ratio [\d.]+, 90% interval", words(ratios))
    assert float(percent[1]) == pytest.approx(100 * (1 - row.estimate), abs=0.5)
    np.testing.assert_allclose(ratios.curves["mean"], np.exp(result.curves["mean"] - 13))


def test_a_binary_outcome_is_told_in_percentage_points(trial):
    table = trial.assign(state=np.where(trial.anaemic, "yes", "no"))
    cohort = xmed.from_dataframe(table, subject="id", time="week", values="state", covariates="arm")
    said = words(two_arms(cohort, "state"))
    points = re.search(r"risk of state = yes was ([\d.]+) percentage points higher", said)[1]
    assert float(points) == pytest.approx(100 * gaps(trial, "anaemic").mean(), abs=0.06)


@pytest.mark.parametrize(
    ("options", "says"),
    [
        ({"group": "arm", "adjust": "baseline"}, ["allow for the 2", "baseline", "unstructured"]),
        ({"exposure": "dose", "cluster": "arm"}, ["for each unit more of dose", "3 clusters"]),
        ({"group": "treated"}, ["Within subjects", "weeks since the start", "by imputation"]),
        ({"group": "anaemic"}, ["Within subjects", "Between subjects", "anaemic changes within"]),
        ({"exposure": "noise"}, ["Within subjects", "noise changes within"]),
        ({"group": "arm", "domain": (8, 8)}, ["hb was", "by least squares"]),
    ],
)
def test_each_kind_of_result_is_told_drawn_saved_and_repeated(cohort, options, says, tmp_path):
    result = quietly(cohort.xmed.estimate, "hb", **options)
    for part in says:
        assert part in words(result)
    assert not re.search(r"\bnan\b", words(result))
    path = tmp_path / ("result.zarr" if "domain" in options else "result.nc")
    result.save(path)
    reopened = xmed.open_result(path)
    assert repr(reopened) == repr(result)
    assert reopened.reference == result.reference
    figure = reopened.plot()
    assert [len(ax.collections) > 0 for ax in figure.axes] == [True, True]
    plt.close(figure)
    again = quietly(eval, result.to_dataset().attrs["call"], {"xmed": xmed, "cohort": cohort})
    pd.testing.assert_frame_equal(again.table, result.table)


def test_the_figure_draws_the_estimates_inside_their_band(result):
    line, intervals, band, *_ = result.plot("difference")
    visits = result.table.query("summary == 'at'")
    np.testing.assert_allclose(line.get_ydata(), visits.estimate)
    np.testing.assert_allclose([bar[0, 1] for bar in intervals.get_segments()], visits.low)
    assert band.get_paths()[0].vertices[:, 1].min() < visits.low.min()


def test_the_report_keeps_labels_as_text(trial, tmp_path):
    table = trial.assign(arm=np.where(trial.arm == "drug", "<script>$x$", "placebo"))
    cohort = xmed.from_dataframe(table, subject="id", time="week", values="hb", covariates="arm")
    result = xmed.estimate(cohort, "hb", "arm")
    result.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "<script>" not in page + result._repr_html_()
    assert page.count("<figure>") == 2
    assert "CR2 sandwich" in page


def test_a_screen_has_each_outcomes_own_estimate(cohort, result, tmp_path):
    options = {"group": "arm", "groups": ["drug", "placebo"], "method": "estimate"}
    screen = quietly(xmed.screen, cohort.assign(grams=10 * cohort.hb), **options)
    hb, grams, row = screen.sel(outcome="hb"), screen.sel(outcome="grams"), result.table.iloc[0]
    for name in ("estimate", "error", "low", "high", "pvalue"):
        assert hb[name].item() == pytest.approx(row[name])
    assert grams["estimate"].item() == pytest.approx(10 * row.estimate)
    assert grams["effect"].item() == pytest.approx(hb["effect"].item(), rel=1e-4)
    assert screen["outcome"].values[-1] == "noise"
    screen.xmed.report(tmp_path / "screen.html")
    assert "g/dL" in (tmp_path / "screen.html").read_text()


def test_a_screen_by_a_changing_group_counts_each_subject_and_outcome_once(cohort):
    screen = quietly(
        xmed.screen,
        cohort[["rowsize", "time", "hb", "treated"]],
        None,
        "treated",
        method="estimate",
    )
    assert screen["outcome"].values.tolist() == ["hb"]
    assert screen["n_subjects"].item() == N


def test_a_screen_at_one_time_on_the_log_scale(trial, cohort):
    screen = quietly(xmed.screen, cohort, group="arm", method="estimate", scale="log", at=8)
    crp = screen.sel(outcome="crp")
    assert crp["contrast"].item() == "drug / placebo"
    assert crp["estimate"].item() == pytest.approx(np.exp(gaps(trial, "hb")[8]))
    assert "positive" in screen["reason"].sel(outcome="noise").item()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda c: xmed.estimate(c, "hb", "arm", bandwidth=3), "bandwidth.*estimate"),
        (lambda c: xmed.estimate(c, "hb", "arm", refrence="low"), "Did you mean 'reference'"),
        (lambda c: xmed.estimate(c, ["hb", "crp"], "arm"), "screen"),
        (lambda c: xmed.estimate(c, "hb"), "group.*exposure"),
        (lambda c: xmed.screen(c, exposure="dose", method="score"), "exposure.*estimate"),
        (lambda c: xmed.screen(c, group="arm", method="estimate", at=[2, 4]), "one time"),
        (lambda c: xmed.med_test(c, "hb", "arm", scale="log"), "scale.*estimate"),
    ],
)
def test_bad_calls_say_what_to_do(cohort, call, message):
    with pytest.raises(xmed.InputError, match=message):
        call(cohort)


def test_the_stored_estimate_and_its_screen(tmp_path):
    stored = ROOT / "tests" / "stored"
    result = xmed.open_result(stored / "estimate-result-v3.nc")
    screen = xmed.open_result(stored / "estimate-screen-v3.nc")
    row = result.table.iloc[0]
    assert screen["estimate"].sel(outcome="bili").item() == pytest.approx(row.estimate)
    ratio = re.search(r"ratio ([\d.]+),", words(result))[1]
    assert float(ratio) == pytest.approx(row.estimate, abs=0.005)
    assert json.loads(result.to_dataset().attrs["model"])["visits"] == "irregular"
    result.report(tmp_path / "result.html")
    screen.xmed.report(tmp_path / "screen.html")


@pytest.mark.parametrize("terms", ["linear", "flexible"])
def test_a_flexible_baseline_is_called_so(cohort, terms):
    text = " ".join(str(two_arms(cohort, adjust="baseline", terms=terms)).split())
    assert ("flexibly" in text) == ("--terms linear" in text) == (terms == "flexible")


def said(table, group, time="week", **options):
    columns = {"subject": "id", "time": time, "values": "hb", "covariates": group}
    cohort = quietly(xmed.from_dataframe, table, **columns)
    return " ".join(str(quietly(xmed.estimate, cohort, "hb", group, **options)).split())


def test_visits_in_calendar_years_keep_their_fractions(trial):
    text = said(trial.assign(year=2019 + trial.week / 8), "arm", "year", groups=["drug", "low"])
    assert "from year 2019 to 2020" in text
    assert " 2019.25 drug 30 " in text
    assert " 2019.5 drug 30 " in text


@pytest.mark.parametrize(
    ("times", "written"),
    [
        ([0.004861, 14], ["0", "14"]),
        ([0.2957, 13.9041], ["0.3", "13.9"]),
        ([0.25, 52], ["0.25", "52"]),
        ([1 / 3], ["0.333"]),
        ([0, 1 / 24, 1 / 12, 365], ["0", "0.04", "0.08", "365"]),
        ([18262.0, 18651.333], ["18,262", "18,651"]),
    ],
)
def test_times_are_rounded_but_stay_distinct(times, written):
    assert time_numbers(times) == written


def test_the_one_visit_after_the_baseline_is_named(trial):
    text = said(trial.query("week in (0, 8) and arm != 'low'"), "arm", adjust="baseline")
    assert "At week 8, hb was" in text


def test_a_slip_in_one_subjects_group_is_named_in_the_answer(trial):
    slipped = trial.query("arm != 'low'").copy()
    slipped.loc[1, "arm"] = "placebo"
    assert "rests on only 1 of the 60: check that arm really changes" in said(slipped, "arm")
    assert "rests on only" not in said(trial, "treated")


def test_a_clear_difference_within_subjects_may_still_be_confounded(trial):
    text = said(trial.assign(hb=trial.hb + 3 * (trial.treated == "on")), "treated")
    assert "If treated was not randomised, other things that vary with it may explain" in text
