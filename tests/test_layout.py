"""Imports point down the table in docs/architecture.md."""

import ast

import pytest

from benchmarks.launch import ROOT

pytestmark = pytest.mark.serial
PACKAGE = ROOT / "petsc_sstep"
LAYERS = [
    {"__main__"},
    {"cli"},
    {"__init__"},
    {"ksp", "qr", "gallery"},
    {"options"},
    {"solver"},
    {"ortho", "sketch"},
    {"basis"},
    {"bridge"},
    {"kernels", "statistics"},
]
LEVELS = {name: level for level, names in enumerate(LAYERS) for name in names}


def imported(path):
    """Yield the parts of the package that a file imports from."""
    home = path.relative_to(PACKAGE).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.level:
            module = [*home[: len(home) + 1 - node.level], *filter(None, [node.module])]
            for name in module[:1] or [alias.name for alias in node.names]:
                yield "__init__" if name.startswith("__") else name.partition(".")[0]


def test_imports_point_down():
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for other in set(imported(path)) - {own}:
            assert LEVELS[other] > LEVELS[own], f"{path} imports {other}"


def test_the_docs_have_this_order():
    page = (ROOT / "docs" / "architecture.md").read_text()
    places = [min(page.index(f"`{name}") for name in layer) for layer in LAYERS[1:2] + LAYERS[3:]]
    assert places == sorted(places)
