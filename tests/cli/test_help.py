import re
import shlex

import pytest
from click.testing import CliRunner

from xmed._cli.main import main


def printed(*arguments):
    outcome = CliRunner().invoke(main, arguments, prog_name="xmed", catch_exceptions=False)
    assert outcome.exit_code == 0
    return outcome.stdout


@pytest.mark.parametrize("name", main.commands)
def test_brief_help_fits_a_screen_and_names_only_real_options(name):
    text = printed(name, "-h")
    assert len(text.splitlines()) <= 24
    assert max(map(len, text.splitlines())) <= 80
    real = {flag for option in main.commands[name].params for flag in option.opts}
    assert set(re.findall(r"(?<= )--?[a-z][\w-]*", text)) - {"--help"} <= real


@pytest.mark.parametrize("name", main.commands)
def test_the_examples_are_whole_commands(name):
    examples = re.findall(r"^  xmed (.*)", printed(name, "-h").replace("\\\n", ""), re.MULTILINE)
    assert len(examples) == 2
    for example in examples:
        command, *arguments = shlex.split(example)
        assert command == name
        main.commands[name].make_context(name, arguments)  # raises on what it cannot parse


def heading_of(flag, text):
    return re.findall(r"^(\S.*):$", text[: text.index(f"\n  {flag} ")], re.MULTILINE)[-1]


def test_each_methods_options_have_their_own_heading():
    test, screen = printed("test", "--help"), printed("screen", "--help")
    assert heading_of("--bandwidth", test).endswith(
        "(--method permutation, bootstrap or asymptotic)"
    )
    assert heading_of("--adjust", test) == heading_of("--weights", test) == "The comparison"
    assert heading_of("--adjust", screen) == "The comparison"
    assert heading_of("--scale", screen).endswith("(--method estimate)")
    assert heading_of("--domain", screen) == "The comparison"
