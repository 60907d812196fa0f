"""The script that CI type-checks against the installed wheel leaves nothing out."""

import inspect

from helpers import ROOT

import xmed


def test_it_calls_every_public_function():
    lines = (ROOT / ".ci" / "user_script.py").read_text().splitlines()
    right_calls = "\n".join(line for line in lines if "type: ignore" not in line)
    functions = [name for name in xmed.__all__ if inspect.isfunction(getattr(xmed, name))]
    assert [name for name in functions if f"xmed.{name}(" not in right_calls] == []
