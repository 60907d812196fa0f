import numpy as np
import pandas as pd
import pytest

import xmed
from xmed._cohort.select import select_subjects
from xmed._io.ingest.codes import code_counts

EVENTS = """id,t,lab,result,unit
1,0,NA,140,mmol/L
1,1,glucose,90,mg/dL
2,3,glucose,5,mmol/L
2,4,glucose,100,mg/dL
2,5,glucose,,
"""
NAMES = {"subject": "id", "time": "t", "code": "lab", "code_value": "result", "code_unit": "unit"}


def readings(cohort):
    names = cohort.code_name.values[cohort.code.values]
    ids = np.repeat(cohort.subject.values, cohort.rowsize)
    return pd.DataFrame({"id": ids, "code": names, "time": cohort.time, "value": cohort.value})


def test_units_are_not_pooled(write, read):
    with pytest.warns(xmed.XmedWarning, match="more than one unit"):
        cohort = read(write(EVENTS), block_size=2, **NAMES)
    assert "'glucose [mg/dL]', 'glucose [mmol/L]'" in cohort.attrs["notes"]
    assert cohort.code_name.values.tolist() == ["NA", "glucose [mg/dL]", "glucose [mmol/L]"]
    assert cohort.code_unit.values.tolist() == ["mmol/L", "mg/dL", "mmol/L"]
    assert cohort.code.values.tolist() == [0, 1, 2, 1, 1]
    assert code_counts(cohort).tolist() == [[1, 2, 1], [1, 2, 1]]
    assert code_counts(select_subjects(cohort, [1])).tolist() == [[0, 1, 1], [0, 1, 1]]


@pytest.mark.filterwarnings("ignore::xmed.XmedWarning")
def test_choosing_a_code_does_not_move_the_origin(write, read):
    cohort = read(write(EVENTS), "glucose [mg/dL]", origin="first", **NAMES)
    assert cohort.time.values.tolist() == [1, 1, 2]
    with pytest.raises(xmed.InputError, match="Did you mean 'glucose"):
        read(write(EVENTS), "glucos [mg/dL]", **NAMES)


def test_values_may_name_the_column_of_numbers(write, read):
    path, names = write(EVENTS), {"subject": "id", "time": "t", "code": "lab"}
    assert read(path, "result", **names).code_name.values.tolist() == ["NA", "glucose"]
    with pytest.raises(xmed.InputError, match="--code-value"):
        read(path, "glucose", **names)


@pytest.mark.filterwarnings("ignore:Left out")
def test_meds_timeless_codes_birth_and_bounds():
    rows = [
        (1, None, "GENDER//F", None, None),
        (1, None, "HEIGHT", 1.5, None),
        (1, None, "SMOKER", None, None),
        (1, "2000-01-01", "MEDS_BIRTH", None, None),
        (1, "2000-01-02", "DIAGNOSIS//A", None, None),
        (1, "2000-01-11", "LAB//1", 2.0, None),
        (2, None, "GENDER//M", None, None),
        (2, "2001-01-01", "MEDS_BIRTH", None, None),
        (2, "2001-01-03", "LAB//1", None, "<0.5"),
    ]
    table = pd.DataFrame(
        rows, columns=["subject_id", "time", "code", "numeric_value", "text_value"]
    )
    table["time"] = pd.to_datetime(table.time)
    with pytest.warns(xmed.XmedWarning, match="missing: 1 in 'LAB//1'"):
        cohort = xmed.from_dataframe(table, preset="meds", origin="birth")
    assert cohort.code_name.values.tolist() == ["LAB//1"]
    assert "never have a number. They are 'DIAGNOSIS//A'" in cohort.attrs["notes"]
    assert "--bounds" in cohort.attrs["notes"]
    assert cohort.time.values.tolist() == [10, 2]
    assert cohort.GENDER.values.tolist() == ["F", "M"]
    assert cohort.SMOKER.values.tolist() == ["present", "absent"]
    np.testing.assert_array_equal(cohort.HEIGHT, [1.5, np.nan])
    np.testing.assert_array_equal(cohort.value, [2, np.nan])
    with pytest.warns(xmed.XmedWarning, match="half"):
        halved = xmed.from_dataframe(table, preset="meds", origin="first", bounds="half")
    assert halved.value.values.tolist() == [2, 0.25]
    assert halved.time.values.tolist() == [0, 0]


def test_omop_operators_units_and_unmapped_concepts(write, read, tmp_path):
    write(
        "person_id,measurement_concept_id,measurement_date,value_as_number,operator_concept_id,"
        "unit_concept_id,unit_source_value,measurement_source_value\n"
        "1,30,2000-07-02,5,4172703,8840,mg/dL,a\n"
        "1,30,2000-07-03,1,4171756,8840,mg/dl,a\n"
        "1,0,2000-07-04,7,,0,,local\n",
        "cdm/measurement.csv",
    )
    write("person_id,gender_concept_id,year_of_birth\n1,8532,2000\n2,8507,1990\n", "cdm/person.csv")
    write('concept_id\tconcept_name\n29\t5" needle\n30\tGlucose\n', "cdm/concept.csv")
    with pytest.warns(xmed.XmedWarning, match="1 in '30'"):
        cohort = read(tmp_path / "cdm", preset="omop", origin="birth", block_size=1)
    assert cohort.code_name.values.tolist() == ["0:local", "30"]
    assert cohort.code_label.values.tolist() == ["", "Glucose"]
    assert cohort.code_unit.values.tolist() == ["", "mg/dL"]
    assert cohort.gender.values.tolist() == ["F"]
    assert cohort.time.values.tolist() == [1, 2, 3]
    np.testing.assert_array_equal(cohort.value, [5, np.nan, 7])


def test_the_omop_sample_matches_pandas(shared, read):
    folder = shared / "data" / "omop_synthea27nj"
    cohort = read(folder, preset="omop", origin="first", block_size=4000)
    table, people = (pd.read_csv(folder / f"{name}.csv") for name in ("MEASUREMENT", "PERSON"))
    expected = table.groupby(table.measurement_concept_id.astype(str)).value_as_number
    found = readings(cohort).groupby("code").value
    np.testing.assert_array_equal(cohort.rowsize, table.groupby("person_id").size())
    np.testing.assert_array_equal(cohort.code_readings, expected.count())
    np.testing.assert_allclose(found.sum(), expected.sum())
    np.testing.assert_array_equal(cohort.gender, people.gender_source_value)


def test_the_meds_sample_matches_pandas(shared, tmp_path):
    folder, code = shared / "data" / "meds_mimic_iv_demo", "LAB//50912//mg/dL"
    with pytest.warns(xmed.XmedWarning):
        cohort = xmed.ingest(folder, tmp_path / "store", preset="meds", origin="birth").compute()
    table = pd.read_parquet(
        folder / "data", columns=["subject_id", "time", "code", "numeric_value"]
    )
    born = table[table.code == "MEDS_BIRTH"].set_index("subject_id").time
    lab = table[table.code == code].sort_values(["subject_id", "time", "numeric_value"])
    found = readings(cohort).query("code == @code")
    np.testing.assert_array_equal(found.value, lab.numeric_value)
    np.testing.assert_allclose(
        found.time, (lab.time - lab.subject_id.map(born)) / pd.Timedelta("1D")
    )
    assert (cohort.code_subjects >= 40).sum() == 254
    assert (cohort.GENDER == "F").sum() == (table.code == "GENDER//F").sum()
    assert cohort.code_label[cohort.code_name == code].item().startswith("Creatinine")
