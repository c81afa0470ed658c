"""The default terms of the Bayesian model of each outcome."""

from collections.abc import Iterator

from bayesnuis.nuisance.interface import Layout, Task
from bayesnuis.nuisance.model.layouts import SPLINE_KNOTS, linear_factor, treatment_factor
from bayesnuis.nuisance.terms import Term, penalised_spline

LEVEL = "(level) "  # starts the name of a regressor that indicates one


def _structure(task: Task) -> Iterator[Term]:
    """The regressors are the arm, any earlier outcomes, and any levels of an ordinal one."""
    settable = treatment_factor(task)
    levels = [c for c, name in enumerate(settable.labels) if name.startswith(LEVEL) and c]
    yield Term("treatment", settable.only([0]), sigma=1.0)
    yield Term("earlier", settable.only(list(range(1, len(settable.labels) - len(levels)))), sigma=1.0)
    yield Term("level", settable.only(levels), sigma=2.5)


def _covariates(task: Task) -> Iterator[Term]:
    (linear, curved), arm, derived = linear_factor(task), treatment_factor(task).only([0]), task.covariates.derived
    own = [c for c, name in enumerate(linear.labels) if name not in derived]
    sizes = [c for c, name in enumerate(linear.labels) if name in derived and name.startswith("cluster_size")]
    yield Term("linear", linear.only(own))
    yield Term("cluster_means", linear.only(list(range(len(own), len(linear.labels)))))
    yield Term("linear_by_treatment", linear.only(own + sizes), arm)
    for column in (c for c in curved if c in own):
        yield Term("spline", penalised_spline(linear.labels[column], linear.table[:, column], SPLINE_KNOTS))


ARMS = Layout(
    "splines and cluster means",
    _structure,
    _covariates,
    learned=("linear", "cluster_means", "linear_by_treatment", "spline"),
    fixed=("treatment", "earlier", "level", "time"),
    expendable=("spline", "linear_by_treatment"),
)
