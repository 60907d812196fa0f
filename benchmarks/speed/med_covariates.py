"""The paper's test with five covariates: in memory, and from a store on two workers of 2 GB each.

python -m benchmarks med_covariates [SUBJECTS]

Ten million subjects, the default, need about 16 GB of disk.
"""

import sys
import tempfile
from functools import partial
from pathlib import Path

import xmed
from benchmarks.common.measuring import show_machine
from benchmarks.speed.med_scale import in_own_process
from benchmarks.speed.score_speed import FIVE, on_workers, timed, with_covariates, write_subjects

if __name__ == "__main__":
    show_machine()
    test = partial(xmed.med_test, value="value", group="group", adjust=FIVE)
    timed("100,000 subjects in memory", partial(test, with_covariates(100_000)), 5)
    with tempfile.TemporaryDirectory() as folder:
        most = int(sys.argv[1]) if sys.argv[1:] else 10_000_000
        for n in (most // 10, most):
            in_own_process(write_subjects, path := Path(folder) / "cohort.zarr", n)
            in_own_process(on_workers, path, {f"{n:,} subjects": test})
