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
