"""The share of raw p-values under 0.05 when a trial's arms are shuffled, adjusting for baseline.

python benchmarks/shuffled_arms.py FOLDER_OF_SDTM_TABLES
"""

import argparse
import tempfile
import warnings

import numpy as np

import xmed

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("source")
parser.add_argument("--shuffles", type=int, default=200)
arguments = parser.parse_args()
warnings.simplefilter("ignore", xmed.XmedWarning)

with tempfile.TemporaryDirectory() as folder:
    cohort = xmed.ingest(arguments.source, f"{folder}/trial.zarr", preset="sdtm").compute()
rng, shares = np.random.default_rng(0), []
for _ in range(arguments.shuffles):
    shuffled = cohort.assign(ARM=cohort.ARM.copy(data=rng.permutation(cohort.ARM.values)))
    pvalues = xmed.screen(shuffled, group="ARM", method="score", adjust="baseline").pvalue.values
    shares.append(np.mean(pvalues[~np.isnan(pvalues)] < 0.05))
error = np.std(shares, ddof=1) / np.sqrt(len(shares))
print(f"{np.mean(shares):.4f} (standard error {error:.4f}) over {len(shares)} shuffles")
