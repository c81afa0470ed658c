"""Every registered analysis's example, from the example.py of its folder of tests."""

import inspect
from functools import cache
from importlib import import_module

import numpy as np

from bayesnuis.methods import ANALYSES

FOLDERS = dict.fromkeys(analysis.function.__module__.split(".")[2] for analysis in ANALYSES.values())
_FOUND = {own.name: own for folder in FOLDERS for own in import_module(f"tests.methods.{folder}.example").EXAMPLES}
EXAMPLES = {name: _FOUND[name] for name in ANALYSES}
CROSS_FITTED = [name for name, own in ANALYSES.items() if "folds" in inspect.signature(own.function).parameters]


@cache
def bayesian(name):
    return EXAMPLES[name].bayesian() if name in CROSS_FITTED else EXAMPLES[name].run()


@cache
def _clean(name):
    return EXAMPLES[name].run().tidy()


def assert_clean_result(example, fit):
    np.testing.assert_allclose(*(t[["estimate", "std_error"]] for t in (fit.tidy(), _clean(example.name))), rtol=1e-6)
