"""However a screen's outcomes are held, cut into blocks and shared, each has its own answer."""

import dask
import numpy as np
import pytest
import xarray as xr
from helpers import quietly

import xmed
from xmed._readings import wide_blocks

KINDS = ["plain", "shifted", "spread", "trend", "ties", "binary", "gaps", "same gaps", "own gaps"]
KINDS += ["infinite", "constant", "empty"]
UNTESTED = {"infinite": "infinite", "constant": "equal", "empty": "no numeric readings"}


def panel(n=90):
    rng = np.random.default_rng(0)
    cohort = xmed.simulate(n, n, rng=0).drop_vars("value")
    arm, age = rng.integers(3, size=2 * n), rng.normal(size=2 * n)
    age[:3] = np.nan
    time = cohort.time.values - 0.3
    counts, shape = cohort.rowsize.values, (len(KINDS), len(time))
    in_arm = (arm == 1).repeat(counts)
    y = dict(zip(KINDS, rng.normal(size=shape), strict=True))
    y["shifted"] += in_arm + rng.normal(size=2 * n).repeat(counts)
    y["spread"] *= 1 + 2 * in_arm
    y["trend"] += 30 * time + in_arm
    y["ties"], y["binary"] = y["ties"].round(), y["binary"] > 0.5
    gaps = rng.random((2, len(time))) < 0.3
    y["gaps"][gaps[0]] = y["same gaps"][gaps[0]] = y["own gaps"][gaps[1]] = np.nan
    y["infinite"][50], y["constant"][:], y["empty"][:] = np.inf, 2, np.nan
    return cohort.assign(
        time=cohort.time.copy(data=time),
        y=xr.DataArray(list(y.values()), {"kind": KINDS}, ("kind", "obs")),
        arm=("subject", arm),
        treated=("subject", arm == 1),
        age=("subject", age),
        ward=("subject", rng.integers(40, size=2 * n)),
    )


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
        monkeypatch.setattr(wide_blocks, "_MOST_VALUES", 2 * COHORT.sizes["obs"])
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
