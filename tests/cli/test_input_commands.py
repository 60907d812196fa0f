import json
import subprocess
import sys

import pytest
from click.testing import CliRunner

import xmed
from xmed._cli.info import info
from xmed._cli.ingest import ingest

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
