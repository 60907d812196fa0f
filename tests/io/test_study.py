"""Flags, origins and ages against plain pandas, however the events are scattered."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import xmed
from xmed._io.definition.search import search_codes
from xmed._io.ingest.api import in_memory
from xmed._io.options import checked_read_options
from xmed._io.source import open_source

pytestmark = pytest.mark.filterwarnings("ignore::xmed.XmedWarning")
DAY = pd.Timedelta("1D")
FLAGS = {"diabetes": ["DX//E11*", "DX//250??"], "died": "MEDS_DEATH"}
NAMES = {"subject": "id", "time": "t", "code": "code"}


def meds_events(seed, n=30, rows=400):
    rng = np.random.default_rng(seed)
    codes = ["ADMIT//A", "ADMIT//B", "DX//E119", "DX//25000", "DX//2500", "MEDS_DEATH", "a", "b"]
    table = pd.DataFrame(
        {
            "subject_id": rng.integers(n, size=rows),
            "time": pd.Timestamp("2020-01-01") + rng.integers(20, size=rows) * DAY,
            "code": rng.choice(codes, rows, p=[0.05] * 6 + [0.35] * 2),
        }
    )
    table["numeric_value"] = np.where(table.code.isin(["a", "b"]), rng.normal(size=rows), np.nan)
    born = pd.Timestamp("1950-01-01") + rng.integers(9000, size=n - 3) * DAY
    births = pd.DataFrame({"subject_id": range(n - 3), "time": born, "code": "MEDS_BIRTH"})
    return pd.concat([table, births], ignore_index=True)


def scatter(table, folder, seed, stem="part"):
    rng = np.random.default_rng(seed)
    Path(folder).mkdir(parents=True, exist_ok=True)
    for at, part in table.sample(frac=1, random_state=seed).groupby(
        rng.integers(5, size=len(table))
    ):
        if at % 2:
            part.to_csv(Path(folder, f"{stem}_{at}.csv"), index=False)
        else:
            part.to_parquet(Path(folder, f"{stem}_{at}.parquet"), index=False)


def readings(cohort):
    ids = np.repeat(cohort.subject.values, cohort.rowsize)
    codes = cohort.code_name.values[cohort.code.values]
    return list(zip(ids, cohort.time.values, codes, cohort.value.values, strict=True))


def check_against_pandas(cohort, table, admitted, flagged, up_to_origin):
    origin = table[admitted].groupby("subject_id").time.min()
    since = (table.time - table.subject_id.map(origin)) / DAY
    assert cohort.subject.values.tolist() == origin.index.tolist()
    for name, rows in flagged.items():
        rows = rows & (since <= 0) if up_to_origin else rows
        assert cohort[name].values.tolist() == origin.index.isin(table.subject_id[rows]).tolist()
    born = table[table.code == "MEDS_BIRTH"].set_index("subject_id").time.reindex(origin.index)
    np.testing.assert_allclose(cohort.age, (origin - born) / DAY / 365.25)
    return table.assign(time=since)[since.notna() & table.numeric_value.notna()]


def check_small(cohort, table, up_to_origin):
    flagged = {
        "diabetes": table.code.isin(["DX//E119", "DX//25000"]),
        "died": table.code == "MEDS_DEATH",
    }
    admitted = table.code.str.startswith("ADMIT")
    labs = check_against_pandas(cohort, table, admitted, flagged, up_to_origin)
    assert readings(cohort) == sorted(labs.itertuples(index=False, name=None))
    everyone, kept = table.subject_id.nunique(), cohort.sizes["subject"]
    assert f"Read MEDS events: {everyone} subjects." in cohort.attrs["definition"]
    assert (
        f"out {everyone - kept} subjects with none, leaving {kept}." in cohort.attrs["definition"]
    )


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.booleans())
def test_scattered_meds_events_match_pandas(seed, up_to_origin):
    table = meds_events(seed)
    options = {"preset": "meds", "origin_event": "ADMIT*", "flags_up_to_origin": up_to_origin}
    with tempfile.TemporaryDirectory() as folder:
        scatter(table, folder, seed)
        cohort = in_memory(open_source(folder, checked_read_options(**options, flags=FLAGS)))
    check_small(cohort, table, up_to_origin)


def test_a_store_in_many_blocks_matches_pandas(read, tmp_path):
    scatter(table := meds_events(1), tmp_path / "meds", 1)
    cohort = read(tmp_path / "meds", preset="meds", origin_event="ADMIT*", flags=FLAGS)
    check_small(cohort, table, False)
    assert (cohort.time < 0).any()


def test_the_mimic_demo_matches_pandas(shared, tmp_path):
    folder = shared / "data" / "meds_mimic_iv_demo"
    patterns = ["DIAGNOSIS//ICD//10//E11*", "DIAGNOSIS//ICD//9//250*"]
    options = {"origin_event": "HOSPITAL_ADMISSION*", "flags": {"diabetes": patterns}}
    cohort = xmed.ingest(folder, tmp_path / "store", preset="meds", **options).compute()
    columns = ["subject_id", "time", "code", "numeric_value"]
    table = pd.read_parquet(folder / "data", columns=columns)
    flagged = {"diabetes": table.code.str.startswith(tuple(each[:-1] for each in patterns))}
    admitted = table.code.str.startswith("HOSPITAL_ADMISSION")
    labs = check_against_pandas(cohort, table, admitted, flagged, False)
    glucose = sorted(labs[labs.code == "LAB//50931//mg/dL"].itertuples(index=False, name=None))
    found = [row for row in readings(cohort) if row[2] == glucose[0][2] and not np.isnan(row[3])]
    assert [(row[0], row[3]) for row in found] == [(row[0], row[3]) for row in glucose]
    np.testing.assert_allclose([row[1] for row in found], [row[1] for row in glucose])
    assert cohort.diabetes.sum() == 35


def test_death_can_be_the_origin_and_conditions_can_name_derived_covariates():
    table = meds_events(2)
    options = {"preset": "meds", "origin_event": "MEDS_DEATH", "flags": FLAGS}
    whole = xmed.from_dataframe(table, **options)
    assert set(whole.subject.values) == set(table.subject_id[table.code == "MEDS_DEATH"])
    chosen = xmed.from_dataframe(table, **options, where=["age >= 55", "diabetes = true"])
    keep = (whole.age >= 55) & whole.diabetes
    assert 0 < keep.sum() < (whole.age >= 55).sum() < len(keep)
    assert chosen.subject.values.tolist() == whole.subject[keep].values.tolist()
    assert (
        f"left out {int((~(whole.age >= 55)).sum())} of {len(keep)}" in chosen.attrs["definition"]
    )


def test_a_condition_on_results_spares_the_events_that_flags_need():
    table, options = meds_events(5), {"preset": "meds", "origin_event": "ADMIT*", "flags": FLAGS}
    cohort = xmed.from_dataframe(table, **options, where="numeric_value < 0.5")
    assert cohort.equals(xmed.from_dataframe(table[~(table.numeric_value >= 0.5)], **options))


@pytest.fixture
def omop(tmp_path):
    rng, people = np.random.default_rng(3), np.arange(1, 26)

    def events(name, date, concepts, sources, rows=30):
        at = rng.integers(len(concepts), size=rows)
        days = pd.Timestamp("2020-01-01") + rng.integers(30, size=rows) * DAY
        columns = {"person_id": rng.choice(people, rows), date: days}
        columns[f"{name}_concept_id"] = np.array(concepts)[at]
        return pd.DataFrame(columns | {f"{name}_source_value": np.array(sources)[at]})

    tables = {
        "measurement": events("measurement", "measurement_date", [30], ["glu"], 60),
        "condition_occurrence": events(
            "condition", "condition_start_date", [201826.0, 0, 7], ["250.00", "E11.9", "I10"]
        ),
        "drug_exposure": events("drug", "drug_exposure_start_date", [2501, 9], ["met", "x"], 8),
        "procedure_occurrence": events("procedure", "procedure_date", [5, 6], ["cabg", "y"], 8),
        "visit_occurrence": events("visit", "visit_start_date", [9201, 9202], ["IP", "OP"], 60),
        "death": events("cause", "death_date", [0], ["z"], 3),
        "person": pd.DataFrame({"person_id": people, "year_of_birth": 1940 + people}),
    }
    tables["measurement"]["value_as_number"] = rng.normal(size=60)
    for name, table in tables.items():
        scatter(table, tmp_path / "cdm", 0, name)
    (tmp_path / "cdm/concept.csv").write_text("concept_id\tconcept_name\n201826\tType 2 diabetes\n")
    return tmp_path / "cdm", tables


@pytest.mark.parametrize("up_to_origin", [False, True])
def test_omop_tables_match_pandas(omop, read, up_to_origin):
    folder, tables = omop
    labs, conditions, drugs, procedures, visits, deaths, people = tables.values()
    flags = {"dm": ["201826", "E11*"], "treated": ["drug:25*", "cabg"], "died": "death"}
    options = {"origin_event": 9201, "flags": flags, "flags_up_to_origin": up_to_origin}
    cohort = read(folder, preset="omop", block_size=100, **options)
    origin = visits[visits.visit_concept_id == 9201].groupby("person_id").visit_start_date.min()
    origin = origin[origin.index.isin(labs.person_id)]
    having = {
        "dm": [conditions[conditions.condition_source_value != "I10"]],
        "treated": [
            drugs.query("drug_concept_id == 2501"),
            procedures.query("procedure_concept_id == 5"),
        ],
        "died": [deaths],
    }
    for name, parts in having.items():
        rows = pd.concat(part.iloc[:, :2].set_axis(["id", "date"], axis=1) for part in parts)
        rows = rows[rows.date <= rows.id.map(origin)] if up_to_origin else rows
        assert cohort[name].values.tolist() == origin.index.isin(rows.id).tolist()
    born = pd.to_datetime(people.set_index("person_id").year_of_birth.astype(str) + "-07-01")
    np.testing.assert_allclose(cohort.age, (origin - born[origin.index]) / DAY / 365.25)
    labs = labs.assign(day=(labs.measurement_date - labs.person_id.map(origin)) / DAY).dropna()
    expected = zip(labs.person_id, labs.day, ["30"] * len(labs), labs.value_as_number, strict=True)
    assert readings(cohort) == sorted(expected)


def test_omop_baselines_match_pandas(tmp_path):
    rng, people = np.random.default_rng(0), pd.Series(range(60))
    admitted = pd.Timestamp("2020-01-01") + (people * 7 % 30) * DAY
    labs = pd.DataFrame({"id": rng.integers(60, size=400), "t": rng.integers(-4, 9, 400)})
    labs["y"] = rng.normal(size=60)[labs.id] + rng.normal(size=400)
    dates = labs.id.map(admitted) + labs.t * DAY
    tables = {
        "measurement": {"person_id": labs.id, "measurement_date": dates, "value_as_number": labs.y}
        | {"measurement_concept_id": 30},
        "visit_occurrence": {"person_id": people, "visit_start_date": admitted}
        | {"visit_concept_id": 9201},
        "person": {"person_id": people, "year_of_birth": 1950 + people % 2},
    }
    for name, columns in tables.items():
        scatter(pd.DataFrame(columns), tmp_path / "cdm", 0, name)
    cohort = xmed.ingest(tmp_path / "cdm", tmp_path / "store", preset="omop", origin_event="9201")
    found = xmed.score_test(cohort, "30", "year_of_birth", adjust="baseline")

    baseline = labs[labs.t <= 0].groupby(["id", "t"]).y.mean().groupby("id").last()
    later = labs[labs.t > 0].assign(g=labs.id % 2, before=labs.id.map(baseline))
    plain = xmed.from_dataframe(
        later, subject="id", time="t", values="y", covariates=["g", "before"]
    )
    expected = xmed.score_test(plain, "y", "g", adjust="before")
    assert (found.pvalue, found.effect) == pytest.approx((expected.pvalue, expected.effect))


def test_an_omop_glob_that_spans_vocabularies_is_warned_of(omop, read):
    with pytest.warns(xmed.XmedWarning, match="source value 250.00', 'drug concept 2501'"):
        read(omop[0], preset="omop", origin="first", flags={"dm": "250*"}, block_size=None)


def test_a_search_counts_subjects_over_all_files(omop, tmp_path):
    conditions = omop[1]["condition_occurrence"]
    for text, name, source in (("DIABET", "201826", "250.00"), ("e1?.*", "E11.9", "E11.9")):
        [found] = search_codes(omop[0], checked_read_options(preset="omop"), text)
        ids = conditions.person_id[conditions.condition_source_value == source]
        assert (found["name"], found["subjects"], found["events"]) == (
            name,
            ids.nunique(),
            len(ids),
        )
    scatter(table := meds_events(4), tmp_path / "meds", 4)
    found = search_codes(tmp_path / "meds", checked_read_options(preset="meds"), "dx")
    expected = table[table.code.str.startswith("DX")].groupby("code").subject_id.nunique()
    assert {row["name"]: row["subjects"] for row in found} == expected.to_dict()


@pytest.fixture
def events():
    rows = [(1, 3, "in"), (1, 3, "dx [a]"), (1, 5, "x"), (2, 1, "in"), (2, 2, "dx [a]")]
    rows += [(2, 0, "x"), (3, 4, "in"), (3, 9, "dx [a]"), (4, 1, "x")]
    return pd.DataFrame(rows, columns=list(NAMES.values())).assign(value=1.0)


def test_a_plain_event_table_and_immortal_time(events):
    options = {**NAMES, "values": "x", "origin_event": "in", "flags": {"ill": "dx [a]"}}
    with pytest.warns(xmed.XmedWarning, match="For 2 of the 3 subjects flagged 'ill'.*immortal"):
        cohort = xmed.from_dataframe(events, **options)
    assert cohort.time.values.tolist() == [2, -1]
    assert cohort.ill.values.tolist() == [True, True, True]
    earlier = xmed.from_dataframe(events, **options, flags_up_to_origin=True)
    assert earlier.ill.values.tolist() == [True, False, False]
    assert "immortal" not in earlier.attrs.get("notes", "")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"flags": {"ill": ["in", "DX*"]}}, r"matches 'DX\*'.*nearest codes are 'dx \[a\]'\."),
        ({"origin_event": "dy [a"}, r"nearest codes are 'dx \[a\]'"),
        ({"origin_event": "in", "origin": "first"}, "not both"),
        ({"flags": ["ill"]}, "NAME=PATTERN"),
        ({"flags": {"age": "in"}}, "another name"),
        ({"flags": {"ill": "in"}, "code": None}, "is for an event table"),
        ({"flags_up_to_origin": True}, "needs --flag"),
        ({"covariates": "age"}, "To derive it"),
        ({"origin_event": "in", "where": "id = 4"}, "among the rows that the conditions keep"),
    ],
)
def test_a_study_that_cannot_be_is_refused(events, options, message):
    with pytest.raises(xmed.InputError, match=message):
        xmed.from_dataframe(events, **NAMES | options)


def test_age_in_a_plain_table_yields_to_the_users_own():
    table = pd.DataFrame({"id": [1, 2], "t": "2020-01-01", "y": 1, "DOB": ["2016-01-01", "soon"]})
    options = {"subject": "id", "time": "t", "values": "y", "origin": "first", "covariates": "age"}
    with pytest.warns(xmed.XmedWarning, match="cannot be read for 1 subject"):
        np.testing.assert_array_equal(xmed.from_dataframe(table, **options).age, [4, np.nan])
    assert xmed.from_dataframe(table.assign(Age=[7, 8]), **options).age.values.tolist() == [7, 8]
    joined = xmed.from_dataframe(table[["id", "t", "y"]], covariate_table=table[:1], **options)
    np.testing.assert_array_equal(joined.age, [4, np.nan])
