"""One small, clean table for each analysis, with its arguments and the role of each column."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd

import bayesnuis as bn
from tests.cohorts import make_cohort
from tests.pairs import make_parallel
from tests.trials import ignoring, make_trial


@dataclass(frozen=True)
class Example:
    """`quick` are arguments under which nothing is sampled. `time` is a period or a stage."""

    name: str
    data: pd.DataFrame
    arguments: dict
    quick: dict
    cluster: str
    treatment: str
    outcome: str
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


def _rounded(data):
    """With an age in the thousands, and outcomes to two decimals."""
    return data.assign(age=(data.age * 900 + 3000).round(1)).round(2)


_WEDGE = _rounded(make_trial(12, 4, 4)).drop(columns=["start", "id"])
_COLUMNS = {"outcome": "y", "cluster": "ward", "period": "month", "treatment": "on", "covariates": ["age", "sex"]}
_LAGO = bn.simulate.lago(bn.simulate.LagoDesign(sizes=(12, 12, 12), explained=0.5), adaptive=False).data
_LAGO = _rounded(_LAGO.rename(columns={"w1": "age"}).assign(sex=1 * (_LAGO.w2 > 0)).drop(columns=["w2", "w3"]))
EXAMPLES = {
    example.name: example
    for example in [
        Example("stepped_wedge", _WEDGE, _COLUMNS, {"nuisance": "linear"}, "ward", "on", "y", "month"),
        Example("stepped_wedge_lmm", _WEDGE, _COLUMNS | {"effect": "duration"}, {}, "ward", "on", "y", "month"),
        Example("stepped_wedge_gee", _WEDGE, _COLUMNS | {"correlation": "nested"}, {}, "ward", "on", "y", "month"),
        Example(
            "interference",
            _rounded(make_cohort(50)).drop(columns="score"),
            {"cluster": "bari", "treatment": "shot", "covariates": ["age", "sex"], "time": "days", "event": "ill"}
            | {"times": [1, 2], "policy": {"type_b": [0.4, 0.5]}},
            {"propensity": 0.5, "survival": "kaplan_meier", "censoring": "kaplan_meier", "folds": 2},
            "bari",
            "shot",
            "days",
        ),
        Example(
            "pairwise",
            _rounded(make_parallel(20, 10))[["site", "arm", "age", "sex", "score", "grade"]],
            {"cluster": "site", "treatment": "arm", "covariates": ["age", "sex"]}
            | {"contrast": {"prioritized": [{"outcome": "grade"}, {"outcome": "score"}]}},
            {"nuisance": "pim", "small_sample": "none"},
            "site",
            "arm",
            "score",
        ),
        Example(
            "lago",
            _LAGO,
            {"outcome": "y", "center": "center", "stage": "stage", "components": ["a1", "a2"], "arm": "arm"}
            | {"covariates": ["age", "sex"]},
            {"nuisance": "linear"},
            "center",
            "arm",
            "y",
            "stage",
        ),
    ]
}
CROSS_FITTED = ["stepped_wedge", "interference", "pairwise", "lago"]


@cache
def bayesian(name):
    return EXAMPLES[name].bayesian() if name in CROSS_FITTED else EXAMPLES[name].run()


@cache
def _clean(name):
    return EXAMPLES[name].run().tidy()


def assert_clean_result(example, fit):
    np.testing.assert_allclose(*(t[["estimate", "std_error"]] for t in (fit.tidy(), _clean(example.name))), rtol=1e-6)
