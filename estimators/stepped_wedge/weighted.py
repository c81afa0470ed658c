"""The estimating equation weighted by variance components: the sum over clusters of D'V^-1 (y - g - Db) is zero.

Each stratum's period intercepts are solved for in the same equation. That centres D under V, so chance imbalance in
the clusters' sizes costs nothing. The effects are consistent whatever V and g are.
"""

import numpy as np

from estimators.core.links import LINKS
from estimators.core.replicates import Track
from estimators.core.sandwich import Equation
from estimators.core.scores import DenseScores
from estimators.wedge.covariance import Products, Variances
from estimators.wedge.mean_model import MeanFit, MeanModel


class Weighted:
    """Generalised least squares at known ``variances``.

    Parameters
    ----------
    outcome : ndarray of shape (rows,)
        Less any cross-fitted prediction.

    Attributes
    ----------
    effects, fitted, exact
        As in `Estimator`.
    """

    def __init__(self, model: MeanModel, outcome: np.ndarray, variances: Variances) -> None:
        design, periods = model.design, slice(model.design.shape[1])
        # Least squares is taken out first, so that large means and trends cost no digits.
        start = np.linalg.solve(model.unweighted.sum(axis=0), model.total(outcome))
        residual = outcome - model.predictor(start)
        self.exact = bool(np.abs(design.cell_means(residual[:, None])).max() <= 1e-10 * outcome.std())

        products = Products(model, residual, np.zeros(len(residual)))
        by_cluster, change = products.at(variances)[0], products.to_regressors[design.sequence]
        grams = np.swapaxes(change, 1, 2) @ by_cluster @ change
        shares, targets = grams[:, :-1, :-1], grams[:, :-1, -1]
        step = np.linalg.solve(shares.sum(axis=0), targets.sum(axis=0))
        scores = targets - shares @ step
        self._fit = MeanFit(model, LINKS["identity"], start + step, scores, shares, by_cluster[:, periods, periods])
        self.effects = self._fit.coefficients[model.effects]
        treatment = design.by_row((design.centred() @ self.effects)[design.sequence])
        self.fitted = model.predictor(self._fit.coefficients) - treatment

    def equation(self, track: Track = iter) -> Equation:
        """V and g are held fixed, so each deletion is exact in one step."""
        fit, model, design = self._fit, self._fit.model, self._fit.model.design
        scores = DenseScores(fit.scores, fit.shares.sum(axis=0), fit.shares, np.eye(model.size)[model.effects])
        return Equation(
            estimate=self.effects,
            clusters=design.shape[0],
            scores=lambda _: [scores],
            deletions=design.deletions,
            deleted=lambda: np.where(model.lost_without, np.nan, fit.deleted())[:, model.effects],
            parameters=len(self.effects) + design.strata - 1,
        )
