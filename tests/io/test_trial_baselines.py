"""A baseline belongs to its subject, outcome and table, and only later readings are tested."""

import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from helpers import ROOT, quietly
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from trial_helpers import baselines, findings, followed, write_trial

import xmed
from xmed._cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::xmed.XmedWarning")


def adam(days, flagged=None, **columns):
    table = findings(days).rename(columns={"day": "ADY", "y": "AVAL"}).assign(PARAMCD="ALT")
    if flagged is not None:
        table["ABLFL"] = np.where(flagged == table.ADY, "Y", "")
    return table.assign(**columns)


def sdtm(days, flagged=None, domain="LB", flag="BLFL", code="ALT"):
    table = findings(days).rename(columns={"day": f"{domain}DY", "y": f"{domain}STRESN"})
    if flagged is not None:
        table[domain + flag] = np.where(table[f"{domain}DY"] == flagged, "Y", "")
    return table.assign(**{f"{domain}TESTCD": code})


def check(cohort, code, days, baseline_day, later_days, **options):
    """The test is that of a plain table of the later readings, adjusted for a column."""
    table = findings(days)
    before = table[table.day == baseline_day].set_index("USUBJID").y
    later = table[table.day.isin(later_days)].assign(before=lambda t: t.USUBJID.map(before))
    later = later.assign(day=later.day - 1, ARM=later.USUBJID.str[-1].astype(int) % 2)
    names = {"subject": "USUBJID", "time": "day", "values": "y", "covariates": ["ARM", "before"]}
    expected = xmed.score_test(xmed.from_dataframe(later, **names), "y", "ARM", adjust="before")
    found = xmed.score_test(cohort, code, "ARM", **(options or {"adjust": "baseline"}))
    assert (found.pvalue, found.effect) == pytest.approx((expected.pvalue, expected.effect))
    counts = found.to_dataset()
    assert counts.n_observations.sum() == len(later)
    assert counts.n_observations_left_out.sum() == 0


def test_an_analysis_flag_does_not_swap_the_baseline(tmp_path, read):
    days = [-5, 1, 15, 29]
    table = adam(days, -5, ANL01FL=lambda t: np.where(t.ADY > 0, "Y", ""))
    cohort = read(write_trial(tmp_path, advs=table), preset="adam", where="ANL01FL = Y")
    check(cohort, "ALT", days, -5, [15, 29])
    assert cohort.code_readings.item() == 3 * 40
    plain = xmed.score_test(cohort, "ALT", "ARM").to_dataset()
    assert (plain.n_observations.sum(), plain.n_observations_left_out.sum()) == (3 * 40, 0)
    paper = xmed.med_test(cohort, "ALT", "ARM", n_resamples=19, rng=0).to_dataset()
    assert (paper.n_observations.sum(), paper.n_observations_left_out.sum()) == (3 * 40, 0)


def test_nor_does_a_condition_where_no_row_is_flagged(tmp_path, load):
    days = [-7, 1, 15, 29]
    cohort = load(write_trial(tmp_path, lb=sdtm(days)), preset="sdtm", where="LBDY in -7, 29")
    check(cohort, "ALT", days, 1, [29])


@pytest.mark.parametrize(("day", "where"), [(1, "ADY != 1"), (0, "ADY != 0"), (0, "ADY > 0")])
def test_nor_does_leaving_out_its_day(day, where):
    table = adam([-5, day, 15], day)
    found = baselines(xmed.from_dataframe(table, preset="adam", where=where))
    assert found.tolist() == table.query("ABLFL == 'Y'").AVAL.tolist()


def test_a_result_that_a_condition_rules_out_is_no_baseline(tmp_path, load):
    table = adam([1, 15], 1)
    table.loc[0, "AVAL"] = 9999
    found = baselines(load(write_trial(tmp_path, adlb=table), preset="adam", where="AVAL < 900"))
    assert found.tolist() == table.query("ADY == 1").AVAL[1:].tolist()


def test_readings_up_to_a_late_baseline_are_not_tested(tmp_path, load):
    days = [1, 8, 15, 43, 57]
    check(load(write_trial(tmp_path, lb=sdtm(days, 15)), preset="sdtm"), "ALT", days, 15, [43, 57])


def test_each_type_of_baseline_has_its_own_readings(tmp_path, load):
    days = [1, 29, 85, 113, 141]
    types = [adam(days, 1, BASETYPE="DOUBLE BLIND"), adam(days, 85, BASETYPE="OPEN LABEL")]
    folder = write_trial(tmp_path, adlb=pd.concat(types))
    check(load(folder, preset="adam", where="BASETYPE = OPEN LABEL"), "ALT", days, 85, [113, 141])
    check(load(folder, preset="adam"), "ALT [DOUBLE BLIND]", days, 1, days[1:])


def test_a_condition_chooses_among_the_baselines_of_periods(tmp_path, load):
    days = [1, 29, 85, 113]
    table = adam(days, ABLFL=lambda t: np.where(t.ADY.isin([1, 85]), "Y", ""))
    folder = write_trial(tmp_path, adlb=table.assign(APERIOD=1 + (table.ADY >= 85)))
    check(load(folder, preset="adam", where="APERIOD = 2"), "ALT", days, 85, [113])
    with pytest.warns(xmed.XmedWarning, match="40 baselines, readings at more than one time"):
        check(load(folder, preset="adam"), "ALT", days, 1, days[1:])


def test_a_standing_pressure_is_no_baseline_for_lying_ones(tmp_path, load):
    lying = sdtm([1, 15], 1, "VS").assign(VSPOS="SUPINE")
    standing = lying.assign(VSPOS="STANDING", VSSTRESN=500)
    folder = write_trial(tmp_path, vs=pd.concat([lying[1:], standing]))
    found = baselines(load(folder, preset="sdtm", where="VSPOS = SUPINE"))
    assert found.tolist() == lying.query("VSDY == 1").VSSTRESN[1:].tolist()


@pytest.mark.parametrize(("start", "first_day"), [("2020-01-10", 0), ("2020-01-10T07:00", 1)])
def test_dates_with_clocks_leave_day_one_to_the_baseline(start, first_day, tmp_path, load):
    table = sdtm([-7, 1, 15, 29])
    days = pd.to_timedelta(table.LBDY - (table.LBDY > 0), "D")
    table["LBDTC"] = (pd.Timestamp("2020-01-10T08:00") + days).dt.strftime("%Y-%m-%dT%H:%M")
    folder = write_trial(tmp_path, {"RFSTDTC": start}, lb=table)
    cohort = load(folder, preset="sdtm", time="LBDTC", origin="RFSTDTC", timezone="Asia/Tokyo")
    assert len(followed(cohort)) == (2 + first_day) * 40
    assert baselines(cohort).tolist() == table[[1, -7][first_day] == table.LBDY].LBSTRESN.tolist()


def test_each_table_has_its_own_flag_or_none(tmp_path, read):
    days = [-7, -3, 1, 15]
    tables = {"lb": sdtm(days, -7), "vs": sdtm(days, -3, "VS", "LOBXFL", "SYSBP")}
    folder = write_trial(tmp_path, **tables, eg=sdtm(days, None, "EG", code="QT"))
    cohort = read(folder, preset="sdtm", block_size=200)
    for code, day in {"ALT": -7, "SYSBP": -3, "QT": 1}.items():
        check(cohort, code, days, day, [15])


def with_base(days):
    """Two outcomes whose rows of day 1 are gone, and are known only as BASE."""
    alt = adam(days)
    alt["BASE"] = alt.groupby("USUBJID").AVAL.transform("first")
    ast = alt.assign(PARAMCD="AST", BASE=alt.BASE[::-1].to_numpy())
    return pd.concat([alt, ast]).query("ADY > 1")


def test_base_serves_where_no_row_is_flagged(tmp_path, read):
    days = [1, 15, 29]
    cohort = read(write_trial(tmp_path, adlb=with_base(days)), preset="adam")
    check(cohort, "ALT", days, 1, [15, 29])
    check(cohort, "ALT", days, 1, [15, 29], baseline="BASE")
    assert cohort.code_readings.values.tolist() == [80, 80]
    assert "baseline is the value of BASE" in cohort.attrs["definition"]


def test_a_column_of_baselines_may_differ_between_outcomes(tmp_path, load):
    days = [1, 15, 29]
    table = with_base(days).rename(columns={"BASE": "BEFORE"})
    folder = write_trial(tmp_path, adlb=table)
    cohort = load(folder, (), ["ARM", "BEFORE"], preset="adam")
    check(cohort, "ALT", days, 1, [15, 29], baseline="BEFORE")
    expected = xmed.score_test(cohort, "AST", "ARM", baseline="BEFORE").pvalue
    screen = xmed.screen(cohort, group="ARM", method="score", baseline="BEFORE")
    assert screen.pvalue.sel(outcome="AST") == pytest.approx(expected)
    line = "--preset adam --value AST --group ARM --method score --baseline BEFORE --json"
    done = CliRunner().invoke(main, ["test", str(folder), *line.split()])
    assert json.loads(done.stdout)["pvalue"] == pytest.approx(expected)

    table.iloc[1, table.columns.get_loc("BEFORE")] = 0
    cohort = load(write_trial(tmp_path, adlb=table), (), ["ARM", "BEFORE"], preset="adam")
    with pytest.raises(xmed.InputError, match=r"'BEFORE' has more than one value for .*S00"):
        xmed.score_test(cohort, "ALT", "ARM", baseline="BEFORE")


def test_a_plain_tables_column_of_baselines():
    days = [0, 15, 29]
    table = findings(days).assign(ARM=lambda t: t.USUBJID.str[-1].astype(int) % 2)
    table = table.assign(start=table.groupby("USUBJID").y.transform("first"), day=table.day - 1)
    names = {"subject": "USUBJID", "time": "day", "values": "y"}
    cohort = xmed.from_dataframe(
        table.assign(word="x"), **names, covariates=["ARM", "start", "word"]
    )
    check(cohort, "y", days, 0, [15, 29], baseline="start", adjust=["baseline", "start"])
    with pytest.raises(xmed.InputError, match="'word' must hold numbers"):
        xmed.score_test(cohort, "y", "ARM", baseline="word")
    tested = quietly(xmed.med_test, cohort, "y", "ARM", baseline="start")
    assert "adjusted for baseline" in " ".join(repr(tested).split())


@settings(max_examples=6, phases=[Phase.generate])
@given(st.integers(0, 2**32))
def test_no_condition_on_visits_moves_a_baseline(seed):
    rng = np.random.default_rng(seed)
    table = adam([-9, -2, 1, 8, 15]).sample(frac=0.7, random_state=rng)
    table = table.assign(ANL01FL=rng.choice(["Y", ""], len(table)), ABLFL="")
    if seed % 2:
        table.loc[table.drop_duplicates("USUBJID").index, "ABLFL"] = "Y"
    whole = xmed.from_dataframe(table, preset="adam")
    thinned = xmed.from_dataframe(table, preset="adam", where="ANL01FL = Y")
    kept = baselines(whole)[lambda b: b.index.get_level_values(0).isin(thinned.subject.values)]
    pd.testing.assert_series_equal(baselines(thinned), kept)
    assert set(followed(thinned).value) == {*followed(whole).value} & {
        *table.AVAL[table.ANL01FL == "Y"]
    }


def test_a_base_with_two_values_is_no_baseline(tmp_path, load):
    table = with_base([1, 15, 29])
    table.iloc[1, table.columns.get_loc("BASE")] = 0
    with pytest.warns(xmed.XmedWarning, match="1 baseline cannot be told"):
        found = baselines(load(write_trial(tmp_path, adlb=table), preset="adam"))
    assert (len(found), ("S00", "ALT") in found) == (79, False)


def test_a_stored_trial_keeps_its_baselines():
    cohort = xmed.open_cohort(ROOT / "tests" / "stored" / "cohort-v2-trial")
    assert baselines(cohort).to_dict() == {("a", "ALT"): 10, ("b", "ALT"): 20, ("c", "ALT"): 30}
    assert followed(cohort).value.tolist() == [11, 21, 31]
    assert cohort.is_baseline.stated_in == "BASE"
