"""The warnings of informative visits and of unlike baselines, and a trend for each pair."""

import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, cohort_of, quietly, run
from scipy import stats
from scipy.special import expit
from score_helpers import as_cohort, scored

import xmed
from xmed._study.arithmetic.biases import NextVisits, baseline_pvalues


def trial(n=400, seed=0, leaving=(-1.0, -3.0), pull=1.2, apart=0.0):
    """Five visits on a trend. After each but the first, a high value makes leaving likelier."""
    rng = np.random.default_rng(seed)
    g = np.arange(n) % 2
    own = 0.8 * rng.normal(size=(n, 1)) + 0.6 * rng.normal(size=(n, 5))
    leaves = rng.random(own.shape) < expit(
        np.take(leaving, g)[:, None] + np.take(np.resize(pull, 2), g)[:, None] * own
    )
    leaves[:, 0] = False
    subject, t = np.nonzero(leaves.cumsum(axis=1) == leaves)
    z = own[subject, t] + 2 * t + apart * g[subject]
    return pd.DataFrame({"id": subject, "t": t, "z": z, "g": g[subject]})


def recalled(n=200, seed=0):
    """Everyone has six visits, but in group 0 a high value brings the next one forward."""
    rng = np.random.default_rng(seed)
    z, g = rng.normal(size=(n, 6)), np.arange(n) % 2
    waits = rng.exponential(size=z.shape) * np.exp(-0.7 * z * (g == 0)[:, None])
    t = waits.cumsum(axis=1) - waits
    return pd.DataFrame(
        {"id": np.arange(n).repeat(6), "t": t.ravel(), "z": z.ravel(), "g": g.repeat(6)}
    )


def warns(result, words="xmed estimate"):
    return any(words in each for each in result.warnings)


@pytest.mark.parametrize("test", [scored, run])
@pytest.mark.parametrize(
    ("table", "expected"),
    [
        (trial(), True),
        (trial(leaving=(-2, -2), pull=(1, -1)), True),
        (recalled(), True),
        (trial(pull=0, apart=1), False),
        (trial(leaving=(-2, -2)), False),
    ],
    ids=["dropout", "opposite reasons", "recalled", "at random", "alike in both"],
)
def test_both_tests_warn_where_the_groups_visits_depend_differently_on_values(
    test, table, expected
):
    assert warns(test(table)) == expected
    assert warns(test(table.sample(frac=1, random_state=0))) == expected


@pytest.mark.parametrize("test", [scored, run])
def test_only_dropout_before_the_domains_end_matters(test):
    assert warns(test(trial(), domain=(4, 4)))
    assert not warns(test(trial(), domain=(0, 1)))


def test_a_steep_trend_short_follow_up_and_a_monitored_patient_raise_no_false_alarms():
    alarms = 0
    for seed in range(100):
        rng = np.random.default_rng(seed)
        subject = np.arange(100).repeat([5] * 99 + [500])
        times = rng.random(len(subject)) * np.where(subject % 2, 10, 6)
        values = (
            3 * times + np.append(rng.normal(size=99), 2.5)[subject] + rng.normal(size=len(times))
        )
        alarms += NextVisits.of(times, subject, subject % 2).differ_in_dependence(values[None])[0]
    assert alarms <= 3


def test_dropout_is_noticed_in_a_small_trial():
    """Comparing the groups' dependence alone notices it in about a quarter."""
    alarms = 0
    for seed in range(40):
        table = trial(150, seed)
        visits = NextVisits.of(*(table[name].to_numpy() for name in ("t", "id", "g")))
        alarms += visits.differ_in_dependence(table["z"].to_numpy()[None])[0]
    assert alarms >= 36


def test_outcomes_checked_together_are_checked_as_if_alone():
    table = recalled()
    visits = NextVisits.of(*(table[name].to_numpy() for name in ("t", "id", "g")))
    values = np.array([table["z"], np.zeros(len(table)), table["z"] > 0, table["z"][::-1]])
    assert visits.differ_in_dependence(values).tolist() == [True, False, True, False]


@pytest.mark.parametrize("options", [{"method": "score"}, {"n_resamples": 99, "rng": 0}])
def test_screens_warn_out_of_core_and_name_the_outcome(tmp_path, options):
    table = trial().assign(w=lambda table: np.sin(table.index**2))
    cohort_of(table).xmed.to_zarr(tmp_path / "a.zarr")
    with xmed.set_options(block_size=500):
        screen = quietly(xmed.screen, xmed.open_cohort(tmp_path / "a.zarr"), group="g", **options)
    assert screen["caution"].sel(outcome=["z", "w"]).values.tolist() == ["informative visits", ""]
    assert "For 1 of 2 outcomes ('z') dropout" in screen.attrs["warnings"]


def test_a_baseline_warns_only_if_it_is_adjusted_for_and_differs():
    words, apart = "started at the same value", trial(pull=0, apart=0.7)
    assert warns(scored(apart, adjust="baseline"), words)
    assert not warns(scored(apart), words)
    assert not warns(scored(trial(pull=0), adjust="baseline"), words)
    with pytest.warns(xmed.XmedWarning, match=words):
        screen = xmed.screen(as_cohort(apart), group="g", method="score", adjust="baseline")
    assert screen["caution"].item() == "baselines differ"


def test_the_baseline_check_is_kruskal_and_walliss_and_counts_a_cluster_once():
    rng, group = np.random.default_rng(0), np.arange(3000) % 3
    values = (rng.normal(size=3000) + 0.05 * group).round()
    expected = stats.kruskal(*(values[group == each] for each in range(3))).pvalue
    alone = baseline_pvalues(values[None], group)
    assert np.log(alone) == pytest.approx(np.log(expected), rel=0.03)
    copies = values.repeat(3)[None], group.repeat(3), np.arange(3000).repeat(3)
    assert baseline_pvalues(*copies) == pytest.approx(alone)


def brief_third_group(seed=0):
    """On a steep trend, group 1 is seen on schedule and group 2 only at first."""
    rng, subject = np.random.default_rng(seed), np.arange(150).repeat(6)
    u, g = rng.random(900), subject % 3
    t = np.choose(g, [10 * u, 2.5 * np.round(4 * u), 3 * u])
    return pd.DataFrame({"id": subject, "t": t, "z": 3 * t + rng.normal(size=900), "g": g})


def test_each_pair_has_its_own_trend():
    table = brief_third_group()
    first_pair = run(table, method="bootstrap").pairwise.iloc[0]
    assert abs(first_pair["effect_size"]) < 0.03
    steeper = table.assign(z=table["z"] + 50 * table["t"] * (table["g"] == 2))
    again = run(steeper, method="bootstrap").pairwise.iloc[0]
    assert again["statistic"] == pytest.approx(first_pair["statistic"])


def test_an_old_checkpoints_pairs_are_computed_again_with_their_own_trends(pbc_table, tmp_path):
    cohort = xmed.from_dataframe(
        pbc_table, subject="id", time="day", values="albumin", covariates="status"
    )
    folder = shutil.copytree(ROOT / "tests" / "stored" / "checkpoint-v2", tmp_path / "run")
    resumed = quietly(cohort.xmed.test, "albumin", "status", n_resamples=19, checkpoint=folder)
    fresh = quietly(cohort.xmed.test, "albumin", "status", n_resamples=19, rng=resumed.seed)
    pd.testing.assert_frame_equal(resumed.pairwise, fresh.pairwise)
