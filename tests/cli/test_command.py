import json
import os
import shlex
import subprocess
import sys

import pandas as pd
import pytest
from click.testing import CliRunner
from helpers import PBC

import xmed
from xmed._cli.main import main

COLUMNS = ["--subject", "id", "--time", "day"]
TEST = ["test", str(PBC), *COLUMNS, "--value", "protime", "--group", "trt"]


def invoke(*arguments):
    return CliRunner().invoke(main, [str(each) for each in arguments], catch_exceptions=False)


def as_json(*arguments):
    outcome = invoke(*arguments, "--json")
    assert outcome.exit_code == 0, outcome.stderr
    return json.loads(outcome.stdout)


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("", {}),
        ("--bandwidth 600,900 --groups 1,0", {"bandwidth": (600, 900), "groups": (1, 0)}),
        (
            "--domain 0,3000 --grid 7 --kernel biweight",
            {"domain": (0, 3000), "grid": 7, "kernel": "biweight"},
        ),
        ("--grid 0,365 --strata sex", {"grid": [0, 365], "strata": "sex"}),
        ("--method bootstrap --noise 1,2", {"method": "bootstrap", "noise": (1, 2)}),
        ("--noise augment --block-size 300", {"noise": "augment"}),
        ("--value bili --engine pairs", {"value": ["protime", "bili"], "engine": "pairs"}),
    ],
)
@pytest.mark.filterwarnings("ignore:The noise is far")
def test_the_command_gives_the_librarys_answer(pbc, flags, options):
    found = as_json(*TEST, "--seed", 3, "--resamples", 49, *flags.split())
    expected = pbc.xmed.test(**{"value": "protime", **options}, group="trt", rng=3, n_resamples=49)
    assert found["statistic"] == pytest.approx(expected.statistic)
    assert found["pvalue"] == expected.pvalue
    n_readings = 1790 if "domain" in options else 1945
    assert (found["n_subjects"], found["n_observations"]) == (312, n_readings)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--strata trtt", "Did you mean 'trt'"),
        ("--bandwidth -1", "positive"),
        ("--resamples 0", "1 to 1,000,000"),
        ("--report no/such/folder.html", "Cannot write"),
        (f"--report {shlex.quote(str(PBC))}", "the data being read"),
        ("--engine pairs --pairs-limit 10", "core-hours"),
        ("--memory-limit 2GB", "--workers"),
        ("--scheduler-file absent.json", "no scheduler file"),
    ],
)
def test_bad_input_exits_2_with_a_message(flags, message):
    outcome = invoke(*TEST, *shlex.split(flags))
    assert (outcome.exit_code, outcome.stdout) == (2, "")
    assert message in outcome.stderr


def test_warnings_go_to_standard_error():
    outcome = invoke(*TEST, "--json", "--domain", "0,9000", "--bandwidth", 500, "--resamples", 9)
    assert "Warning: On" in outcome.stderr
    assert json.loads(outcome.stdout)["thin_share"] > 0.25


def test_simulate_writes_the_same_cohort_in_each_format(tmp_path):
    expected = xmed.simulate(30, 20, example=2, rng=4).xmed.test("value", "group", rng=1)
    for name in ("a.csv", "a.parquet", "a.zarr"):
        simulate = "simulate", tmp_path / name, "-n", 30, "-m", 20, "--example", 2, "--seed", 4
        assert [invoke(*simulate).exit_code for _ in range(2)] == [0, 2]
        columns = [] if name == "a.zarr" else ["--subject", "id", "--time", "time"]
        found = as_json(
            "test",
            tmp_path / name,
            *columns,
            *["--value", "value", "--group", "group"],
            "--seed",
            1,
        )
        assert (found["statistic"], found["pvalue"]) == pytest.approx(
            (expected.statistic, expected.pvalue)
        )


def test_the_saved_command_gives_the_result_again(tmp_path):
    first = as_json(*TEST, "--save", tmp_path / "a.nc", "--report", tmp_path / "a.html")
    command = xmed.open_result(tmp_path / "a.nc").to_dataset().attrs["command"]
    assert command in (tmp_path / "a.html").read_text()
    assert json.loads(invoke(*shlex.split(command)[1:]).stdout) == first


def test_screen(tmp_path):
    values = ["--value", "bili", "--value", "chol"]
    screen = ["screen", PBC, *COLUMNS, *values, "--group", "sex", "--seed", 0]
    rows = as_json(*screen, "-o", tmp_path / "a.csv")["outcomes"]
    assert pd.read_csv(tmp_path / "a.csv")["pvalue"].tolist() == pytest.approx(
        [r["pvalue"] for r in rows]
    )
    assert "Screen of 2 outcomes by sex" in invoke(*screen).stdout


def python(*arguments, **environment):
    done = subprocess.run(
        [sys.executable, *arguments],
        env={**os.environ, **environment},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_a_second_run_compiles_nothing():
    python("-m", "xmed", *TEST)
    log = python("-m", "xmed", *TEST, NUMBA_DEBUG_CACHE="1")
    assert "data loaded" in log
    assert "data saved" not in log


def test_importing_is_light():
    loaded = python("-c", "import sys, xmed; print(*sys.modules)").split()
    assert not {"numba", "dask", "distributed", "matplotlib", "scipy", "zarr"} & set(loaded)


def test_processors_without_wide_vectors_get_the_same_answer(tmp_path):
    arguments = "-m", "xmed", *TEST, "--seed", "0", "--json"
    plain = json.loads(python(*arguments, NUMBA_CPU_NAME="generic", NUMBA_CACHE_DIR=str(tmp_path)))
    native = as_json(*TEST, "--seed", 0)
    assert (plain["statistic"], plain["pvalue"]) == pytest.approx(
        (native["statistic"], native["pvalue"])
    )
