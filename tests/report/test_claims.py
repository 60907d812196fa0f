"""What a result claims, of which groups and at which times."""

import json

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from helpers import ROOT, cohort_of, run
from hypothesis import given
from hypothesis import strategies as st
from score_helpers import scored

import xmed
from xmed._cli.main import main
from xmed._screen.table import screen_table
from xmed._study.arithmetic.multiplicity import lasting_runs
from xmed._study.groups import default_reference

STORED = ROOT / "tests" / "stored"
ARMS = ["high", "low", "placebo"]


def visits(added, times=(0, 4, 12, 24, 52), n=240, arms=(False, True), seed=0):
    """A trial on a schedule, in which `added(arm, time)` is the treatment's effect."""
    rng, subject = np.random.default_rng(seed), np.arange(n).repeat(len(times))
    t, g = np.tile(times, n), np.array(arms)[subject % len(arms)]
    z = 0.7 * rng.normal(size=n)[subject] + 0.7 * rng.normal(size=len(t)) + added(g, t)
    return pd.DataFrame({"id": subject, "t": t, "z": z, "g": g})


def words(result):
    return " ".join(repr(result).split())


@pytest.fixture(scope="module")
def three_arms():
    """Only the last arm differs, so the first pair has nothing to show."""
    return visits(lambda g, t: 2.0 * (g == "placebo") * (t > 4), arms=ARMS)


def test_the_answer_comes_first_and_a_clean_run_counts_nothing_as_left_out():
    table = visits(lambda g, t: 1.0 * g)
    for result in (scored(table), run(table)):
        assert repr(result).split("\n\n")[1].startswith("There is evidence that")
        assert "between g = False and g = True" in words(result)
        assert "left out" not in words(result)
    assert "median" not in words(scored(table))


def test_intervals_and_words_cover_every_pair(three_arms):
    result = scored(three_arms)
    assert result.intervals == [(12, 52)]
    assert result.pairwise["intervals"].tolist() == [[], [(12, 52)], [(12, 52)]]
    assert [bool(each) for each in result.pairwise["differs_in"]] == [False, True, True]
    for arm in ("high", "low"):
        assert f"g = placebo is higher than g = {arm} by" in words(result)
    assert "g = high from g = placebo; g = low from g = placebo" in words(
        run(three_arms, n_resamples=99)
    )


def test_a_reference_is_subtracted_from_every_other_group(three_arms):
    every, result = scored(three_arms).pairwise, scored(three_arms, reference="Low")
    pairs = result.pairwise
    assert pairs[["first", "second"]].values.tolist() == [["high", "low"], ["placebo", "low"]]
    np.testing.assert_allclose(pairs["effect"], [every["effect"][0], -every["effect"][2]])
    assert pairs["effect_low"][1] == pytest.approx(-every["effect_high"][2])
    assert pairs["pvalue_holm"][1] == pytest.approx(2 * pairs["pvalue"][1], abs=0)
    assert (result.curves["effect_low"].sel(time=52)[1] > 0).item()
    legend = result.plot("effect")[0].axes.get_legend()
    assert "g = placebo minus g = low" in [each.get_text() for each in legend.get_texts()]
    plt.close("all")
    scope = {"xmed": xmed, "cohort": cohort_of(three_arms)}
    pd.testing.assert_frame_equal(eval(result.to_dataset().attrs["call"], scope).pairwise, pairs)
    with pytest.raises(xmed.InputError, match="Choose from: 'high', 'low', 'placebo'"):
        scored(three_arms, reference="none")


@pytest.mark.parametrize("reference", [None, *ARMS])
def test_a_screen_gives_what_the_test_gives(three_arms, reference):
    result = scored(three_arms, reference=reference)
    screen = xmed.screen(cohort_of(three_arms), group="g", method="score", reference=reference)
    row = screen_table(screen).iloc[0]
    assert row.index[-2:].tolist() == ["effect_pvalue", "differs_in"]
    assert row["differs_in"] == ", ".join(result.differs_in) != ""
    found = row[["effect", "effect_low", "effect_high", "effect_pvalue"]].tolist()
    expected = [result.effect, *result.effect_interval, result.effect_pvalue]
    assert found == pytest.approx(expected, abs=0, rel=1e-6)


def test_a_reference_may_be_one_of_several_doses():
    table = visits(lambda g, t: g, arms=(0, 0.5, 1))
    result = scored(table, reference="0")
    assert result._json_fields()["contrast"] == [0.5, 0]
    assert "Both pairs differ" in words(result)


def test_the_command_takes_a_reference_and_one_visit(tmp_path):
    table = visits(lambda g, t: g * t / 100)
    table.to_csv(tmp_path / "a.csv", index=False)
    options = "--subject id --time t --value z --group g --method score --domain 52,52 --json"
    arguments = ["test", str(tmp_path / "a.csv"), *options.split(), "--reference", "false"]
    content = json.loads(CliRunner().invoke(main, arguments).stdout)
    last = scored(table[table["t"] == 52])
    assert content["effect"] == pytest.approx(-last.effect)
    assert content["effect_pvalue"] == pytest.approx(last.effect_pvalue)
    assert content["differs_in"] == ["level"]
    assert [str(each) for each in content["contrast"]] == ["True", "False"]


def test_med_test_of_one_visit_sees_no_other():
    table = visits(lambda g, t: 3.0 * g * (t != 10), times=range(21), n=60)
    alone = run(table[table["t"] == 10])
    result = run(table, domain=(10, 10))
    assert (result.statistic, result.pvalue) == pytest.approx((alone.statistic, alone.pvalue))


def test_a_binary_outcome_is_described_in_risks():
    table = visits(lambda g, t: 0.8 * g).eval("z = 1.0 * (z > 0.5)")
    result, gap = scored(table), table.groupby("g")["z"].mean().diff().iloc[1]
    assert -2 * result.effect == pytest.approx(gap)
    assert f"higher in g = True than in g = False by {100 * gap:.1f} percentage" in words(result)
    assert "the effect is half the difference in risk" in words(result)


def test_the_words_say_who_is_higher_when_courses_cross():
    result = scored(visits(lambda g, t: g * np.where(t < 10, -1.0, 1.0)))
    assert result.intervals == [(0, 4), (12, 52)]
    when = "g = False is clearly higher at t 0 to 4, and g = True is clearly higher at t 12 to 52"
    assert when in words(result)


@pytest.mark.parametrize("options", [{}, {"bandwidth": 3}, {"grid": 200}])
def test_med_tests_intervals_run_from_one_scheduled_visit_to_another(options):
    table = visits(lambda g, t: 1.5 * g * (t >= 90), times=(0, 30, 90, 180, 365))
    [(start, stop)] = run(table, **options).intervals
    assert start in ((90,) if "bandwidth" in options else (0, 30, 90))
    assert stop == 365


@pytest.mark.parametrize("test", [scored, lambda table: run(table, n_resamples=199, bandwidth=0.9)])
def test_a_lasting_difference_is_one_stretch_and_two_brief_ones_are_two(test):
    steady = test(visits(lambda g, t: 0.45 * g, times=range(12), n=200, seed=1))
    assert (
        np.count_nonzero(np.diff(steady.curves["differs"].sel(time=range(12), method="nearest")))
        > 2
    )
    assert len(steady.intervals) == 1
    brief = test(visits(lambda g, t: 1.5 * g * np.isin(t, [1, 2, 9]), times=range(12)))
    assert brief.intervals == [(1, 2), (9, 9)]


@pytest.mark.parametrize(
    ("between", "expected"),
    [([1, 1], [(0, 3)]), ([0.9, 0.9], [(0, 0), (3, 3)]), ([3, -0.1], [(0, 0), (3, 3)])],
)
def test_a_stretch_runs_through_a_dip_to_half_its_lesser_end(between, expected):
    clear, size = np.array([True, False, False, True]), np.array([2, *between, 5])
    assert lasting_runs(clear, size, 0.5) == lasting_runs(clear, -size, 0.5) == expected


def test_a_visit_of_another_group_alone_does_not_break_a_pairs_stretch():
    table = visits(lambda g, t: 2.0 * (g == "high"), arms=ARMS).query("t != 12 or g == 'placebo'")
    assert scored(table).pairwise["intervals"].tolist() == [[(0, 52)], [(0, 4), (24, 52)], []]


@given(st.lists(st.tuples(st.booleans(), st.sampled_from([-2, -1, 0.1, 1, 3, np.nan])), min_size=1))
def test_stretches_hold_every_clear_time_end_at_such_and_keep_one_sign(points):
    clear, size = map(np.array, zip(*points, strict=True))
    clear &= ~np.isnan(size)
    held = np.zeros(len(clear), int)
    for start, stop in lasting_runs(clear, size, 0.5):
        assert clear[[start, stop]].all()
        assert (size[start : stop + 1] * size[start] > 0).all()
        held[start : stop + 1] += 1
    assert (held[clear] == 1).all()


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        ([True, False], 1),
        ([-1, 0, 1], 1),
        (["Active", "Control", "PLACEBO BID"], 2),
        (["Controlled release", "case", "controls"], 2),
        (["b", "a"], 0),
    ],
)
def test_the_default_reference_is_the_one_that_people_expect(labels, expected):
    assert default_reference(labels) == expected


def test_files_of_format_2_claim_only_what_they_can():
    result = xmed.open_result(STORED / "score-result-v2.nc")
    assert set(result.differs_in) <= {part for part, p in result.parts.items() if p <= 0.05}
    assert "median" not in words(result)
    assert "nan" not in words(result)
    screen = xr.load_dataset(STORED / "score-screen-v2.nc").isel(outcome=[0, 0, 0])
    pvalues = {"bh": [0.01, 0.01, 0.2], "level": [0.01, 0.5, 0.01], "shape": [0.01] * 3}
    screen = screen.assign({f"pvalue_{name}": ("outcome", p) for name, p in pvalues.items()})
    screen["pvalue_course"][:] = 1
    assert xmed.open_result(screen)["differs_in"].values.tolist() == ["level", "shape", ""]
    assert xmed.open_result(STORED / "result-v2.nc").intervals


@pytest.mark.parametrize("method", ["", "score-"])
def test_files_of_format_3(method, tmp_path):
    result = xmed.open_result(STORED / f"{method}result-v3.nc")
    screen = xmed.open_result(STORED / f"{method}screen-v3.nc")
    row = screen.sel(outcome="bili")
    assert row["statistic"].item() == pytest.approx(result.statistic)
    assert "informative visits" in row["caution"].item()
    assert result.intervals[0][0] == 0
    if method:
        assert row["differs_in"].item() == ", ".join(result.differs_in) != ""
        assert "status = 2 is higher than status = 0" in words(result)
    screen.xmed.to_table(tmp_path / "screen.csv")
    assert pd.read_csv(tmp_path / "screen.csv").columns[-1] == (
        "differs_in" if method else "caution"
    )
