"""The augmented weighting equation for the three risks: untreated, treated, and under the policy as a whole."""

from dataclasses import dataclass

import numpy as np

from estimators.core.inference import Inference
from estimators.interference.policies import PolicyTerms

RISKS = ("risk_untreated", "risk_treated", "risk")


@dataclass(frozen=True)
class Contributions:
    """Each cluster's model-based mean P, weighted residual R and weight W, all of shape (clusters, 3, times)."""

    predicted: np.ndarray
    residual: np.ndarray
    weight: np.ndarray


def contributions(
    policy: PolicyTerms, log_factual: np.ndarray, treated: np.ndarray, risks: np.ndarray, outcomes: np.ndarray
) -> Contributions:
    """For a batch of clusters.

    Parameters
    ----------
    log_factual : ndarray of shape (clusters,)
        log H of the observed allocation.
    risks : ndarray of shape (clusters, people, 2, people, times)
        Each person's predicted risk, by own treatment and number of others treated.
    outcomes : ndarray of shape (clusters, people, times)
        Uncensored outcomes, or their stand-ins.
    """
    people = treated.shape[1]
    # Fixing a person's own treatment leaves the others with the policy's marginal law, not a conditional one.
    fixed = np.einsum("ijk,ijakt->iat", policy.law.sum(axis=2), risks)
    predicted = np.concatenate([fixed, np.einsum("ijak,ijakt->it", policy.law, risks)[:, None]], axis=1) / people

    cluster, person = np.indices(treated.shape)
    own = treated.astype(np.intp)
    residuals = outcomes - risks[cluster, person, own, own.sum(axis=1, keepdims=True) - own]
    others = np.exp(policy.log_others - log_factual[:, None])
    whole = np.broadcast_to(np.exp(policy.log_probability - log_factual)[:, None], treated.shape)
    weights = np.stack([others * (1 - own), others * own, whole], axis=1) / people
    residual = weights @ residuals
    return Contributions(predicted, residual, np.broadcast_to(weights.sum(axis=2, keepdims=True), residual.shape))


def estimate(parts: Contributions, bounded: bool, corrected: bool) -> Inference:
    """The risks from all clusters' contributions, flattened after the first axis.

    ``bounded`` divides the residuals by the total weight, not the number of clusters. With ``corrected``, a
    cluster's influence is the exact change on deleting it, and the degrees of freedom fall as a few clusters
    come to dominate. A risk that no cluster has weight for is NaN.
    """
    clusters = len(parts.predicted)
    predicted, residual, weight = (x.reshape(clusters, -1) for x in (parts.predicted, parts.residual, parts.weight))
    weight = weight if bounded else np.ones_like(weight)
    total = weight.sum(axis=0)
    shift = residual.sum(axis=0) / np.where(total > 0, total, np.nan)
    rest = total - corrected * weight
    influence = (predicted - predicted.mean(axis=0)) / (clusters - corrected)
    influence = influence + (residual - weight * shift) / np.where(rest > 0, rest, np.nan)
    df = effective_df(influence) if corrected else np.full(len(total), np.inf)
    return Inference(predicted.mean(axis=0) + shift, influence, df)


def effective_df(influence: np.ndarray) -> np.ndarray:
    """Satterthwaite's degrees of freedom for a sum of squared influences, at most one less than the clusters."""
    clusters, squares = len(influence), influence**2
    spread, twice_squared = clusters * squares.var(axis=0), 2 * squares.sum(axis=0) ** 2
    limit = np.full(influence.shape[1], clusters - 1.0)
    return np.divide(twice_squared, spread, out=limit, where=twice_squared < limit * spread)
