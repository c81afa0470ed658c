"""The default terms of the Bayesian model for each kind of task."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from bayesnuis.nuisance.interface import Task
from bayesnuis.nuisance.terms import Factor, Settable, Term, natural_spline, penalised_spline, standardise, trends
from bayesnuis.tables.labels import Labelled

_KNOTS, _INTERACTION_KNOTS = 12, 6
_MAX_PERIOD_COLUMNS = 24
LEVEL = "(level) "  # starts the name of a regressor that indicates one


@dataclass(frozen=True)
class Layout:
    """A formula replaces the ``covariates`` terms and leaves the ``structure``.

    Attributes
    ----------
    learned, fixed : tuple of str
        The kinds of block that a prior may name, beside those of all models.
        Tasks that can share one `Bayes` list the same.
    expendable : tuple of str
        The order in which kinds are left out of a model that is too large.
    regressors : callable
        From the task's treatment to the columns that `Settable` factors pick from.
    """

    description: str
    structure: Callable[[Task], Iterator[Term]]
    covariates: Callable[[Task], Iterator[Term]]
    learned: tuple[str, ...]
    fixed: tuple[str, ...] = ()
    expendable: tuple[str, ...] = ()
    regressors: Callable[[np.ndarray], np.ndarray] = np.asarray


def _linear(task: Task) -> tuple[Factor, list[int]]:
    """The standardised covariates, and which of them take more than two values."""
    matrix = task.covariates.matrix
    curved = [c for c, column in enumerate(matrix.T) if ((column != column.min()) & (column != column.max())).any()]
    return Factor(task.covariates.names, standardise(matrix)), curved


def _settable(task: Task) -> Settable:
    return Settable(tuple(task.treatment.columns), tuple(range(task.treatment.shape[1])))


def _products(task: Task, linear: Factor) -> Iterator[Term]:
    for a, b in combinations(range(len(linear.labels)), 2):
        if task.covariates.sources[a] != task.covariates.sources[b]:
            yield Term("products", linear.only([a]), linear.only([b]))


def _period(task: Task) -> Labelled:
    assert task.period is not None
    return task.period


def _wedge_structure(task: Task) -> Iterator[Term]:
    """An indicator per period or, past two dozen, a broken line with that many corners."""
    period = _period(task)
    corners = np.round(np.linspace(0, len(period) - 1, min(len(period), _MAX_PERIOD_COLUMNS))).astype(int)
    table = np.column_stack([np.interp(np.arange(len(period)), corners, hat) for hat in np.eye(len(corners))])
    yield Term("period", Factor(tuple(period.texts(corners)), table, period.codes))
    yield Term("treatment", _settable(task))


def _wedge_covariates(task: Task) -> Iterator[Term]:
    period, treated, (linear, curved) = _period(task), _settable(task).only([0]), _linear(task)
    binary = [c for c in range(len(linear.labels)) if c not in curved]
    time = Factor((period.name,), standardise(period.codes[:, None].astype(float)))
    yield Term("linear", linear)
    yield Term("linear_by_treatment", linear, treated)
    if len(period) > 1:
        table = trends(len(period), 3)
        labels = tuple(period.name + (f"^{power + 1}" if power else "") for power in range(table.shape[1]))
        yield Term("linear_by_period", linear, Factor(labels, table / 3.0 ** np.arange(len(labels)), period.codes))
    # Covariates are often measured in the baseline periods, and then predict those far better than the rest.
    before = np.cumsum(np.bincount(period.codes, task.observed[:, 0] != 0)) == 0
    baseline = Factor(("baseline",), before[:, None].astype(float), period.codes)
    if before.any():
        yield Term("baseline", linear, baseline)
    yield from _products(task, linear)
    for column in curved:
        name, values = linear.labels[column], linear.table[:, column]
        yield Term("spline", penalised_spline(name, values, _KNOTS), owner=name)
        spline = penalised_spline(name, values, _INTERACTION_KNOTS)
        yield Term("spline_by_treatment", spline, treated)
        if len(period) > 1:
            yield Term("spline_by_period", spline, time)
        if before.any():
            yield Term("baseline", spline, baseline)
        if binary:
            yield Term("spline_by_binary", spline, linear.only(binary))


def _nothing(task: Task) -> Iterator[Term]:
    yield from ()


def _additive(task: Task) -> Iterator[Term]:
    linear, curved = _linear(task)
    yield Term("linear", linear)
    for column in curved:
        yield Term("spline", natural_spline(linear.labels[column], linear.table[:, column]))


_EXPOSURE = Settable(("own", "share", "own:share", "share^2", "own:share^2"), tuple(range(5)))


def _exposure_regressors(treatment: np.ndarray) -> np.ndarray:
    """From own treatment and the share of others treated, both measured from one half."""
    own, share = np.moveaxis(treatment - 0.5, -1, 0)
    return np.stack([own, share, own * share, share**2, own * share**2], axis=-1)


def _exposure_structure(task: Task) -> Iterator[Term]:
    yield Term("treatment", _EXPOSURE.only([0, 1]), sigma=1.0)
    yield Term("treatment_by_treatment", _EXPOSURE.only([2, 3, 4]))


def _exposure_covariates(task: Task) -> Iterator[Term]:
    yield from _additive(task)
    linear = _linear(task)[0]
    for column, kind in enumerate(("linear_by_own", "linear_by_share", "linear_by_own_by_share")):
        yield Term(kind, linear, _EXPOSURE.only([column]))


def _arms_structure(task: Task) -> Iterator[Term]:
    """The regressors are the arm, any earlier outcomes, and any levels of an ordinal one."""
    settable = _settable(task)
    levels = [c for c, name in enumerate(settable.labels) if name.startswith(LEVEL) and c]
    yield Term("treatment", settable.only([0]), sigma=1.0)
    yield Term("earlier", settable.only(list(range(1, len(settable.labels) - len(levels)))), sigma=1.0)
    yield Term("level", settable.only(levels), sigma=2.5)


def _arms_covariates(task: Task) -> Iterator[Term]:
    (linear, curved), arm, derived = _linear(task), _settable(task).only([0]), task.covariates.derived
    own = [c for c, name in enumerate(linear.labels) if name not in derived]
    sizes = [c for c, name in enumerate(linear.labels) if name in derived and name.startswith("cluster_size")]
    yield Term("linear", linear.only(own))
    yield Term("cluster_means", linear.only(list(range(len(own), len(linear.labels)))))
    yield Term("linear_by_treatment", linear.only(own + sizes), arm)
    for column in (c for c in curved if c in own):
        yield Term("spline", penalised_spline(linear.labels[column], linear.table[:, column], _KNOTS))


def _prognostic_structure(task: Task) -> Iterator[Term]:
    """Priors so wide that nothing is pooled, which would bring confounding by centre back."""
    if task.treatment.shape[1]:
        yield Term("treatment", _settable(task), sigma=10.0)
        for kind, groups in (("center", task.cluster), ("stage", task.period)):
            if groups is not None and len(groups) > 1:
                labels = tuple(groups.texts(np.arange(len(groups))))
                yield Term(kind, Factor(labels, np.eye(len(groups)), groups.codes), sigma=10.0)


def _prognostic_covariates(task: Task) -> Iterator[Term]:
    linear, curved = _linear(task)
    yield Term("linear", linear)
    yield from _products(task, linear)
    for name, values in ((linear.labels[column], linear.table[:, column]) for column in curved):
        yield Term("spline", penalised_spline(name, values, _KNOTS), owner=name)


_WEDGE_EXTRAS = (
    "spline_by_binary", "spline_by_treatment", "products", "spline_by_period", "baseline", "linear_by_period",
    "spline",
)  # fmt: skip
_POLICY_EXTRAS = ("linear_by_own_by_share", "linear_by_share", "spline", "linear_by_own")
_IN_TIME = ("treatment_by_time", "linear_by_time", "linear_by_time_squared")
_POLICY_KINDS = ("linear", "treatment_by_treatment", *_POLICY_EXTRAS, *_IN_TIME)

LAYOUTS = {
    "wedge": Layout(
        "splines and interactions",
        _wedge_structure,
        _wedge_covariates,
        ("period", "treatment", "linear", "linear_by_treatment", *_WEDGE_EXTRAS, "cluster_period", "individual"),
        expendable=_WEDGE_EXTRAS,
    ),
    "arms": Layout(
        "splines and cluster means",
        _arms_structure,
        _arms_covariates,
        ("linear", "cluster_means", "linear_by_treatment", "spline"),
        ("treatment", "earlier", "level", "time"),
        ("spline", "linear_by_treatment"),
    ),
    "prognostic": Layout(
        "splines and interactions",
        _prognostic_structure,
        _prognostic_covariates,
        ("linear", "products", "spline"),
        ("treatment", "center", "stage"),
        ("products", "spline"),
    ),
    "propensity": Layout("splines", _nothing, _additive, _POLICY_KINDS, ("treatment", "time"), _POLICY_EXTRAS),
    "exposure": Layout(
        "splines and interactions",
        _exposure_structure,
        _exposure_covariates,
        _POLICY_KINDS,
        ("treatment", "time"),
        _POLICY_EXTRAS,
        _exposure_regressors,
    ),
}
