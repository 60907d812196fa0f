"""Covariates that change within a subject, and tables with no times."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import xmed
from xmed._cli.main import main

COLUMNS = {"subject": "id", "time": "week", "values": "y"}


@pytest.fixture
def visits():
    """Only the later subjects switch, so that a store's first blocks see no change."""
    table = pd.DataFrame({"id": np.arange(40).repeat(4), "week": np.tile([0.0, 1, 1, 3], 40)})
    rows = np.arange(len(table))
    return table.assign(
        y=np.sin(table.id + table.week),
        drug=np.where((table.id >= 25) & (rows % 4 > 1), "new", "old"),
        bmi=np.where(rows % 7 == 0, np.nan, 20 + rows / 10),
        ill=(table.id > 30) & (table.week > 0),
        sex=np.where(table.week == 0, np.where(table.id % 2, "f", "m"), None),
    )


def test_each_reading_keeps_its_own_values_in_any_order_and_blocks(visits, tmp_path):
    options = {**COLUMNS, "covariates": ["drug", "bmi", "ill", "sex"]}
    cohort = xmed.from_dataframe(visits, **options)
    expected = visits.sort_values(["id", "week", "y", "drug", "bmi"])
    for name in ("drug", "bmi", "ill"):
        assert cohort[name].dims == ("obs",)
        np.testing.assert_array_equal(cohort[name].values, expected[name].to_numpy())
    assert cohort.sex.dims == ("subject",)
    assert cohort.sex.values.tolist() == ["m", "f"] * 20
    with xmed.set_options(block_size=30):
        shuffled = visits.sample(frac=1, random_state=0)
        stored = xmed.ingest(shuffled, tmp_path / "cohort.zarr", **options)
    assert stored.drug.chunks
    assert stored.compute().identical(cohort)
    assert stored.xmed.sel(subject=39).drug.values.tolist() == ["old", "new", "old", "new"]


def test_a_changing_covariate_is_no_outcome(visits):
    cohort = xmed.from_dataframe(visits, **COLUMNS, covariates=["bmi", "sex"])
    assert xmed.screen(cohort, group="sex", method="score").outcome.values.tolist() == ["y"]


@pytest.mark.parametrize(
    "test",
    [
        lambda cohort: xmed.med_test(cohort, "y", "drug"),
        lambda cohort: xmed.med_test(cohort, "y", "sex", strata="drug"),
        lambda cohort: xmed.score_test(cohort, "y", "drug"),
        lambda cohort: xmed.score_test(cohort, "y", "sex", adjust="drug"),
        lambda cohort: xmed.screen(cohort, group="drug", method="score"),
    ],
)
def test_the_tests_refuse_it_and_name_the_estimate(visits, test):
    cohort = xmed.from_dataframe(visits, **COLUMNS, covariates=["drug", "bmi", "sex"])
    with pytest.raises(xmed.InputError, match=r"25 has both 'old' and 'new'.*xmed estimate"):
        test(cohort)


def test_a_rare_change_may_be_a_slip(visits):
    visits.loc[5, "sex"] = "m"
    with pytest.warns(xmed.XmedWarning, match="'sex' changes within only 1 of 40 subjects"):
        xmed.from_dataframe(visits, **COLUMNS, covariates=["sex", "bmi"])


def test_a_table_of_subjects_must_not_contradict_itself(visits):
    people = pd.DataFrame({"id": [1, 1, 2], "arm": ["a", "b", "a"]})
    with pytest.raises(xmed.InputError, match="subject 1 has both 'a' and 'b'"):
        xmed.from_dataframe(visits, **COLUMNS, covariates="arm", covariate_table=people)


def test_each_code_of_an_event_table_keeps_its_own_values():
    events = pd.DataFrame({"id": [1, 1, 1, 2, 2], "day": [0, 2, 1, 0, 1]}).assign(
        code=["hb", "na", "hb", "admitted", "admitted"],
        value=[12, 140, 13, None, None],
        place=["icu", "ward", None, "icu", "ward"],
    )
    cohort = xmed.from_dataframe(
        events, subject="id", time="day", code="code", values=["hb", "na"], covariates="place"
    )
    assert cohort.place.values.tolist() == ["icu", "", "ward"]


def adam(switchers):
    table = pd.DataFrame({"USUBJID": np.arange(40).repeat(2), "ADY": np.tile([8, 36], 40)})
    switched = (switchers > table.USUBJID) & (table.ADY > 8)
    return table.assign(PARAMCD="FEV1", AVAL=3.0, TRTP=np.where(switched, "Active", "Placebo"))


def test_adam_keeps_the_treatment_of_each_period():
    cohort = xmed.from_dataframe(adam(40), preset="adam")
    assert cohort.TRTP.values.tolist() == ["Placebo", "Active"] * 40


def test_adam_keeps_a_parallel_trial_testable_when_one_subject_has_two_treatments():
    with pytest.warns(xmed.XmedWarning, match="'TRTP' has more than one value for 1 subject"):
        cohort = xmed.from_dataframe(adam(1), preset="adam")
    assert cohort.TRTP.values.tolist() == ["", *["Placebo"] * 39]


def test_info_says_what_changes(visits, tmp_path):
    xmed.ingest(visits, tmp_path / "c.zarr", **COLUMNS, covariates=["drug", "bmi"])
    printed = CliRunner().invoke(main, ["info", str(tmp_path / "c.zarr")]).stdout
    assert "covariate  drug: changes within subjects" in printed
    assert "outcome    bmi" not in printed


@pytest.mark.parametrize("subject", ["ID", None])
def test_one_row_for_each_subject_needs_no_time(subject, tmp_path):
    table = pd.DataFrame({"ID": [7, 5, 6], "score": [1.0, 2, 3], "arm": list("aba")})
    options = {"subject": subject, "values": "score", "covariates": "arm"}
    cohort = xmed.from_dataframe(table, **options)
    assert cohort.subject.values.tolist() == [5, 6, 7]
    assert cohort.score.values.tolist() == [2, 3, 1]
    assert cohort.time.values.tolist() == [0, 0, 0]
    assert xmed.ingest(table, tmp_path / "c.zarr", **options).compute().identical(cohort)


def test_rows_with_no_ids_are_numbered_with_a_warning(tmp_path):
    table = pd.DataFrame({"score": np.arange(50.0)})
    with pytest.warns(xmed.XmedWarning, match="different subject"), xmed.set_options(block_size=7):
        cohort = xmed.ingest(table, tmp_path / "c.zarr", values="score")
    assert cohort.score.values.tolist() == cohort.subject.values.tolist() == list(range(50))


@pytest.mark.parametrize("subject", ["id", None])
def test_repeated_rows_do_not_pass_for_subjects(visits, subject):
    with pytest.raises(xmed.InputError, match=r"time column with --time.*'id' has 0 in 4 rows"):
        xmed.from_dataframe(visits, subject=subject, values="y")


def test_rows_that_a_condition_leaves_out_are_counted_as_subjects():
    table = pd.DataFrame({"id": range(5), "score": 1.0, "year": [1, 1, 2, 2, 2]})
    lines = xmed.from_dataframe(table, values="score", where="year = 2").attrs["definition"]
    assert "5 subjects" in lines
    assert "and 2 subjects, leaving 3" in lines
