"""Expectation propagation: normal stand-ins for binary and count likelihoods, found by quadrature.

Laplace's method expands at the joint mode, which is far from the mean when each person or cell holds
few events. Matching each row's moments instead (Minka 2001) keeps posterior means accurate there, and
the stand-ins' marginal likelihood has the right gradient in the scales.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from bayesnuis.nuisance.model.families import Likelihood
from bayesnuis.nuisance.model.hierarchy import Hierarchy
from bayesnuis.nuisance.sampling.collapsed import Approximation, Collapsed, Sites

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(9)
_SWEEPS = 100
_TOLERANCE, _LARGEST_MOVE = 2e-3, 1.0  # root mean square changes in the linear predictor


def propagate(model: Hierarchy) -> Approximation:
    """Update all sites, the scales' mode and the dispersion in turn, until the predictors stop moving."""
    likelihood, counts = model.likelihood(), model.family == "count"
    state = _State.at(model, _first_sites(model), None)
    point, damping, moved = -1.0, 1.0, np.inf
    for sweep in range(_SWEEPS + 1):
        tilted = _Tilted(model, likelihood, state.sites, state.mean, state.variance, point)
        step = tilted.dispersion_step() if counts else 0.0
        settled = moved < _TOLERANCE * damping and abs(step) < 0.02
        if settled or sweep == _SWEEPS:
            break
        previous, (state, damping) = state, state.toward(tilted.sites(), damping)
        point += damping * step
        before, moved = (moved, np.average((state.mean - previous.mean) ** 2, weights=state.sites.weights) ** 0.5)
        damping = max(damping / 2, 0.2) if moved > before else min(damping * 1.2, 1.0)
    grid = tilted.dispersion_grid() if counts else None
    return Approximation(state.sites, state.collapsed, state.mode, bool(settled), grid)


@dataclass(frozen=True)
class _State:
    """Sites, the scales' mode under them, and each row's linear predictor at that mode."""

    sites: Sites
    collapsed: Collapsed
    mode: np.ndarray
    mean: np.ndarray
    variance: np.ndarray

    @classmethod
    def at(cls, model: Hierarchy, sites: Sites, start: np.ndarray | None) -> "_State":
        collapsed = Collapsed(model, sites)
        mode = collapsed.mode(start)
        at = collapsed.conditional(mode)
        return cls(sites, collapsed, mode, *collapsed.effects.predictor(at.reduced, at.mean, at.root()))

    def toward(self, new: Sites, share: float) -> tuple["_State", float]:
        """Move a share of the way to new sites, and say what share that was.

        Far from the data a log likelihood is nearly straight, and a full step can overshoot without limit.
        """
        for _ in range(30):
            weights = self.sites.weights + share * (new.weights - self.sites.weights)
            response = self.sites.response + share * new.weights * (new.response - self.sites.response) / weights
            with suppress(np.linalg.LinAlgError):
                state = _State.at(self.collapsed.model, Sites(response, weights), self.mode)
                if np.average((state.mean - self.mean) ** 2, weights=self.sites.weights) <= _LARGEST_MOVE**2:
                    return state, share
            share /= 2
        raise np.linalg.LinAlgError("no step improves the approximation to the likelihood")


def _first_sites(model: Hierarchy) -> Sites:
    """The usual start of a generalised linear model, halfway between each outcome and the overall mean."""
    outcome = model.outcome
    guess = (outcome + (outcome.sum() + 0.5) / (len(outcome) + 1)) / 2
    if model.family == "binary":
        link, variance = np.log(guess / (1 - guess)), guess * (1 - guess)
        weights = variance
    else:
        link, variance, weights = np.log(guess), guess, guess / (1 + guess / 4)
    return Sites(link + (outcome - guess) / variance - model.offset, weights)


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
        far, shrink = (shrink < 0.7) | (second * self._variance > 0.9), np.clip(shrink, 1e-6, 1 - 1e-6)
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
