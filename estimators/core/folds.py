"""Folds of whole clusters."""

import numpy as np


def balanced_folds(strata: np.ndarray, folds: int, repeats: int, rng: np.random.Generator) -> np.ndarray:
    """Assign clusters to folds, evenly overall and within each stratum (a sequence or an arm).

    Parameters
    ----------
    strata : ndarray of shape (clusters,)

    Returns
    -------
    ndarray of shape (repeats, clusters)
        Fold numbers from 0. Sizes differ by at most one, overall and within each stratum.
    """
    assignment = np.empty((repeats, len(strata)), dtype=np.intp)
    for split in assignment:
        # Dealing the shuffled strata out in one run gives both kinds of balance.
        order = np.lexsort((rng.permutation(len(strata)), strata))
        split[order] = rng.permutation(folds)[np.arange(len(strata)) % folds]
    return assignment
