"""Quiet, lazy imports of PyMC's stack, and all that differs between ArviZ 0.x and 1.x."""

import atexit
import importlib
import logging
import os
import shutil
import sys
import tempfile
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np


@contextmanager
def quiet() -> Iterator[None]:
    """Silence the stack's warnings and logs. What matters in them reaches users as diagnostics."""
    disabled = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings(), np.errstate():  # lifelines calls np.seterr
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(disabled)


def load(module: str) -> Any:
    """Import PyMC, nutpie or ArviZ without their greetings."""
    if "pytensor" not in sys.modules:
        _find_room_to_compile()
    with quiet():
        try:
            importlib.import_module("arviz")
        except OSError:
            # ArviZ 0.x notes the date in the user's cache, which may be read-only or in use by another worker.
            with _own_cache():
                importlib.import_module("arviz")
        return importlib.import_module(module)


@cache
def _find_room_to_compile() -> None:
    """PyTensor compiles in the home folder unless told otherwise. If that cannot be written, it gets a passing one."""
    flags, home = os.environ.get("PYTENSOR_FLAGS", ""), Path(os.path.expanduser("~"))
    if "compiledir" in flags or "PYTENSORRC" in os.environ or os.path.exists(home / ".pytensorrc") or os.name == "nt":
        return
    try:
        (home / ".pytensor").mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=home / ".pytensor").close()
    except OSError:
        folder = tempfile.mkdtemp(prefix="bayesnuis-")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        os.environ["PYTENSOR_FLAGS"] = f"{flags},base_compiledir={folder}".lstrip(",")


@contextmanager
def _own_cache() -> Iterator[None]:
    before = os.environ.get("XDG_CACHE_HOME")
    with tempfile.TemporaryDirectory() as folder:
        os.environ["XDG_CACHE_HOME"] = folder
        try:
            yield
        finally:
            del os.environ["XDG_CACHE_HOME"]
            os.environ.update({} if before is None else {"XDG_CACHE_HOME": before})


def smooth_weights(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Pareto-smoothed importance weights that add to 1, and the tail's shape k (Vehtari et al. 2024)."""
    arviz = load("arviz")
    with quiet():
        if hasattr(arviz, "psislw"):
            smoothed, k = arviz.psislw(log_weights.copy())
        else:
            # This one expects log likelihoods, and negates them.
            smoothed, k = load("arviz_stats.base").array_stats.psislw(-log_weights)
    weights = np.exp(smoothed - smoothed.max())
    return weights / weights.sum(), float(k)


def chain_diagnostics(draws: np.ndarray) -> tuple[float, float, float]:
    """The worst R-hat, and the least bulk and tail ESS, among draws of shape (chains, draws, variables)."""
    arviz = load("arviz")
    variables = np.moveaxis(draws, -1, 0)
    with quiet():
        return (
            float(np.max([arviz.rhat(variable) for variable in variables])),
            float(np.min([arviz.ess(variable) for variable in variables])),
            float(np.min([arviz.ess(variable, method="tail", prob=(0.05, 0.95)) for variable in variables])),
        )


def container(
    groups: Mapping[str, Mapping[str, np.ndarray]],
    coords: Mapping[str, Sequence[object]],
    dims: Mapping[str, Sequence[str]],
) -> Any:
    """An ``InferenceData`` on ArviZ 0.x, a ``DataTree`` on 1.x."""
    arviz = load("arviz")
    labels = {"coords": dict(coords), "dims": {name: list(value) for name, value in dims.items()}}
    with quiet():
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, **labels)
        return arviz.from_dict(dict(groups), **labels)


def group_names(trace: Any) -> list[str]:
    return list(trace.groups() if callable(trace.groups) else trace.children)


def add_groups(trace: Any, source: Any, names: Sequence[str]) -> None:
    """Copy those of these groups that ``source`` has."""
    for name in (name for name in names if name in group_names(source)):
        if callable(trace.groups):
            trace.add_groups({name: source[name]})
        else:
            trace[name] = source[name]
