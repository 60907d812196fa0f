import bz2
import csv
import gzip
import io
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import xmed
from xmed._cli.inputs import loaded_cohort

PBC = {"subject": "id", "time": "day", "values": ["protime", "chol"], "covariates": ["trt", "sex"]}
NAMES = {"subject": "id", "time": "t"}


@pytest.fixture
def sample(pbc_table):
    table = pbc_table.loc[pbc_table.id <= 12, ["id", "day", "protime", "chol", "trt", "sex"]]
    return table.assign(sex=table.sex.replace({"f": "féminin"}))


def csv_of(table, **options):
    return table.to_csv(index=False, lineterminator="\n", **options)


def zipped(text):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("table.csv", text)
    return buffer.getvalue()


SAVED = {
    "semicolons.csv": lambda t: csv_of(t, sep=";", decimal=","),
    "tabs.txt": lambda t: csv_of(t, sep="\t", na_rep="."),
    "bars.csv": lambda t: csv_of(t, sep="|", na_rep="NULL"),
    "spaces.dat": lambda t: t.to_string(index=False),
    "declared.csv": lambda t: "sep=;\n" + csv_of(t, sep=";"),
    "bom.CSV": lambda t: csv_of(t).encode("utf-8-sig"),
    "utf16.csv": lambda t: csv_of(t, sep="\t").encode("utf-16"),
    "unmarked-utf16.csv": lambda t: csv_of(t).encode("utf-16-le"),
    "decomposed.csv": lambda t: csv_of(t).replace("é", "e\u0301", 1),
    "mac.csv": lambda t: csv_of(t).replace("\n", "\r"),
    "title.csv": lambda t: "Trial by id, and day\n,,,,,\n\n" + csv_of(t, na_rep="n/a"),
    "blanks.csv": lambda t: csv_of(t).replace("\n3,", "\n\n  \n,,,,,\n3,") + ",,,,,\n",
    "header.csv": lambda t: csv_of(t.rename(columns=lambda name: f" {name.upper()} ")),
    "padded.csv": lambda t: csv_of(t, quoting=csv.QUOTE_ALL).replace(",", ", "),
    "trailing.csv": lambda t: csv_of(t).replace("\n", ",\n").replace(",\n", "\n", 1),
    "notes.csv": lambda t: csv_of(t.assign(note='one,\n"two"\n\nthree')),
    "table [1].csv.gz": lambda t: gzip.compress(csv_of(t).encode()),
    "table.csv.bz2": lambda t: bz2.compress(csv_of(t).encode()),
    "table.zip": lambda t: zipped(csv_of(t)),
    "export.xls": lambda t: csv_of(t, sep="\t"),
    "misnamed.csv": lambda t: t.to_parquet(),
}


@pytest.mark.parametrize("name", SAVED)
def test_text_as_people_save_it(name, sample, read, tmp_path):
    content = SAVED[name](sample)
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    assert read(tmp_path / name, **PBC).identical(xmed.from_dataframe(sample, **PBC))


@pytest.mark.parametrize("suffix", ["xlsx", "dta", "sav", "xpt", "parquet", "feather"])
def test_other_formats(suffix, sample, read, tmp_path):
    pyreadstat = pytest.importorskip("pyreadstat")
    table = sample.assign(day=pd.Timestamp("1955-01-01") + pd.to_timedelta(sample.day, "D"))
    path = tmp_path / f"table.{suffix}"
    {
        "xlsx": lambda: table.to_excel(path, startrow=2, startcol=1, index=False),
        "dta": lambda: table.to_stata(path, version=118, convert_dates={"day": "td"}),
        "sav": lambda: pyreadstat.write_sav(table, path),
        "xpt": lambda: pyreadstat.write_xport(table, path),
        "parquet": lambda: table.to_parquet(path),
        "feather": lambda: table.to_feather(path),
    }[suffix]()
    assert read(path, **PBC, origin="first").equals(xmed.from_dataframe(sample, **PBC))


def test_a_missing_extra_is_named(write, read, monkeypatch):
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(xmed.InputError, match="pip install python-calamine"):
        read(write("", "table.xlsx"), **PBC)


def test_two_sheets_that_fit_need_a_choice(sample, read, tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        sample.to_excel(book, sheet_name="all")
        sample.head(2).to_excel(book, sheet_name="few")
    with pytest.raises(xmed.InputError, match=r"'all', 'few'.*--sheet"):
        read(path, **PBC)
    assert read(path, **PBC, sheet="few").sizes["obs"] == 2


def test_a_legacy_encoding_warns_until_it_is_named(write, read):
    path = write("id,t,z,g\n1,0,1,Café\n", encoding="cp1252")
    with pytest.warns(xmed.XmedWarning, match=r"cp1252.*--encoding"):
        assert read(path, covariates="g", **NAMES).g.item() == "Café"
    path = write("id,t,z,g\n1,0,1,да\n", encoding="cp1251")
    assert read(path, covariates="g", encoding="cp1251", **NAMES).g.item() == "да"


@pytest.mark.parametrize("rows", [",days,mg\n1,0,2\n", "1,0,2\nTotal,0,2\n"])
def test_units_and_totals_are_left_out_aloud(rows, write, read):
    with pytest.warns(xmed.XmedWarning, match="Left out a row of"):
        cohort = read(write("id,t,z\n" + rows), **NAMES)
    assert "It is line" in cohort.attrs["notes"]
    assert cohort.subject.values.tolist() == [1]


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (["1,234.5", "1,234"], {}, [1234.5, 1234]),
        (["1.234,5", "1.234"], {}, [1234.5, 1234]),
        (["1\u00a0234,5", "\u22122"], {}, [1234.5, -2]),
        (["\uff11\uff12.5", "1E-2"], {}, [12.5, 0.01]),
        (["1,234", "2"], {"decimal": ","}, [1.234, 2]),
        (["1,234", "2"], {"decimal": "."}, [1234, 2]),
        (["None", "-", "-999.0", "3"], {"missing": "-999"}, [np.nan] * 3 + [3]),
    ],
)
def test_spellings_of_numbers(cells, options, expected, write, read):
    path = write("id;t;z\n" + "".join(f"1;{t};{cell}\n" for t, cell in enumerate(cells)))
    np.testing.assert_array_equal(read(path, "z", block_size=1, **NAMES, **options).z, expected)


@pytest.mark.parametrize(
    ("choice", "expected"),
    [("limit", [0.1, 50, 2]), ("half", [0.05, 50, 2]), ("missing", [np.nan, np.nan, 2])],
)
def test_bounds_follow_the_choice_and_are_reported(choice, expected, write, read):
    path = write("id,t,z\n1,0,<0.1\n1,1,≥ 50\n1,2,2\n")
    with pytest.warns(xmed.XmedWarning, match="2 in 'z'"):
        np.testing.assert_array_equal(read(path, bounds=choice, **NAMES).z, expected)


def test_text_among_values_may_be_declared_missing(write, read):
    with pytest.warns(xmed.XmedWarning, match="text .* 1 in 'z'"):
        cohort = read(write("id,t,z\n1,0,clotted\n1,1,2\n"), text_values="missing", **NAMES)
    np.testing.assert_array_equal(cohort.z, [np.nan, 2])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,t,z\n1,0,1\n\n2,0,<0.1\n", r"'<0.1' in line 4 .*subject 2.*--bounds"),
        ('id,t,z\n1,0,"1,234"\n', "'1,234'.*--decimal"),
        ("id;t;z\n1;0;1.234\n1;1;900\n", "'1.234'.*--decimal"),
        ("id;t;z\n1;0;1.5\n1;1;2,5\n", "'2,5' in line 3"),
        ("id,t,z\n1,0,10²\n", "not a number"),
        ("id,t,z\n1,0,1e999\n", "infinite"),
        ("id,t,z\n1,0,1\n1,1,2,5\n", "Line 3 .* 4 cells"),
        ("id,t,z\n1,0,1\n1,1", "Line 3 .* 2 cells"),
        ('id,t,z,note\n1,0,1,"a\n1,1,2,b\n', "Line 2 .* quote"),
        ('id,t,z,note\n1,0,1,"a\n1,1,2,"b\n1,2,3,c\n', "Line 2 .* quote"),
        ("id,t,z\n1,0,1\nNA,1,2\n", "no subject id in line 3"),
        ("id,t,z\n1.23457E+11,0,1\n", "lose digits"),
        ("id,t,z,z\n1,0,1,2\n", "more than one column"),
        ("id,t,z\n", "no rows"),
        ("", "is empty"),
        ("\x02\x00\x10binary", "not a text table"),
    ],
)
def test_ambiguous_or_broken_text_is_refused_with_its_place(text, message, write, read):
    with pytest.raises(xmed.InputError, match=message):
        read(write(text), "z", **NAMES)


def test_line_numbers_hold_across_blocks(write, read):
    rows = [f'1,{t},1,"a\nb"\n' if t % 50 == 0 else f"1,{t},1,\n" for t in range(500)]
    path = write("id,t,z,note\n" + "".join(rows) + "2,0,oops,\n")
    with pytest.raises(xmed.InputError, match="line 512 "):
        read(path, "z", **NAMES)
    assert read(path, "z", skip_rows=512, **NAMES).sizes == {"subject": 1, "obs": 500}


def test_labels_stay_text(write, read):
    path = write("id,t,z,site,region,dose\n007,0,1,01,NA,None\n7,0,1,1,EU,10\n")
    cohort = read(path, "z", ["site", "region", "dose"], not_missing="NA", **NAMES)
    assert cohort.subject.values.tolist() == ["007", "7"]
    assert cohort.site.values.tolist() == ["01", "1"]
    assert cohort.region.values.tolist() == ["NA", "EU"]
    assert cohort.dose.values.tolist() == ["None", "10"]


@pytest.mark.parametrize("name", ["cut.csv.gz", "cut.parquet"])
def test_a_file_that_is_cut_short_is_refused(name, sample, read, tmp_path):
    whole = gzip.compress(csv_of(sample).encode()) if "gz" in name else sample.to_parquet()
    (tmp_path / name).write_bytes(whole[:-30])
    with pytest.raises(xmed.InputError, match="Cannot read"):
        read(tmp_path / name, **PBC)


@given(
    st.lists(st.tuples(st.floats(-1e9, 1e9), st.text(',;"\n\t x', max_size=5)), min_size=1),
    st.sampled_from(",;\t|"),
)
def test_whatever_pandas_writes_is_read_back(tmp_path, rows, separator):
    table = pd.DataFrame(rows, columns=["z", "note"]).assign(id=range(len(rows)), t=0.5)
    table.to_csv(path := tmp_path / "table.csv", sep=separator, index=False)
    with loaded_cohort(str(path), NAMES, ["z"], []) as cohort:
        np.testing.assert_array_equal(cohort.z, table.z)
