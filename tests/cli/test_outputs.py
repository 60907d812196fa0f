"""No output replaces an input, another output or a user's file, and bad names fail early."""

import os
import subprocess
import sys

import fsspec
import pytest
import xarray as xr
from click.testing import CliRunner
from helpers import ROOT, table_of

import xmed
from xmed._cli.main import main

COLUMNS = "--subject id --time t --value z --group g --resamples 9 --seed 0"


def invoke(line):
    return CliRunner().invoke(main, line.split(), catch_exceptions=False)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cohort = xmed.simulate(10, 10, rng=0)
    table = table_of(cohort)
    os.mkdir("parts")
    table.to_csv("labs.csv", index=False)
    table[["id", "t", "z"]].to_csv("bare.csv", index=False)
    table[["id", "g"]].drop_duplicates().to_csv("people.csv", index=False)
    table[:50].to_csv("parts/a.csv", index=False)
    table[50:].to_csv("parts/b.csv", index=False)
    os.symlink("parts", "link")
    os.link("labs.csv", "twin.csv")
    cohort.rename(value="z", group="g").xmed.to_zarr("cohort.zarr")
    return tmp_path


@pytest.fixture
def result():
    return xmed.open_result(ROOT / "tests" / "stored" / "result-v1.nc")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("screen bare.csv --covariate-table people.csv -o people.csv", "being read"),
        ("test bare.csv --covariate-table people.csv --report ./people.csv", "being read"),
        ("screen parts -o parts/a.csv", "being read"),
        ("screen parts/*.csv -o link/b.csv", "being read"),
        ("screen labs.csv -o twin.csv", "being read"),
        ("test cohort.zarr --report cohort.zarr/zarr.json", "being read"),
        ("test cohort.zarr --save cohort.zarr/result.zarr", "being read"),
        ("test cohort.zarr --checkpoint cohort.zarr/run", "being read"),
        ("test labs.csv --save r.nc --report r.nc", "each other"),
        ("screen labs.csv -o parts/r.csv --report link/r.csv", "each other"),
        ("test labs.csv --save r.zarr --report r.zarr/r.html", "each other"),
        ("test labs.csv --save run --checkpoint run", "each other"),
        ("test labs.csv --report run/checkpoint.json --checkpoint run", "each other"),
        ("test labs.csv --report parts", "a folder"),
        ("test labs.csv --report memory://r.html", "only --save"),
        ("test labs.csv --save nowhere/r.nc", "not a folder"),
        ("test labs.csv --save unknown://bucket/r.zarr", "Cannot reach"),
    ],
)
def test_refused_before_any_work(study, line, message):
    before = contents(study)
    columns = COLUMNS.partition("--time t")[2] if "cohort.zarr" in line else COLUMNS
    outcome = invoke(f"{line} {columns}")
    assert (outcome.exit_code, outcome.stdout) == (2, "")
    assert message in outcome.stderr
    assert contents(study) == before


def test_an_ingest_spares_its_source(study):
    outcome = invoke("ingest cohort.zarr cohort.zarr --overwrite")
    assert outcome.exit_code == 2
    assert "being read" in outcome.stderr


def test_outputs_beside_the_data_are_written_again(study):
    os.mkdir("run")
    for _ in range(2):
        outputs = "--save parts/r.zarr --report run/r.html -o r.csv"
        assert invoke(f"screen parts/*.csv {outputs} {COLUMNS}").exit_code == 0
    outcome = invoke(f"screen parts/*.csv -o parts/r.csv {COLUMNS}")
    assert "a later run would read it" in outcome.stderr


def test_a_pipe_is_not_replaced(result, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(xmed.InputError, match="not an ordinary file"):
        result.report(tmp_path / "pipe")


def test_a_url_that_cannot_be_written_fails_first(study, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError("Access Denied")

    monkeypatch.setattr(type(fsspec.filesystem("memory")), "pipe_file", refuse)
    for name in ("r.zarr", "r.nc"):
        outcome = invoke(f"test labs.csv --save memory://closed/{name} {COLUMNS}")
        assert (outcome.exit_code, outcome.stdout) == (2, "")
        assert "Access Denied" in outcome.stderr


@pytest.mark.parametrize("name", ["r.zarr", "r.nc"])
def test_saving_to_a_url(study, name):
    folder = f"memory://{study.name}"
    for resamples in (9, 19):
        line = f"test labs.csv {COLUMNS} --resamples {resamples} --save {folder}/{name}"
        assert invoke(line).exit_code == 0
    assert len(xmed.open_result(f"{folder}/{name}").null_distribution) == 19
    assert fsspec.filesystem("memory").ls(folder, detail=False) == [f"/{study.name}/{name}"]


@pytest.mark.parametrize("remote", [False, True])
@pytest.mark.parametrize("name", ["notes.txt", "pvalue/notes.txt", "mine/zarr.json"])
def test_saving_again_spares_a_file_inside(result, tmp_path, remote, name):
    path = f"memory://{tmp_path.name}/r.zarr" if remote else f"{tmp_path}/r.zarr"
    result.save(path)
    with fsspec.open(f"{path}/{name}", "w") as file:
        file.write("keep")
    with pytest.raises(xmed.InputError, match=f"also holds '{name}'"):
        result.save(path)
    with fsspec.open(f"{path}/{name}", "r") as file:
        assert file.read() == "keep"


# Past the limit on a file's size, a write fails as it does on a full disk.
ON_A_FULL_DISK = """
import resource, sys, xmed
result = xmed.open_result("r.nc")
import netCDF4, zarr
for room, name in ((600, "r.nc"), (600, "r.zarr"), (0, "r.nc")):
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))
    try:
        result.save(name)
    except xmed.InputError as error:
        print(error)
"""


def test_a_full_disk_gives_a_message_and_keeps_the_old_result(result, tmp_path):
    for name in ("r.nc", "r.zarr"):
        result.save(tmp_path / name)
    before = contents(tmp_path)
    line = [sys.executable, "-B", "-c", ON_A_FULL_DISK]
    done = subprocess.run(line, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.count("Cannot write") == done.stdout.count("File too large") == 3
    assert contents(tmp_path) == before


def test_a_store_in_a_bucket_keeps_its_names_and_other_files(pbc, tmp_path):
    url, fs = f"memory://{tmp_path.name}/pbc.zarr", fsspec.filesystem("memory")
    pbc.drop_vars("bili").xmed.to_zarr(url)
    fs.pipe_file(f"{url}/notes/thesis.txt", b"keep")
    pbc.xmed.to_zarr(url, overwrite=True)
    assert fs.cat_file(f"{url}/notes/thesis.txt") == b"keep"
    fs.rm(f"{url}/notes", recursive=True)
    assert xr.open_zarr(url, consolidated=False).compute().equals(pbc)
    assert xmed.open_cohort(url).compute().identical(pbc)


@pytest.mark.parametrize("remote", [False, True])
def test_a_file_inside_an_array_of_a_store_is_spared(pbc, tmp_path, remote):
    path = f"memory://{tmp_path.name}/pbc.zarr" if remote else f"{tmp_path}/pbc.zarr"
    pbc.xmed.to_zarr(path)
    with fsspec.open(f"{path}/bili/notes.txt", "w") as file:
        file.write("keep")
    with pytest.raises(xmed.InputError, match=r"also holds 'bili/notes\.txt'"):
        pbc.xmed.to_zarr(path, overwrite=True)
