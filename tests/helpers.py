"""What tests of any folder may need."""

import warnings
from collections.abc import Callable
from contextlib import contextmanager
from dataclasses import dataclass

import pandas as pd

import bayesnuis as bn

NUMBERS = ["estimate", "std_error"]


def numbers(fit):
    return fit.tidy()[NUMBERS].to_numpy(dtype=float)


@contextmanager
def ignoring(text=""):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", f".*{text}", bn.BayesnuisWarning)
        yield


@dataclass(frozen=True)
class Example:
    """One small, clean table for an analysis, which puts it through the shared tests.

    `quick` are arguments under which nothing is sampled. `extras` gives the tables that only its result has. `time` is
    a period or a stage.
    """

    name: str
    data: pd.DataFrame
    arguments: dict
    quick: dict
    cluster: str
    treatment: str
    outcome: str
    extras: Callable
    time: str | None = None

    def run(self, data=None, **arguments):
        with ignoring():
            return self.strict(data, **arguments)

    def strict(self, data=None, **arguments):
        return getattr(bn, self.name)(self.data if data is None else data, **(self.arguments | self.quick | arguments))

    def bayesian(self, data=None, **arguments):
        with ignoring():
            given = self.arguments | {"nuisance": bn.Bayes(draws=200), "folds": 2} | arguments
            return getattr(bn, self.name)(self.data if data is None else data, **given)


def rounded(data):
    """With an age in the thousands, and outcomes to two decimals."""
    return data.assign(age=(data.age * 900 + 3000).round(1)).round(2)


def said(fit):
    """The summary on one line."""
    return " ".join(fit.summary().split())


def literal_completion(y, predicted, chance, cell):
    """Each row's cell's mean under missing="model", written out."""
    result = pd.Series(float("nan"), y.index)
    for _, rows in y.groupby(cell):
        seen = rows.dropna().index
        inverse = 1 / chance[seen]
        weights = inverse / (inverse.sum() - inverse) if len(seen) > 1 else inverse
        error = (weights * (y[seen] - predicted[seen])).sum() / weights.sum()
        result[rows.index] = predicted[rows.index].mean() + error
    return result
