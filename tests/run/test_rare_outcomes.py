"""An outcome that few subjects carry is flagged, alone and in a screen."""

import json

import numpy as np
import pytest
import xarray as xr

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


@pytest.mark.parametrize("method", [xmed.score_test, xmed.estimate])
def test_a_single_result_counts_the_carriers_of_every_block(cohort, method):
    with xmed.set_options(block_size=40), pytest.warns(match="in all but 19 of 60 subjects"):
        method(cohort.sel(taxon=19), "reads", "case")
