"""Write a small made-up trial to `alt.csv`, `sdtm` and `adam`. The drug raises ALT."""

from pathlib import Path

import numpy as np
import pandas as pd

rng = np.random.default_rng(0)
N, DAYS = 130, [-7, 15, 29, 57, 85]
TESTS = {
    "ALT": ("Alanine Aminotransferase", "U/L", 25),
    "CREAT": ("Creatinine", "umol/L", 80),
    "GLUC": ("Glucose", "mmol/L", 5.5),
}
dm = pd.DataFrame(
    {
        "USUBJID": [f"S{number:03}" for number in range(N)],
        "ARM": ["Drug", "Placebo"] * 60 + ["Screen Failure"] * 10,
        "AGE": rng.integers(40, 80, N),
        "SEX": rng.choice(["F", "M"], N),
    }
)

rows = []
for subject, arm in zip(dm.USUBJID, dm.ARM, strict=True):
    days = DAYS[: 1 if arm == "Screen Failure" else rng.choice([3, 4, 5, 5, 5])]
    for code, (name, unit, usual) in TESTS.items():
        own = rng.normal(0, 0.3)
        for day in days:
            rise = 0.12 * (code == "ALT" and arm == "Drug" and day > 0)
            result = round(usual * np.exp(own + rise + rng.normal(0, 0.1)), 1)
            rows.append((subject, code, name, result, unit, "Y" * (day < 0), day))
columns = ["USUBJID", "LBTESTCD", "LBTEST", "LBSTRESN", "LBSTRESU", "LBBLFL", "LBDY"]
lb = pd.DataFrame(rows, columns=columns)

adsl = dm.rename(columns={"ARM": "TRT01P"}).query("TRT01P != 'Screen Failure'").assign(SAFFL="Y")
adlb = lb.set_axis(["USUBJID", "PARAMCD", "PARAM", "AVAL", "AVALU", "ABLFL", "ADY"], axis=1)
adlb = adlb[adlb.USUBJID.isin(adsl.USUBJID)]
last = adlb.groupby(["USUBJID", "PARAMCD"]).tail(1)
adlb = pd.concat([adlb, last[DAYS[-1] > last.ADY].assign(DTYPE="LOCF")])

alt = lb.query("LBTESTCD == 'ALT'").merge(adsl).assign(week=lambda rows: rows.LBDY.clip(0) // 7)
names = {"USUBJID": "patient", "TRT01P": "arm", "week": "week", "LBSTRESN": "alt"}
alt[list(names)].rename(columns=names).to_csv("alt.csv", index=False)

for path, table in {"sdtm/dm": dm, "sdtm/lb": lb, "adam/adsl": adsl, "adam/adlb": adlb}.items():
    Path(path).parent.mkdir(exist_ok=True)
    table.to_csv(f"{path}.csv", index=False)
