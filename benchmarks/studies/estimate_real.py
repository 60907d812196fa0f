"""The ratio of each of the MIMIC demo's labs by diabetes, and the same with the flag shuffled.

python -m benchmarks estimate_real MIMIC_DEMO_MEDS_FOLDER [SHUFFLES]
"""

import sys
import tempfile
import warnings
from collections import defaultdict
from itertools import product

import numpy as np

import xmed
from benchmarks.common.measuring import show

DIABETES = ["DIAGNOSIS//ICD//9//250*", "DIAGNOSIS//ICD//10//E11*"]

if __name__ == "__main__":
    warnings.simplefilter("ignore", xmed.XmedWarning)
    shuffles = int(sys.argv[2]) if sys.argv[2:] else 10
    with tempfile.TemporaryDirectory() as scratch:
        reading = {"origin_event": "HOSPITAL_ADMISSION*", "flags": {"diabetes": DIABETES}}
        cohort = xmed.ingest(sys.argv[1], f"{scratch}/m.zarr", preset="meds", **reading).compute()
    options = {"group": "diabetes", "method": "estimate", "scale": "log"}
    ranking = xmed.screen(cohort, **options).dropna("outcome", subset=["pvalue"])
    show("codes with a ratio", f"{ranking.sizes['outcome']}")
    found = ranking.isel(outcome=ranking["pvalue_bh"] <= 0.05)
    print(found[["label", "estimate", "low", "high", "pvalue"]].to_dataframe().to_string())
    shares = defaultdict(list)
    for seed in range(shuffles):
        flags = np.random.default_rng(seed).permutation(cohort["diabetes"].values)
        shuffled = cohort.assign(diabetes=("subject", flags))
        again = xmed.screen(shuffled, ranking["outcome"].values, **options)
        rows = again[["pvalue", "n_subjects"]].to_dataframe().dropna()
        for fewest, level in product((4, 40), (0.05, 0.001)):
            shares[fewest, level].append((rows.pvalue[rows.n_subjects >= fewest] < level).mean())
    for (fewest, level), own in shares.items():
        error = np.std(own, ddof=1) / np.sqrt(shuffles)
        what = f"{shuffles} shuffles, {fewest}+ subjects: p under {level}"
        show(what, f"{np.mean(own):.4f} ± {error:.4f}")
