"""The identity, log and logit links."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

Function = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Link:
    """``forward`` maps means between ``low`` and ``high`` to the line. ``slope`` is the inverse's, given the mean."""

    forward: Function
    inverse: Function
    slope: Function
    low: float
    high: float


def _exp(eta: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.exp(eta)


LINKS = {
    "identity": Link(np.asarray, np.asarray, np.ones_like, -np.inf, np.inf),
    "log": Link(np.log, _exp, np.asarray, 0, np.inf),
    "logit": Link(logit, expit, lambda mean: mean * (1 - mean), 0, 1),
}
