"""The mean of the weighted fits: period intercepts in each stratum, effects, and covariates with common slopes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from estimators.core.linalg import pseudo_inverse
from estimators.core.links import Link
from estimators.wedge.design import Design


class MeanModel:
    """The regressors X, held as a cell-level part and a row-level part so that X itself is never built.

    Coefficients run: one per stratum and period that has rows (the ``blocks``), one per effect, one per standardised
    covariate. Every sum over rows is weighted as the design says.
    """

    def __init__(self, design: Design, covariates: np.ndarray) -> None:
        self.design = design
        covariates = np.asfortranarray(covariates)
        self.centre, self.spread = covariates.mean(axis=0), covariates.std(axis=0)
        self.covariates = (covariates - self.centre) / np.where(self.spread > 0, self.spread, 1)
        self.blocks = np.flatnonzero(np.bincount(design.block))
        periods, blocks, effects = design.shape[1], len(self.blocks), len(design.keys)
        self.effects, self.slopes = slice(blocks, blocks + effects), slice(blocks + effects, None)
        self.size = blocks + effects + covariates.shape[1]
        self.edges = np.concatenate([[0], np.cumsum(design.rows.sum(axis=1))])
        intercepts = (design.stratum[:, None] * periods + np.arange(periods))[..., None] == self.blocks
        self.by_sequence = np.concatenate([intercepts, design.indicators], axis=2)

    def predictor(self, coefficients: np.ndarray) -> np.ndarray:
        """X times the coefficients, or each column of them."""
        cells = (self.by_sequence @ coefficients[: self.effects.stop])[self.design.sequence]
        return self.design.by_row(cells) + self.covariates @ coefficients[self.slopes]

    def reach(self, changes: np.ndarray) -> np.ndarray:
        """For each row of changes in the coefficients, a bound on how far any row's predictor moves."""
        cells = np.abs(changes[:, : self.effects.start]).max(axis=1) + np.abs(changes[:, self.effects]).max(axis=1)
        return cells + np.abs(changes[:, self.slopes]) @ np.abs(self.covariates).max(axis=0)

    @property
    def large(self) -> bool:
        """Whether a pass over the rows for each cluster costs enough that the jackknife settles for three digits."""
        return len(self.covariates) * self.design.shape[0] >= 5 * 10**6

    def total(self, values: np.ndarray) -> np.ndarray:
        """X' times a value per row, or each column of them."""
        sums = self.design.sequence_sums(self.design.cell_sums(values)).reshape(-1, *values.shape[1:])
        by_cell = self.by_sequence.reshape(len(sums), -1)
        return np.concatenate([by_cell.T @ sums, self.covariates.T @ self.design.weighted(values)])

    def rows_of(self, cluster: int) -> slice:
        return slice(*self.edges[cluster : cluster + 2])

    def cell_totals(self, values: np.ndarray) -> np.ndarray:
        """The same within each cell, of shape (clusters, periods, coefficients)."""
        columns = (values, *(values * column for column in self.covariates.T))
        sums = np.concatenate([self.design.cell_sums(column[:, None]) for column in columns], axis=2)
        return np.concatenate([self.by_sequence[self.design.sequence] * sums[..., :1], sums[..., 1:]], axis=2)

    def products(self, weights: np.ndarray) -> np.ndarray:
        """Each cluster's X' diag(weights) X, of shape (clusters, coefficients, coefficients)."""
        result, split = np.empty((self.design.shape[0], self.size, self.size)), self.effects.stop
        result[:, :split] = np.swapaxes(self.by_sequence[self.design.sequence], 1, 2) @ self.cell_totals(weights)
        result[:, split:, :split] = np.swapaxes(result[:, :split, split:], 1, 2)
        result[:, split:, split:] = self.cluster_products(self.covariates * weights[:, None], self.covariates)
        return result

    def cluster_products(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Each cluster's cross-product of two matrices that have a row per row of the data."""
        left = self.design.weighted(left)
        return np.stack([left[a:b].T @ right[a:b] for a, b in zip(self.edges[:-1], self.edges[1:], strict=True)])

    @cached_property
    def unweighted(self) -> np.ndarray:
        """Each cluster's X'X."""
        return self.products(np.ones(len(self.covariates)))

    @cached_property
    def lost_without(self) -> np.ndarray:
        """Which coefficients cannot be estimated without each cluster, of shape (clusters, coefficients)."""
        total = self.unweighted.sum(axis=0)
        lost = np.zeros(self.unweighted.shape[:2], dtype=bool)
        # A cluster can only be indispensable if its leverages, which are at most 1 each, add up to 1.
        suspects = np.tensordot(self.unweighted, pseudo_inverse(total)[0]) > 0.99
        lost[suspects] = pseudo_inverse(total - self.unweighted[suspects], np.diag(total))[1]
        return lost

    def cluster_totals(self, values: np.ndarray) -> np.ndarray:
        """Each cluster's plain sum of a value per row."""
        return np.add.reduceat(values, self.edges[:-1])

    def aliased(self) -> tuple[np.ndarray, np.ndarray]:
        """The covariates that periods and earlier covariates determine, and the effects that the rest then hide."""
        total = self.unweighted.sum(axis=0)
        kept, redundant = list(range(self.effects.start)), []
        for column in range(self.slopes.start, self.size):
            if pseudo_inverse(total[np.ix_([*kept, column], [*kept, column])])[1].any():
                redundant.append(column - self.slopes.start)
            else:
                kept.append(column)
        return np.array(redundant, dtype=np.intp), np.flatnonzero(pseudo_inverse(total)[1][self.effects])


@dataclass(frozen=True)
class MeanFit:
    """Fitted coefficients, with the estimating equations that they solve.

    Attributes
    ----------
    scores, shares : ndarrays of shapes (clusters, coefficients) and (clusters, coefficients, coefficients)
        Each cluster's equation and its share of the bread, with the working covariance held fixed.
    precision : ndarray of shape (clusters, periods, periods)
        The working precision of each cluster's cell means, U'V^-1 U, with zeros for empty cells.
    """

    model: MeanModel
    link: Link
    coefficients: np.ndarray
    scores: np.ndarray
    shares: np.ndarray
    precision: np.ndarray

    def stacked(self) -> tuple[np.ndarray, np.ndarray]:
        """Scores and bread for the plain sandwich: the coefficients', then any other parameter's."""
        return self.scores, self.shares.sum(axis=0)

    def deleted(self) -> np.ndarray:
        """The coefficients without each cluster, at the same working covariance. Exact for the identity link."""
        return self.coefficients - (self._solvers() @ self.scores[..., None])[..., 0]

    def information(self) -> np.ndarray:
        """The inverse of the coefficients' covariance, if the working covariance is the true one."""
        return self.shares.sum(axis=0)

    def _solvers(self) -> np.ndarray:
        total = self.shares.sum(axis=0)
        return pseudo_inverse(total - self.shares, np.diag(total))[0]
