"""The paper's test with covariates, and its quantile differences."""

import json
import shutil
from dataclasses import replace

import literal
import literal_score
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from helpers import assert_same_test, quietly, screen_as_text
from scipy import stats
from scipy.special import expit
from score_helpers import as_cohort, study

import xmed
from xmed._cli.main import main
from xmed._med import run
from xmed._med.arithmetic.differences import MeanQuantiles
from xmed._study.arithmetic.propensity import population_weights

GRID = np.linspace(1, 7, 4)


def answer(table, **options):
    return quietly(xmed.med_test, as_cohort(table), "z", "g", **options)


def median_of(result):
    return result.quantile_differences.set_index("quantile").loc[0.5]


def mid_quantile_differences(table, levels):
    quantiles = []
    for _, own in table.groupby("g"):
        mass = own.groupby("z")["weight"].sum() / own["weight"].sum()
        quantiles.append(np.interp(levels, mass.cumsum() - mass / 2, mass.index))
    return quantiles[1] - quantiles[0]


def confounded(seed, n, effect=0.0, modified=0.0):
    """A third are frail, which raises the values by 2 and the chance of group 1 from 0.2 to 0.7."""
    rng = np.random.default_rng(seed)
    frail = rng.random(n) < 1 / 3
    group = 1 * (rng.random(n) < np.where(frail, 0.7, 0.2))
    level = 2 * frail + group * (effect + modified * frail) + 0.8 * rng.normal(size=n)
    people = pd.DataFrame({"id": range(n), "g": group, "frail": frail, "z": level})
    table = people.loc[people.index.repeat(3)].reset_index(drop=True)
    table["t"] = rng.random(len(table))
    return table.assign(z=table["z"] + 3 * table["t"] + 0.6 * rng.normal(size=len(table)))


def test_each_populations_weights():
    chance, group = np.array([[0.8, 0.8], [0.2, 0.2]]), np.array([0, 1])
    expected = {"overlap": [0.2, 0.8], "all": [1 / 0.8, 1 / 0.2], "exposed": [0.2 / 0.8, 1]}
    for population, weights in expected.items():
        assert population_weights(chance, group, population) == pytest.approx(weights)


@pytest.mark.parametrize("engine", ["sweep", "pairs"])
@pytest.mark.parametrize("population", ["overlap", "all", "exposed"])
def test_the_statistic_is_that_of_a_literal_fits_weighted_residuals(
    engine, population, monkeypatch
):
    """The model's columns are xmed's; the propensity, the fit and the statistic are literal."""
    models, make = [], run.SharedModel.of
    monkeypatch.setattr(run.SharedModel, "of", lambda *a: models.append(make(*a)) or models[-1])
    monkeypatch.setattr("xmed._med.arithmetic.shared_fit._CURVED_FROM", 90)
    table = study(n=90)
    options = {"grid": GRID, "bandwidth": 2.5, "engine": engine, "population": population}
    result = answer(table, adjust=["age", "sex"], **options)
    [model], people = models, table.groupby("id").first()
    terms = model.propensity.terms.columns(np.array([people["age"], people["sex"] == "m"])).T
    e = literal_score.logistic_chance(terms, people["g"].to_numpy())
    exposed, reference = {"overlap": (1 - e, e), "all": (1 / e, 1 / (1 - e))}.get(
        population, (1, e / (1 - e))
    )
    table["weight"] = np.where(people["g"] == 1, exposed, reference)[table["id"]]
    x = np.column_stack([np.ones(90), 1 - e, e, (1 - e) ** 2, e**2, terms])[table["id"]]
    rank = np.interp(table["t"], model.landmarks, model.ranks)[:, None]
    design = np.hstack([np.cos(np.pi * k * rank) * x[:, :n] for k, n in enumerate(model.widths)])
    left = table[["z"]].to_numpy() - model.trend.at(table["t"].to_numpy())
    shares = (table["weight"] / table.groupby("id")["id"].transform("size")).to_numpy()
    table["z"] = (left - literal_score.project(design, left, shares))[:, 0]
    expected = literal.statistic(table, table["g"] == 0, GRID, (2.5, 2.5))
    assert result.statistic == pytest.approx(expected, abs=1e-7 * result.curves["g1"].max().item())


@pytest.mark.parametrize("method", ["asymptotic", "bootstrap"])
def test_confounding_is_removed_and_a_difference_is_kept(method):
    options = {"adjust": "frail", "method": method, "rng": 0}
    alike, apart = (answer(confounded(0, 1500, effect), **options) for effect in (0, 0.4))
    assert alike.pvalue > 0.05 and alike.to_dataset()["crude_log10_pvalue"] < -20
    assert apart.pvalue <= 0.001 and apart.intervals
    assert median_of(apart)["low"] < 0.4 < median_of(apart)["high"]
    assert "adjusted for frail" in repr(apart) and "not adjusted for" in " ".join(
        repr(apart).split()
    )


def test_the_covariates_leverage_enlarges_the_null(monkeypatch):
    table = study(n=60)
    options = {"adjust": ["age", "sex"]}
    enlarged = answer(table, **options).null_distribution.std()
    monkeypatch.setattr("xmed._med.arithmetic.asymptotic.inflation_in", lambda r: np.ones(len(r)))
    assert 1.03 < enlarged / answer(table, **options).null_distribution.std() < 1.3


@pytest.mark.parametrize(
    ("population", "frail"), [("all", 1 / 3), ("exposed", 7 / 11), ("overlap", 21 / 53)]
)
def test_the_quantiles_are_those_of_the_population(population, frail):
    """Group 1 is 1 higher among the frail alone, so each group is a mixture of two normals."""
    result = answer(confounded(1, 12_000, modified=1), adjust="frail", population=population)
    table, z = result.quantile_differences, np.linspace(-5, 8, 2001)
    mixtures = [(1 - frail) * stats.norm.cdf(z) + frail * stats.norm.cdf(z - at) for at in (3, 2)]
    expected = np.subtract(*(np.interp(table["quantile"], each, z) for each in mixtures))
    assert (abs(table["estimate"] - expected) < 3.5 * table["error"]).all()
    assert table["error"].max() < 0.08


@pytest.mark.parametrize("kind", ["plain", "rounded", "adjusted", "clustered"])
def test_quantile_errors_match_the_spread_of_the_estimates(kind):
    """Over 40 cohorts, which pin the ratio to about 12%."""
    found = []
    for seed in range(40):
        table, roles = confounded(seed, 300), {"adjust": "frail"} if kind == "adjusted" else {}
        if kind == "rounded":
            table["z"] = np.rint(2 * (table["z"] - 3 * table["t"]))
        if kind == "clustered":
            copies = [table.assign(id=table["id"] + 300 * k, twin=table["id"]) for k in range(3)]
            table, roles = pd.concat(copies), {"cluster": "twin"}
        result = answer(table, **roles, n_resamples=9, rng=0, grid=3, bandwidth=0.4)
        found.append(result.quantile_differences[["estimate", "error"]].to_numpy().T)
    estimates, errors = np.swapaxes(found, 0, 1)
    assert (errors.mean(axis=0) / estimates.std(axis=0, ddof=1)).mean() == pytest.approx(1, abs=0.2)


def test_at_one_visit_they_are_differences_of_mid_distribution_quantiles():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": range(400), "t": 0.0, "g": np.arange(400) % 2})
    table = table.assign(z=rng.poisson(6 + 2 * table["g"]) * 1.0, weight=rng.uniform(1, 3, 400))
    found = answer(table, weights="weight").quantile_differences
    expected = mid_quantile_differences(table, found["quantile"])
    np.testing.assert_allclose(found["estimate"], expected, atol=1e-9)
    turned = answer(table, weights="weight", reference=1).quantile_differences
    np.testing.assert_allclose(turned["low"], -found["high"])


def test_a_trend_does_not_become_a_quantile_difference():
    table = confounded(2, 3000).assign(g=lambda t: t["id"] % 2)
    table = table[
        (table["g"] == 0) | (np.random.default_rng(0).random(len(table)) > table["t"] / 2)
    ]
    gentle, steep = (
        answer(table.assign(z=table["z"] + slope * table["t"])).quantile_differences
        for slope in (0, 30)
    )
    pd.testing.assert_frame_equal(steep, gentle, atol=0.01)


def test_a_bent_covariate_is_adjusted_for():
    rng = np.random.default_rng(0)
    age = rng.normal(size=6000)
    people = pd.DataFrame(
        {"id": range(6000), "age": age, "g": rng.random(6000) < expit(age**2 - 1)}
    )
    table = people.loc[people.index.repeat(2)].assign(t=rng.random(12_000))
    table["z"] = table["age"] ** 2 * (1 + table["t"]) + rng.normal(size=12_000)
    assert answer(table, adjust="age").pvalue > 0.05


def test_three_groups_from_a_store_with_a_reference(tmp_path):
    table = study(n=240, n_groups=3, shift=1.5)
    options = {"adjust": ["age", "sex"], "cluster": "ward", "reference": 1}
    result = answer(table, **options)
    assert result.quantile_differences["contrast"].unique().tolist() == ["0 - 1", "2 - 1"]
    assert (result.pairwise["pvalue"] < 0.01).tolist() == [True, False]
    as_cohort(table).xmed.to_zarr(tmp_path / "cohort.zarr")
    with xmed.set_options(block_size=200):
        stored = quietly(xmed.open_cohort(tmp_path / "cohort.zarr").xmed.test, "z", "g", **options)
    assert stored.log10_pvalue == pytest.approx(result.log10_pvalue, rel=1e-6)
    pd.testing.assert_frame_equal(stored.quantile_differences, result.quantile_differences)
    pd.testing.assert_frame_equal(stored.pairwise, result.pairwise)


def test_the_baseline_is_adjusted_for():
    table = confounded(3, 1200).assign(t=lambda t: np.arange(len(t)) % 3 * t["t"])
    first = table.groupby("id")["z"].transform("first")
    stated = answer(table.assign(start=first).query("t > 0"), adjust="start")
    assert answer(table, adjust="baseline").statistic == pytest.approx(stated.statistic)


def test_an_adjusted_checkpoint_extends_and_knows_its_covariates(tmp_path):
    table, options = study(), {"adjust": "age", "rng": 0}
    answer(table, **options, n_resamples=19, checkpoint=tmp_path / "a")
    resumed = answer(table, **options, n_resamples=59, checkpoint=tmp_path / "a")
    assert_same_test(answer(table, **options, n_resamples=59), resumed)
    for other in ({"adjust": "sex"}, {"population": "all"}, {"cluster": "ward"}):
        folder = shutil.copytree(tmp_path / "a", tmp_path / next(iter(other)))
        with pytest.raises(xmed.InputError, match="checkpoint"):
            answer(table, **options | other, checkpoint=folder)


def test_a_screen_takes_patterns_and_gives_the_single_tests_answers():
    table = study().assign(dx_1=lambda t: t["id"] % 2, dx_2=lambda t: t["id"] % 3 == 0)
    cohort = as_cohort(table)
    cohort = cohort.assign(lab_a=cohort["z"], lab_b=np.exp(cohort["z"]))
    options = {"adjust": ["age", "dx_*"], "method": "asymptotic"}
    screen = quietly(xmed.screen, cohort, "lab_*", "g", **options)
    assert sorted(screen["outcome"].values) == ["lab_a", "lab_b"]
    for name, pvalue in screen["pvalue"].to_series().items():
        single = quietly(xmed.med_test, cohort, name, "g", adjust=["age", "dx_1", "dx_2"])
        assert pvalue == pytest.approx(single.pvalue, rel=1e-6)
    with pytest.raises(xmed.InputError, match=r"rx_\*"):
        xmed.med_test(cohort, "z", "g", adjust="rx_*")


def test_a_domain_is_all_that_is_read():
    table = study().assign(t=lambda t: t["t"] - 3)
    changed = table.assign(z=table["z"] + 50 * table["g"] * (table["t"] < 0))
    options = {"domain": (0, 5), "rng": 0, "n_resamples": 39}
    assert_same_test(answer(table.query("0 <= t <= 5"), **options), answer(changed, **options))


def test_the_command_accounts_for_everyone_among_many_covariates(tmp_path):
    table = confounded(4, 1500, effect=0.5)
    marks = np.random.default_rng(0).random((1500, 60)) < 0.3
    table = table.join(pd.DataFrame(marks * 1.0).add_prefix("dx_"), on="id")
    table.loc[table["id"] < 7, "z"] = np.nan
    table.loc[table["id"].between(7, 10), "dx_5"] = np.nan
    table.to_csv(tmp_path / "cohort.csv", index=False)
    line = f"test {tmp_path}/cohort.csv --subject id --time t --value z --group g --adjust frail"
    line += f" --adjust dx_* --method asymptotic --json --report {tmp_path}/r.html"
    printed = json.loads(CliRunner().invoke(main, f"{line} --save {tmp_path}/r.nc".split()).stdout)
    assert len(printed["quantile_differences"]) == 5
    result = xmed.open_result(tmp_path / "r.nc")
    finding = " ".join(repr(result).split("\n\n")[1].split())
    assert "dx_40" not in finding and "the median was" in finding
    excluded = result.to_dataset()["n_subjects_excluded"].sum("group").to_series()
    assert excluded.to_dict() == {"no reading": 7, "no dx_5": 4}
    people = table.query("id > 10").groupby("id").first()
    frail = result.balance.loc["frail"]
    assert frail["mean_before_1"] == pytest.approx(people.query("g == 1")["frail"].mean())
    assert frail["before"] > 0.8 and frail["after"] < 0.01
    page = (tmp_path / "r.html").read_text()
    for words in ("left out: no reading", "effective sample size", "crude", "Of 61 covariates"):
        assert words in page


def test_the_propensity_is_fitted_with_the_given_weights():
    table = confounded(5, 600).assign(weight=lambda t: 1.0 + 4 * t["frail"] * t["g"])
    balance = answer(table, adjust="frail", weights="weight").balance.loc["frail"]
    assert balance["before"] > 0.5 and balance["after"] < 0.01


def test_a_factor_of_many_levels_is_taken_from_the_values():
    table = confounded(6, 3000, effect=0.3).assign(practice=lambda t: t["id"] % 250)
    moved = table.assign(
        z=table["z"] + np.random.default_rng(0).normal(0, 2, 250)[table["practice"]]
    )
    options = {"adjust": ["frail", "practice"], "categorical": "practice"}
    assert answer(moved, **options).statistic == pytest.approx(
        answer(table, **options).statistic, rel=0.02
    )


def test_a_mistyped_value_does_not_move_everyone_elses_residuals():
    table = confounded(7, 400)
    table.loc[5, "t"] = 0.05
    mistyped = table.assign(z=table["z"].where(table.index != 5, 1e5))
    options = {"adjust": "frail", "bandwidth": 0.1}
    late = [answer(each, **options).curves["g1"][-10:] for each in (table, mistyped)]
    np.testing.assert_allclose(*late, rtol=0.02)


def test_a_trait_of_clusters_has_their_leverage(monkeypatch):
    """It takes at least one of 16 wards' degrees of freedom, which is 1 / 14 of those left."""
    table = confounded(8, 480).assign(ward=lambda t: t["id"] % 16)
    table = table.assign(g=table["ward"] % 2, size=np.sin(table["ward"] ** 2))
    options = {"adjust": "size", "cluster": "ward"}
    enlarged = answer(table, **options).null_distribution.std()
    monkeypatch.setattr("xmed._med.adjustment._FEW_CLUSTERS", 0)
    assert 1 + 1 / 14 < enlarged / answer(table, **options).null_distribution.std() < 1.4


def test_rounded_values_on_a_trend_are_compared_at_equal_times():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": np.arange(12_000) // 3}).assign(g=lambda t: t["id"] % 2)
    table["t"] = rng.random(12_000) ** np.where(table["g"], 1, 2.5)
    table["z"] = np.rint(20 * table["t"] + 3 * rng.normal(size=12_000))
    found = answer(table, bandwidth=0.3).quantile_differences
    assert abs(found["estimate"].mean()) < 0.2


@pytest.mark.parametrize("kind", ["costs", "counts", "capped"])
def test_a_floor_or_ceiling_near_a_quantile(kind):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": np.arange(20_000) // 5, "t": rng.random(20_000)})
    g = table["g"] = table["id"] % 2
    table["z"] = {
        "costs": (rng.random(20_000) > 0.6 - 0.2 * g) * rng.lognormal(6, 1, 20_000),
        "counts": rng.poisson(0.3 + 0.5 * g) * 1.0,
        "capped": np.rint(rng.normal(97 + 2 * g, 2.5)).clip(max=100),
    }[kind]
    found = answer(table, method="asymptotic").quantile_differences
    expected = mid_quantile_differences(table.assign(weight=1), found["quantile"])
    if kind == "costs":  # whose zeros are no rounding
        expected = (
            table.groupby("g")["z"].quantile(found["quantile"]).unstack().diff().iloc[1].values
        )
    assert (abs(found["estimate"] - expected) <= found["error"] + 1e-9).all()


def test_the_edge_of_a_floor_widens_the_error(monkeypatch):
    """A small group's windows stray further past the edge, so its quantile has the larger bias."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": np.arange(9000), "t": rng.integers(0, 30, 9000)})
    table = table.assign(g=table["id"] % 9 == 0, z=rng.normal(size=9000).clip(min=0))
    options = {"grid": range(30), "bandwidth": 0.5, "n_resamples": 1}
    widened, make = median_of(answer(table, **options)), MeanQuantiles.of
    monkeypatch.setattr(MeanQuantiles, "of", lambda *a: replace(make(*a), biases=np.zeros((2, 5))))
    assert widened["error"] > 1.1 * median_of(answer(table, **options))["error"]


def test_three_groups_need_subjects_who_might_be_in_any():
    """Group 1 is found among the frail and the others, but groups 0 and 2 never meet."""
    table = confounded(9, 900)
    table["g"] = np.where(table["id"] % 3 == 0, 1, 2 * table["frail"])
    with pytest.raises(xmed.InputError, match=r"rules out some group .* fewer groups"):
        answer(table, adjust="frail")
    assert answer(table, adjust="frail", groups=[1, 2]).pvalue > 0.05


def test_a_gap_that_weighting_leaves_gets_a_warning():
    table = confounded(10, 900).assign(age=lambda t: t["id"] % 50)
    table["g"] = (table["age"] > 25) & (table["id"] % 3 == 0)
    everyone = answer(table, adjust="age", population="all")
    assert any("still differ in 'age'" in each for each in everyone.warnings)
    assert not answer(table, adjust="age").warnings


def test_a_population_chooses_this_test():
    cohort = as_cohort(study())
    found = quietly(xmed.screen, cohort, "z", "g", adjust="age", population="all", domain=(0, 5))
    assert found.attrs["method"] == "asymptotic"
    assert "domain" in screen_as_text(found, 5)
    with pytest.warns(xmed.XmedWarning, match="changes nothing without covariates"):
        xmed.med_test(cohort, "z", "g", population="all", method="asymptotic")
