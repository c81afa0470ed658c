"""The estimator of Lyu and Wang: adjust, solve the moments, and hand the scores to the core."""

from collections.abc import Sequence

import numpy as np

from estimators.core.linalg import SingularError, pseudo_inverse
from estimators.core.replicates import Track
from estimators.core.sandwich import Equation
from estimators.core.scores import DenseScores
from estimators.stepped_wedge import moments, qif
from estimators.stepped_wedge.adjustment import Adjustment
from estimators.stepped_wedge.deletion import deleted_estimates
from estimators.wedge.design import Design
from estimators.wedge.working import moment_estimates, nearest_valid


class Estimator:
    """Effects by one working correlation, or by QIF over several.

    Parameters
    ----------
    outcome : ndarray of shape (rows,)
        Less any cross-fitted prediction.
    covariates : ndarray of shape (rows, covariates)
        Adjusted for linearly, with a slope in each period. There may be none.
    bases : names from ``moments.BASES``, or one from ``moments.WHOLE``
        The latter is estimated from the residuals under independence, and then held fixed.
    scatter : ndarray of shape (rows,), optional
        For that, the sum of squares that a row's people have about its mean.

    Attributes
    ----------
    effects : ndarray of shape (effects,)
    fitted : ndarray of shape (rows,)
        The adjustment g.
    settled : bool
        Whether the QIF iteration converged.
    exact : bool
        Whether the cell means are fitted to within rounding, which leaves no error to measure.
    """

    def __init__(
        self,
        design: Design,
        outcome: np.ndarray,
        covariates: np.ndarray,
        bases: Sequence[str],
        scatter: np.ndarray | float = 0.0,
    ) -> None:
        self.design = design
        self.bases: tuple[moments.Basis, ...] = tuple(bases)
        centre = outcome.mean()
        self._adjustment = Adjustment(design, outcome - centre, covariates)
        first = self._adjustment.solve()
        if first.undetermined.any():
            raise SingularError(np.flatnonzero(first.undetermined))
        self.fitted = centre + self._adjustment.predict(first)
        self._residual = outcome - self.fitted
        self.effects, self.settled = first.effects, True

        left = self._residual - (design.centred() @ first.effects)[design.sequence[design.cluster], design.period]
        self.exact = bool(np.abs(design.cell_means(left[:, None])).max() <= 1e-10 * outcome.std())
        if self.exact:
            self.bases = ("independence",)
        elif bases[0] in moments.WHOLE:
            estimated = moment_estimates(design, left, design.weighted(left**2) + scatter, bases[0])
            self.bases = (nearest_valid(design, *estimated),)
        if self.bases != ("independence",):
            self.effects, self.settled = self._solve(*self._moments())

    def equation(self, track: Track = iter) -> Equation:
        return Equation(
            estimate=self.effects,
            clusters=self.design.shape[0],
            scores=self._scores,
            deletions=self.design.deletions,
            parameters=len(self.effects) + self.design.strata - 1,
            deleted=lambda: deleted_estimates(self._adjustment, self.bases, self.effects, track),
        )

    def disagreement(self) -> tuple[float, int]:
        """Hansen's J, which is chi-square if one set of effects satisfies all the moments; and its df."""
        if len(self.bases) == 1:
            return 0.0, 0
        intercepts, slopes = self._moments()
        scores = (intercepts - slopes @ self.effects) * self._for_strata()
        spread, total = scores.T @ scores, (intercepts - slopes @ self.effects).sum(axis=0)
        weight = qif.weight_matrix(spread, np.diag(spread))
        rank = round(np.vdot(weight, spread))
        return float(total @ weight @ total), rank - len(self.effects)

    def _for_strata(self) -> np.ndarray | float:
        """What undoes the shrinking of scores by their own stratum's intercepts."""
        sizes = self.design.deletions.sizes[self.design.cluster_stratum, None]
        return np.sqrt(sizes / (sizes - 1)) if self.design.strata > 1 else 1.0

    def _scores(self, leverage: bool) -> list[DenseScores]:
        intercepts, slopes = self._moments()
        scores = intercepts - slopes @ self.effects
        inflated = scores * self._for_strata() if leverage else scores
        if len(self.bases) == 1:
            return [DenseScores(inflated, slopes.sum(axis=0), slopes)]
        combination = qif.combination(scores, slopes, westgate=leverage)
        shares = combination @ slopes if leverage else None
        return [DenseScores(inflated @ combination.T, np.eye(len(combination)), shares)]

    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        centred = self.design.centred()[self.design.sequence]
        return (
            moments.intercepts(self.bases, self.design, centred, self._residual),
            moments.slopes(self.bases, self.design, centred),
        )

    def _solve(self, intercepts: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, bool]:
        def spread(effects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            scores = intercepts - slopes @ effects
            product = scores.T @ scores
            return product, np.diag(product)

        total, slope = intercepts.sum(axis=0), slopes.sum(axis=0)
        if len(self.bases) == 1:
            return np.linalg.solve(slope, total), True
        effects, settled = qif.iterate(total, slope, spread, self.effects, rounds=1000, tolerance=1e-9)
        lost = pseudo_inverse(slope.T @ qif.weight_matrix(*spread(effects)) @ slope)[1]
        if lost.any():
            raise SingularError(np.flatnonzero(lost))
        return effects, settled


def unidentified_by(bases: Sequence[str], design: Design) -> np.ndarray:
    """The effects that these bases cannot determine, whatever the outcomes."""
    slope = moments.slopes([*bases, "independence"], design, design.centred()[design.sequence]).sum(axis=0)
    effects = slope.shape[1]
    size = np.maximum(np.abs(slope[:-effects]).max(), np.abs(slope[-effects:]).max(axis=0))
    _, values, right = np.linalg.svd(slope[:-effects] / size, full_matrices=False)
    return (right[values < 1e-10] ** 2).sum(axis=0) > 1e-8
