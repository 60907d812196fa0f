"""All that uses dcor."""

import subprocess
import sys

import numpy as np
import pytest
from helpers import ROOT, cohort_of, drawn_members, table_of

import xmed

# Importing all of dcor compiles its distance covariances for half a minute. Its energy statistics
# are plain NumPy, so only their modules are loaded.
ENERGY_OF_DCOR = """
import importlib.util, sys
if "dcor" not in sys.modules:
    sys.modules["dcor"] = importlib.util.module_from_spec(importlib.util.find_spec("dcor"))
import dcor.homogeneity
"""


def energy_distance(first, second):
    exec(ENERGY_OF_DCOR)
    from dcor._energy import energy_distance

    return energy_distance(first, second, estimation_stat="u_statistic")


def u_statistic(curves, times, in_x):
    weights = np.trapezoid(np.eye(len(times)), times) / np.ptp(times)
    scaled = curves * np.sqrt(weights)
    return energy_distance(scaled[in_x], scaled[~in_x])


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


def test_common_grid_gives_the_pointwise_u_statistic():
    cohort = xmed.simulate(12, 9, example=2, visits=7, dense=True, rng=1)
    curves, times = cohort["value"].values.reshape(21, 7), np.linspace(0, 1, 7)
    result = xmed.med_test(cohort, "value", "group", bandwidth=0.1, grid=times, n_resamples=1)
    expected = [energy_distance(at[:12], at[12:]) for at in curves.T]
    np.testing.assert_allclose(result.curves["energy"], expected, atol=1e-12)


def test_the_papers_studies(tmp_path):
    script = ROOT / "examples/paper/reproduce.py"
    run = f"import runpy; sys.path[0] = {str(script.parent)!r}\n"
    run += f"runpy.run_path({str(script)!r}, run_name='__main__')"
    command = [sys.executable, "-c", ENERGY_OF_DCOR + run, "--replications", "2"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert all(part in done.stdout for part in ("Table 1", "Table 2", "true MED, 0.5418", "PBC"))
