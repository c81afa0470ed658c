"""The sandwich for regressions with fixed effects, where each cluster touches only a few of many coefficients.

Here a cluster may alone determine some coefficients, so its leverage is undone with a pseudo-inverse (CR2; Bell and
McCaffrey 2002, Pustejovsky and Tipton 2018), and degrees of freedom depend on the contrast.
"""

from dataclasses import dataclass, replace

import numpy as np

from estimators.core.inference import Inference

POWERS = {"none": 0.0, "cr2": 0.5, "kauermann_carroll": 0.5, "mancl_derouen": 1.0}
_FULL = 1 - 1e-8  # a leverage above this is 1
_WORK = 2 * 10**10  # in finding degrees of freedom, past which a sample of the contrasts stands for all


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


@dataclass(frozen=True)
class Covariance:
    """The coefficients' covariance as ``root.T @ root``, with what any contrast's degrees of freedom need.

    Attributes
    ----------
    solver : ndarray
        The inverse of the bread.
    unseen : ndarray
        The part of the bread that residuals cannot speak for, because one cluster alone determines it.
    most_df : float
        The degrees of freedom, where there are no ``columns``.
    missed : ndarray, optional
        What that covariance leaves out on average, from `with_shocks`.
    """

    root: np.ndarray
    solver: np.ndarray
    unseen: np.ndarray
    most_df: float
    columns: np.ndarray | None = None
    shares: np.ndarray | None = None
    undo: np.ndarray | None = None
    missed: np.ndarray | None = None

    def inference(self, estimate: np.ndarray, gradients: np.ndarray) -> Inference:
        """For functions of the coefficients, given a row of derivatives for each."""
        return Inference(estimate, self.root @ gradients.T, self._df(gradients @ self.solver))

    def unseen_share(self, gradients: np.ndarray) -> np.ndarray:
        """How much of each one's variance, under the working model, no residual speaks for."""
        solved = gradients @ self.solver
        return (solved @ self.unseen * solved).sum(axis=1) / (solved * gradients).sum(axis=1)

    def shortfall(self, gradients: np.ndarray) -> np.ndarray:
        """The variance that `inference` is expected to miss for each, or 0 if it misses none."""
        if self.missed is None:
            return np.zeros(len(gradients))
        return np.maximum((gradients @ self.missed * gradients).sum(axis=1), 0)

    def _df(self, solved: np.ndarray) -> np.ndarray:
        """Satterthwaite's, from the mean and variance of the variance estimate under the working model."""
        if self.columns is None or self.shares is None or self.undo is None:
            return np.full(len(solved), self.most_df)
        (clusters, _), size = self.columns.shape, len(self.solver)
        most = max(_WORK // (clusters * size * (size + min(clusters, size))), 8)
        if len(solved) > most:
            return np.full(len(solved), self._df(solved[np.linspace(0, len(solved) - 1, most).astype(int)]).min())
        lower, result = _root(self.solver).T, []
        for block in np.array_split(solved, 1 + len(solved) * clusters * size // 2**21):
            adjusted = np.einsum("cgi,gij->cgj", block[:, self.columns], self.undo)
            pushed = np.einsum("gij,cgj->cgi", self.shares, adjusted)
            spread = np.zeros((len(block), clusters, size))
            spread[:, np.arange(clusters)[:, None], self.columns] = pushed
            spread = spread @ lower
            own, shared = (adjusted * pushed).sum(axis=2), (spread**2).sum(axis=2)
            cross = spread @ spread.swapaxes(1, 2) if clusters < size else spread.swapaxes(1, 2) @ spread
            mean = (own - shared).sum(axis=1) + (block @ self.unseen * block).sum(axis=1)
            squares = (own * (own - 2 * shared)).sum(axis=1) + (cross**2).sum(axis=(1, 2))
            result.append(np.divide(mean**2, squares, out=np.full(len(block), np.inf), where=squares > 0))
        return np.minimum(np.concatenate(result), self.most_df)


def clustered(solver: np.ndarray, blocks: Blocks, correction: str, dispersion: float, most_df: float) -> Covariance:
    """With a correction, the part that no residual speaks for gets the working model's variance."""
    size, columns, power = len(solver), blocks.columns, POWERS[correction]
    local = solver[columns[:, :, None], columns[:, None]]
    unit = np.sqrt(np.einsum("gii->gi", local))[..., None]
    lower = unit * np.linalg.cholesky(local / unit / unit.swapaxes(1, 2) + 1e-14 * np.eye(columns.shape[1]))
    leverage, directions = np.linalg.eigh(lower.swapaxes(1, 2) @ blocks.shares @ lower)
    into, back = (lower @ directions).swapaxes(1, 2), np.linalg.solve(lower.swapaxes(1, 2), directions)
    undo = back * inflation(leverage, power)[:, None] @ into
    unseen = scatter(columns, back * (leverage > _FULL)[:, None] @ back.swapaxes(1, 2), size)
    scores = (undo @ blocks.scores[..., None])[..., 0] if power else blocks.scores
    meat = scatter(columns, scores[:, :, None] * scores[:, None], size)
    if not power:
        return Covariance(_root(meat) @ solver, solver, unseen, np.inf)
    return Covariance(_root(meat + dispersion * unseen) @ solver, solver, unseen, most_df, columns, blocks.shares, undo)


def with_shocks(covariance: Covariance, blocks: Blocks, level: int, noise: float) -> Covariance:
    """Work out the bias of a corrected covariance if each cluster's predictor gets a shock of its own.

    CR2 is unbiased for independent rows. Where small and large clusters share a fixed effect, it therefore blames
    too much of their difference on the small ones, and too little on the large. The shocks' variance is found by
    moments. ``level`` is the place of a column that is 1 throughout every cluster, and ``noise`` the rows' dispersion.
    """
    if covariance.undo is None:
        return covariance
    solver, columns, shares, undo = covariance.solver, blocks.columns, blocks.shares, covariance.undo
    places, loads = (columns[:, :, None], columns[:, None]), shares[..., level, None]
    own, weights = loads @ loads.swapaxes(1, 2), shares[:, level, level]
    true = solver @ scatter(columns, own, len(solver)) @ solver
    hat = shares @ solver[places]
    # The covariance of each cluster's residual scores, for shocks of variance 1.
    left = own - hat @ own - own @ hat.swapaxes(1, 2) + shares @ true[places] @ shares
    excess = ((blocks.scores[:, level] ** 2 - noise * (shares - hat @ shares)[:, level, level]) / weights).sum()
    reach = (left[:, level, level] / weights).sum()
    if excess <= 0 or reach <= 1e-8 * weights.sum():
        return covariance
    expected = solver @ scatter(columns, undo @ left @ undo.swapaxes(1, 2), len(solver)) @ solver
    return replace(covariance, missed=excess / reach * (true - expected))


def from_meat(solver: np.ndarray, meat: np.ndarray, unseen: np.ndarray, df: float) -> Covariance:
    """For units too many to keep, whose scores' cross-product is given."""
    return Covariance(_root(meat) @ solver, solver, unseen, df)


def inflation(leverage: np.ndarray, power: float) -> np.ndarray:
    """What a residual is multiplied by: 0 where the leverage is 1, since that residual is always 0."""
    return np.where(leverage > _FULL, 0, np.maximum(1 - leverage, 1e-300) ** -power)


def _root(matrix: np.ndarray) -> np.ndarray:
    """R with R'R equal to a positive semidefinite matrix, whatever the units of its rows."""
    unit = np.sqrt(np.maximum(np.diag(matrix), 0))
    safe = np.where(unit > 0, unit, 1)
    values, vectors = np.linalg.eigh(matrix / safe / safe[:, None])
    return np.sqrt(np.where(values > 1e-13, values, 0))[:, None] * vectors.T * unit
