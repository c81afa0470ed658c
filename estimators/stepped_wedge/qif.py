"""Quadratic inference functions for moments that are linear in the effects: psi_i = a_i - B_i b."""

from collections.abc import Callable

import numpy as np

from estimators.core.linalg import pseudo_inverse

Spread = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def weight_matrix(spread: np.ndarray, size: np.ndarray) -> np.ndarray:
    """W, a generalised inverse of the moments' cross-product C, which is often exactly singular.

    ``size`` is the diagonal of C before any cluster was subtracted from it. A moment that is zero up
    to rounding is dropped: scaling it to norm 1 would turn rounding into data.
    """
    diagonal = np.diag(spread)
    live = (diagonal > 1e-18 * diagonal.max()) & (diagonal > 1e-12 * size)
    return pseudo_inverse(spread, np.where(live, diagonal, 0))[0]


def iterate(
    intercept: np.ndarray, slope: np.ndarray, spread: Spread, start: np.ndarray, rounds: int, tolerance: float
) -> tuple[np.ndarray, bool]:
    """Repeat b <- (G'WG)^-1 G'W sum(a), with W at the current b.

    Parameters
    ----------
    intercept, slope : ndarrays of shapes (moments,) and (moments, effects)
        The sums over clusters of a and B.
    spread : function of the effects
        Returns the two arguments of `weight_matrix`.
    tolerance : float
        The last step allowed, in standard errors.

    Returns
    -------
    The estimate, and whether it settled.
    """
    effects = start
    for done in range(rounds):
        weighted = slope.T @ weight_matrix(*spread(effects))
        gradient = weighted @ (intercept - slope @ effects)
        step = pseudo_inverse(weighted @ slope)[0] @ gradient
        # Half steps have the same fixed point, and break the rare two-cycle.
        effects = effects + (step if done < 100 else step / 2)
        if step @ gradient <= tolerance**2:
            return effects, True
    return effects, False


def combination(moments: np.ndarray, slopes: np.ndarray, westgate: bool) -> np.ndarray:
    """A, of shape (effects, moments): the estimate's error is A times the sum of the moments.

    With ``westgate`` it allows for W having been computed at the estimate (Westgate 2012).

    Parameters
    ----------
    moments : ndarray of shape (clusters, moments)
        psi at the estimate.
    slopes : ndarray of shape (clusters, moments, effects)
    """
    spread, slope = moments.T @ moments, slopes.sum(axis=0)
    weight = weight_matrix(spread, np.diag(spread))
    combine = pseudo_inverse(slope.T @ weight @ slope)[0] @ slope.T @ weight
    if not westgate:
        return combine
    pull = weight @ moments.sum(axis=0)
    change = np.tensordot(moments @ pull, slopes, axes=1) + moments.T @ (pull @ slopes)
    return combine + combine @ change @ combine
