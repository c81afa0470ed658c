"""Inference for any function of a fixed-effects regression's coefficients, with degrees of freedom of its own."""

from dataclasses import dataclass, replace

import numpy as np

from estimators.core.freedom import Residual
from estimators.core.inference import Inference
from estimators.core.leverage import Blocks, BlockScores, RowScores, gather, scatter
from estimators.core.linalg import square_factor
from estimators.core.sandwich import POWERS, Equation, sandwich

_WORK = 2 * 10**10  # in finding degrees of freedom, past which a sample of the contrasts stands for all
_ENTRIES = 2**21  # in the largest array of one step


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
    columns, shares, undo : ndarray, optional
        Those of `BlockScores`, under a correction.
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

    @classmethod
    def of(cls, coefficients: np.ndarray, scores: BlockScores | RowScores, rows: int, correction: str) -> "Covariance":
        """The correction is "none" or one for leverage."""
        freedom = Residual(rows, len(coefficients))
        equation = Equation(estimate=coefficients, clusters=scores.units, scores=lambda _: [scores], freedom=freedom)
        inference = sandwich(equation, correction)
        result = cls(inference.influence, scores.solver, scores.unseen, float(inference.df[0]))
        if correction == "none" or isinstance(scores, RowScores):
            return result
        undo = scores.undo(POWERS[correction])
        return replace(result, columns=scores.blocks.columns, shares=scores.blocks.shares, undo=undo)

    def inference(self, estimate: np.ndarray, gradients: np.ndarray) -> Inference:
        """For functions of the coefficients, given a row of derivatives for each."""
        return Inference(estimate, self.root @ gradients.T, self._df(gradients @ self.solver))

    def of_means(self, estimate: np.ndarray, gradients: np.ndarray, sampling: np.ndarray) -> Inference:
        """The same, with the variance that is ``missed`` and that of ``sampling`` the people averaged over.

        Only each mean's own variance is right, not their covariances.
        """
        extra = sampling
        if self.missed is not None:
            extra = sampling + np.maximum(_quadratic(gradients, self.missed), 0)
        result = self.inference(estimate, gradients)
        return replace(result, influence=np.vstack([result.influence, np.sqrt(extra)]))

    def unseen_share(self, gradients: np.ndarray) -> np.ndarray:
        """How much of each one's variance, under the working model, no residual speaks for."""
        solved = gradients @ self.solver
        return _quadratic(solved, self.unseen) / (solved * gradients).sum(axis=1)

    def _df(self, solved: np.ndarray) -> np.ndarray:
        """For contrasts whose gradients times the solver are the rows of ``solved``."""
        if self.columns is None:
            return np.full(len(solved), self.most_df)
        clusters, size = len(self.columns), len(self.solver)
        most = max(_WORK // (clusters * size * (size + min(clusters, size))), 8)
        if len(solved) > most:
            sample = np.linspace(0, len(solved) - 1, most).astype(int)
            return np.full(len(solved), self._df(solved[sample]).min())
        lower = square_factor(self.solver).T
        batches = np.array_split(solved, 1 + len(solved) * clusters * size // _ENTRIES)
        return np.minimum(np.concatenate([self._bell_mccaffrey(batch, lower) for batch in batches]), self.most_df)

    def _bell_mccaffrey(self, solved: np.ndarray, lower: np.ndarray) -> np.ndarray:
        """Satterthwaite's degrees of freedom, from the mean and variance of the variance estimate.

        That estimate is the sum over clusters g of (a_g's_g)^2, with s_g the score and a_g the contrast's corrected
        loading on it. Under the working model the terms a_g's_g have the covariance P = diag(own) - F F', where
        own_g = a_g' share_g a_g, and row g of F is (share_g a_g)' lower. So df = trace(P)^2 / trace(P^2).
        """
        assert self.columns is not None
        assert self.shares is not None
        assert self.undo is not None
        clusters, size = len(self.columns), len(self.solver)
        loadings = np.einsum("cgi,gij->cgj", solved[:, self.columns], self.undo)
        weighted = np.einsum("gij,cgj->cgi", self.shares, loadings)
        own = (loadings * weighted).sum(axis=2)

        in_place = np.zeros((len(solved), clusters, size))
        in_place[:, np.arange(clusters)[:, None], self.columns] = weighted
        fitted = in_place @ lower  # F: what fitting the coefficients takes from each cluster
        taken = (fitted**2).sum(axis=2)
        # F F' and F'F have the same sum of squares, so the smaller will do.
        products = fitted @ fitted.mT if clusters < size else fitted.mT @ fitted

        trace = (own - taken).sum(axis=1) + _quadratic(solved, self.unseen)
        trace_of_square = (own * (own - 2 * taken)).sum(axis=1) + (products**2).sum(axis=(1, 2))
        return np.divide(trace**2, trace_of_square, out=np.full(len(solved), np.inf), where=trace_of_square > 0)


def with_shocks(covariance: Covariance, blocks: Blocks, level: int, noise: float) -> Covariance:
    """Work out the bias of a corrected covariance if each cluster's predictor gets a shock of its own.

    CR2 is unbiased for independent rows. Where small and large clusters share a fixed effect, it therefore blames
    too much of their difference on the small ones, and too little on the large. The shocks' variance is found by
    moments. ``level`` is the place of a column that is 1 throughout every cluster, and ``noise`` the rows' dispersion.
    """
    if covariance.undo is None:
        return covariance
    solver, columns, shares, undo = covariance.solver, blocks.columns, blocks.shares, covariance.undo

    def of_coefficients(meats: np.ndarray) -> np.ndarray:
        return solver @ scatter(columns, meats, len(solver)) @ solver

    # For shocks of variance 1: the covariance of each cluster's scores, before and after the fit.
    moved = shares[..., level, None]
    before = moved @ moved.mT
    true = of_coefficients(before)
    hat = shares @ gather(columns, solver)
    after = before - hat @ before - before @ hat.mT + shares @ gather(columns, true) @ shares

    # A cluster's total residual, squared, has the mean: from_noise + the shocks' variance x from_shock.
    weights = shares[:, level, level]
    from_noise = noise * (shares - hat @ shares)[:, level, level]
    excess = ((blocks.scores[:, level] ** 2 - from_noise) / weights).sum()
    from_shock = (after[:, level, level] / weights).sum()
    if excess <= 0 or from_shock <= 1e-8 * weights.sum():
        return covariance
    expected = of_coefficients(undo @ after @ undo.mT)
    return replace(covariance, missed=excess / from_shock * (true - expected))


def _quadratic(vectors: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """v' matrix v for each row v."""
    return (vectors @ matrix * vectors).sum(axis=1)
