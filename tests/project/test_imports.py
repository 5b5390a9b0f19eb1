"""Imports run one way, and no package reaches into another."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
CORE = ROOT / "src/rkadjoint"
PACKAGES = [CORE, *sorted((ROOT / "backends").glob("rkadjoint_*"))]
LAYERS = (
    "_typing _warnings _untraced "
    "_memory _progress _jit _results _contract backend _problem _methods _events "
    "_forward _reverse _derivatives _plan _solve _sensitivities problems testing _compare "
    "__main__ __init__"
)
"""Each part of the core may import those before it."""


def imports(file):
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_the_core_imports_no_framework():
    found = {name[0] for file in CORE.rglob("*.py") for name in imports(file)}
    assert "numpy" in found
    assert not found & {"jax", "torch", "autograd", "llvmlite", *(x.name for x in PACKAGES[1:])}


def test_the_imports_of_the_core_run_one_way():
    rank = LAYERS.split().index
    for file in CORE.rglob("*.py"):
        own = file.relative_to(CORE).parts[0].removesuffix(".py")
        for name in imports(file):
            if name[0] == "rkadjoint":
                assert rank(name[1]) <= rank(own), (file, name)


@pytest.mark.parametrize("package", PACKAGES[1:], ids=lambda package: package.name)
def test_a_backend_imports_nothing_private_of_ours(package):
    others = {x.name for x in PACKAGES} - {package.name}
    found = [name for file in package.rglob("*.py") for name in imports(file) if name[0] in others]
    assert found
    assert not [name for name in found if any(part.startswith("_") for part in name)]
