"""Tests whose null distributions are kept as the first release (4348c43) computed them.

Run as a script, it saves what the xmed on the path computes: `released_cases.py OUT.npz`.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import xmed

STORED = Path(__file__).parent.parent / "stored" / "released-nulls"

CASES = {
    "permutation": {},
    "one resample": {"n_resamples": 1},
    "bootstrap": {"method": "bootstrap"},
    "unequal bandwidths": {"bandwidth": (0.2, 0.3)},
    "unequal bootstrap": {"bandwidth": (0.2, 0.3), "method": "bootstrap", "kernel": "tricube"},
    "ties": {"value": "rounded", "kernel": "uniform"},
    "offset": {"value": "shifted"},
    "three groups": {"group": "arm", "n_resamples": 70},
    "large strata": {"strata": "site"},
    "small strata": {"strata": "set"},
}


def computed():
    """For each case: the p-value, the largest G1, the statistic, then the null distribution."""
    table = pd.read_csv(STORED / "readings.csv")
    table = table.assign(rounded=table["z"].round(), shifted=table["z"] + 1e6)
    table = table.assign(arm=table["id"] % 3, site=table["id"] // 70, set=table["id"] // 5)
    cohort = xmed.from_dataframe(
        table,
        subject="id",
        time="t",
        values=["z", "rounded", "shifted"],
        covariates=["g", "arm", "site", "set"],
    )
    usual = {"value": "z", "group": "g", "bandwidth": 0.25, "grid": np.linspace(0, 1, 9)}
    found = {}
    with warnings.catch_warnings(), xmed.set_options(block_size=400):
        warnings.simplefilter("ignore", xmed.XmedWarning)
        for name, options in CASES.items():
            result = xmed.med_test(cohort, rng=7, **{**usual, "n_resamples": 299, **options})
            summary = result.pvalue, result.curves["g1"].max(), result.statistic
            found[name] = np.append(summary, result.null_distribution)
    return found


if __name__ == "__main__":
    np.savez_compressed(sys.argv[1], **computed())
