"""Imports point back along the flow of data, and the mathematics stands apart."""

import ast

import pytest
from helpers import ROOT

import xmed

FLOW = """_version _errors _options _compiled _execution _files _cohort _readings _plan _noise
_resamples _sums _curves _inference _present _api _cli"""
OUTSIDE_WORLD = {"dask", "distributed", "fsspec", "zarr", "matplotlib", "xarray", "_execution"}


def imported_by(package):
    for path in (ROOT / "xmed" / package).glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            names = [node.module] if isinstance(node, ast.ImportFrom) else []
            names += [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            yield from (name.removeprefix("xmed.").split(".")[0] for name in names)


@pytest.mark.parametrize("package", [p.parent.name for p in (ROOT / "xmed").glob("*/__init__.py")])
def test_imports_point_back(package):
    order = FLOW.split()
    assert not set(imported_by(package)) & set(order[order.index(package) + 1 :])


@pytest.mark.parametrize("package", ["_plan", "_resamples", "_sums", "_curves"])
def test_the_mathematics_knows_no_dask_files_or_plots(package):
    assert not set(imported_by(package)) & OUTSIDE_WORLD


def test_every_public_name_is_in_the_reference():
    public = {name for name in vars(xmed) if not name.startswith("_")}
    assert public == set(xmed.__all__) - {"__version__"}
    reference = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in public if f"::: xmed.{name}\n" not in reference] == []
