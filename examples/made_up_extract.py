"""Write a small made-up MEDS extract to the folder `extract`.

Diabetes is commoner with age, and raises glucose. Creatinine follows age and sex alone, so it seems
to differ in diabetes until age is allowed for.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

rng = np.random.default_rng(0)
N, DAY = 600, pd.Timedelta("1D")
age, male = rng.uniform(16, 90, N), rng.random(N) < 0.5
diabetic = rng.random(N) < age / 160
admitted = pd.Timestamp("2020-01-01") + rng.integers(1000, size=N) * DAY
everyone = np.arange(N)


def events(
    subjects: np.ndarray, code: ArrayLike, days: ArrayLike, value: ArrayLike = np.nan
) -> pd.DataFrame:
    time = admitted[subjects] + pd.to_timedelta(np.round(np.multiply(days, 1440)), "min")
    return pd.DataFrame(
        {"subject_id": subjects, "time": time, "code": code, "numeric_value": value}
    )


def lab(code: str, level: ArrayLike, spread: float) -> pd.DataFrame:
    subjects = np.repeat(everyone, rng.integers(2, 9, N))
    own = level + spread * rng.normal(size=N)
    values = own[subjects] + spread / 2 * rng.normal(size=len(subjects))
    return events(subjects, code, rng.uniform(-7, 21, len(subjects)), values)


ill = everyone[diabetic]
codes = rng.choice(["DIAGNOSIS//E11.9", "DIAGNOSIS//E11.2", "DIAGNOSIS//250.00"], len(ill))
table = pd.concat(
    [
        events(everyone, np.where(male, "SEX//M", "SEX//F"), np.nan),
        events(everyone, "MEDS_BIRTH", -365.25 * age),
        events(everyone[rng.random(N) < 0.95], "ADMISSION", 0),
        events(ill, codes, rng.uniform(-900, 60, len(ill))),
        lab("LAB//glucose", 100 + 15 * diabetic, 15),
        lab("LAB//creatinine", 0.6 + age / 150 + 0.15 * male, 0.12),
        lab("LAB//sodium", 140, 2.5),
        lab("LAB//potassium", 4.2, 0.3),
    ]
).sort_values(["subject_id", "time"], na_position="first")
descriptions = {
    "DIAGNOSIS//E11.9": "Type 2 diabetes without complications",
    "DIAGNOSIS//E11.2": "Type 2 diabetes with kidney complications",
    "DIAGNOSIS//250.00": "Diabetes, in the older coding",
    "LAB//glucose": "Glucose (mg/dL)",
    "LAB//creatinine": "Creatinine (mg/dL)",
    "LAB//sodium": "Sodium (mmol/L)",
    "LAB//potassium": "Potassium (mmol/L)",
}

for folder in ("data", "metadata"):
    Path("extract", folder).mkdir(parents=True, exist_ok=True)
for number, shard in table.groupby(table.subject_id % 3):
    shard.to_parquet(f"extract/data/{number}.parquet", index=False)
described = pd.DataFrame(descriptions.items(), columns=["code", "description"])
described.to_parquet("extract/metadata/codes.parquet")
Path("extract/metadata/dataset.json").write_text(json.dumps({"dataset_name": "Made up"}))
