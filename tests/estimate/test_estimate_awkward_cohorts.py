"""Cohorts that the usual model gets wrong: unlike arms, a small skewed group, deaths and spikes."""

import numpy as np
import pandas as pd
import pytest
from estimate_helpers import (
    as_cohort,
    assert_same_findings,
    cautions,
    findings,
    irregular_study,
    numbers,
)
from helpers import ROOT, quietly
from literal_estimate import Literal, dummies, unstructured
from scipy import stats
from scipy.special import expit

import xmed


def unlike_arms(n, correlations=(0.1, 0.9), leaving=2.0, n_visits=4):
    """No effect. Readings hang together more in one arm, and both leave after high ones."""
    rng, arm = np.random.default_rng(0), np.arange(n) % 2
    shared = np.array(correlations)[arm, None]
    z = shared**0.5 * rng.normal(size=(n, 1)) + (1 - shared) ** 0.5 * rng.normal(size=(n, n_visits))
    leaves = (rng.random(z.shape) < expit(leaving * z - 1.5)) & (np.arange(n_visits) > 0)
    subject, visit = np.nonzero(leaves.cumsum(axis=1) == leaves)
    return pd.DataFrame(
        {"id": subject, "t": 1.0 * visit, "z": z[subject, visit], "g": arm[subject]}
    )


def test_a_covariance_for_each_arm_is_the_literal_one():
    table = unlike_arms(120, n_visits=3)
    found = findings(table)
    one, start, _ = unstructured(table)
    treated, visits = table[["g"]].to_numpy(), dummies(table["t"])
    each = lambda at: one(at[:6]) * (1 - treated) + one(at[6:]) * treated  # noqa: E731
    design = np.hstack([visits * treated, visits])
    literal = Literal(design, table["z"], (each, np.tile(start, 2), lambda _: 0), table["id"])
    covariance = literal.sandwich() + literal.wobble()
    expected = [literal.summary(contrast, covariance) for contrast in np.eye(6)[:3]]
    assert found.model.covariance_by_group
    np.testing.assert_allclose(
        numbers(found, ("estimate", "error", "df"))[2:], expected, 1e-3, 1e-4
    )


@pytest.mark.parametrize("jitter", [0, 0.4])
def test_unlike_arms_that_lose_subjects_are_not_found_to_differ(jitter):
    table = unlike_arms(12_000, (0.3, 0.8), 1.2, 5).sort_values(["g", "id", "t"])
    table["t"] += (table["t"] > 0) * np.random.default_rng(1).uniform(-jitter, jitter, len(table))
    found = findings(table, adjust="baseline")
    assert abs(found.rows[0].estimate) < 2.5 * found.rows[0].error < 0.04
    with xmed.set_options(block_size=5000):  # most blocks then have only one arm
        assert_same_findings(found, findings(table, adjust="baseline"))


@pytest.mark.parametrize("options", [{"leaving": 0}, {"correlations": (0.5, 0.5)}])
def test_one_covariance_stays_unless_the_arms_differ_and_dropout_follows_the_values(options):
    assert not findings(unlike_arms(600, **options)).model.covariance_by_group


def test_an_analysis_plan_keeps_its_one_covariance_and_is_warned():
    found = findings(unlike_arms(600), terms="linear")
    assert not found.model.covariance_by_group and "unlike covariances" in cautions(found)


def test_a_covariance_for_each_group_leaves_the_answer_about_the_overlap():
    table, rng = unlike_arms(6000), np.random.default_rng(1)
    frail = (rng.random(6000) < np.where(np.arange(6000) % 2, 0.85, 0.15))[table["id"]]
    table = table.assign(frail=frail, z=table["z"] * (1 + 2 * table["g"]) + 2 * table["g"] * frail)
    found = findings(table, adjust="frail")
    assert found.model.covariance_by_group and found.rows[0].low < 1 < found.rows[0].high


def test_a_trials_primary_analysis_says_how_few_were_seen():
    cohort = as_cohort(unlike_arms(3000, (0.8, 0.8)))
    result = quietly(xmed.estimate, cohort, "z", "g", adjust="baseline", at=3)
    assert f"only {result.means['subjects'].sum():,} of the 3,000" in " ".join(repr(result).split())


def skewed_groups(n_small, seed=0, n=100):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {"id": range(n), "t": 0.0, "g": np.arange(n) < n_small, "z": rng.exponential(size=n)}
    )


@pytest.mark.parametrize("reference", [False, True])
def test_a_small_skewed_groups_interval_reaches_further_on_the_side_of_its_tail(reference):
    table = skewed_groups(12)
    table.loc[table["g"], "z"] *= 0.3
    found = findings(table, reference=reference)
    row, sign = found.rows[0], -1 if reference else 1
    skewness = stats.skew(table["z"] - table.groupby("g")["z"].transform("mean"))
    drift = 2 / 3 * skewness * (12**-2 - 88**-2) / (1 / 12 + 1 / 88) ** 1.5
    short, long = sorted(sign * (np.array([row.low, row.high]) - row.estimate) / row.error)
    critical, size = stats.t.ppf(0.975, row.df), abs(row.estimate / row.error)
    assert [-short, long / np.sqrt(1 + drift * long)] == pytest.approx([critical] * 2)
    assert row.pvalue == pytest.approx(2 * stats.t.sf(size / np.sqrt(1 + drift * size), row.df))
    assert found.joint.pvalue == pytest.approx(row.pvalue)


def test_groups_of_nearly_one_size_keep_the_plain_interval():
    row = findings(skewed_groups(46)).rows[0]
    assert row.high - row.estimate == pytest.approx(row.estimate - row.low)


def test_means_after_many_deaths_are_said_to_be_as_if_all_had_stayed():
    table = pd.read_csv(ROOT / "examples/data/pbcseq.csv")
    table = table.assign(t=table["day"].div(365.25).round(), z=table["bili"], g=table["trt"])
    table = table.loc[table["t"] <= 8, ["id", "t", "z", "g"]]
    result = quietly(xmed.estimate, as_cohort(table), "z", "g", scale="log")
    logs = np.log(table["z"]).groupby([table["t"], table["g"], table["id"]]).mean()
    seen = logs.groupby(["t", "g"])
    np.testing.assert_allclose(result.means["observed"], np.exp(seen.mean()))
    said = " ".join(repr(result).split())
    assert f"only {len(logs[8])} of the 312 subjects were seen" in said
    last = result.means.iloc[-1]
    assert f"({last['low']:.2f} to {last['high']:.2f}) {last['observed']:.2f}" in said
    under_the_axis = [text.get_text() for text in result.plot("means")[0].axes.texts]
    assert under_the_axis[1:] == [*seen.size().astype(str)]


def test_a_cohort_that_stays_is_not_told_of_leaving():
    said = repr(quietly(xmed.estimate, as_cohort(unlike_arms(50, leaving=0, n_visits=2)), "z", "g"))
    assert "observed" not in said


@pytest.mark.parametrize("waves", [0, 5])
def test_the_drawn_means_of_a_large_cohort_bend_only_where_the_data_do(waves):
    table = irregular_study(n=4000)
    table["z"] += np.sin(2 * np.pi * waves * table["t"]) / 2
    line = quietly(xmed.estimate, as_cohort(table), "z", "g").plot("means")[0]
    times, drawn = line.get_data()
    misses = drawn - np.sin(3 * times) - np.sin(2 * np.pi * waves * times) / 2
    assert np.abs(np.diff(misses)).sum() < (1.5 if waves else 0.3) and misses.std() < 0.05


@pytest.mark.parametrize("jitter", [0, 0.4])
def test_a_spike_at_a_time_that_many_share_is_not_smoothed_away(jitter):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": np.arange(1000) // 25, "t": np.arange(1000.0) % 25})
    table = table.assign(g=table["id"] % 2, z=rng.normal(table["t"] + 40 * (table["t"] == 0)))
    table["t"] += (table["t"] > 0) * rng.uniform(-jitter, jitter, 1000)
    np.testing.assert_allclose(findings(table, at=[0, 2]).means.mean, [[40, 2]] * 2, atol=0.5)


def test_a_small_crossover_uses_all_its_periods():
    order = [
        [1, 0, 0, 1, 0, 1],
        [1, 0, 1, 1, 0, 0],
        [0, 1, 0, 1, 0, 1],
        [1, 0, 0, 0, 1, 1],
        [0, 0, 1, 1, 0, 1],
    ]
    table = pd.DataFrame({"id": np.arange(30) // 6, "t": np.arange(30.0) % 6, "g": np.ravel(order)})
    table["z"] = np.random.default_rng(0).normal(table["id"] + table["g"])
    design = np.column_stack([table["g"], dummies(table["id"]), dummies(table["t"])])
    expected = np.linalg.lstsq(design, table["z"], rcond=1e-10)[0][0]
    assert findings(table).rows[0].estimate == pytest.approx(expected)


def test_a_flag_that_the_arm_and_the_time_decide_is_refused_on_irregular_visits_too():
    table = irregular_study(n=100)
    with pytest.raises(xmed.InputError, match="with 'on', decides 'g'"):
        findings(table.assign(on=table["g"] * (table["t"] > 0.1)), adjust="on")
    late = table.assign(late=1 * (table["t"] > 0.5))
    assert findings(late, adjust="late").model.changing == ["late"]
