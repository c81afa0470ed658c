"""m(x): the mean outcome if everyone had package x in one stage, keeping their centre and covariates."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from estimators.core.fixed_effects import Covariance
from estimators.core.groups import summing_matrix
from estimators.core.inference import Inference
from estimators.core.interpolation import chebyshev_points, chebyshev_weights
from estimators.core.links import LINKS
from estimators.lago.model import Fit

_ENTRIES = 2**21
_WIDEST = 100  # the covariates' part of the predictor is held within this of its mean


@dataclass(frozen=True)
class Population:
    """The people averaged over, summarised so that no row is kept.

    Attributes
    ----------
    coefficients : ndarray
        The whole fit's.
    points : ndarray
        Values of the covariates' part of the predictor, on which the people are spread.
    masses : ndarray of shape (centres, points, 1 + covariates)
        Each centre's shares of people on the points, and those times their covariates.
    weights, sizes : ndarray of shape (centres,)
        Each fitted centre's share of the mean, and its number of people.
    certain : float
        What centres in which everyone has the event add to the mean.
    """

    link: str
    coefficients: np.ndarray
    terms: int
    points: np.ndarray
    masses: np.ndarray
    weights: np.ndarray
    sizes: np.ndarray
    stage: int
    certain: float = 0.0

    @classmethod
    def of(cls, fit: Fit, link: str, terms: int, trials: np.ndarray) -> "Population":
        """Everyone in the fit, in its last stage."""
        design, sizes = fit.design, np.bincount(fit.design.center, trials)
        covariates = design.values[:, terms:]
        part = covariates @ fit.coefficients[terms : design.width]
        if not covariates.size:
            points, masses = np.zeros(1), np.ones((len(sizes), 1, 1))
        else:
            if link == "identity":  # three points, since the variance over people is quadratic
                points = part.mean() + max(part.std(), 1e-100, 1e-9 * abs(part.mean())) * np.array([1.0, 0, -1])
            else:
                part = np.clip(part, -_WIDEST, _WIDEST)
                # Rounded, since exact ends would give away two people's covariates.
                points = chebyshev_points(np.floor(4 * part.min()) / 4, np.ceil(4 * part.max()) / 4)
            masses = np.zeros((len(sizes), len(points), 1 + covariates.shape[1]))
            for rows in np.array_split(np.arange(len(part)), 1 + len(part) * len(points) // _ENTRIES):
                spread = chebyshev_weights(part[rows], points)
                for column, values in enumerate([1, *covariates[rows].T]):
                    masses[..., column] += (
                        summing_matrix(design.center[rows], len(sizes), trials[rows] * values) @ spread
                    )
            masses /= sizes[:, None, None]
        return cls(link, fit.coefficients, terms, points, masses, sizes / sizes.sum(), sizes, design.stages - 1)

    def at(self, covariates: np.ndarray) -> "Population":
        """With everyone given these centred covariates."""
        point = covariates @ self.coefficients[self.terms : self.terms + len(covariates)]
        return replace(self, points=np.array([point]), masses=np.tile([1, *covariates], (len(self.sizes), 1, 1)))

    def means(self, index: np.ndarray) -> np.ndarray:
        """Given the package's part of the predictor."""
        return self.certain + (self._values(index) * self.masses[..., 0]).sum(axis=2) @ self.weights

    def index_for(self, goal: float) -> float:
        """The package's part of the predictor at which the mean is the goal; infinite if it never is."""
        scale, share = LINKS[self.link], self.weights.sum()
        target = (goal - self.certain) / share if share else np.copysign(np.inf, goal - self.certain or -1)
        if not scale.low < target < scale.high:
            return -np.inf if target <= scale.low else np.inf
        if not scale.bounded:
            return float(scale.forward(target) - scale.forward((self.means(np.zeros(1))[0] - self.certain) / share))
        centre, offsets = float(scale.forward(target)), self._offsets()
        limits = centre - offsets.max() - 1, centre - offsets.min() + 1
        return optimize.brentq(lambda index: self.means(np.array([index]))[0] - goal, *limits, xtol=1e-13)

    def inference(self, terms: np.ndarray, covariance: Covariance) -> Inference:
        """For rows of centred terms. People are a sample, so their covariates add variance of their own."""
        width, parts = self.terms + self.masses.shape[2] - 1, []
        stages = np.eye(len(self.coefficients) - width - len(self.sizes) + 1)[self.stage, 1:]
        for own in np.array_split(terms, 1 + len(terms) * self.masses[..., 0].size // _ENTRIES):
            values = self._values(own @ self.coefficients[: self.terms])
            slopes = np.einsum("xcp,cpk->xck", LINKS[self.link].slope(values), self.masses) * self.weights[:, None]
            total, by_center = slopes.sum(axis=1), (values * self.masses[..., 0]).sum(axis=2)
            spread = np.maximum(((values - by_center[..., None]) ** 2 * self.masses[..., 0]).sum(axis=2), 0)
            gradients = np.hstack([total[:, :1] * own, total[:, 1:], total[:, :1] * stages, slopes[..., 0]])
            parts.append((by_center @ self.weights, gradients, spread @ (self.weights**2 / self.sizes)))
        means, gradients, sampling = (np.concatenate(part) for part in zip(*parts, strict=True))
        return covariance.of_means(self.certain + means, gradients, sampling)

    def _offsets(self) -> np.ndarray:
        first = self.terms + self.masses.shape[2] - 1
        stage = self.coefficients[first + self.stage - 1] if self.stage else 0
        return stage + self.coefficients[-len(self.sizes) :, None] + self.points

    def _values(self, index: np.ndarray) -> np.ndarray:
        eta = index[:, None, None] + self._offsets()
        return LINKS[self.link].inverse(np.minimum(eta, 150) if self.link == "log" else eta)
