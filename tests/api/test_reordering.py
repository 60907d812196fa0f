"""Plain xarray moves subjects without their readings, or readings without their subjects."""

import pickle
import shutil

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import ROOT, assert_same_test, quietly
from hypothesis import given
from hypothesis import strategies as st

import xmed
from xmed._cohort.layout import checked_rowsize
from xmed._io.store import cohorts as store_module

pytestmark = pytest.mark.filterwarnings("error::xmed.XmedWarning")

COLUMNS = {"subject": "id", "time": "time", "values": "value", "covariates": "group"}


def trial(visits, ids=None, times=None):
    """Alternating groups, and by default visits at times 0, 1, 2 and so on."""
    owner = np.repeat(np.arange(len(visits)), visits)
    table = {
        "id": owner if ids is None else np.array(ids)[owner],
        "time": np.concatenate([np.arange(n) for n in visits]) if times is None else times,
        "value": np.random.default_rng(0).normal(size=len(owner)) + owner % 2,
        "group": owner % 2,
    }
    return xmed.from_dataframe(pd.DataFrame(table), **COLUMNS)


def run(cohort):
    return quietly(xmed.med_test, cohort, "value", "group", n_resamples=19, rng=0)


def stored(cohort, folder):
    cohort.xmed.to_zarr(folder / "cohort.zarr")
    return xmed.open_cohort(folder / "cohort.zarr")


def through_netcdf(cohort, folder):
    cohort.to_netcdf(folder / "cohort.nc")
    return xr.load_dataset(folder / "cohort.nc")


def text_ids_on_disk(cohort, folder):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(store_module, "_EAGER_SUBJECTS", 10)
        opened = stored(cohort, folder)
    assert opened["subject"].chunks
    return opened


# The first and the last subject stay in place in a sort by group, so rowsize does not change.
NEARLY_EQUAL = [3, *[4] * 22, 2]
NAMES = [f"p{at:02}" for at in range(24)]
COHORTS = {
    "nearly equal visits": lambda _: trial(NEARLY_EQUAL),
    "time never runs back": lambda _: trial([1, 2, 3] * 8, times=np.arange(48)),
    "simulated": lambda _: xmed.simulate(12, 12, visits=4, rng=0),
    "store": lambda folder: stored(trial(NEARLY_EQUAL), folder),
    "old store": lambda _: xmed.open_cohort(ROOT / "tests" / "stored" / "cohort-v1"),
    "selected": lambda _: trial([5, 5, *NEARLY_EQUAL]).xmed.isel(slice(2, None)),
    "selected lazily": lambda folder: stored(trial([4] * 26), folder).xmed.sel(slice(2, 30)),
    "text ids on disk": lambda folder: text_ids_on_disk(trial(NEARLY_EQUAL, NAMES), folder),
    "text ids on disk, selected": lambda folder: text_ids_on_disk(
        trial([4] * 24, NAMES), folder
    ).xmed.sel(NAMES[2:]),
    "text ids on disk, loaded": lambda folder: text_ids_on_disk(
        trial([4] * 24, NAMES), folder
    ).compute(),
    "other ids on disk": lambda folder: text_ids_on_disk(
        trial([4] * 24).assign_coords(subject=NAMES[::-1]), folder
    ),
    "other ids": lambda _: trial([4] * 24).assign_coords(subject=NAMES[::-1]),
    "no ids": lambda _: trial([4] * 24).drop_vars("subject"),
    "new time and group": lambda _: trial([4] * 24).pipe(
        lambda c: c.assign(time=c.time / 7, group=c.group + 1)
    ),
    "netCDF": lambda folder: through_netcdf(trial(NEARLY_EQUAL), folder),
    "pickled": lambda _: pickle.loads(pickle.dumps(trial([4] * 24).drop_vars("subject"))),
}
REORDERINGS = {
    "sortby": lambda c: c.sortby(c.group.compute(), ascending=c.group.dtype.kind == "i"),
    "reverse": lambda c: c.isel(subject=slice(None, None, -1)),
    "roll": lambda c: c.roll(subject=1, roll_coords=True),
}


@pytest.mark.parametrize("name", COHORTS)
def test_reordered_subjects_are_refused(name, tmp_path):
    cohort = COHORTS[name](tmp_path)
    checked_rowsize(cohort, before_reading=True)
    for reorder in REORDERINGS.values():
        with pytest.raises(xmed.InputError, match="subjects were reordered"):
            run(reorder(cohort))


def joined(cohort, ids):
    people = xr.Dataset({"group": ("subject", ids % 2)}, {"subject": ids})
    return xr.merge([people, cohort.drop_vars("group")], join="left")


@pytest.mark.parametrize(
    "reorder",
    [
        lambda c, ids: c.sel(subject=ids),
        lambda c, ids: c.reindex(subject=ids),
        lambda c, ids: c.sel(subject=ids).drop_attrs(),
        lambda c, ids: c.sel(subject=ids).assign_coords(subject=np.sort(ids)),
        joined,
    ],
)
def test_every_way_to_reorder(reorder):
    with pytest.raises(xmed.InputError, match="subjects were reordered"):
        run(reorder(trial([4] * 24), np.random.default_rng(0).permutation(24)))


@pytest.mark.parametrize("change", [{"subject": [1, 0, 2, 3]}, {"obs": slice(None, None, -1)}])
@pytest.mark.parametrize("lazy", [False, True])
def test_selecting_or_saving_does_not_hide_it(change, lazy, tmp_path):
    cohort = (stored(trial([3] * 4), tmp_path) if lazy else trial([3] * 4)).isel(change)
    with pytest.raises(xmed.InputError, match="reordered"):
        run(cohort.xmed.isel([0, 1, 2]))
    with pytest.raises(xmed.InputError, match="reordered"):
        cohort.xmed.to_zarr(tmp_path / "other.zarr")


@given(st.data(), st.lists(st.integers(1, 3), min_size=2, max_size=6), st.booleans())
def test_no_permutation_of_subjects_passes(data, visits, remembered):
    times = data.draw(st.lists(st.integers(0, 3), min_size=sum(visits), max_size=sum(visits)))
    order = data.draw(st.permutations(range(len(visits))).filter(lambda p: p != sorted(p)))
    cohort = trial(visits, times=times)
    with pytest.raises(xmed.InputError, match="subjects were reordered"):
        checked_rowsize((cohort if remembered else cohort.drop_encoding()).isel(subject=order))


@pytest.mark.parametrize("name", ["simulated", "store", "old store", "selected", "selected lazily"])
def test_reordered_readings_are_refused(name, tmp_path):
    cohort = COHORTS[name](tmp_path)
    for by in ("time", "value"):
        with pytest.raises(xmed.InputError, match="readings were reordered"):
            run(cohort.sortby(cohort[by].compute()))


def test_new_times_that_are_out_of_order_get_a_warning():
    cohort = trial(NEARLY_EQUAL)
    with pytest.warns(xmed.XmedWarning, match="no longer ascend"):
        checked_rowsize(cohort.assign(time=cohort.time / 7).sortby("value"), before_reading=True)


def edited(cohort):
    copy = cohort.copy(deep=True)
    copy["time"].values[0] = 99
    copy["group"].values[:] = copy["group"].values[::-1].copy()
    return copy


@pytest.mark.parametrize(
    "change",
    [
        lambda c: c.sortby("group").sortby("subject"),
        lambda c: c.assign(time=-c.time),
        lambda c: c.assign_coords(subject=c.subject.values[::-1]),
        lambda c: c.isel(subject=slice(1, None), obs=slice(3, None)),
        lambda c: c.chunk(7),
        lambda c: c.chunk(7).compute(),
        edited,
    ],
)
def test_what_mixes_nothing_up_is_accepted(change):
    cohort = change(trial(NEARLY_EQUAL))
    np.testing.assert_array_equal(checked_rowsize(cohort, before_reading=True), cohort.rowsize)


@pytest.mark.parametrize("lazy", [False, True])
def test_subjects_may_move_with_their_readings(lazy, tmp_path):
    cohort = trial(NEARLY_EQUAL)
    rows = np.split(np.arange(cohort.sizes["obs"]), np.cumsum(NEARLY_EQUAL)[:-1])
    source = stored(cohort, tmp_path) if lazy else cohort
    moved = source.isel(subject=slice(None, None, -1), obs=np.concatenate(rows[::-1]))
    assert_same_test(run(cohort), run(moved.xmed.isel(slice(None))))
    reopened = stored(moved, tmp_path / "moved")
    assert_same_test(run(cohort), run(reopened))
    with pytest.raises(xmed.InputError, match="reordered"):
        run(reopened.sortby("subject"))


def test_a_loaded_cohort_does_not_need_its_store(tmp_path):
    cohort = trial(NEARLY_EQUAL, NAMES)
    loaded = text_ids_on_disk(cohort, tmp_path).compute()
    shutil.rmtree(tmp_path / "cohort.zarr")
    assert_same_test(run(cohort), run(loaded))


def test_checking_an_untouched_store_computes_nothing(tmp_path):
    computed = []
    chosen = text_ids_on_disk(trial(NEARLY_EQUAL, NAMES), tmp_path).xmed.isel(slice(20))
    with dask.config.set(scheduler=lambda *arguments, **_: computed.append(arguments)):
        checked_rowsize(chosen, before_reading=True)
        chosen.xmed.isel(slice(10))
    assert computed == []
