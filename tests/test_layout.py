"""Imports point one way, and heavy libraries load only when used."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
FLOORS = ["cli", "plans", "simulate", "methods", "wedge", "results", "nuisance", "tables", "work", "notes", "errors"]


def imports(package):
    """Pairs of a module and something that it imports, each as a tuple of names."""
    for path in (ROOT / package).rglob("*.py"):
        module = path.relative_to(ROOT).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = node.module.split(".") if isinstance(node, ast.ImportFrom) else []
                yield from ((module, (*prefix, *alias.name.split("."))) for alias in node.names)


def test_the_engine_needs_only_arrays_and_its_core():
    for module, name in imports("estimators"):
        assert name[0] in {"estimators", "numpy", "scipy", "numba", *sys.stdlib_module_names}, (module, name)
        assert name[0] != "estimators" or name[1] in ("core", "wedge", module[1]), (module, name)


def test_nothing_imports_upwards():
    for module, name in imports("bayesnuis"):
        if name[0] == "bayesnuis" and module[1] in FLOORS and name[1:] and name[1] in FLOORS:
            assert FLOORS.index(name[1]) >= FLOORS.index(module[1]), (module, name)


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
