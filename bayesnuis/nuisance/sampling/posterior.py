"""A hierarchy's posterior, by our own samplers."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.interpolate import PchipInterpolator

from bayesnuis.nuisance.interface import Diagnostics
from bayesnuis.nuisance.model.hierarchy import Hierarchy
from bayesnuis.nuisance.sampling import nuts
from bayesnuis.nuisance.sampling.collapsed import Approximation, Collapsed
from bayesnuis.nuisance.sampling.importance import importance_sample
from bayesnuis.nuisance.sampling.joint import Joint
from bayesnuis.nuisance.sampling.laplace import laplace
from bayesnuis.nuisance.sampling.prediction import Mixture
from bayesnuis.nuisance.sampling.propagation import propagate


@dataclass(frozen=True)
class Posterior:
    """What prediction needs, and enough to produce draws of everything on request.

    Attributes
    ----------
    points : ndarray of shape (chains, draws, scales)
        Equally weighted draws of the scales, unconstrained.
    latent : ndarray of shape (chains, draws, coefficients and effects), or None
        Kept only where NUTS sampled them; otherwise they are drawn given the scales.
    proposals : ndarray of shape (proposals, scales), or None
        After importance sampling, the points that ``mixture.weights`` belong to.
    """

    points: np.ndarray
    mixture: Mixture
    diagnostics: Diagnostics
    seed: int
    stats: dict[str, np.ndarray] = field(default_factory=dict)
    latent: np.ndarray | None = None
    proposals: np.ndarray | None = None

    def replicated(self) -> "Posterior":
        """Importance draws as two independent samples, each resampled from its own half of the proposals.

        A proposal's copies stay side by side, so that ArviZ's errors and effective sizes allow for them.
        """
        if self.proposals is None:
            return self
        count, sampled = self.points.shape[1] // 2, self.proposals.shape[1]
        points = self.points[0, : 2 * count].reshape(2, count, -1).copy()  # a dispersion is drawn by itself
        for half in (0, 1):
            weights = self.mixture.weights[half::2]
            chosen = np.searchsorted(np.cumsum(weights / weights.sum())[:-1], (np.arange(count) + 0.5) / count)
            points[half, :, :sampled] = self.proposals[half::2][chosen]
        return replace(self, points=points, proposals=None)


def sample_posterior(model: Hierarchy, sampler: str, draws: int, rng: np.random.Generator) -> Posterior:
    """``"auto"`` tries importance sampling before NUTS. ``"nuts"`` samples the exact posterior."""
    approximation = approximate(model)
    if sampler == "nuts" and model.family != "gaussian":
        return _sample_jointly(approximation, draws, rng)
    posterior = _sample_scales(approximation, sampler, draws, rng)
    if approximation.settled:
        return posterior
    trouble = 'the approximation to the likelihood did not settle; use bn.Bayes(sampler="nuts")'
    return replace(posterior, diagnostics=replace(posterior.diagnostics, trouble=trouble))


def latent_draws(model: Hierarchy, posterior: Posterior) -> np.ndarray:
    """Coefficients, then each group's effects, to go with every draw of the scales."""
    if posterior.latent is not None:
        return posterior.latent
    target = Collapsed(model) if model.family == "gaussian" else approximate(model).collapsed
    rng = np.random.default_rng(posterior.seed)
    rows = []
    for point in posterior.points.reshape(-1, posterior.points.shape[-1]):
        at = target.conditional(point[: target.size])
        coefficients, unit = at.draw(rng), np.sqrt(at.noise)
        effects = target.effects.effects(at.reduced, np.append(-coefficients, 1)[:, None] / unit, rng)
        rows.append(np.concatenate([coefficients, *(unit * effects[name][:, 0] for name in model.groups)]))
    return np.reshape(rows, (*posterior.points.shape[:2], -1))


def scale_draws(model: Hierarchy, points: np.ndarray) -> np.ndarray:
    """From unconstrained points to scales, along the last axis."""
    return np.moveaxis(model.scales(np.moveaxis(points, -1, 0))[0], 0, -1)


def approximate(model: Hierarchy) -> Approximation:
    """For a Gaussian outcome it is exact."""
    if model.family == "gaussian":
        target = Collapsed(model)
        return Approximation(target.sites, target, target.mode(), settled=True)
    return propagate(model) if model.exposure is None else laplace(model)


def _sample_scales(approximation: Approximation, sampler: str, draws: int, rng: np.random.Generator) -> Posterior:
    target, mode = approximation.collapsed, approximation.mode
    covariance = target.covariance(mode)
    weighted = importance_sample(target, mode, covariance, draws, rng) if sampler == "auto" else None
    if weighted is not None and weighted.reliable:
        flat, weights, means, coefficients = weighted.points, weighted.weights, weighted.means, weighted.draws
        chosen = np.searchsorted(np.cumsum(weights)[:-1], (np.arange(draws) + rng.random()) / draws)
        points, stats = flat[rng.permutation(chosen)][None], {}
        diagnostics = Diagnostics("importance", ess=weighted.ess, pareto_k=weighted.pareto_k)
    else:
        root = np.linalg.cholesky(covariance)

        def density(position: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = target.value_and_gradient(mode + root @ position)
            return value, gradient @ root

        chains = nuts.sample(density, len(mode), lambda position: mode + root @ position, len(mode), draws, rng)
        points, stats, diagnostics = chains.draws, chains.stats, chains.diagnostics
        flat = points.reshape(-1, len(mode))
        _, means, coefficients = target.evaluate(flat, rng)
        weights = np.full(len(flat), 1 / len(flat))

    if approximation.dispersion is not None:
        points = np.dstack([points, _draw_from_grid(*approximation.dispersion, points.shape[:2], rng)])
    return Posterior(
        points,
        Mixture(weights, means, coefficients - means, _cluster_variance(target.model, flat)),
        diagnostics,
        int(rng.integers(2**31)),
        stats,
        proposals=None if stats else flat,
    )


def _sample_jointly(approximation: Approximation, draws: int, rng: np.random.Generator) -> Posterior:
    model = approximation.collapsed.model
    target = Joint(approximation)
    scales, columns = len(model.scale_priors), model.matrix.shape[1]
    chains = nuts.sample(target.value_and_gradient, target.size, target.values, scales + columns, draws, rng)
    return from_chains(model, chains, rng)


def from_chains(model: Hierarchy, chains: nuts.Chains, rng: np.random.Generator) -> Posterior:
    """From draws of the unconstrained scales, then the coefficients, then each group's effects."""
    scales, columns = len(model.scale_priors), model.matrix.shape[1]
    points, latent = chains.draws[..., :scales].copy(), chains.draws[..., scales:]
    coefficients = latent[..., :columns].reshape(-1, columns).copy()
    weights = np.full(len(coefficients), 1 / len(coefficients))
    return Posterior(
        points,
        Mixture(weights, coefficients, np.zeros_like(coefficients), _cluster_variance(model, points).ravel()),
        chains.diagnostics,
        int(rng.integers(2**31)),
        chains.stats,
        latent=latent.astype(np.float32),
    )


def _cluster_variance(model: Hierarchy, points: np.ndarray) -> np.ndarray:
    return (scale_draws(model, points)[..., model.group_scales] ** 2).sum(axis=-1)


def _draw_from_grid(
    grid: np.ndarray, log_density: np.ndarray, shape: tuple[int, ...], rng: np.random.Generator
) -> np.ndarray:
    fine = np.linspace(grid[0], grid[-1], 2000)
    density = np.exp(PchipInterpolator(grid, log_density - log_density.max())(fine))
    return rng.choice(fine, size=shape, p=density / density.sum())
