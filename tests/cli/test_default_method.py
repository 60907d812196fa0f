"""An option that only the score test takes chooses it, unless another method is named."""

import json

import pytest
from click.testing import CliRunner
from helpers import PBC, quietly

import xmed
from xmed._cli.main import main

STUDY = [str(PBC), "--subject", "id", "--time", "day", "--value", "bili", "--group", "trt"]


def invoke(command, options):
    return CliRunner().invoke(main, [command, *STUDY, *options.split()], catch_exceptions=False)


@pytest.mark.parametrize("command", ["test", "screen"])
@pytest.mark.parametrize("option", ["--adjust sex", "--baseline age", "--cluster futime"])
def test_the_command_chooses_the_score_test_and_says_so(command, option):
    chosen, named = (invoke(command, f"{option} --json {more}") for more in ("", "--method score"))
    found, expected = (json.loads(each.stdout) for each in (chosen, named))
    key = "pvalue" if command == "test" else "outcomes"
    assert found[key] == expected[key]
    assert f"Using the score test, because of {option.split()[0]}." in chosen.stderr
    assert "Using" not in named.stderr


@pytest.mark.parametrize("command", ["test", "screen"])
def test_a_named_method_is_never_replaced(command):
    refused = invoke(command, "--adjust sex --method permutation")
    assert refused.exit_code == 2
    assert "not valid with covariates" in refused.stderr


def test_a_screen_chooses_the_method_that_takes_its_options(pbc):
    def screen(**options):
        return quietly(xmed.screen, pbc, "bili", "trt", **options)

    chosen, named = screen(adjust="sex"), screen(adjust="sex", method="score")
    assert chosen.pvalue.item() == named.pvalue.item()
    assert chosen.attrs["method_rule"] == "Using the score test, because of adjust."
    assert "method_rule" not in named.attrs
    assert screen(adjust="sex", scale="log").attrs["test"] == "estimate"
    assert screen(n_resamples=19).attrs["test"] == "med"
    with pytest.raises(xmed.InputError, match="not valid with covariates"):
        screen(adjust="sex", method="permutation")
