import dcor
import numpy as np
import pytest
from helpers import cohort_of, drawn_members, run, table_of

import xmed


def u_statistic(curves, times, in_x):
    weights = np.trapezoid(np.eye(len(times)), times) / np.ptp(times)
    scaled = curves * np.sqrt(weights)
    return dcor.energy_distance(scaled[in_x], scaled[~in_x], estimation_stat="u_statistic")


@pytest.mark.parametrize("block_size", [4, None])
def test_matches_dcor_on_an_uneven_grid(block_size):
    table = table_of(xmed.simulate(14, 11, example=2, visits=9, dense=True, rng=0))
    table["t"] = 50 * table["t"] ** 2
    with xmed.set_options(block_size=block_size):
        result = xmed.energy_test(cohort_of(table.sample(frac=1)), "z", "g", n_resamples=4, rng=3)
    curves, times = table["z"].to_numpy().reshape(25, 9), table["t"].to_numpy()[:9]
    labellings = [np.arange(25) < 14, *drawn_members([14, 11], 0, 4, seed=3)]
    expected = [u_statistic(curves, times, in_x) for in_x in labellings]
    np.testing.assert_allclose([result.statistic, *result.null_distribution], expected)


def test_presmoothing_is_a_local_linear_fit_of_each_subject():
    table = table_of(xmed.simulate(6, 7, sigma=0.3, visits=(40, 60), rng=0))
    result = xmed.energy_test(cohort_of(table), "z", "g", bandwidth=0.25, n_resamples=1)
    times = np.linspace(*result.domain, result.to_dataset().attrs["n_times"])

    def fit(own, t):
        weights = np.maximum(1 - ((own["t"] - t) / 0.25) ** 2, 0)
        return np.polyfit(own["t"] - t, own["z"], 1, w=np.sqrt(weights))[1]

    curves = np.array([[fit(own, t) for t in times] for _, own in table.groupby("id")])
    assert result.statistic == pytest.approx(u_statistic(curves, times, np.arange(13) < 6))


@pytest.mark.parametrize(
    ("visits", "bandwidth"), [((2, 10), None), (5, None), ((2, 10), 2.0), ((12, 14), 0.02)]
)
def test_sparse_data_is_sent_to_med_test(visits, bandwidth):
    cohort = xmed.simulate(10, 10, visits=visits, rng=0)
    with pytest.raises(xmed.InputError, match="med_test"):
        xmed.energy_test(cohort, "value", "group", bandwidth=bandwidth)


def test_strawberry_complete_and_thinned(strawberry, strawberry_table):
    assert xmed.energy_test(strawberry, "z", "g", n_resamples=199, rng=0).pvalue == 0.005
    kept = np.random.default_rng(0).integers(2, 11, 983)
    shuffled = strawberry_table.sample(frac=1, random_state=0)
    thinned = shuffled[shuffled.groupby("id").cumcount() < kept[shuffled["id"]]]
    assert run(thinned, n_resamples=199).pvalue == 0.005
