"""Each file of a store or a saved result is damaged in turn: refused, or the same answer."""

import json
import shutil
from contextlib import contextmanager

import numpy as np
import pytest
import xarray as xr
import zarr
from click.testing import CliRunner
from helpers import ROOT, quietly

import xmed
from xmed._cli.main import main
from xmed._io.store import arrays

OLD_STORE = ROOT / "tests" / "stored" / "cohort-v1"


def flipped(content, bit):
    changed = bytearray(content)
    changed[bit // 8] ^= 1 << bit % 8
    return bytes(changed)


def damages(content, rng, n_flips):
    yield from (flipped(content, bit) for bit in rng.integers(8 * len(content), size=n_flips))
    yield content[: -rng.integers(1, 5)]
    yield content[: len(content) // 2].ljust(len(content), b"\0")
    yield b""
    yield None


@contextmanager
def damaged(file, content):
    whole = file.read_bytes()
    file.unlink() if content is None else file.write_bytes(content)
    yield
    file.write_bytes(whole)


def each_damage(folder, n_flips):
    rng = np.random.default_rng(0)
    for file in sorted(path for path in folder.rglob("*") if path.is_file()):
        whole = file.read_bytes()
        for content in damages(whole, rng, n_flips if file.name == "zarr.json" else 1):
            if content != whole:
                with damaged(file, content):
                    yield file.relative_to(folder).parts


@pytest.fixture(scope="module")
def cohort():
    simulated = xmed.simulate(12, 12, rng=0).assign_attrs(notes="Two results were bounds.")
    return simulated.assign(born=("subject", np.arange(24).astype("M8[s]")))


@pytest.fixture
def store(cohort, tmp_path, monkeypatch):
    monkeypatch.setattr(arrays, "CHUNK", 100)
    cohort.xmed.to_zarr(tmp_path / "cohort.zarr")
    return tmp_path / "cohort.zarr"


@pytest.fixture(scope="module")
def result(cohort):
    return quietly(xmed.med_test, cohort, "value", "group", n_resamples=19, rng=0)


def test_a_store(cohort, store):
    for parts in each_damage(store, n_flips=12):
        try:
            found = xmed.open_cohort(store).compute()
        except xmed.InputError as error:
            assert len(parts) == 1 or repr(parts[0]) in str(error)
        else:
            assert parts[-1] == "zarr.json"
            xr.testing.assert_identical(found, cohort)


@pytest.mark.filterwarnings("ignore:Object at xmed_checksums")
@pytest.mark.parametrize("kind", ["test", "screen"])
def test_a_saved_result(cohort, result, tmp_path, kind):
    path = tmp_path / "result.zarr"
    if kind == "test":
        result.save(path)
    else:
        quietly(xmed.screen, cohort, group="group", rng=0).xmed.to_zarr(path)

    def reopened():
        found = xmed.open_result(path)
        return found.to_dataset() if kind == "test" else found

    expected = reopened()
    for parts in each_damage(path, n_flips=2):
        try:
            found = reopened()
        except xmed.InputError as error:
            assert "damaged" in str(error)
            assert parts[0] in (*str(error).split("'"), "zarr.json", "xmed_checksums")
        else:
            assert parts[0] == "xmed_checksums"
            xr.testing.assert_identical(found, expected)


@pytest.mark.parametrize("old", [False, True])
@pytest.mark.parametrize(
    ("whole", "changed"),
    [('"/"', '"."'), ('"float64"', '"int64"'), ('"little"', '"big"'), ("139", "138")],
)
def test_metadata_that_is_wrong_but_valid(tmp_path, old, whole, changed):
    store = tmp_path / "cohort.zarr"
    shutil.copytree(OLD_STORE, store) if old else xmed.open_cohort(OLD_STORE).xmed.to_zarr(store)
    file = store / "value" / "zarr.json"
    file.write_text(file.read_text().replace(whole, changed, 1))
    with pytest.raises(xmed.InputError, match=r"damaged: 'value' has a zarr\.json"):
        xmed.open_cohort(store).compute()


def test_a_chunk_cut_short_in_a_store_without_checksums(tmp_path):
    store = shutil.copytree(OLD_STORE, tmp_path / "cohort.zarr")
    chunk = store / "value" / "c" / "0"
    chunk.write_bytes(chunk.read_bytes()[:-3])
    with pytest.raises(xmed.InputError, match="'value' has its chunk c/0 cut short"):
        xmed.open_cohort(store).xmed.test("value", "group")


@pytest.mark.parametrize("file", ["zarr.json", "value/zarr.json", "value/c/1", "group/c/0"])
def test_the_command_says_so(store, file):
    with damaged(store / file, (store / file).read_bytes()[:-9]):
        arguments = ["test", str(store), "--value", "value", "--group", "group"]
        outcome = CliRunner().invoke(main, arguments)
    assert outcome.exit_code == 2
    assert "is damaged" in outcome.stderr


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_other_programs_read_and_check_them(cohort, store, result, tmp_path):
    saved = tmp_path / "result.zarr"
    result.save(saved)
    for folder in (store, saved):
        for file in folder.glob("*/zarr.json"):
            metadata = json.loads(file.read_text())
            assert metadata["node_type"] == "group" or metadata["codecs"][-1]["name"] == "crc32c"
        zarr.consolidate_metadata(folder)
    zarr.open_group(store).attrs["owner"] = "the trial's office"
    assert xmed.open_cohort(store).compute().equals(cohort)
    assert xmed.open_result(saved).pvalue == result.pvalue
    xr.testing.assert_identical(xr.open_zarr(saved).compute(), result.to_dataset())


def test_a_result_saved_by_plain_xarray_opens_and_is_replaced(result, tmp_path):
    for zarr_format in (2, 3):
        path = tmp_path / f"{zarr_format}.zarr"
        result.to_dataset().to_zarr(path, consolidated=False, zarr_format=zarr_format)
        assert repr(xmed.open_result(path)) == repr(result)
        result.save(path)
        assert repr(xmed.open_result(path)) == repr(result)


def test_the_stored_files_with_checksums_open():
    stored = OLD_STORE.parent
    cohort = xmed.open_cohort(stored / "cohort-v1-checksums").compute()
    xr.testing.assert_identical(cohort, xmed.open_cohort(OLD_STORE).compute())
    saved = [xmed.open_result(stored / name) for name in ("result-v1.nc", "result-v1-checksums")]
    assert repr(saved[0]) == repr(saved[1])
    xr.testing.assert_equal(*(each.to_dataset() for each in saved))


@pytest.mark.parametrize("content", [None, b"torn"])
def test_a_store_read_as_a_source(store, content):
    with (
        damaged(store / "value" / "c" / "1", content),
        pytest.raises(xmed.InputError, match="damaged: 'value'"),
    ):
        xmed.from_xarray(store)
