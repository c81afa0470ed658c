"""The pieces from which a model's columns are built: factors, their products, and splines."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline, CubicSpline

_MOST_VALUES = 200_000


@dataclass(frozen=True)
class Factor:
    """Columns stored once per distinct value: row r is ``table[codes[r]]``, or ``table[r]`` with no codes."""

    labels: tuple[str, ...]
    table: np.ndarray
    codes: np.ndarray | None = None

    def at(self, rows: np.ndarray, regressors: np.ndarray) -> np.ndarray:
        return self.table[rows if self.codes is None else self.codes[rows]]

    def only(self, columns: list[int]) -> "Factor":
        return Factor(tuple(self.labels[c] for c in columns), self.table[:, columns], self.codes)


@dataclass(frozen=True)
class Settable:
    """Some columns of the treatment regressors, whose values are given with each request."""

    labels: tuple[str, ...]
    columns: tuple[int, ...]

    def at(self, rows: np.ndarray, regressors: np.ndarray) -> np.ndarray:
        return regressors[:, self.columns]

    def only(self, columns: list[int]) -> "Settable":
        return Settable(tuple(self.labels[c] for c in columns), tuple(self.columns[c] for c in columns))


@dataclass(frozen=True)
class Term:
    """A factor, or every product of a column of one factor with a column of another.

    Terms of one ``kind`` and ``owner`` share a learned scale, unless they have a set ``sigma``.
    """

    kind: str
    left: Factor | Settable
    right: Factor | Settable | None = None
    owner: str = ""
    sigma: float | None = None

    @property
    def labels(self) -> list[str]:
        if self.right is None:
            return list(self.left.labels)
        return [f"{a}:{b}" for a in self.left.labels for b in self.right.labels]

    def at(self, rows: np.ndarray, regressors: np.ndarray) -> np.ndarray:
        left = self.left.at(rows, regressors)
        if self.right is None:
            return left
        return (left[:, :, None] * self.right.at(rows, regressors)[:, None, :]).reshape(len(rows), -1)


def standardise(values: np.ndarray) -> np.ndarray:
    spread = values.std(axis=0)
    return (values - values.mean(axis=0)) / np.where(np.ptp(values, axis=0) > 0, spread, np.inf)


def penalised_spline(name: str, x: np.ndarray, count: int) -> Factor:
    """The curved part of a quadratic spline with ``count`` knots at quantiles.

    Summing the B-splines from the left turns one normal prior on the columns into a random walk on
    the B-spline coefficients (Lang and Brezger 2004). The columns are bounded, which tames outliers.
    """
    values, codes = _distinct(x)
    knots = np.unique(np.quantile(x, np.arange(1, count + 1) / (count + 1)))
    inside = knots[(knots > values[0]) & (knots < values[-1])]
    padded = np.concatenate([[values[0]] * 3, inside, [values[-1]] * 3])
    table = BSpline.design_matrix(values, padded, 2).toarray().cumsum(axis=1)[:, :-1]
    table = _less_line(table, values, codes)
    return Factor(tuple(f"s({name}, {k + 1})" for k in range(table.shape[1])), table, codes)


def natural_spline(name: str, x: np.ndarray) -> Factor:
    """The curved part of a natural cubic spline with four knots, or three if ``x`` has only three values."""
    values, codes = _distinct(x)
    knots = np.unique(np.quantile(x, [0.05, 0.35, 0.65, 0.95]))
    if len(knots) < 4:
        knots = np.quantile(values, np.linspace(0, 1, min(len(values), 4)))
    spline = CubicSpline(knots, np.eye(len(knots))[:, 1:-1], bc_type="natural")
    inside = np.clip(values, knots[0], knots[-1])
    table = _less_line(spline(inside) + (values - inside)[:, None] * spline(inside, 1), values, codes)
    table /= np.maximum(table[codes].std(axis=0), 1e-9)
    return Factor(tuple(f"s({name}, {k + 1})" for k in range(table.shape[1])), table, codes)


def trends(count: int, most: int) -> np.ndarray:
    """Orthonormal polynomials over ``count`` even steps, from the linear up to degree ``most``, as columns."""
    powers = np.polynomial.legendre.legvander(np.linspace(-1, 1, count), min(count - 1, most))
    orthogonal, triangle = np.linalg.qr(powers)
    return (orthogonal * np.sign(np.diag(triangle)))[:, 1:]


def _distinct(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values at which to tabulate a curve, and each row's. In a huge table, neighbours share the lowest."""
    values, codes = np.unique(x, return_inverse=True)
    step = 1 + len(values) // _MOST_VALUES
    return values[::step], codes // step


def _less_line(table: np.ndarray, values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    line = np.column_stack([np.ones(len(values)), values])
    share = np.bincount(codes)[:, None] / len(codes)
    return table - line @ np.linalg.solve(line.T @ (share * line), line.T @ (share * table))
