"""Imports run one way, and no package reaches into another."""

import ast
import re
from collections import Counter, defaultdict
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
CORE = ROOT / "src/rkadjoint"
PACKAGES = [CORE, *sorted((ROOT / "backends").glob("rkadjoint_*"))]
LAYERS = (
    "_typing _warnings _untraced "
    "_memory _progress _jit _results _contract backend _problem _methods _events "
    "_forward _reverse _derivatives _trust _plan _solve _sensitivities _steady _steady_state "
    "_fit problems testing _compare scipy sbml petab _biology "
    "_command __main__ __init__"
)
"""Each part of the core may import those before it."""

ON_THE_PUBLIC_INTERFACE = ["_biology", "_compare", "_fit", "petab", "sbml", "scipy"]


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
            if name[0] == "rkadjoint" and len(name) > 1:
                assert rank(name[1]) <= rank(own), (file, name)


@pytest.mark.parametrize("folder", ON_THE_PUBLIC_INTERFACE)
def test_a_folder_on_the_public_interface_uses_nothing_private(folder):
    files = list((CORE / folder).rglob("*.py"))
    ours = [name for file in files for name in imports(file) if name[0].startswith("rkadjoint")]
    outside = [name for name in ours if name[1:2] != [folder]]
    assert outside
    assert not [name for name in outside if any(part.startswith("_") for part in name)]
    for file in files:
        assert not re.search(r"\brka\._", file.read_text()), file


def module_name(file):
    package = next(package for package in PACKAGES if file.is_relative_to(package))
    parts = file.relative_to(package.parent).with_suffix("").parts
    return ".".join(parts).removesuffix(".__init__")


@cache
def imported_modules():
    """Each of our modules, and those of ours that it imports, inside functions too."""
    files = {module_name(file): file for package in PACKAGES for file in package.rglob("*.py")}

    def module_of(name):
        return next((x for x in (".".join(name), ".".join(name[:-1])) if x in files), None)

    # What is built on the public interface is also exported by it.
    return {
        module: {module_of(name) for name in imports(file)} - {None, module, "rkadjoint"}
        for module, file in files.items()
    }


def test_no_files_import_each_other_in_a_circle():
    assert len(list(TopologicalSorter(imported_modules()).static_order())) > 250


def test_no_folders_import_each_other_in_a_circle():
    def folder(module):
        return ".".join(module.split(".")[:2])

    needs = defaultdict(set)
    for module, imported in imported_modules().items():
        needs[folder(module)] |= set(map(folder, imported)) - {folder(module)}
    assert "rkadjoint._forward" in list(TopologicalSorter(needs).static_order())


def test_classes_have_different_names():
    files = [file for package in PACKAGES for file in package.rglob("*.py")]
    names = [name for file in files for name in re.findall(r"(?m)^class (\w+)", file.read_text())]
    assert not [name for name, count in Counter(names).items() if count > 1]


@pytest.mark.parametrize("package", PACKAGES[1:], ids=lambda package: package.name)
def test_a_backend_imports_nothing_private_of_ours(package):
    others = {x.name for x in PACKAGES} - {package.name}
    found = [name for file in package.rglob("*.py") for name in imports(file) if name[0] in others]
    assert found
    assert not [name for name in found if any(part.startswith("_") for part in name)]
