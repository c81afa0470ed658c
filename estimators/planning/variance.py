"""The variance of the effect by generalised least squares on cell means, with an intercept for each period.

With total variance s2 and n people in a cell, a cluster's covariance is

    s2 icc R  +  s2 (1 - icc) (C - r2 K) / n  +  effect_sd^2 x x'

R is 1 on the diagonal, and off it cac times decay to
the power of the lag. C is 1 on the diagonal and iac off it. K is the identity or, in a cohort, whose covariates stay
the same, all ones. x is the cluster's treatment.
"""

from dataclasses import dataclass, fields, replace

import numpy as np
from scipy import linalg, stats

_NODES = 8
_ENTRIES = 2**22


@dataclass(frozen=True)
class Layout:
    """Groups of clusters that are alike.

    Attributes
    ----------
    treated : ndarray of shape (groups, periods)
    effects : ndarray of shape (groups, periods, effects)
        An indicator of each effect. It is their mean that is wanted.
    steps : ndarray of shape (periods,)
        Each period's place in time.
    """

    treated: np.ndarray
    effects: np.ndarray
    steps: np.ndarray

    @property
    def regressors(self) -> np.ndarray:
        groups, periods = self.treated.shape
        return np.concatenate([np.broadcast_to(np.eye(periods), (groups, periods, periods)), self.effects], axis=2)

    @property
    def contrast(self) -> np.ndarray:
        return np.append(np.zeros(self.treated.shape[1]), np.full(self.effects.shape[2], 1 / self.effects.shape[2]))


@dataclass(frozen=True)
class Scenarios:
    """Every array leads with the scenarios.

    Attributes
    ----------
    counts : ndarray of shape (scenarios, groups)
    sizes : ndarray of shape (scenarios, groups, periods)
        0 where a cell is not observed.
    sd : ndarray of shape (scenarios, 2)
        Of the outcome, untreated and treated.
    cv : ndarray
        Of the clusters' sizes, which have a gamma distribution about ``sizes``.
    """

    counts: np.ndarray
    sizes: np.ndarray
    sd: np.ndarray
    icc: np.ndarray
    cac: np.ndarray
    decay: np.ndarray
    iac: np.ndarray
    r2: np.ndarray
    effect_sd: np.ndarray
    cv: np.ndarray

    def take(self, rows: np.ndarray) -> "Scenarios":
        return Scenarios(**{field.name: getattr(self, field.name)[rows] for field in fields(self)})


def variance(layout: Layout, scenarios: Scenarios) -> np.ndarray:
    count, found = len(scenarios.icc), []
    entries = count * layout.regressors.size * _NODES
    for rows in np.array_split(np.arange(count), min(1 + entries // _ENTRIES, count)):
        some = scenarios.take(rows)
        information = _information(layout, some, _mean_precision(layout, some))
        found.append(np.linalg.solve(information, layout.contrast[:, None])[..., 0] @ layout.contrast)
    return np.concatenate(found)


def cell_information(layout: Layout, scenario: Scenarios) -> np.ndarray:
    """The variance without one cluster's cell, over that with it, for the first scenario."""
    precision = _precision(layout, scenario, scenario.sizes)
    inverse = np.linalg.inv(_information(layout, scenario, precision)[0])
    loadings = precision[0] @ layout.regressors
    left = np.einsum("gjj->gj", precision[0]) - np.einsum("gja,ab,gjb->gj", loadings, inverse, loadings)
    gain, whole = (loadings @ inverse @ layout.contrast) ** 2, layout.contrast @ inverse @ layout.contrast
    needed = left < 1e-9 * np.einsum("gjj->gj", precision[0])  # some parameter rests on this cell alone
    ratio = np.where(needed, np.where(gain > 1e-12, np.inf, 1), 1 + gain / np.where(left > 0, left, 1) / whole)
    return np.where(scenario.sizes[0] > 0, ratio, np.nan)


def power(effect: np.ndarray, error: np.ndarray, df: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """Of a two-sided test, counting both tails. ``df`` is infinite for normal quantiles."""
    shift, critical, finite = np.abs(effect) / error, stats.t.isf(alpha / 2, df), np.isfinite(df)
    result = stats.norm.sf(critical - shift) + stats.norm.sf(critical + shift)
    shift, critical, df = np.minimum(shift[finite], 1e3), critical[finite], df[finite]
    # Far out in a tail, the distribution function can fail to converge.
    upper, lower = stats.nct.sf(critical, df, shift), stats.nct.sf(critical, df, -shift)
    result[finite] = np.where(np.isnan(upper), result[finite], upper + np.nan_to_num(lower))
    return np.minimum(result, 1)


def evened(scenarios: Scenarios) -> tuple[Scenarios, np.ndarray, np.ndarray]:
    """With every cluster of the mean size; the squared CV of their sizes; and the harmonic mean over the mean."""
    own = scenarios.sizes.sum(axis=2) / (scenarios.sizes > 0).sum(axis=2)
    mean = np.average(own, axis=1, weights=scenarios.counts)
    relative = own / mean[:, None]
    spread = np.round(np.average((relative - 1) ** 2, axis=1, weights=scenarios.counts), 12) + scenarios.cv**2
    harmonic = 1 / np.average(1 / relative, axis=1, weights=scenarios.counts)
    for cv in np.unique(scenarios.cv[scenarios.cv > 0]):
        quantiles, rows = stats.gamma.ppf((np.arange(200) + 0.5) / 200, cv**-2, scale=cv**2), scenarios.cv == cv
        least = np.minimum(1 / mean[rows, None], 1)  # a cluster has someone
        harmonic[rows] = 1 / (1 / np.maximum(quantiles, least)).mean(axis=1)
    return replace(scenarios, sizes=scenarios.sizes / relative[..., None], cv=0 * scenarios.cv), spread, harmonic


def size_nodes(cv: float) -> tuple[np.ndarray, np.ndarray]:
    """Relative sizes and their weights, by Gaussian quadrature for the gamma distribution of mean 1."""
    steps = np.arange(_NODES)
    nodes, vectors = linalg.eigh_tridiagonal(1 + 2 * steps * cv**2, cv * np.sqrt(steps * (1 + (steps - 1) * cv**2))[1:])
    return nodes, vectors[0] ** 2


def _information(layout: Layout, scenarios: Scenarios, precision: np.ndarray) -> np.ndarray:
    regressors = layout.regressors
    weighted = (scenarios.counts[..., None, None] * precision) @ regressors
    return regressors.reshape(-1, regressors.shape[2]).T @ weighted.reshape(len(weighted), -1, regressors.shape[2])


def _mean_precision(layout: Layout, scenarios: Scenarios) -> np.ndarray:
    """Over the distribution of a cluster's size."""
    if not scenarios.cv.any():
        return _precision(layout, scenarios, scenarios.sizes)
    values, which = np.unique(scenarios.cv, return_inverse=True)
    nodes, weights = np.array([size_nodes(cv) for cv in values])[which].transpose(1, 2, 0)
    by_size = [_precision(layout, scenarios, node[:, None, None] * scenarios.sizes) for node in nodes]
    return np.einsum("ns,nsgjk->sgjk", weights, by_size)


def _precision(layout: Layout, scenarios: Scenarios, sizes: np.ndarray) -> np.ndarray:
    """Of shape (scenarios, groups, periods, periods), with zeros for the cells not observed."""
    icc, cac, decay, iac, r2, effect_sd = (
        getattr(scenarios, name)[:, None, None, None] for name in ("icc", "cac", "decay", "iac", "r2", "effect_sd")
    )
    lag, seen = np.abs(layout.steps[:, None] - layout.steps), (sizes > 0)[..., None] & (sizes > 0)[..., None, :]
    between = np.where(lag == 0, 1, cac * decay**lag)
    within = np.where(lag == 0, 1 - r2, np.maximum(iac - r2, 0))
    shared = np.where(seen, np.maximum(sizes[..., None], sizes[..., None, :]), 1)  # the smaller sample is in the larger
    sd = scenarios.sd[:, layout.treated.astype(np.intp)]
    covariance = sd[..., None] * sd[..., None, :] * (icc * between + (1 - icc) * within / shared)
    covariance += effect_sd**2 * (layout.treated[..., None] * layout.treated[..., None, :])
    return seen * np.linalg.inv(np.where(seen, covariance, (lag == 0) * sd[..., None] ** 2))
