"""Numba may rename what it keeps private in any release. The answers must not depend on it."""

import os
import subprocess
import sys

import numpy as np
import pytest

import xmed
from xmed._study.arithmetic import tails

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
import numpy as np, xmed, xmed._study.arithmetic.tails as tails
print(eval(sys.argv[2]), len(renamed))
"""
A_TEST = 'xmed.med_test(xmed.simulate(12, 12, rng=0), "value", "group", rng=0).pvalue'
A_LOOP = "tails.log_chi_square_mixture(3.0, np.array([1.0, 0.5]))"  # all loops are cached alike


@pytest.mark.parametrize("name", ["_Intrinsic", "_impl", "_cache_file", "_cache", "_nrt"])
def test_the_pvalue_is_the_same_without(name, tmp_path):
    call = A_TEST if name in ("_Intrinsic", "_nrt") else A_LOOP
    expected = eval(call, {"np": np, "xmed": xmed, "tails": tails})
    # Loops that are compiled with other options must not displace those of the other tests.
    elsewhere = {"NUMBA_CACHE_DIR": str(tmp_path)} if name == "_nrt" else {}
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT, name, call],
        capture_output=True,
        text=True,
        env=os.environ | elsewhere,
        check=False,
    )
    assert done.returncode == 0, done.stderr
    pvalue, n_renamed = done.stdout.split()
    assert float(pvalue) == expected and int(n_renamed) > 0
