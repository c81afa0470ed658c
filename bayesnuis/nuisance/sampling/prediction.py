"""The posterior mean outcome in a cluster that the model has never seen."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(41)
_CHUNK = 4096


@dataclass(frozen=True)
class Mixture:
    """The coefficients' posterior as weighted draws, each with the variance of a new row's random effects.

    A draw stands for the pair ``means`` plus and minus ``deviations``. Where the coefficients were
    integrated out, that removes most of the simulation error; elsewhere the deviations are zero.
    """

    weights: np.ndarray
    means: np.ndarray
    deviations: np.ndarray
    variances: np.ndarray

    def places(self, count: int) -> np.ndarray:
        """Evenly spaced draws, in proportion to their weights."""
        return np.searchsorted(np.cumsum(self.weights)[:-1], (np.arange(count) + 0.5) / count)

    def spread_over(self, count: int) -> np.ndarray:
        """That many equally weighted draws of the coefficients, with each pair of signs side by side."""
        places = self.places(count) if not self.deviations.any() else self.places(-(-count // 2)).repeat(2)[:count]
        return self.means[places] + self.deviations[places] * (-1.0) ** np.arange(count)[:, None]

    def predict(self, family: str, matrix: np.ndarray, offset: float) -> np.ndarray:
        """On the standardised scale for a Gaussian outcome, and on the outcome's own otherwise."""
        centre = self.weights @ self.means
        if family == "gaussian":
            return offset + matrix @ centre
        chunks = np.array_split(matrix, 1 + len(matrix) // _CHUNK)
        if family == "count":
            return np.concatenate([self._mean_count(rows, offset) for rows in chunks])
        # The logistic curve is bounded, so two moments of the linear predictor describe it well enough.
        spreads = np.vstack([self.means - centre, self.deviations])
        covariance = spreads.T * np.tile(self.weights, 2) @ spreads
        spread = np.sqrt(np.einsum("ij,ij->i", matrix @ covariance, matrix) + self.weights @ self.variances)
        mean = offset + matrix @ centre
        return sum(w * expit(mean + spread * x) for x, w in zip(_NODES, _WEIGHTS, strict=True)) / _WEIGHTS.sum()

    def _mean_count(self, rows: np.ndarray, offset: float) -> np.ndarray:
        mean, deviation = offset + rows @ self.means.T + self.variances / 2, rows @ self.deviations.T
        return sum(np.exp(np.minimum(eta, 500)) for eta in (mean + deviation, mean - deviation)) @ self.weights / 2
