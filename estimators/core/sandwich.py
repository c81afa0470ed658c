"""The sandwich covariance and its small-sample corrections, taking clusters as the independent units."""

import numpy as np

from estimators.core.inference import Inference
from estimators.core.linalg import inverse

LEVERAGE_CORRECTIONS = ("kauermann_carroll", "mancl_derouen")


def sandwich(
    estimate: np.ndarray,
    scores: np.ndarray,
    bread: np.ndarray,
    correction: str = "none",
    shares: np.ndarray | None = None,
) -> Inference:
    """Inference for the root of a sum of cluster scores.

    Parameters
    ----------
    estimate : ndarray of shape (terms,)
    scores : ndarray of shape (clusters, terms)
        Each cluster's estimating function at the solution.
    bread : ndarray of shape (terms, terms)
        Minus its derivative, summed over clusters: a row per equation and a column per term.
        It need not be symmetric.
    correction : {"none", "df", "kauermann_carroll", "mancl_derouen"}
        ``"none"`` has normal quantiles. ``"df"`` scales the covariance by I / (I - terms), with
        t(I - terms). The other two undo each cluster's leverage, to the power 1/2 (Kauermann and
        Carroll 2001) or 1 (Mancl and DeRouen 2001), with t(I - 1).
    shares : ndarray of shape (clusters, terms, terms), optional
        Each cluster's share of the bread, which the leverage corrections need.

    Raises
    ------
    SingularError
        If the bread is singular.

    Examples
    --------
    >>> sandwich(np.zeros(1), np.array([[-1.0], [1.0]]), np.array([[2.0]])).covariance
    array([[0.5]])
    """
    clusters, terms = scores.shape
    solver = inverse(bread)
    influence = scores @ solver.T
    df: float
    if correction == "none":
        df = np.inf
    elif correction == "df":
        df = clusters - terms
        influence = influence * (np.sqrt(clusters / df) if df > 0 else np.nan)
    elif correction in LEVERAGE_CORRECTIONS and shares is not None:
        df = clusters - 1
        influence = _undo_leverage(influence, solver @ shares, root=correction == "kauermann_carroll")
    else:
        raise ValueError(f"cannot apply correction {correction!r}")
    return Inference(estimate, influence, np.full(terms, float(df)))


def weighted_means(totals: np.ndarray, weights: np.ndarray, correction: str) -> Inference:
    """`sandwich` for many separate equations, each the sum over clusters of total - weight x mean.

    Both arrays have shape (clusters, terms). Under Mancl and DeRouen's correction a cluster's influence is
    exactly the change on deleting it. A term with no weight is NaN.
    """
    clusters, bread = len(totals), weights.sum(axis=0)
    bread = np.where(bread > 0, bread, np.nan)
    estimate = totals.sum(axis=0) / bread
    influence = (totals - weights * estimate) / bread
    if correction == "df":
        influence *= np.sqrt(clusters / (clusters - 1))
    elif correction != "none":
        rest = 1 - weights / bread
        influence /= np.where(rest > 1e-12, rest, np.nan) ** (0.5 if correction == "kauermann_carroll" else 1)
    return Inference(estimate, influence, np.full(len(estimate), np.inf if correction == "none" else clusters - 1.0))


def effective_df(influence: np.ndarray) -> np.ndarray:
    """Satterthwaite's degrees of freedom for a sum of squared influences, at most one less than the clusters."""
    size = np.abs(influence).max(axis=0)
    clusters, squares = len(influence), (influence / np.where(size > 0, size, 1)) ** 2
    spread, twice_squared = clusters * squares.var(axis=0), 2 * squares.sum(axis=0) ** 2
    limit = np.full(influence.shape[1], clusters - 1.0)
    return np.divide(twice_squared, spread, out=limit, where=twice_squared < limit * spread)


def jackknife(estimate: np.ndarray, deleted: np.ndarray) -> Inference:
    """The delete-one-cluster jackknife with t(I - 1), centred on the full-sample estimate.

    ``deleted`` has a row of estimates per cluster left out, with NaN where a term is lost with it.
    """
    clusters = len(deleted)
    influence = np.sqrt((clusters - 1) / clusters) * (deleted.mean(axis=0) - deleted)
    return Inference(estimate, influence, np.full(len(estimate), clusters - 1.0))


def _undo_leverage(influence: np.ndarray, leverage: np.ndarray, root: bool) -> np.ndarray:
    """Multiply each cluster's influence by (1 - leverage)^-1, or by its principal square root."""
    remainder = np.eye(influence.shape[1]) - leverage
    values = np.linalg.eigvals(remainder)
    real = np.abs(values.imag) < 1e-10
    broken = (real & ((values.real if root else np.abs(values)) < 1e-9)).any(axis=1)
    result = influence.copy()
    sound = remainder[~broken]
    sound = _square_root(sound) if root else sound
    result[~broken] = np.linalg.solve(sound, influence[~broken, :, None])[..., 0]
    for cluster in np.flatnonzero(broken):
        result[cluster] = _undo_full_leverage(influence[cluster], remainder[cluster], root)
    return result


def _undo_full_leverage(influence: np.ndarray, remainder: np.ndarray, root: bool) -> np.ndarray:
    """For a cluster that alone determines some direction: NaN for the terms in it, the usual for the rest."""
    values, vectors = np.linalg.eig(remainder)
    lost = (np.abs(values.imag) < 1e-10) & ((values.real if root else np.abs(values)) < 1e-9)
    factor = np.where(lost, 1, values).astype(complex) ** (-0.5 if root else -1.0)
    result = (vectors @ (factor * (np.linalg.pinv(vectors) @ influence))).real
    return np.where((np.abs(vectors[:, lost]) > 1e-6).any(axis=1), np.nan, result)


def _square_root(matrices: np.ndarray) -> np.ndarray:
    """Principal roots by the Denman-Beavers iteration, which needs neither symmetry nor distinct eigenvalues."""
    root, inverse_root = matrices, np.broadcast_to(np.eye(matrices.shape[-1]), matrices.shape)
    for _ in range(60):
        previous = root
        root, inverse_root = ((root + np.linalg.inv(inverse_root)) / 2, (inverse_root + np.linalg.inv(root)) / 2)
        if np.allclose(root, previous, rtol=1e-10, atol=1e-13):
            break
    return root
