"""SAS, Stata, SPSS and R files."""

import gzip
import struct

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata
import xarray as xr

import xmed
from xmed._cli.inputs import input_paths
from xmed._io.formats import r_data

NAMES = {"subject": "id", "time": "t"}
WRITERS = {"xpt": pyreadstat.write_xport, "sav": pyreadstat.write_sav, "dta": pyreadstat.write_dta}
DAYS = np.array([0, 7, 14, 21.0])


@pytest.fixture
def save(tmp_path):
    def saved(suffix, columns, formats=None, name="table", **options):
        path = tmp_path / f"{name}.{suffix}"
        table = pd.DataFrame({"id": 1.0, "z": 1.0, **columns})
        WRITERS[suffix](table, path, variable_format=formats, **options)
        return path

    return saved


@pytest.mark.parametrize(
    ("suffix", "display", "per_hour"),
    [
        *(("xpt", each, 3600) for each in ("TIME8.", "HHMM5.", "HOUR4.1", "MMSS8.", "E8601TM8.")),
        ("xpt", "TOD8.", 3600),
        *(("sav", each, 3600) for each in ("TIME8", "TIME11.2", "DTIME12", "MTIME8")),
        ("dta", "%tcHH:MM", 3_600_000),
    ],
)
def test_elapsed_times_do_not_wrap(suffix, display, per_hour, save, load):
    hours = [-1.5, 0, 6, 12, 24, 36, 48, np.nan]
    path = save(suffix, {"t": np.multiply(hours, per_hour)}, {"t": display})
    np.testing.assert_array_equal(load(path, time_unit="hour", **NAMES).time, hours)


@pytest.mark.parametrize(
    ("suffix", "display", "since", "per_day"),
    [
        *(
            ("xpt", each, "1960", 1)
            for each in ("DATE9.", "EURDFDD10.", "DEUDFWDX.", "NLDATE20.", "MONYY7.", "YYQ6.")
        ),
        *(
            ("xpt", each, "1960", 86_400)
            for each in ("DATETIME20.", "DTDATE9.", "EURDFDT20.", "NLDATM30.", "E8601DZ.", "TOD8.")
        ),
        *(("sav", each, "1582-10-14", 86_400) for each in ("EDATE10", "MOYR8", "DATETIME20")),
        *(("dta", each, "1960", 1) for each in ("%tdDD/NN/CCYY", "%-td", "%dM_d,_CY")),
        *(("dta", each, "1960", 86_400_000) for each in ("%tcDDmonCCYY_HH:MM", "%tcHH:MM")),
    ],
)
def test_dates_whatever_the_display_format(suffix, display, since, per_day, save, load):
    start = (np.datetime64("2020-06-12") - np.datetime64(since, "D")).astype(int)
    path = save(suffix, {"t": (start + DAYS) * per_day}, {"t": display})
    np.testing.assert_array_equal(load(path, origin="2020-06-12", **NAMES).time, DAYS)


def test_milliseconds_meet_days(save, read):
    columns = {"t": (22078 + DAYS) * 86_400_000, "enrolled": 22078.0}
    path = save("dta", columns, {"t": "%tcDDmonCCYY_HH:MM", "enrolled": "%tdDD/NN/CCYY"})
    np.testing.assert_array_equal(
        read(path, "z", origin="enrolled", block_size=2, **NAMES).time, DAYS
    )


def test_leap_seconds_are_taken_out(save, load):
    path = save("dta", {"t": [22078 * 86_400_000 + 27_000.0]}, {"t": "%tC"})
    assert load(path, origin="2020-06-12", **NAMES).time.item() == 0


@pytest.mark.parametrize("display", ["%tw", "%tm", "%tq", "%th"])
def test_stata_periods_are_dates_as_in_pandas(display, save, load):
    path = save("dta", {"t": [-3.0, 51, 52, 125]}, {"t": display})
    expected = (pd.read_stata(path).t - pd.Timestamp("1970")) / pd.Timedelta(days=1)
    np.testing.assert_array_equal(load(path, origin="calendar", **NAMES).time, expected)


def test_stata_periods_with_no_origin_keep_their_numbers(save, load):
    path = save("dta", {"t": [720.0, 732]}, {"t": "%tm"})
    assert load(path, **NAMES).time.attrs["units"] == "month"
    assert load(path, time_unit="year", **NAMES).time.values.tolist() == [60, 61]


@pytest.mark.parametrize(("suffix", "display"), [("sav", "MONTH3"), ("xpt", "DAYGROUP.")])
def test_other_formats_are_plain_numbers(suffix, display, save, load):
    path = save(suffix, {"t": [1.0, 3]}, {"t": display})
    assert load(path, **NAMES).time.values.tolist() == [1, 3]


def test_a_date_beyond_any_calendar_is_refused(save, load):
    with pytest.raises(xmed.InputError, match=r"'t' .* is marked as dates"):
        load(save("dta", {"t": [1.9e12]}, {"t": "%td"}), origin="first", **NAMES)


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_value_labels_name_groups_and_codes_still_work(suffix, save, read):
    rng = np.random.default_rng(0)
    ids = np.repeat(np.arange(12), 3)
    columns = {"id": ids, "t": rng.random(36), "z": rng.random(36), "arm": ids % 2 + 1}
    labels = {"arm": {1: "Placebo", 2: "Drug"}}
    cohort = read(save(suffix, columns, variable_value_labels=labels), "z", "arm", **NAMES)
    assert cohort.xmed.sel(arm=1).sizes["subject"] == 6
    options = {"n_resamples": 19, "rng": 0, "bandwidth": 1}
    results = [
        xmed.med_test(cohort, "z", "arm", groups=groups, **options)
        for groups in ((2, 1), ("Drug", "Placebo"), ("2", "Placebo"))
    ]
    for result in results:
        assert result.to_dataset().group.values.tolist() == ["Drug", "Placebo"]
        assert result.statistic == results[0].statistic


@pytest.mark.parametrize("second", [{1: "Drug", 2: "Placebo"}, {3: "Drug"}])
def test_files_that_code_a_group_differently_are_refused(second, save, load, tmp_path):
    for number, labels in enumerate([{1: "Placebo", 2: "Drug"}, second]):
        columns = {"id": number, "t": [0], "arm": 2}
        save("dta", columns, name=f"part{number}", variable_value_labels={"arm": labels})
    with pytest.raises(xmed.InputError, match=r"'arm' has .*'Drug'.* Code the files alike"):
        load(tmp_path, "z", "arm", **NAMES)


def test_labelled_times_are_codes_until_given_times(save, load):
    path = save("dta", {"t": [1, 2]}, variable_value_labels={"t": {1: "Baseline", 2: "Week 6"}})
    assert "the codes of 't'" in load(path, **NAMES).notes
    assert load(path, visit_times={1: 0, 2: "6w"}, **NAMES).time.values.tolist() == [0, 42]


def test_latin1_in_a_transport_file(save, load):
    path = save("xpt", {"t": [0.0], "arm": "a~b"}, column_labels={"z": "~mol/L"})
    path.write_bytes(path.read_bytes().replace(b"a~b", b"a\xe9b").replace(b"~mol", b"\xb5mol"))
    assert load(path, "z", "arm", encoding="latin1", **NAMES).arm.item() == "aéb"
    with pytest.warns(xmed.XmedWarning, match="taken to be cp1252"):
        assert load(path, "z", "arm", **NAMES).arm.item() == "aéb"
    with pytest.raises(xmed.InputError, match="--encoding"):
        load(path, "z", "arm", encoding="utf-8", **NAMES)


def serialized(values, **attrs):
    """A vector in R's serialization format. A tuple is an R list."""
    if isinstance(values, tuple):
        kind, body = 19, b"".join(values)
    elif isinstance(values[0], str):
        kind, body = 16, b"".join(map(r_string, values))
    else:
        kind, code = (14, "d") if isinstance(values[0], float) else (13, "i")
        body = struct.pack(f">{len(values)}{code}", *values)
    flags = kind | 256 * ("class_" in attrs) | 512 * bool(attrs)
    for name, value in attrs.items():
        body += struct.pack(">ii", 1026, 1) + r_string(name.rstrip("_").replace("row_", "row."))
        body += value if isinstance(value, bytes) else serialized(value)
    return struct.pack(">ii", flags, len(values)) + body + struct.pack(">i", 254) * bool(attrs)


def r_string(text):
    return struct.pack(">ii", 9 | 8 << 12, len(text.encode())) + text.encode()


@pytest.fixture
def tibble(tmp_path):
    def saved(**columns):
        columns = {"id": serialized([1, 2]), "z": serialized([1.5, 2.5]), **columns}
        frame = serialized(
            tuple(columns.values()),
            names=list(columns),
            class_=["tbl_df", "tbl", "data.frame"],
            row_names=[-(2**31), -2],
        )
        path = tmp_path / "table.rds"
        path.write_bytes(gzip.compress(b"X\n" + struct.pack(">iii", 2, 0x40201, 0x20300) + frame))
        return path

    return saved


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("times", "origin"),
    [
        (serialized([18262.0, 18276.0], class_=["Date"]), "2020-01-01"),
        (serialized([18262, 18276], class_=["IDate", "Date"]), "2020-01-01"),
        (serialized([1577836800.0, 1579046400.0], class_=["POSIXct", "POSIXt"]), "2020-01-01"),
        (serialized([0.0, 2.0], class_=["difftime"], units=["weeks"]), None),
        (serialized([0.0, 14 * 86400.0], class_=["hms", "difftime"], units=["secs"]), None),
        (serialized([2, 1], class_=["ordered", "factor"], levels=["Week 2", "Baseline"]), None),
    ],
    ids=["Date", "IDate", "POSIXct", "difftime", "hms", "factor"],
)
def test_the_classes_of_r_times(times, origin, tibble, load):
    assert load(tibble(t=times), origin=origin, **NAMES).time.values.tolist() == [0, 14]


def test_the_classes_of_r_ids_and_covariates(tibble, load):
    long_ids = np.array([2**60, 2**60 + 1])
    labels = serialized([1.0, 2.0], names=["Placebo", "Drug"])
    path = tibble(
        id=serialized(long_ids.view(float).tolist(), class_=["integer64"]),
        t=serialized([0, 0]),
        z=serialized([-9.0, 1.0], class_=["haven_labelled_spss"], na_values=[-9.0]),
        sex=serialized([-(2**31), 2], class_=["factor"], levels=["m", "féminin"]),
        arm=serialized([2.0, 1.0], class_=["haven_labelled", "double"], labels=labels),
        nested=serialized((serialized([1]), serialized([2]))),
    )
    cohort = load(path, "z", ["sex", "arm"], **NAMES)
    np.testing.assert_array_equal(cohort.subject, long_ids)
    np.testing.assert_array_equal(cohort.z, [np.nan, 1])
    assert cohort.sex.values.tolist() == ["", "féminin"]
    assert cohort.arm.value_labels == '{"1": "Placebo", "2": "Drug"}'
    with pytest.raises(xmed.InputError, match=r"'nested' .* is a list"):
        load(path, "nested", **NAMES)


def test_an_r_workspace_with_several_tables(tmp_path, load):
    labs = pd.DataFrame({"id": [1.0, 2], "t": 0.0, "z": [1.5, 2.5]})
    rdata.write_rda(path := tmp_path / "all.RData", {"dm": labs[["id"]], "lb": labs, "n": 2.0})
    assert load(path, **NAMES).z.values.tolist() == [1.5, 2.5]
    rdata.write_rda(path, {"lb": labs, "vs": labs.head(1)})
    with pytest.raises(xmed.InputError, match=r"'lb', 'vs' .*--sheet"):
        load(path, **NAMES)
    assert load(path, sheet="vs", **NAMES).sizes["obs"] == 1


def test_r_files_without_a_table(tmp_path, load):
    rdata.write_rds(path := tmp_path / "model.rds", np.arange(3.0), compression=None)
    with pytest.raises(xmed.InputError, match="holds no data frame"):
        load(path, **NAMES)
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(xmed.InputError, match=r"Cannot read .* as R data"):
        load(path, **NAMES)


@pytest.mark.filterwarnings("ignore::xmed.XmedWarning")
def test_the_pilot_study_is_the_same_from_r_and_from_text(shared, load):
    folder = shared / "data" / "cdisc_pilot"
    options = {"subject": "USUBJID", "time": "LBDY", "covariate_table": folder / "dm.csv"}
    options |= {"code": "LBTESTCD", "code_value": "LBSTRESN", "code_unit": "LBSTRESU"}
    from_r, from_text = (load(folder / n, (), "ARM", **options) for n in ("lb.rda", "lb.csv.gz"))
    assert from_r.sizes["obs"] == 59_580
    xr.testing.assert_identical(from_r, from_text)


def test_an_r_file_is_parsed_once_and_its_text_keeps_its_encoding(tibble, load, monkeypatch):
    latin = struct.pack(">ii", 9 | 4 << 12, 2) + "µg".encode("latin-1")
    missing = struct.pack(">ii", 9, -1)
    path = tibble(
        USUBJID=serialized(["123456789", ""]).replace(r_string(""), r_string("é")),
        PARAMCD=serialized(["NA", "NA"]),
        AVAL=serialized([1.0, 2.0]),
        ADY=serialized([1, 2]),
        TRTP=struct.pack(">ii", 16, 2) + latin + missing,
    )
    calls, parse = [], r_data.r_objects
    monkeypatch.setattr(r_data, "r_objects", lambda *given: calls.append(1) or parse(*given))
    cohort = load(path, (), "TRTP", preset="adam")
    assert cohort.subject.values.tolist() == ["123456789", "é"]
    assert cohort.TRTP.values.tolist() == ["µg", ""]
    assert len(calls) == 1
    assert input_paths(str(path), {"preset": "adam"}) == [str(path)]  # as before overwriting
    assert len(calls) == 1

    monkeypatch.setattr(r_data, "_parse_quickly", lambda rdata, *_: rdata.has_changed)
    xr.testing.assert_identical(load(path, (), "TRTP", preset="adam"), cohort)


@pytest.mark.parametrize("name", ["sample", "sample_bincompressed"])
def test_sas_files_plain_and_compressed(name, shared, load):
    path = shared / "data" / "sas" / f"{name}.sas7bdat"
    table = pd.read_sas(path, encoding="utf-8").sort_values("mychar")
    cohort = load(path, "mynum", subject="mychar", time="dtime", origin="2018-01-01")
    days = (table.dtime.to_numpy() - np.datetime64("2018-01-01")) / np.timedelta64(1, "D")
    np.testing.assert_array_equal(cohort.mynum, table.mynum)
    np.testing.assert_allclose(cohort.time, days)
