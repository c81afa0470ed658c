"""Clusters' scores with their bread, and each cluster's influence: the inverse of the bread times its score.

A cluster pulls the fit towards itself, so its score is too small. A correction multiplies it by
(1 - leverage)^-power, where the leverage is the cluster's share of the bread over the whole bread.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import linalg

from estimators.core.inference import combine
from estimators.core.linalg import inverse


class Scores(Protocol):
    """The kinds differ only in how the bread is stored: whole, as a diagonal, or in `fixed_effects`' small blocks."""

    def influence(self, power: float) -> np.ndarray:
        """A matrix with a column per term, whose cross-product is the covariance."""


@dataclass(frozen=True)
class DenseScores:
    """For any estimating equation.

    Attributes
    ----------
    values : ndarray of shape (clusters, parameters)
        Each cluster's estimating function at the solution.
    bread : ndarray of shape (parameters, parameters)
        Minus its derivative, summed over clusters: a row per equation. It need not be symmetric.
    shares : ndarray of shape (clusters, parameters, parameters), optional
        Each cluster's share of the bread, without which leverage cannot be undone.
    jacobian : ndarray of shape (terms, parameters), optional
        The derivatives of the terms wanted, if those are functions of the parameters.
    """

    values: np.ndarray
    bread: np.ndarray
    shares: np.ndarray | None = None
    jacobian: np.ndarray | None = None

    def influence(self, power: float) -> np.ndarray:
        """Raises `SingularError` if the bread is singular."""
        solver = inverse(self.bread)
        influence = self.values @ solver.T
        if power:
            if self.shares is None:
                raise ValueError("undoing leverage needs each cluster's share of the bread")
            influence = _undo_leverage(influence, solver @ self.shares, power)
        return influence if self.jacobian is None else combine(influence, self.jacobian)


@dataclass(frozen=True)
class DiagonalScores:
    """For many separate equations, each in one term. Both arrays have shape (clusters, terms).

    With a power of 1, a cluster's influence on a weighted mean is exactly the change on deleting it.
    """

    values: np.ndarray
    shares: np.ndarray

    def influence(self, power: float) -> np.ndarray:
        """NaN for a term with no weight and, once corrected, for one whose weight is all in one cluster."""
        bread = _total(self.shares)
        influence = self.values / bread
        if not power:
            return influence
        remainder = 1 - self.shares / bread
        return influence / np.where(remainder > 1e-12, remainder, np.nan) ** power


@dataclass(frozen=True)
class InfluenceScores:
    """For means whose scores are already divided by their bread.

    Attributes
    ----------
    values, leverage : ndarray of shape (units, means)
    jacobian : ndarray of shape (terms, means)
    """

    values: np.ndarray
    leverage: np.ndarray
    jacobian: np.ndarray

    def influence(self, power: float) -> np.ndarray:
        remainder = np.where(self.leverage < 1 - 1e-12, 1 - self.leverage, np.nan)
        return combine(self.values / remainder**power, self.jacobian)


@dataclass(frozen=True)
class MappedScores:
    """For functions of another equation's terms. ``jacobian`` has a row of derivatives for each."""

    scores: Scores
    jacobian: np.ndarray

    def influence(self, power: float) -> np.ndarray:
        return combine(self.scores.influence(power), self.jacobian)


def weighted_means(totals: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, DiagonalScores]:
    """The root of the sum over clusters of total - weight x mean, for each column, and the scores there."""
    means = totals.sum(axis=0) / _total(weights)
    return means, DiagonalScores(totals - weights * means, weights)


def _total(weights: np.ndarray) -> np.ndarray:
    total = weights.sum(axis=0)
    return np.where(total > 0, total, np.nan)


def _undo_leverage(influence: np.ndarray, leverage: np.ndarray, power: float) -> np.ndarray:
    """The power is 1, or 1/2 for the principal square root."""
    remainder = np.eye(influence.shape[1]) - leverage
    decisive = _lost(np.linalg.eigvals(remainder), power).any(axis=1)
    result = influence.copy()
    divisors = remainder[~decisive]
    if power != 1:
        divisors = np.reshape([linalg.sqrtm(matrix).real for matrix in divisors], divisors.shape)
    result[~decisive] = np.linalg.solve(divisors, influence[~decisive, :, None])[..., 0]
    for cluster in np.flatnonzero(decisive):
        result[cluster] = _undo_full_leverage(influence[cluster], remainder[cluster], power)
    return result


def _undo_full_leverage(influence: np.ndarray, remainder: np.ndarray, power: float) -> np.ndarray:
    """For a cluster that alone determines some direction: NaN for the terms in it, the usual for the rest."""
    values, vectors = np.linalg.eig(remainder)
    lost = _lost(values, power)
    factor = np.where(lost, 1, values).astype(complex) ** -power
    result = (vectors @ (factor * (np.linalg.pinv(vectors) @ influence))).real
    return np.where((np.abs(vectors[:, lost]) > 1e-6).any(axis=1), np.nan, result)


def _lost(eigenvalues: np.ndarray, power: float) -> np.ndarray:
    """Those of 1 - leverage that are zero or, since they have no real root, negative."""
    size = np.abs(eigenvalues) if power == 1 else eigenvalues.real
    return (np.abs(eigenvalues.imag) < 1e-10) & (size < 1e-9)
