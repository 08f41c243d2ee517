"""Imports run down the layers, the measures know only the engine's interface, and tests can be found."""

import ast
import re
from collections import Counter
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import xalloc

PACKAGE = Path(xalloc.__file__).parent
TESTS = Path(__file__).parent
LAYERS = [
    *["__init__", "_accessor", "_plots", "_io", "_reinsurance", "_measures", "_joint"],
    *["_engine", "_models", "_severity", "_frequency", "_base"],
    *["_kernels.joint", "_kernels.pools", "_kernels.compound", "_kernels.factors", "_kernels.counts"],
    *["_kernels.severities", "_kernels.arithmetic", "_kernels"],
]
MODULES = {".".join(path.relative_to(PACKAGE).with_suffix("").parts): path for path in PACKAGE.rglob("*.py")}


@cache
def imported(path):
    return list(_imports(path))


def _imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path.name} has a relative import, which hides its layer"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def depth(module):
    return next(n for n, layer in enumerate(LAYERS) if f"{module}.".startswith(f"{layer}."))


def test_no_module_imports_from_a_layer_above():
    upward = [
        (module, name)
        for module, path in MODULES.items()
        for name in imported(path)
        if name.startswith("xalloc.") and depth(name.removeprefix("xalloc.")) < depth(module)
    ]
    assert not upward


@pytest.mark.parametrize(
    ("library", "allowed"),
    [
        ("dask", lambda module: module == "_base.dask"),
        ("xarray", lambda module: not module.startswith("_kernels")),
        ("pandas", lambda module: not module.startswith("_kernels")),
    ],
)
def test_libraries_stay_in_their_layers(library, allowed):
    users = [
        m for m, path in MODULES.items() if any(name.split(".")[0] == library for name in imported(path))
    ]
    assert users
    assert [module for module in users if not allowed(module)] == []


def test_the_layers_above_the_engine_use_only_its_api():
    above = [module for module in MODULES if depth(module) < depth("_engine")]
    used = {
        name for module in above for name in imported(MODULES[module]) if name.startswith("xalloc._engine")
    }
    assert {name.rpartition(".")[0] for name in used} == {"xalloc._engine.api"}


def test_the_measures_know_no_solver_kernel_kind_of_pool_or_truncation():
    hidden = {
        "of_trials",
        "kinds",
        "step",
        "truncation",
        "count_truncation",
        "truncation_point",
        "plan",
        "memo",
    }
    for module in (module for module in MODULES if module.startswith("_measures")):
        names = {name for name in imported(MODULES[module]) if name.startswith("xalloc._kernels")}
        names = {name for name in names if not name.startswith("xalloc._kernels.tolerances")}
        assert {name.rpartition(".")[2] for name in names} <= {"Array", "times"}, module
        assert not {"LatticeModel", "TrialModel"} & {
            name.rpartition(".")[2] for name in imported(MODULES[module])
        }
        tree = ast.parse(MODULES[module].read_text(encoding="utf-8"))
        used = {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
        assert not used & hidden, module


def test_no_imports_form_a_cycle():
    names = {f"xalloc.{module}".removesuffix(".__init__"): path for module, path in MODULES.items()}
    graph = {
        module: {name if name in names else name.rpartition(".")[0] for name in imported(path)} & names.keys()
        for module, path in names.items()
    }
    assert len(list(TopologicalSorter(graph).static_order())) == len(names)


def test_no_two_modules_need_their_folders_to_be_told_apart():
    names = Counter(path.name for path in MODULES.values() if path.name != "__init__.py")
    assert [name for name, count in names.items() if count > 1] == []


def test_the_tests_mirror_the_source():
    for path in TESTS.glob("*/**/test_*.py"):
        top, *rest = path.parent.relative_to(TESTS).parts
        if top != "random_models":
            folder = PACKAGE.joinpath(f"_{top}", *rest)
            names = [top, *(each.stem for each in folder.glob("*.py"))]
            assert any(f"{path.stem}_".startswith(f"test_{name}_") for name in names), path


def test_each_kernel_has_tests_that_can_be_found():
    index = (TESTS / "kernels" / "README.md").read_text(encoding="utf-8")
    assert all((TESTS / name).is_file() for name in re.findall(r"`(\S+/test_\w+\.py)`", index))
    kernels = {path.stem for module, path in MODULES.items() if module.startswith("_kernels")} - {"__init__"}
    own = {path.stem.removeprefix("test_") for path in (TESTS / "kernels").rglob("test_*.py")}
    assert kernels - own == set(re.findall(r"`(\w+)`", index))
