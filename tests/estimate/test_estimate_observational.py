"""Exposures that start, populations, and the warnings of observational designs."""

import numpy as np
import pandas as pd
import pytest
from estimate_helpers import as_cohort, assert_same_findings, cautions, findings, numbers
from helpers import quietly
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

import xmed
from xmed._estimate import imputed


def staggered(seed=0, n=40, irregular=False, wards=None):
    """Starts at visits 1 to 4 of 0 to 4, or never. The effect is 1, and grows by 0.5 a visit."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"id": np.arange(n).repeat(5), "t": np.tile(np.arange(5.0), n)})
    table["ward"] = table["id"] % (wards or n)
    table["t"] += irregular * rng.uniform(-0.5, 0.5, len(table))
    table["g"] = 1 * (table["t"] >= 1 + table["ward"] % 5 + 9 * (table["ward"] % 5 == 4))
    since = table["t"] - table["t"].where(table["g"] == 1).groupby(table["id"]).transform("min")
    table["z"] = table["g"] * (1 + since.fillna(0) / 2) + table["ward"] % 5 + np.sin(table["t"])
    table["z"] += rng.normal(size=n).repeat(5) + 0.5 * rng.normal(size=len(table))
    table["weight"] = rng.uniform(0.5, 2, n).repeat(5)
    return table[rng.random(len(table)) < 0.9].reset_index(drop=True)


def literal_effects(table, level):
    """By least squares with a column for each level: the average, and the effect at each lag."""
    x = pd.get_dummies(table[[level, "t"]].astype(str)).to_numpy(float)
    w, before = table["weight"].to_numpy(), (table["g"] == 0).to_numpy()
    roots = np.sqrt(w[before])
    fit = np.linalg.lstsq(x[before] * roots[:, None], table["z"][before] * roots, rcond=1e-10)[0]
    start = table["t"].where(~before).groupby(table[level]).transform("min")
    after = table.assign(w=w, sum=w * (table["z"] - x @ fit), lag=table["t"] - start)
    after = after[~before & table[level].isin(table.loc[before, level])]
    by_time, by_lag = (after.groupby(by)[["sum", "w"]].sum().eval("sum / w") for by in ("t", "lag"))
    return np.array([by_time.mean(), *by_lag])


def average_and_lags(found, name):
    wanted = (r for r in found.rows if r.summary == "since start" and r.time >= 0)
    return np.array([getattr(row, name) for row in (found.rows[0], *wanted)])


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("design", ["subjects", "wards", "new patients"])
def test_imputation_and_its_jackknife_are_the_literal_ones(design, weighted):
    table = staggered(
        n=40 if design == "subjects" else 90, wards=None if design == "subjects" else 15
    )
    level, unit = "ward" if design == "new patients" else "id", "ward"
    table["id"] = table.index if design == "new patients" else table["id"]
    options = {"weights": "weight"} if weighted else {}
    found = findings(table, **options, cluster=None if design == "subjects" else "ward")
    table["weight"] **= weighted
    expected = literal_effects(table, level)
    np.testing.assert_allclose(average_and_lags(found, "estimate"), expected, rtol=1e-7)
    moves = []
    for own in (table[unit] == each for each in set(table[unit])):
        lighter = table.assign(weight=table["weight"] * (1 - 1e-6 * own))
        to_first_order = (literal_effects(lighter, level) - expected) / 1e-6
        moves.append((literal_effects(table[~own], level) - expected + to_first_order) / 2)
    errors = np.sqrt(np.square(moves).sum(axis=0))
    np.testing.assert_allclose(average_and_lags(found, "error"), errors, rtol=1e-5)
    assert found.n_readings == len(table)


@pytest.mark.parametrize("cluster", [None, "ward"])
def test_many_units_get_nearly_the_same_errors_in_any_blocks(cluster, monkeypatch, tmp_path):
    table = staggered(n=900, wards=300) if cluster else staggered(n=400)
    exact = findings(table, cluster=cluster)
    monkeypatch.setattr(imputed, "_MOST_LEFT_OUT_EXACTLY", 0)
    rough = findings(table, cluster=cluster)
    np.testing.assert_allclose(numbers(rough, ["error"]), numbers(exact, ["error"]), rtol=0.03)
    as_cohort(table).xmed.to_zarr(tmp_path / "cohort.zarr")
    monkeypatch.setattr("xmed._estimate.readings._SAMPLED_READINGS", 1000 * 900)
    monkeypatch.setattr("xmed._estimate.readings.Passes.held", lambda passes, _: passes)
    with xmed.set_options(block_size=300):
        stored = findings(xmed.open_cohort(tmp_path / "cohort.zarr"), cluster=cluster)
    assert_same_findings(rough, stored)


def test_irregular_visits_follow_the_time_since_the_start():
    found = findings(staggered(n=1500, irregular=True), with_curves=True)
    since = [row for row in found.rows if row.summary == "since start"]
    for row in since:
        assert abs(row.estimate - (1 + row.time / 2) * (row.time >= 0)) < 3.5 * row.error < 0.4
    assert since[0].time < 0 < since[-1].time and not found.cautions


def test_covariates_may_have_trends_of_their_own():
    table = staggered(n=1000).assign(x=lambda t: t["ward"] % 5 + t["id"] % 7)
    table["z"] += 0.3 * table["x"] * table["t"]
    crude, adjusted = (findings(table, adjust=adjust, terms="linear") for adjust in (None, "x"))
    assert "before the start" in cautions(crude) and not adjusted.cautions
    table["z"] -= 0.3 * table["x"] * table["t"]
    np.testing.assert_allclose(
        numbers(findings(table, adjust="x", terms="linear")), numbers(adjusted), atol=1e-5
    )


@settings(max_examples=8)
@given(st.integers(0, 1000), st.booleans())
def test_levels_units_and_the_reference_only_move_an_imputed_effect_as_they_should(seed, irregular):
    table = staggered(seed, irregular=irregular)
    moved = table.assign(z=1000 * (table["z"] + table["id"] ** 2)).sample(frac=1, random_state=seed)
    one, other = findings(table), findings(moved, reference=1)
    expected = numbers(one, ["estimate", "error"]) * [-1000, 1000]
    np.testing.assert_allclose(
        numbers(other, ["estimate", "error"]), expected, rtol=1e-4, atol=1e-3
    )


def test_an_imputed_result_is_told_drawn_saved_and_screened(tmp_path):
    table = staggered(n=200)
    cohort = as_cohort(table)
    result = quietly(xmed.estimate, cohort, "z", "g")
    said = " ".join(repr(result).split())
    assert "those who changed to g = 1" in said and "by imputation" in said and "always" not in said
    late = table.query("t == 4 and g == 1 and id in @table.query('g == 0').id")
    untreated, treated = result.means.query("time == 4")["mean"]
    assert treated == pytest.approx(late["z"].mean())
    assert treated - untreated == pytest.approx(result.table.query("time == 4")["estimate"].item())
    before, _, after, _ = result.plot("start")
    assert before.get_xdata().max() == -1 and after.get_xdata().tolist() == [0, 1, 2, 3]
    result.save(tmp_path / "result.nc")
    assert repr(xmed.open_result(tmp_path / "result.nc")) == repr(result)
    screen = quietly(xmed.screen, cohort, "z", "g", method="estimate")
    assert screen["estimate"].item() == pytest.approx(result.table["estimate"][0])
    with pytest.raises(xmed.InputError, match="Leave out population"):
        xmed.estimate(cohort, "z", "g", population="all")


def test_asking_for_one_time_leaves_the_average_and_the_slope():
    table = staggered(n=100)
    np.testing.assert_allclose(numbers(findings(table, at=2))[:2], numbers(findings(table))[:2])


def test_a_parallel_trial_is_not_imputed_for_a_missed_visit():
    table = staggered(n=100).assign(g=lambda t: t["id"] % 2 * (t["t"] > 0))
    assert findings(table).model.imputed is None


def test_what_follows_a_rare_stop_is_left_out_and_counted():
    table = staggered(n=200)
    last = table.query("t == 4 and ward % 5 == 0 and id in @table.query('t == 1').id").index[0]
    table.loc[last, "g"] = 0
    found = findings(table)
    np.testing.assert_allclose(numbers(found)[0, 0], numbers(findings(table.drop(last)))[0, 0])
    assert found.model.imputed.n_after_a_stop == 1


def test_starters_who_are_missing_from_the_sample_keep_their_lags():
    table = staggered(n=40_000, irregular=True)
    table["g"] *= table["id"] < 15
    since = table["t"] - table["t"].where(table["g"] == 1).groupby(table["id"]).transform("min")
    noise = np.random.default_rng(0).normal(0, 0.01, len(table))
    rows = findings(table.assign(z=table["g"] * since.fillna(0) + noise)).rows
    after = np.array(
        [(r.time, r.estimate) for r in rows if r.summary == "since start" and r.time >= 0]
    )
    np.testing.assert_allclose(*after.T, atol=0.03)


@pytest.mark.parametrize("population", ["overlap", "all"])
def test_clusters_that_mean_nothing_change_little(population):
    _, table = frail_gain_more()
    options = {"adjust": "frail", "population": population}
    plain, clustered = (
        findings(table.assign(site=table["id"] % 60), cluster=c, **options) for c in (None, "site")
    )
    np.testing.assert_allclose(clustered.means.mean, plain.means.mean)
    assert clustered.rows[0].error == pytest.approx(plain.rows[0].error, rel=0.3)


def test_starts_that_follow_a_high_reading_get_a_warning():
    table = staggered(n=400).assign(z=lambda t: np.random.default_rng(0).normal(size=len(t)))
    high = table["z"] > 1
    table["g"] = 1 * (high.groupby(table["id"]).cumsum() > high)
    assert "before the start" in cautions(findings(table))


@pytest.mark.parametrize("growth", [0, 0.5])
def test_an_exposure_that_stops_keeps_its_model_and_warns_if_its_effect_builds(growth):
    table = staggered(n=400)
    lasted = table["t"] - table["id"] % 4
    table["g"] = 1 * lasted.between(0, 1)
    table["z"] = table["g"] * (1 + growth * lasted) + np.random.default_rng(0).normal(
        size=len(table)
    )
    found = findings(table)
    assert found.model.imputed is None
    assert ("lasting effect" in cautions(found)) == bool(growth)


def frail_gain_more(n=4000):
    rng = np.random.default_rng(0)
    frail = rng.random(n) < 0.3
    people = pd.DataFrame({"id": range(n), "frail": frail})
    people["g"] = 1 * (rng.random(n) < np.where(frail, 0.7, 0.1))
    people["z"] = 3 * frail + people["g"] * (1 + 4 * frail) + rng.normal(size=n)
    table = people.loc[people.index.repeat(2)].assign(t=np.tile([0.0, 1], n))
    return people, table.assign(z=table["z"] + rng.normal(size=2 * n))


@pytest.mark.parametrize("population", ["overlap", "all", "exposed"])
def test_the_difference_and_the_means_are_the_populations(population):
    """They are the strata's own means, standardised."""
    people, table = frail_gain_more()
    treated = people.groupby("frail")["g"].agg(["size", "mean"])
    chance = treated["mean"]
    weights = treated["size"] * {"all": 1, "exposed": chance}.get(population, chance * (1 - chance))
    expected = weights @ table.groupby(["frail", "g"])["z"].mean().unstack() / weights.sum()
    result = quietly(
        xmed.estimate, as_cohort(table), "z", "g", adjust="frail", population=population
    )
    np.testing.assert_allclose(result.means.groupby("group")["mean"].mean(), expected, atol=1e-6)
    assert result.table["estimate"][0] == pytest.approx(expected[1] - expected[0])
    who = {"all": "all the subjects", "exposed": "like those with g = 1"}.get(population, "either")
    assert who in " ".join(repr(result).split("\n\n")[1].split())


def test_a_populations_errors_allow_for_its_own_sampling():
    people, table = frail_gain_more()
    found = findings(table, adjust="frail", population="all")
    cells = table.groupby(["frail", "g", "id"])["z"].mean().groupby(["frail", "g"]).sem().unstack()
    shares, sampling = people["frail"].value_counts(normalize=True), people["frail"].sem()
    within = shares.sort_index() ** 2 @ cells**2
    assert found.rows[0].error == pytest.approx(
        np.sqrt(within.sum() + (4 * sampling) ** 2), rel=0.02
    )
    assert (found.means.high - found.means.mean)[1].min() > 1.96 * 7 * sampling


def test_a_product_of_covariates_that_confounds_makes_the_terms_flexible():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": range(1000), "t": 0.0, "age": rng.normal(size=1000)})
    table["sex"] = table["id"] % 2
    product = table["age"] * (2 * table["sex"] - 1)
    table = table.assign(g=rng.random(1000) < expit(product), z=product + rng.normal(size=1000))
    found = findings(table, adjust=["age", "sex"])
    assert found.model.terms == "flexible" and found.rows[0].pvalue > 0.05


def test_limits_bends_and_visit_windows_get_their_warnings():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": np.arange(2400) // 8, "t": np.tile(np.arange(8.0) ** 2 * 20, 300)})
    table = table.assign(g=table["id"] % 2, z=rng.lognormal(size=2400), dose=table["id"] % 11)
    log, dose = {"scale": "log"}, {"group": None, "exposure": "dose", "scale": "log"}
    cases = [
        (table, log, []),
        (table, dose, []),
        (table.assign(z=table["z"].clip(lower=0.4)), log, ["at a limit"]),
        (table.query("z > 0.6"), log, ["at a limit"]),
        (table.assign(z=table["z"] * (1 + (table["dose"] > 0))), dose, ["bent amount"]),
        (table.assign(t=table["t"] + rng.integers(-3, 4, 2400)), log, ["visit windows"]),
    ]
    for own, options, expected in cases:
        assert [*cautions(findings(own, with_curves=True, **options))] == expected


def test_results_that_were_dropped_at_a_limit_get_a_warning_on_any_scale():
    table = staggered(n=100).assign(g=lambda t: t["id"] % 2)
    table["z"] = table["z"].astype(str).where(table["z"] > 1, "<1")
    columns = {"subject": "id", "time": "t", "values": "z", "covariates": "g"}
    cohort = quietly(xmed.from_dataframe, table, **columns, bounds="missing")
    warning = cautions(findings(cohort))["at a limit"]
    assert f" {(table['z'] == '<1').mean():.0%} of the results of 'z'" in warning


def test_the_overlaps_means_have_the_errors_that_the_bootstrap_gives():
    people, table = frail_gain_more()
    found = findings(table, adjust="frail", with_curves=True).means
    frail, g, z = people["frail"].to_numpy(int), people["g"].to_numpy(), table["z"].to_numpy()[::2]
    means = []
    for rows in np.random.default_rng(0).integers(0, len(z), (1000, len(z))):
        cells = 2 * frail[rows] + g[rows]
        sizes, sums = (np.bincount(cells, each).reshape(2, 2) for each in (None, z[rows]))
        weights = sizes.prod(axis=1) / sizes.sum(axis=1)
        means.append(weights @ (sums / sizes) / weights.sum())
    np.testing.assert_allclose((found.high - found.mean)[:, 0] / 1.96, np.std(means, 0), rtol=0.15)


def test_a_block_with_no_reading_to_use_changes_nothing(monkeypatch):
    table = staggered(n=600)
    strays = table.head(60).assign(id=1000 + np.arange(60), t=5 + np.arange(60) / 7, g=0)
    table = pd.concat([table, strays])
    expected = findings(table)
    monkeypatch.setattr("xmed._estimate.readings.Passes.held", lambda passes, _: passes)
    with xmed.set_options(block_size=50):
        assert_same_findings(expected, findings(table))
