"""What long work says on standard error."""

import gc
from types import SimpleNamespace

import numba
import pytest

import xmed
from xmed._core import progress
from xmed._med.engines.windows import kernel_at


@pytest.fixture
def work(monkeypatch, capsys):
    """Work of a thousand steps that seems to take so many seconds; gives the lines it wrote."""
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(progress, "time", clock)

    def lines(seconds):
        with xmed.set_options(progress=True), progress.progress("resample", 1000) as advance:
            for _ in range(1000):
                clock.now += seconds / 1000
                advance(1)
        return capsys.readouterr().err.split("\n")[:-1]

    return lines


def test_a_log_gets_a_few_plain_lines(work):
    assert work(1) == []
    assert work(9) == ["resample: 22%, 0:00:02 gone, 0:00:07 left", "resample: 100%, 0:00:09 gone"]
    hours = work(36_000)
    assert 9 <= len(hours) <= 11
    assert all(line.isascii() and line.isprintable() for line in hours)


@pytest.mark.parametrize("wanted", [True, False])
def test_compiling_is_announced_once(wanted, capsys):
    progress._say_compiling.cache_clear()
    with xmed.set_options(progress=wanted), progress.progress("resample", 1):
        numba.njit(lambda: 0)()
        assert "Compiling" not in capsys.readouterr().err  # the user's own loop
        for _ in range(2):
            assert numba.njit(kernel_at.py_func)(0.5, 0) == 0.75
    assert capsys.readouterr().err.count("Compiling") == wanted
    assert gc.isenabled()
