import json
import os

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xmed
from xmed._cohort.select import select_subjects, subject_positions
from xmed._io.store import arrays
from xmed._io.store import cohorts as store_module
from xmed._io.store.cohorts import save_cohort

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def stored(pbc, tmp_path, monkeypatch):
    monkeypatch.setattr(arrays, "CHUNK", 500)
    save_cohort(pbc, tmp_path / "pbc.zarr")
    return tmp_path / "pbc.zarr"


def refuse_to_compute(*_, **__):
    raise AssertionError("computed early")


def test_round_trip_is_lazy_and_plain_xarray_reads_it(pbc, stored):
    with dask.config.set(scheduler=refuse_to_compute):
        cohort = xmed.open_cohort(stored)
        chosen = select_subjects(cohort, cohort.trt == 1)
    assert cohort.time.chunks == ((500, 500, 500, 445),)
    assert chosen.time.chunks is not None
    assert cohort.encoding["source"] == str(stored)
    assert cohort.compute().identical(pbc)
    assert xr.open_zarr(stored, consolidated=False).compute().equals(pbc)


def test_any_name_and_type_survives(tmp_path):
    values = ["a/b", "..", "Time", "time", "zarr.json", "__x", "µg", "mg", 5, "x" * 300]
    covariates = {"when": pd.to_datetime(["2020-01-01", None]), "gap": pd.to_timedelta([1, 2], "D")}
    table = pd.DataFrame({"id": ["é", "b"], "t": 0, "yes": True, **covariates})
    table[values] = np.arange(20.0).reshape(2, 10)
    cohort = xmed.from_dataframe(
        table, subject="id", time="t", values=values, covariates=["yes", *covariates]
    ).assign_coords(scalar=3)
    save_cohort(cohort, tmp_path / "store")
    assert xmed.open_cohort(tmp_path / "store").compute().identical(cohort)
    assert (
        len({name.lower() for name in os.listdir(tmp_path / "store")}) == len(cohort.variables) + 1
    )


def test_many_text_ids_stay_on_disk(pbc, tmp_path, monkeypatch):
    monkeypatch.setattr(store_module, "_EAGER_SUBJECTS", 10)
    save_cohort(pbc.assign_coords(subject=[f"p{i:03}" for i in range(312)]), tmp_path / "store")
    cohort = xmed.open_cohort(tmp_path / "store")
    assert "subject" not in cohort.indexes
    chosen = select_subjects(cohort, subject_positions(cohort, ["p001", "p007"]))
    assert chosen.subject.values.tolist() == ["p001", "p007"]


def test_a_lazy_selection_can_replace_its_own_store(pbc, stored):
    old = xmed.open_cohort(stored)
    with pytest.raises(xmed.InputError, match="--overwrite"):
        save_cohort(old, stored)
    save_cohort(select_subjects(old, slice(100, 300)), stored, overwrite=True)
    assert xmed.open_cohort(stored).compute().identical(select_subjects(pbc, slice(100, 300)))
    assert os.listdir(stored.parent) == [stored.name]
    with pytest.raises(xmed.InputError, match="open it again"):
        old.compute()


@pytest.mark.parametrize("inside_store", [False, True])
def test_other_files_are_never_deleted(pbc, stored, inside_store):
    folder = stored if inside_store else stored.parent
    (folder / "thesis.txt").write_text("keep")
    for target in (folder, folder / "thesis.txt"):
        with pytest.raises(xmed.InputError, match=r"thesis|not a cohort"):
            save_cohort(pbc, target, overwrite=True)
    assert (folder / "thesis.txt").read_text() == "keep"


@pytest.mark.parametrize(
    ("change", "message"),
    [({"complete": False}, "never finished"), ({"format_version": 4}, "format version 4")],
)
def test_unfinished_and_newer_stores_do_not_open(stored, change, message):
    root = json.loads((stored / "zarr.json").read_text())
    manifest = json.loads(root["attributes"]["xmed_manifest"])
    root["attributes"]["xmed_manifest"] = json.dumps(manifest | change)
    (stored / "zarr.json").write_text(json.dumps(root))
    with pytest.raises(xmed.InputError, match=message):
        xmed.open_cohort(stored)


def test_a_lost_chunk_is_not_read_as_zeros(stored):
    (stored / "protime" / "c" / "2").unlink()
    with pytest.raises(xmed.InputError, match="lost its chunk c/2"):
        xmed.open_cohort(stored).protime.compute()


def test_a_broken_layout_is_not_saved(pbc, tmp_path):
    with pytest.raises(xmed.InputError, match="ragged layout"):
        save_cohort(pbc.isel(subject=slice(5)), tmp_path / "store")


@given(st.lists(st.tuples(st.integers(0, 4), st.booleans()), min_size=1), st.integers(1, 6))
def test_selection_matches_a_mask_on_readings(subjects, chunk):
    rowsize, keep = map(np.array, zip(*subjects, strict=True))
    time = np.arange(rowsize.sum(), dtype=float)
    cohort = xr.Dataset({"rowsize": ("subject", rowsize), "time": ("obs", time)})
    for each in (cohort, cohort.assign(time=cohort.time.chunk(chunk))):
        chosen = select_subjects(each, keep)
        np.testing.assert_array_equal(chosen.time, time[np.repeat(keep, rowsize)])
        np.testing.assert_array_equal(chosen.rowsize, rowsize[keep])


def test_subjects_are_found_by_id(pbc):
    assert subject_positions(pbc, [5, 2]).tolist() == [4, 1]
    assert subject_positions(pbc, "5").tolist() == [4]
    assert subject_positions(pbc, slice(2, 4)).tolist() == [1, 2, 3]
    with pytest.raises(xmed.InputError, match="no subject 999"):
        subject_positions(pbc, [1, 999])


@pytest.mark.parametrize("selection", [[0, 0], [312], [True], [0.5]])
def test_bad_selections_are_refused(pbc, selection):
    with pytest.raises(xmed.InputError):
        select_subjects(pbc, selection)
