"""Estimates that outgrow their sample: in blocks, from stores and on a cluster."""

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client
from estimate_helpers import (
    as_cohort,
    assert_same_findings,
    cautions,
    findings,
    irregular_study,
    numbers,
    visit_trial,
)

import xmed
from xmed._cohort import layout
from xmed._estimate import passes, readings
from xmed._estimate.arithmetic import sandwich
from xmed._study.arithmetic import blocks as sampling


@pytest.fixture
def small_sample(monkeypatch):
    monkeypatch.setattr(sampling, "SAMPLED_SUBJECTS", 150)
    monkeypatch.setattr(readings, "_SAMPLED_READINGS", 1500)
    monkeypatch.setattr(passes, "_MOST_SAMPLED", 100)
    monkeypatch.setattr(passes, "_FEWEST_SAMPLED", 50)


def changing_study():
    """Text and numbers that change within subjects, with gaps; and one subject seen very often."""
    table, rng = irregular_study(n=400), np.random.default_rng(1)
    table = pd.concat([table, irregular_study(1, n=50).assign(id=0, age=table["age"][0])])
    table["g"] = rng.choice(["drug", "other", "placebo", ""], len(table), p=[0.3, 0.3, 0.39, 0.01])
    return table.assign(t=table["t"].round(2), smokes=rng.choice(["no", "yes"], len(table)))


CASES = {
    "scheduled": (
        lambda: visit_trial(n=600, n_groups=3).eval("ward = id % 200"),
        {"adjust": ["baseline", "age"], "cluster": "ward", "terms": "flexible"},
    ),
    "changing": (changing_study, {"adjust": ["age", "smokes"]}),
}


@pytest.mark.parametrize("case", CASES)
def test_blocks_threads_and_order_change_nothing(case, small_sample, tmp_path, monkeypatch):
    monkeypatch.setattr(passes, "_CELLS_IN_GRAMS", 180_000)  # for only some of the clusters
    make, options = CASES[case]
    cohort = as_cohort(make())
    with dask.config.set(scheduler="sync"):
        expected = findings(cohort, **options)
    assert expected.model.covariance_subjects < 150
    cohort.xmed.to_zarr(tmp_path / "cohort.zarr")
    with xmed.set_options(block_size=500, scratch=tmp_path / "scratch"):
        stored = findings(xmed.open_cohort(tmp_path / "cohort.zarr").chunk(obs=777), **options)
    order = np.random.default_rng(0).permutation(cohort.sizes["subject"])
    owner = np.argsort(order).repeat(cohort["rowsize"].values)
    rows = np.lexsort((np.sin(np.arange(len(owner))), owner))
    bare = xr.Dataset({name: (each.dims, each.values) for name, each in cohort.variables.items()})
    for name in layout.changing_covariates(cohort):
        bare[name].attrs = cohort[name].attrs
    for other in (stored, findings(bare.isel(subject=order, obs=rows), **options)):
        assert_same_findings(expected, other)
    assert not list((tmp_path / "scratch").iterdir())


def test_a_cluster_of_workers_gives_the_same(small_sample, tmp_path):
    as_cohort(changing_study()).xmed.to_zarr(tmp_path / "cohort.zarr")
    cohort, options = xmed.open_cohort(tmp_path / "cohort.zarr"), CASES["changing"][1]
    expected = findings(cohort, **options)
    workers = Client(processes=False, n_workers=2, threads_per_worker=1, dashboard_address=None)
    with workers, xmed.set_options(block_size=700, scratch=tmp_path / "scratch"):
        assert_same_findings(expected, findings(cohort, **options))


def test_steps_over_everyone_reach_the_fit_to_everyone(monkeypatch):
    cohort = as_cohort(visit_trial(n=4000, leaving=0.45))
    whole = numbers(findings(cohort, adjust="baseline"))
    monkeypatch.setattr(sampling, "SAMPLED_SUBJECTS", 200)

    def miss():
        return np.abs(numbers(findings(cohort, adjust="baseline")) - whole)[:, 0] / whole[:, 1]

    assert miss().max() < 0.1
    monkeypatch.setattr(passes, "_MOST_PASSES", 1)
    assert miss().max() > 0.5  # so the cohort does need the steps


@pytest.mark.parametrize("cluster", [None, "family"])
def test_light_units_need_no_correction_but_a_rare_group_keeps_it(cluster, monkeypatch):
    table = visit_trial(n=1800, times=(0, 1), leaving=0).eval("family = id // 2")
    cohort = as_cohort(table.assign(g=table["id"] < 12))
    exact = numbers(findings(cohort, cluster=cluster), ("error", "df"))
    monkeypatch.setattr(sandwich, "_ALL_CORRECTED", 0)
    monkeypatch.setattr(passes, "_CELLS_IN_GRAMS", 0)
    rough = numbers(findings(cohort, cluster=cluster), ("error", "df"))
    np.testing.assert_allclose(rough, exact, rtol=1e-3)
    assert (rough != exact).any() and exact[0, 1] == pytest.approx(5 if cluster else 11, abs=0.2)


def test_a_subject_may_have_tens_of_thousands_of_readings():
    rng, table = np.random.default_rng(0), irregular_study()
    time = rng.random(30_000)
    dense = table.loc[[0] * len(time)].assign(
        t=time, z=np.sin(9 * time) + rng.normal(size=len(time))
    )
    found, without = findings(pd.concat([table, dense])), findings(table)
    assert found.n_readings == len(table) + 30_000
    assert abs(found.rows[0].estimate - without.rows[0].estimate) < 0.5 * without.rows[0].error


def test_readings_without_a_changing_covariate_are_counted_and_spare_the_baseline():
    table = visit_trial().assign(bmi=lambda t: np.sin(t.index))
    gaps = table.assign(bmi=table["bmi"].where((table["t"] > 0) & (table.index != 2)))
    found = findings(gaps, adjust=["baseline", "bmi"])
    assert found.n_incomplete_readings == 1 and found.model.changing == ["bmi"]
    assert_same_findings(found, findings(table.drop(index=2), adjust=["baseline", "bmi"]))


def test_a_panel_with_too_many_waves_for_the_sample_keeps_them_all(small_sample):
    rng, n = np.random.default_rng(0), 160
    table = pd.DataFrame({"id": np.arange(n).repeat(30), "t": np.tile(np.arange(30), n)})
    found = findings(table.assign(g=table["id"] % 2, z=rng.normal(size=len(table))))
    assert (found.model.visits, found.n_beyond) == ("irregular", 0)


def test_blocks_and_groups_that_the_sample_or_the_follow_up_miss(small_sample):
    table = visit_trial(n=3000, leaving=0).query("t == 0 or (id < 1500) == (t < 4)")
    table = table.assign(g=table["id"].isin([1, 2, 3, 4]))
    with xmed.set_options(block_size=1000):
        found = findings(table, adjust="baseline")
    assert found.groups.subjects.tolist() == [1496, 4] and found.n_beyond == 1500
    assert found.rows[0].df == pytest.approx(3, abs=0.1)


def test_an_event_that_the_sample_misses_still_counts(small_sample):
    table = visit_trial(n=3000, times=(0, 1), leaving=0)
    found = findings(table.assign(z=1.0 * table["id"].isin([1, 3, 5])))
    assert found.rows[0].estimate == pytest.approx(3 / 1500) and "few events" in cautions(found)
    assert found.rows[0].error == pytest.approx(np.sqrt(3) / 1500, rel=0.01)
