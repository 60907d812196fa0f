import datetime

import numpy as np
import pandas as pd
import pytest

import xmed
from xmed._cohort.durations import to_time_units

INSTANTS = pd.to_datetime(["2020-03-04 13:05", "2020-03-25 00:00", "2021-01-02 09:30"])


def times(cells, **options):
    columns = {name: options.pop(name) for name in ("born",) if name in options}
    table = pd.DataFrame({"id": 1, "t": cells, "z": 1.0, **columns})
    return xmed.from_dataframe(table, subject="id", time="t", values="z", **options).time


@pytest.mark.parametrize(
    "layout",
    [
        "%Y-%m-%d %H:%M",
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%Y/%m/%d %H:%M:%S",
        "%d/%m/%Y %H:%M",
        "%m/%d/%Y %I:%M %p",
        "%d.%m.%Y %H:%M",
        "%d %b %Y %H:%M",
        "%B %d, %Y %H:%M",
        "%d%b%Y:%H:%M:%S",
    ],
)
def test_spellings_of_dates(layout):
    expected = (INSTANTS - pd.Timestamp("1970-01-01")) / pd.Timedelta(days=1)
    np.testing.assert_array_equal(times(INSTANTS.strftime(layout), origin="calendar"), expected)


def test_each_origin():
    dates = ["2020-01-11", "2020-01-01", None]
    first = times(dates, origin="first")
    np.testing.assert_array_equal(first, [0, 10, np.nan])
    assert first.attrs == {"long_name": "t", "units": "day", "origin": "first reading"}
    assert times(dates, origin="born", born="2019-12-31")[1] == 11
    assert times(dates, origin="2019-12-25", time_unit="weeks")[0] == 1
    assert times([5, 7], origin="first").values.tolist() == [0, 2]
    assert times([50, 57], origin="born", born=40).values.tolist() == [10, 17]


def test_dates_of_mixed_precision():
    mixed = [datetime.date(2020, 1, 1), datetime.datetime(2020, 1, 1, 12)]
    assert times(mixed, origin="first")[1] == 0.5
    assert times(["2020-01", "2020-02"], origin="first")[1] == 31


def test_a_missing_origin_is_reported():
    table = pd.DataFrame({"id": [1, 2], "t": "2020-01-02", "z": 1, "born": ["2020-01-01", None]})
    with pytest.warns(xmed.XmedWarning, match="'born' is missing for 1"):
        cohort = xmed.from_dataframe(table, subject="id", time="t", origin="born")
    np.testing.assert_array_equal(cohort.time, [1, np.nan])


def test_integers_that_spell_dates_are_dates_unless_given_a_unit():
    assert times([20200131, 20200201], origin="first")[1] == 1
    assert times([20200131, 20200201], time_unit="second")[1] == 20200201


@pytest.mark.parametrize(("order", "days"), [("dmy", 30), ("mdy", 1)])
def test_date_order_settles_ambiguous_dates(order, days):
    assert times(["03/04/2020", "03/05/2020"], origin="first", date_order=order)[1] == days


def test_two_digit_years_are_reported():
    with pytest.warns(xmed.XmedWarning, match="1969 to 2068"):
        assert times(["31-Dec-99", "01-Jan-00"], origin="first")[1] == 1


def test_one_clue_orders_the_dates_of_all_files(write, read, tmp_path):
    write("id,t,z\n1,03/04/2020,1\n", "parts/a.csv")
    write("id,t,z\n1,13/04/2020,1\n", "parts/b.csv")
    cohort = read(tmp_path / "parts", subject="id", time="t", origin="first", block_size=1)
    assert cohort.time.values.tolist() == [0, 10]


def test_time_zones():
    local = ["2021-03-27 12:00", "2021-03-28 12:00"]  # clocks in Paris go forward in between
    options = {"origin": "first", "time_unit": "hour"}
    assert times(local, **options)[1] == 24
    assert times(local, timezone="Europe/Paris", **options)[1] == 23
    assert times(pd.to_datetime(local).tz_localize("Europe/Paris"), **options)[1] == 23
    assert times([local[0] + "+01:00", local[1] + "+02:00"], **options)[1] == 23
    assert times([local[0] + " +0100", local[1]], timezone="Europe/Paris", **options)[1] == 23


@pytest.mark.parametrize(
    "cells",
    [pd.to_timedelta([1.5, 14], "D"), ["1 days 12:00:00", "2 weeks"], ["36:00:00", "Week 2"]],
)
def test_durations_as_times(cells):
    assert times(cells).values.tolist() == [1.5, 14]
    assert times(cells).attrs["units"] == "day"


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        (["2020-01-01"], {"origin": None}, "--origin"),
        (["03/04/2020"], {}, "'03/04/2020'.*--date-order"),
        (["13/04/2020", "04/13/2020"], {}, "two orders"),
        (["13/04/2020"], {"date_order": "mdy"}, "not a date in the order mdy"),
        (["2020-01-01", "2020-02-30"], {}, "'2020-02-30' in row 1"),
        (["2020-01-01", "2020-01-02", "43831"], {}, "'43831' in row 2"),
        (["2020-01-01 10:00Z", "2020-01-02 10:00"], {}, "--timezone"),
        (["2021-10-31 02:30"], {"timezone": "Europe/Paris"}, "skip or repeat"),
        (["2020-01-01"], {"origin": "brn", "born": "2000-01-01"}, "Did you mean 'born'"),
        ([datetime.datetime(2020, 1, 1)] * 2 + [5], {}, "'5' in row 2"),
        ([pd.Timestamp("2020", tz="Asia/Tokyo"), pd.Timestamp("2020")], {}, "--timezone"),
        (["spring"], {}, "not a number, date or duration"),
        ([1, 2], {"origin": "born", "born": "2000-01-01"}, "must hold numbers"),
    ],
)
def test_unclear_times_are_refused(cells, options, message):
    with pytest.raises(xmed.InputError, match=message):
        times(cells, **{"origin": "first"} | options)


@pytest.mark.parametrize(
    ("quantity", "units", "expected"),
    [
        (3, None, 3),
        ("1e2", None, 100),
        ("90D", "day", 90),
        ("2y", "day", 730.5),
        ("6 months", "year", 0.5),
        ("-1w", "day", -7),
        ("P1DT12H", "hour", 36),
        (datetime.timedelta(hours=6), "day", 0.25),
        (pd.Timedelta(days=14), "week", 2),
        (np.timedelta64(1, "Y"), "month", 12),
        (np.timedelta64(90, "m"), "hour", 1.5),
    ],
)
def test_to_time_units(quantity, units, expected):
    assert to_time_units(quantity, units, "bandwidth") == pytest.approx(expected)


@pytest.mark.parametrize(
    ("quantity", "units"),
    [("90D", None), ("90D", "m"), ("6m", "day"), ("", "day"), (True, "day"), (pd.NaT, "day")],
)
def test_to_time_units_refuses(quantity, units):
    with pytest.raises(xmed.InputError, match="bandwidth"):
        to_time_units(quantity, units, "bandwidth")
