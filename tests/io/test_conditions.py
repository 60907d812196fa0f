"""Conditions on rows and on subjects."""

import dask
import numpy as np
import pandas as pd
import pytest

import xmed
from xmed._cli.inputs import loaded_cohort
from xmed._cohort.select import select_where

pytestmark = pytest.mark.filterwarnings("ignore::xmed.XmedWarning")
NAMES = {"subject": "id", "time": "t"}
TABLE = pd.DataFrame(
    {
        "id": [1, 2, 3, 4],
        "t": 0,
        "y": 1.5,
        "dose": [0.1, 2, 10, None],
        "home town": ["a, b", "007", "<65", None],
        "seen": pd.to_datetime(["2020-01-31", "2020-02-01", None, "2019-01-01"]),
        "ill": [True, False, True, False],
    }
)
CASES = {
    "dose = 2": [2],
    "dose==0.1": [1],
    "dose != 2.0": [1, 3, 4],
    "dose<10": [1, 2],
    "DOSE >= 2": [2, 3],
    "dose in 2,10": [2, 3],
    "dose not in (2, 10)": [1, 4],
    "dose is blank": [4],
    "dose=": [4],
    "home town is not blank": [1, 2, 3],
    "home town = <65": [3],
    "'home town' in ['a, b', 007]": [1, 2],
    "home town not in 7, '<65'": [1, 2, 4],
    "seen > 2020-01-31": [2],
    "seen <= 2020-01-31": [1, 4],
    "seen = 2019-01-01": [4],
    "ill = true": [1, 3],
    "id > 3": [4],
}


@pytest.mark.parametrize("condition", CASES)
def test_a_condition_means_the_same_everywhere(condition, tmp_path):
    TABLE.to_csv(tmp_path / "table.csv", index=False)
    covariates, where = list(TABLE.columns[3:]), {"where": condition}
    cohorts = [
        xmed.from_dataframe(TABLE, **NAMES, values="y", **where),
        xmed.from_dataframe(TABLE, **NAMES, values="y", covariates=covariates, **where),
        xmed.from_dataframe(TABLE.iloc[:, :3], **NAMES, covariate_table=TABLE, values="y", **where),
    ]
    for asked in ([], covariates):
        with loaded_cohort(str(tmp_path / "table.csv"), NAMES | where, ["y"], asked) as cohort:
            cohorts.append(cohort)
    with loaded_cohort(str(tmp_path / "table.csv"), NAMES, ["y"], covariates) as cohort:
        cohorts.append(select_where(cohort, condition))
    typed = xmed.from_dataframe(TABLE, **NAMES, values="y", covariates=covariates)
    for cohort in (*cohorts, select_where(typed, condition)):
        assert cohort.subject.values.tolist() == CASES[condition]
        assert f"leaving {len(CASES[condition])}." in cohort.attrs["definition"]


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ("dose", "Cannot read the condition"),
        ("dose = 2 and ill = true", "one at a time"),
        ("dose > high", "needs a number or a date"),
        ("dose = high", "holds numbers"),
        ("dos = 2", "Did you mean 'dose'"),
        ("home town > 3", "not a number"),
        ("dose > 99", "is left"),
        ("dose in ()", "is empty"),
        ("dose == __import__('pathlib').Path('ran').touch()", "holds numbers"),
    ],
)
def test_a_bad_condition_is_refused(condition, message):
    with pytest.raises(xmed.InputError, match=message):
        xmed.from_dataframe(TABLE, **NAMES, values="y", where=condition)
    cohort = xmed.from_dataframe(TABLE, **NAMES, values="y", covariates=["dose", "home town"])
    with pytest.raises(xmed.InputError, match=message):
        select_where(cohort, condition)


def test_a_misspelt_value_is_warned_of():
    where = "home town in 007, O07"
    for options in ({}, {"covariate_table": TABLE}):
        table = TABLE.iloc[:, :3] if options else TABLE
        with pytest.warns(xmed.XmedWarning, match="has 'O07' as 'home town'"):
            xmed.from_dataframe(table, **NAMES, values="y", where=where, **options)


def test_carried_forward_rows_are_noticed_and_can_be_left_out(write, read):
    rows = [f"{i},{t},{i + t}," for i in range(12) for t in range(5)]
    path = write("\n".join(["id,t,y,derived", *rows, *(f"{i},4,{i + 4},LOCF" for i in range(12))]))
    with pytest.warns(xmed.XmedWarning, match="12 of 72 rows repeat"):
        read(path, "y", **NAMES)
    for condition in ("derived is blank", "derived != LOCF"):
        cohort = read(path, "y", **NAMES, where=condition)
        assert (cohort.sizes["obs"], cohort.attrs.get("notes")) == (60, None)
        assert "left out 12 of 72 rows." in cohort.attrs["definition"]


def test_rows_with_no_id_can_be_left_out(write, read):
    rows = [f"{i},1,4\n{i},5,3\n{'NA' * (i % 2)},9,3" for i in range(24)]
    path = write("\n".join(["stay,t,y", *rows]))
    with pytest.raises(xmed.InputError, match="--where 'stay is not blank'"):
        read(path, "y", subject="stay", time="t")
    cohort = read(path, subject="stay", time="t", where="Stay is not blank")
    assert (cohort.sizes["subject"], cohort.sizes["obs"]) == (24, 48)
    assert "left out 24 of 72 rows." in cohort.attrs["definition"]


def test_each_step_counts_the_subjects_that_it_leaves_out(write, read):
    path = write("id,t,y,sex\n1,,,F\n1,1,5,\n2,,,M\n2,1,5,\n3,1,5,\n4,1,9,F\n4,2,5,F\n5,1,9,F\n")
    cohort = read(path, "y", "sex", **NAMES, where=["sex != M", "y != 9"], block_size=2)
    assert cohort.subject.values.tolist() == [1, 3, 4]
    assert cohort.attrs["definition"].splitlines() == [
        "Read the table: 5 subjects.",
        "Kept rows where y != 9: left out 2 of 8 rows, and 1 subject, leaving 4.",
        "Kept subjects where sex != M: left out 1 of 4, leaving 3.",
    ]
    assert read(path, "y", "sex", **NAMES, where="sex = F").rowsize.values.tolist() == [2, 2, 1]


def test_a_file_without_the_column_is_blank_or_refused(write, read, tmp_path):
    write("id,t,y,kind\n1,0,1,a\n1,1,1,\n", "parts/1.csv")
    write("id,t,y\n2,0,1\n", "parts/2.csv")
    assert read(tmp_path / "parts", "y", **NAMES, where="kind != a").time.values.tolist() == [1, 0]
    with pytest.raises(xmed.InputError, match=r"1\.csv but not in .*2\.csv"):
        read(tmp_path / "parts", "y", **NAMES, where="kind = a")


def test_conditions_on_wide_tables_and_arrays():
    wide = pd.DataFrame({"site": ["x", "y"], "hb_0": [1.0, 2], "hb_6": [3.0, 4]})
    cohort = xmed.from_dataframe(wide, wide=True, values="hb", where="site = y")
    assert cohort.hb.values.tolist() == [2, 4]
    arrays = wide.rename_axis("subject")[["site"]].to_xarray().assign_coords(time=[0, 6])
    arrays["hb"] = ("subject", "time"), wide.iloc[:, 1:].to_numpy()
    assert xmed.from_xarray(arrays, where="site = y").hb.values.tolist() == [2, 4]


def test_choosing_from_a_store_reads_no_readings(pbc, tmp_path):
    pbc.xmed.to_zarr(tmp_path / "store")
    stored = xmed.open_cohort(tmp_path / "store")
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        chosen = select_where(stored, "sex = f")
    women = pbc.xmed.isel(np.flatnonzero(pbc.sex == "f"))
    np.testing.assert_array_equal(chosen.bili, women.bili)
    assert "definition" not in stored.attrs
    result = xmed.med_test(stored, "bili", "trt", where="sex = f", n_resamples=19, rng=0)
    assert result.statistic == pytest.approx(
        xmed.med_test(women, "bili", "trt", n_resamples=19, rng=0).statistic
    )
    assert "left out 36 of 312" in str(result)


def everywhere(table, where, **options):
    """The subjects kept, which must be the same on rows, in a covariate table and in a cohort."""
    table = table.assign(id=range(len(table)), t=0, y=1.0)
    names, options = list(table.columns[:-3]), {**NAMES, "values": "y", **options}
    cohorts = [
        xmed.from_dataframe(table, **options, where=where),
        xmed.from_dataframe(table, **options, covariates=names, where=where),
        xmed.from_dataframe(table[["id", "t", "y"]], **options, covariate_table=table, where=where),
        select_where(xmed.from_dataframe(table, **options, covariates=names), where),
    ]
    kept = {tuple(cohort.subject.values.tolist()) for cohort in cohorts}
    assert len(kept) == 1
    return list(kept.pop())


CLOCKS = ["2020-01-30 09:00", "2020-01-31 09:00", "2020-02-01 00:00"]
ZONED = ["2020-01-30T21:00-05:00", "2020-01-31T09:00-05:00"]
NEW_YORK = {"timezone": "America/New_York"}


@pytest.mark.parametrize(
    ("cells", "condition", "options", "kept"),
    [
        (CLOCKS, "x <= 2020-01-31", {}, [0, 1]),
        (CLOCKS, "x > 2020-01-31", {}, [2]),
        (CLOCKS, "x = 2020-01-31", {}, [1]),
        (CLOCKS, "x <= 2020-01", {}, [0, 1]),
        (CLOCKS, "x <= 2020-01-31 08:00", {}, [0]),
        (pd.to_datetime(CLOCKS), "x not in 2020-01-30, 2020-02-01", {}, [1]),
        (ZONED, "x < 2020-01-31", NEW_YORK, [0]),
        (pd.to_datetime(ZONED, utc=True), "x = 2020-01-30", NEW_YORK, [0]),
        (CLOCKS, "x < 2020-01-31T13:00Z", NEW_YORK, [0]),
        (["08/07/2020", "02/05/2020"], "x < 2020-06-01", {"date_order": "dmy"}, [1]),
        (["08/07/2020", "14/04/2020"], "x = 2020-04-14", {}, [1]),
        (["08/07/2020", "14/04/2020"], "x = 08/07/2020", {}, [0]),
        (["07/08/2020", "04/14/2020"], "x != 07/08/2020", {}, [1]),
        (["08JUL2020", "14APR2020"], "x in 14APR2020", {}, [1]),
        ([20200708, 20200414], "x < 20200601", {}, [1]),
        (np.float32([6, 6.1, 6.2]), "x >= 6.1", {}, [1, 2]),
        (np.float32([6, 6.1, 6.2]).astype(float), "x >= 6.1", {}, [1, 2]),
        (np.float32([0.1, 0.2, 0.3]).astype(float), "x in 0.1, 0.3", {}, [0, 2]),
        ([6.1 - 1e-9, 6.1], "x >= 6.1", {}, [1]),
        ([*map(str, range(80, 90)), "90+"], "x >= 89", {"bounds": "limit"}, [9, 10]),
        (["never", "missing", "current"], "x in never, missing", {}, [0, 1]),
        (["never", "missing", "current"], "x not in missing", {}, [0, 2]),
    ],
)
def test_a_condition_is_in_the_users_terms(cells, condition, options, kept):
    assert everywhere(pd.DataFrame({"x": cells}), condition, **options) == kept


def test_a_name_may_have_the_word_in():
    table = pd.DataFrame({"days in bed": [1, 5, None]})
    assert everywhere(table, "days in bed > 3") == [1]
    assert everywhere(table, "days in bed is missing") == [2]


def test_dates_of_unknown_order_are_not_guessed():
    table = pd.DataFrame({"id": 1, "t": 0, "y": 1, "x": ["08/07/20"]})
    with pytest.raises(xmed.InputError, match="--date-order"):
        xmed.from_dataframe(table, **NAMES, values="y", where="x < 2020-06-01")


def test_ages_go_by_birthdays():
    births = ["2004-03-01 14:00", "2004-03-02", "2003-03-02", "2003-03-01", "2004-02-29"]
    table = pd.DataFrame({"id": range(5), "t": "2022-03-01 09:00", "y": 1, "dob": births})
    options = {**NAMES, "values": "y", "covariates": "age", "origin": "first"}
    cohort = xmed.from_dataframe(table, **options, timezone="Pacific/Auckland")
    assert np.floor(cohort.age).values.tolist() == [18, 17, 18, 19, 18]
    for where, kept in (("age >= 18", [0, 2, 3, 4]), ("age <= 18", [0, 1, 2, 4])):
        assert select_where(cohort, where).subject.values.tolist() == kept
        assert xmed.from_dataframe(table, **options, where=where).subject.values.tolist() == kept


def test_over_an_age_means_completed_years_and_says_so():
    births = ["2021-09-01", "1956-09-01", "1955-09-01"]  # 0.5, 65.5 and 66.5 years before
    table = pd.DataFrame({"id": range(3), "t": "2022-03-01", "y": 1, "dob": births})
    options = {**NAMES, "values": "y", "covariates": "age", "origin": "first"}
    everyone = xmed.from_dataframe(table, **options)
    for where, kept in (("age > 65", [2]), ("age > 65.0", [1, 2]), ("age > 0", [0, 1, 2])):
        read = xmed.from_dataframe(table, **options, where=where)
        for cohort in (read, select_where(everyone, where)):
            assert cohort.subject.values.tolist() == kept
            assert ("(in completed years)" in cohort.attrs["definition"]) == (kept == [2])


def test_a_remark_that_is_taken_to_describe_subjects_is_warned_of(write, load):
    rows = "id,t,y,qc\n1,0,1,\n1,1,2,bad\n2,0,3,late\n2,1,4,\n"
    with pytest.warns(xmed.XmedWarning, match="'qc != bad' was applied to whole subjects"):
        assert load(write(rows), "y", **NAMES, where="qc != bad").y.values.tolist() == [3, 4]
    assert "notes" not in load(write(rows), "y", "qc", **NAMES, where="qc != bad").attrs
    filled = write(rows.replace(",\n", ",ok\n"))
    assert load(filled, "y", **NAMES, where="qc != bad").y.values.tolist() == [1, 3, 4]


def test_a_column_on_first_rows_only_describes_subjects(write, read):
    rows = [
        f"{i},{t},{i + t},{'FM'[i % 2]},{'' if t else 60 + i},{'Y' * (t == 1)},{i + t}"
        for t in range(3)
        for i in range(8)
    ]
    path = write("\n".join(["id,t,y,sex,age,flag,dose", *rows]))
    for covariates in ([], ["sex"], ["age"]):
        cohort = read(path, "y", covariates, 7, **NAMES, where=["t > 0", "age >= 65"])
        assert (cohort.age.values.tolist(), cohort.sizes["obs"]) == ([65, 66, 67], 6)
    assert read(path, "y", "age", **NAMES, where="t > 0").age.values.tolist() == [*range(60, 68)]
    assert read(path, "y", **NAMES, where="flag = Y").time.values.tolist() == [1] * 8
    assert read(path, "y", "dose", **NAMES, where="dose > 7").rowsize.values.tolist() == [1, 2]
