"""From a model's coefficients to marginal effects, by g-computation (Wang, Wang and Li, sections 5 and 6).

Each period's mean, with and without an effect, is averaged over all rows of all periods. Period-specific and
saturated effects compare those means directly. Constant and duration effects pool them over periods by
equation 11 of the supplement; the weights printed in the main text are in error.

Each stratum's rows keep their own intercepts. Pooling then runs over strata too; otherwise a period's two means are
taken over the strata in which that effect is seen.
"""

from functools import cached_property

import numpy as np

from estimators.core.groups import summing_matrix
from estimators.core.linalg import inverse
from estimators.core.links import SCALES, Link
from estimators.core.replicates import Track
from estimators.core.sandwich import Equation
from estimators.core.scores import DenseScores, DiagonalScores
from estimators.wedge.mean_model import MeanFit
from estimators.working_models.gee import GeeFit

_MAX_ROW_PASSES = 2 * 10**9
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
        self._arrange()
        self._precision = design.sequence_sums(fit.precision)

        self.means, by_coefficient, by_cluster = self._standardise()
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
        clusters, model = len(self._direct), self.fit.model
        return Equation(
            estimate=self.fit.coefficients,
            clusters=clusters,
            scores=lambda leverage: [self._through_coefficients(np.eye(model.size), leverage)],
            deleted=lambda: np.where(model.lost_without, np.nan, [self._refit(i) for i in range(clusters)]),
            deletions=model.design.deletions,
            parameters=len(self.effects) + model.design.strata - 1,
        )

    def _arrange(self) -> None:
        """A *level* is a stratum in one period, untreated or under an effect seen there. A *mean* averages levels.

        The means are those of every comparison when untreated, and then of every comparison when treated.
        """
        model, design = self.fit.model, self.fit.model.design
        seen = design.sequence_sums(design.sizes) > 0
        sequence, period, effect = np.nonzero(design.indicators * seen[..., None])
        treated = np.unique(np.column_stack([design.stratum[sequence], period, effect]), axis=0)
        stratum, period, effect = treated.T
        block = np.searchsorted(model.blocks, stratum * design.shape[1] + period)
        untreated, baseline = np.unique(block, return_inverse=True)
        identity = np.eye(model.size)
        self._levels = np.vstack([identity[untreated], identity[block] + identity[model.effects][effect]])
        self._level_stratum = np.concatenate([model.blocks[untreated] // design.shape[1], stratum])

        comparison = np.arange(len(effect)) if self._pooled else effect
        self._stratum, self._period, self._effect = treated[np.unique(comparison, return_index=True)[1]].T
        self._members = np.zeros((2 * len(self._effect), len(self._levels)))
        self._members[comparison, baseline] = 1
        self._members[len(self._effect) + comparison, len(untreated) + np.arange(len(effect))] = 1

    @cached_property
    def _rows_of(self) -> list[np.ndarray]:
        """By stratum."""
        design = self.fit.model.design
        return [np.flatnonzero(design.cluster_stratum[design.cluster] == own) for own in range(design.strata)]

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

    def _refit(self, cluster: int) -> np.ndarray:
        coefficients, _, slight = self._first_order
        if isinstance(self.fit, GeeFit) and self.fit.link.name != "identity" and not slight[cluster]:
            return self.fit.refit(cluster)
        return coefficients[cluster]

    def _deleted(self, track: Track) -> np.ndarray:
        model, (_, effects, slight) = self.fit.model, self._first_order
        effects = effects.copy()
        for cluster in () if self._plain else track(np.flatnonzero(~slight).tolist()):
            effects[cluster] = self._effects_without(cluster, self._refit(cluster))
        return np.where(model.lost_without[:, model.effects], np.nan, effects)

    def _effects_without(self, cluster: int, coefficients: np.ndarray) -> np.ndarray:
        model = self.fit.model
        if np.isnan(coefficients).any():
            return np.full(len(self.effects), np.nan)
        shifts, weights = model.covariates @ coefficients[model.slopes], model.design.weighted(np.ones(model.edges[-1]))
        weights[slice(*model.edges[cluster : cluster + 2])] = 0
        sums, totals = np.zeros((2, len(self._levels)))
        for stratum, rows in enumerate(self._rows_of):
            own = self._level_stratum == stratum
            sums[own] = _binned_sums(self.fit.link, self._levels[own] @ coefficients, shifts[rows], weights[rows])
            totals[own] = weights[rows].sum()
        means = self._members @ sums / (self._members @ totals)
        # A mean that has run to the edge of its range leaves a ratio at zero or infinity.
        with np.errstate(divide="ignore", invalid="ignore"):
            vanished = self._scale.slope(means) < 1e-4 * self._scale.slope(self.means)
        differences = self._differences(np.where(vanished, np.nan, self._scale(means)))
        return self._pooling(cluster) @ differences if self._pooled else differences

    def _differences(self, means: np.ndarray) -> np.ndarray:
        untreated, treated = np.split(means, 2)
        return treated - untreated

    def _standardise(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The means, their derivatives in the coefficients, and in each cluster's weight."""
        model, design, link = self.fit.model, self.fit.model.design, self.fit.link
        shifts, weights = (
            model.covariates @ self.fit.coefficients[model.slopes],
            design.weighted(np.ones(model.edges[-1])),
        )
        by_coefficient, by_cluster = np.zeros_like(self._levels), np.zeros((len(self._levels), design.shape[0]))
        for stratum, rows in enumerate(self._rows_of):
            own_shifts, own_weights = shifts[rows], weights[rows]
            covariates, cluster = model.covariates[rows], design.cluster[rows]
            for level in np.flatnonzero(self._level_stratum == stratum):
                fitted = link.mean(self._levels[level] @ self.fit.coefficients + own_shifts)
                slope = own_weights * link.slope(fitted)
                by_coefficient[level] = self._levels[level] * slope.sum()
                by_coefficient[level, model.slopes] = slope @ covariates
                by_cluster[level] = np.bincount(cluster, own_weights * fitted, design.shape[0])
        sums = self._members @ by_cluster
        sizes = self._members @ ((self._level_stratum[:, None] == design.cluster_stratum) * design.sizes.sum(axis=1))
        totals = sizes.sum(axis=1, keepdims=True)
        means = sums.sum(axis=1, keepdims=True) / totals
        return means[:, 0], self._members @ by_coefficient / totals, (sums - means * sizes) / totals

    def _pooling(self, without: int | None = None) -> np.ndarray:
        """The matrix that takes the differences in means to the effects."""
        design = self.fit.model.design
        effect_of = np.eye(len(design.keys))[self._effect]
        if not self._pooled:
            return effect_of.T
        sequence = None if without is None else int(design.sequence[without])
        centred = design.centred(sequence)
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


def _binned_sums(link: Link, levels: np.ndarray, shifts: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted sum over ``shifts`` of the inverse link at each level, in one pass over them.

    A second-order expansion within bins 0.01 wide is good to about eight digits.
    """
    if link.name == "identity":
        return levels * weights.sum() + weights @ shifts
    low = shifts.min()
    width = max(0.01, (shifts.max() - low) / 10**5)
    bins = ((shifts - low) / width + 0.5).astype(np.intp)
    gaps = shifts - low - width * bins
    counts, first, second = (np.bincount(bins, values) for values in (weights, weights * gaps, weights * gaps**2))
    used = np.flatnonzero(counts)
    mean = link.mean(levels[:, None] + low + width * used)
    slope = link.slope(mean)
    return mean @ counts[used] + slope @ first[used] + slope * link.variance_slope(mean) @ second[used] / 2
