import json
import runpy
import shlex
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from helpers import ROOT, quietly
from scipy import stats

import xmed
from xmed._cli.main import main

BENCHMARK = runpy.run_path(str(ROOT / "benchmarks" / "studies" / "estimate_studies.py"))
SAME_MODEL = ("ARMD", "DIA", "mmrm's FEV1", "Dystonia")
FEV1 = "--preset adam --value FEV1 --group TRTP"


def run(command, source, options):
    arguments = [command, str(source), *shlex.split(options)]
    return CliRunner().invoke(main, arguments, catch_exceptions=False)


@pytest.fixture
def crossover():
    """Two periods, each with a baseline and two visits. The treatment adds 0.3 after baseline."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"USUBJID": np.arange(24).repeat(6), "AVISITN": np.tile(range(6), 24)})
    period, treated = table.AVISITN // 3 + 1, table.AVISITN % 3 > 0
    active = (table.USUBJID + period) % 2 == 0
    return table.assign(
        ADY=7 * table.AVISITN + 1,
        PARAMCD="FEV1",
        BASETYPE="PERIOD " + period.astype(str),
        TRTP=np.where(active, "Active", "Placebo"),
        ABLFL=np.where(treated, "", "Y"),
        AVAL=rng.normal(3, 1, 24).repeat(6) + rng.normal(0, 0.1, 144) + 0.3 * (active & treated),
    )


@pytest.fixture
def adeff(crossover, tmp_path):
    crossover.to_csv(tmp_path / "adeff.csv", index=False)
    return tmp_path / "adeff.csv"


@pytest.mark.parametrize("time", ["", "--time AVISITN"])
def test_a_crossover_agrees_with_a_paired_comparison(crossover, adeff, time):
    means = crossover.query("ABLFL != 'Y'").pivot_table("AVAL", "USUBJID", "TRTP")
    gaps = means["Active"] - means["Placebo"]
    printed = json.loads(run("estimate", adeff, f"{FEV1} {time} --json").stdout)
    row = printed["estimates"][0]
    assert row["contrast"] == "Active - Placebo, within subjects"
    assert row["estimate"] == pytest.approx(gaps.mean(), abs=0.5 * gaps.sem())
    assert row["error"] == pytest.approx(gaps.sem(), rel=0.25)
    assert printed["finding"].startswith("Within subjects")


def test_the_tests_send_a_crossover_to_the_estimate(adeff):
    for method in ("permutation", "score"):
        assert "xmed estimate" in run("test", adeff, f"{FEV1} --method {method}").stderr


def test_rows_that_are_repeated_for_another_baseline_do_not_count_twice(crossover):
    again = crossover.query("AVISITN > 2").assign(BASETYPE="PERIOD 1", ABLFL="")
    cohort = quietly(xmed.from_dataframe, pd.concat([crossover, again]), preset="adam")
    with pytest.raises(xmed.InputError, match="more than one"):
        xmed.estimate(cohort, "FEV1", "TRTP")


def test_one_reading_each_is_a_comparison_of_two_means(tmp_path):
    scores = np.random.default_rng(0).normal(size=(2, 30)) + np.array([[0], [1]])
    table = pd.DataFrame({"id": range(60), "y": scores.ravel(), "g": np.repeat(["a", "b"], 30)})
    table.to_csv(tmp_path / "t.csv", index=False)
    outputs = f"--json --save {tmp_path}/r.nc --report {tmp_path}/r.html"
    done = run("estimate", tmp_path / "t.csv", f"--value y --group g {outputs}")
    [row] = json.loads(done.stdout)["estimates"]
    welch = stats.ttest_ind(scores[1], scores[0], equal_var=False)
    assert row["estimate"] / row["error"] == pytest.approx(welch.statistic)
    assert row["time"] is None
    assert done.stderr == ""
    assert xmed.open_result(tmp_path / "r.nc").table.estimate[0] == row["estimate"]
    assert "xmed estimate" in (tmp_path / "r.html").read_text()


def test_a_ratio_too_large_to_hold_does_not_stop_the_output(crossover, tmp_path):
    table = crossover.assign(year=crossover.AVISITN * 1e-7, odd=crossover.USUBJID % 2)
    table.assign(y=np.exp(table.AVAL)).to_csv(tmp_path / "t.csv", index=False)
    options = "--subject USUBJID --time year --value y --group odd --reference 1 --scale log"
    done = run("estimate", tmp_path / "t.csv", f"{options} --json --report {tmp_path}/r.html")
    average, slope, *_ = json.loads(done.stdout)["estimates"]
    assert average["low"] < average["estimate"] < average["high"]
    assert slope["high"] is None
    assert "overflow" not in done.stderr


def test_a_screen_of_estimates_writes_its_table(adeff, tmp_path):
    options = f"--preset adam --group TRTP --method estimate -o {tmp_path}/t.csv"
    assert "difference (95% interval)" in run("screen", adeff, options).stdout
    one = json.loads(run("estimate", adeff, f"{FEV1} --json").stdout)["estimates"][0]
    table = pd.read_csv(tmp_path / "t.csv")
    assert table.outcome.tolist() == ["FEV1"]
    assert table.estimate[0] == pytest.approx(one["estimate"])


@pytest.mark.parametrize(
    ("command", "options", "says"),
    [
        ("estimate", "--value FEV1", "--group, for groups to compare, or --exposure"),
        ("estimate", "--value FEV1 --value FVC --group TRTP", "xmed screen --method estimate"),
        ("test", "--value FEV1 --group TRTP --method estimate", "xmed estimate"),
        ("screen", "--group TRTP --method score --scale log", "--method estimate"),
    ],
)
def test_mistakes_name_the_command_to_use(adeff, command, options, says):
    done = run(command, adeff, f"--preset adam {options}")
    assert done.exit_code == 2
    assert says in done.stderr


@pytest.mark.parametrize("name", BENCHMARK["STUDIES"])
def test_one_command_gives_each_studys_standard_result(name, shared, tmp_path):
    study = BENCHMARK["STUDIES"][name]
    path = BENCHMARK["path_of"](study, shared / "data" / "studies", tmp_path)
    for standard, row in BENCHMARK["beside_standards"](study, path):
        allowed = (0.005 if name in SAME_MODEL else 1) * standard.error
        allowed /= 2 if name in BENCHMARK["RATIOS_AND_INTERACTIONS"] else 1
        assert row["estimate"] == pytest.approx(standard.estimate, abs=allowed)
        if name in SAME_MODEL:
            assert row["error"] == pytest.approx(standard.error, rel=0.12)


@pytest.fixture
def pupils(tmp_path):
    """One score each, of which three are missing, in 30 classes of 10 schools."""
    ids, score = np.arange(120), np.random.default_rng(0).normal(size=120)
    table = pd.DataFrame({"id": ids, "school": ids // 12, "class": ids // 4, "small": ids // 4 % 2})
    table.assign(score=np.where(ids % 40, score, np.nan)).to_csv(tmp_path / "p.csv", index=False)
    return tmp_path / "p.csv"


@pytest.mark.parametrize("command", ["estimate", "test"])
def test_options_that_do_nothing_are_warned_of(pupils, command):
    study = "--value score --group small --cluster class"
    plain = run(command, pupils, f"{study} --adjust school --categorical school")
    assert "Only the last" not in plain.stderr
    assert "is not adjusted for" not in plain.stderr
    idle = run(command, pupils, f"--cluster school {study} --categorical school")
    assert "Only the last --cluster, 'class', is used" in idle.stderr
    assert "(--adjust school)" in idle.stderr
    assert "subjects with no reading" in plain.stdout
    assert "missing readings" not in plain.stdout  # they are the same three


def test_a_screen_warns_of_a_category_that_is_not_adjusted_for(pupils):
    study = "--subject id --value score --group small --method estimate --categorical school"
    assert "'school' is not adjusted for" in run("screen", pupils, study).stderr
    assert "is not adjusted for" not in run("screen", pupils, f"{study} --adjust school").stderr


@pytest.mark.parametrize(
    "compare", [xmed.estimate, xmed.score_test, partial(xmed.screen, method="score")]
)
def test_functions_warn_of_a_category_that_is_not_adjusted_for(pupils, compare):
    table = pd.read_csv(pupils).dropna()
    cohort = xmed.from_dataframe(
        table, subject="id", values="score", covariates=["small", "school", "class"]
    )
    with warnings.catch_warnings(record=True, action="always") as said:
        names = iter(["school", "class", "small"])
        compare(cohort, "score", "small", cluster="class", categorical=names)
    idle = [str(each.message) for each in said if "is not adjusted for" in str(each.message)]
    assert [each.split()[0] for each in idle] == ["'school'"]


@pytest.mark.filterwarnings("ignore::xmed.XmedWarning")
@pytest.mark.parametrize("option", ["strata", "adjust"])
def test_a_screen_takes_covariates_from_an_iterator(pbc, option):
    listed, iterated = (
        xmed.screen(pbc, "bili", "trt", **{option: kind(["sex"])}) for kind in (list, iter)
    )
    assert listed.attrs[option] == iterated.attrs[option] == '["sex"]'


def test_an_option_of_the_estimate_alone_is_sent_there(pupils):
    done = run("screen", pupils, "--value score --group small --method score --scale log")
    assert "scale (--scale) belongs to the estimate. Use xmed.estimate" in done.stderr


def test_a_table_with_no_times_is_described_without_any(pupils):
    assert "120 (1 each)\ntime       none\n" in run("info", pupils, "--subject id").stdout
    screened = run("screen", pupils, "--value score --group small --method estimate").stdout
    assert "difference in means, for small" in screened


@pytest.mark.parametrize("command", ["estimate", "test"])
def test_a_trial_with_no_reading_at_time_zero_is_told_of_the_baseline_column(adeff, command):
    options = "--subject USUBJID --time ADY --value AVAL --group TRTP --where 'AVISITN < 3'"
    assert "--baseline" in run(command, adeff, f"{options} --adjust baseline").stderr
