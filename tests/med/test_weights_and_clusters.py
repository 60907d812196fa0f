"""The paper's test with subjects' weights and with clusters, against the literal versions."""

import itertools

import literal
import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_test, drawn_signs, quietly
from hypothesis import given, settings
from hypothesis import strategies as st
from score_helpers import as_cohort

import xmed
from xmed._med import nulls

GRID = np.linspace(0.1, 0.9, 4)
FIXED = {"grid": GRID, "bandwidth": 0.35, "rng": 0, "n_resamples": 19}


def answer(table, **options):
    return quietly(xmed.med_test, as_cohort(table), "z", "g", **FIXED | options)


def with_weights(table, seed=0):
    weights = np.random.default_rng(seed).lognormal(0, 0.7, table["id"].max() + 1)
    return table.assign(weight=weights[table["id"]])


def in_wards(table, size):
    """Each ward has subjects of one group."""
    place = table.groupby("g")["id"].rank(method="dense").astype(int) - 1
    return table.assign(ward=1000 * table["g"] + place // size)


@pytest.mark.parametrize("engine", ["sweep", "pairs"])
@pytest.mark.parametrize("method", ["permutation", "bootstrap", "asymptotic"])
@pytest.mark.parametrize("ties", [False, True])
def test_weights_give_the_literal_weighted_fit(engine, method, ties):
    table = with_weights(literal.random_table(1, (14, 17), ties=ties))
    result = answer(table, weights="weight", engine=engine, method=method)
    expected = literal.g_curves(table, table["g"] == 0, GRID, (0.35, 0.35))
    found = [result.curves[name] for name in ("g1", "g2", "g3")]
    np.testing.assert_allclose(found, expected, rtol=1e-9)
    statistic = literal.statistic(table, table["g"] == 0, GRID, (0.35, 0.35))
    assert result.statistic == pytest.approx(statistic, rel=1e-9)


@pytest.mark.parametrize("engine", ["sweep", "pairs"])
def test_each_pair_of_three_groups_is_its_own_weighted_fit(engine):
    table = with_weights(literal.random_table(2, (12, 14, 13)))
    pairs = answer(table, weights="weight", engine=engine).pairwise
    for first, second, statistic in pairs[["first", "second", "statistic"]].to_numpy():
        own = table[table["g"].isin([first, second])]
        expected = literal.statistic(own, own["g"] == first, GRID, (0.35, 0.35))
        assert statistic == pytest.approx(expected, rel=1e-9)
    assert len(pairs) == 3


@pytest.mark.parametrize("engine", ["sweep", "pairs"])
def test_the_weighted_bootstrap_is_the_literal_one(engine, monkeypatch):
    monkeypatch.setattr(nulls, "scale_draws", lambda seed, resamples, df: np.ones(len(resamples)))
    table = with_weights(literal.random_table(3, (14, 17)))
    result = answer(table, weights="weight", engine=engine, method="bootstrap")
    expected = literal.bootstrap(table, table["g"] == 0, GRID, (0.35, 0.35), drawn_signs(31, 19, 0))
    np.testing.assert_allclose(result.null_distribution, expected, rtol=1e-8)


@pytest.mark.parametrize("engine", ["sweep", "pairs"])
def test_a_cluster_has_one_sign_and_its_leverage(engine, monkeypatch):
    monkeypatch.setattr(nulls, "scale_draws", lambda seed, resamples, df: np.ones(len(resamples)))
    table = in_wards(literal.random_table(4, (15, 18)), 3)
    result = answer(table, cluster="ward", engine=engine, method="bootstrap")
    people = table.groupby("id").first()
    others = 2 / people.groupby("g")["g"].transform("size").to_numpy()
    signs = drawn_signs(11, 19, 0)[:, pd.factorize(people["ward"])[0]] / np.sqrt(1 - others)
    expected = literal.bootstrap(table, table["g"] == 0, GRID, (0.35, 0.35), signs)
    np.testing.assert_allclose(result.null_distribution, expected, rtol=1e-8)


def test_few_clusters_widen_the_bootstrap(monkeypatch):
    table = in_wards(literal.random_table(4, (15, 18)), 3)
    options = {"cluster": "ward", "method": "bootstrap", "n_resamples": 1999}
    widened = answer(table, **options).null_distribution
    monkeypatch.setattr(nulls, "scale_draws", lambda seed, resamples, df: np.ones(len(resamples)))
    assert widened.std() > 1.15 * answer(table, **options).null_distribution.std()


@pytest.mark.parametrize("engine", ["sweep", "pairs"])
def test_whole_clusters_are_permuted(engine):
    table = in_wards(literal.random_table(5, (9, 11)), 3)
    result = answer(table, cluster="ward", engine=engine, n_resamples=99)
    expected = [
        literal.statistic(table, table["ward"].isin(wards), GRID, (0.35, 0.35))
        for wards in itertools.combinations(table["ward"].unique(), 3)
    ]
    np.testing.assert_allclose(np.sort(result.null_distribution), np.sort(expected), atol=1e-10)
    assert result.pvalue == np.mean(np.array(expected) >= result.statistic - 1e-10)


@pytest.mark.parametrize("method", ["permutation", "bootstrap", "asymptotic"])
def test_equal_weights_change_nothing(method):
    table = literal.random_table(6, (25, 30)).assign(weight=3.7)
    plain = answer(table, method=method)
    weighted = answer(table, method=method, weights="weight")
    assert weighted.pvalue == pytest.approx(plain.pvalue, rel=1e-9)
    assert weighted.statistic == pytest.approx(plain.statistic, rel=1e-9)
    pd.testing.assert_frame_equal(weighted.quantile_differences, plain.quantile_differences)


@settings(max_examples=8)
@given(st.integers(0, 1000), st.sampled_from([1e-12, 0.3, 1e12]))
def test_the_weights_scale_and_the_rows_order_change_nothing(seed, factor):
    table = in_wards(with_weights(literal.random_table(seed, (16, 20)), seed), 2)
    other = table.assign(weight=table["weight"] * factor).sample(frac=1, random_state=seed)
    options = {"weights": "weight", "cluster": "ward"}
    assert_same_test(answer(table, **options), answer(other, **options))


@pytest.mark.parametrize("function", [xmed.med_test, xmed.score_test, xmed.estimate])
class TestEveryMethod:
    TABLE = with_weights(literal.random_table(7, (40, 45), visits=(2, 6)))

    @pytest.mark.parametrize("bad", [-1.0, np.inf])
    def test_bad_weights_are_refused(self, function, bad):
        cohort = as_cohort(self.TABLE)
        cohort["weight"] = cohort["weight"].where(cohort["subject"] != 5, bad)
        with pytest.raises(xmed.InputError, match=r"'weight'.* subject 5"):
            function(cohort, "z", "g", weights="weight")

    @pytest.mark.parametrize("none", [np.nan, 0.0])
    def test_subjects_without_a_weight_are_counted(self, function, none):
        table = self.TABLE.assign(weight=self.TABLE["weight"].where(self.TABLE["id"] > 2, none))
        result, kept = (
            quietly(function, as_cohort(each), "z", "g", weights="weight")
            for each in (table, table.query("id > 2"))
        )
        assert result.to_dataset()["n_subjects_excluded"].sel(exclusion="no weight").sum() == 3
        assert result.pvalue == pytest.approx(kept.pvalue, rel=1e-6)

    def test_weights_that_cannot_serve_are_refused(self, function):
        cohort = as_cohort(self.TABLE)
        cases = {
            "all zero": 0 * cohort.weight,
            "too wide": 1e100**cohort.g,
            "each reading": cohort.w,
        }
        for message, weights in cases.items():
            with pytest.raises(xmed.InputError, match=message):
                function(cohort.assign(weight=weights), "z", "g", weights="weight")

    def test_uneven_weights_get_a_warning(self, function):
        cohort = as_cohort(self.TABLE.assign(weight=self.TABLE["weight"] ** 3))
        warnings = quietly(function, cohort, "z", "g", weights="weight").warnings
        assert any("effective sample size" in each for each in warnings)

    def test_equal_weights_change_nothing(self, function):
        cohort = as_cohort(self.TABLE.assign(weight=0.2))
        seed = {"rng": 0} if function is xmed.med_test else {}
        weighted = quietly(function, cohort, "z", "g", weights="weight", **seed)
        assert weighted.pvalue == pytest.approx(quietly(function, cohort, "z", "g", **seed).pvalue)

    def test_weights_undo_selection_in_memory_stores_and_screens(self, function, tmp_path):
        """Those of group 1 with high values answer three times as often."""
        rng = np.random.default_rng(0)
        people = pd.DataFrame({"id": range(1500), "g": np.arange(1500) % 2})
        people["z"] = rng.normal(size=1500)
        people["weight"] = np.where(people.eval("g == 1 and z < 0"), 3.0, 1.0)
        people = people[rng.random(1500) < 1 / people["weight"]]
        table = people.loc[people.index.repeat(3)].reset_index(drop=True)
        table = table.assign(t=rng.random(len(table)), z=table.z + rng.normal(0, 0.5, len(table)))
        cohort = as_cohort(table)
        method = {xmed.score_test: "score", xmed.estimate: "estimate"}.get(function, "asymptotic")
        own = {"method": method} if function is xmed.med_test else {}
        weighted = quietly(function, cohort, "z", "g", weights="weight", **own)
        assert quietly(function, cohort, "z", "g", **own).pvalue < 1e-5
        assert weighted.pvalue > 0.05
        cohort.xmed.to_zarr(tmp_path / "cohort.zarr")
        with xmed.set_options(block_size=700):
            stored = xmed.open_cohort(tmp_path / "cohort.zarr")
            lazily = quietly(function, stored, "z", "g", weights="weight", **own)
            screen = quietly(xmed.screen, stored, "z", "g", weights="weight", method=method)
        assert lazily.pvalue == pytest.approx(weighted.pvalue, rel=1e-6)
        expected = (
            weighted.table.query("summary == 'average'") if method == "estimate" else weighted
        )
        assert screen["pvalue"].item() == pytest.approx(np.ravel(expected.pvalue)[0], rel=1e-6)


@pytest.mark.parametrize("function", [xmed.score_test, xmed.estimate])
def test_a_weight_of_two_gives_the_effect_of_a_subject_listed_twice(function):
    table = literal.random_table(8, (40, 45), visits=(4, 4))
    table = table.assign(t=np.arange(len(table)) % 4, weight=1.0 + (table["id"] % 3 == 0))
    twice = pd.concat([table, table.query("weight == 2").assign(id=lambda t: t["id"] + 1000)])
    weighted = quietly(function, as_cohort(table), "z", "g", weights="weight")
    listed = quietly(function, as_cohort(twice), "z", "g")
    if function is xmed.estimate:
        np.testing.assert_allclose(weighted.table["estimate"], listed.table["estimate"], rtol=1e-6)
    else:
        assert weighted.effect == pytest.approx(listed.effect, rel=1e-6)


def test_what_cannot_be_permuted_is_not():
    table = with_weights(literal.random_table(9, (25, 30))).assign(ward=lambda t: t["id"] // 3)
    cohort = as_cohort(table)
    for role in ({"weights": "weight"}, {"cluster": "ward"}):
        assert "asymptotic, since permutation" in repr(
            quietly(xmed.med_test, cohort, "z", "g", **role)
        )
    with pytest.raises(xmed.InputError, match="clusters that hold several groups"):
        xmed.med_test(cohort, "z", "g", cluster="ward", method="permutation")
    permuted = answer(table, weights="weight", method="permutation")
    assert any("regardless of the weights" in each for each in permuted.warnings)
    with pytest.raises(xmed.InputError, match="is in one cluster"):
        answer(table.assign(ward=table["g"]), cluster="ward")
