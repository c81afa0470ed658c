"""What a stepped wedge's result keeps for a randomisation test."""

from functools import partial

import numpy as np

from bayesnuis.errors import DataError
from bayesnuis.results.blind import LOST, Rows
from bayesnuis.results.randomisation import Randomised
from bayesnuis.storage.deferred import Deferred
from bayesnuis.wedge.table import Trial
from bayesnuis.work import one_thread

# Fitted variances would depend on the allocation, so the weights use these. Any give an exact test.
_ICC, _ICC_OF_ROWS, _CAC = 0.05, 0.5, 0.8
_BY_DESIGN = (
    "Which cells are observed seems to follow the sequence. The test takes them as fixed whatever the allocation, and "
    "so is not exact."
)


def deferred_cells(trial: Trial, adjusted: bool = True) -> Deferred[Randomised]:
    return Deferred(partial(_randomised, trial, adjusted), ("",))


def _randomised(trial: Trial, adjusted: bool, _: str) -> Randomised:
    design = trial.design
    if design.transition:
        raise DataError(
            "The rows that transition leaves out depend on the allocation, so they cannot be rearranged. Run the "
            "analysis with all the rows and transition=0: the test of no effect is still exact."
        )
    size, covariates = (
        design.weighted(np.ones(len(trial.outcome))),
        trial.covariates.matrix[:, : None if adjusted else 0],
    )
    rows = Rows(trial.outcome, size, design.cluster, design.period, design.shape, covariates).observed()
    with one_thread():
        weights = {"information": _precision(trial, rows), "cluster_period": 1.0 * (rows.sizes > 0)}
        values = dict.fromkeys(weights, rows.means)
    seen = np.unique(np.column_stack([trial.start_codes, design.rows > 0]), axis=0)
    follows = len(seen) == len(np.unique(trial.start_codes)) and len(np.unique(seen[:, 1:], axis=0)) > 2
    return Randomised(
        "effect", trial.cluster.labels.tolist(), design.cluster_stratum, list(trial.arms or (1, 0))[::-1],
        1 * (design.durations > 0)[design.sequence], values, weights, rows.cluster_covariates,
        linear=not trial.kind and not np.isin(rows.outcome, (0, 1)).all(), personal=bool((design.people == 1).any()),
        caveats=(*[LOST] * (not trial.seen.all()), *[_BY_DESIGN] * follows),
    )  # fmt: skip


def _precision(trial: Trial, rows: Rows) -> np.ndarray:
    """Of each cluster's cell means. In a cohort, people's own correlation is learned within cells."""
    icc, same = _ICC if trial.design.people.max() > 1 else _ICC_OF_ROWS, np.eye(rows.shape[1])
    kept = 0.0
    if trial.person is not None:
        person, errors = trial.person.codes[trial.seen], rows.within(rows.adjusted)
        totals, visits, squares = np.bincount(person, errors), np.bincount(person), errors @ errors
        if squares > 0 and visits.max() > 1:
            kept = np.clip((totals @ totals - squares) / (visits @ (visits - 1)) / squares * len(errors), 0, 0.9)
    sizes = rows.sizes
    seen = (sizes > 0)[..., None] & (sizes > 0)[:, None]
    larger = np.where(seen, np.maximum(sizes[..., None], sizes[:, None]), 1)
    covariance = icc * np.where(same, 1, _CAC) + (1 - icc) * np.where(same, 1, kept) / larger
    return seen * np.linalg.inv(np.where(seen, covariance, same))
