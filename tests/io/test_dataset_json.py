"""CDISC's Dataset-JSON, and the files of a folder that are not read."""

import gzip
import json
import zlib

import numpy as np
import pandas as pd
import pytest

import xmed
from xmed._io.formats import dataset_json

NAMES = {"subject": "ID", "time": "DT", "origin": "2020-01-01"}
COLUMNS = [
    {"name": "ID", "dataType": "string"},
    {"name": "DT", "dataType": "date", "targetDataType": "integer"},
    {"name": "Z", "dataType": "float"},
    {"name": "EXACT", "dataType": "decimal"},
    {"name": "ARM", "dataType": "string"},
]
ROWS = [
    ["é]", "2020-01-01", 1.5, "1.250", "NA"],
    ["é]", "2020-01-15", None, "", "NA"],
    ["b", "2020-01-03", 12345, "2", "B"],
]
ABOUT = {"datasetJSONVersion": "1.1.0", "records": 3, "columns": COLUMNS}
LINES = "\n".join(map(json.dumps, [ABOUT, *ROWS])).encode()
OLD = {"itemGroupData": {"IG.VS": {"records": 3, "items": COLUMNS, "itemData": ROWS}}}
FORMS = {
    "whole.json": json.dumps(ABOUT | {"rows": ROWS}, ensure_ascii=False).encode(),
    "indented.json": json.dumps({"columns": COLUMNS, "rows": ROWS} | ABOUT, indent=2).encode(),
    "rows_first.json": json.dumps({"rows": ROWS} | ABOUT).encode("utf-16"),
    "version_one.json": json.dumps({"clinicalData": OLD}).encode("utf-8-sig"),
    "lines.ndjson": LINES + b"\r\n\r\n",
    "lines.ndjson.gz": gzip.compress(LINES),
    "lines.dsjc": zlib.compress(LINES),
}


@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_the_same_cohort(name, tmp_path, load, monkeypatch):
    monkeypatch.setattr(dataset_json, "_CHARACTERS_AT_ONCE", 7)
    monkeypatch.setattr(dataset_json, "_MOST_CELLS", 12)
    (tmp_path / name).write_bytes(FORMS[name])
    cohort = load(tmp_path, ["Z", "EXACT"], "ARM", **NAMES)
    assert cohort.subject.values.tolist() == ["b", "é]"]
    assert cohort.ARM.values.tolist() == ["B", "NA"]
    np.testing.assert_array_equal(cohort.time, [2, 0, 14])
    np.testing.assert_array_equal(cohort.Z, [12345, 1.5, np.nan])
    np.testing.assert_array_equal(cohort.EXACT, [2, 1.25, np.nan])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (FORMS["whole.json"][:-12], "damaged or cut short"),
        (FORMS["whole.json"][:-2], "damaged or cut short"),
        (LINES.rpartition(b"\n")[0], "has 2 rows, but its 'records' says 3"),
        (LINES.replace(b', "B"]', b"]"), "Row 3 .* not a list of 5 cells"),
        (b'[{"ID": 1}]', "not CDISC's Dataset-JSON"),
        (b'{"ID": 1}\n{"ID": 2}', "not CDISC's Dataset-JSON"),
    ],
)
def test_damaged_and_other_json_is_refused(content, message, tmp_path, load):
    (path := tmp_path / "table.json").write_bytes(content)
    with pytest.raises(xmed.InputError, match=message):
        load(path, **NAMES)


def test_the_unread_files_of_a_folder_are_named(write, load, tmp_path):
    for name in ("a.csv", "b.txt", "README.txt"):
        write("id,t,z\n1,0,5\n", name)
    write('{"name": "my study"}', "about.json")
    with pytest.warns(xmed.XmedWarning, match=r"not read: 'b\.txt'\.$"):
        cohort = load(tmp_path, subject="id", time="t")
    assert cohort.sizes["obs"] == 1
    assert "'README.txt', 'about.json'" in cohort.attrs["notes"]


@pytest.mark.filterwarnings("ignore::xmed.XmedWarning")
@pytest.mark.parametrize("name", ["", "vs.json", "vs.ndjson"])
def test_the_standards_own_example(name, shared, load):
    folder = shared / "data" / "cdisc_more" / "json"
    whole = json.loads((folder / "vs.json").read_text())
    vs = pd.DataFrame(whole["rows"], columns=[each["name"] for each in whole["columns"]])
    cohort = load(folder / name, preset="sdtm")
    np.testing.assert_array_equal(np.sort(cohort.value), np.sort(vs.VSSTRESN))
    assert cohort.subject.values.tolist() == sorted(set(vs.USUBJID))
    assert "Placebo" in cohort.ARM.values


def test_the_unread_sheets_of_a_workbook_are_named(tmp_path, load):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        pd.DataFrame({"id": [1], "t": 0, "z": 5}).to_excel(book, sheet_name="2020", index=False)
        pd.DataFrame({"ID": [2], "day": 0}).to_excel(book, sheet_name="2021", index=False)
    assert "the sheets '2021'" in load(path, subject="id", time="t").attrs["notes"]
