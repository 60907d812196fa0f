"""Typed cells and error cells, in workbooks and wherever else they meet text."""

import datetime
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt
from pyxlsbwriter import XlsbWriter

import xmed

NAMES = {"subject": "id", "time": "t"}
ERRORS = ["#DIV/0!", "#N/A", "#VALUE!"]
pytestmark = pytest.mark.filterwarnings("ignore:Results that are only bounds")


@pytest.fixture
def book(tmp_path):
    def saved(display=None, **columns):
        workbook = openpyxl.Workbook()
        for row in (list(columns), *zip(*columns.values(), strict=True)):
            workbook.active.append(row)
        for cell in workbook.active["B"][1:] if display else ():
            cell.number_format = display
        workbook.save(path := tmp_path / "book.xlsx")
        return path

    return saved


@pytest.mark.parametrize("decimal", [None, ","])
def test_a_number_beside_text_keeps_its_value(decimal, book, read):
    columns = {"id": [1] * 4, "t": [0, 0.125, 1, 2], "z": [1.234, "<0,5", 2.345, -1e-7]}
    options = {"bounds": "limit", "decimal": decimal, **NAMES}
    for cohort in (
        read(book(**columns), "z", **options),
        xmed.from_dataframe(pd.DataFrame(columns), **options),
    ):
        assert cohort.z.values.tolist() == [1.234, 0.5, 2.345, -1e-7]
        assert cohort.time.values.tolist() == columns["t"]


def test_a_column_of_numbers_beside_one_of_text_in_a_wide_sheet(book, load):
    path = book(z_0=[1.234, 2.345], z_1=["<0,5", 3.456])
    assert load(path, "z", wide=True, bounds="limit").z.values.tolist() == [
        1.234,
        0.5,
        2.345,
        3.456,
    ]


def test_typed_numbers_say_nothing_of_the_mark_in_text(book, load):
    with pytest.raises(xmed.InputError, match=r"'1,234' in row 3 .*--decimal"):
        load(book(id=[1, 1], t=[0, 1], z=[1.5, "1,234"]), **NAMES)


def test_numbers_among_labels_are_spelled_as_usual(book, load):
    cohort = load(book(id=[1.5, "b"], t=[0, 0], z=[1, 2], dose=[2.5, "high"]), "z", "dose", **NAMES)
    assert cohort.subject.values.tolist() == ["1.5", "b"]
    assert cohort.dose.values.tolist() == ["2.5", "high"]


@pytest.mark.parametrize("display", ["[h]:mm", "h:mm"])
def test_clock_cells_past_a_day(display, book, load):
    path = book(display, id=[1] * 3, t=[0.5 / 24, 1, 26.25 / 24], z=[1, 2, 3])
    assert load(path, time_unit="hour", **NAMES).time.values.tolist() == [0.5, 24, 26.25]


def test_date_cells_beside_dates_as_text(book, load):
    days = [datetime.datetime(2020, 3, 4), "13/03/2020", datetime.date(2020, 4, 3), "NA"]
    cohort = load(book(id=[1] * 4, t=days, z=[1] * 4), origin="first", **NAMES)
    np.testing.assert_array_equal(cohort.time, [0, 9, 30, np.nan])


def xls_with_errors(path):
    workbook = xlwt.Workbook()
    sheet = workbook.add_sheet("data")
    for at, name in enumerate(["id", "t", "z"]):
        sheet.write(0, at, name)
    for row, code in enumerate([0x07, 0x2A, 0x0F, None], 1):
        sheet.write(row, 0, 1), sheet.write(row, 1, row)
        sheet.row(row).set_cell_error(2, code) if code else sheet.write(row, 2, 2.5)
    workbook.save(path)
    return path


def patched(path, part, replacements):
    with zipfile.ZipFile(path) as book:
        parts = {name: book.read(name) for name in book.namelist()}
    for old, new in replacements.items():
        assert old in parts[part]
        parts[part] = parts[part].replace(old, new)
    with zipfile.ZipFile(path, "w") as book:
        for name, content in parts.items():
            book.writestr(name, content)
    return path


def ods_with_errors(path, table):
    """Marked as LibreOffice marks them, with a value that is not the cell's."""
    table.to_excel(path, index=False, engine="odf")
    values = ['"string" office:string-value=""'] * 2 + ['"float" office:value="0"']
    usual, mark = '"string" office:string-value="{}"', ' calcext:value-type="error"'
    marked = {
        usual.format(error).encode(): (value + mark).encode()
        for error, value in zip(ERRORS, values, strict=True)
    }
    return patched(path, "content.xml", marked)


def xlsb_with_errors(path):
    """The record of an error is that of a truth value with another type."""
    with XlsbWriter(str(path)) as book:
        book.add_sheet("data")
        book.write_sheet([["id", "t", "z"], *([1, t, t < 4 or 2.5] for t in range(1, 5))])
    cell = b"\x09\x02" + bytes(7)
    return patched(path, "xl/worksheets/sheet1.bin", {b"\4" + cell + b"\1": b"\3" + cell + b"\7"})


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "xls", "xlsb", "ods"])
def test_error_cells_are_missing_and_counted(suffix, book, write, read, tmp_path):
    table = pd.DataFrame({"id": 1, "t": range(1, 5), "z": [*ERRORS, 2.5]})
    path = {
        "csv": lambda: write(table.to_csv(index=False)),
        "xlsx": lambda: book(**table.to_dict("list")),
        "xls": lambda: xls_with_errors(tmp_path / "book.xls"),
        "xlsb": lambda: xlsb_with_errors(tmp_path / "book.xlsb"),
        "ods": lambda: ods_with_errors(tmp_path / "book.ods", table),
    }[suffix]()
    with pytest.warns(xmed.XmedWarning, match="Error cells.* missing: 3 in 'z'"):
        cohort = read(path, block_size=1, **NAMES)
    np.testing.assert_array_equal(cohort.z, [np.nan, np.nan, np.nan, 2.5])


def test_an_error_cell_is_no_group_and_is_counted_once(write, load):
    with pytest.warns(xmed.XmedWarning, match="1 in 'arm', 1 in 'z_0'"):
        cohort = load(write("arm,z_0,z_1\n#REF!,1,2\n#1,#WERT!,3\n"), "z", "arm", wide=True)
    assert cohort.arm.values.tolist() == ["", "#1"]
