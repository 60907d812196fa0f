"""Sources that could be misread as something close."""

import numpy as np
import pandas as pd
import pytest

import xmed


def wide(header, value):
    columns = header.split(",")
    table = pd.DataFrame([np.arange(len(columns), dtype=float)], columns=columns)
    return xmed.from_dataframe(table, wide=True, values=value)


@pytest.mark.parametrize(
    ("header", "value", "times"),
    [
        ("hb-0,hb-6,hb-12", "hb", [0, 6, 12]),
        ("hb-6,hb0,hb6", "hb", [-6, 0, 6]),
        ("hb_-6,hb_-1", "hb", [-6, -1]),
        ("week-0,week-6", (), [0, 42]),
        ("day-7,day-1", (), [-7, -1]),
    ],
)
def test_hyphens_and_minus_signs(header, value, times):
    cohort = wide(header, value)
    assert cohort.time.values.tolist() == times
    assert cohort[value or "value"].values.tolist() == list(range(len(times)))


@pytest.mark.filterwarnings("ignore:Left out")
def test_a_name_that_starts_another():
    assert wide("IL1.0,IL1.6,IL12.0,IL12.6", "IL1")["IL1"].values.tolist() == [0, 1]


@pytest.mark.parametrize(
    ("header", "value", "warning"),
    [("hb_0,hb_6", "crp", "No heading names 'crp'"), ("Screening,Week 4,Week 8", (), "Screening")],
)
def test_doubtful_headings_warn(header, value, warning):
    with pytest.warns(xmed.XmedWarning, match=warning):
        wide(header, value)


def test_marks_of_missing_in_any_spelling(write, read):
    names = {"subject": "id", "time": "t"}
    single = pd.DataFrame({"id": 1, "t": [0, 1], "z": np.float32([-99.9, 2])})
    commas = write("id;t;z\n99;0;-99,90\n99;1;2,0\n")
    for cohort in (
        xmed.from_dataframe(single, missing=[-99.9], **names),
        read(commas, missing=["-99,9", "99"], **names),
    ):
        np.testing.assert_array_equal(cohort["z"], [np.nan, 2])


def test_two_formats_of_one_table(tmp_path, pbc_table):
    pbc_table.to_csv(tmp_path / "labs.csv.gz")
    pbc_table.to_parquet(tmp_path / "labs.parquet")
    with pytest.raises(xmed.InputError, match="two copies"):
        xmed.ingest(tmp_path, tmp_path.parent / "copies.zarr", subject="id", time="day")


@pytest.mark.filterwarnings("ignore::xmed.XmedWarning")
def test_a_code_by_its_description(shared, read):
    cohort = read(
        shared / "data" / "omop_synthea27nj",
        ["Body weight"],
        block_size=None,
        preset="omop",
        origin="birth",
    )
    assert cohort.code_name.values.tolist() == ["3025315"]
