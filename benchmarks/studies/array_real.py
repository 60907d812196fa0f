"""Screens of a public microbiome panel, with the true groups and with shuffled ones.

python -m benchmarks array_real DIGIULIO_NETCDF [SHUFFLES [score|estimate [pregnancy|all]]]

DiGiulio et al. (2015) counted 1,271 taxa in 40 pregnancies; most counts are zero. Term births are
set against the rest, in each taxon's share of a sample's reads. Unless "all" is given, samples from
outside the pregnancy are left out.
"""

import sys
import warnings

import numpy as np

import xmed
from benchmarks.common.measuring import show
from xmed._study.cautions import RARE_OUTCOME


def main(path: str, shuffles: str = "20", method: str = "score", samples: str = "") -> None:
    where = None if samples == "all" else "Preg = True"
    cohort = xmed.from_xarray(path, subject="Subject", time="weeks", where=where).compute()
    cohort = cohort.assign(reads=cohort["reads"] / cohort["NumReads"])
    term = cohort["preterm"].values == "Term"
    labels = [term, *(np.random.default_rng(at).permutation(term) for at in range(int(shuffles)))]
    found, *shuffled = (
        xmed.screen(cohort.assign(term=("subject", each)), group="term", method=method)
        for each in labels
    )
    show("taxa tested", f"{int(found['pvalue'].count()):,}")
    show("found at a false discovery rate of 0.05", f"{int((found['pvalue_bh'] <= 0.05).sum())}")
    pvalues = np.array([each["pvalue"].values for each in shuffled])
    starts = np.cumsum(cohort["rowsize"].values) - cohort["rowsize"].values
    carriers = (np.add.reduceat(cohort["reads"].values, starts) > 0).sum(axis=0)
    kinds = {
        "all taxa": True,
        "not flagged as rare": np.array(
            [
                [RARE_OUTCOME.kind not in text for text in each["caution"].values]
                for each in shuffled
            ]
        ),
        "with no caution": np.array([each["caution"].values == "" for each in shuffled]),
        "in 1 to 3 subjects": carriers < 4,
        "in 4 to 9": (carriers >= 4) & (carriers < 10),
        "in 10 or more": carriers >= 10,
    }
    print("\nShuffled p-values under 0.05 and under 0.001 (targets: at most 0.06 and 0.003)")
    for kind, chosen in kinds.items():
        own = pvalues[np.isfinite(pvalues) & chosen]
        shares = "  ".join(f"{np.mean(own < level):.4f}" for level in (0.05, 0.001) if own.size)
        show(f"  {kind}: {own.size:,} p-values", shares)


if __name__ == "__main__":
    warnings.simplefilter("ignore", xmed.XmedWarning)
    main(*sys.argv[1:])
