"""The examples and the manual's code run. Blocks marked `sh` install, or take minutes."""

import os
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from helpers import ROOT
from manual_files import WRITERS

from xmed._cli.main import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
RUNNABLE = r"^```(bash|python)\n(.*?)^```"
LANGUAGES = {"bash", "python", "output", "sh", "text", "bibtex"}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.fixture(autouse=True)
def beside_the_examples(tmp_path, monkeypatch):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run_command():
    """In this process, since a new one for each command would double the tests' time."""

    def run(program, *arguments):
        if program == "xmed":
            main(arguments, prog_name="xmed", standalone_mode=False)
        else:
            assert (program, len(arguments)) == ("python", 1)
            runpy.run_path(arguments[0], run_name="__main__")

    plt.switch_backend("agg")
    yield run
    plt.close("all")


@pytest.fixture
def execute(tmp_path):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"

    def run(*command):
        environment = {**os.environ, "PATH": path, "MPLBACKEND": "agg"}
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "(?:python|bash)")], ids=lambda page: page.name
)
def test_page(page, run_command, capsys):
    names = WRITERS.get(page.name, dict)() or {}
    for language, block in re.findall(RUNNABLE, page.read_text(), re.DOTALL | re.MULTILINE):
        if language == "python":
            exec(block, names)
        else:
            for line in block.replace("\\\n", "").splitlines():
                run_command(*shlex.split(line, comments=True))
    printed = capsys.readouterr().out
    for shown in blocks(page, "output"):
        assert " ".join(shown.split()) in " ".join(printed.split())


def test_only_installs_and_long_runs_are_left_unrun():
    benchmarks = {path.stem for path in (ROOT / "benchmarks").glob("*/*.py")}
    for page in PAGES:
        text = page.read_text()
        assert set(re.findall(r"^```(\w+)", text, re.MULTILINE)) <= LANGUAGES, page
        assert set(re.findall(r"python -m benchmarks ([a-z_]+)", text)) <= benchmarks, page
        for line in "".join(blocks(page, "sh")).replace("\\\n", "").splitlines():
            if line.startswith("xmed "):  # of public data that is not shipped; it must still parse
                name, source, *options = shlex.split(line)[1:]
                assert source == "meds_mimic_iv_demo", page
                main.commands[name].make_context(name, [source, *options])


@pytest.mark.parametrize(
    ("script", "written", "says"),
    [
        ("pbc.py", "pbc.html", "lower with arm = D-penicillamine"),
        ("ehr_screen.py", "screen.csv", "lab 00"),
        ("xarray_workflow.py", "curves.zarr", "p = 0.001"),
    ],
)
def test_example(run_command, capsys, tmp_path, script, written, says):
    run_command("python", f"examples/{script}")
    assert says in " ".join(capsys.readouterr().out.split())
    assert (tmp_path / written).exists()


def test_the_slurm_job_script(execute):
    options = "--cores", "4", "--queue", "short", "--interface", loopback(), "--print-job-script"
    script = execute("bash", "examples/slurm/submit.sbatch", "labs.parquet", "work", *options)
    for part in (
        "#SBATCH -p short",
        "--cpus-per-task=4",
        "--nworkers 4",
        "--nthreads 1",
        "127.0.0.1",
    ):
        assert part in script


def loopback():
    return "lo0" if sys.platform == "darwin" else "lo"


@pytest.mark.parametrize("method", ["med", "score", "estimate"])
def test_the_slurm_example_runs_each_method(method, tmp_path, monkeypatch, run_command):
    run_command("xmed", "simulate", "labs.parquet", "-n", "40", "-m", "40", "--seed", "0")
    monkeypatch.setattr(sys, "argv", ["run.py", "labs.parquet", str(tmp_path), "--method", method])
    example = runpy.run_path("examples/slurm/run.py")
    assert example["analyse"](example["parse_arguments"]()).to_dataset().attrs["test"] == method
