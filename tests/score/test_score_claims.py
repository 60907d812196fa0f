"""The score test's effect and claims on steep trends, ties, shifts and thousands of levels."""

import re

import literal_score
import numpy as np
import pandas as pd
import pytest
from helpers import quietly
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit
from score_helpers import as_cohort, assert_same_answer, scored, study

import xmed
from xmed._score.arithmetic.periods import Periods
from xmed._score.arithmetic.ranks import Support, Trend

SKEWED_SHIFT = "exp(z) - 3 + 1.5 * first"


def followed(n, seed=0, share=0.5, visits=5):
    """Standard normal readings over ten years, and `first` as 1 in group 0."""
    rng, ids = np.random.default_rng(seed), np.arange(n).repeat(visits)
    z = rng.normal(0, 0.8, n)[ids] + rng.normal(0, 0.6, len(ids))
    first = 1 * (ids < share * n)
    table = {"id": ids, "t": 10 * rng.random(len(ids)), "z": z, "g": 1 - first, "first": first}
    return pd.DataFrame(table)


def of(table, values, **options):
    return scored(table.assign(z=table.eval(values) * 1.0), **options)


def scale_of(result):
    return result.to_dataset().attrs["detrended"]


@pytest.mark.parametrize(
    ("values", "scale"),
    [
        ("z + first + 3 * t + 9", "plain"),
        ("z + first - 40 * exp(-t / 2)", "plain"),
        ("z + first + 4 * sin(2.5 * t)", "plain"),
        ("exp(z + first + 3 * t)", "log"),
        ("floor(4 * (z + first + 3 * t))", "plain"),
        ("1e200 * (z + first + 3 * t)", "plain"),
    ],
)
def test_a_steep_trend_leaves_the_effect_as_it_was(values, scale):
    table = followed(150)
    flat, steep = of(table, "z + first"), of(table, values)
    assert (scale_of(flat), scale_of(steep)) == ("", scale)
    assert steep.effect == pytest.approx(flat.effect, abs=0.3 * flat.effect_error)


def test_late_visits_on_a_steep_curve_are_no_difference():
    table = followed(6000, visits=3)
    delay = np.random.default_rng(1).exponential(0.1 + 0.4 * table["first"])
    table["t"] = table.index % 3 * 6 + delay
    assert of(table, "z - 200 * exp(-t / 4)").pvalue > 0.001


@pytest.mark.parametrize("cuts", [[7], [10, 14], [2, 7, 12, 17]])
def test_late_visits_are_no_difference_on_a_coarse_scale(cuts):
    rng, table = np.random.default_rng(1), followed(900, visits=3)
    table["t"] = table.index % 3 * 6 + rng.exponential(0.1 + 0.4 * table["first"])
    table["z"] = np.digitize(table.eval("z + 20 - 20 * exp(-t / 4)"), cuts)
    result = scored(table)
    assert result.pvalue > 0.001
    with xmed.set_options(block_size=700):
        assert_same_answer(result, scored(table))
    both = as_cohort(table.assign(w=np.sin(table.index)))
    screen = quietly(xmed.screen, both, ["w", "z"], "g", method="score")
    assert screen["pvalue"].sel(outcome="z") == pytest.approx(result.pvalue)


def test_only_long_periods_are_split():
    times = np.append(np.linspace(0, 1, 80), np.linspace(1.1, 10, 20))
    periods = Periods.of(times, np.ones(100), 100)
    slots = periods.slots(times)
    split = periods.with_long_ones_split(np.bincount(slots, minlength=201))
    assert np.bincount(periods.of_slot[slots]).tolist() == [20] * 5
    assert np.bincount(split.of_slot[slots]).tolist() == [20, 20, 20, 20, 5, 5, 5, 5]


def test_a_period_is_split_at_a_wide_gap():
    times = np.append(np.linspace(0, 4, 50), np.linspace(6, 10, 50))
    periods = Periods.of(times, np.ones(100), 100)
    slots = periods.slots(times)
    split = periods.with_long_ones_split(np.bincount(slots, minlength=201))
    assert np.bincount(split.of_slot[slots]).tolist() == [20, 20, 10, 10, 20, 20]


def test_a_few_fill_values_do_not_choose_the_trends_scale():
    table = followed(200).eval("z = exp(z + 3 * t)")
    table.loc[::40, "z"] = 1e270
    assert scale_of(scored(table)) == "log"


@pytest.mark.parametrize("cuts", [[15], np.arange(10) * 3])
def test_binary_and_ordinal_outcomes_are_ranked_as_they_are(cuts):
    table = followed(100)
    table["z"] = np.digitize(table.eval("z + first + 3 * t"), cuts)
    result = scored(table)
    assert scale_of(result) == ""
    assert result.effect == pytest.approx(literal_score.score_test(table)["effect"])


@pytest.mark.parametrize(
    "recorded", [np.copy, lambda z: z.round(1), lambda z: np.exp(z / 9).round(1)]
)
def test_taking_out_a_trend_keeps_ties_tied(recorded):
    table = followed(200)
    times, period = table["t"].to_numpy(), (table["t"] // 2).to_numpy(int)
    values = recorded(table.eval("3 * z + 3 * t").to_numpy().clip(4, 27))
    trend = Trend.of(times, values, np.ones(len(times)), period, Support.of(values))
    moved = trend.removed(times, period, values)
    assert abs(np.corrcoef(moved[period == 2], times[period == 2])[0, 1]) < 0.15
    assert (moved[values == values.min()] == moved.min()).all()
    assert (moved[values == values.max()] == moved.max()).all()
    assert len(np.unique(moved)) <= len(np.unique(values)) + 2


def test_a_steep_trend_in_values_that_are_nearly_all_at_a_bound():
    table = followed(100)
    table["z"] = np.where(table["t"] < 5.1, 0, np.where(table["t"] < 5.4, table["t"], 9))
    assert 0.001 < scored(table).pvalue <= 1


def test_a_steep_trend_in_the_largest_numbers_does_not_overflow():
    assert of(followed(100), "8e306 * (z + 2 * first + 3 * t - 17)").effect > 0


def test_a_monitored_subject_does_not_set_the_centiles():
    table = followed(200).eval("z = z + first / 2")
    rng = np.random.default_rng(1)
    dense = table.loc[[999] * 1000].assign(t=10 * rng.random(1000), z=rng.normal(2, 0.6, 1000))
    without, result = scored(table), scored(pd.concat([table, dense]))
    assert result.effect == pytest.approx(without.effect, abs=0.4 * without.effect_error)


@pytest.mark.parametrize(
    "values",
    [
        "z + 1.5 * first",
        "exp(z + 1.5 * first + t)",
        "z + 40 * first + t",
        "exp(z) + first",
        "floor(z + 1.5 * first)",
        "floor(20 * exp(z / 3 + first / 2))",
    ],
)
def test_a_shift_is_no_course_or_shape(values):
    result = of(followed(1500, share=0.2), values)
    assert result.parts["shape"] < 1e-6
    assert result.differs_in == ("level",)


def test_shifts_of_three_groups_and_after_adjustment_are_no_course_or_shape():
    table = study(n=1500, n_groups=3)
    result = of(table, "z + g * g", adjust=["age", "sex"], cluster="ward")
    assert result.parts["shape"] < 1e-6
    assert result.differs_in == ("level",)


def test_a_fitted_shift_of_skewed_values_seldom_leaves_a_shape():
    """The shift's own error moves the shape's scores, which their variance must allow for."""
    found = [of(followed(200, seed, 0.3), SKEWED_SHIFT).differs_in for seed in range(50)]
    assert sum("shape" in each for each in found) <= stats.binom.isf(0.05, 50, 0.05)


def test_a_shape_is_not_claimed_if_the_best_fitting_shift_explains_it():
    """One of the few cohorts in which the shift that levels the groups still leaves a shape."""
    assert of(followed(200, 25, 0.3), SKEWED_SHIFT).differs_in == ("level",)


@pytest.mark.parametrize(
    ("values", "parts"),
    [
        ("z * (1 + 0.4 * first) + first", ("level", "shape")),
        ("exp(z * (1 + 0.4 * first) + first)", ("level", "shape")),
        ("z + first * (0.8 + 0.04 * t)", ("level", "course")),
        ("exp(z) - 5 + first * 0.2 * t", ("level", "course")),
        ("z * (1 + 0.4 * first) + first * 0.2 * t", ("level", "course", "shape")),
        ("z + first * 0.2 * t > 1", ("level", "course")),
    ],
)
def test_what_no_shift_explains_is_claimed(values, parts):
    assert of(followed(1500), values).differs_in == parts


@settings(max_examples=25)
@given(st.integers(0, 10_000), st.floats(0.3, 1.2), st.sampled_from(["z", "z > 1.5", "z < 1.5"]))
def test_the_effects_pvalue_agrees_with_its_interval(seed, shift, values):
    result = of(followed(80, seed, share=0.15).eval(f"z = z + {shift} * first"), values)
    low, high = result.effect_interval
    assert (result.effect_pvalue < 0.05) == (low > 0 or high < 0)


def test_the_effect_is_followed_only_while_both_groups_are_seen():
    table = study(n=400, shift=2)
    ends_early = scored(table.query("g == 0 or t < 3"), adjust="age")
    known = ends_early.curves["effect"].dropna("time")["time"]
    assert 0 < len(known) == (ends_early.curves["time"] < 3).sum()
    said = re.search(r"to (\S+), so this says nothing", " ".join(repr(ends_early).split()))
    assert float(said[1]) == pytest.approx(3, abs=0.05)
    assert "other times" not in " ".join(repr(scored(followed(100))).split())
    skips = scored(table.assign(t=table["t"] // 2).query("g == 0 or t != 2"), adjust="age")
    assert skips.curves["effect"].dropna("time")["time"].values.tolist() == [0, 1, 3]
    assert scored(table.assign(t=table["t"] // 2), domain=(2, 2)).intervals == [(2, 2)]


def in_practices(n, count, visits):
    table, rng = followed(n, visits=visits), np.random.default_rng(1)
    practice, male = rng.permutation(n) % count, rng.random(n) < 0.4
    risk = rng.normal(size=count)[practice] + male
    of_subjects = {"practice": practice.astype(str), "male": male, "g": rng.random(n) < expit(risk)}
    table = table.assign(**{name: each[table["id"]] for name, each in of_subjects.items()})
    return table.assign(z=table["z"] + risk[table["id"]])


def test_an_absorbed_factor_gives_what_its_columns_would():
    table = in_practices(840, 210, 2)
    people = table.groupby("id").first()
    terms = np.column_stack([people["male"], pd.get_dummies(people["practice"])]).astype(float)
    expected = literal_score.score_test(table, terms, [211, 1])
    result = scored(table, adjust=["male", "practice"])
    assert result.effect == pytest.approx(expected["effect"], rel=1e-4)
    # Its leverage is taken to add to the others'.
    assert result.effect_error == pytest.approx(expected["error"], rel=0.01)
    assert list(result.parts.values()) == pytest.approx(expected["parts"], rel=0.05)


def test_thousands_of_levels_are_adjusted_for():
    table = in_practices(12_000, 2000, 1)
    assert scored(table).pvalue < 1e-100
    result = scored(table, adjust=["practice", "male"])
    assert result.pvalue > 0.001
    assert result.warnings == []
    with pytest.raises(xmed.InputError, match="'practice' all but decides"):
        scored(table.assign(g=table["practice"] < "2"), adjust=["male", "practice"])


def test_a_store_in_blocks_and_a_screen_give_the_same(tmp_path):
    table = in_practices(1500, 250, 4).eval("z = floor(3 * (z + 2 * g + 3 * t))")
    cohort = quietly(as_cohort, pd.concat([table, table.loc[[0] * 50].eval("z = z + 5")]))
    expected = scored(cohort, adjust="practice")
    assert scale_of(expected) == "plain"
    assert expected.parts["shape"] < 0.05
    cohort.xmed.to_zarr(tmp_path / "cohort.zarr")
    with xmed.set_options(block_size=1300, scratch=tmp_path / "scratch"):
        stored = xmed.open_cohort(tmp_path / "cohort.zarr")
        result = scored(stored, adjust="practice")
        row = quietly(xmed.screen, stored, "z", "g", method="score", adjust="practice").isel(
            outcome=0
        )
    assert_same_answer(expected, result)
    assert result.differs_in == expected.differs_in == (row["differs_in"].item(),)
    assert row["effect"] == pytest.approx(expected.effect)
    assert not list((tmp_path / "scratch").iterdir())
