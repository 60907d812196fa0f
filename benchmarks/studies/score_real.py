"""Score screens of public data, with the true groups and with shuffled ones.

python -m benchmarks score_real MIMIC_DEMO_MEDS_FOLDER CDISC_PILOT_SDTM_FOLDER [SHUFFLES]
"""

import sys
import tempfile
import warnings
from typing import Any

import numpy as np

import xmed
from benchmarks.common.measuring import show


def check(folder: str, reading: dict[str, Any], group: str, shuffles: int, **options: Any) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        cohort = xmed.ingest(folder, f"{scratch}/cohort.zarr", **reading).compute()
    ranking = xmed.screen(cohort, group=group, method="score", **options).dropna(
        "outcome", subset=["pvalue"]
    )
    found = ranking["outcome"].values[ranking["pvalue_bh"] <= 0.05]
    show(f"by {group}: found at a false discovery rate of 0.05", f"{len(found)}")
    print(f"  of {ranking.sizes['outcome']}: {', '.join(found)}")
    pvalues = []
    for seed in range(shuffles):
        labels = np.random.default_rng(seed).permutation(cohort[group].values)
        shuffled = cohort.assign({group: ("subject", labels)})
        again = xmed.screen(shuffled, ranking["outcome"].values, group, method="score", **options)
        pvalues.append(again["pvalue"].values)
    for level in (0.05, 0.001):
        share = np.mean(np.array(pvalues)[np.isfinite(pvalues)] < level)
        show(f"  raw p-values under {level}, in {shuffles} shuffles", f"{share:.4f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", xmed.XmedWarning)
    count = int(sys.argv[3]) if sys.argv[3:] else 40
    check(sys.argv[1], {"preset": "meds", "origin": "first"}, "GENDER", count, min_subjects=40)
    check(sys.argv[2], {"preset": "sdtm"}, "ARM", count, adjust="baseline")
