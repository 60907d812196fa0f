"""Visit labels, the headings of wide tables, and dates of mixed precision."""

import html
import warnings

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import xmed
from xmed._cli.main import main

pytestmark = pytest.mark.filterwarnings("error::xmed.XmedWarning")


def long(labels, **options):
    table = pd.DataFrame({"id": 1, "t": labels, "z": range(len(labels))})
    return xmed.from_dataframe(table, subject="id", time="t", **options)


def wide(header, value="z", **options):
    table = pd.DataFrame([range(len(header.split(",")))], columns=header.split(","))
    return xmed.from_dataframe(table, wide=True, values=value, **options)


def in_source_order(cohort, value="z"):
    return cohort.time.values[np.argsort(cohort[value].values)].tolist()


@pytest.mark.parametrize(
    ("labels", "options", "times"),
    [
        ("Baseline,Week 2,WEEK 4", {}, [0, 14, 28]),
        ("bl,m06,m12,y2", {"time_unit": "month"}, [0, 6, 12, 24]),
        ("baseline_arm_1,month_6_arm_1,12_months_arm_2", {"time_unit": "month"}, [0, 6, 12]),
        ("Visit 1 (Baseline),Visit 2 - Week 1,2-week follow-up", {}, [0, 7, 14]),
        ("BL,3m,6M", {"time_unit": "month"}, [0, 3, 6]),
        ("week-0,week-12,week-24", {"time_unit": "week"}, [0, 12, 24]),
        ("Baseline,week-12", {"time_unit": "week"}, [0, 12]),
        ("Day -7,Day 1,D8", {}, [-7, 1, 8]),
        ("m30,60m,2h", {"time_unit": "minute"}, [30, 60, 120]),
        ("Baseline,4,8", {}, [0, 4, 8]),
        ("00:30,26:15", {"time_unit": "hour"}, [0.5, 26.25]),
        ("V1,v2,V3", {"visit_times": {"V1": 0, "V2": 14, "V3": 30}}, [0, 14, 30]),
        ("Screening,Baseline,Week 2", {"visit_times": {"Screening": "-2w"}}, [-14, 0, 14]),
        ("Baseline,Week 2", {"visit_times": {"Baseline": -1}}, [-1, 14]),
        ("Pre,4,8", {"visit_times": {"Pre": "-7d"}, "time_unit": "week"}, [-1, 4, 8]),
        ("1,2.0", {"visit_times": {1: 0, 2: "1y"}, "time_unit": "month"}, [0, 12]),
    ],
)
def test_visit_labels(labels, options, times):
    cohort = long(labels.split(","), **options)
    assert in_source_order(cohort) == times
    assert "Labels were read as times" in cohort.notes


def test_the_notes_show_each_label_in_info_and_reports(write, read, tmp_path):
    rows = [f"{i},{i % 2},{t},{i * len(t) % 7}" for i in range(8) for t in ("Baseline", "Week 2")]
    path = write("\n".join(["id,arm,visit,y", *rows]))
    cohort = read(path, "y", "arm", subject="id", time="visit", block_size=3)
    shown = "'Baseline' = 0, 'Week 2' = 14 (days)"
    assert shown in cohort.notes
    info = CliRunner().invoke(main, ["info", str(path), "--subject", "id", "--time", "visit"])
    assert shown in " ".join(info.stdout.split())
    with warnings.catch_warnings(action="ignore"):
        xmed.med_test(cohort, "y", "arm", n_resamples=9, rng=0).report(page := tmp_path / "r.html")
    assert shown in html.unescape(page.read_text())


def test_a_hyphen_in_some_labels_is_a_minus_sign():
    with pytest.warns(xmed.XmedWarning, match="'Day-1' was read as a minus sign"):
        assert in_source_order(long(["Day-1", "Day 1"])) == [-1, 1]
    with pytest.warns(xmed.XmedWarning, match="minus sign"):
        assert in_source_order(long(["Day-1", "12h"])) == [-1, 0.5]


def test_a_visit_can_be_left_out():
    for labels, options in ((["Week 1", "99"], {}), ([1, 99], {"visit_times": {1: 7}})):
        np.testing.assert_array_equal(long(labels, missing=99, **options).time, [7, np.nan])


@pytest.mark.parametrize(
    ("labels", "options", "message"),
    [
        (["Screening", "Baseline", "Week 2"], {}, "'Screening' in row 0.*--visit-time"),
        (["V1", "V2"], {"visit_times": {"V1": 0}}, "'V2' in row 1.*--visit-time"),
        (["Screening", "4", "8"], {}, "'Screening' in row 0.*--visit-time"),
        (["Cycle 2 Day 1", "Week 2"], {}, "'Cycle 2 Day 1'"),
        ([1, 2, 3], {"visit_times": {1: 0, 2: 14}}, "has 3 in row 2.*given no time"),
        (["Week 1", "Week 2", "3"], {}, "'3' in row 2"),
        (["30m", "1h"], {}, "months or minutes"),
        (["m30", "m60"], {"time_unit": "hour"}, "months or minutes"),
        (["V1"], {"visit_times": {"V1": "soon"}}, "must be a number or a duration"),
        (["2020-01-01"], {"visit_times": {"V1": 0}}, "holds dates"),
    ],
)
def test_labels_that_give_no_time_are_refused(labels, options, message):
    with pytest.raises(xmed.InputError, match=message):
        long(labels, **options)


@pytest.mark.parametrize(
    ("header", "value", "options", "times", "unit"),
    [
        ("z_bl,z_m03,z_m06,z_m09,z_y1", "z", {}, [0, 3, 6, 9, 12], "month"),
        ("z_bl,z_w2,z_w4", "z", {"time_unit": "day"}, [0, 14, 28], "day"),
        ("baseline_z,week4_z", "z", {}, [0, 28], "day"),
        ("zBaseline,zW2", "z", {}, [0, 2], "week"),
        ("z_0,z_6w", "z", {}, [0, 42], "day"),
        ("z_baseline,z_6,z_12", "z", {}, [0, 6, 12], None),
        ("Baseline,Week 4,Week 8", "z", {}, [0, 28, 56], "day"),
        ("bl,m06,m12", "z", {}, [0, 6, 12], "month"),
        ("CD4-0,CD4-12,CD4-24,CD4-48", "CD4", {}, [0, 12, 24, 48], None),
        ("hb-12,hb-24,hb-6", "hb", {}, [12, 24, 6], None),
        ("hb-12w,hb-24w", "hb", {}, [84, 168], "day"),
        ("hb-bl,hb-week-12", "hb", {}, [0, 84], "day"),
        ("t-1,t-2,t-3", "z", {}, [1, 2, 3], None),
        ("f.93.0.0,f.93.0.1,f.93.1.0,f.93.2.0", "f.93", {}, [0, 0, 1, 2], None),
        ("93-0.0,93-0.1,93-1.0,930-1.0", "93", {}, [0, 0, 1], None),
        ("n_93_0_0,n_93_0_1,n_93_1_0", "n_93", {}, [0, 0, 1], None),
        ("p93_i0_a0,p93_i0_a1,p93_i2_a0", "p93", {}, [0, 0, 2], None),
        ("z.0.0,z.0.1,z.1.0,z.1.1", "z", {}, [0, 0, 1, 1], None),
        ("z_0.0,z_0.5,z_1.0,z_1.5", "z", {}, [0, 0.5, 1, 1.5], None),
        ("s100_0.5,s100_1.5", "s100", {}, [0.5, 1.5], None),
        ("z.week.1,z.week.2", "z", {}, [7, 14], "day"),
        ("z_v1,z_v2,y_v1,y_v2", "z", {}, [1, 2], None),
        ("z_0.1,z_0.2,z_0.3", "z", {}, [0.1, 0.2, 0.3], None),
        ("f.9.0.0,f.9.0.1,f.9.1.0", "f.9", {"visit_times": {0: 0, 1: 4.5}}, [0, 0, 4.5], None),
        ("z_pre,z_post", "z", {"visit_times": {"pre": 0, "z_post": "2w"}}, [0, 14], "day"),
        ("entry,z_6,z_12", "z", {"visit_times": {"entry": 0}}, [0, 6, 12], None),
        ("first,again", "z", {"visit_times": {"first": 1, "again": 1}}, [1, 1], None),
    ],
)
def test_headings(header, value, options, times, unit):
    cohort = wide(header, value, **options)
    assert in_source_order(cohort, value) == times
    assert cohort.time.attrs.get("units") == unit
    assert f"'{header.split(',')[0]}' = {times[0]}" in cohort.notes


@pytest.mark.parametrize("odd", ["z_end", "final_z", "Z (screening)", "z_baseline"])
def test_a_column_of_the_outcome_with_no_time_is_named(odd):
    with pytest.warns(xmed.XmedWarning, match="not times") as caught:
        assert wide(f"z_0,z_6,{odd},age").sizes["obs"] == 2
    assert f"times: {odd!r}." in str(caught[0].message)
    with pytest.warns(xmed.XmedWarning, match="not times"):
        assert wide(f"z_t1,z_t2,{odd}").time.values.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("header", "options", "message"),
    [
        ("z_m12,z_y1", {}, "are the same time"),
        ("z_6,z_2w", {}, "'z_6' are not on the same scale"),
        ("h1,w1,h2,w2", {}, "No columns"),
        ("z_1,z_2,z_3", {"visit_times": {1: 0, 2: 14}}, "'z_3'"),
    ],
)
def test_headings_that_do_not_fit_together_are_refused(header, options, message):
    with pytest.raises(xmed.InputError, match=message):
        wide(header, **options)


def test_a_date_with_no_day_is_not_the_origin(write, read):
    path = write("id,t,z\n1,2021-03-25,5\n1,2021-03,6\n1,2021-04-24,7\n")
    with pytest.warns(xmed.XmedWarning, match=r"no day \(1 in all\)"):
        cohort = read(path, subject="id", time="t", origin="first", block_size=1)
    np.testing.assert_array_equal(cohort.time, [0, 30, np.nan])
    assert "'2021-03' in line 3" in cohort.attrs["notes"]


def test_other_mixes_of_precision_are_reported():
    table = pd.DataFrame({"id": 1, "t": ["2021-03-25"], "born": "2021-03", "z": 1})
    with pytest.warns(xmed.XmedWarning, match="'born' that have no day"):
        assert xmed.from_dataframe(table, subject="id", time="t", origin="born").time == 24
    with pytest.warns(xmed.XmedWarning, match="read as midnight"):
        cohort = long(["2021-03-25", "2021-03-25 24:00"], origin="first", time_unit="hour")
    assert cohort.time.values.tolist() == [0, 24]
