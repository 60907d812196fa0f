"""Does D-penicillamine change the liver enzyme AST? Writes ast.png and pbc.html."""

from pathlib import Path

import pandas as pd

import xmed

table = pd.read_csv(Path(__file__).parent / "data" / "pbcseq.csv")
table["year"] = table["day"] / 365.25
table["arm"] = table["trt"].map({0: "placebo", 1: "D-penicillamine"})
table = table.rename(columns={"ast": "AST"})
cohort = xmed.from_dataframe(table, subject="id", time="year", values="AST", covariates="arm")
cohort["AST"].attrs["units"] = "U/mL"

print(xmed.score_test(cohort, "AST", "arm", adjust="baseline", reference="placebo"))

result = xmed.estimate(cohort, "AST", "arm", adjust="baseline", scale="log")
print(result)
result.plot().savefig("ast.png", dpi=80)
result.report("pbc.html")
