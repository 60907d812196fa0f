"""Score screens of a public microbiome panel, with the true groups and with shuffled ones.

python -m benchmarks array_real DIGIULIO_NETCDF [SHUFFLES]

DiGiulio et al. (2015) counted 1,271 vaginal taxa through pregnancy; most counts are zero. Term
births are set against the rest, in the share of each sample's reads, during pregnancy.
"""

import sys
import warnings

import numpy as np

import xmed
from benchmarks.common.measuring import show


def main(path: str, shuffles: int) -> None:
    cohort = xmed.from_xarray(path, subject="Subject", time="weeks", where="Preg = True").compute()
    cohort = cohort.assign(reads=cohort["reads"] / cohort["NumReads"])
    term = cohort["preterm"].values == "Term"
    pvalues, plain = [], []
    for seed in range(-1, shuffles):
        labels = term if seed < 0 else np.random.default_rng(seed).permutation(term)
        found = xmed.screen(cohort.assign(term=("subject", labels)), group="term", method="score")
        if seed < 0:
            show("taxa tested", f"{int(found['pvalue'].count()):,}")
            show(
                "found at a false discovery rate of 0.05",
                f"{int((found['pvalue_bh'] <= 0.05).sum())}",
            )
        else:
            pvalues.append(found["pvalue"].values)
            plain.append(found["caution"].values == "")
    tested = np.isfinite(pvalues)
    for which, chosen in (("all", tested), ("unflagged", tested & plain)):
        for level, target in ((0.05, 0.06), (0.001, 0.003)):
            own = np.array(pvalues)[chosen]
            what = f"{which} {own.size:,} shuffled p-values, under {level}"
            show(what, f"{np.mean(own < level):.4f}" if own.size else "-", f"at most {target}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", xmed.XmedWarning)
    main(sys.argv[1], int(sys.argv[2]) if sys.argv[2:] else 20)
