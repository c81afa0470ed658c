"""The identity, log and logit links."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

Function = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, kw_only=True)
class Link:
    """A canonical link, which maps means between ``low`` and ``high`` to the line.

    Attributes
    ----------
    mean : function
        ``inverse`` for use within an iteration: it never overflows, and is as fast as can be.
    slope : function of the mean
        The derivative of the inverse, which is also the family's variance function.
    variance_slope : function of the mean
        The derivative of that in the mean.
    """

    name: str
    low: float
    high: float
    forward: Function
    inverse: Function
    mean: Function
    slope: Function
    variance_slope: Function

    def inside(self, mean: np.ndarray) -> np.ndarray:
        """With NaN in place of any that is outside the link's range."""
        return np.where((mean > self.low) & (mean < self.high), mean, np.nan)

    def __call__(self, mean: np.ndarray) -> np.ndarray:
        return self.forward(self.inside(mean))


def _exp(eta: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.exp(eta)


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
    ),
}
CANONICAL = {"gaussian": LINKS["identity"], "binomial": LINKS["logit"], "poisson": LINKS["log"]}
SCALES = {"difference": LINKS["identity"], "ratio": LINKS["log"], "odds_ratio": LINKS["logit"]}
