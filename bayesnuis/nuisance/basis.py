"""The outcome model's columns, in blocks that each get a learned scale.

The basis depends on covariates and periods alone, never on outcomes, so it is fixed from the whole
table. Each block is scaled so that its scale is the prior standard deviation of its contribution.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.interpolate import BSpline

from bayesnuis.nuisance.formula import formula_terms
from bayesnuis.nuisance.hierarchy import Block
from bayesnuis.nuisance.interface import Task

KINDS = (
    "period", "treatment", "linear", "linear_by_treatment", "linear_by_period", "products",
    "spline", "spline_by_treatment", "spline_by_period", "spline_by_binary", "baseline", "formula",
)  # fmt: skip
_EXPENDABLE = (
    "spline_by_binary", "spline_by_treatment", "products", "spline_by_period", "baseline", "linear_by_period",
    "spline",
)  # fmt: skip
_KNOTS, _INTERACTION_KNOTS = 12, 6
_MAX_PERIOD_COLUMNS = 24
_MAX_COLUMNS = 400
_MAX_ENTRIES = 15 * 10**7
_MAX_SCALES = 16


@dataclass(frozen=True)
class _Factor:
    """Columns stored once per distinct value: row r is ``table[codes[r]]``."""

    labels: tuple[str, ...]
    table: np.ndarray
    codes: np.ndarray | None = None

    def at(self, rows: np.ndarray) -> np.ndarray:
        return self.table[rows if self.codes is None else self.codes[rows]]

    def only(self, columns: list[int]) -> "_Factor":
        return _Factor(tuple(self.labels[c] for c in columns), self.table[:, columns], self.codes)


@dataclass(frozen=True)
class _Term:
    """A factor, or every product of a column of one factor with a column of another."""

    kind: str
    owner: str
    left: _Factor
    right: _Factor | None = None

    @property
    def labels(self) -> list[str]:
        if self.right is None:
            return list(self.left.labels)
        return [f"{a}:{b}" for a in self.left.labels for b in self.right.labels]

    def at(self, rows: np.ndarray) -> np.ndarray:
        if self.right is None:
            return self.left.at(rows)
        return (self.left.at(rows)[:, :, None] * self.right.at(rows)[:, None, :]).reshape(len(rows), -1)


class Basis:
    """Builds the matrix for any rows on demand, which keeps it out of results and worker processes.

    Attributes
    ----------
    blocks : list of Block
    omitted : list of str
        Kinds of block left out to keep the model's size in bounds.
    """

    def __init__(self, task: Task, formula: str | None) -> None:
        treatment = _Factor(tuple(task.treatment.columns), task.treatment.to_numpy())
        terms = [_Term("period", "", _periods(task)), _Term("treatment", "", treatment)]
        self.omitted: list[str] = []
        if formula is None:
            terms += self._within_limits(list(_default_terms(task, treatment.only([0]))), len(task.outcome))
        else:
            for name, (labels, values) in formula_terms(task, formula).items():
                terms.append(_Term("formula", name, _Factor(labels, _standardise(values))))

        self._terms = _group(terms)
        self.blocks = [
            Block(name, members[0].kind, tuple(label for term in members for label in term.labels))
            for name, members in self._terms.items()
        ]
        self._units = np.ones(len(self.blocks))
        everyone, edges = np.arange(len(task.outcome)), np.cumsum([1] + [len(b.labels) for b in self.blocks])
        squares = sum(
            (self.matrix(rows) ** 2).sum(axis=0) for rows in np.array_split(everyone, 1 + len(everyone) // 8192)
        )
        self._units = np.sqrt(np.add.reduceat(squares, edges[:-1]) / len(everyone))
        self._units[self._units == 0] = 1

    def matrix(self, rows: np.ndarray, with_treatment: bool = True) -> np.ndarray:
        """An intercept, then the blocks. Without treatment, its terms are at their mean over the randomisation."""
        result = np.zeros((len(rows), 1 + sum(len(block.labels) for block in self.blocks)))
        result[:, 0], first = 1, 1
        for members, unit in zip(self._terms.values(), self._units, strict=True):
            for term in members:
                width = len(term.labels)
                if with_treatment or not term.kind.endswith("treatment"):
                    result[:, first : first + width] = term.at(rows) / unit
                first += width
        return result

    def _within_limits(self, terms: list[_Term], rows: int) -> list[_Term]:
        limit = min(_MAX_COLUMNS, _MAX_ENTRIES // rows)
        for kind in _EXPENDABLE:
            if sum(len(term.labels) for term in terms) > limit and any(term.kind == kind for term in terms):
                terms = [term for term in terms if term.kind != kind]
                self.omitted.append(kind)
        return terms


def _default_terms(task: Task, treated: _Factor) -> Iterator[_Term]:
    covariates = task.covariates
    linear = _Factor(covariates.names, _standardise(covariates.matrix))
    binary = [c for c, column in enumerate(covariates.matrix.T) if len(np.unique(column)) == 2]
    time = _Factor((task.period.name,), _standardise(task.period.codes[:, None].astype(float)))
    periods = len(task.period.labels)
    yield _Term("linear", "", linear)
    yield _Term("linear_by_treatment", "", linear, treated)
    if periods > 1:
        yield _Term("linear_by_period", "", linear, _trends(task))
    # Covariates are often measured in the baseline periods, and then predict those far better than the rest.
    contrasts = np.bincount(task.period.codes, task.treatment.iloc[:, 0] != 0)
    before = np.cumsum(contrasts) == 0
    baseline = _Factor(("baseline",), before[:, None].astype(float), task.period.codes)
    if before.any():
        yield _Term("baseline", "", linear, baseline)
    for a, b in combinations(range(len(linear.labels)), 2):
        if covariates.sources[a] != covariates.sources[b]:
            yield _Term("products", "", linear.only([a]), linear.only([b]))
    for column, name in enumerate(linear.labels):
        if column not in binary:
            yield _Term("spline", name, _spline(name, linear.table[:, column], _KNOTS))
            spline = _spline(name, linear.table[:, column], _INTERACTION_KNOTS)
            yield _Term("spline_by_treatment", "", spline, treated)
            if periods > 1:
                yield _Term("spline_by_period", "", spline, time)
            if before.any():
                yield _Term("baseline", "", spline, baseline)
            if binary:
                yield _Term("spline_by_binary", "", spline, linear.only(binary))


def _group(terms: list[_Term]) -> dict[str, list[_Term]]:
    """Terms by block: one per kind and owner or, if that is too many scales to learn, one per kind."""
    for pooled in (False, True):
        blocks: dict[str, list[_Term]] = {}
        for term in terms:
            owner = term.owner.replace("/", "|").replace("::", ":")  # PyMC reserves both
            blocks.setdefault(f"{term.kind}[{owner}]" if owner and not pooled else term.kind, []).append(term)
        if len(blocks) <= _MAX_SCALES:
            break
    return blocks


def _periods(task: Task) -> _Factor:
    """An indicator per period or, past two dozen, a broken line with that many corners."""
    count, codes = len(task.period.labels), task.period.codes
    corners = np.round(np.linspace(0, count - 1, min(count, _MAX_PERIOD_COLUMNS))).astype(int)
    table = np.column_stack([np.interp(np.arange(count), corners, hat) for hat in np.eye(len(corners))])
    return _Factor(tuple(task.period.texts(corners)), table, codes)


def _trends(task: Task) -> _Factor:
    """Orthogonal polynomials in time, each given a third of the weight of the one before."""
    count = len(task.period.labels)
    degree = min(count - 1, 3)
    powers = np.polynomial.legendre.legvander(np.linspace(-1, 1, count), degree)
    orthogonal, triangle = np.linalg.qr(powers)
    table = (orthogonal * np.sign(np.diag(triangle)))[:, 1:] / 3.0 ** np.arange(degree)
    labels = tuple(task.period.name + (f"^{power}" if power > 1 else "") for power in range(1, degree + 1))
    return _Factor(labels, table, task.period.codes)


def _spline(name: str, x: np.ndarray, count: int) -> _Factor:
    """The curved part of a quadratic spline with ``count`` knots at quantiles.

    Summing the B-splines from the left turns one normal prior on the columns into a random walk on
    the B-spline coefficients (Lang and Brezger 2004). The columns are bounded, which tames outliers.
    """
    values, codes = np.unique(x, return_inverse=True)
    knots = np.unique(np.quantile(x, np.arange(1, count + 1) / (count + 1)))
    inside = knots[(knots > values[0]) & (knots < values[-1])]
    padded = np.concatenate([[values[0]] * 3, inside, [values[-1]] * 3])
    table = BSpline.design_matrix(values, padded, 2).toarray().cumsum(axis=1)[:, :-1]
    line = np.column_stack([np.ones(len(values)), values])
    share = np.bincount(codes)[:, None] / len(x)
    table = table - line @ np.linalg.solve(line.T @ (share * line), line.T @ (share * table))
    return _Factor(tuple(f"s({name}, {k + 1})" for k in range(table.shape[1])), table, codes)


def _standardise(values: np.ndarray) -> np.ndarray:
    spread = values.std(axis=0)
    return (values - values.mean(axis=0)) / np.where(np.ptp(values, axis=0) > 0, spread, np.inf)
