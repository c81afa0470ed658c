"""Scores of a regression with fixed effects, where each unit touches only a few of many coefficients.

A unit may alone determine some coefficients. Its leverage is then 1 and its residual always 0, so the correction uses
a pseudo-inverse (Bell and McCaffrey 2002, Pustejovsky and Tipton 2018). That part of the bread is *unseen*: no
residual speaks for it, and a corrected covariance gives it the working model's variance.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from estimators.core.linalg import square_factor

_FULL = 1 - 1e-8  # a leverage above this is 1


@dataclass(frozen=True)
class Blocks:
    """Each cluster's scores and share of the bread, on its own ``columns``.

    Attributes
    ----------
    columns : ndarray of shape (clusters, width)
        Distinct positions among the coefficients. A cluster with nothing in a column may name any unused one.
    scores : ndarray of shape (clusters, width)
    shares : ndarray of shape (clusters, width, width)
    """

    columns: np.ndarray
    scores: np.ndarray
    shares: np.ndarray


def scatter(columns: np.ndarray, matrices: np.ndarray, size: int) -> np.ndarray:
    """The sum of the clusters' small matrices, each in its place."""
    places = columns[:, :, None] * size + columns[:, None]
    return np.bincount(places.ravel(), matrices.ravel(), size * size).reshape(size, size)


def gather(columns: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Each cluster's own rows and columns of a large matrix."""
    return matrix[columns[:, :, None], columns[:, None]]


@dataclass(frozen=True)
class BlockScores:
    """`Scores` by cluster. ``solver`` is the inverse of the bread, and ``dispersion`` the working model's."""

    blocks: Blocks
    solver: np.ndarray
    dispersion: float

    @property
    def units(self) -> int:
        return len(self.blocks.scores)

    def influence(self, power: float) -> np.ndarray:
        scores = self.blocks.scores
        if power:
            scores = np.einsum("gij,gj->gi", self.undo(power), scores)
        meat = self._total(scores[:, :, None] * scores[:, None])
        return _influence(meat, self, power)

    def undo(self, power: float) -> np.ndarray:
        """Each cluster's (1 - hat)^-power. With a power of 1, it gives the scores of the fit without that cluster."""
        leverage, right, left = self._hat
        return (right * _inflation(leverage, power)[:, None]) @ left

    @cached_property
    def unseen(self) -> np.ndarray:
        """A cluster's share of the bread is right @ diag(leverage) @ right.T. This is its part with leverage 1."""
        leverage, right, _ = self._hat
        return self._total((right * (leverage > _FULL)[:, None]) @ right.mT)

    @cached_property
    def _hat(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each cluster's hat matrix, share @ solver, as right @ diag(leverage) @ left.

        It is not symmetric. But if solver = L L', it has the eigenvalues of L' @ share @ L, which is.
        """
        solver = gather(self.blocks.columns, self.solver)
        unit = np.sqrt(np.einsum("gii->gi", solver))[..., None]
        correlation = solver / unit / unit.mT
        lower = unit * np.linalg.cholesky(correlation + 1e-14 * np.eye(solver.shape[1]))
        leverage, directions = np.linalg.eigh(lower.mT @ self.blocks.shares @ lower)
        right = np.linalg.solve(lower.mT, directions)
        left = (lower @ directions).mT
        return leverage, right, left

    def _total(self, matrices: np.ndarray) -> np.ndarray:
        return scatter(self.blocks.columns, matrices, len(self.solver))


@dataclass(frozen=True)
class RowScores:
    """`Scores` x times residual, for rows too many to keep one of each.

    Attributes
    ----------
    weights, leverage : ndarray of shape (rows,)
        A row's share of the bread is x x' times its weight, and its leverage the trace of that times ``solver``.
    gram : function
        The sum of x x' times a value per row.
    """

    residuals: np.ndarray
    weights: np.ndarray
    leverage: np.ndarray
    gram: Callable[[np.ndarray], np.ndarray]
    solver: np.ndarray
    dispersion: float

    @property
    def units(self) -> int:
        return len(self.residuals)

    def influence(self, power: float) -> np.ndarray:
        corrected = self.residuals * _inflation(self.leverage, power)
        return _influence(self.gram(corrected**2), self, power)

    @cached_property
    def unseen(self) -> np.ndarray:
        decisive = self.leverage > _FULL
        return self.gram(self.weights * decisive) if decisive.any() else np.zeros_like(self.solver)


def _inflation(leverage: np.ndarray, power: float) -> np.ndarray:
    """What a residual is multiplied by: 0 where the leverage is 1."""
    return np.where(leverage > _FULL, 0, np.maximum(1 - leverage, 1e-300) ** -power)


def _influence(meat: np.ndarray, scores: BlockScores | RowScores, power: float) -> np.ndarray:
    """A row per coefficient stands in for a row per unit: it has the same cross-product, and is far smaller."""
    if power:
        meat = meat + scores.dispersion * scores.unseen
    return square_factor(meat) @ scores.solver
