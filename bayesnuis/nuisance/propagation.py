"""Expectation propagation: normal stand-ins for binary and count likelihoods, found by quadrature.

Laplace's method expands at the joint mode, which is far from the mean when each person or cell holds
few events. Matching each row's moments instead (Minka 2001) keeps posterior means accurate there, and
the stand-ins' marginal likelihood has the right gradient in the scales.
"""

from dataclasses import dataclass

import numpy as np

from bayesnuis.nuisance.collapsed import Collapsed, Sites
from bayesnuis.nuisance.families import Bernoulli, Likelihood, NegativeBinomial
from bayesnuis.nuisance.hierarchy import Hierarchy

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(9)
_SWEEPS = 100
_TOLERANCE = 2e-3  # root mean square change in the linear predictor


@dataclass(frozen=True)
class Approximation:
    """The sites, with the scales' mode; for counts, also the dispersion's log posterior on a grid."""

    sites: Sites
    collapsed: Collapsed
    mode: np.ndarray
    settled: bool
    dispersion: tuple[np.ndarray, np.ndarray] | None


def likelihood_of(model: Hierarchy) -> Likelihood:
    return Bernoulli(model.outcome) if model.family == "binary" else NegativeBinomial(model.outcome)


def propagate(model: Hierarchy) -> Approximation:
    """Update all sites, the scales' mode and the dispersion in turn, until the predictors stop moving."""
    likelihood, counts = likelihood_of(model), model.family == "count"
    point, mode, damping, moved = -1.0, None, 1.0, np.inf
    sites, mean = _first_sites(model)
    for _ in range(_SWEEPS):
        collapsed = Collapsed(model, sites)
        mode = collapsed.mode(mode)
        at = collapsed.conditional(mode)
        previous, (mean, variance) = mean, collapsed.effects.predictor(at.reduced, at.mean, at.root())
        before, moved = moved, float(np.sqrt(np.average((mean - previous) ** 2, weights=sites.weights)))
        tilted = _Tilted(model, likelihood, sites, mean, variance, point)
        step = tilted.dispersion_step() if counts else 0.0
        if settled := moved < _TOLERANCE * damping and abs(step) < 0.02:
            break
        damping = max(damping / 2, 0.2) if moved > before else min(damping * 1.2, 1.0)
        new, point = tilted.sites(), point + damping * step
        weights = sites.weights + damping * (new.weights - sites.weights)
        shift = damping * new.weights * (new.response - sites.response) / weights
        last, sites = sites, Sites(sites.response + shift, weights)
    else:
        sites = last
    return Approximation(sites, collapsed, mode, settled, tilted.dispersion_grid() if counts else None)


def _first_sites(model: Hierarchy) -> tuple[Sites, np.ndarray]:
    """The usual start of a generalised linear model, halfway between each outcome and the overall mean."""
    outcome = model.outcome
    guess = (outcome + (outcome.sum() + 0.5) / (len(outcome) + 1)) / 2
    if model.family == "binary":
        link, variance = np.log(guess / (1 - guess)), guess * (1 - guess)
        weights = variance
    else:
        link, variance, weights = np.log(guess), guess, guess / (1 + guess / 4)
    return Sites(link + (outcome - guess) / variance - model.offset, weights), np.full(len(outcome), np.inf)


class _Tilted:
    """Each row's likelihood times the posterior without that row (the cavity), on its own quadrature nodes."""

    def __init__(
        self,
        model: Hierarchy,
        likelihood: Likelihood,
        sites: Sites,
        mean: np.ndarray,
        variance: np.ndarray,
        point: float,
    ) -> None:
        self._model, self._likelihood, self._point = model, likelihood, point
        self._variance = variance / np.maximum(1 - sites.weights * variance, 1e-8)
        self._mean = model.offset + mean + self._variance * sites.weights * (mean - sites.response)
        dispersion = self._dispersion(point)

        centre = model.offset + mean
        for _ in range(3):
            slope, curvature = likelihood.slopes(centre, dispersion)
            spread = self._variance / (1 + curvature * self._variance)
            centre = centre + np.clip(spread * (slope - (centre - self._mean) / self._variance), -1, 1)
        self._nodes = centre + np.sqrt(spread) * _NODES[:, None]
        cavity = -((self._nodes - self._mean) ** 2) / (2 * self._variance)
        self._log_rule = cavity + (np.log(_WEIGHTS) + _NODES**2 / 2)[:, None]
        self._mass, self._evidence = self._integrate(point)

    def sites(self) -> Sites:
        """The normal factors that give the tilted means and variances."""
        slope, curvature = self._likelihood.slopes(self._nodes, self._dispersion(self._point))
        first = (self._mass * slope).sum(axis=0)
        second = np.maximum((self._mass * (curvature - (slope - first) ** 2)).sum(axis=0), 1e-7)
        # Derivatives are the more accurate route when a row moves its cavity little; moments, when it moves it far.
        mean = (self._mass * self._nodes).sum(axis=0)
        shrink = (self._mass * (self._nodes - mean) ** 2).sum(axis=0) / self._variance
        far = shrink < 0.7
        first = np.where(far, (mean - self._mean) / self._variance, first)
        second = np.where(far, (1 - shrink) / self._variance, second)
        weights = second / np.where(far, shrink, 1 - second * self._variance)
        return Sites(self._mean - self._model.offset + first / second, weights)

    def dispersion_step(self) -> float:
        slope, curvature = self._dispersion_slopes()
        return float(np.clip(slope / curvature, -0.7, 0.7))

    def dispersion_grid(self) -> tuple[np.ndarray, np.ndarray]:
        reach = np.array([-12, -8, -5, -3.5, -2.5, -1.5, -0.75, 0, 0.75, 1.5, 2.5, 3.5, 5])
        grid = self._point + reach / np.sqrt(self._dispersion_slopes()[1])
        return grid, np.array([self._log_posterior(point) for point in grid])

    def _dispersion_slopes(self) -> tuple[float, float]:
        step = 0.02
        low, high = self._log_posterior(self._point - step), self._log_posterior(self._point + step)
        middle = self._evidence + self._model.scale_priors["dispersion"].log_density(self._point)[0]
        return (high - low) / (2 * step), max(abs(2 * middle - low - high) / step**2, 1.0)

    def _log_posterior(self, point: float) -> float:
        return self._integrate(point)[1] + self._model.scale_priors["dispersion"].log_density(point)[0]

    def _dispersion(self, point: float) -> float:
        prior = self._model.scale_priors.get("dispersion")
        return 0.0 if prior is None else float(prior.scale(point)[0])

    def _integrate(self, point: float) -> tuple[np.ndarray, float]:
        """The nodes' probabilities, and the sum of the rows' log normalising constants."""
        log_mass = self._log_rule + self._likelihood.log(self._nodes, self._dispersion(point))
        peak = log_mass.max(axis=0)
        mass = np.exp(log_mass - peak)
        total = mass.sum(axis=0)
        return mass / total, float((peak + np.log(total)).sum())
