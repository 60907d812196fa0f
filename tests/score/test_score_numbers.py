"""The score test's numbers, against a literal version and against other methods."""

import literal_score
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from score_helpers import scored, study

from xmed._score.arithmetic.inference import simultaneous_bound
from xmed._study.arithmetic.bins import bins_of
from xmed._study.arithmetic.tails import log_cauchy_combination, log_chi_square_mixture


def people_of(table):
    return table.groupby("id").first()


def age_and_sex(table, size):
    """The terms that the manual lists: main ones, further ones of age, and the product."""
    people = people_of(table)
    age, rank = people["age"], (people["age"].rank() - 0.5) / len(people)
    normal, rarer = stats.norm.ppf(rank), people["sex"] != people["sex"].mode()[0]
    further = [(age - age.mean()) / age.std(ddof=0), normal**2 - 1, np.cos(np.pi * rank)]
    return np.column_stack([normal, rarer, *further[: size - 1], normal * rarer]).astype(float)


def assert_literal(result, expected, two_groups=True):
    assert result.pvalue == pytest.approx(expected["pvalue"], rel=1e-5, abs=1e-10)
    assert list(result.parts.values()) == pytest.approx(expected["parts"], rel=1e-5, abs=1e-10)
    if two_groups:
        assert result.effect == pytest.approx(expected["effect"], rel=1e-5)
        assert result.effect_error == pytest.approx(expected["error"], rel=1e-5)
        assert result.effect_interval == pytest.approx(expected["interval"], rel=1e-5)
        assert result.effect_pvalue == pytest.approx(expected["own"], rel=1e-5)


KINDS = {
    "continuous": lambda table: table,
    "binary": lambda table: table.assign(z=1.0 * (table["z"] > 2)),
    "ordinal": lambda table: table.assign(z=np.digitize(table["z"], [0, 1.5])),
    "tied": lambda table: table.assign(z=table["z"].round().clip(lower=0)),
    "heavy-tailed": lambda table: table.assign(z=np.sinh(table["z"] ** 3 / 9)),
    "scheduled": lambda table: table.assign(t=table["t"] // 3),
    "one reading": lambda table: table.drop_duplicates("id"),
    "one time": lambda table: table.drop_duplicates("id").assign(t=0.0),
    "steep": lambda table: table.assign(z=table["z"] + 60 * np.sqrt(table["t"])),
    "steep and skewed": lambda table: table.assign(z=np.exp(table["z"] / 4 + table["t"])),
    "steep and wild": lambda table: table.assign(
        z=table["z"].where(table.index != 9, 1e9) + 4 * table["t"]
    ),
    "monitored": lambda table: pd.concat([table, monitored(table)]),
    "steep and monitored": lambda table: pd.concat([table, monitored(table)]).eval("z = z - 5 * t"),
}


def monitored(table, size=150):
    """More readings, all high, of the first subject."""
    rng = np.random.default_rng(0)
    return table.loc[[0] * size].assign(t=8 * rng.random(size), z=rng.normal(3, 1, size))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("cluster", [None, "ward"])
def test_it_equals_the_literal_version(kind, cluster):
    table = KINDS[kind](study(1, n=70))
    wards = cluster and people_of(table)[cluster].to_numpy()
    assert_literal(scored(table, cluster=cluster), literal_score.score_test(table, cluster=wards))


@pytest.mark.parametrize("cluster", [None, "ward"])
@pytest.mark.parametrize(("n", "n_groups", "size"), [(130, 2, 3), (260, 2, 4), (330, 3, 4)])
def test_with_covariates_it_equals_the_literal_version(n, n_groups, size, cluster):
    table = study(2, n=n, shift=0.4, visits=(1, 4), n_groups=n_groups)
    terms, wards = age_and_sex(table, size), cluster and people_of(table)[cluster].to_numpy()
    expected = literal_score.score_test(table, terms, [terms.shape[1]] * 2, wards)
    assert_literal(scored(table, adjust=["age", "sex"], cluster=cluster), expected, n_groups == 2)


@pytest.mark.parametrize("weights", [[1.0], [1, 1, 1], [1, 0.3, 0.1, 0.01], 1 / np.arange(1, 19)])
def test_the_tail_is_that_of_numerical_inversion(weights):
    weights = 3.7 * np.array(weights, float)
    for times_mean in (0.2, 0.9999, 1.0, 1.5, 3, 6, 10):
        q = times_mean * weights.sum()
        expected = literal_score.mixture_tail(q, weights)
        assert np.exp(log_chi_square_mixture(q, weights)) == pytest.approx(
            expected, rel=1e-5, abs=1e-11
        )


def test_the_tail_goes_on_where_probabilities_underflow():
    for q in (100, 1e4, 1e7):
        assert log_chi_square_mixture(q, np.ones(2)) == pytest.approx(-q / 2, abs=1e-6)
        assert log_chi_square_mixture(q, np.array([1, 1, 0.5, 0.5])) == pytest.approx(
            -q / 2 + np.log(2 - np.exp(-q / 2)), abs=1e-6
        )
    for q in (1e-3, 400, 540, 900, 2000):
        expected = stats.chi2.logsf(q, 540)
        assert log_chi_square_mixture(q, np.ones(540)) == pytest.approx(expected, abs=1e-6)
    shares, others = np.array([0.6, 0.15, 0.25]), np.log([0.3, 0.9])
    for logarithm in (-39, -41, -5000):
        combined = log_cauchy_combination(np.append(logarithm, others), shares)
        assert combined == pytest.approx(logarithm - np.log(0.6), abs=1e-9)


def test_the_band_is_sidaks_for_independent_times_and_pointwise_for_equal_ones():
    sidak = stats.norm.isf((1 - 0.95 ** (1 / 8)) / 2)
    assert simultaneous_bound(np.diag(np.arange(1.0, 9))) == pytest.approx(sidak, abs=0.02)
    assert simultaneous_bound(np.ones((8, 8))) == pytest.approx(1.96, abs=0.03)


@pytest.mark.parametrize("size", [1, 2, 3, 8, 9, 700])
def test_bins_are_those_of_a_plain_search(size):
    cuts = np.arange(size) - 1.0
    numbers = np.append(np.arange(-6, 2 * size + 3) / 2, [-0.0, 1e308, -1e308])
    expected = np.searchsorted(cuts, numbers) + np.searchsorted(cuts, numbers, "right")
    np.testing.assert_array_equal(bins_of(cuts, numbers), expected)


def scheduled(n, times, seed=0, digits=1):
    rng = np.random.default_rng(seed)
    ids, t = np.indices((n, times)).reshape(2, -1)
    z = rng.normal(size=n)[ids] + rng.normal(size=len(t)) + t * (1 + 0.3 * (ids % 3 > 0))
    return pd.DataFrame({"id": ids, "t": t, "z": z.round(digits), "g": 1 * (ids % 3 > 0)})


def counted_pairs(table):
    """P(X > Y) - 1/2 at each time, with ties halved."""
    by_time = ([own["z"][own["g"] == g] for g in (0, 1)] for _, own in table.groupby("t"))
    return [stats.mannwhitneyu(x, y).statistic / (len(x) * len(y)) - 0.5 for x, y in by_time]


def test_the_effect_counts_pairs():
    table = scheduled(90, 4)
    x, y = (table["z"][(table["t"] == 3) & (table["g"] == g)].to_numpy() for g in (0, 1))
    result = scored(table)
    assert result.curves["effect"][3] == pytest.approx(np.sign(x[:, None] - y).mean() / 2)
    np.testing.assert_allclose(result.curves["effect"], counted_pairs(table), atol=1e-12)
    assert result.effect == pytest.approx(np.mean(counted_pairs(table)))


def test_cut_points_from_a_sample_cost_a_small_part_of_a_standard_error():
    table = scheduled(30_000, 3, digits=12)
    result = scored(table)
    assert abs(result.effect - np.mean(counted_pairs(table))) < 0.01 * result.effect_error


@pytest.mark.parametrize("cluster", [None, "ward"])
def test_the_standard_error_is_statsmodels_robust_one(cluster):
    table = study(3, n=1200, shift=0.5).assign(t=lambda table: table["t"] // 4)
    table["z"] += np.sin(table["ward"]) * (2 * table["g"] - 1)  # so that clusters matter
    by_time = table.groupby("t")["z"]
    table["centile"] = (by_time.rank() - 0.5) / by_time.transform("size")
    weights = 1 / table.groupby("id")["z"].transform("size")
    model = smf.wls("centile ~ I(g == 0) + C(t)", table, weights=weights)
    fit = model.fit(cov_type="cluster", cov_kwds={"groups": table[cluster or "id"]})
    result, name = scored(table.drop(columns="centile"), cluster=cluster), "I(g == 0)[T.True]"
    assert result.effect == pytest.approx(fit.params[name])
    assert result.effect_error == pytest.approx(fit.bse[name], rel=0.005)


def test_the_band_rests_on_each_times_own_robust_error():
    table = scheduled(900, 4)
    curves = scored(table).curves
    for t, own in table.groupby("t"):
        own = own.assign(centile=(own["z"].rank() - 0.5) / len(own))
        expected = smf.ols("centile ~ g", own).fit(cov_type="HC1").bse["g"]
        assert curves["effect_error"].sel(time=t) == pytest.approx(expected, rel=0.005)
    bounds = (curves["effect_high"] - curves["effect_low"]) / (2 * curves["effect_error"])
    pointwise, bonferroni = stats.norm.isf([0.025, 0.025 / 4])
    assert ((pointwise + 0.3 < bounds) & (bounds < bonferroni)).all()


def test_quantiles_and_balance_follow_overlap_weights():
    table = study(4, n=260).assign(t=lambda table: table["t"] // 4)
    people = people_of(table)
    chance = literal_score.chances(age_and_sex(table, 4), people["g"].to_numpy())
    people["weight"] = chance[np.arange(len(people)), 1 - people["g"]]
    table["weight"] = table["id"].map(people["weight"] / table.groupby("id").size())
    result = scored(table.drop(columns="weight"), adjust=["age", "sex"])
    for (g, t), own in table.groupby(["g", "t"]):
        levels, found = result.curves["quantile"].values, result.curves.sel(group=g, time=t)
        expected = np.quantile(own["z"], levels, weights=own["weight"], method="inverted_cdf")
        np.testing.assert_allclose(found["quantiles"], expected)
        assert found["subjects_in_window"] == own["id"].nunique()
    ages, row = people.groupby("g")["age"], result.balance.loc["age"]
    assert row["before"] == pytest.approx(np.ptp(ages.mean()) / np.sqrt(ages.var(ddof=0).mean()))
    first = people[people["g"] == 0]
    assert row["mean_after_0"] == pytest.approx(np.average(first["age"], weights=first["weight"]))
    sex = result.balance.loc["sex"]
    assert sex["mean_before_0"] == pytest.approx((first["sex"] == sex["level"]).mean())
    assert row["before"] > 0.5
    assert result.balance["after"].max() < 0.005
