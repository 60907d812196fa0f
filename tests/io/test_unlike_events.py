"""Events that are elsewhere, undated, misdated, or that only look like the ones meant."""

import pandas as pd
import pytest

import xmed

MEASUREMENT = "person_id,measurement_concept_id,measurement_date,value_as_number"
VISITS = "person_id,visit_concept_id,visit_start_date,visit_start_datetime\n"
VISITS += "1,9201,2020-03-01,2020-03-01 08:00:00\n2,9201,2020-03-01,2020-03-01 08:00:00\n"


@pytest.fixture
def cdm(write, tmp_path):
    write(f"{MEASUREMENT}\n1,5,2020-03-01,70\n2,5,2020-03-05,71\n", "cdm/measurement.csv")
    write(VISITS, "cdm/visit_occurrence.csv")
    return tmp_path / "cdm"


@pytest.mark.parametrize(
    ("table", "start", "date"),
    [
        ("observation", "observation", "observation_date"),
        ("device_exposure", "device", "device_exposure_start_date"),
        ("visit_detail", "visit_detail", "visit_detail_start_date"),
        ("specimen", "specimen", "specimen_date"),
    ],
)
def test_every_table_of_events_is_searched_or_named(table, start, date, cdm, write, load):
    header = f"person_id,{start}_concept_id,{date},{start}_source_value"
    write(f"{header}\n2,7,2018-01-01,Z68.35\n", f"cdm/{table}.csv")
    for other in ("note", "drug_era"):
        write("person_id\n1\n", f"cdm/{other}.csv")
    with pytest.warns(xmed.XmedWarning, match="not searched: 'note'"):
        cohort = load(cdm, preset="omop", origin_event="9201", flags={"obese": "Z68*"})
    assert cohort.obese.values.tolist() == [False, True]
    assert "Not read: 'drug_era.csv', 'note.csv'." in cohort.attrs["notes"]
    assert f"'{table}.csv'" in load(cdm, preset="omop", origin="first").attrs["notes"]


def test_a_concept_that_is_also_another_tables_source_code(cdm, write, load):
    header = "person_id,procedure_concept_id,procedure_date,procedure_source_value"
    write(f"{header}\n2,0,2015-01-01,9201\n", "cdm/procedure_occurrence.csv")
    with pytest.warns(xmed.XmedWarning, match="several kinds: 'procedure source value 9201'"):
        assert "'visit:9201'" in load(cdm, preset="omop", origin_event="9201").attrs["notes"]
    assert load(cdm, preset="omop", origin_event="visit:9201").time.values.tolist() == [0, 4]


@pytest.mark.parametrize("typed", [False, True])
def test_clock_times_on_a_dummy_day_go_with_their_dates(typed, cdm, load):
    table = pd.read_csv(path := cdm / "measurement.csv", parse_dates=["measurement_date"])
    table["measurement_datetime"] = pd.to_datetime(["1900-01-01 20:00", "2020-03-05 14:00"])
    path.unlink()
    table.to_parquet(path.with_suffix(".parquet")) if typed else table.to_csv(path, index=False)
    with pytest.warns(xmed.XmedWarning, match="measurement_datetime contradict"):
        cohort = load(cdm, preset="omop", origin_event="9201", time="measurement_datetime")
    assert cohort.time.values.tolist() == [0.5, 4.25]


@pytest.mark.filterwarnings("ignore::xmed.XmedWarning")
@pytest.mark.parametrize(("bounds", "values"), [("half", [1, 1, 18]), ("limit", [2, 2, 36])])
def test_the_limit_of_an_omop_bound_is_the_sources_unless_converted(bounds, values, write, load):
    rows = "".join(f"{n},5,2020-03-01,{number},<2\n" for n, number in enumerate(["1", "", "36"]))
    path = write(f"{MEASUREMENT},value_source_value\n{rows}")
    assert load(path, preset="omop", origin="first", bounds=bounds).value.values.tolist() == values


def test_an_origin_event_with_no_date_is_not_called_absent(write, load):
    rows = ["1,,IN,", "2,2020-01-01,IN,", *(f"{n},2020-01-02,hb,9" for n in (1, 2, 3))]
    path = write("\n".join(["id,date,code,value", *rows]))
    with pytest.warns(xmed.XmedWarning, match="1 subject whose origin event has no date"):
        cohort = load(path, "hb", subject="id", time="date", code="code", origin_event="IN")
    assert "1 subject with none and 1 subject whose event has no date" in cohort.attrs["definition"]
