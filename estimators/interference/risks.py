"""The augmented weighting equation for the three risks: untreated, treated, and under the policy as a whole."""

from dataclasses import dataclass, replace

import numpy as np

from estimators.core.inference import Inference
from estimators.core.sandwich import effective_df, weighted_means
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
    fixed = (policy.law.sum(axis=2)[:, :, None, None] @ risks).sum(axis=1)[:, :, 0]
    free = policy.law.reshape(len(risks), 1, -1) @ risks.reshape(len(risks), -1, risks.shape[-1])
    predicted = np.concatenate([fixed, free], axis=1) / people

    cluster, person = np.indices(treated.shape)
    own = treated.astype(np.intp)
    residuals = outcomes - risks[cluster, person, own, own.sum(axis=1, keepdims=True) - own]
    weights = person_weights(policy, log_factual, treated)
    residual = weights @ residuals
    return Contributions(predicted, residual, np.broadcast_to(weights.sum(axis=2, keepdims=True), residual.shape))


def person_weights(policy: PolicyTerms, log_factual: np.ndarray, treated: np.ndarray) -> np.ndarray:
    """Of shape (clusters, 3, people), divided by the cluster's size."""
    others = np.exp(policy.log_others - log_factual[:, None])
    whole = np.broadcast_to(np.exp(policy.log_probability - log_factual)[:, None], treated.shape)
    return np.stack([others * ~treated, others * treated, whole], axis=1) / treated.shape[1]


def estimate(parts: Contributions, bounded: bool, correction: str) -> Inference:
    """The risks from all clusters' contributions, flattened after the first axis.

    ``bounded`` divides the residuals by the total weight, not the number of clusters. Either way, a risk that
    no cluster has weight for is NaN.
    """
    clusters = len(parts.predicted)
    predicted, residual, weight = (x.reshape(clusters, -1) for x in (parts.predicted, parts.residual, parts.weight))
    ones = np.ones_like(weight)
    mean = weighted_means(predicted, ones, correction)
    shift = weighted_means(residual, weight if bounded else ones * weight.any(axis=0), correction)
    return with_df(Inference(mean.estimate + shift.estimate, mean.influence + shift.influence, mean.df), correction)


def differences(risks: Inference, plus: np.ndarray, minus: np.ndarray, correction: str) -> Inference:
    """Each risk at ``plus`` less the one at ``minus``, or less nothing where that is -1."""
    first, second, used = risks.take(plus), risks.take(minus), minus >= 0
    change = first.estimate - np.where(used, second.estimate, 0)
    influence = first.influence - np.where(used, second.influence, 0)
    # Two policies can be the same in effect, and rounding error over rounding error is no test statistic.
    same = (np.abs(change) + np.abs(influence).sum(axis=0)) < 1e-10 * np.abs(first.estimate)
    return with_df(Inference(np.where(same, 0, change), np.where(same, 0, influence), first.df), correction)


def with_df(inference: Inference, correction: str) -> Inference:
    """Under a leverage correction, the degrees of freedom fall as a few clusters come to dominate."""
    return inference if correction in ("none", "df") else replace(inference, df=effective_df(inference.influence))
