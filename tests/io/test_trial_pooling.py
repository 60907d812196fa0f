"""A row is dropped only if it is a copy, and pooled only with the same thing."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import rdata
from trial_helpers import baselines, findings, followed, readings, write_trial

import xmed
from xmed._io.definition import log

pytestmark = pytest.mark.filterwarnings("ignore::xmed.XmedWarning")
ADAM = "USUBJID,PARAMCD,ADY,AVAL,AVALC,DTYPE,ABLFL,ANL01FL\n"


def domain(name, code, seed=0, **qualifiers):
    table = findings([1, 29, 57], seed).rename(columns={"day": f"{name}DY", "y": f"{name}STRESN"})
    flags = {f"{name}BLFL": np.where(table[f"{name}DY"] == 1, "Y", "")}
    return table.assign(**{f"{name}TESTCD": code}, **flags, **qualifiers)


def values_by_code(cohort):
    return readings(cohort).groupby("code").value.agg(sorted).to_dict()


@pytest.mark.parametrize(
    ("rows", "options", "values"),
    [
        # A row that replaces its sample's value, alone or beside that sample.
        ("a,V,8,10,<20,HALFLLOQ,,", {"bounds": "half"}, [10]),
        ("a,V,8,10,,HALFLLOQ,,\na,V,8,,BLQ,,,\na,V,8,70,,,,", {}, [10, 70]),
        ("a,V,8,10,<20,HALFLLOQ,,\na,V,8,,<20,,,", {"bounds": "limit"}, [20]),
        ("a,V,8,10,<20,HALFLLOQ,,\na,V,15,10,<20,LOCF,,", {"bounds": "half"}, [10]),
        # The limit is in the text, whatever stands in for it.
        ("a,V,8,1,<2,,,", {"bounds": "half"}, [1]),
        ("a,V,8,1,<2,,,\na,V,9,11,>10,,,", {"bounds": "limit"}, [2, 10]),
        # Other derived rows stay unless they repeat observed ones.
        ("a,V,8,3,,CALCULATION,,\na,V,15,3,,CALCULATION,,", {}, [3, 3]),
        ("a,V,8,2,,,,\na,V,8,4,,,,\na,V,8,3,,AVERAGE,,Y", {}, [2, 4]),
        ("a,V,8,2,,,,\na,V,8,4,,,,\na,V,8,3,,AVERAGE,,Y", {"where": "ANL01FL = Y"}, [3]),
        (
            "a,V,8,2,,,,Y\na,V,9,1,,,,\na,V,9,3,,,,\na,V,9,2,,AVERAGE,,Y",
            {"where": "ANL01FL = Y"},
            [2, 2],
        ),
        ("a,V,8,2,,,,\na,V,15,2,,OUR OWN,,\na,V,22,5,,OUR OWN,,", {}, [2]),
        ("a,V,8,3,,DERIVED,,\na,V,15,4,,FORMULA,,", {}, [3, 4]),
        ("a,V,8,2,,,,\na,V,15,9,,WOCF,,\na,V,,7,,AVERAGE,,", {}, [2]),
    ],
)
def test_which_derived_rows_are_readings(rows, options, values, write, load):
    cohort = load(write(ADAM + rows), preset="adam", **options)
    assert sorted(cohort.value.values) == values


@pytest.mark.parametrize(
    ("name", "qualifier", "levels"),
    [("IS", "ISBDAGNT", ["ANTIGEN A", "ANTIGEN B"]), ("OE", "OELAT", ["LEFT", "RIGHT"])],
)
def test_a_qualifier_keeps_simultaneous_results_apart(name, qualifier, levels, tmp_path, read):
    tables = [domain(name, "X", at, **{qualifier: level}) for at, level in enumerate(levels)]
    folder = write_trial(tmp_path, **{name: pd.concat(tables)})
    cohort = read(folder, preset="sdtm", block_size=100)
    expected = {f"X [{n}]": sorted(t[f"{name}STRESN"]) for n, t in zip(levels, tables, strict=True)}
    assert values_by_code(cohort) == expected
    assert len(baselines(cohort)) == 2 * 40
    with pytest.raises(xmed.InputError, match=rf"kept apart\. Choose one of 'X \[{levels[0]}"):
        xmed.score_test(cohort, "X", "ARM")


def test_a_sample_of_a_large_table_decides_alike_in_any_blocks(tmp_path, read, monkeypatch):
    monkeypatch.setattr(log, "_MOST_ROWS", 30)
    eyes = pd.concat([domain("OE", "X", 0, OELAT="LEFT"), domain("OE", "X", 1, OELAT="RIGHT")])
    cohort = read(write_trial(tmp_path, oe=eyes), preset="sdtm", block_size=70)
    assert cohort.code_name.values.tolist() == ["X [LEFT]", "X [RIGHT]"]


def test_a_qualifier_with_one_result_each_time_splits_nothing(tmp_path, load):
    table = domain("OE", "IOP", OELAT=np.repeat(["LEFT", "RIGHT"], 60), OEMETHOD="A")
    with warnings.catch_warnings(action="error"):
        assert load(write_trial(tmp_path, oe=table), preset="sdtm").code_name == "IOP"
    retested = pd.concat([table, table[4:5].assign(OEMETHOD="B", OESTRESN=1)])
    with pytest.warns(xmed.XmedWarning, match="differ in OEMETHOD are pooled, in 'IOP'"):
        assert load(write_trial(tmp_path, oe=retested), preset="sdtm").code_name == "IOP"


@pytest.mark.parametrize("column", ["VSPOS", "CUFF"])
def test_any_other_qualifier_is_named_with_advice_that_works(column, tmp_path, load):
    tables = [domain("VS", "BP", 0, **{column: each}) for each in ("arm and hand = left", "leg")]
    folder = write_trial(tmp_path, vs=pd.concat(tables), lb=domain("LB", "ALT"))
    with pytest.warns(xmed.XmedWarning) as caught:
        notes = load(folder, preset="sdtm").attrs["notes"]
    assert [str(each.message) for each in caught] == [
        f"Results at one time that differ in {column} are pooled, in 'BP'."
    ]
    chosen = load(folder, "BP", preset="sdtm", where=re.findall(r"--where '(.*?)'", notes))
    assert values_by_code(chosen) == {"BP": sorted(tables[0].VSSTRESN)}
    assert "pooled" not in chosen.attrs.get("notes", "")


def test_only_rows_that_nothing_tells_apart_are_called_repeats(tmp_path, load):
    table = domain("EG", "QT", EGREPNUM=1)
    repeated = pd.concat([table, table.assign(EGREPNUM=2), table[:3]])
    with pytest.warns(xmed.XmedWarning, match="^3 rows repeat"):
        cohort = load(write_trial(tmp_path, eg=repeated), preset="sdtm")
    assert "--where" not in cohort.attrs["notes"]


@pytest.mark.parametrize(("column", "advice"), [("site", "source."), ("Imputed", "on 'Imputed'")])
def test_advice_on_a_plain_tables_repeats_names_only_its_columns(column, advice, write, load):
    path = write(f"id,t,z,{column}\n1,0,5,\n1,0,5,x\n")
    assert advice in load(path, "z", subject="id", time="t").attrs["notes"]


def test_a_domain_that_is_there_both_whole_and_split_counts_once(tmp_path, read):
    whole = pd.concat([domain("LB", "ALT"), domain("LB", "HGB", 1)])
    whole = pd.concat([whole, whole[:1]])  # two results that happen to be equal
    folder = write_trial(tmp_path, lb=whole, **{"split/lbch": whole.query("LBTESTCD == 'ALT'")})
    cohort = read(folder, preset="sdtm", block_size=150)
    assert values_by_code(cohort) == whole.groupby("LBTESTCD").LBSTRESN.agg(sorted).to_dict()
    assert "Left out 121 rows as copies of others." in cohort.attrs["definition"]


def test_a_sample_that_is_filed_again_as_the_end_of_treatment(tmp_path, load):
    table = findings([1, 15, 29]).rename(columns={"day": "ADY", "y": "AVAL"}).assign(PARAMCD="ALT")
    table = table.assign(AVISIT="Day " + table.ADY.astype(str), AVISITN=table.ADY, LBSEQ=table.ADY)
    both = pd.concat([table, table.query("ADY == 29").assign(AVISIT="Endpoint", AVISITN=99)])
    with warnings.catch_warnings(action="error"):
        assert load(write_trial(tmp_path, adlb=both), preset="adam").sizes["obs"] == 120
    folder = write_trial(tmp_path, adlb=both.drop(columns="LBSEQ"))
    with pytest.warns(xmed.XmedWarning, match="40 rows repeat"):
        assert "--where 'AVISIT != Endpoint'" in load(folder, preset="adam").attrs["notes"]


def test_a_parameter_of_two_datasets_is_two_outcomes(tmp_path, load):
    table = findings([1, 29]).rename(columns={"day": "ADY", "y": "AVAL"}).assign(PARAMCD="HR")
    parts = {"advs_1": table[:40].assign(SAFFL="Y"), "advs_2": table[40:].assign(SAFFL="N")}
    population = {"SAFFL": np.repeat(["Y", "N"], 20)}
    folder = write_trial(tmp_path, population, adeg=table.assign(ADY=table.ADY + 1), **parts)
    cohort = load(folder, preset="adam", where="SAFFL = Y")
    assert cohort.code_name.values.tolist() == ["HR [ADEG]", "HR [ADVS]"]
    assert cohort.code_readings.values.tolist() == [40, 40]


def test_the_tables_that_are_not_read_are_named(tmp_path, load):
    words = pd.DataFrame({"USUBJID": ["S00"], "QSTESTCD": "MOOD", "QSSTRESC": "good"})
    folder = write_trial(tmp_path, lb=domain("LB", "ALT"), qs=words, ae=words[["USUBJID"]])
    with pytest.warns(xmed.XmedWarning, match=r"lack .*: 'qs\.csv'"):
        assert "'ae.csv'" in load(folder, preset="sdtm").attrs["notes"]


@pytest.mark.filterwarnings("ignore:Missing constructor")
def test_real_adam_matches_pandas(shared, load):
    """The concentrations have three types of baseline, copied rows and samples below a limit."""
    path = shared / "data" / "cdisc_more" / "adam" / "adpc.rda"
    cohort = load(path, "XAN", preset="adam", where=["PCSPEC = PLASMA", "ANL01FL = Y", "SAFFL = Y"])
    table = rdata.read_rda(path)["adpc"].query("PARAMCD == 'XAN' and PCSPEC == 'PLASMA'")
    table = table.assign(code="XAN [" + table.BASETYPE + "]", id=table.USUBJID.astype(str))
    kept = table[table.AVAL.notna() & ~table.DTYPE.fillna("").str.contains("COPY")]
    kept = kept.query("ANL01FL == 'Y' and SAFFL == 'Y'")
    assert values_by_code(cohort) == kept.groupby("code").AVAL.agg(sorted).to_dict()
    flagged = table.query("ABLFL == 'Y'").merge(kept[["id", "code"]].drop_duplicates())
    assert baselines(cohort).to_dict() == flagged.set_index(["id", "code"]).AVAL.to_dict()
    start = kept.merge(flagged[["id", "code", "ADY"]], "left", ["id", "code"])
    assert len(followed(cohort)) == (start.ADY_x > np.fmax(start.ADY_y, 1)).sum()


def test_real_sdtm_keeps_eyes_apart(shared, load):
    cohort = load(shared / "data" / "cdisc_more" / "sdtm" / "oe_ophtha.rda", "IOP", preset="sdtm")
    assert cohort.code_name.values.tolist() == ["IOP [LEFT]", "IOP [RIGHT]"]
    assert len(baselines(cohort)) == 2 * 254


def test_a_step_that_leaves_nothing_out_says_so_briefly(tmp_path, load):
    table = findings([1, 29]).rename(columns={"day": "ADY", "y": "AVAL"}).assign(PARAMCD="HR")
    folder = write_trial(tmp_path, {"SAFFL": "Y"}, advs=table.assign(DTYPE="", ANL01FL="Y"))
    cohort = load(folder, preset="adam", where=["ANL01FL = Y", "SAFFL = Y"])
    assert cohort.attrs["definition"].splitlines()[1:] == [
        "All 80 rows meet the condition ANL01FL = Y.",
        "Time is measured from study day 1.",
        "All 40 subjects meet the condition SAFFL = Y.",
    ]
