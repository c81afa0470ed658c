"""Step 1 of Lyu and Wang: one least-squares fit on treatment, period intercepts and period-specific slopes.

Every cell weighs the same, and each stratum has its own intercepts. The period terms are partialled out one period
at a time, so the full matrix of period-by-covariate columns is never built, and a cluster is deleted by subtracting
its cross-products.
"""

from dataclasses import dataclass

import numpy as np

from estimators.core.linalg import pseudo_inverse
from estimators.wedge.design import Design


@dataclass(frozen=True)
class AdjustmentFit:
    """The independence estimate, and the coefficients of g.

    Attributes
    ----------
    effects : ndarray of shape (effects,)
    undetermined : boolean ndarray of shape (effects,)
        Effects that these rows do not identify; their entries in ``effects`` are arbitrary.
    coefficients : ndarray of shape (periods, strata + covariates)
    """

    effects: np.ndarray
    undetermined: np.ndarray
    coefficients: np.ndarray


class Adjustment:
    """The cross-products of the fit, ready to be solved with or without any one cluster.

    Attributes
    ----------
    columns : ndarray of shape (rows, strata + covariates + 1)
        An indicator of each stratum, the standardised covariates, and the outcome.
    """

    def __init__(self, design: Design, outcome: np.ndarray, covariates: np.ndarray) -> None:
        self.design = design
        spread = covariates.std(axis=0)
        standardised = (covariates - covariates.mean(axis=0)) / np.where(spread > 0, spread, 1)
        strata = np.eye(design.strata)[design.cluster_stratum[design.cluster]]
        self.columns = np.column_stack([strata, standardised, outcome])
        share_of_cell = design.weighted(1 / design.by_row(design.sizes))
        self._weighted = self.columns * np.sqrt(share_of_cell)[:, None]
        self._edges = np.concatenate([[0], np.cumsum(design.rows.ravel())])
        self._means = design.cell_means(self.columns)

        order = np.argsort(design.period, kind="stable")
        by_period = np.split(order, np.cumsum(design.rows.sum(axis=0))[:-1])
        self._gram = np.stack([self._weighted[rows].T @ self._weighted[rows] for rows in by_period])
        self._cross = np.einsum("sjp,sjc->jpc", design.indicators, design.sequence_sums(self._means))

    def solve(self, without: int | None = None) -> AdjustmentFit:
        """Fit on all clusters, or on all but one."""
        gram, cross, sequence = self._gram, self._cross, None
        intercepts = slice(self.design.strata)
        if without is not None:
            sequence = int(self.design.sequence[without])
            gram = gram - self._cluster_gram(without)
            cross = cross - self.design.indicators[sequence][:, :, None] * self._means[without][:, None, :]
        inverse, _ = pseudo_inverse(gram[:, :-1, :-1], np.einsum("jcc->jc", self._gram)[:, :-1])
        projection = cross[:, :, :-1] @ inverse
        explained = np.tensordot(projection, cross[:, :, :-1], axes=([0, 2], [0, 2]))
        # At most one effect applies in a cell, so H'H is diagonal and counts cells.
        information = np.diag(cross[:, :, intercepts].sum(axis=(0, 2))) - explained
        target = cross[:, :, -1].sum(axis=0) - np.einsum("jpc,jc->p", projection, gram[:, :-1, -1])
        solver, undetermined = pseudo_inverse(information, self._cross[:, :, intercepts].sum(axis=(0, 2)))
        effects = solver @ target
        coefficients = np.einsum("jcd,jd->jc", inverse, gram[:, :-1, -1]) - effects @ projection
        # The fit used H; g is what remains after taking out D = H - E[H].
        coefficients[:, intercepts] += (self.design.expected(self.design.indicators, sequence) @ effects).T
        return AdjustmentFit(effects, undetermined, coefficients)

    def predict(self, fit: AdjustmentFit) -> np.ndarray:
        """g for every row."""
        return np.einsum("rc,rc->r", self.columns[:, :-1], fit.coefficients[self.design.period])

    def _cluster_gram(self, cluster: int) -> np.ndarray:
        periods = self.design.shape[1]
        edges = self._edges[cluster * periods : (cluster + 1) * periods + 1]
        gram = np.zeros_like(self._gram)
        rows = self._weighted[edges[0] : edges[-1]]
        seen = self.design.sizes[cluster] > 0
        if len(rows) == seen.sum():
            gram[seen] = rows[:, :, None] * rows[:, None, :]
        else:
            for period in np.flatnonzero(seen):
                cell = self._weighted[edges[period] : edges[period + 1]]
                gram[period] = cell.T @ cell
        return gram
