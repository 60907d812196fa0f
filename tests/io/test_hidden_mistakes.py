"""Ordinary exports that hide a mistake. Each gives its tidy table's answer, or says why not."""

import base64
import json
import shlex

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
from click.testing import CliRunner
from helpers import quietly

import xmed
from xmed._cli.main import main

USUAL = "--subject id --time week --value y --group arm"
ADAM = "--preset adam --time AVISITN --value LDL --group TRTP --adjust baseline"


def trial(seed=0, n=40):
    rng, table = np.random.default_rng(seed), pd.DataFrame({"id": np.arange(n).repeat(4)})
    table["week"], table["arm"] = np.tile([0, 4, 8, 12], n), np.where(table.id % 2, "b", "a")
    effect = 2 * (table.arm == "b") * (table.week > 0)
    table["y"] = (50 + 3 * rng.normal(size=n)[table.id] + rng.normal(size=4 * n) + effect).round(2)
    return table.assign(base=table.groupby("id").y.transform("first"))


def by_least_squares(table, *covariates):
    """With every visit attended, the average is that of the subjects' means."""
    each = table.assign(b=table.arm == "b").groupby("id")[["y", "b", *covariates]].mean()
    design = np.column_stack([each[["b", *covariates]], np.ones(len(each))])
    return pytest.approx(np.linalg.lstsq(design, each.y)[0][0], abs=1e-5)


def adjusted(table):
    return by_least_squares(table[table.week > 0], "base")


class Ran:
    def __init__(self, command):
        done = CliRunner().invoke(main, [*shlex.split(command), "--json"], catch_exceptions=False)
        self.said, self.json = done.stderr, None if done.exit_code else json.loads(done.stdout)

    @property
    def average(self):
        assert self.json, self.said
        return self.json["estimates"][0]["estimate"]


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def of(data, flags, command="estimate"):
        if isinstance(data, pd.DataFrame):
            data.to_csv(name := "data.csv", index=False)
        elif isinstance(data, xr.Dataset):
            data.to_netcdf(name := "data.nc")
        else:
            name = data
        return Ran(f"{command} {name} {flags}")

    return of


# --- Several readings at one time.


def test_ids_that_restart_in_each_arm(run):
    reused = trial().assign(id=lambda table: table.id // 2)
    refused = run(reused, f"{USUAL} --adjust baseline")
    assert refused.json is None and "--subject id --subject arm" in refused.said
    assert "no crossover" in run(reused, USUAL).said
    mended = run(reused, f"{USUAL} --subject arm --adjust baseline")
    assert mended.average == adjusted(trial()) and not mended.said


def test_two_eyes_have_a_baseline_each(run):
    eyes = trial().assign(eye=lambda t: np.where(t.id % 4 % 3, "L", "R"), id=lambda t: t.id // 2)
    assert "--cluster id" in run(eyes, f"{USUAL} --adjust baseline").said
    mended = run(eyes, f"{USUAL} --subject eye --cluster id --adjust baseline")
    assert mended.average == adjusted(trial())


def test_an_assay_in_two_panels(run):
    panels = [trial(seed).assign(assay="IL6", panel=f"p{seed}") for seed in (0, 1)]
    both, flags = pd.concat(panels).drop(columns="base"), "--code assay --code-value y --value IL6"
    flags += " --subject id --time week --group arm --adjust baseline"
    assert "--where 'panel = p" in run(both, flags).said
    one = run(both, f"{flags} --where 'panel = p1'")
    assert one.average == adjusted(panels[1]) and not one.said


@pytest.mark.parametrize("site", ["site", "trial", "study site"])
@pytest.mark.parametrize("where", ["", "--where 'arm in a,b'", "--where '{} != {}'"])
def test_ids_that_restart_at_many_numbered_sites(run, site, where):
    codes = {each: f"t{each}" if site == "trial" else each for each in range(100, 160)}
    table = pd.concat(trial(seed, 4).assign(**{site: code}) for seed, code in codes.items())
    said = " ".join(run(table, flags := f"{USUAL} {where.format(site, codes[101])}").said.split())
    assert f"differ in {site!r}" in said
    again = run(table, flags.replace("--subject id", said.split("give ")[-1].split(";")[0]))
    assert again.json["n_subjects"] >= 236 and not again.said


def test_ties_in_a_dask_frame_and_in_samples_of_a_dataset(tmp_path):
    import dask.dataframe as dd

    both = pd.concat([trial().assign(site="x"), trial(1).assign(site="y")], ignore_index=True)
    columns = {"subject": "id", "time": "week", "values": "y"}
    with pytest.warns(xmed.XmedWarning, match="differ in 'site'"):
        xmed.ingest(dd.from_pandas(both, npartitions=2), tmp_path / "a.zarr", **columns)
    with pytest.warns(xmed.XmedWarning, match="repeat another's subject and time"):
        xmed.from_xarray(xr.Dataset({n: ("obs", both[n].to_numpy()) for n in both}), **columns)


def test_replicates_and_a_few_retests_are_no_mistake(run):
    twice = pd.concat([trial(seed).assign(replicate=seed) for seed in (0, 1)]).drop(columns="base")
    retested = pd.concat([trial().assign(lab="x"), trial(1).assign(lab="y")[::40]])
    assert "pooled" not in run(twice, USUAL).said + run(retested, USUAL).said


def test_two_labels_that_read_as_one_time(run):
    labels = {0: "baseline", 4: "week_4", 8: "week_8", 12: "4_week_followup"}
    table, flags = trial().replace({"week": labels}), f"{USUAL} --adjust baseline"
    assert "'week_4', '4_week_followup' are read as one time" in run(table, flags).said
    mended = run(table, f"{flags} --visit-time 4_week_followup=12w")
    assert mended.average == adjusted(trial()) and not mended.said


def field(cells=3):
    values = np.random.default_rng(0).normal(size=(24, 6, cells))
    coords = {"member": range(24), "time": range(6), "g": ("member", np.arange(24) % 2)}
    return xr.Dataset({"v": (("member", "time", "lon"), values)}, coords)


def test_files_of_arrays_that_overlap(run):
    field().isel(time=slice(4)).to_netcdf("part1.nc")
    (field().isel(time=slice(3, None)) + 1).to_netcdf("part2.nc")
    assert "24 readings repeat" in run("'part*.nc'", "--group g --method score", "screen").said


# --- Baselines and visits.


def test_a_change_has_a_baseline_of_zeros(run):
    changes = trial().assign(y=lambda table: table.y - table.base)
    assert "adjusts for nothing" in run(changes, f"{USUAL} --adjust baseline").said
    assert run(changes, f"{USUAL} --baseline base").average == adjusted(trial())


@pytest.mark.parametrize("command", ["estimate", "test", "test --method asymptotic"])
def test_a_visit_that_is_the_baseline_is_left_out(run, command):
    found = run(trial().eval("week = week + 1"), f"{USUAL} --baseline base", command)
    assert "At time 1, every reading equals its baseline" in found.said
    assert found.json["n_observations"] == 120
    assert command != "estimate" or found.average == adjusted(trial())


def nearly_the_baseline():
    table = trial().eval("week = week + 1")
    screening = table.query("week == 1").eval("week = 0.5").eval("y = y + id % 3 - 1.5")
    score = table.assign(y=(table.y / 3).round().clip(15, 18))
    return {
        "rounded": table.round({"base": 1}),
        "one corrected": table.eval("base = base + (id == 3)"),
        "after a screening": pd.concat([screening, table]),
        "a score": score.assign(base=score.groupby("id").y.transform("first")),
    }


@pytest.mark.parametrize("kind", nearly_the_baseline())
@pytest.mark.parametrize("option", ["--baseline base", "--adjust base"])
def test_a_visit_that_is_nearly_the_baseline_is_named(run, kind, option):
    for command in ("estimate", "test"):
        found = run(nearly_the_baseline()[kind], f"{USUAL} {option}", command)
        assert "At time 1, nearly every reading equals 'base'" in found.said
    assert "equals" not in run("data.csv", f"{USUAL} {option} --domain 2,13").said


def test_an_outcome_that_seldom_changes_has_no_copied_visit(run):
    table = trial(n=400).query("week > 0")
    changed = np.random.default_rng(0).random(400)[table.id] < table.week / 150
    stages = table.assign(base=table.id % 4, y=table.id % 4 + changed)
    assert "equals" not in run(stages, f"{USUAL} --baseline base").said


def test_a_covariate_that_one_visit_lacks(run):
    table = trial().assign(bmi=lambda table: (20 + table.index % 7).where(table.week != 8))
    assert "40 readings were left out" in run(table, f"{USUAL} --adjust bmi").said


def test_a_covariate_that_is_asked_twice(run):
    table = trial().assign(bmi=lambda table: 20 + table.id % 7 + (table.week == 12) * table.id % 3)
    blanks = table.assign(bmi=table.bmi.where(table.week.isin([0, 12])))
    found = run(blanks, flags := f"{USUAL} --adjust baseline --adjust bmi")
    assert "blank at 80 readings" in found.said and found.json["n_observations"] == 120
    assert found.average == pytest.approx(run(table, flags).average)


def test_rounding_makes_no_new_visits_and_no_changing_exposure(run):
    table = trial().assign(start=lambda table: np.float32(40 + table.id * 0.77))
    table["week"] = (table.start + np.float32(table.week / 52)) - table.start
    assert table.week.nunique() > 4
    found = run(table.astype({"week": float}), USUAL)
    assert found.average == by_least_squares(table) and len(found.json["means"]) == 8

    weights = 60 + np.arange(len(table)) % 17 / 3
    blurred = trial().assign(dose=lambda table: (table.id / 7 * weights) / weights)
    assert blurred.dose.nunique() > 40
    flags = "--subject id --time week --value y --exposure dose"
    assert run(blurred, flags).json["n_subjects_changing"] == 0


def times_read(times):
    table = trial().assign(week=times)
    return np.unique(quietly(xmed.from_dataframe, table, subject="id", time="week").time)


def test_times_are_settled_despite_a_retest_or_a_few_decimals():
    table = trial()
    years, start = table.week / 48, np.float32(40 + table.id * 0.77)
    noisy = ((start + np.float32(years)) - start).astype(float)
    assert len(times_read(np.where(table.index == 2, noisy[1] + 1 / 365, noisy))) == 5
    assert len(times_read(years.where(table.id < 20, years.round(3)))) == 4


def test_times_that_truly_differ_are_kept():
    table = trial()
    assert len(times_read(np.where(table.index == 1, 0.02, 45 * table.week))) == 5
    assert len(times_read(1000 * table.week + table.id % 2)) == 8
    dates = pd.to_datetime([f"2001-0{month}-{day}" for month in (1, 2) for day in (14, 15, 16)])
    cohort = xmed.from_xarray(field().assign_coords(time=dates), origin="calendar")
    assert len(np.unique(cohort.time)) == 6
    julian = table.assign(day=2459000.5 + table.week / 25)
    columns = {"subject": "id", "time": "week", "covariates": "day"}
    assert quietly(xmed.from_dataframe, julian, **columns).day.dims == ("obs",)


def test_months_end_on_other_days_in_other_calendars(run):
    ends = pd.date_range("2001-01-31", periods=6, freq="ME")
    data = field().isel(lon=0)
    early = data.isel(member=slice(12)).assign_coords(time=ends.map(lambda d: d.replace(day=28)))
    both = xr.concat(
        [early, data.isel(member=slice(12, None)).assign_coords(time=ends)], "member", join="outer"
    )
    found = run(both, "--value v --group g --origin calendar")
    assert len(found.json["means"]) == 12
    assert found.average == pytest.approx(run(data, "--value v --group g").average)


def test_an_average_over_week_zero_says_so(run):
    table = trial().assign(y=lambda table: table.y - table.base + table.id % 5 / 2)
    assert "takes in week 0" in run(table, USUAL).json["finding"]
    assert "takes in" not in run(table, f"{USUAL} --adjust baseline").json["finding"]


# --- ADaM.


def adlb():
    names = {"id": "USUBJID", "arm": "TRTP", "week": "AVISITN", "y": "AVAL", "base": "BASE"}
    table = trial().rename(columns=names).eval("CHG = AVAL - BASE").eval("PCHG = 100 * CHG / BASE")
    flags = np.where(table.AVISITN == 0, "Y", "")
    own = {"PARAMCD": "LDL", "PARAM": "LDL (mg/dL)", "AVALU": "mg/dL", "DTYPE": ""}
    return table.assign(ADY=7 * table.AVISITN + 1, ABLFL=flags, **own)


def test_changes_are_adjusted_for_what_they_are_from(run):
    found = run(adlb(), f"{ADAM} --code-value CHG")
    assert found.average == adjusted(trial()) and "Change in LDL" in found.json["finding"]
    percent = run(adlb(), f"{ADAM} --code-value PCHG --baseline BASE")
    assert percent.average == adjusted(trial().assign(y=adlb().PCHG))
    assert "percentage points" in percent.json["finding"]


def test_visits_before_the_dose_copied_or_imputed_are_no_readings(run):
    first, last = adlb().query("AVISITN == 0"), adlb().query("AVISITN == 12")
    before = [adlb().replace({"ADY": {1: -14}}), first.assign(AVISITN=2, ABLFL="").eval("AVAL = 9")]
    copied = [adlb(), last.assign(AVISITN=99)]
    imputed = [adlb(), last.assign(AVISITN=16, ADY=113, DTYPE="NOCB").eval("AVAL = AVAL + 1")]
    named = [adlb(), last.assign(AVISITN=99, AVISIT="Last Post-Baseline")]
    extra = first.assign(AVISITN=1, ABLFL="").eval("AVAL = AVAL + 1")
    earlier, undosed = [adlb(), extra.assign(ADY=-7)], [adlb(), extra.assign(ATPT="PRE-DOSE")]
    for parts in (before, copied, imputed, named, earlier, undosed):
        assert run(pd.concat(parts), ADAM).average == adjusted(trial())


def test_an_end_of_treatment_that_is_a_copy_for_most(run):
    last = adlb().query("AVISITN == 12").assign(AVISITN=99)
    both = pd.concat([adlb(), last[10:], last[:10].assign(ADY=99).eval("AVAL = AVAL + 1")])
    assert run(both, ADAM).json["n_observations"] == 130


def test_visits_after_the_dose_on_its_own_day_are_readings(run):
    hours = adlb().assign(ADY=1)
    screened = hours.assign(
        ADY=hours.ADY.where(hours.AVISITN > 0, -14), ATPT=hours.AVISITN.map("{} h post-dose".format)
    )
    for table in (hours, screened):
        assert run(table, ADAM).average == adjusted(trial())


def test_scores_that_happen_to_agree_on_one_day_are_no_copies(run):
    scores = adlb().assign(AVAL=lambda t: (t.AVAL / 2).round(), ADY=lambda t: 1 + (t.AVISITN > 0))
    assert run(scores, ADAM).json["n_observations"] == 120


# --- Attributes of arrays.


def n_readings(data):
    return int(quietly(xmed.from_xarray, data).v.count())


def test_a_valid_range_holds_only_while_it_describes_the_values(tmp_path):
    data = field() + 280
    data.v[:7, 0, 0], data.v.attrs = 1000 + np.arange(7), {"valid_range": [200, 330]}
    data.to_netcdf(path := tmp_path / "a.nc")
    for chunks in (None, {}):
        with xr.open_dataset(path, chunks=chunks) as opened:
            assert n_readings(opened) == data.v.size - 7
            anomalies = (opened - opened.mean("member")).v.assign_attrs(opened.v.attrs)
            with pytest.warns(xmed.XmedWarning, match="range of 'v' was not applied"):
                assert xmed.from_xarray(anomalies).v.count() == data.v.size


def test_a_range_holds_whatever_opened_it_but_not_after_arithmetic_in_place(tmp_path):
    data = field() + 280
    data.v[:7, 0, 0], data.v.attrs = 1000 + np.arange(7), {"valid_range": [200, 330]}
    data.to_zarr(tmp_path / "a.zarr", consolidated=False)
    opened = xr.open_zarr(tmp_path / "a.zarr", consolidated=False).load()
    assert n_readings(opened) == data.v.size - 7
    opened["v"] -= 273.15
    assert n_readings(opened) == data.v.size


def test_a_cut_file_that_xarray_opened_is_refused(tmp_path):
    field().to_netcdf(path := tmp_path / "a.nc", format="NETCDF3_CLASSIC")
    path.write_bytes(path.read_bytes()[:-40])
    with xr.open_dataset(path) as opened, pytest.raises(xmed.InputError, match="cut short"):
        xmed.from_xarray(opened)


def test_a_packed_range_after_masking_and_the_first_files_range_after_joining(tmp_path):
    data = field() + 280
    packing = {"dtype": "int16", "scale_factor": 0.001, "add_offset": 280.0, "_FillValue": -32768}
    data.v.attrs["valid_range"] = np.int16([-9000, 9000])
    data.to_netcdf(tmp_path / "packed.nc", encoding={"v": packing})
    with xr.open_dataset(tmp_path / "packed.nc") as opened:
        assert n_readings(opened.where(opened.time > 0)) == data.v.size * 5 / 6
    for at in (0, 1):
        part = field().assign_coords(time=6 * at + np.arange(6)) + 100 * at
        part.v.attrs = {"valid_range": [100 * at - 9, 100 * at + 9]}
        part.to_netcdf(tmp_path / f"part{at}.nc")
    with xr.open_mfdataset(str(tmp_path / "part*.nc")) as joined:
        assert n_readings(joined) == 2 * data.v.size


def test_flags_are_levels(run):
    cover = np.int8([1, 2, 3])[np.arange(24) * 5 % 7 % 3]
    flags = {"flag_values": np.int8([1, 2, 3]), "flag_meanings": "sea forest ice"}
    data, options = field().isel(lon=0), "--value v --group g --adjust cover"
    found = run(data.assign(cover=("member", cover, flags)), options)
    as_text = run(data.assign(cover=("member", [f"level {each}" for each in cover])), options)
    assert found.average == pytest.approx(as_text.average)
    assert found.average != pytest.approx(
        run(data.assign(cover=("member", cover)), options).average
    )


def test_an_amount_with_a_flag_is_still_an_amount(run):
    data, age = field().isel(lon=0), 20 + 1.7 * np.arange(24)
    flagged = data.assign(age=("member", age, {"flag_values": [-1.0], "flag_meanings": "unknown"}))
    options = "--value v --group g --adjust age"
    assert run(flagged, options).average == run(data.assign(age=("member", age)), options).average


def test_a_group_that_is_passed_over_is_named(run):
    field().isel(lon=0).to_netcdf("a.nc")
    field().to_netcdf("a.nc", mode="a", group="site2")
    assert "'/site2'" in run("a.nc", "--value v --group g").said


@pytest.mark.parametrize(
    ("start", "span", "kept"),
    [
        (0, "-60:60", {300, 0, 60}),
        (-180, "120:240", {120, -180, -120}),
        (-180, "120:-120", {120, -180, -120}),
        (-180, "0:-120", {0, -60, -120}),
        (0, "360:0", {0, 60, 120, 180, 240, 300}),
        (0, "-inf:60", {0, 60}),
    ],
)
def test_longitudes_wrap(run, start, span, kept):
    data = field(6).assign_coords(lon=start + 60.0 * np.arange(6))
    found = run(data, f"--group g --method estimate --select lon={span}", "screen")
    assert {each["lon"] for each in found.json["outcomes"]} == kept


def test_members_on_one_clock_are_not_given_a_zero_each_in_silence():
    data = field().isel(lon=0)
    late = data.where((data.g == 0) | (data.time > 1))
    with pytest.warns(xmed.XmedWarning, match="share a clock but start at different times"):
        xmed.from_xarray(late, origin="first")


# --- Other files.


def test_qiimes_comments(run, write):
    table = trial().rename_axis("sample-id").reset_index()
    head, *rows = table.to_csv(sep="\t", index=False).splitlines()
    lines = [head, "#q2:types" + "\tnumeric" * 5, *rows, "#bad\t1\t16\tb\t999\t1"]
    found = run(write("\n".join(lines), "meta.tsv"), f"{USUAL} --adjust baseline")
    assert found.average == adjusted(trial())


def test_a_matrix_is_joined_to_its_sample_sheet(run):
    table = trial().rename_axis("sample").reset_index()
    table.drop(columns=["y", "base"]).sample(frac=1, random_state=0).to_csv("s.csv", index=False)
    flags = f"{USUAL} --adjust baseline --covariate-table s.csv --covariate-key sample"
    assert run(table[["sample", "y"]], flags).average == adjusted(trial())
    table[:0].to_csv("s.csv", index=False)
    assert "has no rows" in run("data.csv", flags).said


def test_the_arm_is_taken_from_a_redcap_event(run):
    table = trial()
    table["event"] = "week_" + table.week.astype(str) + np.where(table.id % 2, "_arm_2", "_arm_1")
    flags = "--subject id --value y --time event --group event --adjust baseline"
    assert run(table[["id", "event", "y"]], flags).average == adjusted(trial())
    table["event"] = [f"Week {w} (Arm {1 + i % 2}: Dose)" for i, w in table[["id", "week"]].values]
    assert run(table[["id", "event", "y"]], flags).average == adjusted(trial())


def test_a_bare_nan_in_json_is_missing(run, write):
    table = trial().assign(site=lambda t: t.id.map(lambda i: np.nan if i < 4 else "xyz"[i % 3]))
    kinds = {"arm": "string", "site": "string"}
    columns = [{"name": name, "dataType": kinds.get(name, "float")} for name in table]
    content = {"datasetJSONVersion": "1.1.0", "records": len(table), "columns": columns}
    path = write(json.dumps(content | {"rows": table.values.tolist()}), "d.json")
    assert run(path, f"{USUAL} --adjust site").json["n_subjects"] == 36


def test_numbers_that_r_has_yet_to_print(tmp_path, load):
    """R saved site = as.character(c(100000L, NA, 7L)) and dose = as.character(c(0.5, NA, 2))."""
    saved = (
        "H4sIAAAAAAAAA4vgYmBgYGZgYWVmYGYFMhlYQ0PcdC2AYsIgDhC/A2ImIGZkYGHgBNJ8yfm5BYnJJfGZeSXFqYVo"
        "sixJicWpUDFesDiE/gfSCbLKgYMBDOw/oNLIahhwA7A8TI8DVBBmJhbX8qekpqUWFaWmxBeXFGXmpUOkmf6jOVEA"
        "aj1MjJmBsW1BA8RIdiR1MGdCrWH+T4R5ECc/gGiuBzudfRHM6ZhmsyA7nzUvMTe1GGogK1SQKTMFymIsgTEqYeFf"
        "nFmSCmOn5IPiAsVAzqL8cj2YoSCbmUC+/P///190m5NzEothNsMEuVISSxL10oqA+kGOBQBeFIMUPQIAAA=="
    )
    (path := tmp_path / "a.rds").write_bytes(base64.b64decode(saved))
    cohort = quietly(load, path, "y", subject="id", time="t", covariates=["site", "dose"])
    assert cohort["site"].values.tolist() == ["100000", "", "7"]
    assert cohort["dose"].values.tolist() == ["0.5", "", "2"]


def test_an_empty_time_column_is_named(run):
    assert "Column 'week' is empty" in run(trial().assign(week=None), USUAL).said


@pytest.mark.parametrize("text", [pa.string(), pa.large_string(), "view", "dictionary"])
def test_anything_with_an_arrow_stream_is_a_table(text):
    table = pa.Table.from_pandas(trial())
    if text == "view" and not hasattr(pa, "string_view"):
        pytest.skip("this pyarrow has no string views")
    kind = {"view": pa.string_view(), "dictionary": pa.dictionary(pa.int32(), pa.string())}
    table = table.set_column(2, "arm", pa.array(trial().arm.tolist(), kind.get(text, text)))

    class Frame:
        def __arrow_c_stream__(self, requested_schema=None):
            return table.__arrow_c_stream__(requested_schema)

    columns = {"subject": "id", "time": "week", "values": "y", "covariates": "arm"}
    found, expected = (xmed.from_dataframe(each, **columns) for each in (Frame(), trial()))
    xr.testing.assert_equal(found, expected)


def test_the_types_of_polars_and_of_databases():
    table, columns = trial(), {"subject": "id", "time": "week", "values": "y", "covariates": "arm"}
    labels = pa.array(["a", "b"], getattr(pa, "string_view", pa.string)())
    own = {
        "arm": pa.DictionaryArray.from_arrays(pa.array(table.id % 2, pa.uint32()), labels),
        "week": pa.array([(0, 7 * each, 0) for each in table.week], pa.month_day_nano_interval()),
    }
    found = xmed.from_dataframe(pa.table({"id": table.id, "y": table.y, **own}), **columns)
    assert found.time.values.tolist() == (7 * table.week).tolist()
    assert found.arm.values.tolist() == ["a", "b"] * 20
    with pytest.raises(xmed.InputError, match="as a table"):
        xmed.from_dataframe(pa.chunked_array([[1, 2]]), **columns)
