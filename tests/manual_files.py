"""Small files for the manual's commands that name the reader's own data, by page.

A writer may also return the variables that its page takes for granted.
"""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import xarray as xr

rng = np.random.default_rng(0)
N = 40
PEOPLE = pd.DataFrame({"id": range(N), "arm": ["drug", "placebo"] * (N // 2)})
VISITS = PEOPLE.merge(pd.DataFrame({"day": [0, 7, 14]}), how="cross")
VISITS["hb"] = rng.normal(13, 1, len(VISITS))
VISITS["date"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(VISITS.day, "D")


def files():
    VISITS.to_excel("visits.xlsx", index=False)
    PEOPLE.to_csv("people.csv", index=False)
    Path("labs").mkdir()
    VISITS[["id", "day", "hb"]].to_parquet("labs/0.parquet")
    events = VISITS.rename(columns={"hb": "result"}).assign(lab="creatinine", unit="mg/dL")
    events.to_csv("events.csv", index=False)
    xr.Dataset(
        {
            "rowsize": ("cast", [2, 1], {"sample_dimension": "obs"}),
            "country": ("cast", ["Chile", "Peru"]),
            "z": ("obs", [0.0, 10.0, 0.0]),
            "Temperature": ("obs", [18.0, 17.5, 19.0]),
        }
    ).to_netcdf("casts.nc")


def ehr():
    people = {"person_id": PEOPLE.id, "gender_concept_id": rng.choice([8507, 8532], N)}
    tables = {
        "person": people | {"year_of_birth": rng.integers(1940, 1980, N)},
        "visit_occurrence": {
            "person_id": PEOPLE.id,
            "visit_concept_id": 9201,
            "visit_start_date": "2020-01-01",
        },
        "condition_occurrence": {
            "person_id": PEOPLE.id[::2],
            "condition_concept_id": 201826,
            "condition_source_value": "E11.9",
            "condition_start_date": "2019-01-01",
        },
        "measurement": {
            "person_id": VISITS.id,
            "measurement_concept_id": 3025315,
            "measurement_date": VISITS.date,
            "value_as_number": VISITS.hb,
        },
    }
    Path("cdm").mkdir()
    for name, columns in tables.items():
        pd.DataFrame(columns).to_csv(f"cdm/{name}.csv", index=False)


def panels():
    sheet = VISITS.rename(columns={"id": "patient", "day": "week"}, index="S{}".format)
    sheet = sheet[["patient", "week", "arm"]]
    matrix = pd.DataFrame(rng.normal(size=(len(sheet), 2)), sheet.index, ["IL6", "TNF"])
    matrix.to_csv("npx.csv")
    sheet[::-1].to_csv("samples.csv")
    # It stands in for an AnnData object, as that package would hold the tests to an older pandas.
    return {"adata": SimpleNamespace(to_df=lambda: matrix, obs=sheet)}


def fields():
    Path("members").mkdir()
    for member in range(6):
        coords = {"time": VISITS.date[:3].values, "lat": [0.0, 10.0], "lon": [0.0, 10.0]}
        sst = xr.DataArray(rng.normal(size=(3, 2, 2)), coords, name="sst")
        sst = sst.assign_coords(scenario="ab"[member % 2]).expand_dims(member=[member])
        sst.to_netcdf(f"members/{member}.nc")


WRITERS = {"files.md": files, "ehr.md": ehr, "panels.md": panels, "fields.md": fields}
