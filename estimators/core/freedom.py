"""Degrees of freedom. A method names the rule that suits its design, and never works them out itself.

Bell and McCaffrey's for a regression are with the fits that need them, in `fixed_effects`.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from estimators.core.groups import summing_matrix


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
    """For a sum of the means of groups of these ``sizes``, such as two arms' clusters.

    Unless the means' own ``variances`` are given, up to a factor, all the units are taken to have the same one.
    """

    sizes: np.ndarray
    variances: np.ndarray | None = None

    def __call__(self, influence: np.ndarray) -> float:
        variances = 1 / self.sizes if self.variances is None else self.variances
        return float(variances.sum() ** 2 / (variances**2 / (self.sizes - 1)).sum())


@dataclass(frozen=True)
class Shares:
    """How the jackknife's units make up some weighted means. All but ``group`` have shape (units, means).

    Attributes
    ----------
    group : ndarray of shape (units,)
        A mean is a weighted sum of its groups' own means.
    within, squares : ndarray
        The unit's share of its group's mean, and the sum of the squares of its clusters' shares.
    of_group : ndarray
        Its group's share of the whole mean.
    """

    group: np.ndarray
    within: np.ndarray
    squares: np.ndarray
    of_group: np.ndarray


@dataclass(frozen=True)
class BellMcCaffrey:
    """For combinations of means of separate clusters, were all the clusters independent with one variance.

    They are tr(G)^2 / tr(G^2), where G is the covariance of the replicates' departures (Bell and McCaffrey 2002).
    For one mean, unit u departs by k_u (its own mean - its group's), and so G = diag(x) + k b' + b k' within a group.
    """

    shares: Shares
    coefficients: np.ndarray

    def __call__(self, influence: np.ndarray) -> np.ndarray:
        shares, sizes = self.shares, np.bincount(self.shares.group)
        adder, count = summing_matrix(shares.group, len(sizes)), sizes[shares.group, None]
        within = np.where(shares.within > 0, shares.within, np.inf)
        k = shares.of_group * shares.within / np.maximum(1 - shares.within, 1e-12) * np.sqrt((count - 1) / count)
        x = k**2 * shares.squares / within**2
        b = k * ((adder @ shares.squares)[shares.group] / 2 - shares.squares / within)

        def of(coefficients: np.ndarray) -> float:
            used = np.flatnonzero(coefficients)
            own_k, own_b = k[:, used] * coefficients[used], b[:, used] * coefficients[used]
            diagonal, rest = x[:, used] @ coefficients[used] ** 2, 2 * (own_k * own_b).sum(axis=1)

            def products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
                return adder @ (first[:, :, None] * second[:, None]).reshape(len(first), -1)

            low_rank = products(own_k, own_k) * products(own_b, own_b) + products(own_k, own_b) * products(own_b, own_k)
            return (diagonal + rest).sum() ** 2 / (diagonal @ (diagonal + 2 * rest) + 2 * low_rank.sum())

        return np.array([of(own) for own in self.coefficients])


def satterthwaite(influence: np.ndarray) -> np.ndarray:
    """For a sum of squared influences. They fall from one less than the clusters as a few come to dominate."""
    clusters, size = len(influence), np.abs(influence).max(axis=0)
    squares = (influence / np.where(size > 0, size, 1)) ** 2
    twice_squared_sum = 2 * squares.sum(axis=0) ** 2
    variance_of_sum = clusters * squares.var(axis=0)
    most = np.full(influence.shape[1], clusters - 1.0)
    return np.divide(twice_squared_sum, variance_of_sum, out=most, where=twice_squared_sum < most * variance_of_sum)
