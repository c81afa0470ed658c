"""Held-out predictions with every fold's fit moved to the same levels.

A fit's level follows its training clusters, so it is low where the held-out ones are high. An estimate that fits those
levels for itself gains nothing from them, and left in, their differences between folds would widen its intervals.
"""

import numpy as np
from scipy import sparse

from bayesnuis.nuisance.crossfit import CrossFit, failing_as
from bayesnuis.nuisance.guards import seeded_globals
from bayesnuis.work import one_thread
from estimators.core.groups import summing_matrix

REFERENCE_ROWS = 2000


def levelled(fitted: CrossFit, block: np.ndarray) -> np.ndarray:
    """Each row's prediction, with every fold's fit at one level in each ``block``."""
    task, block = fitted.learner.task, np.unique(block, return_inverse=True)[1]
    reference, averager = reference_rows(block, None if task.counted is None else task.counted[1])
    result = fitted.predictions.mean(axis=0)
    with failing_as(f"The {task.role} model failed to predict"), one_thread(), seeded_globals([0]):
        for fits, fold in zip(fitted.fits, fitted.folds.of_rows, strict=True):
            levels = np.array([averager @ fitted.learner.predict(fit, reference) for fit in fits])
            result -= (levels - levels.mean(axis=0))[fold, block] / len(fitted.fits)
    return result


def reference_rows(block: np.ndarray, sizes: np.ndarray | None = None) -> tuple[np.ndarray, sparse.csr_array]:
    """The rows at which every fold's fit is compared, and the matrix that averages them in each block."""
    order, counts = np.argsort(block, kind="stable"), np.bincount(block)
    each = max(REFERENCE_ROWS // len(counts), 50)
    reference = np.concatenate([thinned(own, each) for own in np.split(order, np.cumsum(counts)[:-1])])
    sizes = np.ones(len(reference)) if sizes is None else sizes[reference]
    shares = sizes / np.bincount(block[reference], sizes)[block[reference]]
    return reference, summing_matrix(block[reference], len(counts), shares)


def thinned(rows: np.ndarray, most: int) -> np.ndarray:
    """At most that many, evenly spaced."""
    return rows if len(rows) <= most else rows[np.arange(most) * len(rows) // most]
