"""Covariates are read as outcomes and times are, from any file, and doubtful ones are named."""

import datetime
import functools
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import xmed
from xmed._cli.main import main
from xmed._cohort import covariates
from xmed._report import page as reports
from xmed._study.covariate_use import uses_and_doubts

NAMES = {"subject": "id", "time": "day"}


def people(seed=0, n=120):
    """The arm depends on age and site, and so does the outcome. The arm has no effect."""
    rng = np.random.default_rng(seed)
    site, age = rng.integers(0, 12, n), rng.integers(40, 96, n)
    pull = rng.normal(size=12)[site] + (age - 68) / 16
    table = pd.DataFrame({"id": range(n), "age": age, "site": 101 + site})
    table["arm"] = np.where(pull + rng.logistic(size=n) > 0, "drug", "placebo")
    table["bmi"] = rng.normal(27, 4, n).round(1)
    table["sex"] = rng.choice(["F", "M"], n)
    table["enrolled"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 300, n), "D")
    visits = pd.DataFrame({"id": np.repeat(range(n), 3), "day": np.tile([0, 30, 60], n)})
    visits["hb"] = (np.repeat(pull, 3) + rng.normal(size=3 * n)).round(2)
    return table, visits


PEOPLE, VISITS = people()


def cohort_of(table, **options):
    return xmed.from_dataframe(VISITS, **NAMES, covariate_table=table, **options)


def adjusted(cohort, *names, **options):
    return xmed.score_test(cohort, "hb", "arm", adjust=names, **options)


def with_cell(column, cell, rows=3):
    table = PEOPLE.astype({column: object})
    table.loc[rows, column] = cell
    return table


def said(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        made = function(*arguments, **options)
    return made, [str(each.message) for each in caught if each.category is xmed.XmedWarning]


@pytest.mark.parametrize(
    ("cell", "options", "age"),
    [
        ("unknown", {"text_values": "missing"}, np.nan),
        ("unknown", {"missing": ["unknown"]}, np.nan),
        ("> 89", {"bounds": "limit"}, 89),
        ("90+", {"bounds": "limit"}, 90),
        ("<18", {"bounds": "half"}, 9),
        (">89", {"bounds": "missing"}, np.nan),
        ("?", {}, np.nan),
        ("-", {}, np.nan),
    ],
)
@pytest.mark.filterwarnings("ignore::xmed.XmedWarning")
def test_text_among_ages_is_refused_or_read_as_among_results(cell, options, age, write, load):
    table = with_cell("age", cell)
    path, visits = write(table.to_csv(index=False), "people.csv"), write(VISITS.to_csv(index=False))
    expected = PEOPLE["age"].where(PEOPLE.index != 3, age)
    np.testing.assert_array_equal(cohort_of(table, **options)["age"], expected)
    cohort = load(visits, **NAMES, covariate_table=path, **options)
    np.testing.assert_array_equal(cohort["age"], expected)
    assert "missing" in options or "1 in 'age'" in cohort.attrs["notes"]
    if options:
        cohort, warned = said(load, visits, **NAMES, covariate_table=path)
        assert warned == [f"'age' has {cell!r} among its numbers, so it is kept as text."]
        assert "line 5 of" in cohort.attrs["notes"]
        with pytest.raises(xmed.InputError, match=r"'age' holds numbers, but has .* subject 3\."):
            adjusted(cohort, "age")


@pytest.mark.parametrize(
    "levels",
    [
        ["none", "10", "20"],
        ["1", "2", "3", "4a", "4b"],
        ["0", "1", "2", "3+"],
        ["2010-14", "2015-19"],
        ["2009-10", "2010-11"],
        [f"1001-{number:02}" for number in range(1, 13)],
        [f"{number:03}" for number in range(20)],
    ],
)
def test_categories_with_some_numbers_stay_categories(levels, write, load):
    table = VISITS.assign(kind=np.repeat(np.resize(levels, 120), 3))
    options = {"text_values": "missing", "bounds": "limit"}
    cohort, warned = said(load, write(table.to_csv(index=False)), "hb", "kind", **NAMES, **options)
    assert (set(cohort["kind"].values), warned) == (set(levels), [])


def test_bounds_among_a_few_ages_and_among_timeless_codes():
    table = pd.DataFrame({"id": [1, 2, 3], "day": 0, "hb": 1, "age": ["45", "50", "> 89"]})
    cohort, _ = said(xmed.from_dataframe, table, **NAMES, covariates="age", bounds="limit")
    assert cohort["age"].values.tolist() == [45, 50, 89]
    rows = [(1, None, "AGE", 45.5, None), (2, None, "AGE", None, ">89"), (1, 0, "K", 4, None)]
    events = pd.DataFrame(
        rows, columns=["subject_id", "time", "code", "numeric_value", "text_value"]
    )
    cohort, _ = said(xmed.from_dataframe, events, preset="meds", bounds="limit")
    assert cohort["AGE"].values.tolist() == [45.5, 89]


CODES = [str(3 + 7 * number) for number in range(12)]
BATCHES = [f"2020-{month:02}-13" for month in range(1, 13)]


@pytest.mark.parametrize(
    ("levels", "dtype", "warning"),
    [
        (CODES, object, "'unit' holds numbers as text"),
        ([f"{code}.0" for code in CODES], object, "'unit' holds numbers as text"),
        ([f"{code} cm" for code in CODES], object, "'unit' holds numbers as text"),
        (CODES, "category", None),
        ([*CODES[1:], "other"], "category", None),
        ([*CODES[1:], "12a"], object, None),
        ([*map(str, range(101, 112)), "Leeds"], object, "'unit' has 'Leeds' among its numbers"),
        ([*map(str, range(101, 112)), "-"], object, "'unit' has '-' among its numbers"),
        (["1", "2", "3", "?"], object, "'unit' has '?' among its levels"),
        (BATCHES[:4], object, None),
        (BATCHES, "category", None),
    ],
)
def test_codes_given_as_text_are_levels(levels, dtype, warning):
    at = (PEOPLE["site"] - 101) % len(levels)
    table = PEOPLE.assign(unit=pd.Series(np.take(levels, at), dtype=dtype))
    result, warned = said(lambda: adjusted(cohort_of(table), "unit"))
    assert f"unit ({len(levels)} levels)" in str(result)
    about_unit = [each for each in warned if each.startswith("'unit'")]
    assert [each.startswith(warning) for each in about_unit] == [True] * bool(warning)


def test_amounts_stored_as_text():
    text = PEOPLE.astype({"age": str}).assign(x=PEOPLE["bmi"].astype(str))
    cohort, warned = said(cohort_of, text)
    np.testing.assert_array_equal([cohort["age"], cohort["x"]], PEOPLE[["age", "bmi"]].T)
    assert warned == ["'x' is stored as text, and was read as numbers."]
    assert "kept as text" in said(cohort_of, PEOPLE.assign(x="1,1" + text["age"]))[1][0]
    marked = with_cell("age", "?").rename(columns={"age": "pulse"})
    with pytest.raises(xmed.InputError, match=r"'pulse' .* has '\?' .* --text-values missing"):
        said(lambda: adjusted(cohort_of(marked), "pulse"))
    cohort, _ = said(cohort_of, marked, text_values="missing")
    np.testing.assert_array_equal(cohort["pulse"], PEOPLE["age"].where(PEOPLE.index != 3))


def test_a_covariate_that_changes_is_doubted_too():
    table = VISITS.merge(PEOPLE[["id", "arm"]]).assign(ward=np.arange(360) % 7)
    table["pulse"] = (60 + np.arange(360) % 41).astype(str)
    names = {**NAMES, "values": "hb", "covariates": ["arm", "ward", "pulse"]}
    _, found = uses_and_doubts(xmed.from_dataframe(table, **names), ["ward", "pulse"], "arm")
    assert "'ward' was adjusted for as an amount" in found[0]
    assert "'pulse' holds numbers as text" in found[1]
    table.loc[5, "pulse"] = "unknown"
    with pytest.raises(xmed.InputError, match="'pulse' holds numbers, but has 'unknown'"):
        said(
            lambda: xmed.estimate(xmed.from_dataframe(table, **names), "hb", "arm", adjust="pulse")
        )


def test_the_decision_does_not_depend_on_where_the_text_falls(write, read):
    path = write(VISITS.merge(with_cell("age", "unknown", 119)).to_csv(index=False))
    with pytest.warns(xmed.XmedWarning, match="treated as missing: 3 in 'age'"):
        cohort = read(path, "hb", ["age", "enrolled"], 100, **NAMES, text_values="missing")
    np.testing.assert_array_equal(cohort["age"], [*PEOPLE["age"][:-1], np.nan])
    np.testing.assert_array_equal(cohort["enrolled"], PEOPLE["enrolled"])


def test_one_option_makes_numbers_a_category_everywhere(write, tmp_path):
    as_text = adjusted(cohort_of(PEOPLE.assign(site="S" + PEOPLE["site"].astype(str))), "site")
    plain = cohort_of(PEOPLE)
    with pytest.warns(
        xmed.XmedWarning, match="'site' was adjusted for as an amount.*--categorical"
    ):
        assert adjusted(plain, "site").pvalue != pytest.approx(as_text.pvalue, rel=0.01)
    cohort_of(PEOPLE, categorical="site").xmed.to_zarr(tmp_path / "marked")
    labelled = plain.copy()
    labelled["site"].attrs["value_labels"] = pd.Series("x", range(101, 113)).to_json()
    for result in (
        adjusted(plain, "site", categorical="site"),
        adjusted(xmed.open_cohort(tmp_path / "marked"), "site"),
        adjusted(cohort_of(PEOPLE.astype({"site": "category"})), "site"),
        adjusted(labelled, "site"),
    ):
        assert result.pvalue == pytest.approx(as_text.pvalue)
        assert not any("codes" in each for each in result.warnings)
    assert "read_as" not in plain["site"].attrs
    plain.xmed.to_zarr(tmp_path / "plain")
    path = write(VISITS.merge(PEOPLE).to_csv(index=False))
    options = "--subject id --time day --value hb --group arm --method score --categorical site"
    adjust = "--adjust site --adjust age --adjust enrolled"
    for source in (path, tmp_path / "plain"):
        output = CliRunner().invoke(main, ["test", str(source), *f"{options} {adjust}".split()])
        text = " ".join(output.output.split())
        assert "site (12 levels), age (an amount) and enrolled (a date)" in text
    with pytest.raises(xmed.InputError, match="Did you mean 'site'"):
        cohort_of(PEOPLE, categorical="sit")


def test_codes_are_told_from_amounts_whatever_their_name():
    rng = np.random.default_rng(0)
    n = 3000
    at = rng.integers(0, 30, n)
    even = rng.integers(0, 2, n)
    by_level = (rng.random(n) < rng.uniform(0.1, 0.9, 30)[at]).astype(int)
    codes = [(101 + at, even), (1 + at, even), (rng.integers(10_000, 99_999, 30)[at], even)]
    for values, groups in [*codes, (40 + at, by_level)]:
        assert covariates.behave_like_codes("x", values.astype(float), groups)
    age = rng.normal(60, 12, n).round()
    for values, groups in (
        (40 + at, even),
        (1990 + at, even),
        (1000 + 250 * at, even),
        (rng.poisson(4, n), even),
        (age, age > 65),
        (age, rng.logistic(60, 4, n) < age),
    ):
        assert not covariates.behave_like_codes("x", values.astype(float), groups.astype(int))
    named = ["site", "SITEID", "school_id", "HospitalNo", "school_size", "parity", "lipid"]
    assert [covariates.is_named_as_code(name) for name in named] == [True] * 4 + [False] * 3


@pytest.mark.parametrize(
    ("values", "marks"),
    [
        ([*range(18, 100), 999], ["999"]),
        ([-99, *range(18, 90), 998, 999], ["-99", "998", "999"]),
        ([-1, *range(18, 90)], ["-1"]),
        ([1, 2, 3, 9], ["9"]),
        ([18.5, 24.1, 41.2, 99.9], ["99.9"]),
        ([*range(18, 90), 99], []),
        ([-2, -1, 0, 1], []),
        ([*range(-5, 30)], []),
        ([-9, -4, 0, 3, 8], []),
        ([300, 650, 930, 999], []),
        ([0, 99], []),
    ],
)
def test_likely_marks_of_missing(values, marks):
    assert covariates.likely_marks(np.array(values, float)) == marks


@pytest.mark.parametrize(
    ("column", "mark", "shown"),
    [("age", 999, "999"), ("enrolled", pd.Timestamp("1900-01-01"), "1900-01-01")],
)
def test_a_likely_mark_is_named_and_can_be_removed(column, mark, shown):
    table = with_cell(column, mark, range(20)).infer_objects()
    result, _ = said(lambda: adjusted(cohort_of(table), column))
    assert any(f"{column!r} has {shown}, far from" in each for each in result.warnings)
    cohort, warned = said(cohort_of, table, missing=shown)
    assert warned == []
    expected = adjusted(cohort_of(PEOPLE).xmed.isel(slice(20, None)), column)
    assert said(adjusted, cohort, column)[0].pvalue == pytest.approx(expected.pvalue)


def test_a_likely_mark_is_named_in_a_condition_and_in_an_exposure():
    table = with_cell("age", 999, range(9)).infer_objects()
    options = {**NAMES, "values": "hb", "where": "age >= 65"}
    _, warned = said(xmed.from_dataframe, VISITS.merge(table), **options)
    assert warned == ["'age' has 999, far from its other values. If missing, give --missing 999."]
    result, _ = said(lambda: xmed.estimate(cohort_of(table), "hb", exposure="age"))
    assert warned[0] in result.warnings


def test_dates_in_any_layout_and_zone(write, read):
    def dates(*cells, **options):
        rows = "".join(f"{at},0,1,{cell}\n" for at, cell in enumerate(cells))
        cohort = read(write("id,day,hb,on\n" + rows), "hb", "on", **NAMES, **options)
        return cohort["on"].values.astype("M8[h]").astype(str).tolist()

    expected = ["2020-02-01T00", "2020-03-13T00"]
    assert dates("01/02/2020", "13/03/2020") == dates("1 Feb 2020", "13MAR2020") == expected
    assert dates(20200201, 20200313) == expected
    zoned = dates("2020-02-01T03:00Z", "2020-02-01 03:00", timezone="America/New_York")
    assert zoned == ["2020-01-31T22", "2020-02-01T03"]
    with pytest.raises(xmed.InputError, match=r"'2020-02-30' in line 3 .* not a date"):
        dates("2020-02-01", "2020-02-30")
    cohort, warned = said(cohort_of, PEOPLE.assign(enrolled="01/02/2020"))
    assert "two ways" in warned[0]
    assert "--date-order" in cohort.attrs["notes"]


def test_dates_as_groups_are_asked_for_as_they_are_written():
    cohort = cohort_of(PEOPLE.assign(arm=np.where(PEOPLE["sex"] == "F", 20200131, 20200601)))
    result = adjusted(cohort, groups=[20200601, "2020-01-31"])
    assert result.to_dataset()["group"].values.tolist() == ["2020-06-01", "2020-01-31"]
    cohort = cohort_of(
        PEOPLE.assign(arm=np.where(PEOPLE["sex"] == "F", "13/01/2020", "01/06/2020"))
    )
    result = adjusted(cohort, groups=["01/06/2020", "13/01/2020"])
    assert result.to_dataset()["group"].values.tolist() == ["2020-06-01", "2020-01-13"]


def test_levels_that_look_alike_are_listed():
    assert said(cohort_of, with_cell("arm", "Drug"))[1] == [
        "'arm' has separate levels that look alike: 'Drug' / 'drug'."
    ]
    assert said(cohort_of, with_cell("arm", "Drug"), categorical="arm")[1] == []
    result, _ = said(lambda: adjusted(cohort_of(with_cell("arm", "Drug", range(20)))))
    assert "'Drug' / 'drug'" in result.warnings[0]
    table = with_cell("sex", ["m", "Male "], [3, 4])
    _, warned = said(cohort_of, table, where="sex = M")
    assert "'M' / 'Male' / 'm'" in warned[0]
    missed = "The condition 'sex = M' does not take 'Male', 'm' as the same."
    rows = said(xmed.from_dataframe, VISITS.merge(table), **NAMES, values="hb", where="sex = M")
    assert rows[1][0].startswith(missed)
    stored = said(adjusted, said(cohort_of, table)[0], where="sex = M")
    assert stored[1][0].startswith(missed)


def test_a_timed_code_is_no_covariate():
    codes = ["RACE//WHITE", "LAB//K"]
    events = pd.DataFrame({"subject_id": 1, "time": [0, 1], "code": codes, "numeric_value": 4.0})
    for options in ({"covariates": "RACE"}, {"where": "race = WHITE"}):
        with pytest.raises(xmed.InputError, match=r"is a code with a time.*--flag .*=RACE//WHITE"):
            xmed.from_dataframe(events, preset="meds", **options)


@pytest.mark.parametrize(
    ("zero", "one"),
    [("none or mild", "moderate or severe"), ("No", "Yes"), ("good", "poor"), ("low", "high")],
)
def test_an_outcome_of_two_words(zero, one):
    high = VISITS["hb"] > 0
    words = VISITS.assign(hb=np.where(high, one, zero)).merge(PEOPLE)
    words.loc[0, "hb"], words.loc[1, "hb"] = "?", words.loc[1, "hb"].swapcase()
    cohort = xmed.from_dataframe(words, **NAMES, values="hb", covariates="arm")
    np.testing.assert_array_equal(cohort["hb"], [np.nan, *high[1:]])
    printed = " ".join(str(adjusted(cohort)).lower().split())
    assert f"'hb' is 1 for {one!r} and 0 for {zero!r}".lower() in printed
    words.loc[0, "hb"] = "unsure"
    with pytest.raises(xmed.InputError, match=r"'unsure'.* only two"):
        xmed.from_dataframe(words, **NAMES, values="hb")


def test_a_word_for_unknown_is_no_level_of_an_outcome():
    words = VISITS.assign(hb=np.where(VISITS["hb"] > 0, "positive", "not done"))
    with pytest.raises(xmed.InputError, match="not a number"):
        xmed.from_dataframe(words, **NAMES, values="hb")


def test_a_dataset_serves_as_the_table_of_covariates_and_origins(tmp_path, read):
    pytest.importorskip("netCDF4")
    PEOPLE.set_index("id").to_xarray().to_netcdf(tmp_path / "people.nc")
    visits = VISITS.merge(PEOPLE[["id", "enrolled"]])
    visits["day"] = visits.pop("enrolled") + pd.to_timedelta(visits["day"], "D")
    visits.to_csv(tmp_path / "visits.csv", index=False)
    options = {**NAMES, "covariate_table": tmp_path / "people.nc", "origin": "enrolled"}
    cohort = read(tmp_path / "visits.csv", "hb", "age", 10_000, **options, where="sex = F")
    np.testing.assert_array_equal(cohort["age"], PEOPLE["age"][PEOPLE["sex"] == "F"])
    assert set(cohort["time"].values) == {0, 30, 60}
    dated = read(tmp_path / "visits.csv", "hb", "age", 10_000, **options | {"origin": "2020-01-01"})
    np.testing.assert_array_equal(dated["age"], PEOPLE["age"])


@pytest.mark.parametrize("year", [1900, 1904])
def test_clock_times_in_both_of_excels_date_systems(year, tmp_path, load):
    openpyxl = pytest.importorskip("openpyxl")
    book = openpyxl.Workbook()
    book.epoch = datetime.datetime(1904, 1, 1) if year == 1904 else book.epoch
    for row in (["id", "clock", "y"], [1, 2.25 / 24, 5], [1, 26.25 / 24, 6]):
        book.active.append(row)
    book.active["B2"].number_format = book.active["B3"].number_format = "h:mm"
    book.save(tmp_path / "clock.xlsx")
    cohort = load(tmp_path / "clock.xlsx", "y", subject="id", time="clock", time_unit="hour")
    assert cohort.time.values.tolist() == [2.25, 26.25]


def _with_pyreadstat(function):
    return lambda table, path: getattr(pytest.importorskip("pyreadstat"), function)(table, path)


def _as_r_has_it(table):
    words = table.columns.intersection(["site", "sex", "arm", "enrolled"])
    text = table[words].astype(str).to_numpy(object).T
    levels = [pd.Index(sorted(set(each)), dtype=object) for each in text]
    factors = map(pd.Categorical, text, levels)
    table = table.assign(**dict(zip(words, factors, strict=True)))
    return table.set_axis(table.columns.astype(object), axis=1)


def _as_netcdf(table, path):
    pytest.importorskip("netCDF4")
    table.rename_axis("row").to_xarray().drop_vars("row").to_netcdf(path)


def _as_dataset_json(table, path):
    types = {"i": "integer", "f": "float", "M": "date", "O": "string"}
    columns = [{"name": name, "dataType": types[table[name].dtype.kind]} for name in table]
    written = table.astype({"enrolled": str}).to_json(orient="values")
    content = {"datasetJSONVersion": "1.1.0", "columns": columns, "rows": json.loads(written)}
    Path(path).write_text(json.dumps(content))


WRITERS = {
    "plain.csv": lambda table, path: table.to_csv(path, index=False),
    "european.csv": lambda table, path: table.to_csv(
        path, index=False, sep=";", decimal=",", date_format="%d.%m.%Y"
    ),
    "compact.tsv": lambda table, path: table.to_csv(
        path, index=False, sep="\t", date_format="%Y%m%d", na_rep="?"
    ),
    "typed.parquet": pd.DataFrame.to_parquet,
    "text.parquet": lambda table, path: table.astype("string").to_parquet(path),
    "factors.arrow": lambda table, path: table.astype(
        {name: "category" for name in ("site", "sex") if name in table}
    ).to_feather(path),
    "factors.rds": lambda table, path: pytest.importorskip("rdata", "1.0").write_rds(
        path, _as_r_has_it(table)
    ),
    "book.xlsx": lambda table, path: table.to_excel(path, index=False),
    "stata.dta": lambda table, path: table.to_stata(path, write_index=False),
    "spss.sav": _with_pyreadstat("write_sav"),
    "sas.xpt": _with_pyreadstat("write_xport"),
    "table.nc": _as_netcdf,
    "cdisc.json": _as_dataset_json,
}
ADJUSTED_FOR = ["age", "bmi", "site", "sex", "enrolled"]


@functools.cache
def random_cohort_and_its_pvalue():
    table, visits = people(seed=1)
    table["bmi"] = table["bmi"].mask(np.random.default_rng(1).random(len(table)) < 0.05)
    # Assigned as arrays, so that no rule of reading has a part in the expected result.
    named = table.assign(site="S" + table["site"].astype(str))
    arrays = {name: ("subject", named[name].to_numpy()) for name in ["arm", *ADJUSTED_FOR]}
    truth = xmed.from_dataframe(visits, **NAMES).assign(arrays)
    return table, visits, said(adjusted, truth, *ADJUSTED_FOR)[0].pvalue


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_adjusted_result_or_names_the_column(name, tmp_path, load):
    (table, visits, expected), names = random_cohort_and_its_pvalue(), ADJUSTED_FOR
    visits.to_csv(tmp_path / "visits.csv", index=False)
    WRITERS[name](visits.merge(table), str(whole := tmp_path / f"whole-{name}"))
    WRITERS[name](table, str(apart := tmp_path / name))
    for source, options in ((whole, {}), (tmp_path / "visits.csv", {"covariate_table": apart})):
        cohort, _ = said(load, source, "hb", ["arm", *names], **NAMES, **options)
        result, warned = said(adjusted, cohort, *names)
        if result.pvalue != pytest.approx(expected):
            assert any(each.startswith("'site' was adjusted for as an amount") for each in warned)
            result, _ = said(adjusted, cohort, *names, categorical="site")
        assert result.pvalue == pytest.approx(expected)


def test_a_warning_is_one_line_and_results_name_no_subject(write, tmp_path, monkeypatch):
    monkeypatch.setattr(reports, "_test_figures", lambda *_: [])  # they are slow to draw
    table = with_cell("age", "unknown").assign(id=lambda own: "P" + own["id"].astype(str))
    path = write(VISITS.assign(id="P" + VISITS["id"].astype(str)).merge(table).to_csv(index=False))
    options = [
        "--subject",
        "id",
        "--time",
        "day",
        "--value",
        "hb",
        "--covariate",
        "age",
        "--covariate",
        "arm",
    ]
    store = str(tmp_path / "store")
    ingested = CliRunner().invoke(
        main, ["ingest", str(path), store, *options, "--where", "id!=P77"]
    )
    warning, pointer = ingested.stderr.splitlines()
    assert warning == "Warning: 'age' has 'unknown' among its numbers, so it is kept as text."
    assert "xmed info" in pointer
    info = CliRunner().invoke(main, ["info", store]).stdout
    assert all(each in info for each in ("--text-values missing", "(subject P3)", "P77"))
    attrs = str(adjusted(xmed.open_cohort(store), where="id != P78").to_dataset().attrs)
    assert "--text-values missing" in attrs
    assert not any(each in attrs for each in ("P3", "P77", "P78"))
    report = tmp_path / "report.html"
    options = f"--value hb --group arm --method score --report {report} --where=ID!=P78"
    assert CliRunner().invoke(main, ["test", store, *options.split()]).exit_code == 0
    text = report.read_text()
    assert "ids not shown" in text
    assert not any(each in text for each in ("P3", "P77", "P78"))


def test_results_name_no_subject_by_its_other_ids():
    table = PEOPLE.assign(SUBJID="P" + PEOPLE["id"].astype(str))
    cohort, _ = said(cohort_of, table, where=["SUBJID not in P77, P777", "id not in 7777"])
    assert all(each in cohort.attrs["notes"] for each in ("P777", "7777"))
    attrs = str(adjusted(cohort, where="subjid != P78").to_dataset().attrs)
    assert "SUBJID not in (ids not shown)" in attrs
    assert not any(each in attrs for each in ("P77", "P78", "7777"))
