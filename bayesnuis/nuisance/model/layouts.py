"""The pieces that the methods' layouts share."""

from collections.abc import Iterator
from itertools import combinations

from bayesnuis.nuisance.interface import Task
from bayesnuis.nuisance.terms import Factor, Settable, Term, standardise

SPLINE_KNOTS = 12


def linear_factor(task: Task) -> tuple[Factor, list[int]]:
    """The standardised covariates, and which of them take more than two values."""
    matrix = task.covariates.matrix
    curved = [c for c, column in enumerate(matrix.T) if ((column != column.min()) & (column != column.max())).any()]
    return Factor(task.covariates.names, standardise(matrix)), curved


def treatment_factor(task: Task) -> Settable:
    return Settable(tuple(task.treatment.columns), tuple(range(task.treatment.shape[1])))


def product_terms(task: Task, linear: Factor, columns: list[int] | None = None) -> Iterator[Term]:
    for a, b in combinations(range(len(linear.labels)) if columns is None else columns, 2):
        if task.covariates.sources[a] != task.covariates.sources[b]:
            yield Term("products", linear.only([a]), linear.only([b]))
