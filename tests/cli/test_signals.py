"""Ctrl-C and SIGTERM end a command quietly, and leave no scratch data, process or hidden store."""

import os
import signal
import subprocess
import sys
import time
from contextlib import suppress

import psutil
import pytest

import xmed

pytestmark = pytest.mark.skipif(os.name != "posix", reason="signals to a group of processes")

# As in a terminal, even if the tests run in the background, where Ctrl-C is ignored.
START = """
import signal, sys, time
from xmed._cli.main import run
from xmed._io.store.arrays import StoredArray
signal.signal(signal.SIGINT, signal.default_int_handler)
write = StoredArray.write
StoredArray.write = lambda *arguments: time.sleep(0.5) or write(*arguments)
run()
"""


def signalled(folder, arguments, ready, number):
    """The exit code and the errors of a command, all of whose processes get a signal."""
    line = [sys.executable, "-c", START, *arguments.split(), "--scratch", "scratch", "--quiet"]
    process = subprocess.Popen(
        line, cwd=folder, stderr=subprocess.PIPE, text=True, start_new_session=True
    )
    try:
        deadline = time.monotonic() + 200
        while not list(folder.glob(ready)):
            assert process.poll() is None, process.stderr.read()
            assert time.monotonic() < deadline
            time.sleep(0.02)
        children = psutil.Process(process.pid).children(recursive=True)
        assert os.listdir(folder / "scratch")
        os.killpg(process.pid, number)
        errors = process.communicate(timeout=120)[1]
        left = psutil.wait_procs(children, timeout=5)[1]
        assert [each for each in left if each.status() != psutil.STATUS_ZOMBIE] == []
    except BaseException:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        raise
    assert os.listdir(folder / "scratch") == []
    return process.returncode, errors


@pytest.mark.parametrize(
    ("number", "where", "code", "words"),
    [(signal.SIGINT, "--workers 1", 1, "Aborted!"), (signal.SIGTERM, "", 143, "")],
)
def test_a_test(tmp_path, number, where, code, words):
    xmed.simulate(2000, 2000, rng=0).xmed.to_zarr(tmp_path / "cohort.zarr")
    arguments = "test cohort.zarr --value value --group group --resamples 300000 --checkpoint run"
    ended = signalled(tmp_path, f"{arguments} --block-size 10000 {where}", "run/*.npz", number)
    assert (ended[0], ended[1].strip()) == (code, words)


def test_an_ingest(tmp_path):
    (tmp_path / "labs.csv").write_text("id,day,hb\n1,0,13\n2,0,12\n")
    arguments = "ingest labs.csv labs.zarr --subject id --time day"
    assert signalled(tmp_path, arguments, ".labs.zarr.*/hb", signal.SIGTERM) == (143, "")
    assert sorted(os.listdir(tmp_path)) == ["labs.csv", "scratch"]
