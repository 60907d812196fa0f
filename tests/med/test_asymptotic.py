"""The null from eigenvalues, against the literal bootstrap's quadratic form."""

from dataclasses import replace

import literal
import literal_score
import numpy as np
import pytest
from helpers import quietly
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from score_helpers import as_cohort

import xmed
from xmed._med.arithmetic import asymptotic
from xmed._med.arithmetic.asymptotic import Spectrum

GRID = np.linspace(0.1, 0.9, 4)
FIXED = {"grid": GRID, "bandwidth": 0.3}


def answer(table, **options):
    return quietly(xmed.med_test, as_cohort(table), "z", "g", **{"method": "asymptotic"} | options)


@pytest.fixture
def spectra(monkeypatch):
    made, make = [], Spectrum.of
    monkeypatch.setattr(Spectrum, "of", lambda *given: made.append(make(*given)) or made[-1])
    return made


@pytest.mark.parametrize("kind", ["plain", "skewed", "tied", "weighted", "clustered"])
def test_the_eigenvalues_are_those_of_the_literal_bootstrap(kind, spectra):
    table = literal.random_table(0, (60, 90), ties=kind == "tied")
    table["z"] = np.exp(table["z"] / 2) if kind == "skewed" else table["z"]
    roles, members = {}, np.eye(150)
    if kind == "weighted":
        table["weight"], roles = 1.0 + table["id"] % 4, {"weights": "weight"}
    if kind == "clustered":
        people = table.groupby("id").first()
        ward = 100 * people["g"] + people.groupby("g").cumcount() // 10
        table["ward"], roles = table["id"].map(ward), {"cluster": "ward"}
        members = (ward.unique()[:, None] == ward.to_numpy()) * 1.0
        members /= np.sqrt(1 - 9 / np.where(people["g"] == 0, 60, 90))
    answer(table, **FIXED, **roles)
    form = members @ literal.bootstrap_form(table, table["g"] == 0, GRID, (0.3, 0.3)) @ members.T
    form, found = (form + form.T) / 2, spectra[0].eigenvalues
    # Six features of the value leave out little of the largest, or of the null's variance.
    assert found[-1] == pytest.approx(np.linalg.eigvalsh(form)[-1], rel=0.03)
    between_units = np.square(form - np.diag(form.diagonal())).sum()
    assert found @ found * (1 - spectra[0].kurtosis) == pytest.approx(between_units, rel=0.04)


def test_the_pvalue_is_the_mixtures_tail():
    """By a saddlepoint formula, whose error is under a tenth at any depth."""
    values = np.array([1.0, 0.5, 0.2, 0.1])
    known = Spectrum(np.empty(0), np.array([values.sum()]), values, 0.0, 1e7)
    for statistic in (0.5, 4.0, 15.0):
        expected = literal_score.mixture_tail(statistic + values.sum(), values)
        assert np.exp(known.log_pvalue(statistic)) == pytest.approx(expected, rel=0.1)
    # With a quarter of the mixture's variance in units' own products, 4 counts as 4 / sqrt(0.75).
    assert replace(known, kurtosis=0.25).log_pvalue(4.0) == pytest.approx(known.log_pvalue(4.6188))
    one = Spectrum(np.empty(0), np.ones(1), np.ones(1), 0.0, 12.0)
    assert np.exp(one.log_pvalue(8.0)) == pytest.approx(stats.f.sf(9, 1, 12), rel=0.1)


def test_it_has_the_exact_statistic_and_about_the_permutations_pvalue():
    table = literal.random_table(1, (150, 200))
    table["z"] += 0.05 * table["g"]
    found, permuted = answer(table), answer(table, method="permutation", rng=0, n_resamples=9999)
    assert found.statistic == pytest.approx(permuted.statistic, rel=1e-12)
    assert permuted.pvalue > 0.002  # where so many permutations know it to a fifth
    assert found.pvalue == pytest.approx(permuted.pvalue, rel=0.3)
    assert found.null_distribution.std() == pytest.approx(
        permuted.null_distribution.std(), rel=0.15
    )


def test_units_that_share_rows_give_nearly_the_same_null(monkeypatch, spectra):
    """Even where those of a row are alike."""
    table = literal.random_table(2, (1200, 1500)).assign(g=lambda t: t["id"] % 2)
    table["z"] += 3 * (table["id"] % 1024 < 512)
    answer(table)
    monkeypatch.setattr(asymptotic, "_MOST_ROWS", 1024)
    answer(table)
    apart, shared = (each.eigenvalues for each in spectra)
    assert shared.sum() == pytest.approx(apart.sum(), rel=1e-6)
    assert shared @ shared == pytest.approx(apart @ apart, rel=0.1)


def test_pvalues_have_no_floor_and_the_times_are_found(tmp_path):
    table = literal.random_table(3, (4000, 4000))
    table["z"] += 3 * table["g"] * (table["t"] > 0.6)
    result = answer(table, bandwidth=0.1)
    assert result.log10_pvalue < -320 and result.pvalue > 0
    [(start, stop)] = result.intervals
    assert 0.45 < start < 0.6 and stop > 0.99
    assert "asymptotic" in repr(result) and "permutations" not in repr(result)
    result.save(tmp_path / "result.nc")
    assert repr(xmed.open_result(tmp_path / "result.nc")) == repr(result)


@settings(max_examples=8)
@given(st.integers(0, 1000), st.sampled_from([1e-6, 1e6]), st.sampled_from([2, 3]))
def test_units_labels_and_blocks_change_nothing(seed, factor, n_groups):
    table = literal.random_table(seed, (25, 30, 35)[:n_groups])
    other = table.assign(z=factor * (table["z"] + 5), t=table["t"] * 7, g=-table["g"])
    with xmed.set_options(block_size=60):
        found = answer(other)
    assert found.pvalue == pytest.approx(answer(table).pvalue, rel=1e-5)


def test_a_screen_gives_each_outcomes_own_pvalue():
    table = literal.random_table(4, (40, 50)).assign(z=lambda t: t["z"] + 2 * t["g"])
    cohort = as_cohort(table)
    screen = xmed.screen(cohort, group="g", method="asymptotic")
    for name in ("z", "w"):
        single = xmed.med_test(cohort, name, "g", method="asymptotic")
        assert screen["pvalue"].sel(outcome=name).item() == pytest.approx(single.pvalue, rel=1e-9)
    assert screen["pvalue"].min() < 1e-5


def test_small_groups_get_a_warning():
    [warning] = answer(literal.random_table(5, (12, 60), visits=(4, 4))).warnings
    assert "has 12 subjects, and the asymptotic test needs about 20" in warning
    assert not answer(literal.random_table(5, (25, 60), visits=(4, 4))).warnings


def test_values_that_never_vary():
    table = literal.random_table(6, (25, 30))
    assert answer(table.assign(z=4.0)).pvalue == 1
    with pytest.raises(xmed.InputError, match="not within them"):
        answer(table.assign(z=1.0 * table["g"]))
