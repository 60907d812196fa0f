"""However a screen's outcomes are held, cut into blocks and shared, each has its own answer."""

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client
from helpers import quietly
from panels import KINDS, panel

import xmed
from xmed._score import design
from xmed._screen import blocks
from xmed._study import sample
from xmed._study.arithmetic import blocks as readings_sample

UNTESTED = {"infinite": "infinite", "constant": "equal", "empty": "no numeric readings"}


COHORT = panel()


def by_kind(found):
    if "kind" not in found.dims:
        found = found.sel(outcome=[f"y[kind={kind}]" for kind in KINDS])
        found = found.rename(outcome="kind").assign_coords(kind=KINDS)
    for kind, words in UNTESTED.items():
        assert np.isnan(found.pvalue_bh.sel(kind=kind))
        assert words in found.reason.sel(kind=kind).item()
    return found.drop_sel(kind=list(UNTESTED))


@pytest.mark.parametrize(
    "options",
    [
        {"group": "treated"},
        {"group": "treated", "adjust": "age", "cluster": "ward", "domain": (-0.2, 0.6)},
        {"group": "treated", "adjust": ["age", "baseline"]},
        {"group": "arm", "adjust": "age"},
    ],
)
def test_each_cell_is_its_own_score_test(options):
    with dask.config.set(scheduler="synchronous"):  # few jobs, so that cells share their work
        found = by_kind(quietly(xmed.screen, COHORT, method="score", **options))
    for kind in found.kind.values:
        cell = found.sel(kind=kind)
        single = quietly(xmed.score_test, COHORT.sel(kind=kind), "y", **options)
        np.testing.assert_allclose(
            [cell.log10_pvalue, cell.pvalue_shape, cell.effect, cell.effect_low, cell.effect_high],
            [single.log10_pvalue, single.parts["shape"], single.effect, *single.effect_interval],
            rtol=1e-8,
            atol=1e-10,
        )
        assert (cell.n_subjects_in_group == single.to_dataset().n_subjects).all()
        assert cell.pvalue_holm <= cell.pvalue * found.sizes["kind"]
        if options["group"] == "treated":
            assert bool(cell.caution.item()) == bool(single.warnings)


@pytest.mark.parametrize("options", [{"cluster": "ward"}, {"adjust": ["age", "baseline"]}])
def test_each_cell_is_its_own_estimate(options):
    with dask.config.set(scheduler="synchronous"):
        found = by_kind(quietly(xmed.screen, COHORT, group="treated", method="estimate", **options))
    for kind in ["plain", "shifted", "binary", "same gaps", "own gaps"]:
        cell = found.sel(kind=kind)
        single = quietly(xmed.estimate, COHORT.sel(kind=kind), "y", "treated", **options).table
        average = single[single.summary == "average"].iloc[0]
        for name in ("estimate", "low", "high", "pvalue"):
            assert cell[name].item() == pytest.approx(average[name], rel=1e-8)


def test_outcomes_share_a_design_by_their_readings_and_propensities_by_their_subjects(monkeypatch):
    made = []
    for name in ("slope_variances", "fit_log_odds"):
        function = getattr(design, name)
        monkeypatch.setattr(design, name, lambda *a, f=function, n=name: made.append(n) or f(*a))
    monkeypatch.setattr(blocks, "_JOBS_FOR_EACH_THREAD", 1)
    y = COHORT.y.sel(kind=["plain", "shifted", "spread", "ties"]).copy()
    y[3, 30] = np.nan
    with dask.config.set(scheduler="synchronous"):
        cohort = COHORT.drop_dims("kind").assign(y=y)
        found = quietly(xmed.screen, cohort, group="treated", method="score", adjust="age")
    assert sorted(made) == ["fit_log_odds", "slope_variances", "slope_variances"]
    single = quietly(xmed.score_test, cohort.sel(kind="ties"), "y", "treated", adjust="age")
    assert found.pvalue.sel(kind="ties").item() == pytest.approx(single.pvalue, rel=1e-8)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_as_many_gaps_in_other_places_share_nothing(dtype, monkeypatch):
    monkeypatch.setattr(blocks, "_JOBS_FOR_EACH_THREAD", 1)
    counts = COHORT.rowsize.values
    alike = 10 + np.flatnonzero(counts[10:] == counts[10])[:3]  # subjects with as many readings
    lost = np.arange(len(counts)).repeat(counts)[:, None] == alike
    y = np.where(lost, np.nan, COHORT.y.sel(kind="shifted").values[:, None]).astype(dtype)
    cohort = COHORT.drop_dims("kind").assign(y=(("obs", "cell"), y))
    options = {"group": "arm", "reference": 1, "adjust": "age"}
    with dask.config.set(scheduler="synchronous"):
        found = quietly(xmed.screen, cohort, method="score", **options)
    singles = [quietly(xmed.score_test, cohort.isel(cell=at), "y", **options) for at in range(3)]
    np.testing.assert_allclose(found.log10_pvalue, [each.log10_pvalue for each in singles], 1e-8)
    np.testing.assert_allclose(found.effect, [each.effect for each in singles], 1e-8)


@pytest.mark.parametrize("limit", [("SAMPLED_SUBJECTS", 50), ("SAMPLED_READINGS", 600)])
def test_cells_are_their_own_tests_where_the_sample_is_only_a_part(limit, monkeypatch):
    for module in (sample, readings_sample):
        monkeypatch.setattr(module, *limit)
    cohort = COHORT.assign(time=COHORT.time.round(1))  # the values order readings of one time
    with dask.config.set(scheduler="synchronous"):
        found = by_kind(quietly(xmed.screen, cohort, group="treated", method="score"))
    for kind in KINDS[:3]:
        single = quietly(xmed.score_test, cohort.sel(kind=kind), "y", "treated")
        assert found.effect.sel(kind=kind).item() == pytest.approx(single.effect, rel=1e-8)


def test_each_cell_has_the_resamples_of_its_own_test():
    found = by_kind(quietly(xmed.screen, COHORT, group="treated", n_resamples=9, rng=0))
    for kind in found.kind.values:
        single = quietly(xmed.med_test, COHORT.sel(kind=kind), "y", "treated", n_resamples=9, rng=0)
        assert found.pvalue.sel(kind=kind) == single.pvalue
        assert found.statistic.sel(kind=kind).item() == pytest.approx(single.statistic, rel=1e-8)


@pytest.mark.parametrize("way", ["chunks", "chunks too wide", "too many readings"])
def test_the_answer_does_not_depend_on_how_the_cells_are_read(way, monkeypatch):
    options = {"group": "treated", "method": "score", "adjust": "age"}
    expected = by_kind(quietly(xmed.screen, COHORT, **options))
    if way == "chunks too wide":
        monkeypatch.setattr(blocks, "_MOST_VALUES", 2 * COHORT.sizes["obs"])
    with xmed.set_options(block_size=500 if way == "too many readings" else None):
        found = by_kind(quietly(xmed.screen, COHORT.chunk(obs=300, kind=5), **options))
    xr.testing.assert_allclose(found, expected, rtol=1e-8)


def test_each_chunk_is_read_once():
    read = []

    def noted(chunk):
        read.append(chunk.size)
        return chunk

    lazy = COHORT.y.chunk(obs=300, kind=5)
    lazy = lazy.copy(data=lazy.data.map_blocks(noted, meta=np.empty((0, 0))))
    quietly(xmed.screen, COHORT.assign(y=lazy), group="treated", method="score")
    assert sum(read) == COHORT.y.size


def test_a_cluster_gives_the_same_from_a_store_and_from_memory(tmp_path):
    cohort = COHORT
    cohort.xmed.to_zarr(tmp_path / "panel.zarr")
    options = {"group": "arm", "method": "score", "adjust": "age"}
    expected = quietly(xmed.screen, cohort, **options)
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, n_workers=2, **local):
        for given in (xmed.open_cohort(tmp_path / "panel.zarr"), cohort):
            found = quietly(xmed.screen, given, **options)
            xr.testing.assert_allclose(
                found.drop_vars("reason"), expected.drop_vars("reason"), 1e-8
            )
