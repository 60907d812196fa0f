"""The cohort does not depend on the format of its files, nor on how it is split into them."""

import bz2
import gzip
import lzma
import zipfile

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata
import xarray as xr
import xlwt
from pyxlsbwriter import XlsbWriter

import xmed

NAMES = {"subject": "id", "time": "t"}


def to_xls(table, path):
    book = xlwt.Workbook()
    sheet, dated = book.add_sheet("data"), xlwt.easyxf(num_format_str="yyyy-mm-dd")
    for number, row in enumerate([list(table), *table.astype(object).to_numpy().tolist()]):
        for at, cell in enumerate(row):
            if not pd.isna(cell):
                sheet.write(number, at, cell, *[dated] * isinstance(cell, pd.Timestamp))
    book.save(path)


def to_xlsb(table, path):
    rows = table.astype(object).where(table.notna(), None).to_numpy().tolist()
    with XlsbWriter(str(path)) as book:
        book.add_sheet("data")
        book.write_sheet([list(table), *rows])


def to_xlsm(table, path):
    table.to_excel(plain := path.with_suffix(".xlsx"), index=False)
    plain.rename(path)


def to_zip(table, path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("table.csv", table.to_csv(index=False))


def for_r(table):
    """rdata writes no dates, so they go as text."""
    texts = table.select_dtypes(exclude="number")
    table = table.assign(**{name: texts[name].astype(str).astype(object) for name in texts})
    return table.astype(dict.fromkeys(table.select_dtypes("integer"), "Int32"))


def ragged(table):
    people = table.groupby("id", sort=False)[["arm", "dose"]].first()
    index = people.index.get_indexer(table.id)
    variables = {name: ("obs", table[name].to_numpy()) for name in ("t", "z")}
    variables |= {
        n: ("station", np.array(cells.tolist())) for n, cells in people.reset_index().items()
    }
    return xr.Dataset({**variables, "index": ("obs", index, {"instance_dimension": "station"})})


def packed(module):
    return lambda t, path: path.write_bytes(module.compress(t.to_csv(index=False).encode()))


WRITERS = {
    "csv": lambda t, path: t.to_csv(path, index=False),
    "tsv": lambda t, path: t.to_csv(path, index=False, sep="\t"),
    "psv": lambda t, path: t.to_csv(path, index=False, sep="|"),
    "csv.gz": packed(gzip),
    "csv.bz2": packed(bz2),
    "csv.xz": packed(lzma),
    "csv.zip": to_zip,
    **dict.fromkeys(("parquet", "pq"), lambda t, path: t.to_parquet(path)),
    **dict.fromkeys(("feather", "arrow"), lambda t, path: t.to_feather(path)),
    "xlsx": lambda t, path: t.to_excel(path, index=False),
    "ods": lambda t, path: t.to_excel(path, index=False, engine="odf"),
    "xlsm": to_xlsm,
    "xls": to_xls,
    "xlsb": to_xlsb,
    "xpt": pyreadstat.write_xport,
    "dta": lambda t, path: t.to_stata(path, version=118, write_index=False),
    "sav": pyreadstat.write_sav,
    "zsav": lambda t, path: pyreadstat.write_sav(t, path, compress=True),
    "rds": lambda t, path: rdata.write_rds(path, for_r(t)),
    "rda": lambda t, path: rdata.write_rda(path, {"labs": for_r(t)}, compression="xz"),
    "nc": lambda t, path: ragged(t).to_netcdf(path),
    "cdf": lambda t, path: ragged(t).to_netcdf(path, format="NETCDF3_CLASSIC"),
    "zarr": lambda t, path: ragged(t).to_zarr(path, consolidated=False),
}


def random_table(rng):
    count = rng.integers(3, 9)
    ids = rng.choice(1000, count, replace=False)
    people = pd.DataFrame(
        {
            # Some parts will have only ids that look like numbers.
            "id": ids if rng.random() < 0.5 else ["s", *map(str, ids[1:])],
            "arm": rng.choice(["drug", "placébo", "10 mg, daily"], count),
            "dose": rng.choice([1, 2, 2.5, np.nan], count),
        }
    )
    table = people.loc[np.repeat(range(count), rng.integers(1, 6, count))]
    days = rng.integers(0, 4000, len(table))
    times = pd.Timestamp("1955-01-01") + pd.to_timedelta(days, "D")
    values = np.where(rng.random(len(table)) < 0.2, np.nan, rng.normal(0, 9, len(table)).round(3))
    return table.assign(t=times if rng.random() < 0.5 else days / 8, z=values)


@pytest.mark.filterwarnings("ignore::zarr.errors.UnstableSpecificationWarning")
@pytest.mark.parametrize("case", [*WRITERS, *(f"mixed {number}" for number in range(8))])
def test_any_format_and_any_split_give_one_cohort(case, tmp_path):
    rng = np.random.default_rng(list(case.encode()))
    table = random_table(rng)
    owners, paths = rng.integers(rng.integers(2, 5), size=len(table)), []
    for number, part in table.groupby(owners):
        suffix = case if case in WRITERS else rng.choice(list(WRITERS))
        paths.append(tmp_path / f"part{number}.{suffix}")
        WRITERS[suffix](part.sample(frac=1, random_state=rng).reset_index(drop=True), paths[-1])
    options = {"values": "z", "covariates": ["arm", "dose"], "origin": "first", **NAMES}
    with xmed.set_options(block_size=int(rng.integers(3, 30))):
        cohort = xmed.ingest(paths, tmp_path / "store", **options).compute()
    elapsed = table.t - table.groupby("id").t.transform("min")
    expected = table.assign(t=elapsed.dt.days if elapsed.dtype.kind == "m" else elapsed)
    expected = expected.sort_values(["id", "t", "z"])
    found = {name: np.repeat(cohort[name].values, cohort.rowsize) for name in ("arm", "dose")}
    found |= {
        "id": np.repeat(cohort.subject.values, cohort.rowsize),
        "t": cohort.time,
        "z": cohort.z,
    }
    for name, values in found.items():
        np.testing.assert_array_equal(values, expected[name].to_numpy(), name)


@pytest.fixture
def two_parts(tmp_path, load):
    def pooled(first, second, covariates="g"):
        for name, columns in (("a", {"id": [1], **first}), ("b", {"id": [2], **second})):
            pd.DataFrame({"t": 0, "z": 1.0, **columns}).to_parquet(tmp_path / f"{name}.parquet")
        return load(tmp_path, "z", covariates, **NAMES)

    return pooled


@pytest.mark.parametrize(
    ("first", "second", "levels"),
    [
        (1, 1.0, [1, 1]),
        (True, 1, [1, 1]),
        (1.0, "1", ["1", "1"]),
        (np.float32(0.1), 0.1, [0.1, 0.1]),
        (None, "a", ["", "a"]),
        (100, "007", ["100", "007"]),
    ],
)
def test_covariates_of_two_types_are_reconciled(first, second, levels, two_parts):
    assert two_parts({"g": first}, {"g": second}).g.values.tolist() == levels


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"g": True}, {"g": "True"}),
        ({"g": pd.Timestamp("2020-01-01")}, {"g": "January"}),
        ({"g": 1.0}, {"g": "1.0"}),
        ({"g": 1, "id": [7]}, {"g": 1, "id": ["007"]}),
    ],
)
def test_types_that_would_split_a_level_or_a_subject_are_refused(first, second, two_parts):
    with pytest.raises(xmed.InputError, match="one type throughout") as caught:
        two_parts(first, second)
    assert "a.parquet" in str(caught.value) and "b.parquet" in str(caught.value)


def test_a_covariate_that_was_not_asked_for_is_left_out_instead(tmp_path):
    for number, smoker in enumerate([True, "yes"]):
        pd.DataFrame({"id": [number], "smoker": smoker}).to_parquet(tmp_path / f"{number}.parquet")
    readings = pd.DataFrame({"id": [0, 1], "t": 0, "z": 1.0})
    with pytest.warns(xmed.XmedWarning, match="Left out the covariate 'smoker'"):
        assert "smoker" not in xmed.from_dataframe(readings, covariate_table=tmp_path, **NAMES)
