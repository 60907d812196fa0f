import datetime
import decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import xmed
from xmed._cohort import layout

NAMES = {"subject": "id", "time": "t"}


def build(covariates=(), **columns):
    count = len(next(iter(columns.values())))
    table = pd.DataFrame({"id": range(count), "t": 0, "z": 1.0} | columns)
    return xmed.from_dataframe(table, **NAMES, values="z", covariates=covariates)


def test_pbc_matches_pandas(pbc_table):
    shuffled = pbc_table.sample(frac=1, random_state=0)
    cohort = xmed.from_dataframe(
        shuffled, subject="id", time="day", values=["chol"], covariates=["trt", "sex"]
    )
    groups = pbc_table.groupby("id")
    np.testing.assert_array_equal(cohort.subject, groups.size().index)
    np.testing.assert_array_equal(cohort.rowsize, groups.size())
    np.testing.assert_array_equal(cohort.time, pbc_table.day)
    np.testing.assert_array_equal(cohort.chol, pbc_table.chol)
    np.testing.assert_array_equal(cohort.trt, groups.trt.first())
    np.testing.assert_array_equal(cohort.sex, groups.sex.first())
    assert cohort.rowsize.attrs == {"sample_dimension": "obs"}
    assert cohort.time.attrs == {"long_name": "day"}


cells = st.sampled_from([np.nan, -1.5, 0.0, 2.0, 7.0])


@given(st.lists(st.tuples(st.sampled_from(["a", "B", "é", "10", "x9"]), cells, cells), min_size=1))
def test_rows_are_sorted_as_pandas_sorts_them(rows):
    table = pd.DataFrame([*rows, ("a", 0.0, 0.0)], columns=["id", "t", "z"])
    cohort = xmed.from_dataframe(table, **NAMES, values="z")
    expected = table.sort_values(["id", "t", "z"])
    np.testing.assert_array_equal(np.repeat(cohort.subject.values, cohort.rowsize), expected.id)
    np.testing.assert_array_equal(cohort.time, expected.t)
    np.testing.assert_array_equal(cohort.z, expected.z)


@pytest.mark.parametrize(
    ("ids", "expected"),
    [
        (["10", "9"], [9, 10]),
        ([10.0, 9.0], [9, 10]),
        (["1e+05", "9.0"], [9, 100_000]),
        (pd.Categorical([10, 9]), [9, 10]),
        ([decimal.Decimal(2**60 + 1), decimal.Decimal(2**60)], [2**60, 2**60 + 1]),
        (["7", "007"], ["007", "7"]),
        (["1.10", "1.1"], ["1.1", "1.10"]),
        ([7, "a"], ["7", "a"]),
        (["1E5", "NA"], ["1E5", "NA"]),
        (np.array([2**63, 1], np.uint64), ["1", str(2**63)]),
    ],
)
def test_ids(ids, expected):
    assert build(id=ids).subject.values.tolist() == expected


def test_covariates_are_filled_from_other_rows_and_keep_their_types():
    columns = {
        "number": pd.array([None, 3, None], "Int64"),
        "text": ["1", None, None],
        "flag": [True, True, False],
        "date": [None, datetime.date(2020, 1, 2), None],
        "empty": None,
        "band": pd.cut([1, 1, 5], [0, 2, 9]),
        "site": np.array([2**63, 2**63, 1], np.uint64),
    }
    cohort = build(list(columns), id=[1, 1, 2], **columns)
    np.testing.assert_array_equal(cohort.number, [3, np.nan])
    assert cohort.text.values.tolist() == ["1", ""]
    assert cohort.flag.dtype == bool
    np.testing.assert_array_equal(cohort.date, np.array(["2020-01-02", "NaT"], "M8[us]"))
    assert cohort.band.values.tolist() == ["(0, 2]", "(2, 9]"]
    assert cohort.site.values.tolist() == [str(2**63), "1"]
    assert cohort["empty"].isnull().all()


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"id": [1, None]}, "'id' has no subject id in row 1"),
        ({"id": [1e17, 2]}, "lose digits"),
        ({"z": [1, np.inf]}, r"'z' has inf in row 1 of the table \(subject 1\).*infinite"),
        ({"z": [1, "high"]}, r"'z' has 'high' in row 1 .*subject 1.*not a number"),
        ({"z": pd.to_datetime(["2020-01-01"])}, "not a number"),
        ({"t": [1, 2, "soon"]}, "'t' has 'soon' in row 2"),
        ({"t": [1, -np.inf]}, "infinite"),
        ({"id": []}, "no rows"),
    ],
)
def test_bad_cells_are_named(columns, message):
    with pytest.raises(xmed.InputError, match=message):
        build([], **columns)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"values": "protim"}, "Did you mean 'protime'"),
        ({"orign": "first"}, "Did you mean 'origin'"),
        ({"subject": None}, "--subject"),
        ({"bounds": "zero"}, "'limit'"),
        ({"timezone": "Mars"}, "no time zone"),
        ({"values": "age", "covariates": "age"}, "both a value and a covariate"),
    ],
)
def test_bad_options_are_named(pbc_table, options, message):
    with pytest.raises(xmed.InputError, match=message):
        xmed.from_dataframe(pbc_table, **{"subject": "id", "time": "day"} | options)


def test_columns_may_have_the_layouts_own_names():
    table = pd.DataFrame({"id": [1], "t": 0, "time": 5, "time_": 6, "obs": 7, "subject": "a", 3: 8})
    cohort = xmed.from_dataframe(table, **NAMES, covariates="subject")
    found = {name: cohort[key].item() for name, key in layout.outcomes(cohort).items()}
    assert found == {"time": 5, "time_": 6, "obs": 7, "3": 8}
    assert layout.find_covariate(cohort, "subject").item() == "a"


def test_index_levels_count_as_columns(pbc_table):
    options = {"subject": "id", "time": "day", "values": "bili"}
    indexed = xmed.from_dataframe(pbc_table.set_index(["id", "day"]), **options)
    assert indexed.identical(xmed.from_dataframe(pbc_table, **options))


def test_the_table_is_not_changed_or_shared():
    table = pd.DataFrame({"id": [1, 2], "t": [0.0, 1.0], "z": [-999.0, 2.0]})
    cohort = xmed.from_dataframe(table, **NAMES, missing=-999)
    np.testing.assert_array_equal(cohort.z, [np.nan, 2])
    cohort.z.values[:] = 0
    assert table.z.tolist() == [-999, 2]
