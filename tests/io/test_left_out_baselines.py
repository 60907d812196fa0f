"""In any table, a baseline is found before conditions leave rows out."""

import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from trial_helpers import findings

import xmed
from xmed._cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::xmed.XmedWarning")
NAMES = {"subject": "id", "time": "day", "keep_baselines": True}


@pytest.fixture
def table():
    """The reading of day 0 is the only one that is not fasting."""
    table = findings([-9, 0, 14, 28]).rename(columns={"USUBJID": "id"})
    arm = table.id.str[-1].astype(int) % 2
    return table.assign(arm=arm, fasting=np.where(table.day == 0, "N", "Y"))


@pytest.mark.parametrize("condition", ["day > 0", "fasting = Y"])
def test_the_command_adjusts_for_the_same_baseline(condition, table, write):
    before = table.id.map(table.query("day == 0").set_index("id").y)
    later = table.assign(before=before).query("day > 0")
    cohort = xmed.from_dataframe(later, **NAMES, values="y", covariates=["arm", "before"])
    expected = xmed.score_test(cohort, "y", "arm", adjust="before").pvalue
    line = "--subject id --time day --value y --group arm --adjust baseline --json --where"
    done = CliRunner().invoke(main, ["test", str(write(table.to_csv())), *line.split(), condition])
    assert json.loads(done.stdout)["pvalue"] == pytest.approx(expected, rel=1e-9, abs=0)
    assert ("40 baselines came from rows that fail" in done.stderr) == (condition != "day > 0")


def test_a_cohort_that_was_read_without_them_says_so(table):
    names = {"subject": "id", "time": "day", "values": "y", "covariates": "arm"}
    cohort = xmed.from_dataframe(table, **names, where="fasting = Y")
    assert cohort.sizes["obs"] == 120
    with pytest.warns(xmed.XmedWarning, match="only among the rows that meet 'fasting = Y'"):
        xmed.score_test(cohort, "y", "arm", adjust="baseline")
    assert "thinned_by" not in xmed.from_dataframe(table, **names, where="arm = 1").attrs


@pytest.mark.parametrize(
    ("rows", "where", "kept"),
    [
        ("-9,1,a\n-2,2,b\n0,,b\n5,3,a\n7,4,b", "x = a", [1, 2, 3]),
        ("-9,1,b\n-2,2,a\n5,3,a", "x = a", [2, 3]),
        ("0,1,a\n0,2,b\n5,3,a", ["x = a", "day > 0"], [1, 3]),
        # Another eye, and a result that is not to be believed.
        ("-9,1,a\n-2,2,b\n5,3,a\n5,4,b", "x = a", [1, 3]),
        ("-9,1,a\n-2,999,a\n5,3,a", ["y < 900", "day > 0"], [1, 3]),
        # What cannot be read stops nothing.
        ("-9,1,b\n-2,clotted,b\n-1,<5,b\nlost,7,b\n5,3,a", ["x = a", "day > 0"], [1, 3]),
        ("Baseline,1,b\nUnscheduled,2,b\nDay 5,3,a", "x = a", [1, 3]),
    ],
)
def test_which_row_is_kept(rows, where, kept, write, load):
    path = write("id,day,y,x\n" + "".join(f"1,{row}\n" for row in rows.splitlines()))
    assert load(path, "y", **NAMES, where=where).y.values.tolist() == kept


def test_a_column_of_that_name_comes_first(table):
    own = {"values": "y", "covariates": "baseline", "where": "day > 0"}
    assert xmed.from_dataframe(table.assign(baseline=1), **NAMES, **own).sizes["obs"] == 80


@pytest.mark.parametrize("preset", ["meds", "omop"])
def test_each_code_of_a_health_record_keeps_its_own(preset, table, write, read):
    rows = pd.concat([table.assign(code=1), table.assign(code=2, y=-table.y).query("day != 0")])
    rows = pd.concat([rows, table[1:2].assign(code=3)])  # which has no reading left
    rows["date"] = pd.Timestamp("2020-03-01") + pd.to_timedelta(rows.day, "D")
    names = {
        "meds": "subject_id time code numeric_value",
        "omop": "person_id measurement_date measurement_concept_id value_as_number",
    }[preset].split()
    text = rows[["id", "date", "code", "y", "day"]].set_axis([*names, "day"], axis=1).to_csv()
    options = {"origin": "2020-03-01", "where": "day > 0", "keep_baselines": True}
    cohort = read(write(text), preset=preset, **options, block_size=100)
    expected = rows.query("code < 3 and (day >= 0 or code == 2)").sort_values(["id", "day", "code"])
    assert cohort.value.values.tolist() == expected.y.tolist()
    assert cohort.time.values.tolist() == expected.day.tolist()
    assert "Kept 80 rows in spite of the conditions" in cohort.attrs["definition"]


def test_an_estimate_uses_a_baseline_that_has_no_changing_covariate(table):
    table = table.assign(dose=np.arange(len(table)) % 3)
    names = NAMES | {"values": "y", "covariates": ["arm", "dose"]}
    cohorts = (xmed.from_dataframe(table, **names, where=each) for each in (None, "day > 0"))
    whole, thinned = (xmed.estimate(c, "y", "arm", adjust=["baseline", "dose"]) for c in cohorts)
    assert thinned.pvalue == pytest.approx(whole.pvalue, rel=1e-6, abs=0)
