"""The examples in docstrings run, each in an empty folder and with only `xmed` imported."""

import doctest
import importlib
from pathlib import Path

import pytest

import xmed

FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


def docstrings_with_examples():
    package = Path(xmed.__file__).parent
    for path in sorted(package.rglob("*.py")):
        if ">>>" in path.read_text(encoding="utf-8"):
            name = ".".join(path.relative_to(package.parent).with_suffix("").parts)
            module = importlib.import_module(name.removesuffix(".__init__"))
            found = doctest.DocTestFinder().find(module, globs={"xmed": xmed})
            yield from (each for each in found if each.examples)


@pytest.mark.parametrize("docstring", list(docstrings_with_examples()), ids=lambda each: each.name)
def test_example(docstring, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    report = []
    outcome = doctest.DocTestRunner(verbose=False, optionflags=FLAGS).run(
        docstring, out=report.append
    )
    assert not outcome.failed, "".join(report)
