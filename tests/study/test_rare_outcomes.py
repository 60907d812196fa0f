"""An outcome that few subjects carry is flagged, alone and in a screen."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import screen_as_text

import xmed

pytestmark = pytest.mark.filterwarnings("ignore::xmed.XmedWarning")

CARRIERS = [1, 3, 19, 20, 60]


@pytest.fixture(scope="module")
def cohort():
    """A quarter of the subjects are cases, so 20 carriers make five expected among them."""
    reads = np.full((60, 3, len(CARRIERS)), 0.1)  # a limit of detection
    for at, n in enumerate(CARRIERS):
        reads[:n, :2, at] += np.random.default_rng(at).lognormal(size=(n, 2))
    coords = {"time": [0, 1, 2], "taxon": CARRIERS, "case": ("subject", np.arange(60) % 4 == 1)}
    return xmed.from_xarray(xr.DataArray(reads, coords, ("subject", "time", "taxon"), "reads"))


@pytest.mark.parametrize(
    "options",
    [{"method": "score"}, {"method": "estimate"}, {"method": "estimate", "scale": "log"}],
    ids=str,
)
def test_a_screen_flags_them(cohort, options):
    found = xmed.screen(cohort, group="case", **options)
    assert ["rare outcome" in each for each in found.caution.values] == [1, 1, 1, 0, 0]
    assert any("3 of 5" in each and "one value" in each for each in json.loads(found.warnings))


def test_a_screen_by_permutation_flags_them_but_warns_only_of_small_pvalues(cohort):
    found = xmed.screen(cohort, group="case", rng=0)
    assert ["rare outcome" in each for each in found.caution.values] == [1, 1, 1, 0, 0]
    assert found.pvalue.min() > 0.05
    assert "one value" not in found.warnings
    assert not xmed.med_test(cohort.sel(taxon=3), "reads", "case", rng=0).warnings


@pytest.mark.parametrize("method", [xmed.score_test, xmed.estimate])
def test_a_single_result_counts_the_carriers_of_every_block(cohort, method):
    with xmed.set_options(block_size=40), pytest.warns(match="in all but 19 of 60 subjects"):
        method(cohort.sel(taxon=19), "reads", "case")


@pytest.fixture(scope="module")
def births():
    """The first and last weeks of the 35 women of DiGiulio et al. (2015). Seven gave birth early.

    One of those carries a taxon.
    """
    spans = (
        "34-34 16-35 12-35 12-22 9-29 11-36 13-26 29-33 38-39 27-39 17-39 25-40 31-40 27-36 24-37 "
        "19-36 13-39 14-38 13-40 12-37 10-36 13-39 12-39 9-38 10-40 17-39 10-39 9-39 13-39 7-40 "
        "11-39 17-40 12-40 15-37 23-35"
    )
    ends = np.array([span.split("-") for span in spans.split()], int)
    rows = [(i, week) for i, (first, last) in enumerate(ends) for week in range(first, last + 1)]
    table, rng = pd.DataFrame(rows, columns=["id", "week"]), np.random.default_rng(0)
    table = table.assign(early=table.id < 7, taxon=1.0 * (table.id == 0))
    table = table.assign(
        absent=np.where(table.id < 2, 1, np.nan), weight=rng.normal(size=len(table))
    )
    values = ["taxon", "absent", "weight"]
    return xmed.from_dataframe(table, subject="id", time="week", values=values, covariates="early")


def test_one_carrier_in_a_group_that_leaves_early_is_warned_of(births):
    """Chance puts her among the seven one time in five, so the small p-value is the schedules'."""
    with xmed.set_options(block_size=100):
        result = xmed.med_test(births, "taxon", "early", rng=0)
    assert result.pvalue < 0.01
    assert any("in all but 1 of 35 subjects" in each for each in result.warnings)
    assert any("first or last visits differ" in each for each in result.warnings)
    assert "the smallest that 999 permutations can give" in str(result)
    assert not any("bootstrap" in each for each in result.warnings)  # it needs 20 in a group
    other = xmed.med_test(births, "weight", "early", rng=0)
    assert "the smallest that" not in str(other)


def test_first_visits_are_compared_too(births):
    result = xmed.med_test(births.assign_coords(time=-births.time), "weight", "early", rng=0)
    assert "first or last visits differ" in result.warnings[0]


def test_shuffled_groups_seldom_differ_in_their_first_or_last_visits(births):
    labels = (np.random.default_rng(seed).permutation(births.early.values) for seed in range(20))
    for early in labels:
        shuffled = births.assign(early=("subject", early))
        assert "first or last" not in str(xmed.med_test(shuffled, "weight", "early", n_resamples=1))


def test_outcomes_that_are_tested_jointly_are_not_called_rare(births):
    result = xmed.med_test(births, ["taxon", "weight"], "early", engine="pairs", rng=0)
    assert not any("one value" in each for each in result.warnings)


def test_a_screen_says_beside_its_count_that_a_finding_is_rare(births):
    found = xmed.screen(births, group="early", rng=0)
    assert "Fisher's exact test" in found.warnings
    text = " ".join(screen_as_text(found, 1).split())
    assert "In 1 of the findings, few subjects ever depart from one value" in text
    assert "These are the first 1 of 2." in text
    assert 'not tested 1 of the outcomes. The reason: "Fewer than 4' in text
    assert "These are the first" not in screen_as_text(found, 2)
    assert "one value" not in screen_as_text(
        found.assign(pvalue_bh=found.pvalue_bh[::-1].variable), 2
    )
    assert "not tested" not in screen_as_text(
        found.isel(outcome=[0, 1]).where(found.pvalue < 0.05), 2
    )
    other = found.isel(outcome=[2]).assign(reason=("outcome", ["Another."]))
    mixed = xr.concat([found, found.isel(outcome=[2]), other], "outcome", data_vars="minimal")
    assert '3 of the outcomes. The reason for 2: "Fewer' in screen_as_text(mixed, 2)
