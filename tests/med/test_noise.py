import numpy as np
import pytest
from helpers import cohort_of, run, table_of
from hypothesis import given
from hypothesis import strategies as st

import xmed


def variances(table):
    return xmed.noise_variance(cohort_of(table), "z", "g").values


def test_sparse_estimate_is_the_intercept_over_the_closest_tenth():
    table = table_of(xmed.simulate(400, 400, sigma=(0.1, 0.5), rng=0))
    for found, (_, own) in zip(variances(table), table.reset_index().groupby("g"), strict=True):
        pairs = own.merge(own, on="id").query("index_x < index_y")
        x, y = (pairs["t_x"] - pairs["t_y"]) ** 2, (pairs["z_x"] - pairs["z_y"]) ** 2 / 2
        x, y = np.sort(x), y.to_numpy()[np.argsort(x.to_numpy())]
        # The cut is at the next edge of a histogram, a few pairs past the tenth.
        cuts = range(int(0.1 * len(x)), int(0.105 * len(x)))
        assert min(abs(np.polyfit(x[:n], y[:n], 1)[1] - found) for n in cuts) < 1e-12
    np.testing.assert_allclose(variances(table), [0.01, 0.25], rtol=0.25)


def test_dense_estimate_uses_second_differences():
    cohort = xmed.simulate(5, 6, sigma=(0.1, 0.3), visits=40, dense=True, rng=0)
    bends = np.diff(cohort["value"].values.reshape(11, 40), 2) ** 2 / 6
    found = xmed.noise_variance(cohort, "value", "group")
    np.testing.assert_allclose(found.sel(group=["x", "y"]), [bends[:5].mean(), bends[5:].mean()])


def test_strawberry(strawberry):
    found = xmed.noise_variance(strawberry, "z", "g")
    np.testing.assert_allclose(found, [0.00027930, 0.00031301], atol=5e-9)


@given(st.integers(0, 999), st.sampled_from([1e-3, 365.25]), st.booleans(), st.integers(20, 400))
def test_units_rows_and_blocks_do_not_matter(seed, unit, dense, block_size):
    design = {"visits": 12, "dense": True} if dense else {}
    table = table_of(xmed.simulate(20, 20, sigma=0.3, rng=seed, **design))
    rescaled = table.assign(t=table["t"] * unit, z=table["z"] * 7 + 100).sample(frac=1)
    with xmed.set_options(block_size=block_size):
        found = variances(rescaled)
    np.testing.assert_allclose(found, 49 * variances(table), rtol=1e-8)


@pytest.mark.parametrize(
    ("design", "reason"),
    [({"visits": 1}, "only one reading"), ({"visits": 3, "dense": True}, "no close pairs")],
)
def test_designs_that_cannot_identify_it(design, reason):
    cohort = xmed.simulate(50, 50, rng=0, **design)
    with pytest.raises(xmed.InputError, match=reason):
        xmed.noise_variance(cohort, "value", "group")
    with pytest.raises(xmed.InputError, match=reason):
        xmed.med_test(cohort, "value", "group", noise="augment")


def test_augmentation_adds_gaussian_noise_to_the_quieter_group_alone():
    table = table_of(xmed.simulate(2000, 2000, rng=0)).assign(z=0.0)
    result = run(table, noise=(5, 1), bandwidth=0.5, grid=[0.5], n_resamples=1)
    recorded = result.to_dataset()
    assert recorded["noise_variance"].values.tolist() == [5, 1]
    assert recorded["noise_added"].values.tolist() == [0, 4]
    assert result.curves["g2"].item() == pytest.approx(0, abs=1e-9)
    assert result.curves["g3"].item() == pytest.approx(4 / np.sqrt(np.pi), rel=0.03)
    normal = 2 * np.array([-1.2816, -0.6745, 0, 0.6745, 1.2816])
    np.testing.assert_allclose(
        result.curves["quantiles"].sel(group="y").squeeze(), normal, atol=0.12
    )


def test_augmentation_removes_a_difference_in_noise():
    table = table_of(xmed.simulate(500, 500, sigma=(0.05, 1), rng=0))
    assert run(table, noise="augment").statistic < run(table).statistic / 4


def test_heavy_tailed_noise_warns(pbc):
    with pytest.warns(xmed.XmedWarning, match="far from Gaussian"):
        pbc.xmed.test("protime", "trt", noise="augment", n_resamples=1)
    assert (
        run(table_of(xmed.simulate(300, 300, sigma=(0, 0.3), rng=0)), noise="augment").warnings
        == []
    )


def test_labelled_variances_follow_their_groups(pbc):
    known = xmed.noise_variance(pbc, "protime", "trt")
    result = pbc.xmed.test("protime", "trt", groups=(1, 0), noise=known, n_resamples=1)
    np.testing.assert_array_equal(result.to_dataset()["noise_variance"], known[::-1])
