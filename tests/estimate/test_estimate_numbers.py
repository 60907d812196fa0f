"""The estimate's numbers, against a literal version, other packages and standard analyses."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from estimate_helpers import findings, irregular_study, numbers, visit_trial
from literal_estimate import Literal, dummies, smooth, smooth_terms, subject_weights, unstructured
from scipy import stats

from xmed._estimate import passes
from xmed._estimate.arithmetic import inference
from xmed._estimate.arithmetic.reml import Step

MAIN = ("estimate", "error", "df")


def summaries_of(course, times, weights, at):
    """Contrasts of a course's coefficients: the average, the slope, and at some times."""
    slope = np.polyfit(times, course(times), 1, w=np.sqrt(weights))[0]
    return np.vstack([np.average(course(times), axis=0, weights=weights), slope, course(at)])


def at_visits(visits):
    return summaries_of(
        lambda t: 1.0 * (t[:, None] == visits), visits, np.ones(len(visits)), visits
    )


def padded(contrasts, design):
    """For a design whose first columns they weigh."""
    return np.pad(contrasts, [(0, 0), (0, design.shape[1] - contrasts.shape[1])])


@pytest.mark.parametrize("cluster", [None, "ward"])
def test_scheduled_visits_give_the_mmrm(cluster):
    table = visit_trial(n=63, n_groups=3, times=(0, 1, 2, 4))
    found = findings(table, adjust=["baseline", "age"], cluster=cluster)
    table["base"] = table.groupby("id")["z"].transform("first")
    table = table[table["t"] > 0]
    visits, people = dummies(table["t"]), table.drop_duplicates("id")
    terms = table["g"] == 1, table["g"] == 2, table["g"] >= 0, table["base"] - people["base"].mean()
    columns = [visits * term.to_numpy()[:, None] for term in terms]
    design = np.column_stack([*columns, table["age"] - people["age"].mean()])
    literal = Literal(design, table["z"], unstructured(table), table[cluster or "id"])
    covariance = literal.sandwich() + literal.wobble()

    contrasts = padded(np.kron(np.eye(2), at_visits(np.array([1.0, 2, 4]))), design)
    expected = np.array([literal.summary(each, covariance) for each in contrasts])
    assert found.model.covariance == "unstructured"
    np.testing.assert_allclose(numbers(found, MAIN), expected, rtol=2e-4, atol=2e-5)
    estimate, error, df = expected.T
    given = numbers(found, ("low", "high", "pvalue")).T
    np.testing.assert_allclose(given[:2], stats.t.interval(0.95, df, estimate, error), atol=3e-4)
    np.testing.assert_allclose(given[2], 2 * stats.t.sf(abs(estimate) / error, df), rtol=3e-3)
    joint = literal.joint_pvalue(padded(np.eye(6), design), covariance)
    assert found.joint.pvalue == pytest.approx(joint, rel=2e-3)

    means = literal.beta[6:9] + np.vstack([np.zeros(3), literal.beta[:6].reshape(2, 3)])
    np.testing.assert_allclose(found.means.mean, means, atol=1e-4)
    np.testing.assert_array_equal(found.means.subjects, pd.crosstab(table["g"], table["t"]))
    df = np.minimum(found.means.subjects[0], 9 if cluster else 99) - 1
    margin = stats.t.ppf(0.975, df) * np.sqrt(covariance.diagonal()[6:9])
    np.testing.assert_allclose(found.means.high[0], means[0] + margin, atol=1e-3)


@pytest.fixture
def exact_smooth_fit(monkeypatch):
    """Converged fully, and with no allowance for the error of variances that may be at zero."""
    monkeypatch.setitem(passes._TOLERANCES, "smooth", 1e-9)
    step_of = Step.of

    def without_extra_term(*given):
        step = step_of(*given)
        return replace(step, extra_root=0 * step.extra_root)

    monkeypatch.setattr(Step, "of", without_extra_term)


@pytest.mark.parametrize("skewed", [False, True])
def test_irregular_visits_give_the_spline_model(skewed, exact_smooth_fit):
    table = irregular_study(n=36)
    # One subject has more readings than the design has columns, and some at the same time.
    dense = irregular_study(1, n=8).assign(id=0, g=0, age=table["age"][0]).round({"t": 2})
    table = pd.concat([table, dense]).sort_values(["id", "t"], ignore_index=True)
    table.loc[table.groupby("g")["t"].idxmax(), "t"] = 1  # so that all follow-up is in common
    table["t"] = np.exp(8 * table["t"]) if skewed else table["t"]
    at = table["t"].quantile([0.2, 0.9]).to_numpy()
    found = findings(table, adjust="age", at=at)

    trend, course, rank = smooth_terms(table, n_trend=4, n_course=3)
    times = table["t"].to_numpy()
    design = np.column_stack([course(times) * table[["g"]].to_numpy(), trend, table["age"]])
    literal = Literal(design, table["z"], smooth(table, rank), table["id"])
    contrasts = padded(summaries_of(course, times, subject_weights(table), at), design)
    expected = [literal.summary(each, literal.sandwich()) for each in contrasts]
    assert (found.model.visits, found.model.covariance) == ("irregular", "smooth")
    np.testing.assert_allclose(numbers(found, MAIN), expected, rtol=2e-3)
    last = table.groupby(["g", "id"])["t"].max()
    followed = [[(last[group] >= time).sum() for time in at] for group in (0, 1)]
    np.testing.assert_array_equal(found.means.subjects, followed)


def test_a_changing_exposure_is_compared_within_subjects():
    table = visit_trial(n=40, times=(0, 1, 3), leaving=0)
    rng = np.random.default_rng(1)
    table["bmi"] = rng.normal(size=len(table))
    table["dose"] = table.groupby("id")["z"].transform("mean") + 3 * rng.normal(size=len(table))
    found = findings(table, group=None, exposure="dose", adjust="bmi", terms="linear")

    visits, dose = dummies(table["t"]), dummies(table["t"]) * table[["dose"]].to_numpy()
    means = (
        pd.DataFrame(np.column_stack([dose, table["bmi"]])).groupby(table["id"]).transform("mean")
    )
    design = np.column_stack([dose, means, visits, table["bmi"]])
    literal = Literal(design, table["z"], unstructured(table), table["id"])
    between = padded(np.full((1, 6), 1 / 3), design)
    contrasts = np.vstack([padded(at_visits(np.array([0.0, 1, 3])), design), between])
    expected = [literal.summary(c, literal.sandwich() + literal.wobble()) for c in contrasts]
    np.testing.assert_allclose(numbers(found, MAIN), expected, rtol=1e-3, atol=1e-5)
    assert [each.compares for each in found.contrasts] == ["within", "between"]


def test_the_effect_within_is_that_of_a_model_with_a_term_for_every_subject():
    table = visit_trial(n=30, times=(0, 1, 3), leaving=0)
    luck = np.random.default_rng(1).normal(size=len(table))
    table["g"] = table.groupby("id")["z"].transform("mean") + luck > 0
    visits = dummies(table["t"])
    treated = visits * table[["g"]].to_numpy()
    means = pd.DataFrame(treated).groupby(table["id"]).transform("mean")
    literal = Literal(
        np.hstack([treated, means, visits]), table["z"], unstructured(table), table["id"]
    )
    fixed = np.column_stack([treated, visits[:, 1:], dummies(table["id"])])
    divided = np.linalg.solve(literal.covariance(literal.theta), fixed)
    effects = np.linalg.solve(divided.T @ fixed, divided.T @ table["z"])[:3]
    np.testing.assert_allclose(numbers(findings(table))[2:5, 0], effects, atol=1e-5)


def test_visits_before_anyone_is_treated_serve_as_controls():
    table = visit_trial(n=50, times=(0, 1), leaving=0)
    changes = table.pivot(index=["g", "id"], columns="t", values="z").diff(axis=1)[1]
    (row,) = findings(table.assign(g=table["g"] * table["t"])).rows[:1]
    welch = stats.ttest_ind(changes[1], changes[0], equal_var=False)
    assert row.estimate == pytest.approx(changes[1].mean() - changes[0].mean())
    assert row.estimate / row.error == pytest.approx(welch.statistic)


def test_a_crossover_gives_the_comparison_of_period_differences():
    table = visit_trial(n=25, times=(1, 2), leaving=0)
    changes = table.pivot(index=["g", "id"], columns="t", values="z").diff(axis=1)[2]
    found = findings(table.assign(g=np.where(table["g"] == table["t"] - 1, "drug", "placebo")))
    (row,) = found.rows
    welch = stats.ttest_ind(changes[1], changes[0], equal_var=False)
    assert row.estimate == pytest.approx((changes[1].mean() - changes[0].mean()) / 2)
    assert row.estimate / row.error == pytest.approx(welch.statistic)
    assert "same at all times" in found.model.fallbacks[0]
    assert found.groups.subjects.tolist() == [25, 25] and found.n_changing == 25


def test_one_reading_each_gives_least_squares_with_hc2_errors():
    table = visit_trial(n=80, times=(0,)).assign(site=lambda t: "s" + t["ward"].astype(str))
    table.loc[0, "site"] = "alone"  # which fits itself exactly, and must change nothing
    found = findings(table, group=None, exposure="age", adjust=["site", "g"], terms="linear")
    fit = smf.ols("z ~ age + site + g", table[1:]).fit(cov_type="HC2")
    np.testing.assert_allclose(numbers(found)[0, :2], [fit.params["age"], fit.bse["age"]])
    assert found.spread == pytest.approx(np.sqrt(fit.scale))
    assert found.exposure_mean == pytest.approx(table["age"].mean())


def test_the_log_scale_takes_logs_of_the_values_and_of_the_baseline():
    table = visit_trial()
    logged = findings(table.assign(z=np.exp(table["z"])), adjust="baseline", scale="log")
    np.testing.assert_allclose(numbers(logged), numbers(findings(table, adjust="baseline")), 1e-6)


@pytest.mark.parametrize("sizes", [(8, 8, 8), (5, 20, 9, 14)])
def test_several_groups_are_allowed_for_as_dunnett_does(sizes):
    rng = np.random.default_rng(0)
    control, *arms = (rng.normal(0.5 * at, size=size) for at, size in enumerate(sizes))
    expected = stats.dunnett(*arms, control=control, random_state=0)
    covariance = 1 / sizes[0] + np.diag(1 / np.array(sizes[1:]))
    df = np.full(len(arms), sum(sizes) - len(sizes) + 0.0)
    critical, pvalues = inference.dunnett(expected.statistic, df, covariance, 0.95)
    np.testing.assert_allclose(pvalues, expected.pvalue, atol=1e-3)
    np.testing.assert_allclose(inference.dunnett(critical, df, covariance, 0.95)[1], 0.05, 1e-4)


def test_adjusted_intervals_are_between_plain_ones_and_bonferronis():
    plain, adjusted = numbers(
        findings(visit_trial(n=90, n_groups=3)), ("pvalue", "adjusted_pvalue")
    ).T
    assert ((plain < adjusted) & (adjusted < 2 * plain)).all()


def test_a_band_is_sidaks_for_independent_visits_and_pointwise_for_a_constant():
    rng, n = np.random.default_rng(0), 1500
    table = pd.DataFrame({"id": np.arange(n), "t": np.arange(n) % 5, "g": np.arange(n) % 2})
    curves = findings(table.assign(z=rng.normal(size=n)), with_curves=True).curves
    wider = (curves.band_high - curves.difference) / (curves.high - curves.difference)
    sidak = stats.t.isf((1 - 0.95 ** (1 / 5)) / 2, 298) / stats.t.isf(0.025, 298)
    np.testing.assert_allclose(wider, sidak, rtol=0.01)
    assert inference.band_confidence(np.ones((9, 9)), 0.9) == pytest.approx(0.9, abs=0.005)


def read_study(shared, name, columns):
    table = pd.read_csv(shared / "data" / "studies" / f"{name}.csv")
    if name == "cdystonia":
        table["base"] = table["uid"].map(table.query("week == 0").set_index("uid")["twstrs"])
    names = columns.split()
    return table[names].rename(columns=dict(zip(names, ["id", "t", "z", "g"], strict=False)))


# The standard analyses are R's nlme::gls, with an unstructured covariance and model-based errors.
MMRM = {
    "armd": ("subject time visual treat.f", {"adjust": "baseline"}, {(0, 52): (-5.12985, 2.22071)}),
    "dia": (
        "PATIENT VISIT CHANGE THERAPY BASVAL",
        {"baseline": "BASVAL"},
        {(0, 7): (-2.80183, 1.11403)},
    ),
    "mmrm_fev": (
        "USUBJID VISITN FEV1 ARMCD RACE SEX",
        {"adjust": ["RACE", "SEX"]},
        {(0, 4): (4.39853, 1.68055)},
    ),
    "cdystonia": (
        "uid week twstrs treat base age sex",
        {"adjust": ["base", "age", "sex"], "domain": (2, 16)},
        {
            (0, 4): (-7.16692, 1.96424),
            (0, 16): (2.38228, 2.12582),
            (1, 4): (-5.09354, 1.97768),
            (1, 16): (-0.688544, 2.13165),
        },
    ),
}


@pytest.mark.parametrize("name", MMRM)
def test_trials_give_their_standard_mmrm(name, shared):
    columns, options, expected = MMRM[name]
    found = findings(read_study(shared, name, columns), **options)
    rows = {(row.contrast, row.time): row for row in found.rows}
    for key, (estimate, error) in expected.items():
        assert rows[key].estimate == pytest.approx(estimate, abs=0.0001 * error)
        assert rows[key].error == pytest.approx(error, rel=0.12)


def test_a_cluster_trial_gives_the_cr2_of_clubsandwich(shared):
    columns = "student_id year Bagrut_status treated school_type sex lagscore school_id"
    table = read_study(shared, "awards", columns).query("t == 2001")
    found = findings(table, adjust=["school_type", "sex", "lagscore"], cluster="school_id")
    given = numbers(found, ("estimate", "error", "pvalue"))
    np.testing.assert_allclose(given, [[0.0614638, 0.0405274, 0.142159]], rtol=1e-5)
    assert found.binary and found.n_clusters == 39
