"""Does D-penicillamine change prothrombin time? Writes pbc.png and pbc.html."""

from pathlib import Path

import pandas as pd

import xmed

table = pd.read_csv(Path(__file__).parent / "data" / "pbcseq.csv")
table["year"] = table["day"] / 365.25
table["treatment"] = table["trt"].map({0: "placebo", 1: "D-penicillamine"})
cohort = xmed.from_dataframe(
    table, subject="id", time="year", values=["protime"], covariates=["treatment"]
)
cohort["protime"].attrs["units"] = "s"

result = xmed.med_test(cohort, "protime", "treatment", rng=0)
print(result)
result.plot().savefig("pbc.png", dpi=80)
result.report("pbc.html")
