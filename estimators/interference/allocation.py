"""Laws of a cluster's treatments: independent ones, and the logistic model with a cluster intercept."""

from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import expit, logit, logsumexp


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
    sigma : float, or ndarray of shape (clusters,)
        The intercept's standard deviation: positive, or 0 throughout for independence.
    """

    def __init__(self, eta: np.ndarray, sigma: float | np.ndarray) -> None:
        self._eta = eta
        nodes, log_weights = _intercept_grid(eta, np.broadcast_to(sigma, len(eta)))
        base = np.column_stack([-np.logaddexp(0, eta + node[:, None]).sum(axis=1) for node in nodes.T]) + log_weights
        totals = np.arange(eta.shape[1] + 1)[:, None]
        blocks = np.array_split(totals, 1 + len(totals) * nodes.size // 2**22)
        self._log_integral = np.hstack([logsumexp(base[:, None] + s * nodes[:, None], axis=2) for s in blocks])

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

    def spread_of_totals(self, treated: np.ndarray) -> np.ndarray:
        """For each cluster: its total's squared deviation over its variance, and that ratio's own variance."""
        chances, totals = np.exp(self.log_totals), np.arange(self._eta.shape[1] + 1)
        squares = (totals - (chances @ totals)[:, None]) ** 2
        squares /= np.maximum((chances * squares).sum(axis=1, keepdims=True), 1e-12)
        observed = np.take_along_axis(squares, treated.sum(axis=1, keepdims=True), axis=1)[:, 0]
        return np.column_stack([observed, (chances * squares**2).sum(axis=1) - 1])

    @cached_property
    def _log_symmetric(self) -> np.ndarray:
        """Logarithms of the elementary symmetric sums of the odds."""
        result = np.full(self._log_integral.shape, -np.inf)
        result[:, 0] = 0
        for log_odds in self._eta.T[..., None]:
            result[:, 1:] = np.logaddexp(result[:, 1:], result[:, :-1] + log_odds)
        return result


def conditional_log_odds(propensity: np.ndarray, sigma: float) -> np.ndarray:
    """The log odds at a zero intercept that give these chances once the intercept is integrated out."""
    if sigma == 0:
        return logit(propensity)
    normal = np.linspace(-8, 8, int(32 * max(sigma, 1)) + 1)
    weights = np.exp(-(normal**2) / 2)
    eta = np.linspace(-40 - 8 * sigma, 0, 801)
    log_odds = logit(expit(eta[:, None] + sigma * normal) @ weights / weights.sum())
    target = logit(propensity)
    return -np.sign(target) * CubicSpline(log_odds, eta)(-np.abs(target))


def _intercept_grid(eta: np.ndarray, sigma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each cluster, an even grid past the modes when nobody and everybody is treated, and its log weights.

    In a large cluster the integrand is far narrower than the prior, which a fixed Gauss-Hermite rule misses.
    """
    if not sigma.any():
        return np.zeros((len(eta), 1)), np.zeros((len(eta), 1))
    people = eta.shape[1]
    totals = np.array([[0], [people]])
    high = np.tile(people * sigma**2, (2, 1))
    low = -high
    for _ in range(20):
        middle = (low + high) / 2
        rising = totals - expit(eta + middle[..., None]).sum(axis=-1) > middle / sigma**2
        low, high = np.where(rising, middle, low), np.where(rising, high, middle)
    first, last = low[0] - 7 * sigma, high[1] + 7 * sigma
    widest = np.minimum(0.5, 0.9 / np.sqrt(1 / sigma**2 + people / 4))
    nodes = np.linspace(first, last, int(((last - first) / widest).max()) + 2, axis=1)
    step, sigma = nodes[:, 1:2] - nodes[:, :1], sigma[:, None]
    return nodes, np.log(step / (sigma * np.sqrt(2 * np.pi))) - (nodes / sigma) ** 2 / 2
