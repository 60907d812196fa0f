import dataclasses
import inspect
import json
import re
import shlex
import subprocess
import sys

import click
import pytest
from click.testing import CliRunner

import xmed
from xmed._cli.cohorts import info, ingest
from xmed._cli.main import main
from xmed._io.options import CHOICES, ReadOptions, dashed
from xmed._io.presets import PRESETS

COLUMNS = ["--subject", "id", "--time", "day", "--value", "chol", "--covariate", "sex"]


def run(command, *arguments):
    return CliRunner().invoke(command, list(map(str, arguments)), catch_exceptions=False).stdout


@pytest.fixture
def table(pbc_table, tmp_path):
    pbc_table.to_csv(tmp_path / "pbc.csv", sep=";", decimal=",", index=False)
    return tmp_path / "pbc.csv"


def test_ingest_then_info(table, pbc_table, tmp_path):
    store = tmp_path / "store"
    assert "1,945" in run(ingest, table, store, *COLUMNS, "--time-unit", "days")
    summary = json.loads(run(info, store, "--json", "--subject", "id", "--time", "day"))
    assert (summary["n_subjects"], summary["n_observations"]) == (312, 1945)
    assert summary["time"]["stop"] == pbc_table.day.max()
    assert summary["outcomes"][0]["readings"] == pbc_table.chol.count()
    sexes = pbc_table.groupby("id").sex.first().value_counts().to_dict()
    assert summary["covariates"][0]["levels"] == sexes
    assert run(info, store) == run(info, table, *COLUMNS, "--time-unit", "day")
    for option in (["--time", "age"], ["--bounds", "half"]):
        with pytest.raises(xmed.InputError, match=f"{option[0]} does not apply"):
            run(info, store, *option)


def test_info_lists_codes_by_their_subjects(write):
    path = write("id,t,lab,value\n1,0,a,1\n1,0,b,1\n2,0,b,2\n2,1,b,\n")
    options = [path, "--subject", "id", "--time", "t", "--code", "lab"]
    assert run(info, *options).split()[-6:] == ["2", "2", "b", "1", "1", "a"]
    codes = json.loads(run(info, *options, "--json"))["codes"]
    assert codes[0] == {"name": "b", "subjects": 2, "readings": 2, "unit": "", "label": ""}


def test_reading_a_small_file_imports_nothing_heavy(table):
    script = f"""
import sys
from xmed._cli.inputs import loaded_cohort
with loaded_cohort({str(table)!r}, dict(subject="id", time="day"), ["bili"], ["trt"]):
    print(sorted(set(sys.modules) & {{"dask.dataframe", "distributed", "zarr", "scipy"}}))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.strip() == "[]", done.stderr


def test_keywords_options_and_flags_are_in_step():
    options = {each.name for each in dataclasses.fields(ReadOptions)} - {"sample_sheet"}
    keywords = inspect.signature(xmed.from_dataframe).parameters
    for function, own in (
        (xmed.from_dataframe, {"df"}),
        (xmed.from_xarray, {"data"}),
        (xmed.ingest, {"source", "store", "overwrite"}),
    ):
        parameters = inspect.signature(function).parameters
        assert set(parameters) == options | own
        assert all(parameters[name] == keywords[name] for name in options)
    assert all(f" {name}: " in xmed.ingest.__doc__ for name in options)
    flags = {each.name: each.opts for each in ingest.params}
    assert all(dashed(name) in flags[name] for name in options - {"storage_options"})
    assert set(CHOICES["preset"]) == set(PRESETS)


@pytest.mark.parametrize("name", ["test", "screen", "ingest", "info"])
def test_help_has_each_option_once_with_the_essential_first(name):
    text = run(main, name, "--help")
    for option in main.commands[name].params:
        if isinstance(option, click.Option):
            assert len(re.findall(rf"\n  (-\w, )?{max(option.opts, key=len)}[ ,\n]", text)) == 1
    assert text.index("Essential:") < text.index("--subject") < text.index("Defining the study:")
    assert text.index("Reading files:") < text.index("--encoding")


def test_labels_cannot_command_the_terminal(write, tmp_path):
    evil = "a\x1b[2J\u202e\x9bb"
    path = write(f'id,t,lab,value,g\n1,0,{evil},1,"{evil}\nsubjects 9"\n2,0,c,1,d\n')
    options = "--subject", "id", "--time", "t", "--code", "lab", "--flag", "f=a*"
    store = tmp_path / "store"
    for arguments in (
        ("ingest", path, store, *options, "--covariate", "g"),
        ("info", store),
        ("info", store, "--json"),
        ("info", store, "--search", "a"),
        ("info", path, *options, "--search", "a"),
    ):
        output = CliRunner().invoke(main, list(map(str, arguments)), color=True).output
        assert "[2J" in output
        assert all(each.isprintable() for each in output.splitlines())
        assert "\nsubjects 9" not in output


def test_a_study_from_files_is_the_study_from_its_store(write, tmp_path):
    rows = [
        f"{i},2020-01-0{t},{'dx' if t == 1 and i % 2 else 'x'},{i * t % 7},19{50 + i}-01-01"
        for i in range(20)
        for t in (1, 2, 3)
    ]
    path = write("\n".join(["id,t,lab,value,dob", *rows]))
    study = shlex.split("--subject id --time t --code lab --origin first --flag ill=dx")
    asked = shlex.split("--value x --group ill --seed 0 --json --where 'age > 55.5'")
    run(main, "ingest", path, tmp_path / "store", *study)
    direct = json.loads(run(main, "test", path, *study, *asked))
    stored = json.loads(run(main, "test", tmp_path / "store", *asked))
    assert (direct["statistic"], direct["n_subjects"]) == (stored["statistic"], 15)
    for result in (direct, stored):
        assert (
            "Kept subjects where age > 55.5: left out 5 of 20, leaving 15." in result["definition"]
        )
