"""Imports point back along the flow of data, and the mathematics stands apart."""

import ast
import re
from collections import Counter
from functools import cache

import pytest
from helpers import ROOT

import xmed
from xmed._api.opening import METHODS

PAGE = (ROOT / "docs" / "contributing.md").read_text()
# The first column of the page's table, from top to bottom.
FLOW = [
    name
    for cell in re.findall(r"^\| (`_.*?) \|", PAGE, re.MULTILINE)
    for name in re.findall(r"`(_\w+)`", cell)
]
OUTSIDE_WORLD = {"dask", "distributed", "fsspec", "zarr", "matplotlib", "xarray", "pandas"}
OUTSIDE_WORLD |= {"pyarrow", "xmed._core.jobs", "xmed._cohort", "xmed._io"}
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "xmed").rglob("*.py")
}
PARTS = sorted({name.split(".")[1] for name in MODULES if "." in name} - {"__main__"})


@cache
def imported_by(module):
    found = set()
    for node in ast.walk(ast.parse(MODULES[module].read_text())):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{module} has a relative import, which would go unchecked"
            found |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
    return found


def modules_of(part):
    return [name for name in MODULES if name.split(".")[1:2] == [part]]


def test_the_page_lists_every_part():
    assert sorted(FLOW) == PARTS


@pytest.mark.parametrize("part", PARTS)
def test_imports_point_back(part):
    later = {f"xmed.{name}" for name in FLOW[FLOW.index(part) + 1 :]}
    for module in modules_of(part):
        assert not {".".join(name.split(".")[:2]) for name in imported_by(module)} & later, module


def test_the_mathematics_knows_no_dask_files_or_plots_even_through_others():
    reached, waiting = set(), [name for name in MODULES if re.search("arithmetic|engines", name)]
    while waiting:
        module = waiting.pop()
        for name in imported_by(module) - reached:
            pieces = name.split(".")
            assert not {pieces[0], ".".join(pieces[:2])} & OUTSIDE_WORLD, f"{module}: {name}"
            reached.add(name)
            waiting += [name] * (name in MODULES)


def test_every_package_says_its_job():
    for path in (ROOT / "xmed").rglob("__init__.py"):
        assert ast.get_docstring(ast.parse(path.read_text())), path


def test_every_public_name_is_in_the_reference():
    public = {name for name in vars(xmed) if not name.startswith("_")}
    assert public == set(xmed.__all__) - {"__version__"}
    reference = (ROOT / "docs" / "reference" / "api.md").read_text()
    assert [name for name in public if f"::: xmed.{name}\n" not in reference] == []


def test_the_manual_links_formulas_to_functions_that_exist():
    pages = "".join(page.read_text() for page in (ROOT / "docs").rglob("*.md"))
    links = re.findall(r"`(?:xmed/)?(_\w+/[\w/]+\.py):([\w.]+)`", pages)
    assert len(links) > 10
    for path, name in links:
        source = (ROOT / "xmed" / path).read_text()
        for piece in name.split("."):
            assert re.search(rf"(def|class) {piece}\b", source), f"{path}:{name}"


def method_owning(module):
    """The method whose own code this is; None for shared code."""
    packages = [each.words.__package__ for each in METHODS]
    return next((name for name in packages if f"{module}.".startswith(f"{name}.")), None)


def test_neither_shared_code_nor_a_method_imports_from_another_method():
    for module in MODULES:
        if module != "xmed" and not module.startswith(("xmed._api", "xmed._cli")):
            foreign = set(map(method_owning, imported_by(module))) - {None, method_owning(module)}
            assert not foreign, module


def test_no_class_name_has_two_meanings_among_the_methods():
    names = Counter(
        node.name
        for part in FLOW[FLOW.index("_study") : FLOW.index("_api")]
        for module in modules_of(part)
        for node in ast.parse(MODULES[module].read_text()).body
        if isinstance(node, ast.ClassDef) and not node.name.startswith("_")
    )
    assert [name for name, count in names.items() if count > 1] == []
