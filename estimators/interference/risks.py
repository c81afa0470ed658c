"""The augmented weighting equation for the three risks: untreated, treated, and under the policy as a whole."""

from dataclasses import dataclass

import numpy as np

from estimators.core.freedom import satterthwaite
from estimators.core.sandwich import Equation
from estimators.core.scores import weighted_means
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


def equation(parts: Contributions, bounded: bool) -> Equation:
    """For the risks, flattened after the first axis: the mean prediction, plus the weighted mean residual.

    ``bounded`` divides the residuals by the total weight, not the number of clusters. Either way, a risk that
    no cluster has weight for is NaN.
    """
    clusters = len(parts.predicted)
    predicted, residual, weight = (x.reshape(clusters, -1) for x in (parts.predicted, parts.residual, parts.weight))
    ones = np.ones_like(weight)
    mean, of_mean = weighted_means(predicted, ones)
    shift, of_shift = weighted_means(residual, weight if bounded else ones * weight.any(axis=0))
    return Equation(
        estimate=mean + shift,
        clusters=clusters,
        scores=lambda _: [of_mean, of_shift],
        freedom=satterthwaite,
        parameters=1,  # each risk is an equation of its own
    )


def half_cluster(parts: Contributions) -> np.ndarray:
    """For each risk, flattened as in `equation`: the influence of half a cluster that lies one SD from the others.

    An effect between two thresholds comes from the clusters between them. If by chance there are none, the scores
    show no error at all. Adding half a cluster there mends that as adding half an event does a table's empty cell,
    and its share of the variance vanishes as clusters grow many.
    """
    outcomes = (parts.predicted + parts.residual).reshape(len(parts.predicted), -1)
    return np.sqrt(0.5) * outcomes.std(axis=0, ddof=1) / len(outcomes)
