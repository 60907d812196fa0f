"""Screen every lab of an event table. Writes labs.zarr, screen.csv and screen.html.

The events are simulated: lab 00 is higher in patients with diabetes, and lab 01 more variable.
"""

import numpy as np
import pandas as pd

import xmed

rng = np.random.default_rng(0)
n_patients, n_labs, n_events = 600, 20, 40_000
patient, lab = rng.integers(n_patients, size=n_events), rng.integers(n_labs, size=n_events)
diabetic = patient % 2 == 1
enrolled = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(900, size=n_patients), "D")
result = rng.normal(size=(n_patients, n_labs))[patient, lab] + rng.normal(size=n_events) / 2
result += 0.5 * (diabetic & (lab == 0))
result *= 1 + 0.6 * (diabetic & (lab == 1))
labs = pd.DataFrame(
    {
        "patient": patient,
        "date": enrolled[patient] + pd.to_timedelta(rng.integers(730, size=n_events), "D"),
        "code": [f"lab {number:02}" for number in lab],
        "result": result,
    }
)
people = pd.DataFrame({"patient": range(n_patients), "date": enrolled})
events = pd.concat([labs, people.assign(code="enrolled"), people[1::2].assign(code="E11.9")])
events.to_parquet("events.parquet", index=False)

cohort = xmed.ingest(
    "events.parquet",
    "labs.zarr",
    subject="patient",
    time="date",
    code="code",
    code_value="result",
    origin_event="enrolled",
    flags={"diabetes": "E11*"},
    overwrite=True,
)
ranking = xmed.screen(cohort, group="diabetes", method="score")
print(ranking[["n_subjects", "effect", "pvalue", "pvalue_bh"]].to_dataframe().head())
ranking.xmed.to_table("screen.csv")
ranking.xmed.report("screen.html")
