"""Means under each saturation of a two-stage randomisation (Hudgens and Halloran 2008).

Clusters are drawn to a saturation, and then people within them. So a cluster's treated people stand for all its people
when treated, and a saturation's clusters stand for all clusters. Predictions only adjust for chance imbalance.
"""

import numpy as np

from estimators.core.groups import summing_matrix
from estimators.interference.risks import Contributions


def saturation_contributions(
    cluster: np.ndarray,
    treated: np.ndarray,
    level: np.ndarray,
    shares: np.ndarray,
    outcomes: np.ndarray,
    predicted: np.ndarray,
) -> Contributions:
    """Each of shape (clusters, saturations, the three `RISKS`, columns).

    Parameters
    ----------
    cluster, treated : ndarray of shape (people,)
    level : integer ndarray of shape (clusters,)
        Each cluster's saturation.
    shares : ndarray of shape (saturations,)
        The usual share treated under each.
    outcomes : ndarray of shape (people, columns)
    predicted : ndarray of shape (people, saturations, 2, columns)
        Under each saturation, untreated and treated.
    """
    clusters, own = np.arange(len(level)), treated.astype(np.intp)
    counts = np.bincount(2 * cluster + own, minlength=2 * len(level)).reshape(-1, 2)
    sizes = counts.sum(axis=1)
    averager = summing_matrix(cluster, len(level), 1 / sizes[cluster])
    by_arm = (averager @ predicted.reshape(len(cluster), -1)).reshape(len(level), *predicted.shape[1:])
    overall = np.einsum("sa,isac->isc", np.column_stack([1 - shares, shares]), by_arm)

    errors = outcomes - predicted[np.arange(len(cluster)), level[cluster], own]
    arm_averager = summing_matrix(2 * cluster + own, 2 * len(level), 1 / counts[cluster, own])
    arm_errors = (arm_averager @ errors).reshape(len(level), 2, -1)
    # The cluster's own mean is that of its two adjusted arms, in the shares that it really had.
    own_mean = np.einsum("ia,iac->ic", counts / sizes[:, None], by_arm[clusters, level] + arm_errors)

    modelled = np.concatenate([by_arm, overall[:, :, None]], axis=2)
    residual, weight = np.zeros((2, *modelled.shape))
    residual[clusters, level] = np.concatenate([arm_errors, (own_mean - overall[clusters, level])[:, None]], axis=1)
    weight[clusters, level] = (np.column_stack([counts, sizes]) > 0)[..., None]
    chance = np.bincount(level)[:, None, None] / len(level)
    return Contributions(modelled, residual / chance, weight / chance)
