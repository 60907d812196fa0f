"""Made-up trials, and what a trial's cohort holds as plain tables."""

import numpy as np
import pandas as pd

IDS = [f"S{number:02}" for number in range(40)]


def findings(days, seed=0):
    """A reading on each day for each subject. Odd subjects rise with time."""
    rng, number = np.random.default_rng(seed), np.repeat(np.arange(len(IDS)), len(days))
    day = np.tile(days, len(IDS))
    y = 50 + 3 * rng.normal(size=len(IDS))[number] + rng.normal(size=len(day))
    return pd.DataFrame(
        {"USUBJID": np.take(IDS, number), "day": day, "y": y + number % 2 * day / 30}
    ).round(6)


def write_trial(tmp_path, of_subjects=None, **tables):
    folder = tmp_path / "trial"
    subjects = pd.DataFrame({"USUBJID": IDS, "ARM": np.arange(len(IDS)) % 2, **(of_subjects or {})})
    is_adam = any("PARAMCD" in table for table in tables.values())
    for name, table in {"adsl" if is_adam else "dm": subjects, **tables}.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        table.to_csv(folder / f"{name}.csv", index=False)
    return folder


def rows_of(cohort):
    table = cohort[["time", "value", "is_baseline", "after_baseline"]].to_dataframe()
    ids = np.repeat(cohort.subject.values, cohort.rowsize)
    return table.assign(id=ids, code=cohort.code_name.values[cohort.code.values])


def readings(cohort):
    return rows_of(cohort).dropna()


def followed(cohort):
    return readings(cohort).query("after_baseline")


def baselines(cohort):
    return rows_of(cohort).query("is_baseline").groupby(["id", "code"]).value.mean().dropna()
