"""Permutations are uniform, keep each stratum's group sizes, and can be enumerated."""

from collections import Counter

import literal
import numpy as np
import pytest
from helpers import cohort_of, drawn_members, drawn_signs, run, unpacked
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import xmed
from xmed._med.engines.draws import EverySplit, RandomLabels, Strata


def dealt(kind, strata, n_resamples, *seed):
    """[resample, subject]: the group of each subject."""
    members = [
        unpacked(kind.of(range(1, n_resamples + 1), group, strata, *seed), strata.starts[-1])
        for group in range(strata.members.shape[1])
    ]
    assert (np.sum(members, axis=0) == 1).all()
    return np.argmax(members, axis=0)


@given(
    st.lists(st.tuples(*[st.integers(0, 25)] * 3).filter(any), min_size=1, max_size=4),
    st.integers(1, 3),
    st.integers(0, 2**64),
)
def test_each_stratum_keeps_its_group_sizes(members, repeats, seed):
    strata = Strata(np.array(members), np.full(len(members), repeats), [])
    labels, stratum = (
        dealt(RandomLabels, strata, 20, seed),
        strata.stratum_of(np.arange(strata.starts[-1])),
    )
    for index, expected in enumerate(np.repeat(members, repeats, axis=0)):
        for row in labels[:, stratum == index]:
            assert np.bincount(row, minlength=3).tolist() == expected.tolist()


@pytest.mark.parametrize(("sizes", "n_splits"), [((3, 4), 35), ((2, 18), 190)])
def test_all_splits_are_equally_likely(sizes, n_splits):
    counts = Counter(map(bytes, drawn_members(sizes, 0, 40_000, seed=0)))
    assert len(counts) == n_splits
    assert stats.chisquare(list(counts.values())).pvalue > 1e-3


def test_resamples_are_uncorrelated():
    for draws in (2.0 * drawn_members((5000, 5000), 0, 200, 0) - 1, drawn_signs(10_000, 200, 0)):
        scores = (draws @ draws.T / 100)[np.triu_indices(200, 1)]
        assert scores.mean() == pytest.approx(0, abs=0.03)
        assert scores.std() == pytest.approx(1, abs=0.03)


def test_enumeration_gives_each_split_once():
    strata = Strata(np.array([[1, 1, 0], [2, 1, 2]]), np.array([2, 1]), [])
    assert (strata.count_splits(120), strata.count_splits(119)) == (120, None)
    assert len(set(map(bytes, dealt(EverySplit, strata, 120)))) == 120


def stratified_table():
    table = literal.random_table(0, (4, 4), (4, 6))
    rank = table.groupby("id")["g"].first().to_frame().groupby("g").cumcount()
    return table.assign(pair=rank[table["id"]].to_numpy())


@pytest.mark.parametrize("n_resamples", [15, 99])
def test_matched_pairs_only_swap_within_pairs(n_resamples):
    table, grid = stratified_table(), np.linspace(0, 1, 4)
    options = {"bandwidth": 0.8, "grid": grid, "n_resamples": n_resamples}
    result = run(table, covariates=["g", "pair"], strata="pair", **options)
    swaps = [(number >> table["pair"].to_numpy()) & 1 for number in range(16)]
    allowed = [literal.statistic(table, table["g"] == swap, grid, (0.8, 0.8)) for swap in swaps]
    assert abs(result.null_distribution[:, None] - allowed).min(axis=1).max() < 1e-9
    assert len(result.null_distribution) == min(n_resamples, 16)
    assert result.statistic == pytest.approx(allowed[0])


def test_several_covariates_are_their_combination():
    table = literal.random_table(0, (60, 60))
    table = table.assign(a=table["id"] % 2, b=table["id"] % 3, both=table["id"] % 6)
    results = [
        run(table, covariates=["g", "a", "b", "both"], strata=s) for s in (["a", "b"], "both")
    ]
    np.testing.assert_array_equal(*(each.null_distribution for each in results))


@pytest.mark.parametrize("n_resamples", [3, 99])
def test_strata_with_one_group_are_reported_and_stay_put(n_resamples):
    table = stratified_table()
    table["site"] = np.where(table["pair"] < 2, "mixed", "only" + table["g"].astype(str))
    cohort = cohort_of(table, ["g", "site"])
    with pytest.warns(
        xmed.XmedWarning, match="2 of 3 strata hold only one group.*only.*4 subjects"
    ):
        result = cohort.xmed.test("z", "g", strata="site", bandwidth=1, n_resamples=n_resamples)
    assert len(np.unique(result.null_distribution.round(9))) <= 6


def test_a_missing_stratum_is_left_out_and_counted():
    table = literal.random_table(0, (20, 20))
    table["site"] = (table["id"] % 2).where(table["id"] != 5)
    found = run(table, covariates=["g", "site"], strata="site").to_dataset()
    assert (found["n_subjects"].sum(), found.attrs["n_subjects_unlabelled"]) == (39, 1)
    assert found["n_subjects_left_out"].sum() == 0
