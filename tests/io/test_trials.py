"""CDISC's SDTM and ADaM."""

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT

import xmed
from xmed._cli.inputs import input_paths
from xmed._cohort.definition import definition_of, with_flagged_baseline

pytestmark = pytest.mark.filterwarnings("ignore::xmed.XmedWarning")
LB = """USUBJID,LBTESTCD,LBTEST,LBSPEC,LBSTRESC,LBSTRESN,LBSTRESU,LBBLFL,LBDRVFL,LBDY
a,NA,Sodium,SERUM,140,140,mmol/L,Y,,-7
a,NA,Sodium,SERUM,141,141,mmol/L,,,-1
a,NA,Sodium,SERUM,142,142,mmol/L,,,8
a,NA,Sodium,SERUM,142,142,mmol/L,,Y,15
a,NA,Sodium,URINE,<20,,mmol/L,,,1
b,NA,Sodium,SERUM,150,150,mmol/L,Y,,2
b,NA,Sodium,SERUM,151,151,mmol/L,,,15
c,NA,Sodium,SERUM,160,160,mmol/L,,,-3
"""
DM = """USUBJID,ARMCD,ARM,AGE,AGEU,SEX,SITEID
a,P,Placebo,18,MONTHS,F,701
b,D,Drug,40,YEARS,M,702
c,SCRNFAIL,Screen Failure,50,YEARS,F,701
d,SCRNFAIL,Screen Failure,60,YEARS,F,701
"""
ADLB = """USUBJID,TRTP,PARAMCD,PARAM,AVAL,ADY,ABLFL,DTYPE
a,P,ALT,Alanine (U/L),10,-9,,
a,P,ALT,Alanine (U/L),20,-2,,
a,P,ALT,Alanine (U/L),15,-2,Y,AVERAGE
a,P,ALT,Alanine (U/L),30,8,,
a,P,ALT,Alanine (U/L),30,8,,LOCF
b,D,ALT,Alanine (U/L),40,1,Y,
"""


def baselines(cohort):
    """Each subject's and code's last reading at or before time zero, once the flag has decided."""
    cohort = with_flagged_baseline(cohort).compute()
    ids = np.repeat(cohort.subject.values, cohort.rowsize)
    codes = cohort.code_name.values[cohort.code.values]
    table = pd.DataFrame({"id": ids, "code": codes, "t": cohort.time, "y": cohort.value}).dropna()
    return table.query("-1e9 < t <= 0").sort_values("t").groupby(["id", "code"]).y.last().to_dict()


def test_sdtm_days_flags_and_exclusions(write, read, tmp_path):
    lb, dm = write(LB, "sdtm/lb.csv"), write(DM, "sdtm/dm.csv")
    write("USUBJID,AETERM\na,headache\n", "sdtm/ae.csv")
    cohort = read(tmp_path / "sdtm", preset="sdtm", block_size=3)
    assert cohort.time.values.tolist() == [-7, -1, 0, 7, 1, 14]
    assert cohort.code_name.values.tolist() == ["NA [SERUM]", "NA [URINE]"]
    assert (cohort.code_label[0], cohort.code_unit[0]) == ("Sodium", "mmol/L")
    assert cohort.ARM.values.tolist() == ["Placebo", "Drug"]
    assert cohort.SITEID.values.tolist() == ["701", "702"]
    assert cohort.age.values.tolist() == [1.5, 40]
    assert baselines(cohort) == {("a", "NA [SERUM]"): 140, ("b", "NA [SERUM]"): 150}
    assert "screen failures: 2, of whom 1 had readings, leaving 2" in cohort.attrs["definition"]
    assert "1 of 8 rows as derived" in cohort.attrs["definition"]
    assert "1 in 'NA [URINE]'" in cohort.attrs["notes"]
    assert "no tables of findings: 'ae.csv'" in cohort.attrs["notes"]
    assert read(lb, preset="sdtm").equals(cohort)
    assert input_paths(str(lb), {"preset": "sdtm"}) == [str(lb), str(dm)]

    frames = [pd.read_csv(path, keep_default_na=False, na_values=[""]) for path in (lb, dm)]
    options = {"preset": "sdtm", "covariate_table": frames[1], "time_unit": "week"}
    weekly = xmed.from_dataframe(frames[0], **options, covariates=["arm", "age"], where="SEX = F")
    assert (weekly.time * 7).values.tolist() == pytest.approx([-7, -1, 0, 7])
    assert (weekly.arm.item(), weekly.age.item()) == ("Placebo", 1.5)


def test_sdtm_domains_are_read_together_and_the_last_observation_flag_serves(write, read, tmp_path):
    write(LB.replace("LBBLFL", "LBLOBXFL"), "sdtm/lb.csv")
    write("USUBJID,VSTESTCD,VSSTRESN,VSDY\na,PULSE,60,3\n", "sdtm/vs.csv")
    write("USUBJID,EGTESTCD,EGSTRESN\na,QT,400\n", "sdtm/eg.csv")
    with pytest.warns(xmed.XmedWarning, match=r"lack the column of times: 'eg\.csv'"):
        cohort = read(tmp_path / "sdtm", preset="sdtm")
    assert cohort.code_name.values.tolist() == ["NA [SERUM]", "NA [URINE]", "PULSE"]
    assert sorted(baselines(cohort).values()) == [140, 150]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LB.replace(",-1\n", ",0\n"), "line 3 .* no study day"),
        (LB.replace("LBDY", "LBDTC"), "no study day, LBDY"),
        (DM, "no SDTM table"),
    ],
)
def test_what_is_not_sdtm_is_refused(write, read, text, message):
    with pytest.raises(xmed.InputError, match=message):
        read(write(text), preset="sdtm")


def test_adam_leaves_out_derived_rows_but_keeps_a_derived_baseline(write, read, tmp_path):
    alone = read(write(ADLB, "adam/adlb.csv"), preset="adam")
    assert alone.TRTP.values.tolist() == ["P", "D"]
    write("USUBJID,TRT01P,AGE,SAFFL\na,P,61,Y\nb,D,62,N\n", "adam/adsl.csv")
    write("USUBJID,PARAMCD,AVAL,ADY,CNSR\na,OS,100,100,1\n", "adam/adtte.csv")
    cohort = read(tmp_path / "adam", preset="adam")
    np.testing.assert_array_equal(cohort.time, [-9, -2, 7, np.nan, 0])
    assert baselines(cohort) == {("a", "ALT"): 15, ("b", "ALT"): 40}
    assert cohort.code_label.values.tolist() == ["Alanine (U/L)"]
    assert cohort.age.values.tolist() == [61, 62]
    assert "2 of 6 rows as derived" in cohort.attrs["definition"]
    chosen = read(
        tmp_path / "adam", (), "TRT01P", preset="adam", where=["SAFFL=Y", "DTYPE!=AVERAGE"]
    )
    assert chosen.value.values[chosen.time.notnull()].tolist() == [10, 20, 30, 30]
    assert baselines(chosen) == {("a", "ALT"): 15}


def test_the_pilot_study_matches_pandas(shared, tmp_path):
    folder = shared / "data" / "cdisc_pilot"
    cohort = xmed.ingest(folder, tmp_path / "store", preset="sdtm")
    lb = pd.read_csv(folder / "lb.csv.gz").sort_values(["USUBJID", "LBDY"])
    dm = pd.read_csv(folder / "dm.csv").query("ARM != 'Screen Failure'").sort_values("USUBJID")
    assert (cohort.sizes["subject"], cohort.sizes["codes"]) == (254, 47)
    np.testing.assert_array_equal(cohort.time, lb.LBDY - (lb.LBDY > 0))
    np.testing.assert_array_equal(cohort.ARM, dm.ARM)
    np.testing.assert_array_equal(cohort.age, dm.AGE)
    flagged = lb[lb.LBBLFL == "Y"].set_index(["USUBJID", "LBTESTCD"]).LBSTRESN.dropna()
    assert baselines(cohort) == pytest.approx(flagged.to_dict())


def test_the_stored_trial_keeps_its_baseline_flag_and_definition():
    cohort = xmed.open_cohort(ROOT / "tests" / "stored" / "cohort-v1-trial")
    assert baselines(cohort) == {("a", "NA [SERUM]"): 140, ("b", "NA [SERUM]"): 150}
    assert "screen failures: 2" in definition_of(cohort)[1]


def check_baseline_against_pandas(cohort, table, baseline, code, group):
    """`table` has the columns id, t and y, and `baseline` is indexed by id."""
    arms = pd.Series(cohort[group].values, cohort.subject.values)
    later = table[table.t > 0].assign(g=table.id.map(arms), before=table.id.map(baseline))
    plain = xmed.from_dataframe(
        later, subject="id", time="t", values="y", covariates=["g", "before"]
    )
    expected = xmed.score_test(plain, "y", "g", adjust="before")
    found = xmed.score_test(cohort, code, group, adjust="baseline")
    assert (found.pvalue, found.effect) == pytest.approx((expected.pvalue, expected.effect))
    screen = xmed.screen(cohort, [code], group, method="score", adjust="baseline")
    assert screen.pvalue.item() == pytest.approx(expected.pvalue)


@pytest.mark.parametrize("flagged", [True, False])
def test_adjusting_for_baseline_is_adjusting_for_a_column_made_in_pandas(tmp_path, flagged):
    rng = np.random.default_rng(0)
    ids, days = np.repeat(np.arange(80), 6), np.tile([-14, -7, 1, 8, 15, 29], 80)
    lb = pd.DataFrame({"USUBJID": ids, "LBDY": days, "LBTESTCD": "ALT", "ARM": ids % 2})
    lb["LBSTRESN"] = rng.normal(size=80)[ids] + rng.normal(size=len(ids))
    lb["LBBLFL"] = np.where(flagged & (days == -7), "Y", "")
    lb = lb.sample(frac=0.85, random_state=0)
    for at, part in lb.groupby(rng.integers(3, size=len(lb))):
        part.to_csv(tmp_path / f"lb{at}.csv", index=False)
    with xmed.set_options(block_size=150):
        cohort = xmed.ingest(tmp_path / "*.csv", tmp_path / "store", preset="sdtm")
    table = pd.DataFrame({"id": lb.USUBJID, "t": lb.LBDY - (lb.LBDY > 0), "y": lb.LBSTRESN})
    before = table[lb.LBBLFL == "Y"] if flagged else table[table.t <= 0]
    baseline = before.sort_values("t").groupby("id").y.last()
    check_baseline_against_pandas(cohort, table, baseline, "ALT", "ARM")


def test_the_pilot_studys_baseline_follows_its_flag(shared, tmp_path):
    folder = shared / "data" / "cdisc_pilot"
    cohort = xmed.ingest(folder, tmp_path / "store", preset="sdtm")
    lb = pd.read_csv(folder / "lb.csv.gz").query("LBTESTCD == 'ALT'")
    table = pd.DataFrame({"id": lb.USUBJID, "t": lb.LBDY - (lb.LBDY > 0), "y": lb.LBSTRESN})
    baseline = table[lb.LBBLFL == "Y"].set_index("id").y
    check_baseline_against_pandas(cohort, table, baseline, "ALT", "ARM")
