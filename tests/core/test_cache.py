"""Compiled loops are kept on disk, and never outlive their source."""

import importlib.util
import shutil
import sys

import numba
import numpy as np
import pytest
from helpers import ROOT

import xmed
from xmed._core.compiled import compiled

LOOP = """
from xmed._core.compiled import compiled_in_place
from xmed._core.splitmix import random_word

@compiled_in_place
def word(key, position):
    return random_word(key, position)
"""


@pytest.fixture
def package(tmp_path):
    """A copy of the package's compiled helpers, with one small loop that calls them."""
    copy = tmp_path / "xmed"
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "xmed" / "_core", copy / "_core", ignore=ignored)
    (copy / "_core" / "loop.py").write_text(LOOP)
    return copy / "_core"


def run(package):
    """Import the copy's loop and helper anew. Gives its answer, and whether it was on disk."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "dont_write_bytecode", True)
        for name in ("splitmix", "loop"):
            path = package / f"{name}.py"
            spec = importlib.util.spec_from_file_location(f"xmed._core.{name}", path)
            module = importlib.util.module_from_spec(spec)
            patch.setitem(sys.modules, spec.name, module)
            spec.loader.exec_module(module)
        key, position = np.array([[1], [2]], np.uint64)
        answer = module.word(key[0], position[0])
        assert answer == sys.modules["xmed._core.splitmix"].random_words(key, position)[0]
        return answer, bool(module.word.stats.cache_hits)


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


@pytest.mark.parametrize(
    ("old", "new"), [("uint64(31)", "uint64(29)"), ("0x9E37", "0x9E39")], ids=["code", "constant"]
)
def test_a_changed_helper_is_compiled_into_its_callers_again(package, old, new):
    before, _ = run(package)
    edit(package / "splitmix.py", "SplitMix64", "An edit that changes nothing compiled")
    assert run(package) == (before, True)
    edit(package / "splitmix.py", old, new)
    after, was_on_disk = run(package)
    assert after != before
    assert not was_on_disk


def cut_short(contents):
    return contents[:40]


def flip_a_byte(contents):
    middle = len(contents) // 2
    return contents[:middle] + bytes([contents[middle] ^ 1]) + contents[middle + 1 :]


def test_a_damaged_file_is_compiled_again(package, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    answer, _ = run(package)
    for pattern, damage in [("*.nbi", cut_short), ("*.nbc", cut_short), ("*.nbc", flip_a_byte)]:
        (path,) = package.rglob(pattern)
        path.write_bytes(damage(path.read_bytes()))
        assert run(package) == (answer, False)
        assert run(package) == (answer, True)


def test_running_uncompiled_is_refused_by_name(monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    loop = compiled(lambda: 0)
    with pytest.raises(xmed.InputError, match="NUMBA_DISABLE_JIT is set"):
        loop()
