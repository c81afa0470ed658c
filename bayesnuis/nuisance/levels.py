"""Held-out predictions with every fold's fit moved to the same levels.

A fit's level follows its training clusters, so it is low where the held-out ones are high. An estimate that fits those
levels for itself gains nothing from them, and left in, their differences between folds would widen its intervals.
"""

import numpy as np

from bayesnuis.nuisance.crossfit import CrossFit, failing_as
from bayesnuis.nuisance.guards import seeded_globals
from bayesnuis.work import one_thread
from estimators.core.groups import summing_matrix

REFERENCE_ROWS = 2000


def levelled(fitted: CrossFit, block: np.ndarray) -> np.ndarray:
    """A fit's level in a ``block`` is its mean prediction there, over rows that are the same for every fold."""
    task, block = fitted.learner.task, np.unique(block, return_inverse=True)[1]
    order, counts = np.argsort(block, kind="stable"), np.bincount(block)
    each = max(REFERENCE_ROWS // len(counts), 50)
    reference = np.concatenate([thinned(own, each) for own in np.split(order, np.cumsum(counts)[:-1])])
    sizes = np.ones(len(reference)) if task.counted is None else task.counted[1][reference]
    shares = sizes / np.bincount(block[reference], sizes)[block[reference]]
    averager = summing_matrix(block[reference], len(counts), shares)

    result = fitted.predictions.mean(axis=0)
    with failing_as(f"The {task.role} model failed to predict"), one_thread(), seeded_globals([0]):
        for fits, fold in zip(fitted.fits, fitted.folds.of_rows, strict=True):
            levels = np.array([averager @ fitted.learner.predict(fit, reference) for fit in fits])
            result -= (levels - levels.mean(axis=0))[fold, block] / len(fitted.fits)
    return result


def thinned(rows: np.ndarray, most: int) -> np.ndarray:
    """At most that many, evenly spaced."""
    return rows if len(rows) <= most else rows[np.arange(most) * len(rows) // most]
