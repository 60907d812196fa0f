"""For each modelling step that small cohorts leave unused, a cohort that needs it."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import run
from scipy import stats
from scipy.special import expit
from score_helpers import scored


def people(n, seed=0, covariates=("x",), visits=1):
    """Normal covariates and values, and a group for each by the toss of a coin."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.normal(size=(n, len(covariates))), columns=list(covariates))
    table = table.assign(id=range(n), g=rng.integers(0, 2, n)).loc[np.arange(n).repeat(visits)]
    return table.assign(t=rng.random(len(table)), z=rng.normal(size=len(table))), rng


def confounded(table, rng, risk):
    """One reading of each subject, where `risk` raises both the value and the odds of group 1."""
    return table.assign(t=0, g=1 * (rng.random(len(table)) < expit(risk)), z=table["z"] + risk)


def assert_adjusted_away(table, adjust):
    assert scored(table).pvalue < 1e-10
    result = scored(table, adjust=adjust)
    assert abs(result.effect) < 3 * result.effect_error


def attrs(result):
    return result.to_dataset().attrs


def test_a_factor_of_many_levels_is_adjusted_for_as_by_fixed_effects():
    table, rng = people(900)
    site = rng.integers(0, 15, 900)
    table = confounded(table, rng, np.sin(site) * 1.5).assign(site=site.astype(str))
    assert_adjusted_away(table, "site")
    centiles = table.assign(z=(table["z"].rank() - 0.5) / 900)
    expected = -smf.ols("z ~ g + site", centiles).fit().params["g"]
    assert scored(table, adjust="site").effect == pytest.approx(expected, abs=0.002)


@pytest.mark.parametrize(("n", "turns"), [(1200, 3), (10_000, 5)])
def test_a_covariates_bearing_may_change_more_often_in_a_larger_cohort(n, turns):
    table, _ = people(n)
    table["z"] += 4 * table["x"] * np.cos(turns * np.pi * table["t"])
    assert scored(table, adjust="x").effect_error < 0.7 * scored(table).effect_error


def test_the_products_that_are_kept_are_those_that_bear_on_the_group():
    names = list("abcdefuv")
    table, rng = people(700, covariates=names)
    risk = table.eval("u + v + 2 * u * v")
    assert_adjusted_away(confounded(table, rng, risk), names)


def test_a_larger_cohort_affords_a_number_more_bends():
    table, rng = people(4000)
    risk = 1.5 * np.cos(3 * np.pi * stats.norm.cdf(table["x"]))
    assert_adjusted_away(confounded(table, rng, risk), "x")


def test_terms_keep_to_one_for_twenty_subjects_or_clusters():
    table, _ = people(200, covariates="abcde")
    assert attrs(scored(table, adjust=list("abcde")))["n_terms"] == 10
    table, _ = people(900)
    table = table.assign(ward=table["id"] % 30, x=np.sin(table["id"] % 30))
    assert attrs(scored(table, adjust="x", cluster="ward"))["n_terms"] == 1


def test_a_cohort_larger_than_the_sample_is_balanced_whole_despite_a_mistyped_number():
    table, rng = people(15_000)
    table["sex"] = rng.choice(["f", "m"], 15_000)
    table = confounded(table, rng, table["x"] + (table["sex"] == "f"))
    plain = scored(table, adjust=["x", "sex"])
    assert plain.balance["after"].max() < 1e-3
    for subject in (9, 10, 11):  # the sample holds one in three
        mistyped = table.assign(x=table["x"].mask(table["id"] == subject, 1e40))
        result = scored(mistyped, adjust=["x", "sex"])
        assert result.balance.loc["sex", "after"] < 1e-3
        assert abs(result.effect - plain.effect) < 0.2 * plain.effect_error


def test_periods_grow_with_the_root_of_the_cohort():
    assert [attrs(scored(people(n)[0]))["n_periods"] for n in (100, 1600)] == [5, 20]


def test_the_band_has_no_more_degrees_of_freedom_than_the_smaller_group_has_subjects():
    table, _ = people(24)
    curves = scored(table.assign(t=0, g=table["id"] >= 6)).curves
    reach = (curves["effect_high"] - curves["effect_low"]) / (2 * curves["effect_error"])
    assert reach.item() > stats.t.isf(0.025, 6)


def test_no_effect_is_given_at_a_visit_that_one_subject_of_a_group_attended():
    table, _ = people(60, visits=3)
    table["t"] = np.tile([0, 1, 2], 60)
    lone = table["id"][table["g"] == 0].iloc[0]
    table = table[(table["t"] != 1) | (table["g"] == 1) | (table["id"] == lone)]
    assert scored(table).curves["effect"].dropna("time")["time"].values.tolist() == [0, 2]


def test_an_interval_stays_within_what_an_effect_can_be():
    table, _ = people(20)
    result = scored(table.assign(t=0, z=table["z"] - 99 * table["g"]))
    assert (result.effect, result.effect_interval[1]) == pytest.approx((0.5, 0.5))


def on_schedules(n, first, second):
    """Six visits each, at the times that each group's function makes of uniform ones."""
    table, _ = people(n, visits=6)
    return table.assign(t=np.where(table["g"] == 0, first(table["t"]), second(table["t"])))


def early_cluster(at):
    """Of six visits, one is at time 0, one at any time, and the others just before `at`."""
    return lambda t: np.choose(np.minimum(np.arange(len(t)) % 6, 2), [0, t, at - 0.01 * t])


@pytest.mark.parametrize(
    "table",
    [
        lambda: on_schedules(300, lambda t: t, lambda t: np.sin(np.pi * t / 2) ** 2),
        lambda: on_schedules(300, early_cluster(0.02), early_cluster(0.04)),
        lambda: on_schedules(1000, lambda t: t, lambda t: 0.05 + 0.95 * t),
    ],
    ids=["spread", "order", "late start"],
)
def test_the_design_check_sees_what_the_mean_time_does_not(table):
    result = run(table(), n_resamples=1).to_dataset()
    assert np.ptp(result["mean_visit_time"].values) < 0.04
    assert result.attrs["design"] == "visit times differ"


def test_a_pair_with_its_own_domain_is_still_weighted_by_its_subjects():
    table, _ = people(300, visits=6)
    table["g"] = table["id"] % 3
    table["t"] = table["t"] ** 3 * np.where(table["g"] == 0, 0.5, 1)
    table["z"] += 3 * (table["g"] == 1) * (table["t"] > 0.5)  # where few are seen
    by_subjects, by_time = (
        run(table, weighting=each, n_resamples=1).pairwise["statistic"][2]
        for each in ("subjects", "time")
    )
    assert by_subjects < by_time / 2
