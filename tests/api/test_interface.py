"""What a release made public stays, and shows itself to `help` and to warnings."""

import inspect
import json
import pickle

import literal
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from helpers import PBC, ROOT, assert_same_test, cohort_of, quietly

import xmed
from xmed._api.accessor import Accessor
from xmed._cli.main import main
from xmed._study.options import ESTIMATE, MED, OPTIONS, SCORE

RELEASED = json.loads((ROOT / "tests" / "stored" / "interface.json").read_text())
COHORT = xmed.simulate(40, 40, rng=0)


def assert_still_takes(function, released):
    parameters = inspect.signature(function).parameters
    positional = [
        name for name, each in parameters.items() if each.kind == each.POSITIONAL_OR_KEYWORD
    ]
    assert positional[: len(released["positional"])] == released["positional"]
    assert set(released["keywords"]) <= set(parameters)
    assert {name: repr(parameters[name].default) for name in released["defaults"]} == released[
        "defaults"
    ]
    named = [each for each in parameters.values() if each.kind != each.VAR_KEYWORD]
    required = {each.name for each in named if each.default is each.empty}
    assert required <= {*released["positional"], *released["keywords"]}


def test_released_names_remain():
    assert set(RELEASED["names"]) <= set(xmed.__all__)


@pytest.mark.parametrize("name", RELEASED["functions"])
def test_released_parameters_remain(name):
    assert_still_takes(getattr(xmed, name), RELEASED["functions"][name])


def test_released_methods_remain():
    methods = xmed.med_test, xmed.score_test, xmed.estimate
    objects = [Accessor(COHORT), *(quietly(each, COHORT, "value", "group") for each in methods)]
    instances = {type(each).__name__: each for each in objects}
    for kind, members in RELEASED["classes"].items():
        for name, released in members.items():
            member = getattr(instances[kind], name)
            if released:
                assert_still_takes(member, released)


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_released_flags_remain(command):
    flags = {flag for each in main.commands[command].params for flag in each.opts}
    assert set(RELEASED["flags"][command]) <= flags


def keys_of(content, prefix=""):
    if isinstance(content, list):
        return keys_of(content[0], prefix) if content else []
    if not isinstance(content, dict):
        return []
    nested = ([prefix + key, *keys_of(value, f"{prefix}{key}.")] for key, value in content.items())
    return [key for keys in nested for key in keys]


@pytest.mark.parametrize("line", RELEASED["json"])
def test_released_json_keys_remain_and_new_columns_go_last(line):
    study = [str(PBC), "--subject", "id", "--time", "day", "--value", "bili", "--json"]
    keys = keys_of(json.loads(CliRunner().invoke(main, line.split() + study).stdout))
    assert set(RELEASED["json"][line]) <= set(keys)
    for table in ("outcomes.", "pairwise.", "estimates."):
        released = [key for key in RELEASED["json"][line] if key.startswith(table)]
        assert [key for key in keys if key.startswith(table)][: len(released)] == released


@pytest.mark.parametrize("name", sorted(set(xmed.__all__) - {"__version__"}))
def test_public_functions_have_typed_keywords_and_an_example(name):
    function = getattr(xmed, name)
    if inspect.isfunction(function):
        assert ">>>" in function.__doc__
        for each in inspect.signature(function).parameters.values():
            assert each.kind != each.VAR_KEYWORD
            assert each.annotation not in (each.empty, "Any")
    else:
        assert function.__doc__


@pytest.mark.parametrize(
    ("function", "offer"),
    [(xmed.med_test, MED), (xmed.score_test, SCORE), (xmed.estimate, ESTIMATE)],
)
def test_a_function_takes_its_methods_options_with_the_tables_defaults(function, offer):
    parameters = inspect.signature(function).parameters
    own = parameters.keys() - {"cohort", "value", "group", "groups", "where", "categorical"}
    assert own == set(offer.options) - {"pairs_limit"}
    assert {name: parameters[name].default for name in own} == {n: OPTIONS[n].default for n in own}


@pytest.mark.parametrize("method", ["permutation", "score", "estimate"])
def test_a_screens_recorded_call_gives_it_again(method):
    cohort = xmed.simulate(30, 30, rng=0)
    found = quietly(xmed.screen, cohort, group="group", method=method)
    again = quietly(eval, found.attrs["call"], {"xmed": xmed, "cohort": cohort})
    assert again["pvalue"].item() == found["pvalue"].item()


@pytest.mark.parametrize(
    ("module", "name"),
    [("result", "Result"), ("score_result", "ScoreResult"), ("estimate_result", "EstimateResult")],
)
def test_pickles_find_a_class_where_it_was_released(module, name):
    assert pickle.loads(f"cxmed._api.{module}\n{name}\n.".encode()) is getattr(xmed, name)


@pytest.mark.parametrize(
    "call",
    [
        lambda cohort: xmed.med_test(cohort, "z", "g", method="bootstrap"),
        lambda cohort: cohort.xmed.test("z", "g", method="bootstrap"),
        lambda cohort: xmed.screen(cohort, group="g", method="bootstrap"),
    ],
)
def test_warnings_point_at_the_callers_line(call):
    with pytest.warns(xmed.XmedWarning) as caught:
        call(cohort_of(literal.random_table(0)))
    places = {(each.filename, each.lineno) for each in caught}
    assert places == {(__file__, call.__code__.co_firstlineno)}


@pytest.mark.parametrize("wrap", [np.asarray, xr.DataArray, lambda x: xr.DataArray(x).chunk()])
def test_wrapped_scalars_are_numbers(wrap):
    def results(number):
        cohort = xmed.simulate(
            number(30), number(30), sigma=number(0.1), visits=(number(3), 6), rng=number(1)
        )
        options = {"bandwidth": number(0.3), "n_resamples": number(19), "rng": number(4)}
        with xmed.set_options(block_size=number(100)):
            yield cohort.xmed.test(
                "value", "group", domain=(0, number(0.9)), grid=number(7), **options
            )
        cohort = cohort.xmed.sel(subject=slice(number(2), number(55)))
        grid, noise = [number(0.2), number(0.6)], {"x": number(0.0), "y": number(0.1)}
        yield cohort.xmed.test("value", "group", grid=grid, noise=noise, **options)
        screen = xmed.screen(cohort, group="group", min_subjects=number(5), **options)
        assert screen.attrs["min_subjects"] == 5

    for expected, found in zip([*results(lambda x: x)], [*results(wrap)], strict=True):
        assert_same_test(expected, found)


def test_a_result_pickled_in_format_1_loads():
    old = xmed.Result.__new__(xmed.Result)
    old._dataset = xr.load_dataset(ROOT / "tests" / "stored" / "result-v1.nc")
    loaded = pickle.loads(pickle.dumps(old))
    assert repr(loaded) == repr(xmed.open_result(ROOT / "tests" / "stored" / "result-v1.nc"))
