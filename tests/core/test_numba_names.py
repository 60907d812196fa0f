"""Numba may rename what it keeps private in any release. The answers must not depend on it."""

import os
import subprocess
import sys

import pytest

import xmed

# Numba's own source is rewritten as it is imported, so that it works, but has no such name.
SCRIPT = r"""
import re, sys
from importlib.machinery import SourceFileLoader

name, usual, renamed = re.compile(rf"\b{sys.argv[1]}\b"), SourceFileLoader.get_code, []

def get_code(loader, module):
    if module.startswith("numba.") and name.search(source := loader.get_source(module)):
        renamed.append(module)
        return loader.source_to_code(name.sub(r"\g<0>_renamed", source), loader.path)
    return usual(loader, module)

SourceFileLoader.get_code = get_code
import xmed
print(xmed.med_test(xmed.simulate(12, 12, rng=0), "value", "group", rng=0).pvalue, len(renamed))
"""


@pytest.mark.parametrize("name", ["_Intrinsic", "_impl", "_cache_file", "_cache", "_nrt"])
def test_the_pvalue_is_the_same_without(name, tmp_path):
    expected = xmed.med_test(xmed.simulate(12, 12, rng=0), "value", "group", rng=0).pvalue
    # Loops that are compiled with other options must not displace those of the other tests.
    elsewhere = {"NUMBA_CACHE_DIR": str(tmp_path)} if name == "_nrt" else {}
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT, name],
        capture_output=True,
        text=True,
        env=os.environ | elsewhere,
        check=False,
    )
    assert done.returncode == 0, done.stderr
    pvalue, n_renamed = done.stdout.split()
    assert float(pvalue) == expected and int(n_renamed) > 0
