"""Importance sampling of the scales, from a Student t fitted at their mode."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from bayesnuis.nuisance import compat
from bayesnuis.nuisance.sampling.collapsed import POWER, Collapsed

MAX_PARETO_K = 0.7
_DF = 20
_INFLATION = 1.2
_REACH = 2  # standard deviations at which the density is probed
_ROUNDS = 4


@dataclass(frozen=True)
class Weighted:
    """Weighted draws: the scales' unconstrained ``points``, and the coefficients' ``means`` and ``draws`` at each."""

    points: np.ndarray
    weights: np.ndarray
    means: np.ndarray
    draws: np.ndarray
    pareto_k: float

    @property
    def ess(self) -> float:
        return float(1 / (self.weights**2).sum())

    @property
    def reliable(self) -> bool:
        return self.pareto_k <= MAX_PARETO_K and self.ess >= 50


def importance_sample(
    target: Collapsed, mode: np.ndarray, covariance: np.ndarray, size: int, rng: np.random.Generator
) -> Weighted:
    """Draw ``size`` points; while the weights are unreliable, move the proposal to their moments and add more.

    All rounds are weighted against the mixture of their proposals (Cornuet et al. 2012).
    """
    centre, shape = _first_proposal(target, mode, covariance / POWER**2, rng)
    proposals, rounds = [], []
    for _ in range(_ROUNDS):
        proposals.append(stats.multivariate_t(centre, shape, df=_DF, allow_singular=True))
        roots = proposals[-1].rvs(size, random_state=rng).reshape(size, -1)  # cube roots, relative to the mode's
        roots = roots[(roots > 0).all(axis=1)]
        rounds.append((roots, *target.evaluate(mode + POWER * np.log(roots), rng)))
        roots, density, means, draws = (np.concatenate(part) for part in zip(*rounds, strict=True))
        mixture = np.logaddexp.reduce([proposal.logpdf(roots) for proposal in proposals])
        log_weights = density - np.log(roots).sum(axis=1) - mixture
        weights, k = compat.smooth_weights(np.maximum(log_weights, log_weights.max() - 700))
        result = Weighted(mode + POWER * np.log(roots), weights, means, draws, k)
        if result.reliable:
            break
        trust = result.ess / (result.ess + len(mode))
        mean = weights @ roots
        scatter = (roots - mean).T * weights @ (roots - mean)
        centre, shape = centre + trust * (mean - centre), shape + trust * (_INFLATION * scatter - shape)
    return result


def _first_proposal(
    target: Collapsed, mode: np.ndarray, covariance: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Shift and stretch the normal approximation by the density's fall on either side of the mode (Geweke 1989)."""
    spread = np.sqrt(np.diag(covariance))
    reach = np.minimum(_REACH, 0.8 / spread)
    steps = covariance * (reach / spread)[:, None]
    roots = np.maximum(1 + np.vstack([np.zeros(len(mode)), steps, -steps]), 0.1)
    density = target.evaluate(mode + POWER * np.log(roots), rng)[0] - np.log(roots).sum(axis=1)
    fall = np.maximum(density[0] - density[1:], 1e-3).reshape(2, -1)
    right, left = spread * np.clip(reach / np.sqrt(2 * fall), 0.8, 2)
    stretch = np.maximum((right + left) / 2 / spread, 1)
    return 1 + np.sqrt(2 / np.pi) * (right - left), _INFLATION * covariance * np.outer(stretch, stretch)
