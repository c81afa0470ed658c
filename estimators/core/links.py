"""The identity, log and logit links; and the probit and complementary log-log, which are not canonical."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import exp1, expit, logit, ndtr, ndtri, xlog1py

Function = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, kw_only=True)
class Link:
    """A link, which maps means between ``low`` and ``high`` to the line.

    Attributes
    ----------
    mean : function
        ``inverse`` for use within an iteration: it never overflows, and is as fast as can be.
    slope : function of the mean
        The derivative of the inverse. For a canonical link it is also the family's variance function.
    variance_slope : function of the mean
        The derivative of that in the mean.
    integral : function
        Of the inverse.
    """

    name: str
    low: float
    high: float
    forward: Function
    inverse: Function
    mean: Function
    slope: Function
    variance_slope: Function
    integral: Function

    @property
    def bounded(self) -> bool:
        """Whether its means are probabilities."""
        return self.high == 1

    def inside(self, mean: np.ndarray) -> np.ndarray:
        """With NaN in place of any that is outside the link's range."""
        return np.where((mean > self.low) & (mean < self.high), mean, np.nan)

    def __call__(self, mean: np.ndarray) -> np.ndarray:
        return self.forward(self.inside(mean))


def _exp(eta: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.exp(eta)


def _density(eta: np.ndarray) -> np.ndarray:
    return np.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi)


def _risk(log_hazard: np.ndarray) -> np.ndarray:
    return -np.expm1(-_exp(log_hazard))


LINKS = {
    "identity": Link(
        name="identity",
        low=-np.inf,
        high=np.inf,
        forward=np.asarray,
        inverse=np.asarray,
        mean=np.asarray,
        slope=np.ones_like,
        variance_slope=np.zeros_like,
        integral=lambda eta: eta**2 / 2,
    ),
    "log": Link(
        name="log",
        low=0,
        high=np.inf,
        forward=np.log,
        inverse=_exp,
        mean=lambda eta: np.exp(np.minimum(eta, 300)),
        slope=np.asarray,
        variance_slope=np.ones_like,
        integral=_exp,
    ),
    "logit": Link(
        name="logit",
        low=0,
        high=1,
        forward=logit,
        inverse=expit,
        mean=lambda eta: 1 / (1 + np.exp(np.minimum(-eta, 700))),  # several times as fast as expit
        slope=lambda mean: mean * (1 - mean),
        variance_slope=lambda mean: 1 - 2 * mean,
        integral=lambda eta: np.logaddexp(0, eta),
    ),
    "probit": Link(
        name="probit",
        low=0,
        high=1,
        forward=ndtri,
        inverse=ndtr,
        mean=ndtr,
        slope=lambda mean: _density(ndtri(mean)),
        variance_slope=lambda mean: -ndtri(mean),
        integral=lambda eta: eta * ndtr(eta) + _density(eta),
    ),
    "cloglog": Link(
        name="cloglog",
        low=0,
        high=1,
        forward=lambda mean: np.log(-np.log1p(-mean)),
        inverse=_risk,
        mean=_risk,
        slope=lambda mean: -xlog1py(1 - mean, -mean),
        variance_slope=lambda mean: 1 + np.log1p(-mean),
        integral=lambda eta: np.maximum(eta, -700) + exp1(np.exp(np.clip(eta, -700, 700))),
    ),
}
CANONICAL = {"gaussian": LINKS["identity"], "binomial": LINKS["logit"], "poisson": LINKS["log"]}
SCALES = {"difference": LINKS["identity"], "ratio": LINKS["log"], "odds_ratio": LINKS["logit"]}
