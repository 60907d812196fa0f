"""What the estimate chooses for itself: times, terms, fallbacks, warnings and refusals."""

import numpy as np
import pandas as pd
import pytest
from estimate_helpers import as_cohort, cautions, findings, irregular_study, numbers, visit_trial
from helpers import quietly
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

import xmed
from xmed._estimate.arithmetic import design, patterns, reml, sandwich


def misses(found, truth=0.0):
    """The largest error among the rows, in standard errors."""
    estimates, errors = numbers(found, ("estimate", "error")).T
    return np.abs((estimates - truth) / errors).max()


def test_dropout_after_high_readings_does_not_bias_it():
    table, full = visit_trial(n=4000, leaving=0.45), visit_trial(n=4000, leaving=0)
    truth = np.diff(full.query("t == 4").groupby("g")["z"].mean())[0]
    seen = np.diff(table.query("t == 4").groupby("g")["z"].mean())[0]
    found = findings(table, adjust="baseline")
    last = found.rows[-1]
    assert "informative visits" in cautions(found)
    assert abs(last.estimate - truth) < 2.5 * last.error and abs(seen - truth) > 5 * last.error


def test_a_group_that_comes_late_on_a_steep_curve_does_not_differ():
    rng, n = np.random.default_rng(0), 1500
    subject = np.repeat(np.arange(n), 3)
    time = np.tile([0, 6, 12], n) + (0.1 + 0.4 * (subject % 2)) * rng.exponential(size=3 * n)
    z = -20 * np.exp(-time / 4) + 0.05 * rng.normal(size=3 * n) + time / 10 * (subject % 2)
    found = findings(pd.DataFrame({"id": subject, "t": time, "z": z, "g": subject % 2}), at=[6, 12])
    found.rows.pop(0)
    assert misses(found, [0.1, 0.6, 1.2]) < 3


@pytest.mark.parametrize("make", [irregular_study, visit_trial])
def test_only_common_follow_up_is_used(make):
    table = make(n=200)
    stop = 0.5 * table["t"].max()
    assert findings(table).n_beyond == 0
    table = table[(table["g"] == 0) | (table["t"] <= stop) | (table["id"] == 1)]  # one straggler
    found = findings(table)
    assert 0.95 * stop < found.model.span[1] <= stop and "common follow-up" in cautions(found)
    assert found.n_beyond == (table["t"] > found.model.span[1]).sum()
    np.testing.assert_allclose(numbers(found), numbers(findings(table, domain=found.model.span)))
    with pytest.raises(xmed.InputError, match=r"Time .* in at is"):
        findings(table, at=2 * stop)


@pytest.mark.parametrize("direction", [1, -1])
def test_a_thin_tail_of_one_group_is_not_averaged(direction):
    table = irregular_study(n=200).eval(f"t = {direction} * t")
    tail = table[table["g"] == 0][:3].assign(t=direction * np.array([2.0, 3, 5]))
    found, without = findings(pd.concat([table, tail])), findings(table)
    assert np.abs(found.model.compared).max() == table["t"][table["g"] == 1].abs().max()
    assert found.n_beyond >= 3 and "common follow-up" in cautions(found)
    np.testing.assert_allclose(*(numbers(each)[:2, 1] for each in (found, without)), rtol=0.05)


def test_a_visit_that_a_group_missed_is_named():
    found = findings(visit_trial().query("g == 0 or t != 2"))
    assert found.means.times.tolist() == [0, 1, 4]
    assert "leave out time 2," in cautions(found)["skipped visits"]


@pytest.mark.parametrize("domain", [None, (0.1, 0.3), (0.3, 0.3)])
def test_rounding_does_not_split_a_visit(domain):
    table = visit_trial(times=(0, 0.1, 0.3, 0.7))
    blurred = table.eval("t = (age + t) - age")
    assert blurred["t"].nunique() > 4
    found, exact = (findings(each, domain=domain) for each in (blurred, table))
    assert found.n_readings == exact.n_readings
    np.testing.assert_allclose(numbers(found), numbers(exact), rtol=1e-6)


def confounded(n, seed=0):
    """The effect of age bends, and swings over time. The groups are alike."""
    rng = np.random.default_rng(seed)
    age = rng.normal(size=n)
    group, subject = rng.random(n) < expit(age + age**2 - 1), np.repeat(np.arange(n), 4)
    table = pd.DataFrame({"id": subject, "t": np.tile(np.arange(4.0), n), "g": group[subject]})
    table["age"] = age[subject]
    swing = 1 + 0.3 * (table["t"] == 2)
    return table.assign(z=swing * (age + age**2)[subject] + 0.3 * rng.normal(size=4 * n))


def test_covariates_that_predict_the_group_get_flexible_terms():
    table = confounded(1500)
    found, linear = findings(table, adjust="age"), findings(table, adjust="age", terms="linear")
    assert (found.model.terms, linear.model.terms) == ("flexible", "linear")
    assert misses(found) < 3 and misses(linear) > 6


def test_a_trial_has_linear_terms_unless_it_is_large_or_the_user_says():
    chosen = [(100, "auto"), (100, "flexible"), (2000, "auto")]
    found = [findings(visit_trial(n=n), adjust="age", terms=terms) for n, terms in chosen]
    assert [each.model.terms for each in found] == ["linear", "flexible", "flexible"]


def test_the_choice_of_terms_does_not_depend_on_the_reference():
    table = visit_trial(n=200, times=(0,), n_groups=5).eval("age = age + 7 * (g == 0)")
    found = [findings(table, adjust="age", reference=group) for group in (0, 1)]
    assert [each.model.terms for each in found] == ["flexible", "flexible"]


def test_levels_too_many_for_terms_of_their_own_do_not_confound():
    rng, n = np.random.default_rng(0), 1800
    site, pull = rng.permutation(n) // 3, rng.normal(size=n // 3)
    table = pd.DataFrame({"id": range(n), "t": 0, "site": [f"s{each}" for each in site]})
    table = table.assign(g=rng.random(n) < expit(2 * pull[site]), z=pull[site] + rng.normal(size=n))
    found = findings(table, adjust="site")
    assert len(set(site)) > design.MOST_LEVELS and "rare levels" in cautions(found)
    left = table[["g", "z"]].astype(float).groupby(site).transform(lambda x: x - x.mean())
    assert found.rows[0].estimate == pytest.approx(left["g"] @ left["z"] / (left["g"] @ left["g"]))


def with_stray(table):
    return pd.concat([table, table[:2].assign(t=[0.5, 3.0])])


@pytest.mark.parametrize(
    ("change", "covariance", "reason"),
    [
        (with_stray, "smooth", "2 readings were made between the visits"),
        (lambda t: pd.concat([t, t[1:2].assign(z=0)]), "smooth", "more than one reading at time 1"),
        (lambda t: t[(t["t"] < 4) | (t["id"] < 8)], "smooth", "subjects were seen at time 4"),
        (lambda t: t.assign(z=t["z"] * (t["t"] > 0)), "smooth", "at time 0 do not vary"),
        (lambda t: t.assign(z=t["age"] * (1 + t["t"])), "smooth", "follow exactly"),
        (lambda t: t[t["id"] < 8], "exchangeable", "too few repeated readings"),
    ],
)
def test_a_covariance_that_cannot_be_fitted_gives_way_and_says_why(change, covariance, reason):
    found = findings(change(visit_trial(n=24, leaving=0)))
    assert (found.model.visits, found.model.covariance) == ("scheduled", covariance)
    assert reason in found.model.fallbacks[-1]
    assert found.means.times.tolist() == [0, 1, 2, 4] and np.isfinite(numbers(found)).all()


@pytest.mark.parametrize("options", [{}, {"adjust": "baseline", "weights": "age"}])
def test_sums_by_pattern_of_visits_give_the_filters_fit(monkeypatch, options):
    table = visit_trial(n=200, leaving=0.05)
    with monkeypatch.context() as patch:
        patch.setattr(reml, "_MOST_STEPS", None)  # so that the filter cannot stand in
        quick = findings(table, **options)
    monkeypatch.setattr(patterns, "_MOST_CELLS", 0)
    np.testing.assert_allclose(numbers(quick), numbers(findings(table, **options)), 1e-4, 1e-7)


def test_the_series_gives_the_leverages_correction(monkeypatch):
    quick = findings(table := visit_trial(n=700), adjust="age")
    monkeypatch.setattr(sandwich, "_correct_by_series", lambda *given: given[3].fill(False))
    np.testing.assert_allclose(numbers(quick), numbers(findings(table, adjust="age")), 1e-10)


def test_a_fit_that_does_not_converge_gives_way(monkeypatch):
    monkeypatch.setattr(reml, "_MOST_STEPS", 1)
    monkeypatch.setattr(patterns, "_MOST_STEPS", 1)
    model = findings(visit_trial()).model
    assert model.covariance != "unstructured" and "did not converge" in model.fallbacks[0]


@pytest.mark.parametrize(
    ("change", "options", "kind"),
    [
        (lambda t: t.assign(z=np.exp(t["z"])), {}, "skewed"),
        (lambda t: t.assign(z=t["z"] - 70 * (t.index == 5)), {}, "dominated"),
        (lambda t: t.assign(z=1.0 * (t["z"] > 3.5)), {}, "few events"),
        (lambda t: t.assign(g=t["id"] < 4), {}, "few subjects"),
        (lambda t: t.assign(g=t["ward"] < 3), {"cluster": "ward"}, "few clusters"),
        (lambda t: t.assign(age=t["age"] + 60 * t["g"]), {"adjust": "age"}, "poor overlap"),
        (lambda t: t.assign(z=t["z"] + 1.5 * t["g"]), {"adjust": "baseline"}, "baselines differ"),
    ],
)
def test_it_warns_where_it_may_mislead(change, options, kind):
    table = visit_trial(n=100)
    assert not cautions(findings(table, **options))
    assert kind in cautions(findings(change(table), **options))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda t: t, {"scale": "log"}, r"zero or negative in \d+ of its readings"),
        (lambda t: t.assign(z=1.0), {}, "is the same"),
        (lambda t: t.assign(z=1e-170 * t["z"]), {}, "too little to compute with"),
        (
            lambda t: t.assign(x=np.where(t.index == 1, 1e99, t["t"])),
            {"adjust": "x"},
            "'x' .* large",
        ),
        (lambda t: t.assign(z=t["t"] + t["g"]), {}, "follows exactly"),
        (lambda t: t.assign(age=t["g"]), {"adjust": "age"}, "decides 'g'"),
        (lambda t: t.assign(g=t["t"] > 1), {}, "no follow-up in common"),
        (lambda t: t.assign(t=t["t"] + 9 * t["g"]), {}, "no follow-up in common"),
        (lambda t: t.assign(ward=t["g"]), {"cluster": "ward"}, "in one cluster"),
        (
            lambda t: t.assign(g="arm" + t["g"].astype(str)),
            {"group": None, "exposure": "g"},
            "amount",
        ),
    ],
)
def test_what_has_no_answer_is_refused(change, options, message):
    with pytest.raises(xmed.InputError, match=message):
        findings(change(visit_trial()), **options)


def test_it_warns_of_a_brief_difference_that_its_curve_smooths_away():
    table = irregular_study(n=300)
    assert not cautions(findings(table, at=0.6))
    bump = 2 * table["g"] * np.exp(-np.square((table["t"] - 0.6) / 0.08))
    assert "quick course" in cautions(findings(table.assign(z=table["z"] + bump), at=0.6))


def test_a_covariate_that_repeats_another_is_named_and_changes_nothing():
    table = visit_trial().eval("months = 12 * age")
    found = findings(table, adjust=["age", "months"])
    assert found.model.dropped == ["months"]
    np.testing.assert_allclose(numbers(found), numbers(findings(table, adjust="age")), rtol=1e-6)


def small_table(seed):
    """Tiny and awkward in many ways at once."""
    rng = np.random.default_rng(seed)
    n = rng.choice([4, 6, 12, 40])
    subject = np.repeat(np.arange(n), rng.integers(1, rng.choice([2, 4, 9]), n))
    size = len(subject)
    columns = {
        "t": [
            rng.random(size),
            rng.integers(0, rng.choice([1, 2, 5, 30]), size),
            rng.pareto(0.3, size),
        ],
        "z": [rng.normal(size=size), 1.0 * (rng.random(size) < 0.2), rng.normal(size=n)[subject]],
        "g": [subject % 2, subject % 3, rng.integers(0, 2, size)],
        "x": [rng.normal(size=n)[subject], rng.choice(["a", "b", ""], size), rng.normal(size=size)],
    }
    table = pd.DataFrame({name: each[rng.integers(3)] for name, each in columns.items()})
    options = [{}, {"adjust": "x"}, {"cluster": "ward"}, {"group": None, "exposure": "g"}]
    options += [{"adjust": "x", "terms": "flexible"}, {"adjust": "baseline"}]
    return table.assign(id=subject, ward=subject // 3), options[rng.integers(len(options))]


@settings(max_examples=30)
@given(st.integers(0, 10**6))
def test_any_small_table_gets_finite_numbers_or_a_clear_refusal(seed):
    table, options = small_table(seed)
    try:
        found = findings(table, with_curves=True, **options)
    except xmed.InputError:
        return
    assert np.isfinite(numbers(found)).all() and np.isfinite(found.means.low).all()
    for row in found.rows:
        assert (row.pvalue < 0.05) == (not row.low <= 0 <= row.high)


@settings(max_examples=5)
@given(st.integers(0, 10**6), st.sampled_from([irregular_study, visit_trial]))
def test_units_origins_and_the_reference_change_only_what_they_should(seed, make):
    table = make(seed)
    at = 0.5 if make is irregular_study else 2
    found = numbers(findings(table, adjust="age", at=at), ("estimate", "error", "df"))
    moved = table.assign(z=1e6 - 50 * table["z"], t=2000 + 7 * table["t"], age=table["age"] / 9 - 4)
    other = findings(moved, adjust="age", at=2000 + 7 * at, reference=1)
    factors = np.array([[50, 50, 1], [50 / 7, 50 / 7, 1], [50, 50, 1]])
    np.testing.assert_allclose(numbers(other, ("estimate", "error", "df")), found * factors, 1e-4)


@pytest.mark.parametrize(("n", "knots"), [(60, 3), (1200, 4), (9000, 6)])
def test_the_course_gains_knots_as_the_cohort_grows(n, knots):
    assert findings(irregular_study(n=n, most=4)).model.course_terms == knots


def test_auto_terms_count_clusters_where_whole_clusters_share_a_group():
    """Among 40 wards a gap in age is chance. Among their 2,400 subjects it would look certain."""
    rng, ward = np.random.default_rng(0), np.arange(2400) // 60
    age = rng.normal(size=40)[ward] + 0.3 * rng.normal(size=2400)
    table = pd.DataFrame({"id": range(2400), "t": 0, "g": ward % 2, "ward": ward, "age": age})
    table["z"] = age + rng.normal(size=2400)
    for some in (table, table[::2]):
        assert findings(some, adjust="age", cluster="ward").model.terms == "linear"
        assert findings(some, adjust="age").model.terms == "flexible"


def test_a_screen_gives_the_clearest_groups_own_slope_and_allows_for_having_picked_it():
    table = visit_trial(n=150, n_groups=3, leaving=0)
    screen = quietly(xmed.screen, as_cohort(table), ["z"], group="g", method="estimate")
    rows = quietly(xmed.estimate, as_cohort(table), "z", "g").table.set_index("summary")
    (_, average), (_, slope) = (
        list(rows.loc[summary].iterrows())[-1] for summary in ("average", "slope")
    )
    assert screen["contrast"].item() == average["contrast"] != rows["contrast"].iloc[0]
    assert average["pvalue_adjusted"] > 1.5 * average["pvalue"]
    assert screen["pvalue"].item() == pytest.approx(average["pvalue_adjusted"], rel=1e-6, abs=0)
    assert screen["slope"].item() == pytest.approx(slope["estimate"])
