"""Screen every lab of an event table. Writes labs.zarr, screen.csv and screen.html.

The events are simulated: lab 00 is higher in exposed patients, and lab 01 more variable.
"""

import numpy as np
import pandas as pd

import xmed

rng = np.random.default_rng(0)
n_patients, n_labs, n_events = 600, 20, 40_000
patient, lab = rng.integers(n_patients, size=n_events), rng.integers(n_labs, size=n_events)
exposed = patient % 2 == 1
enrolled = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(900, size=n_patients), "D")
result = rng.normal(size=(n_patients, n_labs))[patient, lab] + rng.normal(size=n_events) / 2
result += 0.5 * (exposed & (lab == 0))
result *= 1 + 0.6 * (exposed & (lab == 1))
events = pd.DataFrame(
    {
        "patient": patient,
        "enrolled": enrolled[patient],
        "exposed": exposed,
        "date": enrolled[patient] + pd.to_timedelta(rng.integers(730, size=n_events), "D"),
        "lab": [f"lab {number:02}" for number in lab],
        "result": result,
    }
)
events.to_parquet("events.parquet")

cohort = xmed.ingest(
    "events.parquet",
    "labs.zarr",
    subject="patient",
    time="date",
    origin="enrolled",
    code="lab",
    values="result",
    covariates="exposed",
    overwrite=True,
)
ranking = xmed.screen(cohort, group="exposed", method="bootstrap", rng=0)
print(ranking[["n_subjects", "effect_size", "pvalue", "pvalue_bh"]].to_dataframe().head())
ranking.xmed.to_table("screen.csv")
ranking.xmed.report("screen.html")
