"""Files of each format version open whole. They are never written again."""

import shutil

import pytest
from helpers import ROOT, assert_same_test

import xmed

STORED = ROOT / "tests" / "stored"


def test_the_stored_cohort_gives_the_stored_result():
    cohort = xmed.open_cohort(STORED / "cohort-v1")
    result = xmed.open_result(STORED / "result-v1.nc")
    assert_same_test(result, cohort.xmed.test("value", "group", rng=0, n_resamples=39))
    assert "39 permutations" in repr(result)


def test_the_stored_screen(tmp_path):
    screen = xmed.open_result(STORED / "screen-v1.nc")
    expected = xmed.open_result(STORED / "result-v1.nc").statistic
    assert screen["statistic"].item() == pytest.approx(expected)
    screen.xmed.report(tmp_path / "report.html")


def test_the_stored_checkpoint_extends(tmp_path):
    folder = shutil.copytree(STORED / "checkpoint-v1", tmp_path / "checkpoint")
    test = xmed.open_cohort(STORED / "cohort-v1").xmed.test
    resumed = test("value", "group", n_resamples=59, checkpoint=folder)
    assert {path.name for path in folder.glob("*.npz")} == {"test-0-40.npz", "test-40-60.npz"}
    assert_same_test(test("value", "group", n_resamples=59, rng=0), resumed)
