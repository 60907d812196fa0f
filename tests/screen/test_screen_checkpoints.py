"""A screen that is stopped goes on from its checkpoint."""

import dask
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from helpers import PBC, quietly
from panels import panel

import xmed
from xmed._cli.main import main
from xmed._med import screen as med_screen
from xmed._screen import run


@pytest.fixture(autouse=True)
def one_job_at_a_time():
    with dask.config.set(scheduler="sync"):
        yield


def counted(monkeypatch, owner, name, stop_at=None):
    """The arguments of its calls. Ctrl-C comes in place of call number `stop_at`."""
    calls, function = [], getattr(owner, name)

    def counting(*given):
        calls.append(given)
        if len(calls) == stop_at:
            raise KeyboardInterrupt
        return function(*given)

    monkeypatch.setattr(owner, name, counting)
    return calls


@pytest.mark.parametrize(
    "options",
    [
        {"method": "score", "adjust": "age"},
        {"method": "estimate", "cluster": "ward"},
        {"method": "permutation", "n_resamples": 99, "rng": 0},
    ],
    ids=lambda options: options["method"],
)
def test_only_the_unfinished_blocks_are_repeated(options, tmp_path, monkeypatch):
    cohort, options = panel(40), {"group": "arm", **options}
    expected = quietly(xmed.screen, cohort, **options)
    calls = counted(monkeypatch, run, "_row", stop_at=8)  # in the third block of three outcomes
    with pytest.raises(KeyboardInterrupt):
        xmed.screen(cohort, **options, checkpoint=tmp_path)
    xr.testing.assert_identical(
        quietly(xmed.screen, cohort, **options, checkpoint=tmp_path), expected
    )
    assert len(calls) == 8 + 6
    with xmed.set_options(block_size=100):  # so the readings are dealt out by outcome
        again = quietly(xmed.screen, cohort, **options, checkpoint=tmp_path)
    xr.testing.assert_identical(again, expected)
    assert len(calls) == 8 + 6


def test_a_promising_outcome_keeps_its_resamples_and_its_seed(tmp_path, monkeypatch):
    cohort = panel(40).sel(kind=["plain", "shifted"])
    options = {"group": "treated", "n_resamples": 9999}
    calls = counted(monkeypatch, med_screen.Promising, "hits", stop_at=3)
    with pytest.raises(KeyboardInterrupt):
        xmed.screen(cohort, **options, checkpoint=tmp_path)
    resumed = quietly(xmed.screen, cohort, **options, checkpoint=tmp_path)
    drawn = [at for _, resamples in calls[:2] + calls[3:] for at in resamples]
    assert len(drawn) == len(set(drawn)) > 5000
    whole = quietly(xmed.screen, cohort, **options, rng=int(resumed.attrs["seed"]))
    xr.testing.assert_identical(resumed, whole)


def test_other_data_or_settings_are_refused(tmp_path):
    cohort = panel(20).sel(kind=["plain", "gaps"])
    cohort = cohort.assign(age=cohort["ward"] % 3)
    options = {"group": "treated", "adjust": "age", "checkpoint": tmp_path}
    quietly(xmed.screen, cohort, **options)
    one_reading = np.arange(cohort.sizes["obs"]) == 40
    for other, more, reason in [
        (cohort.assign(y=cohort["y"] + 1e-9 * one_reading), {}, "other data"),
        (cohort.assign(age=cohort["age"] ** 2), {}, "other data"),
        (cohort.assign(treated=~cohort["treated"]), {}, "other data"),
        (cohort.assign(age=cohort["age"].astype(str)), {}, "kinds of covariate"),
        (cohort.sel(kind=["gaps", "plain"]), {}, "other outcomes"),
        (cohort, {"domain": (0, 1)}, "other domain"),
        (cohort, {"method": "estimate"}, "method"),
    ]:
        with pytest.raises(xmed.InputError, match=reason):
            xmed.screen(other, **options, **more)
    with pytest.raises(xmed.InputError, match="not an xmed checkpoint of a single test"):
        xmed.med_test(cohort.sel(kind="plain"), "y", "treated", checkpoint=tmp_path)


@pytest.mark.parametrize("method", ["score", "estimate"])
def test_the_command_keeps_one_by_any_method(method, tmp_path):
    options = f"--subject id --time day --value bili --group trt --method {method} --checkpoint"
    done = CliRunner().invoke(main, ["screen", str(PBC), *options.split(), str(tmp_path)])
    assert done.exit_code == 0 and len(list(tmp_path.glob("rows-*.json"))) == 1
