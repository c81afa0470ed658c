"""Treatment policies Q. Each maps a batch's observed treatments and factual law to what the equation needs."""

from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.special import logsumexp, xlogy

from estimators.interference.allocation import FactualLaw, independent_law


@dataclass(frozen=True)
class PolicyTerms:
    """One policy in a batch of clusters.

    Attributes
    ----------
    law : ndarray of shape (clusters, people, 2, people)
        The policy's law plus, if the policy depends on the propensity, the influence of estimating that.
    log_probability : ndarray of shape (clusters,)
        log Q of the observed allocation.
    log_others : ndarray of shape (clusters, people)
        The same with each person's own treatment summed out.
    """

    law: np.ndarray
    log_probability: np.ndarray
    log_others: np.ndarray


def type_b(alpha: float, treated: np.ndarray, factual: FactualLaw) -> PolicyTerms:
    """Everyone is treated independently with probability ``alpha``."""
    clusters, people = treated.shape
    binomial = stats.binom.pmf(np.arange(people), people - 1, alpha)
    total = treated.sum(axis=1)
    others = total[:, None] - treated
    return PolicyTerms(
        np.broadcast_to(np.outer([1 - alpha, alpha], binomial), (clusters, people, 2, people)),
        xlogy(total, alpha) + xlogy(people - total, 1 - alpha),
        xlogy(others, alpha) + xlogy(people - 1 - others, 1 - alpha),
    )


def independent(chances: np.ndarray, treated: np.ndarray) -> PolicyTerms:
    """Everyone is treated independently with their own fixed chance, which may be 0 or 1."""
    own = np.where(treated, chances, 1 - chances)
    logs, zeros = np.log(np.where(own > 0, own, 1)), own == 0
    total, impossible = logs.sum(axis=1, keepdims=True), zeros.sum(axis=1, keepdims=True)
    return PolicyTerms(
        independent_law(chances),
        np.where(impossible, -np.inf, total)[:, 0],
        np.where(impossible - zeros, -np.inf, total - logs),
    )


def cips(delta: float, treated: np.ndarray, factual: FactualLaw) -> PolicyTerms:
    """Everyone is treated independently, with their factual odds multiplied by ``delta``."""
    propensity = np.clip(factual.propensities, 1e-15, 1 - 1e-15)
    scale = delta * propensity + 1 - propensity
    chance = delta * propensity / scale
    # One complex step gives the law and its derivative along the chances' influence function.
    stepped = independent_law(chance + 1e-20j * delta * (treated - propensity) / scale**2)
    own = np.log(np.where(treated, chance, (1 - propensity) / scale))
    total = own.sum(axis=1)
    return PolicyTerms(stepped.real + 1e20 * stepped.imag, total, total[:, None] - own)


def tpb(rho: float, treated: np.ndarray, factual: FactualLaw) -> PolicyTerms:
    """The factual law, given that at least a share ``rho`` of the cluster is treated."""
    people, total = treated.shape[1], treated.sum(axis=1)
    least = int(np.ceil(rho * people - 1e-9))  # 0.55 x 100 is a little over 55 in floating point
    log_allowed = np.where(np.arange(people + 1) >= least, 0, -np.inf)
    log_chance = logsumexp(factual.log_totals + log_allowed, axis=1)
    log_ratio = log_allowed[total] - log_chance
    ratio = np.exp(log_ratio)[:, None]

    law = factual.law((1 - ratio) * np.exp(factual.log_totals + log_allowed - log_chance[:, None]))
    cluster, person = np.indices(treated.shape)
    law[cluster, person, treated.astype(np.intp), total[:, None] - treated] += ratio
    log_probability = factual.log_probability(treated) + log_ratio
    flipped = factual.log_flipped(treated) + log_allowed[total[:, None] + np.where(treated, -1, 1)]
    return PolicyTerms(law, log_probability, np.logaddexp(log_probability[:, None], flipped - log_chance[:, None]))
