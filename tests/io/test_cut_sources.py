"""A source that is cut short gives the whole answer or a refusal, in every binary format."""

import json
import zipfile
import zlib

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata
import xarray as xr
import xlwt
from helpers import quietly
from pyxlsbwriter import XlsbWriter

import xmed

_VALUES = np.random.default_rng(0).normal(size=(60, 5))
TABLE = pd.DataFrame(
    {"id": np.arange(60.0).repeat(5), "t": np.tile(np.arange(5.0), 60), "y": _VALUES.ravel()}
)
ARRAY = xr.Dataset({"y": (("id", "t"), _VALUES)}, {"id": np.arange(60.0), "t": np.arange(5.0)})


def zipped(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", TABLE.to_csv(index=False))


ROWS = [list(TABLE), *TABLE.values.tolist()]


def xls(path):
    sheet = (book := xlwt.Workbook()).add_sheet("data")
    for row, column in np.ndindex(len(ROWS), 3):
        sheet.write(row, column, ROWS[row][column])
    book.save(path)


def xlsb(path):
    with XlsbWriter(str(path)) as book:
        book.add_sheet("data")
        book.write_sheet(ROWS)


def dataset_json(path):
    columns = [{"name": name, "dataType": "float"} for name in TABLE]
    lines = [{"datasetJSONVersion": "1.1.0", "records": len(TABLE), "columns": columns}, *ROWS[1:]]
    path.write_bytes(zlib.compress("\n".join(map(json.dumps, lines)).encode()))


def netcdf(form, **options):
    return lambda path: ARRAY.to_netcdf(path, format=form, **options)


WRITERS = {
    "a.parquet": TABLE.to_parquet,
    "a.feather": TABLE.to_feather,
    "a.xlsx": lambda path: TABLE.to_excel(path, index=False),
    "a.ods": lambda path: TABLE.to_excel(path, index=False),
    "a.xls": xls,
    "a.xlsb": xlsb,
    "a.dsjc": dataset_json,
    "a.dta": lambda path: pyreadstat.write_dta(TABLE, path),
    "old.dta": lambda path: TABLE.to_stata(path, write_index=False, version=114),
    "a.sav": lambda path: pyreadstat.write_sav(TABLE, path),
    "rows.sav": lambda path: pyreadstat.write_sav(TABLE, path, row_compress=True),
    "a.zsav": lambda path: pyreadstat.write_sav(TABLE, path, compress=True),
    "a.xpt": lambda path: pyreadstat.write_xport(TABLE, path),
    "a.rds": lambda path: rdata.write_rds(path, TABLE),
    "plain.rds": lambda path: rdata.write_rds(path, TABLE, compression=None),
    "a.rda": lambda path: rdata.write_rda(path, {"a": TABLE}),
    "a.csv.gz": lambda path: TABLE.to_csv(path, index=False),
    "a.csv.bz2": lambda path: TABLE.to_csv(path, index=False),
    "a.csv.xz": lambda path: TABLE.to_csv(path, index=False),
    "a.zip": zipped,
    "classic.nc": netcdf("NETCDF3_CLASSIC"),
    "records.nc": netcdf("NETCDF3_64BIT", unlimited_dims=["id"]),
    "hdf.nc": netcdf("NETCDF4"),
    "packed.nc": netcdf("NETCDF4", encoding={"y": {"zlib": True}}),
    "a.zarr": lambda path: ARRAY.to_zarr(path, consolidated=False),
    "raw.zarr": lambda path: ARRAY.to_zarr(
        path, consolidated=False, encoding={"y": {"compressors": None}}
    ),
}


def assert_whole_or_refused(file, name, values):
    content, whole, rng = file.read_bytes(), values(), np.random.default_rng(0)
    for length in [*rng.integers(len(content), size=12), *len(content) - rng.integers(1, 200, 6)]:
        file.write_bytes(content[:length])
        try:
            np.testing.assert_array_equal(values(), whole, f"cut at {length}")
        except xmed.InputError as error:
            assert name in str(error)


@pytest.mark.parametrize("name", WRITERS)
def test_a_cut_source_is_whole_or_refused(name, tmp_path, load):
    def values():
        return quietly(load, path, ["y"], subject="id", time="t")["y"].values

    WRITERS[name](path := tmp_path / name)
    np.testing.assert_allclose(values(), _VALUES.ravel())
    assert_whole_or_refused(path / "y/c/0/0" if path.is_dir() else path, name, values)


@pytest.mark.parametrize("name", ["sample.sas7bdat", "sample_bincompressed.sas7bdat"])
def test_sas_files_too(name, shared, tmp_path, load):
    (path := tmp_path / name).write_bytes((shared / "data" / "sas" / name).read_bytes())
    columns = {"subject": "mychar", "time": "dtime", "origin": "calendar"}
    assert_whole_or_refused(path, name, lambda: load(path, "mynum", **columns)["mynum"].values)


def test_a_transport_file_cut_at_the_end_of_a_record(tmp_path, load):
    WRITERS["a.xpt"](path := tmp_path / "a.xpt")
    path.write_bytes(path.read_bytes()[:-80])
    with pytest.raises(xmed.InputError, match="cut short"):
        load(path, ["y"], subject="id", time="t")


def test_damage_within_a_netcdf_file_is_named(tmp_path, load):
    WRITERS["packed.nc"](path := tmp_path / "packed.nc")
    content = path.read_bytes()
    start = content.index(b"\x78\x5e") + 500  # in the deflated values
    path.write_bytes(content[:start] + bytes(100) + content[start + 100 :])
    with pytest.raises(xmed.InputError, match=r"packed\.nc"):
        load(path, ["y"], subject="id", time="t")
