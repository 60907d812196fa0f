"""MEDS and OMOP as their specifications have them, and event tables in awkward files."""

import json
import ntpath
import types

import fsspec
import numpy as np
import pandas as pd
import pytest

import xmed
from xmed._cli.inputs import input_paths, loaded_cohort
from xmed._io import files

pytestmark = pytest.mark.filterwarnings("ignore::xmed.XmedWarning")
MEDS = {"preset": "meds", "origin": "first"}
OMOP = {"preset": "omop", "origin": "birth"}
PERSON = (
    "person_id,gender_concept_id,year_of_birth,month_of_birth,day_of_birth,birth_datetime,"
    "race_concept_id,race_source_value\n"
)
MEASUREMENT = (
    "person_id,measurement_concept_id,measurement_date,measurement_datetime,operator_concept_id,"
    "value_as_number,unit_concept_id,unit_source_value,measurement_source_value\n"
)


@pytest.fixture
def meds(tmp_path):
    """Write timeless rows, with a reading for each subject, as one shard or one for each row."""

    def write_meds(timeless, whole):
        table = pd.DataFrame(
            timeless, columns=["subject_id", "code", "numeric_value", "text_value"]
        )
        labs = pd.DataFrame({"subject_id": [1, 2, 3], "code": "LAB", "numeric_value": 1.0})
        table = pd.concat([table, labs.assign(time=pd.Timestamp("2100-01-01"))], ignore_index=True)
        table = table.astype({"numeric_value": "float32"})
        folder = tmp_path / f"meds {whole}" / "data"
        folder.mkdir(parents=True)
        for at, shard in table.groupby(np.arange(len(table)) * (not whole)):
            bare = [name for name in ("numeric_value", "text_value") if shard[name].isna().all()]
            shard.drop(columns=bare).to_parquet(folder / f"{at}.parquet", index=False)
        return folder.parent

    return write_meds


def covariates(cohort):
    names = [name for name in cohort.data_vars if cohort[name].dims == ("subject",)]
    return {n: [x if x == x else None for x in cohort[n].values.tolist()] for n in names[1:]}


@pytest.mark.parametrize(
    ("timeless", "expected"),
    [
        (
            [(1, "SMOKER", None, "yes"), (2, "SMOKER", None, "no"), (3, "SMOKER", None, None)],
            {"SMOKER": ["yes", "no", ""]},
        ),
        (
            [(1, "HEIGHT//cm", 170, None), (2, "HEIGHT//cm", None, None), (2, "TWIN", None, None)],
            {"HEIGHT//cm": [170, None, None], "TWIN": ["absent", "present", "absent"]},
        ),
        (
            [(1, "RACE//W", None, None), (1, "RACE//A", None, None), (2, "RACE//B//C", None, None)],
            {"RACE": ["", "B//C", ""], "RACE//B": ["", "C", ""]},
        ),
        ([(1, "RACE//W", None, None), (2, "RACE//B//C", None, None)], {"RACE": ["W", "B//C", ""]}),
        (
            [
                (1, "D//SEX//F", None, None),
                (1, "D//RACE//W", None, None),
                (2, "D//SEX//M", None, None),
            ],
            {"D//RACE": ["W", "", ""], "D//SEX": ["F", "M", ""]},
        ),
        (
            [(1, "D//SEX", None, "F"), (1, "D//RACE", None, "W"), (2, "D//SEX", None, "M")],
            {"D//RACE": ["W", "", ""], "D//SEX": ["F", "M", ""]},
        ),
    ],
)
def test_timeless_codes_do_not_depend_on_the_shards(meds, read, timeless, expected):
    whole, sharded = (read(meds(timeless, whole), **MEDS) for whole in (True, False))
    assert whole.identical(sharded)
    assert covariates(whole) == expected


def test_a_timeless_code_with_two_values_stops_only_those_who_ask(meds, read):
    folder = meds([(1, "RACE//W", None, None), (1, "RACE//A", None, None)], True)
    with pytest.warns(xmed.XmedWarning, match="'RACE' has more than one value for 1 subject"):
        read(folder, **MEDS)
    with pytest.raises(xmed.InputError, match="subject 1 has both 'A' and 'W'"):
        read(folder, (), "RACE", **MEDS)
    cohort = read(
        folder, (), "RACE//A", **MEDS, flags={"white": "RACE//W"}, flags_up_to_origin=True
    )
    assert covariates(cohort) == {
        "RACE//A": ["present", "absent", "absent"],
        "white": [True, False, False],
    }


def test_very_many_timeless_codes_do_not_stop_an_ingest(meds):
    table = pd.read_parquet(meds([(1, f"C{at}", None, None) for at in range(205)], True))
    with pytest.warns(xmed.XmedWarning, match="200 commonest"):
        assert len(covariates(xmed.from_dataframe(table, **MEDS))) == 200


def test_conditions_on_meds_readings_spare_the_subjects_traits(meds, read):
    folder = meds([(1, "SEX//F", None, None), (2, "SEX//M", None, None)], True)
    cohort = read(folder, **MEDS, where=["numeric_value > 0", "sex = F"])
    assert covariates(cohort) == {"SEX": ["F"]}


def test_code_modifiers_keep_readings_apart(write, read, tmp_path):
    rows = "1,2100-01-01,GLU,90,mg/dL\n1,2100-01-02,GLU,5,mmol/L\n2,2100-01-01,GLU,100,mg/dL\n"
    shard = write(f"subject_id,time,code,numeric_value,how\n{rows}", "m/data/train/0.csv")
    described = write(json.dumps({"code_modifier_columns": ["how"]}), "m/metadata/dataset.json")
    labels = write("subject_id,prediction_time\n1,2100-01-01\n", "m/labels/0.csv")
    for source in (tmp_path / "m", shard):
        cohort = read(source, **MEDS)
        assert cohort.code_name.values.tolist() == ["GLU [mg/dL]", "GLU [mmol/L]"]
        assert cohort.code.values.tolist() == [0, 1, 0]
        assert {*input_paths(str(source), MEDS)} - {str(labels)} == {str(shard), str(described)}
    described.write_text("[")
    with pytest.raises(xmed.InputError, match=r"dataset\.json"):
        read(shard, **MEDS)


@pytest.mark.parametrize("name", [r"C:\_work\m", r"C:\_work\m\data\0.csv"])
def test_meds_under_windows_paths(name, monkeypatch):
    class Drive(type(fsspec.filesystem("memory"))):
        cachable, root_marker, store, pseudo_dirs = False, "", {}, [""]
        _strip_protocol = staticmethod(lambda path: path.rstrip("/"))

    rows = b"subject_id,time,code,numeric_value,how\n1,2100-01-01,G,9,a\n1,2100-01-02,G,5,b\n"
    Drive().pipe("C:/_work/m/data/0.csv", rows)
    Drive().pipe("C:/_work/m/metadata/dataset.json", b'{"code_modifier_columns": ["how"]}')
    monkeypatch.setattr(fsspec, "filesystem", lambda protocol: Drive())
    monkeypatch.setattr(files, "os", types.SimpleNamespace(path=ntpath, PathLike=str, fspath=str))
    with loaded_cohort(name, MEDS, (), ()) as cohort:
        assert cohort.code_name.values.tolist() == ["G [a]", "G [b]"]


@pytest.fixture
def cdm(write, tmp_path):
    def write_cdm(people, measurements, separator=","):
        write((PERSON + people).replace(",", separator), "cdm/PERSON.csv")
        write((MEASUREMENT + measurements).replace(",", separator), "cdm/MEASUREMENT.csv")
        return tmp_path / "cdm"

    return write_cdm


def test_birth_datetime_comes_before_a_guess(cdm, read):
    people = "1,8507,2020,,,2020-01-01 06:00:00,,\n2,8507,2019,,,1900-01-01 00:00:00,,\n"
    rows = (
        "1,3,2020-01-01,2020-01-01 12:00:00,,1,,,\n1,3,2020-01-11,,,2,,,\n2,3,2019-07-03,,,2,,,\n"
    )
    assert read(cdm(people, rows), **OMOP).time.values.tolist() == [0, 10, 2]
    by_clock = read(cdm(people, rows), **OMOP, time="measurement_datetime")
    assert by_clock.time.values.tolist() == [0.25, 9.75, 2]


def test_the_standard_concept_comes_before_the_source_text(cdm, read):
    races = ["8527,WHITE", "8527,WHITE - RUSSIAN", "8527,", "38003574,x", "38003574,y", "0,other"]
    people = "".join(f"{at},8507,2019,,,,{race}\n" for at, race in enumerate(races))
    cohort = read(cdm(people, "".join(f"{at},3,2020-01-01,,,1,,,\n" for at in range(6))), **OMOP)
    assert cohort.race.values.tolist() == ["White"] * 3 + ["concept 38003574"] * 2 + ["other"]


def test_ids_written_as_floats_are_read_as_integers(cdm, read):
    people = "1,8507#,2019,,,,8527#,\n"
    rows = "1,3#,2020-01-01,,4171756#,1,9529#,kg,a\n1,3#,2020-01-02,,,2,0#,lb,a\n"
    rows += "1,3#,2020-01-03,,,3,0#,g,a\n1,0#,2020-01-04,,,4,,,b\n1,3#,2020-01-05,,,5,9529#,kg,a\n"
    whole, floats = (
        read(cdm(people.replace("#", end), rows.replace("#", end)), **OMOP) for end in ("", ".0")
    )
    assert floats.identical(whole)
    assert floats.code_name.values.tolist() == ["0:b", "3 [g]", "3 [kg]", "3 [lb]"]
    np.testing.assert_array_equal(floats.value, [np.nan, 2, 3, 4, 5])


def test_quotes_in_tab_separated_tables_are_text(cdm, write, read):
    texts = ['"wt', "wt", "wt", 'ht 5"', "wt", "wt"]
    rows = "".join(f"1,3,2020-01-0{at + 1},,,1,,,{text}\n" for at, text in enumerate(texts))
    write('concept_id\tconcept_name\n1\t"open\n2\tx\n3\tWeight\n', "cdm/CONCEPT.csv")
    cohort = read(cdm("1,8507,2019,,,,,\n", rows, "\t"), **OMOP)
    assert (cohort.sizes["obs"], cohort.code_label.values.tolist()) == (6, ["Weight"])


def test_spellings_of_a_unit_are_pooled_only_when_named(write, read):
    rows = "1,0,f,1,mL/min\n1,1,f,2,ml/min\n1,0,h,3,mIU\n1,1,h,4,MIU\n"
    path = write("id,t,lab,value,unit\n" + rows)
    names = {"subject": "id", "time": "t", "code": "lab", "code_unit": "unit"}
    with pytest.warns(xmed.XmedWarning, match="more than one unit"):
        cohort = read(path, **names)
    assert len(cohort.code_name) == 4
    assert "--same-unit" in cohort.attrs["notes"]
    cohort = read(path, **names, same_units={"ml/min": "mL/min"})
    assert cohort.code_name.values.tolist() == ["f", "h [MIU]", "h [mIU]"]
    assert (cohort.code_readings[0], cohort.code_unit[0]) == (2, "mL/min")
    with pytest.raises(xmed.InputError, match="no unit 'ml/mn'"):
        read(path, **names, same_units={"ml/mn": "mL/min"})


def test_an_unmapped_omop_unit_can_join_its_concept(cdm, read):
    folder = cdm("1,8507,2019,,,,,\n", "1,3,2020-01-01,,,1,9529,kg,\n1,3,2020-01-02,,,2,0,KG,\n")
    assert read(folder, **OMOP, same_units={"KG": "kg"}).code_name.values.tolist() == ["3"]


@pytest.mark.parametrize(("subject", "path"), [("@file", "{}.csv"), ("@folder", "{}/vitals.csv")])
def test_files_can_name_their_subjects(write, read, tmp_path, subject, path):
    for each in (101, 102, 103):
        write("clock,item,reading\n00:30,pulse,71\n26:15,pulse,76\n", "all/" + path.format(each))
    names = {"time": "clock", "code": "item", "code_value": "reading", "time_unit": "hour"}
    people = write("id,arm\n101,a\n102,b\n103,a\n")
    cohort = read(
        tmp_path / "all", subject=subject, covariate_table=people, covariate_key="id", **names
    )
    assert cohort.subject.values.tolist() == [101, 102, 103]
    assert cohort.arm.values.tolist() == ["a", "b", "a"]
    assert cohort.time.values.tolist() == [0.5, 26.25] * 3
    with pytest.raises(xmed.InputError, match="@file"):
        read(tmp_path / "all", **names)
