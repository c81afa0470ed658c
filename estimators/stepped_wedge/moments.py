"""The moment D'SQSr of each working-correlation basis Q (Lyu and Wang, equation 4), in O(rows)."""

from collections.abc import Sequence

import numpy as np

from estimators.core.groups import summing_matrix
from estimators.wedge.design import Design
from estimators.wedge.working import Working

BASES = ("independence", "cluster", "cluster_period", "individual", "ar1", "individual_ar1")
WHOLE = ("exchangeable", "nested")  # working correlations that are estimated, and used alone
Basis = str | Working  # of the latter, Q is the inverse
CLUSTERS_PER_MOMENT = 4
MAX_SLOPE_ENTRIES = 10**8  # clusters x moments x effects: 800 MB


def by_period(basis: Basis, design: Design, centred: np.ndarray, values: np.ndarray) -> np.ndarray:
    """D'SQS times each column of ``values``, split by the period that the values come from.

    Parameters
    ----------
    centred : ndarray of shape (clusters, periods, effects)
    values : ndarray of shape (rows, columns)

    Returns
    -------
    ndarray of shape (clusters, periods, effects, columns)
        Summing over periods gives each cluster's moment with that column as the residual.
    """
    root = np.sqrt(design.sizes)[..., None]
    if basis in ("individual", "individual_ar1"):
        row_root = root.reshape(-1, 1)[design.cell]
        rows = design.weighted(centred[design.cluster, design.period] / row_root)
        loading = _linked_sums(design, rows, adjacent=basis == "individual_ar1") / row_root
        return np.stack([design.cell_sums(loading * column[:, None]) for column in values.T], axis=-1)
    if isinstance(basis, Working):
        divisors = np.sqrt(design.divisors)[..., None]
        loading = basis.precision() @ (centred / divisors) / divisors
    elif basis == "independence":
        loading = centred
    elif basis == "cluster_period":
        loading = root**2 * centred
    elif basis == "cluster":
        loading = root * (root * centred).sum(axis=1, keepdims=True)
    else:
        scaled, adjacent = root * centred, (np.diff(design.steps) == 1)[:, None]
        loading = np.zeros_like(scaled)
        loading[:, 1:] += adjacent * scaled[:, :-1]
        loading[:, :-1] += adjacent * scaled[:, 1:]
        loading *= root
    return loading[..., None] * design.cell_means(values)[:, :, None, :]


def _linked_sums(design: Design, rows: np.ndarray, adjacent: bool) -> np.ndarray:
    """For each row, the sum over that person's rows: all of them, or those in the ``adjacent`` periods."""
    assert design.person is not None
    if not adjacent:
        return (summing_matrix(design.person, int(design.person.max()) + 1) @ rows)[design.person]
    order, result = np.lexsort([design.period, design.person]), np.zeros_like(rows)
    follows = (np.diff(design.person[order]) == 0) & (np.diff(design.steps[design.period[order]]) == 1)
    earlier, later = order[:-1][follows], order[1:][follows]
    result[later] += rows[earlier]
    result[earlier] += rows[later]
    return result


def slopes(bases: Sequence[Basis], design: Design, centred: np.ndarray) -> np.ndarray:
    """B, of shape (clusters, moments, effects): minus the derivative of each cluster's stacked moments."""
    ones = np.ones((len(design.cell), 1))
    effects = centred.shape[-1]
    result = np.empty((len(centred), len(bases) * effects, effects))
    for place, basis in enumerate(bases):
        loading = by_period(basis, design, centred, ones)[..., 0]
        result[:, place * effects : (place + 1) * effects] = np.swapaxes(loading, 1, 2) @ centred
    return result


def intercepts(bases: Sequence[Basis], design: Design, centred: np.ndarray, residual: np.ndarray) -> np.ndarray:
    """a, of shape (clusters, moments): the stacked moments when all effects are zero."""
    return np.hstack([by_period(basis, design, centred, residual[:, None]).sum(axis=(1, 3)) for basis in bases])


def automatic_bases(design: Design) -> tuple[str, ...]:
    """Independence, then each basis that adds something, while there are four clusters to a moment.

    With fewer, estimating the weight matrix costs more precision than the extra moments buy.
    """
    clusters, effects = design.shape[0], len(design.keys)
    chosen = ["independence"]
    for basis in ("cluster", "cluster_period", "individual"):
        moments = effects * (len(chosen) + 1)
        if clusters < CLUSTERS_PER_MOMENT * moments or clusters * moments * effects > MAX_SLOPE_ENTRIES:
            break
        if not _repeats_another(basis, design):
            chosen.append(basis)
    return tuple(chosen)


def _repeats_another(basis: str, design: Design) -> bool:
    filled = design.sizes[design.sizes > 0]
    equal_cells = bool(filled.min() == filled.max())
    if basis == "cluster":
        return len(filled) == design.shape[0]  # one period each: the same as cluster_period
    if basis == "cluster_period":
        return equal_cells
    if design.person is None:
        return True
    people = int(design.person.max()) + 1
    nobody_returns = people == len(design.person)
    equal_closed_cohorts = equal_cells and people == filled[0] * design.shape[0]  # the same as cluster
    return nobody_returns or bool(equal_closed_cohorts)
