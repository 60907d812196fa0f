"""Score tests and screens in blocks, from stores and on a cluster."""

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client
from helpers import quietly
from score_helpers import as_cohort, assert_same_answer, assert_same_curves, scored, study

import xmed
from xmed._score import passes
from xmed._study import clusters

OPTIONS = {"adjust": ["age", "sex", "baseline"], "cluster": "ward"}


def with_baselines(table):
    first = table.drop_duplicates("id")
    return pd.concat([table, first.assign(t=-1.0, z=first["z"] + np.sin(first["id"]))])


@pytest.mark.parametrize(("n", "n_groups"), [(300, 3), (9000, 2)])
def test_blocks_threads_and_order_change_nothing(n, n_groups, tmp_path, monkeypatch):
    table = with_baselines(study(n=n, shift=0.1, n_groups=n_groups))
    # One subject has too many readings for the sample to keep them all.
    dense = (
        table.loc[[0] * 900].query("t > 0").assign(t=np.arange(900) / 90 + 1, z=np.arange(900) % 7)
    )
    cohort = quietly(as_cohort, pd.concat([table, dense]))
    with dask.config.set(scheduler="sync"):
        expected = scored(cohort, **OPTIONS)
    cohort.xmed.to_zarr(tmp_path / "cohort.zarr")
    monkeypatch.setattr(clusters, "_BYTES_IN_JOB", 40 * n)  # several jobs gather the clusters
    with xmed.set_options(block_size=n, scratch=tmp_path / "scratch"):
        stored = scored(xmed.open_cohort(tmp_path / "cohort.zarr").chunk(obs=777), **OPTIONS)
    order = np.random.default_rng(0).permutation(n)
    owner = np.argsort(order).repeat(cohort["rowsize"].values)
    rows = np.lexsort((np.sin(np.arange(len(owner))), owner))
    bare = xr.Dataset({name: (each.dims, each.values) for name, each in cohort.variables.items()})
    shuffled = scored(bare.isel(subject=order, obs=rows), **OPTIONS)
    for result in (stored, shuffled):
        assert_same_answer(expected, result)
        assert_same_curves(expected, result)
        pd.testing.assert_frame_equal(result.balance, expected.balance, atol=1e-7)
    assert not list((tmp_path / "scratch").iterdir())


def test_a_value_and_a_covariate_that_the_sample_misses_still_count():
    ids = np.arange(100_000)
    table = pd.DataFrame({"id": ids, "t": 0.0, "g": ids % 2, "z": 0.0, "flag": 0.0})
    table.loc[1000:1006:2, ["z", "flag"]] = 1.0
    cohort = quietly(as_cohort, table)
    assert scored(cohort).effect == pytest.approx(4 / 50_000 / 2)
    assert scored(cohort, adjust="flag").pvalue == 1


def events(table):
    """Three codes: a shifted one, one that two subjects in three have, and a rare one."""
    shifted = table.assign(code="up", z=table["z"] + 1.5 * (table["g"] == 0) * (table["t"] > 0))
    parts = (
        table[table["id"] % 3 > 0].assign(code="some"),
        table[table["id"] < 3].assign(code="few"),
    )
    columns = {"subject": "id", "time": "t", "values": "z", "code": "code"}
    covariates = ["g", "age", "sex", "ward"]
    return xmed.from_dataframe(pd.concat([shifted, *parts]), **columns, covariates=covariates)


def assert_rows_are_tests(ranking, cohort):
    assert ranking["outcome"].values.tolist() == ["up", "some", "few"]
    for name in ("up", "some"):
        row = ranking.sel(outcome=name)
        alone = xmed.score_test(cohort, name, "g", **OPTIONS)
        columns = ["log10_pvalue", "effect", "effect_low", "effect_high", "pvalue_course"]
        expected = alone.log10_pvalue, alone.effect, *alone.effect_interval, alone.parts["course"]
        assert [row[column].item() for column in columns] == pytest.approx(expected, rel=1e-6)
        for count in ("n_subjects", "n_observations", "n_subjects_incomplete"):
            assert row[count] == alone.to_dataset()[count].sum()
    assert ranking["pvalue_holm"][0] == pytest.approx(2 * ranking["pvalue"][0].item(), abs=0)
    assert "Fewer than 4 subjects" in ranking["reason"].values[2]


@pytest.mark.parametrize("n_groups", [2, 3])
def test_a_screens_rows_are_single_tests(n_groups):
    table = with_baselines(study(n=300, n_groups=n_groups))
    cohort = events(table.assign(age=table["age"].where(table["id"] % 40 > 0)))
    with xmed.set_options(block_size=500):
        ranking = xmed.screen(cohort, group="g", method="score", **OPTIONS)
    assert_rows_are_tests(ranking, cohort)


@pytest.mark.parametrize(
    ("n_groups", "roles"),
    [
        (2, {}),
        (2, {"adjust": ["age", "sex"], "weights": "w", "domain": (0.1, 9)}),
        (3, {"adjust": "age"}),
    ],
)
def test_outcomes_in_batches_equal_those_taken_singly(n_groups, roles, monkeypatch):
    table, rng = study(n=300, n_groups=n_groups), np.random.default_rng(0)
    cohort = as_cohort(table).drop_vars("z").assign(w=("subject", rng.uniform(1, 3, 300)))
    values = rng.normal(size=(cohort.sizes["obs"], 21))
    values[:, 1] += 9 * cohort["time"].values  # a steep trend, which has to be taken out
    values[:, 2], values[:, 3], values[:, 4] = values[:, 2] > 1, values[:, 3].round(), 7
    values[:, 5] += np.repeat(cohort["g"].values == 0, cohort["rowsize"].values)
    values[::9, 6] = np.nan
    cohort = cohort.assign({f"y{at}": ("obs", own) for at, own in enumerate(values.T)})

    def screen():
        with dask.config.set(scheduler="sync"):
            return quietly(xmed.screen, cohort, group="g", method="score", **roles).sortby(
                "outcome"
            )

    singly, sizes, batch = screen(), [], passes.score_batch
    monkeypatch.setattr("xmed._screen.run._FEWEST_FOR_BATCHES", 2)
    monkeypatch.setattr("xmed._study.study._BATCH", 4)
    monkeypatch.setattr(passes, "score_batch", lambda v, *a: sizes.append(len(v)) or batch(v, *a))
    together = screen()
    assert sum(sizes) >= 16
    xr.testing.assert_allclose(together, singly, rtol=1e-7, atol=1e-10)


def test_on_a_cluster(tmp_path):
    cohort = events(with_baselines(study(n=300)))
    cohort.xmed.to_zarr(tmp_path / "cohort.zarr")
    expected = xmed.score_test(cohort, "some", "g", **OPTIONS)
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, n_workers=2, **local), xmed.set_options(block_size=900):
        stored = xmed.open_cohort(tmp_path / "cohort.zarr")
        assert_same_answer(expected, stored.xmed.score_test("some", "g", **OPTIONS))
        assert_same_answer(expected, cohort.xmed.score_test("some", "g", **OPTIONS))
        ranking = xmed.screen(stored, group="g", method="score", **OPTIONS)
    assert_rows_are_tests(ranking, cohort)


def test_the_mimic_demo_by_sex(shared, tmp_path):
    source = shared / "data" / "meds_mimic_iv_demo"
    cohort = quietly(xmed.ingest, source, tmp_path / "m.zarr", preset="meds", origin="first")
    ranking = quietly(xmed.screen, cohort, group="GENDER", method="score", min_subjects=40)
    found = ranking.isel(outcome=ranking["pvalue_bh"].values <= 0.05)
    assert found.sizes["outcome"] >= 7
    height_and_creatinine = found.sel(outcome=["LAB//226730//cm", "LAB//50912//mg/dL"])
    assert (height_and_creatinine["effect_high"] < 0).all()  # women's are lower
