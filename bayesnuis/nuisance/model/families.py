"""Outcome families: which one a column has, its link, and its log likelihood."""

from typing import Protocol

import numpy as np
from scipy.special import expit, exprel, gammaln, logit, psi

from bayesnuis.errors import DataError, show

FAMILIES = ("gaussian", "binary", "count")


def family_of(name: str, outcome: np.ndarray, given: str | None) -> str:
    """The family asked for, checked against the column; or, if none was, the one that suits it.

    Whole numbers are counts when they look like counts: skewed to the right, near zero, and not much
    less variable than a Poisson. Scores and blood pressures are better served by the Gaussian model.
    """
    if given == "ordinal":
        raise DataError(
            f'family="ordinal" has no mean to predict for outcome={show(name)}, and serves only pairwise. '
            'Use family="gaussian".'
        )
    outside = {"binary": ~np.isin(outcome, (0, 1)), "count": (outcome < 0) | (outcome % 1 != 0)}
    if given in outside and outside[given].any():
        allowed = "0 and 1" if given == "binary" else "whole numbers from 0"
        raise DataError(
            f"outcome={show(name)} holds {show(float(outcome[outside[given]][0]))}, but family={show(given)} "
            f'takes only {allowed}. Recode the column, or use family="gaussian".'
        )
    if given is not None:
        return given
    if not outside["binary"].any():
        return "binary"
    mean, variance = outcome.mean(), outcome.var()
    like_counts = ((outcome - mean) ** 3).mean() > 0 and variance >= 0.7 * mean and mean**2 <= 25 * variance
    return "count" if like_counts and not outside["count"].any() else "gaussian"


def standardisation(family: str, outcome: np.ndarray) -> tuple[float, float]:
    """The centre and spread that take the standardised predictor, on which priors are set, to the link scale."""
    if family == "gaussian":
        return float(outcome.mean()), float(outcome.std()) if np.ptp(outcome) > 0 else 1.0
    if family not in FAMILIES:
        return 0.0, 1.0
    mean = (outcome.sum() + 0.5) / (len(outcome) + 1)
    return float(logit(mean) if family == "binary" else np.log(mean)), 1.0


class Likelihood(Protocol):
    """A likelihood that is log-concave in the linear predictor. Rows run along the last axis."""

    def log(self, eta: np.ndarray, dispersion: float) -> np.ndarray: ...

    def slopes(self, eta: np.ndarray, dispersion: float) -> tuple[np.ndarray, np.ndarray]:
        """The first derivative, and minus the second."""


class Bernoulli:
    """With the logit link. It has no dispersion."""

    def __init__(self, outcome: np.ndarray) -> None:
        self._outcome = outcome

    def log(self, eta: np.ndarray, dispersion: float) -> np.ndarray:
        return self._outcome * eta - _softplus(eta)

    def slopes(self, eta: np.ndarray, dispersion: float) -> tuple[np.ndarray, np.ndarray]:
        chance = expit(eta)
        return self._outcome - chance, chance * (1 - chance)


class Binomial:
    """Successes out of trials, with the logit link. Neither need be whole, and a row may have no trials."""

    def __init__(self, outcome: np.ndarray, trials: np.ndarray) -> None:
        self._outcome, self._trials = outcome, trials

    def log(self, eta: np.ndarray, dispersion: float) -> np.ndarray:
        return self._outcome * eta - self._trials * _softplus(eta)

    def slopes(self, eta: np.ndarray, dispersion: float) -> tuple[np.ndarray, np.ndarray]:
        chance = expit(eta)
        return self._outcome - self._trials * chance, self._trials * chance * (1 - chance)


class Poisson:
    """Cases in an exposure, with the log link: the likelihood of a constant hazard."""

    def __init__(self, outcome: np.ndarray, exposure: np.ndarray) -> None:
        self._outcome, self._exposure = outcome, exposure

    def log(self, eta: np.ndarray, dispersion: float) -> np.ndarray:
        return self._outcome * eta - self._exposure * np.exp(np.minimum(eta, 200))

    def slopes(self, eta: np.ndarray, dispersion: float) -> tuple[np.ndarray, np.ndarray]:
        expected = self._exposure * np.exp(np.minimum(eta, 200))
        return self._outcome - expected, expected


class ComplementaryLogLog:
    """Whether someone at risk is a case at one instant, under proportional hazards."""

    def __init__(self, outcome: np.ndarray, at_risk: np.ndarray) -> None:
        self._cases, self._at_risk = np.flatnonzero(outcome), at_risk

    def log(self, eta: np.ndarray, dispersion: float) -> np.ndarray:
        result = -self._at_risk * np.exp(np.clip(eta, -200, 200))
        result[self._cases] = np.log(-np.expm1(result[self._cases]))
        return result

    def slopes(self, eta: np.ndarray, dispersion: float) -> tuple[np.ndarray, np.ndarray]:
        curvature = self._at_risk * np.exp(np.clip(eta, -200, 200))
        slope, hazard = -curvature, curvature[self._cases]
        slope[self._cases] = share = 1 / exprel(np.minimum(hazard, 500))
        curvature[self._cases] = share * np.maximum(hazard + share - 1, 0)
        return slope, curvature


# These families take an exposure for each row, and are approximated by Laplace's method.
EXPOSED: dict[str, type] = {"binomial": Binomial, "poisson": Poisson, "cloglog": ComplementaryLogLog}


class NegativeBinomial:
    """With the log link. The variance is mean + (dispersion x mean)^2, so dispersion 0 is the Poisson."""

    def __init__(self, outcome: np.ndarray) -> None:
        self._outcome = outcome
        self._values, self._position = np.unique(outcome, return_inverse=True)

    def log(self, eta: np.ndarray, dispersion: float) -> np.ndarray:
        alpha = shape_of(dispersion)
        odds = eta - np.log(alpha)
        constant = (gammaln(self._values + alpha) - gammaln(alpha))[self._position]
        return constant + self._outcome * odds - (self._outcome + alpha) * _softplus(odds)

    def slopes(self, eta: np.ndarray, dispersion: float) -> tuple[np.ndarray, np.ndarray]:
        alpha = shape_of(dispersion)
        share = expit(eta - np.log(alpha))
        expected = (self._outcome + alpha) * share
        return self._outcome - expected, expected * (1 - share)

    def dispersion_slope(self, eta: np.ndarray, dispersion: float) -> float:
        """The derivative of the total log likelihood in the log of the dispersion."""
        alpha = shape_of(dispersion)
        odds = eta - np.log(alpha)
        digammas = (psi(self._values + alpha) - psi(alpha))[self._position]
        by_alpha = digammas - _softplus(odds) + ((self._outcome + alpha) * expit(odds) - self._outcome) / alpha
        return float(by_alpha.sum()) * -2 * (dispersion * alpha) ** 2


# Added to a squared residual scale, so that a perfect fit still has a proper posterior.
VARIANCE_FLOOR = 1e-6


def shape_of(dispersion: float) -> float:
    """The negative binomial's alpha."""
    return 1 / (dispersion**2 + VARIANCE_FLOOR)


def _softplus(x: np.ndarray) -> np.ndarray:
    return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))
