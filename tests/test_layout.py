"""Rules of the layout that import-linter cannot see."""

import ast
import graphlib
import tomllib

import pytest

from tests.support.commands import ROOT

BUILD = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
FOLDERS = BUILD["package-dir"]
STANDARD = {"_asdict", "_exit", "_fields", "_make", "_replace"}
OF_LOKY_AND_NUMBA = {"_flags", "_impl", "_source_stamp"}


def is_private(name):
    return name.startswith("_") and not name.startswith("__") and name not in STANDARD | OF_LOKY_AND_NUMBA


@pytest.mark.parametrize("folder", FOLDERS.values())
def test_no_package_uses_the_underscored_names_of_another(folder):
    defined, used = set(), set()
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                defined.add(node.name)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                defined.add(node.id)
            elif isinstance(node, ast.keyword):
                defined.add(node.arg)
            elif isinstance(node, ast.Attribute):
                (defined if isinstance(node.ctx, ast.Store) else used).add(node.attr)
            elif isinstance(node, ast.ImportFrom):
                used.update(alias.name for alias in node.names)
    assert sorted(filter(is_private, used - defined)) == []


def test_every_package_is_built():
    found = {
        ".".join((name, *path.parent.relative_to(ROOT / folder).parts))
        for name, folder in FOLDERS.items()
        for path in (ROOT / folder).rglob("__init__.py")
    }
    assert found == set(BUILD["packages"])


def imports_by_module():
    """Wherever they stand: at the top, inside a function, or under TYPE_CHECKING."""
    paths = {
        ".".join((name, *path.relative_to(ROOT / folder).with_suffix("").parts)).removesuffix(".__init__"): path
        for name, folder in FOLDERS.items()
        for path in (ROOT / folder).rglob("*.py")
    }
    graph = {}
    for module, path in paths.items():
        graph[module] = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                named = (f"{node.module}.{alias.name}" for alias in node.names)
                graph[module].update(name if name in paths else node.module for name in named)
            elif isinstance(node, ast.Import):
                graph[module].update(alias.name for alias in node.names)
    return graph


def test_no_import_leads_in_a_circle():
    graph = imports_by_module()
    assert "queuecheck.model.system" in graph["queuecheck.simulation.runner"]
    graphlib.TopologicalSorter(graph).prepare()  # raises CycleError, which names the circle


@pytest.mark.parametrize("forbidden", ["joblib.externals", "<svg", "<path"])
def test_the_source_uses_joblib_and_matplotlib_and_does_not_go_around_them(forbidden):
    sources = [path for folder in FOLDERS.values() for path in (ROOT / folder).rglob("*.*") if path.suffix != ".pyc"]
    texts = {path: path.read_text(encoding="utf-8") for path in sources if "__pycache__" not in path.parts}
    assert [path.name for path, text in texts.items() if forbidden in text] == []
