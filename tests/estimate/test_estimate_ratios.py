"""Odds, risk and rate ratios, thresholds, and prescribed courses."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from click.testing import CliRunner
from estimate_helpers import as_cohort, cautions, findings, irregular_study, numbers, visit_trial
from helpers import PBC, quietly
from hypothesis import given, settings
from hypothesis import strategies as st
from literal_estimate import Literal, dummies, same
from scipy.special import expit

import xmed
from xmed._cli.main import main

FAMILIES = {
    "odds": sm.families.Binomial(),
    "risk": sm.families.Poisson(),
    "rate": sm.families.Poisson(),
}


def events(scale, n=120, seed=0):
    """Three visits, some of them missed. The treated, and those with a high x, have more events."""
    rng, ids = np.random.default_rng(seed), np.arange(n).repeat(3)
    table = pd.DataFrame({"id": ids, "t": np.tile([0.0, 1, 3], n), "g": ids % 2, "ward": ids % 30})
    table = table.assign(x=rng.normal(size=n)[ids], days=rng.uniform(0.5, 2, 3 * n))
    level = rng.normal(size=n)[ids] + 0.6 * table["g"] + 0.4 * table["x"] - 1
    table["z"] = (
        rng.poisson(np.exp(level) * table["days"])
        if scale == "rate"
        else rng.binomial(1, expit(level))
    )
    return table[rng.random(3 * n) < 0.9].reset_index(drop=True)


def options_for(scale):
    return {"scale": scale, "adjust": "x", "offset": "days" if scale == "rate" else None}


@pytest.mark.parametrize(("scale", "cluster"), [("odds", None), ("risk", "ward"), ("rate", None)])
def test_a_ratio_is_the_literal_gee_and_near_that_of_statsmodels(scale, cluster):
    table, family = events(scale, 90), FAMILIES[scale]
    found = findings(table, **options_for(scale), cluster=cluster)
    visits, offset = dummies(table["t"]), np.log(table["days"].to_numpy()) * (scale == "rate")
    design = np.column_stack([visits * table[["g"]].to_numpy(), visits, table["x"]])
    exchangeable = sm.cov_struct.Exchangeable()
    peer = sm.GEE(table["z"], design, table["id"], None, family, exchangeable, offset=offset).fit()
    beta, together, theta = peer.params.to_numpy(), same(table["id"]), np.array([0.5, 0.8])
    for _ in range(3):
        mean = family.link.inverse(design @ beta + offset)
        roots = np.sqrt(family.variance(mean))
        working = roots * (design @ beta) + (table["z"] - mean) / roots
        model = (
            (lambda at: at[0] ** 2 * together + at[1] ** 2 * np.eye(len(table))),
            theta,
            lambda _: 0,
        )
        literal = Literal(design * roots[:, None], working, model, table[cluster or "id"])
        beta, theta = literal.beta, literal.theta
    covariance = literal.sandwich() + literal.wobble()
    expected = [literal.summary(contrast, covariance) for contrast in np.eye(7)[:3]]
    np.testing.assert_allclose(
        numbers(found, ("estimate", "error", "df"))[2:], expected, 1e-3, 1e-4
    )
    assert (abs(numbers(found)[2:, 0] - peer.params[:3]) < 0.1 * peer.bse[:3]).all()


def test_an_adjusted_risk_is_the_mean_of_everyones_and_not_that_at_the_mean():
    table = events("odds", 300).query("t == 0").assign(x=lambda t: t["x"] + 2 * t["z"])
    fit = sm.GLM(table["z"], sm.add_constant(table[["g", "x"]]), FAMILIES["odds"]).fit()
    expected = [fit.predict(sm.add_constant(table[["g", "x"]]).assign(g=g)).mean() for g in (0, 1)]
    means = quietly(xmed.estimate, as_cohort(table), "z", "g", **options_for("odds")).means
    np.testing.assert_allclose(means["mean"], expected, rtol=1e-5)
    assert (means["low"] > 0).all() and (means["high"] < 1).all()


@pytest.mark.parametrize("scale", ["odds", "rate"])
def test_a_cohort_beyond_the_sample_gets_the_whole_fit_in_any_blocks(scale, monkeypatch):
    """With one reading each, so that the sample's working correlation cannot matter."""
    table = events(scale, 4000).groupby("id").sample(random_state=0)
    whole = findings(table, **options_for(scale))
    monkeypatch.setattr("xmed._estimate.passes._MOST_CELLS", 1)
    with xmed.set_options(block_size=3000):
        stepped = findings(table, **options_for(scale))
    assert stepped.model.covariance_subjects < 600
    (estimates, errors), (others, of_others) = (numbers(e)[:, :2].T for e in (whole, stepped))
    assert (abs(others - estimates) < 0.1 * errors).all()
    np.testing.assert_allclose(of_others, errors, rtol=0.03)


@settings(max_examples=5)
@given(st.integers(0, 1000))
def test_the_other_event_inverts_an_odds_ratio_and_the_unit_of_time_leaves_a_rate_ratio(seed):
    table = events("odds", seed=seed)
    one, other = (findings(own, scale="odds") for own in (table, table.assign(z=1 - table["z"])))
    np.testing.assert_allclose(numbers(other)[:, :2], numbers(one)[:, :2] * [-1, 1], atol=1e-4)
    table = events("rate", seed=seed).assign(years=lambda t: t["days"] / 365)
    one, other = (findings(table, scale="rate", offset=unit) for unit in ("days", "years"))
    np.testing.assert_allclose(numbers(other)[:, :2], numbers(one)[:, :2], atol=1e-4)
    np.testing.assert_allclose(other.means.mean, one.means.mean + np.log(365), atol=1e-4)


def test_an_offset_for_each_subject_is_that_for_each_of_its_readings():
    cohort = as_cohort(events("rate").assign(days=lambda t: 1 + t["id"] % 5))
    cohort = cohort.assign(each=("obs", cohort["days"].values.repeat(cohort["rowsize"].values)))
    one, other = (findings(cohort, scale="rate", offset=name) for name in ("days", "each"))
    np.testing.assert_allclose(numbers(one), numbers(other))


def test_no_events_give_a_finite_answer_or_a_plain_statement():
    table = events("odds")
    for none in (table["t"] == 1, (table["t"] == 1) & (table["g"] == 1)):
        found = findings(table.assign(z=table["z"] * ~none), scale="odds")
        assert found.model.course_terms == 1 and 0.1 < found.rows[0].error < 0.5
    with pytest.raises(xmed.InputError, match=r"No subject in group 1 ever .* 1: 0 of 60"):
        findings(table.assign(z=table["z"] * (table["g"] == 0)), scale="risk")


@pytest.mark.parametrize("scale", ["linear", "odds"])
def test_a_threshold_is_a_derived_column_but_keeps_the_baseline_as_it_is(scale, tmp_path):
    table = visit_trial(n=200, leaving=0)
    derived = table.assign(
        first=table.groupby("id")["z"].transform("first"), z=1 * (table["z"] >= 0.5)
    )
    expected = findings(derived.query("t > 0"), baseline="first", scale=scale)
    options = {"adjust": "baseline", "scale": scale, "threshold": "\u22650.5"}
    result = quietly(xmed.estimate, as_cohort(table), "z", "g", **options)
    np.testing.assert_allclose(result.table["error"], numbers(expected)[:, 1], rtol=1e-6)
    assert f"{'odds' if scale == 'odds' else 'risk'} of z >= 0.5" in " ".join(repr(result).split())
    result.save(tmp_path / "result.nc")
    assert repr(xmed.open_result(tmp_path / "result.nc")) == repr(result)
    screen = quietly(xmed.screen, as_cohort(table), "z", "g", **options)
    assert screen["estimate"].item() == pytest.approx(result.table["estimate"][0])
    screen.xmed.report(tmp_path / "screen.html")


def test_a_prescribed_course_is_the_plain_regressions():
    table = visit_trial(n=400, leaving=0)
    table = table[table["t"] == np.array([0, 1, 2, 4])[table["id"] // 2 % 4]]  # one reading each
    for course, terms in (("constant", ["g"]), ("linear", ["g", "g * t"])):
        design = np.column_stack([*(table.eval(each) for each in terms), dummies(table["t"])])
        expected = np.linalg.lstsq(design, table["z"])[0][len(terms) - 1]
        assert findings(table, course=course).rows[len(terms) - 1].estimate == pytest.approx(
            expected
        )
    table = irregular_study(n=100).assign(t=lambda t: np.exp(6 * t["t"]))
    _, slope, *at = numbers(findings(table, course="linear", at=[5, 15, 215]))[:, 0]
    np.testing.assert_allclose(np.diff(at), slope * np.array([10, 200]))


def test_dropout_that_follows_the_events_is_warned_of():
    table = events("odds", 600)
    stayed = table[table.groupby("id")["z"].cumsum() == table["z"]]
    assert "informative visits" in cautions(findings(stayed, scale="odds"))
    assert not findings(table, scale="odds").cautions


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"scale": "odds"}, "Give a threshold"),
        ({"scale": "log"}, "scale='rate'"),
        ({"offset": "days"}, "scale='rate'"),
        ({"scale": "rate", "offset": "x"}, "not its logarithm"),
        ({"scale": "rate", "adjust": "x", "population": "all"}, "Leave out population"),
        ({"scale": "rate", "group": "started"}, "course='constant'"),
        ({"threshold": "7"}, "as in '>= 7'"),
        ({"threshold": "> 1000"}, "No reading of 'z' is > 1000"),
    ],
)
def test_what_cannot_be_done_is_refused_with_advice(options, advice):
    table = events("rate").assign(started=lambda t: 1 * (t["t"] > t["id"] % 4))
    with pytest.raises(xmed.InputError, match=advice):
        findings(table, **options)


def test_a_second_group_is_refused():
    columns = "--subject id --time day --value bili --group trt --group sex"
    done = CliRunner().invoke(main, ["estimate", str(PBC), *columns.split()])
    assert done.exit_code and "Give one --group" in done.output


def test_a_large_cohort_with_a_rare_event_has_a_ratio():
    rng, ids = np.random.default_rng(0), np.arange(40_000)
    table = pd.DataFrame({"id": ids, "t": 0.0, "g": ids % 2, "x": rng.normal(size=len(ids))})
    table["z"] = rng.binomial(1, 0.002 * (1 + table["g"]))
    peer = sm.Logit(table["z"], sm.add_constant(table[["g", "x"]])).fit(disp=0)
    [row] = findings(table, scale="odds", adjust="x").rows
    assert (row.estimate, row.error) == pytest.approx((peer.params["g"], peer.bse["g"]), rel=0.03)


def test_an_adjusted_rates_interval_allows_for_the_sample_of_covariates():
    rng, ids = np.random.default_rng(0), np.arange(1000)
    table = pd.DataFrame({"id": ids, "t": 0.0, "g": ids % 2, "x": rng.normal(size=1000)})
    table["z"] = rng.poisson(np.exp(3 + table["x"]))
    means = findings(table, scale="rate", adjust="x").means
    of_covariates = np.exp(table["x"]).sem() / np.exp(table["x"]).mean()
    np.testing.assert_allclose(means.high - means.mean, 1.96 * of_covariates, rtol=0.1)


def test_a_visit_with_no_events_is_named():
    table = events("odds").eval("z = z * (t > 0)")
    assert cautions(findings(table, scale="odds"))["one ratio"].startswith("At time 0,")


def test_a_threshold_is_met_in_single_precision():
    table = events("odds")
    single = table.assign(z=np.float32(6 + table["z"] / 10).astype(float))
    np.testing.assert_allclose(
        numbers(findings(single, threshold=">= 6.1")), numbers(findings(table))
    )
