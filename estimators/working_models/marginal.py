"""From a model's coefficients to marginal effects, by g-computation (Wang, Wang and Li, sections 5 and 6).

Each period's mean, with and without an effect, is averaged over all rows of all periods. Period-specific and
saturated effects compare those means directly. Constant and duration effects pool them over periods by
equation 11 of the supplement; the weights printed in the main text are in error.

Each stratum's rows keep their own intercepts. Pooling then runs over strata too; otherwise a period's two means are
taken over the strata in which that effect is seen.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import linalg

from estimators.core.groups import summing_matrix
from estimators.core.inference import combine
from estimators.core.linalg import inverse
from estimators.core.links import SCALES
from estimators.core.replicates import Track
from estimators.core.sandwich import Equation
from estimators.core.scores import DenseScores, DiagonalScores
from estimators.wedge.mean_model import MeanFit
from estimators.working_models.gee import GeeFit
from estimators.working_models.levels import Levels

_MAX_ROW_PASSES, _REMEMBERED = 2 * 10**9, 16
_SLIGHT, _SLIGHT_SHARE = 0.02, 0.02  # a change on a log or logit scale, and a cluster's share of the rows


class Marginal:
    """Marginal effects, on the log scale for ratios.

    Attributes
    ----------
    effects : ndarray of shape (effects,)
        NaN where a standardised mean lies outside the scale's range.
    means : ndarray
        The standardised means behind them; empty if the effects are the coefficients themselves.
    jacobian : ndarray of shape (effects, coefficients)
    """

    def __init__(self, fit: MeanFit, scale: str) -> None:
        self.fit, self._scale = fit, SCALES[scale]
        model, design = fit.model, fit.model.design
        self._direct = np.zeros((design.shape[0], len(design.keys)))
        self._shares = design.sizes.sum(axis=1) / design.sizes.sum()
        self._plain = fit.link.name == "identity" and scale == "difference"
        if self._plain:
            self.effects, self.means = fit.coefficients[model.effects], np.empty(0)
            self.jacobian = np.eye(model.size)[model.effects]
            return

        self._pooled = design.effect in ("constant", "duration")
        treated = self._levels.treated
        comparison = np.arange(len(treated)) if self._pooled else treated[:, 2]
        self._stratum, self._period, self._effect = treated[np.unique(comparison, return_index=True)[1]].T
        self._members = self._levels.members(comparison)
        self._precision = design.sequence_sums(fit.precision)
        self._centred: dict[int | None, np.ndarray] = {}  # by the sequence left out

        self.means, by_coefficient, by_cluster = self._levels.means(self._members)
        pooling = self._pooling()
        differences = self._differences(self._scale(self.means))
        self.effects = pooling @ differences
        with np.errstate(divide="ignore", invalid="ignore"):
            slope = 1 / self._scale.slope(self.means)[:, None]
            self.jacobian = pooling @ self._differences(slope * by_coefficient)
            self._direct = (pooling @ self._differences(slope * by_cluster)).T
        if self._pooled:
            self._direct += self._pooling_influence(differences)

    @property
    def jackknife_affordable(self) -> bool:
        """Whether it takes at most about a minute. Each deletion that is not slight passes over the rows."""
        return self._plain or (~self._first_order[2]).sum() * len(self.fit.model.covariates) <= _MAX_ROW_PASSES

    def equation(self, track: Track = iter) -> Equation:
        """For the effects, whose error comes through the coefficients and directly from the rows averaged over."""
        design = self.fit.model.design
        # In an average over rows, a cluster's leverage is its share of them.
        direct = DiagonalScores(self._direct, self._shares[:, None])
        return Equation(
            estimate=self.effects,
            clusters=len(self._direct),
            scores=lambda leverage: [self._through_coefficients(self.jacobian, leverage), direct],
            deletions=design.deletions,
            deleted=lambda: self._deleted(track),
            parameters=len(self.effects) + design.strata - 1,
        )

    def coefficient_equation(self) -> Equation:
        """For the model's own coefficients."""
        model = self.fit.model

        def deleted() -> np.ndarray:
            found = self._first_order[0].copy()
            for cluster, coefficients in self._refits(iter):
                found[cluster] = coefficients
            return np.where(model.lost_without, np.nan, found)

        return Equation(
            estimate=self.fit.coefficients,
            clusters=len(self._direct),
            scores=lambda leverage: [self._through_coefficients(np.eye(model.size), leverage)],
            deleted=deleted,
            deletions=model.design.deletions,
            parameters=len(self.effects) + model.design.strata - 1,
        )

    def means_equation(self, track: Track = iter) -> Equation:
        """For the untreated mean of each of the design's `comparisons` and overall, and then for the treated means.

        The overall pair weighs the comparisons as the average of the effects does, with those weights held fixed.
        """
        levels, design = self._levels, self.fit.model.design
        members = levels.members(np.unique(levels.treated[:, 1:], axis=0, return_inverse=True)[1].ravel())
        weights = design.comparison_shares
        averaged = members
        if not self._plain and self._pooled:
            averaged, weights = self._members, self._pooling().mean(axis=0)
        members = np.hstack([own.reshape(2, -1, own.shape[1]) for own in (members, averaged)])
        members = members.reshape(-1, members.shape[2])
        shown = np.kron(np.eye(2), linalg.block_diag(np.eye(len(design.comparisons)), weights))

        means, by_coefficient, by_cluster = levels.means(members)
        direct = DiagonalScores((shown @ by_cluster).T, self._shares[:, None])

        def deleted() -> np.ndarray:
            changes = (self._first_order[0] - self.fit.coefficients) @ by_coefficient.T
            found = means + changes - (by_cluster / (1 - self._shares)).T
            for cluster, coefficients in self._refits(track):
                found[cluster] = levels.means_without(members, cluster, coefficients)
            return np.where(self._means_lost, np.nan, combine(found, shown))

        return Equation(
            estimate=shown @ means,
            clusters=design.shape[0],
            scores=lambda leverage: [self._through_coefficients(shown @ by_coefficient, leverage), direct],
            deletions=design.deletions,
            deleted=deleted,
            parameters=len(self.effects) + design.strata - 1,
        )

    @property
    def _means_lost(self) -> np.ndarray:
        """By cluster, the means whose effect or whose period in that stratum no other cluster speaks for."""
        model, design = self.fit.model, self.fit.model.design
        (period, effect), seen = design.comparisons.T, design.sizes > 0
        peers = (summing_matrix(design.cluster_stratum, design.strata) @ seen)[design.cluster_stratum]
        lost = model.lost_without[:, model.effects][:, effect] | (seen & (peers == 1))[:, period]
        return np.tile(np.column_stack([lost, lost.any(axis=1)]), 2)

    @cached_property
    def _levels(self) -> Levels:
        return Levels(self.fit)

    def _through_coefficients(self, jacobian: np.ndarray, leverage: bool) -> DenseScores:
        """Only the plain sandwich allows for estimating the variances, on which the terms do not depend."""
        fit = self.fit
        if leverage:
            return DenseScores(fit.scores, fit.shares.sum(axis=0), fit.shares, jacobian)
        scores, bread = fit.stacked()
        variances = len(bread) - fit.model.size
        return DenseScores(scores, bread, jacobian=np.pad(jacobian, [(0, 0), (0, variances)]))

    @cached_property
    def _first_order(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The coefficients and effects without each cluster, to first order, and the clusters for which that will do.

        In a large trial most deletions are slight, so the jackknife's cost grows only in step with the clusters.
        """
        fit, model = self.fit, self.fit.model
        coefficients, shares = fit.deleted(), self._shares
        changes = coefficients - fit.coefficients
        moves = changes @ self.jacobian.T - self._direct / (1 - shares[:, None])
        slight = model.large & (shares <= _SLIGHT_SHARE) & ~model.lost_without.any(axis=1)
        if fit.link.name != "identity":
            slight &= model.reach(changes) <= _SLIGHT
        if self._scale.name != "identity":
            slight &= np.abs(moves).max(axis=1) <= _SLIGHT
        return coefficients, self.effects + moves, slight

    def _refits(self, track: Track) -> Iterator[tuple[int, np.ndarray]]:
        """Each cluster whose deletion is not slight, with the coefficients fitted to the others."""
        coefficients, _, slight = self._first_order
        clusters, fit = np.flatnonzero(~slight), self.fit
        if isinstance(fit, GeeFit) and fit.link.name != "identity":
            return zip(track(clusters.tolist()), fit.refits(clusters), strict=True)
        return zip(track(clusters.tolist()), coefficients[clusters], strict=True)

    def _deleted(self, track: Track) -> np.ndarray:
        model, effects = self.fit.model, self._first_order[1].copy()
        for cluster, coefficients in () if self._plain else self._refits(track):
            effects[cluster] = self._effects_without(cluster, coefficients)
        return np.where(model.lost_without[:, model.effects], np.nan, effects)

    def _effects_without(self, cluster: int, coefficients: np.ndarray) -> np.ndarray:
        means = self._levels.means_without(self._members, cluster, coefficients)
        # A mean that has run to the edge of its range leaves a ratio at zero or infinity.
        with np.errstate(divide="ignore", invalid="ignore"):
            vanished = self._scale.slope(means) < 1e-4 * self._scale.slope(self.means)
        differences = self._differences(np.where(vanished, np.nan, self._scale(means)))
        return self._pooling(cluster) @ differences if self._pooled else differences

    def _differences(self, means: np.ndarray) -> np.ndarray:
        untreated, treated = np.split(means, 2)
        return treated - untreated

    def _pooling(self, without: int | None = None) -> np.ndarray:
        """The matrix that takes the differences in means to the effects."""
        design = self.fit.model.design
        effect_of = np.eye(len(design.keys))[self._effect]
        if not self._pooled:
            return effect_of.T
        sequence = None if without is None else int(design.sequence[without])
        centred = self._centred[sequence] if sequence in self._centred else design.centred(sequence)
        if len(self._centred) < _REMEMBERED:
            self._centred[sequence] = centred
        loading = self._precision @ centred
        if sequence is not None:
            loading[sequence] -= self.fit.precision[without] @ centred[sequence]
        weights = np.einsum("snp,sn->pn", loading[:, self._period], self._applies)
        return np.linalg.lstsq(weights @ effect_of, weights, rcond=1e-10)[0]

    @cached_property
    def _applies(self) -> np.ndarray:
        """Whether each sequence has each pooled comparison's effect, in its period and stratum."""
        design = self.fit.model.design
        return design.indicators[:, self._period, self._effect] * (design.stratum[:, None] == self._stratum)

    def _pooling_influence(self, differences: np.ndarray) -> np.ndarray:
        """How a cluster moves pooled effects through its own precision, and through the sequence shares."""
        design = self.fit.model.design
        gaps = np.zeros((design.strata, *design.indicators.shape[1:]))
        gaps[self._stratum, self._period, self._effect] = differences - self.effects[self._effect]
        left = (design.indicators * gaps[design.stratum]).sum(axis=2)[..., None]
        pulled = (self.fit.precision @ left[design.sequence])[..., 0]
        stratum = design.cluster_stratum
        typical = summing_matrix(stratum, design.strata) @ pulled / np.bincount(stratum)[:, None]
        scores = (design.centred()[design.sequence] * (pulled - typical[stratum])[..., None]).sum(axis=1)
        bread = np.tensordot(design.centred(), self._precision @ design.indicators, axes=([0, 1], [0, 1]))
        return scores @ inverse(bread).T
