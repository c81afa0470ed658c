"""Degrees of freedom. A method names the rule that suits its design, and never works them out itself.

Bell and McCaffrey's, which depend on the contrast, are with the regressions that need them in `fixed_effects`.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np


class Freedom(Protocol):
    """A rule for the jackknife and the leverage corrections."""

    def __call__(self, influence: np.ndarray) -> np.ndarray | float: ...


@dataclass(frozen=True)
class Residual:
    """The number of independent ``units``, less the ``parameters`` fitted to them."""

    units: int
    parameters: int

    def __call__(self, influence: np.ndarray) -> float:
        return float(self.units - self.parameters)


@dataclass(frozen=True)
class Welch:
    """For a comparison of arms of these ``sizes``, in clusters, were their variances equal."""

    sizes: np.ndarray

    def __call__(self, influence: np.ndarray) -> float:
        variances = 1 / self.sizes
        return float(variances.sum() ** 2 / (variances**2 / (self.sizes - 1)).sum())


def satterthwaite(influence: np.ndarray) -> np.ndarray:
    """For a sum of squared influences. They fall from one less than the clusters as a few come to dominate."""
    clusters, size = len(influence), np.abs(influence).max(axis=0)
    squares = (influence / np.where(size > 0, size, 1)) ** 2
    twice_squared_sum = 2 * squares.sum(axis=0) ** 2
    variance_of_sum = clusters * squares.var(axis=0)
    most = np.full(influence.shape[1], clusters - 1.0)
    return np.divide(twice_squared_sum, variance_of_sum, out=most, where=twice_squared_sum < most * variance_of_sum)
