"""Which files are read, and with which reader: folders, packing, binary files and quotes."""

import bz2
import datetime
import json
import ntpath
import pickle
import sqlite3
import types
import zipfile

import fsspec
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import xmed
from xmed._io import files

NAMES = {"subject": "id", "time": "t"}


@pytest.mark.parametrize("level", [1, 5])
def test_every_level_of_bzip2(level, load, tmp_path):
    (path := tmp_path / "table.csv.bz2").write_bytes(bz2.compress(b"id,t,z\n1,0,2\n", level))
    assert load(path, **NAMES).z.item() == 2


def test_the_size_of_a_parquet_file_is_judged_by_its_cells(tmp_path):
    pd.DataFrame(np.ones((2, 500))).add_prefix("z").to_parquet(wide := tmp_path / "wide.parquet")
    pd.DataFrame({"z": np.ones(100_000)}).to_parquet(long := tmp_path / "long.parquet")
    for path, fits in ((wide, True), (long, False)):
        assert files.fit_in_memory(files.find_files(path, {}), 2 * path.stat().st_size, {}) == fits


def test_int96_dates_past_2262(load, tmp_path):
    dates = [datetime.datetime(2250, 1, 1), datetime.datetime(2270, 1, 1)]
    table = pa.table({"id": [1, 1], "t": dates, "z": [1, 2]})
    pq.write_table(table, path := tmp_path / "t.parquet", use_deprecated_int96_timestamps=True)
    cohort = load(path, origin="first", time_unit="year", **NAMES)
    assert (cohort.time.values.tolist(), cohort.z.values.tolist()) == ([0, 20], [1, 2])


@pytest.mark.parametrize("suffix", ["parquet", "feather"])
def test_a_named_range_index_is_a_column(suffix, write, read, tmp_path):
    people = pd.DataFrame({"arm": list("abc")}, pd.RangeIndex(10, 40, 10, name="id"))
    getattr(people, f"to_{suffix}")(path := tmp_path / f"people.{suffix}")
    cohort = read(write("id,t,z\n30,0,1\n10,0,2\n"), covariate_table=path, block_size=2, **NAMES)
    assert cohort.arm.values.tolist() == ["a", "c"]


@pytest.fixture
def delta(tmp_path):
    """A table of three files, whose subjects are 0, 1 and 2, and a function to commit with."""
    root = tmp_path / "lake" / "labs"
    (root / "_delta_log").mkdir(parents=True)
    (root / "site=a b").mkdir()
    for number in range(3):
        table = pd.DataFrame({"id": [number], "t": 0, "z": 1.0})
        table.to_parquet(root / "site=a b" / f"{number}.parquet")

    def commit(version, *actions):
        lines = "".join(json.dumps(action) + "\n" for action in actions)
        (root / "_delta_log" / f"{version:020d}.json").write_text(lines)

    commit(0, {"add": part(0)}, {"add": part(1)})
    return root, commit


def part(number, **more):
    return {"path": f"site=a%20b/{number}.parquet", **more}


def test_only_the_live_files_of_a_delta_table(delta, load):
    root, commit = delta
    commit(1, {"remove": part(0)}, {"add": part(2)})
    for source in (root, root.parent, root / "*" / "*.parquet", root / "site=a b"):
        assert load(source, **NAMES).subject.values.tolist() == [1, 2]
    checkpoint = pa.Table.from_pylist([{"add": part(1)}, {"add": None}, {"add": part(2)}])
    pq.write_table(checkpoint, root / "_delta_log" / f"{1:020d}.checkpoint.parquet")
    (root / "_delta_log" / f"{0:020d}.json").unlink()
    commit(2, {"remove": part(2)})
    assert load(root, **NAMES).subject.values.tolist() == [1]


@pytest.mark.parametrize(
    ("version", "action", "message"),
    [
        (1, {"add": part(2, deletionVector={"pathOrInlineDv": "x"})}, "deletion vectors"),
        (1, {"metaData": {"configuration": {"delta.columnMapping.mode": "name"}}}, "other names"),
        (1, {"add": part(7)}, "which is not there"),
        (2, {"add": part(2)}, "gaps in its log"),
    ],
)
def test_delta_tables_that_need_more_are_refused(version, action, message, delta, load):
    root, commit = delta
    commit(version, action)
    with pytest.raises(xmed.InputError, match=message):
        load(root, **NAMES)


def test_an_iceberg_table_is_refused(write, load, tmp_path):
    write("{}", "metadata/v2.metadata.json")
    with pytest.raises(xmed.InputError, match="Iceberg"):
        load(tmp_path, **NAMES)


@pytest.mark.parametrize("name", [r"C:\_work\labs", r"C:\_work\labs\*.csv", r"C:\_work\labs\a.csv"])
def test_windows_paths(name, monkeypatch):
    """fsspec lists a Windows folder with forward slashes."""

    class Drive(type(fsspec.filesystem("memory"))):
        cachable, root_marker = False, ""
        _strip_protocol = staticmethod(lambda path: path.replace("\\", "/").rstrip("/"))

    drive = Drive()
    drive.store, drive.pseudo_dirs = {}, [""]
    drive.pipe({"C:/_work/labs/a.csv": b"id", "C:/_work/labs/_b.csv": b"id"})
    monkeypatch.setattr(fsspec, "filesystem", lambda protocol: drive)
    windows = types.SimpleNamespace(path=ntpath, PathLike=str, fspath=str)
    monkeypatch.setattr(files, "os", windows)
    assert [file.url for file in files.find_files(name, {})] == ["C:/_work/labs/a.csv"]


def binary_content(kind, path):
    if kind == "sqlite":
        with sqlite3.connect(path) as database:
            database.execute("create table labs (a, b)")
        database.close()
    elif kind == "zip":
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("word/document.xml", "<p/>")
    else:
        noise = np.random.default_rng(0).bytes(2000)
        starts = {"pdf": b"%PDF-1.4\n", "lines first": b"\xc9\xfa,\xb1\n", "zeros": b"\1\0\2\0"}
        path.write_bytes(starts[kind] + noise if kind in starts else pickle.dumps({"id": [1]}))


@pytest.mark.parametrize("kind", ["sqlite", "zip", "pdf", "lines first", "zeros", "pickle"])
def test_a_binary_file_is_called_that(kind, load, tmp_path):
    binary_content(kind, path := tmp_path / "labs.dat")
    for options in (NAMES, {"wide": True}):
        with pytest.raises(xmed.InputError, match="a binary file") as caught:
            load(path, **options)
        assert str(caught.value).isascii()


def test_an_endless_line_is_refused_briefly(write, load):
    with pytest.raises(xmed.InputError, match=r"Line 2 .* characters long") as caught:
        load(write("id,t,z\n" + "1," * 5_000_000), **NAMES)
    assert len(str(caught.value)) < 400


NOTES = ['"wt', "wt", 'ht 5"', '"a" b', '"c', '"d']


def with_notes(separator, notes, first=False):
    rows = [["id", "t", "z", "note"], *([str(at), "0", "1", n] for at, n in enumerate(notes))]
    return "".join(separator.join(row[::-1] if first else row) + "\n" for row in rows)


@pytest.mark.parametrize("first", [False, True])
@pytest.mark.parametrize("separator", ",;|")
def test_a_stray_quote_swallows_no_rows(separator, first, write, load):
    with pytest.raises(xmed.InputError, match=r"Line 2 .* 2 more lines .*--stray-quotes text"):
        load(write(with_notes(separator, NOTES[:3], first)), "z", **NAMES)
    path = write(with_notes(separator, NOTES, first))
    assert load(path, "z", "note", stray_quotes="text", **NAMES).note.values.tolist() == NOTES


@pytest.mark.parametrize("block_size", [1, 40])
def test_between_tabs_stray_quotes_are_text_and_true_ones_still_work(block_size, write, read):
    quoted = ['"a\tb"', '"two\n\n""lines"""']
    path = write(with_notes("\t", [*NOTES, *quoted] * 30))
    cohort = read(path, "z", "note", block_size=block_size, **NAMES)
    assert cohort.note.values.tolist() == [*NOTES, "a\tb", 'two\n\n"lines"'] * 30


def test_two_stray_quotes_in_one_line(write, load):
    assert load(write('id\ta\tt\tb\tz\n1\t"wt\t3\t5"\t2\n'), "z", **NAMES).time.item() == 3
