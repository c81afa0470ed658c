"""Laws of a cluster's treatments: independent ones, and the logistic model with a cluster intercept."""

from functools import cached_property

import numpy as np
from scipy.special import expit, logsumexp


def independent_law(chances: np.ndarray) -> np.ndarray:
    """The law when people are treated independently. ``chances`` may be complex, for a complex-step derivative."""
    clusters, people = chances.shape
    total = np.zeros((clusters, people + 1), dtype=chances.dtype)
    total[:, 0] = 1
    for chance in chances.T[..., None]:
        total[:, 1:] = total[:, 1:] * (1 - chance) + total[:, :-1] * chance
        total[:, :1] *= 1 - chance

    # total(k) = (1 - q) others(k) + q others(k - 1). Solving upwards is stable while the second term is the
    # smaller, and downwards after that; either direction alone explodes in large clusters.
    others = np.zeros((people, clusters, people), dtype=chances.dtype)
    solved = np.zeros(others.shape, dtype=bool)
    stable, carried = chances.real < 1, np.zeros_like(chances)
    for k in range(people):
        stable = solved[k] = stable & (carried.real <= total[:, k, None].real / 2)
        np.divide(total[:, k, None] - carried, 1 - chances, out=others[k], where=stable)
        carried = chances * others[k]
    carried = np.zeros_like(chances)
    for k in reversed(range(people)):
        np.divide(total[:, k + 1, None] - carried, chances, out=others[k], where=~solved[k])
        carried = (1 - chances) * others[k]
    return np.stack([1 - chances, chances], axis=-1)[..., None] * np.moveaxis(others, 0, -1)[:, :, None]


class FactualLaw:
    """H: people are treated independently with log odds ``eta`` plus a shared normal intercept, integrated out.

    Under the logit link, who is treated given how many are does not depend on the intercept. So one integral
    per possible total gives everything.

    Parameters
    ----------
    eta : ndarray of shape (clusters, people)
    sigma : float
        The intercept's standard deviation; 0 for independence.
    """

    def __init__(self, eta: np.ndarray, sigma: float) -> None:
        self._eta = eta
        nodes, log_weights = _intercept_grid(eta, sigma)
        base = np.column_stack([-np.logaddexp(0, eta + node).sum(axis=1) for node in nodes]) + log_weights
        self._log_integral = np.column_stack([logsumexp(base + s * nodes, axis=1) for s in range(eta.shape[1] + 1)])

    def log_probability(self, treated: np.ndarray) -> np.ndarray:
        """log H of each cluster's allocation."""
        total = treated.sum(axis=1, keepdims=True)
        return (treated * self._eta).sum(axis=1) + np.take_along_axis(self._log_integral, total, axis=1)[:, 0]

    def log_flipped(self, treated: np.ndarray) -> np.ndarray:
        """log H of the allocation with each person's treatment reversed in turn."""
        change = np.where(treated, -1, 1)
        linear = (treated * self._eta).sum(axis=1, keepdims=True) + change * self._eta
        return linear + np.take_along_axis(self._log_integral, treated.sum(axis=1, keepdims=True) + change, axis=1)

    @cached_property
    def log_totals(self) -> np.ndarray:
        """The log probability of each number treated, of shape (clusters, people + 1)."""
        return self._log_symmetric + self._log_integral

    @cached_property
    def given_total(self) -> np.ndarray:
        """The chance of each own treatment and number of others, given the total that they imply."""
        clusters, people = self._eta.shape
        ratios = np.exp(self._eta - np.diff(self._log_symmetric, axis=1).T[..., None])
        # With u(s) the chance of being treated when s are, u(s) = ratio(s) (1 - u(s - 1)). Again each direction
        # is stable only on its own side of one half.
        untreated, treated = np.ones((2, people + 1, clusters, people))
        treated[0], untreated[people] = 0, 0
        solved, stable = np.zeros(treated.shape, dtype=bool), np.ones((clusters, people), dtype=bool)
        for s in range(1, people):
            treated[s] = np.minimum(ratios[s - 1] * untreated[s - 1], 1)
            untreated[s] = 1 - treated[s]
            stable = solved[s] = stable & (treated[s] <= 0.5)
        for s in reversed(range(1, people)):
            np.divide(treated[s + 1], ratios[s], out=untreated[s], where=~solved[s])
            np.subtract(1, untreated[s], out=treated[s], where=~solved[s])
        return np.moveaxis(np.stack([untreated[:-1], treated[1:]]), (0, 1), (2, 3))

    def law(self, totals: np.ndarray | None = None) -> np.ndarray:
        """The law under H or, given other probabilities of each total, under H reweighted to them."""
        totals = np.exp(self.log_totals) if totals is None else totals
        return self.given_total * np.stack([totals[:, :-1], totals[:, 1:]], axis=1)[:, None]

    @cached_property
    def propensities(self) -> np.ndarray:
        """Each person's chance of treatment, averaged over the intercept."""
        return self.law()[:, :, 1].sum(axis=-1)

    @cached_property
    def _log_symmetric(self) -> np.ndarray:
        """Logarithms of the elementary symmetric sums of the odds."""
        result = np.full(self._log_integral.shape, -np.inf)
        result[:, 0] = 0
        for log_odds in self._eta.T[..., None]:
            result[:, 1:] = np.logaddexp(result[:, 1:], result[:, :-1] + log_odds)
        return result


def _intercept_grid(eta: np.ndarray, sigma: float) -> tuple[np.ndarray, np.ndarray]:
    """An even grid past the intercept's modes when nobody and everybody is treated, with its log weights.

    In a large cluster the integrand is far narrower than the prior, which a fixed Gauss-Hermite rule misses.
    """
    if sigma == 0:
        return np.zeros(1), np.zeros(1)
    people = eta.shape[1]
    totals = np.array([[0], [people]])
    low, high = np.full((2, len(eta)), -people * sigma**2), np.full((2, len(eta)), people * sigma**2)
    for _ in range(20):
        middle = (low + high) / 2
        rising = totals - expit(eta + middle[..., None]).sum(axis=-1) > middle / sigma**2
        low, high = np.where(rising, middle, low), np.where(rising, high, middle)
    step = min(0.5, 0.9 / np.sqrt(sigma**-2 + people / 4))
    nodes = np.arange(low.min() - 7 * sigma, high.max() + 7 * sigma + step, step)
    return nodes, np.log(step / (sigma * np.sqrt(2 * np.pi))) - (nodes / sigma) ** 2 / 2
