"""A score test's words, figures, reports and files, and the commands that give them."""

import json
import pickle
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from helpers import PBC, ROOT, quietly
from score_helpers import as_cohort, assert_same_answer, scored, study

import xmed
from xmed._cli.main import main

STORED = ROOT / "tests" / "stored"
HOSTILE = "<script>$x^\x1b[2J"


@pytest.fixture(scope="module")
def result():
    table = study(n=300, shift=-1).assign(g=lambda table: table["g"].map({0: "a", 1: "b"}))
    return scored(table, adjust=["age", "sex"])


@pytest.fixture(scope="module")
def ranking():
    table = study(n=300, shift=1).assign(w=lambda table: np.sin(table.index))
    return xmed.screen(as_cohort(table), group="g", method="score", adjust=["age", "sex"])


def words(result):
    return " ".join(repr(result).split())


def test_the_words_say_who_is_higher_and_by_how_much(result):
    low, high = (f"{-100 * end:.1f}" for end in result.effect_interval[::-1])
    size = f"{-100 * result.effect:.1f} centile points (of 100; 95% interval {low} to {high})"
    assert f"The level differs. On average g = b is higher than g = a by {size}" in words(result)
    assert "If the groups were not randomised, differences that were not adjusted for" in words(
        result
    )
    assert "course differs" not in words(result)


def test_the_words_for_no_finding_say_what_is_ruled_out():
    result = scored(study(n=300), adjust=["age", "sex"])
    low, high = (100 * end for end in result.effect_interval)
    assert "no clear evidence" in words(result)
    assert f"rules out that g = 0 is more than {high:.1f} centile points" in words(result)
    assert f"or more than {-low:.1f} lower" in words(result)


def test_the_words_place_a_changing_gap():
    table = study(n=600).eval("g = id % 2").eval("z = z + 2.5 * g * (t > 6)")
    result = scored(table, adjust="age")
    assert "The course differs" in words(result)
    assert [5 < start < 7 for start, _ in result.intervals] == [True]


def test_the_words_do_not_dwell_on_what_a_plain_shift_brings_with_it():
    cohort = xmed.simulate(10_000, 10_000, rng=0)
    in_x = (cohort["group"] == "x").values.repeat(cohort["rowsize"])
    result = xmed.score_test(cohort.assign(value=cohort["value"] + 0.3 * in_x), "value", "group")
    assert result.parts["shape"] < 0.001
    assert result.differs_in == ("level",)
    assert "but not clearly more than a shift would give" in words(result)
    assert "as in its spread" not in words(result)


def test_a_part_that_cannot_be_tested_says_so():
    result = scored(study(visits=(1, 2)).assign(t=0, z=lambda table: 1.0 * (table["z"] > 0)))
    assert result.parts == {"level": result.pvalue, "course": 1, "shape": 1}
    assert words(result).count("not tested") == 2
    assert len(result.plot().axes) == 3


@pytest.mark.parametrize("name", ["result.nc", "result.zarr"])
def test_results_and_screens_reopen_whole(result, ranking, tmp_path, name):
    result.save(tmp_path / name)
    reopened = xmed.open_result(tmp_path / name)
    xr.testing.assert_identical(reopened.to_dataset(), result.to_dataset())
    assert repr(reopened) == repr(pickle.loads(pickle.dumps(result))) == repr(result)
    ranking.xmed.to_zarr(tmp_path / "screen.zarr")
    xr.testing.assert_identical(xmed.open_result(tmp_path / "screen.zarr"), ranking)
    with pytest.raises(xmed.InputError, match="open_result"):
        xmed.Result(result.to_dataset())


def test_the_recorded_call_gives_the_result_again():
    cohort = as_cohort(study())
    result = scored(cohort, adjust="age", cluster="ward", domain=(1, 9), where="age < 63")
    again = quietly(eval, result.to_dataset().attrs["call"], {"xmed": xmed, "cohort": cohort})
    assert_same_answer(result, again)
    assert result.to_dataset()["n_subjects"].sum() <= (cohort["age"] < 63).sum() < 120


def test_stored_files_of_format_2(pbc, tmp_path):
    options = {"group": "sex", "adjust": ["trt", "baseline"]}
    stored = xmed.open_result(STORED / "score-result-v2.nc")
    assert_same_answer(stored, xmed.score_test(pbc, "bili", **options))
    stored.report(tmp_path / "result.html")
    screen = xmed.open_result(STORED / "score-screen-v2.nc")
    assert screen["pvalue"].sel(outcome="bili") == pytest.approx(stored.pvalue)
    screen.xmed.report(tmp_path / "screen.html")


def test_the_figures_show_the_results_numbers(result):
    assert len(result.plot().axes) == 4
    line, _, overall = result.plot("effect")
    np.testing.assert_array_equal(line.get_ydata(), result.curves["effect"])
    assert overall.get_ydata()[0] == result.effect
    before, after, _ = result.plot("balance")
    np.testing.assert_array_equal(before.get_offsets()[:, 0], result.balance["before"])
    np.testing.assert_array_equal(after.get_offsets()[:, 0], result.balance["after"])
    with pytest.raises(xmed.InputError, match="'effect'"):
        result.plot("energy")


def test_many_groups_and_lopsided_follow_up_are_drawn():
    table = study(n=300, n_groups=4).assign(t=lambda table: np.exp(table["t"]))
    result = scored(table)
    points, _ = result.plot("effect")
    assert sorted(points.get_offsets()[:, 0]) == sorted(result.pairwise["effect"])
    ax = result.plot("quantiles")[0].axes
    places = ax.xaxis.get_transform().transform(result.curves["time"].values)
    np.testing.assert_allclose(np.diff(places), 1)


def test_a_screens_forest_and_qq_plots(ranking):
    *points, bars = ranking.xmed.plot()
    drawn = np.concatenate([each.get_offsets()[:, 0] for each in points])
    np.testing.assert_array_equal(drawn, ranking["effect"])
    ends = np.array(bars.get_segments())[..., 0]
    np.testing.assert_array_equal(ends.T, [ranking["effect_low"], ranking["effect_high"]])
    *points, _ = ranking.xmed.plot(kind="qq")
    drawn = np.concatenate([each.get_offsets() for each in points])
    medians = [1 - 0.5**0.5, 0.5**0.5]  # of the smaller and the larger of two uniform numbers
    np.testing.assert_allclose(drawn, -np.log10(np.c_[medians, ranking["pvalue"]]))
    assert ranking.xmed.plot(kind="ranking")
    with pytest.raises(xmed.InputError, match="'forest'"):
        ranking.xmed.plot(kind="volcano")


def test_reports_keep_users_text_as_text(tmp_path):
    table = study(shift=1).assign(
        g=lambda table: table["g"].map({0: HOSTILE, 1: "b"}), sex=lambda t: HOSTILE + t["sex"]
    )
    cohort = as_cohort(table.rename(columns={"sex": HOSTILE}))
    result = scored(cohort, adjust=HOSTILE)
    result.report(tmp_path / "result.html")
    xmed.screen(cohort, group="g", method="score", adjust=HOSTILE).xmed.report(tmp_path / "s.html")
    pages = [(tmp_path / name).read_text() for name in ("result.html", "s.html")]
    assert [page.count("<img") for page in pages] == [5, 2]
    for page in (*pages, result._repr_html_()):
        assert "&lt;script&gt;" in page
        assert "<script" not in page
    assert not any("\x1b" in text for text in (*pages, repr(result)))
    assert all("not in Zhu and" in page for page in pages)


def command(name, *options):
    arguments = [name, str(PBC), "--subject", "id", "--time", "day", "--group", "sex", *options]
    return CliRunner().invoke(main, arguments)


def test_the_test_command(pbc, tmp_path):
    options = ["--value", "bili", "--method", "score", "--adjust", "trt", "--adjust", "baseline"]
    outcome = command("test", *options, "--json", "--save", str(tmp_path / "a.nc"))
    content = json.loads(outcome.stdout)
    expected = quietly(xmed.score_test, pbc, "bili", "sex", adjust=["trt", "baseline"])
    for name in ("statistic", "pvalue", "log10_pvalue", "parts", "effect", "effect_interval"):
        assert content[name] == pytest.approx(getattr(expected, name))
    later = pd.read_csv(PBC).query("day > 0")
    assert (content["n_subjects"], content["n_observations"]) == (later["id"].nunique(), len(later))
    assert [row["covariate"] for row in content["balance"]] == ["trt", "baseline"]
    assert "--seed" not in xmed.open_result(tmp_path / "a.nc").to_dataset().attrs["command"]
    blocks = [each for each in repr(expected).split("\n\n") if not each.startswith("Warning")]
    assert command("test", *options).stdout.strip() == "\n\n".join(blocks)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--method score --resamples 999", "(--resamples) does not apply"),
        ("--method score --seed 1", "(--seed) does not apply"),
        ("--method score --strata trt", "Give the covariate as adjust"),
        ("--method permutation --adjust age", "--method score"),
        ("--method permutation --cluster trt", "--method score"),
    ],
)
@pytest.mark.parametrize("name", ["test", "screen"])
def test_the_commands_refuse_the_other_tests_options(name, options, message):
    outcome = command(name, "--value", "bili", *options.split())
    assert outcome.exit_code == 2
    assert message in " ".join(outcome.stderr.split())


def test_the_screen_command_shows_labels(tmp_path):
    label = "Creatinine [Mass/volume] in Serum or Plasma by a long and tiresome method"
    table = study(shift=2).assign(code="LAB//50912//mg/dL")
    columns = {"subject": "id", "time": "t", "values": "z", "code": "code"}
    cohort = xmed.from_dataframe(table, **columns, covariates=["g", "age", "ward"])
    cohort["code_label"] = cohort["code_label"].copy(data=np.array([label], object))
    cohort.xmed.to_zarr(tmp_path / "c.zarr")
    options = f"screen {tmp_path / 'c.zarr'} --group g --method score --adjust age --cluster ward"
    shown = CliRunner().invoke(main, options.split()).stdout
    assert re.search(
        r"LAB//50912//mg/dL +120 +\+0\.\d+ \(.* level.* Creatinine .* Plasma\.\.\.\n", shown
    )
    [row] = json.loads(CliRunner().invoke(main, [*options.split(), "--json"]).stdout)["outcomes"]
    expected = xmed.score_test(cohort, label, "g", adjust="age", cluster="ward")
    assert (row["effect_low"], row["effect_high"]) == pytest.approx(expected.effect_interval)
