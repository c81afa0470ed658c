"""Means by g-computation: a model's prediction for one period and treatment, averaged over the rows of all periods.

This is equation 7 of Wang, Wang and Li. Each stratum's rows keep their own intercepts.
"""

from functools import cached_property

import numpy as np

from estimators.core.links import Link
from estimators.wedge.mean_model import MeanFit


class Levels:
    """A *level* is a stratum in one period, untreated or under an effect seen there. A *mean* averages levels.

    Attributes
    ----------
    treated : integer ndarray of shape (treated levels, 3)
        The stratum, period and effect of each.
    """

    def __init__(self, fit: MeanFit) -> None:
        self._fit, model, design = fit, fit.model, fit.model.design
        seen = design.sequence_sums(design.sizes) > 0
        sequence, period, effect = np.nonzero(design.indicators * seen[..., None])
        self.treated = np.unique(np.column_stack([design.stratum[sequence], period, effect]), axis=0)
        stratum, period, effect = self.treated.T
        block = np.searchsorted(model.blocks, stratum * design.shape[1] + period)
        untreated, self._baseline = np.unique(block, return_inverse=True)
        identity = np.eye(model.size)
        self._regressors = np.vstack([identity[untreated], identity[block] + identity[model.effects][effect]])
        self._stratum = np.concatenate([model.blocks[untreated] // design.shape[1], stratum])

    def members(self, comparison: np.ndarray) -> np.ndarray:
        """The levels in each mean, from a code for each treated level's comparison.

        The means are those of every comparison when untreated, and then of every comparison when treated.
        """
        count, levels = comparison.max() + 1, len(self._regressors)
        members = np.zeros((2 * count, levels))
        members[comparison, self._baseline] = 1
        members[count + comparison, np.arange(levels - len(comparison), levels)] = 1
        return members

    def means(self, members: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The means, their derivatives in the coefficients, and in each cluster's weight."""
        design, (by_coefficient, by_cluster) = self._fit.model.design, self._sums
        sums = members @ by_cluster
        sizes = members @ ((self._stratum[:, None] == design.cluster_stratum) * design.sizes.sum(axis=1))
        totals = sizes.sum(axis=1, keepdims=True)
        means = sums.sum(axis=1, keepdims=True) / totals
        return means[:, 0], members @ by_coefficient / totals, (sums - means * sizes) / totals

    def means_without(self, members: np.ndarray, cluster: int, coefficients: np.ndarray) -> np.ndarray:
        """Over the other clusters' rows, given the coefficients fitted to them."""
        model, link = self._fit.model, self._fit.link
        if np.isnan(coefficients).any():
            return np.full(len(members), np.nan)
        shifts, weights = model.covariates @ coefficients[model.slopes], model.design.weighted(np.ones(model.edges[-1]))
        weights[model.rows_of(cluster)] = 0
        sums, totals = np.zeros((2, len(self._regressors)))
        for stratum, rows in enumerate(self._rows_of):
            own = self._stratum == stratum
            sums[own] = _binned_sums(link, self._regressors[own] @ coefficients, shifts[rows], weights[rows])
            totals[own] = weights[rows].sum()
        return members @ sums / (members @ totals)

    @cached_property
    def _rows_of(self) -> list[np.ndarray | slice]:
        """By stratum."""
        design = self._fit.model.design
        if design.strata == 1:
            return [slice(None)]
        return [np.flatnonzero(design.cluster_stratum[design.cluster] == own) for own in range(design.strata)]

    @cached_property
    def _sums(self) -> tuple[np.ndarray, np.ndarray]:
        """For each level, the derivatives of its total prediction in the coefficients; and each cluster's total."""
        fit, model, design = self._fit, self._fit.model, self._fit.model.design
        shifts, weights = model.covariates @ fit.coefficients[model.slopes], design.weighted(np.ones(model.edges[-1]))
        by_coefficient, by_cluster = np.zeros_like(self._regressors), np.zeros((len(self._stratum), design.shape[0]))
        for stratum, rows in enumerate(self._rows_of):
            own_shifts, own_weights = shifts[rows], weights[rows]
            covariates, cluster = model.covariates[rows], design.cluster[rows]
            for level in np.flatnonzero(self._stratum == stratum):
                fitted = fit.link.mean(self._regressors[level] @ fit.coefficients + own_shifts)
                slope = own_weights * fit.link.slope(fitted)
                by_coefficient[level] = self._regressors[level] * slope.sum()
                by_coefficient[level, model.slopes] = slope @ covariates
                by_cluster[level] = np.bincount(cluster, own_weights * fitted, design.shape[0])
        return by_coefficient, by_cluster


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
