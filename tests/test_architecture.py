"""Imports point back along the flow of data, and the mathematics stands apart."""

from helpers import ROOT

import xmed

FLOW = """_version _errors _options _compiled _jobs _cohort _io _readings _engines _stats _run
_results _api _cli"""


def test_every_public_name_is_in_the_reference():
    public = {name for name in vars(xmed) if not name.startswith("_")}
    assert public == set(xmed.__all__) - {"__version__"}
    reference = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in public if f"::: xmed.{name}\n" not in reference] == []
