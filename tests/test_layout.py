"""Imports point one way, methods keep to themselves, one core makes every variance, and heavy libraries load late."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest

from bayesnuis.methods import ANALYSES
from estimators.core import sandwich
from tests.analyses import FOLDERS, bayesian

ROOT = Path(__file__).resolve().parents[1]
# From the top down.
FLOORS = {
    "bayesnuis": "cli plans planning simulate methods wedge survival results "
    "storage nuisance tables work notes errors _engine",
    "bayesnuis.nuisance": "observation options levels crossfit choice learners sampling model interface terms guards "
    "compat",
}
SHARED_ENGINE = {"core", "wedge", "survival", "planning"}
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(path.read_text("utf-8"))
    for package in ("bayesnuis", "estimators")
    for path in (ROOT / package).rglob("*.py")
}


def imported(tree):
    """Every module that it imports, also inside functions and for type checking."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0
            for alias in node.names:
                yield f"{node.module}.{alias.name}" if f"{node.module}.{alias.name}" in TREES else node.module


IMPORTS = {module: set(imported(tree)) for module, tree in TREES.items()}
EDGES = [(module, name) for module, names in IMPORTS.items() for name in names]


def part(module, package):
    """The file or folder, directly in the package, that holds the module; None if it lies elsewhere."""
    return module.removeprefix(f"{package}.").split(".")[0] if module.startswith(f"{package}.") else None


def test_the_engine_needs_only_arrays_and_its_shared_floors():
    for module, name in EDGES:
        if folder := part(module, "estimators"):
            assert name.split(".")[0] in {"estimators", "numpy", "scipy", "numba", *sys.stdlib_module_names}, module
            allowed = {"core"} if folder == "core" else {folder, *SHARED_ENGINE}
            assert part(name, "estimators") in {None, *allowed}, (module, name)


@pytest.mark.parametrize("package", FLOORS)
def test_nothing_imports_upwards(package):
    floors = FLOORS[package].split()
    assert {part(module, package) for module in TREES} - {None} == set(floors)
    for module, name in EDGES:
        if part(module, package) and part(name, package):
            assert floors.index(part(name, package)) >= floors.index(part(module, package)), (module, name)


def test_there_is_no_circle_even_between_files():
    order = graphlib.TopologicalSorter({module: names & TREES.keys() for module, names in IMPORTS.items()})
    assert set(order.static_order()) == set(TREES)


def test_a_method_is_known_only_to_itself_its_export_and_its_generators():
    for module, name in EDGES:
        method = part(name, "bayesnuis.methods") or part(name, "estimators")
        if method in FOLDERS and module != "bayesnuis" and part(module, "bayesnuis") != "simulate":
            assert (part(module, "bayesnuis.methods") or part(module, "estimators")) == method, (module, name)


def test_every_method_is_registered_and_has_its_files_its_equations_and_its_tests():
    assert {part(module, "bayesnuis.methods") for module in TREES} - {None} == set(FOLDERS)
    assert {part(module, "estimators") for module in TREES} - {None} == {*FOLDERS, *SHARED_ENGINE}
    for folder in FOLDERS:
        assert {f"bayesnuis.methods.{folder}.{file}" for file in ("analysis", "checks", "result")} <= TREES.keys()
        assert (ROOT / "tests" / "methods" / folder / "test_analysis.py").exists()


def test_tests_mirror_the_folders():
    for path in (ROOT / "tests").rglob("test_*.py"):
        folder = ".".join(path.relative_to(ROOT / "tests").parent.parts)
        assert folder in ("", "release") or folder in TREES or f"bayesnuis.{folder}" in TREES, path


def test_only_the_core_makes_or_alters_a_covariance_or_a_df():
    for module, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and part(module, "estimators") != "core":
                altered = {keyword.arg for keyword in node.keywords} if node.func.id == "replace" else set()
                assert node.func.id not in ("Inference", "Covariance"), (module, node.lineno)
                assert not altered & {"influence", "df", "root", "most_df"}, (module, node.lineno)


@pytest.mark.parametrize("name", ANALYSES)
def test_every_default_standard_error_comes_from_the_one_sandwich(name, monkeypatch):
    before, make = bayesian(name).tidy()["std_error"].to_numpy(), sandwich.Inference
    monkeypatch.setattr(sandwich, "Inference", lambda estimate, influence, df: make(estimate, 3 * influence, df))
    assert bayesian.__wrapped__(name).tidy()["std_error"].to_numpy() == pytest.approx(3 * before)


def test_no_file_is_long_and_no_conditional_expression_holds_another():
    for module, tree in TREES.items():
        assert tree.body[-1].end_lineno <= 400, module
        for node in ast.walk(tree):
            if isinstance(node, ast.IfExp):
                assert not any(isinstance(own, ast.IfExp) for own in (node.body, node.orelse)), (module, node.lineno)


def python(code, folder):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=folder)


def test_import_loads_no_heavy_library(tmp_path):
    heavy = {"pymc", "pytensor", "arviz", "nutpie", "lifelines", "numba", "matplotlib", "sklearn"}
    assert python(f"import sys, bayesnuis; print({heavy} & set(sys.modules))", tmp_path).stdout == "set()\n"


@pytest.mark.parametrize("file", ["estimators.py", "estimators/__init__.py"])
def test_a_users_own_estimators_module_is_named_and_not_run(tmp_path, file):
    (tmp_path / file).parent.mkdir(exist_ok=True)
    (tmp_path / file).write_text("print('ran')")
    done = python("import bayesnuis", tmp_path)
    assert (done.stdout, f"{Path(file)} shadows it" in done.stderr) == ("", True)
