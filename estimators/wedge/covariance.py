"""A cluster's covariance V under nested random effects, with no rows-by-rows matrix.

In units of the residual variance, two of a cluster's rows covary by

    cluster x decay^lag  +  cluster_period [same period]  +  individual [same person]  +  [same row] / its weight.

People are integrated out one at a time, and then all the cluster's periods together.
"""

from dataclasses import dataclass

import numpy as np

from estimators.core.groups import summing_matrix
from estimators.wedge.design import Design
from estimators.wedge.mean_model import MeanModel


@dataclass(frozen=True)
class Variances:
    """``decay`` is the correlation of a cluster's effects one period apart."""

    cluster: float = 0.0
    cluster_period: float = 0.0
    individual: float = 0.0
    residual: float = 1.0
    decay: float = 1.0


def estimable(design: Design) -> tuple[str, ...]:
    """The parts of `Variances`, beside the residual, that the design can tell from the others."""
    clusters, cells, people = design.shape[0], int((design.sizes > 0).sum()), design.people.sum()
    # With one row to a cell, only unequal exposures show how much of its variance is noise.
    unequal = design.weights is not None and np.ptp(design.weights) > 0
    possible = {
        "cluster": clusters < people,
        "cluster_period": clusters < cells and (cells < people or unequal),
        "individual": design.person is not None and clusters <= design.person.max() < len(design.person) - 1,
        "decay": ((design.sizes > 0).sum(axis=1) > 2).any(),
    }
    return tuple(name for name, found in possible.items() if found)


class Products:
    """Each cluster's U'V^-1 U, where U holds an indicator of each period, the covariates and the outcome.

    ``scatter`` is each row's sum of squares about its own outcome.
    """

    def __init__(self, model: MeanModel, outcome: np.ndarray, scatter: np.ndarray) -> None:
        design, columns = model.design, np.column_stack([model.covariates, outcome])
        clusters, periods = design.shape
        self._periods, self._lags = periods, np.abs(design.steps[:, None] - design.steps)
        self._plain = np.zeros((clusters, *(periods + columns.shape[1],) * 2))
        self._plain[:, range(periods), range(periods)] = design.sizes
        self._plain[:, :periods, periods:] = design.cell_sums(columns)
        self._plain[:, periods:, :periods] = np.swapaxes(self._plain[:, :periods, periods:], 1, 2)
        self._plain[:, periods:, periods:] = model.cluster_products(columns, columns)
        self._plain[:, -1, -1] += model.cluster_totals(scatter)
        self._people = _People(design, columns) if "individual" in estimable(design) else None

        # For each sequence, U times this is [X, outcome].
        self.to_regressors = np.zeros((len(design.starts), self._plain.shape[1], model.size + 1))
        self.to_regressors[:, :periods, : model.slopes.start] = model.by_sequence
        self.to_regressors[:, periods:, model.slopes.start :] = np.eye(columns.shape[1])

    def at(self, variances: Variances) -> tuple[np.ndarray, float]:
        """The products, and the clusters' total log |V| up to a constant, both with V over the residual variance."""
        products, log_det = self._plain, 0.0
        if self._people is not None:
            removed, log_det = self._people.at(variances.individual / variances.residual)
            products = products - removed
        cells = slice(self._periods)
        shared = variances.cluster * variances.decay**self._lags + variances.cluster_period * np.eye(self._periods)
        shared /= variances.residual
        scaled = np.eye(self._periods) + products[:, cells, cells] @ shared
        solved = np.linalg.solve(scaled, products[:, cells])
        rest = products[:, cells.stop :] - products[:, cells.stop :, cells] @ shared @ solved
        rest[:, :, cells] = np.swapaxes(solved[:, :, cells.stop :], 1, 2)  # the same, with no cancellation
        return np.concatenate([solved, rest], axis=1), log_det + float(np.linalg.slogdet(scaled)[1].sum())


class _People:
    """What people's effects take from each cluster's U'U: a multiple of the outer product of each one's totals of U.

    The multiple depends only on the person's weight, so many people of one weight are replaced by a triangular factor.
    """

    def __init__(self, design: Design, columns: np.ndarray) -> None:
        assert design.person is not None
        people = int(design.person.max()) + 1
        by_period, cluster = np.zeros((people, design.shape[1])), np.zeros(people, dtype=np.intp)
        by_period[design.person, design.period] = design.weighted(np.ones(len(columns)))
        cluster[design.person] = design.cluster
        weights = by_period.sum(axis=1)
        totals = np.hstack([by_period, summing_matrix(design.person, people) @ design.weighted(columns)])
        self._levels, level, self._counts = np.unique(weights, return_inverse=True, return_counts=True)

        kind, kept = cluster * len(self._levels) + level, np.ones(people, dtype=bool)
        order, width = np.argsort(kind, kind="stable"), totals.shape[1]
        for alike in np.split(order, np.flatnonzero(np.diff(kind[order])) + 1):
            if len(alike) > width:
                totals[alike[:width]], kept[alike[width:]] = np.linalg.qr(totals[alike], mode="r"), False
        order = order[kept[order]]
        place = np.arange(len(order)) - np.searchsorted(cluster[order], cluster[order])
        self._totals = np.zeros((design.shape[0], place.max() + 1, width))
        self._weights = np.zeros(self._totals.shape[:2])
        self._totals[cluster[order], place], self._weights[cluster[order], place] = totals[order], weights[order]

    def at(self, ratio: float) -> tuple[np.ndarray, float]:
        """That, and their part of log |V|, when their variance is ``ratio`` times the residual's."""
        multiples = ratio / (1 + ratio * self._weights)
        removed = np.swapaxes(self._totals * multiples[..., None], 1, 2) @ self._totals
        return removed, float(self._counts @ np.log1p(ratio * self._levels))
