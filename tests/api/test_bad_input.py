import literal
import numpy as np
import pytest
from helpers import cohort_of, run

import xmed

TABLE = literal.random_table(0, (20, 20))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"value": "protim"}, "Did you mean 'protime'"),
        ({"group": "TRT"}, "Did you mean 'trt'"),
        ({"group": "bili"}, "one for each subject"),
        ({"groups": (0, 2)}, "no 'trt' group 2"),
        ({"groups": (0, 0)}, "different groups"),
        ({"groups": [0]}, "only one group"),
        ({"groups": "01"}, "must list"),
        ({"bandwidth": 0}, "positive"),
        ({"bandwidth": (1, 2, 3)}, "positive"),
        ({"bandwidth": np.nan}, "finite"),
        ({"bandwidth": "wide"}, "a number or a duration"),
        ({"bandwidth": "90D"}, "no unit"),
        ({"bandwidth": 1e-3}, "more than 5,000 times"),
        ({"kernel": "gaussian"}, "no compact kernel"),
        ({"domain": (5, 1)}, "start < stop"),
        ({"grid": [1e6, 2e6], "bandwidth": 1e4}, "At no grid time"),
        ({"grid": [1e6, 2e6]}, "no visit in the domain"),
        ({"domain": (1e6, 2e6)}, "no reading in the domain: all 1,945 .* time unit"),
        ({"domain": (0, 10), "grid": [0, 20]}, "outside the domain"),
        ({"grid": 1}, "2 to 5,000"),
        ({"grid": 10**9}, "2 to 5,000"),
        ({"grid": [3, 2, 1]}, "must increase"),
        ({"grid": []}, "1 to 5,000"),
        ({"n_resamples": 0}, "1 to 1,000,000"),
        ({"n_resamples": 10**9}, "1 to 1,000,000"),
        ({"n_resamples": 9.5}, "whole number"),
        ({"n_resamples": 10**6, "grid": 500}, "their product"),
        ({"rng": -1}, "seed"),
        ({"method": "boot"}, "Did you mean 'bootstrap'"),
        ({"engine": "pair"}, "Did you mean 'pairs'"),
        ({"noise": (1, -1)}, "variance >= 0"),
        ({"noise": (1, 1, 1)}, "one for each of the groups"),
        ({"strata": "trt"}, "Nothing can be permuted"),
        ({"strata": "sex", "method": "bootstrap"}, "does not permute"),
        ({"value": ["protime", "bili"]}, "engine='pairs'"),
        ({"value": ["bili", "bili"], "engine": "pairs"}, "different outcomes"),
    ],
)
def test_bad_settings(pbc, options, message):
    with pytest.raises(xmed.InputError, match=message):
        xmed.med_test(pbc, **{"value": "protime", "group": "trt", **options})


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (TABLE.assign(g=1), "only one group"),
        (TABLE.assign(g=TABLE["id"]), "40 different values"),
        (TABLE.assign(g=TABLE["id"] == 3), "Group True of 'g' has 1 subject"),
        (TABLE.assign(z=TABLE["z"].where(TABLE["g"] == 0)), "Group 1 of 'g' has 0 subjects"),
        (TABLE.assign(t=TABLE["t"] + TABLE["g"]), "never overlap in time"),
        (TABLE.assign(z=TABLE["z"] * 1e307), "too large"),
    ],
)
def test_bad_data(table, message):
    with pytest.raises(ValueError, match=message):
        run(table)


def test_an_infinity_made_after_loading_names_the_subject():
    cohort = cohort_of(TABLE)
    values = cohort["z"].values.copy()
    values[cohort["rowsize"].values[:7].sum()] = -np.inf
    with pytest.raises(xmed.InputError, match="'z' is infinite or too large for subject 7"):
        cohort.assign(z=("obs", values)).xmed.test("z", "g")


@pytest.mark.parametrize("selection", [{"subject": slice(10)}, {"obs": slice(10)}])
def test_a_broken_layout_is_refused(pbc, selection):
    with pytest.raises(xmed.InputError, match="rowsize"):
        xmed.med_test(pbc.isel(selection), "protime", "trt")


@pytest.mark.parametrize(
    "function", [xmed.med_test, xmed.energy_test, xmed.noise_variance, xmed.screen]
)
def test_a_table_is_not_a_cohort(function):
    with pytest.raises(xmed.InputError, match="from_dataframe"):
        function(TABLE, "z", "g")


def test_pairs_refuses_too_much_work_with_an_estimate():
    cohort = xmed.simulate(30_000, 30_000, rng=0)
    with pytest.raises(xmed.InputError, match=r"about \d\.\de\+14 floating-point .* core-hours"):
        cohort.xmed.test("value", "group", engine="pairs", bandwidth=0.2)


@pytest.mark.parametrize("options", [{"block_size": 0}, {"batch_size": "many"}, {"blocks": 5}])
def test_bad_options(options):
    with pytest.raises(xmed.InputError, match=next(iter(options))):
        xmed.set_options(**options)


@pytest.mark.parametrize("dense", [False, True])
def test_reordered_subjects_are_refused(dense):
    cohort = xmed.simulate(20, 20, rng=0, **({"visits": 5, "dense": True} if dense else {}))
    with pytest.raises(xmed.InputError, match="reordered"):
        cohort.sortby("group", ascending=False).xmed.test("value", "group")


@pytest.mark.parametrize(
    ("change", "value", "message"),
    [
        (lambda events: events.isel(codes=[1, 0]), "z", "no longer match"),
        (lambda events: events.isel(codes=[1]), "z", "no longer match"),
        (lambda events: events.assign(twice=2 * events["value"]), "twice", "all codes"),
    ],
)
def test_codes_are_never_mixed_up(change, value, message):
    table = TABLE.melt(["id", "t", "g"], var_name="lab")
    events = xmed.from_dataframe(table, subject="id", time="t", code="lab", covariates="g")
    with pytest.raises(xmed.InputError, match=message):
        change(events).xmed.test(value, "g")


@pytest.mark.parametrize(
    "call",
    [
        lambda c: xmed.med_test(c, c["bili"], "trt"),
        lambda c: xmed.med_test(c, "bili", c["trt"]),
        lambda c: xmed.med_test(c, "bili", "trt", strata=c["sex"]),
        lambda c: xmed.med_test(c, "bili", "trt", grid=np.timedelta64(30, "D")),
        lambda c: xmed.med_test(c, "bili", "trt", domain=("2001-01-01", "2002-01-01")),
        lambda c: xmed.med_test(c, "bili", "trt", checkpoint=True),
        lambda c: xmed.med_test(c, "bili", "trt", noise={0: 1.0, 2: 1.0}),
        lambda c: xmed.med_test(c, "bili", "trt", n_resamples=1).save("result.csv"),
        lambda c: xmed.noise_variance(c, ["bili"], "trt"),
        lambda c: xmed.screen(c, group="trt")[["pvalue"]].xmed.plot(),
        lambda c: xmed.screen(c, group="trt").isel(outcome=0).xmed.to_table("table.csv"),
        lambda c: c.xmed.plot("bili", "trt", most=-1),
        lambda c: c.xmed.sel(sex=["f", "M"]),
        lambda c: c.xmed.isel(c["bili"] > 1),
    ],
)
def test_mistaken_calls(pbc, call):
    with pytest.raises(xmed.InputError):
        call(pbc)
