"""Delete-one-cluster estimates for the jackknife.

Each deletion redoes the sequence shares, the linear adjustment and the QIF weights. Cross-fitted
predictions stay fixed, so no model is refitted.
"""

from collections.abc import Sequence

import numpy as np

from estimators.core.replicates import Track
from estimators.stepped_wedge import moments, qif
from estimators.stepped_wedge.adjustment import Adjustment, AdjustmentFit
from estimators.wedge.design import Design

_ROUNDS = 15
_MAX_ENTRIES = 10**8
_MAX_OPERATIONS = 10**12


def deleted_estimates(
    adjustment: Adjustment,
    bases: Sequence[moments.Basis],
    estimate: np.ndarray,
    track: Track = iter,
) -> np.ndarray:
    """A row of effects per cluster left out, with NaN for those that cannot be estimated without it."""
    design = adjustment.design
    deleted = np.empty((design.shape[0], len(estimate)))
    linear: _LinearMoments | None = None
    for cluster in track(np.argsort(design.sequence, kind="stable").tolist()):
        fit = adjustment.solve(without=cluster)
        effects = fit.effects
        if tuple(bases) != ("independence",):
            if linear is None or linear.sequence != design.sequence[cluster]:
                linear = _LinearMoments(adjustment, bases, int(design.sequence[cluster]))
            effects = linear.solve(cluster, fit, estimate)
        deleted[cluster] = np.where(fit.undetermined, np.nan, effects)
    return deleted


def sole_supports(adjustment: Adjustment) -> dict[int, np.ndarray]:
    """The clusters without which some effects cannot be estimated, each with those effects' positions."""
    design = adjustment.design
    candidates = np.ones(design.shape[0], dtype=bool)
    if adjustment.columns.shape[1] == design.strata + 1:
        # With no covariates, a cluster is dispensable if each of its cells has a twin in its sequence.
        seen = design.sizes > 0
        twins = design.sequence_sums(seen)
        candidates = (seen & (twins[design.sequence] == 1)).any(axis=1)
    lost = {int(i): np.flatnonzero(adjustment.solve(int(i)).undetermined) for i in np.flatnonzero(candidates)}
    return {cluster: effects for cluster, effects in lost.items() if len(effects)}


def affordable(design: Design, bases: Sequence[str], covariates: int) -> bool:
    """Whether the jackknife takes at most about a minute and a gigabyte."""
    if tuple(bases) == ("independence",):
        return True
    clusters, periods = design.shape
    effects = len(design.keys)
    count = effects * len(bases)
    width = count * (periods * (covariates + design.strata) + 1 + effects)
    rows = min(clusters, 2 * width)
    per_deletion = rows * width + _ROUNDS * (rows * count * (count + effects) + 10 * count**3)
    return clusters * width <= _MAX_ENTRIES and clusters * per_deletion <= _MAX_OPERATIONS


class _LinearMoments:
    """Every cluster's moments as a linear function of (1, -coefficients of g, -effects).

    The centred regressors depend on the deleted cluster only through its sequence, so one of these
    serves all the deletions from a sequence.
    """

    def __init__(self, adjustment: Adjustment, bases: Sequence[moments.Basis], sequence: int) -> None:
        design = adjustment.design
        self.sequence, self._single = sequence, len(bases) == 1
        centred = design.centred(without=sequence)[design.sequence]
        parts = np.concatenate([moments.by_period(q, design, centred, adjustment.columns) for q in bases], axis=2)
        clusters, _, count, _ = parts.shape
        self._terms = np.concatenate(
            [
                parts[..., -1].sum(axis=1)[..., None],
                np.swapaxes(parts[..., :-1], 1, 2).reshape(clusters, count, -1),
                moments.slopes(bases, design, centred),
            ],
            axis=2,
        )
        self._total = self._terms.sum(axis=0)
        # A triangular factor has the clusters' cross-product, so a deletion's cost stops growing with them.
        self._compact = self._terms
        if clusters > 2 * self._total.size:
            factor = np.asarray(np.linalg.qr(self._terms.reshape(clusters, -1), mode="r"))
            self._compact = factor.reshape(-1, *self._total.shape)

    def solve(self, without: int, fit: AdjustmentFit, start: np.ndarray) -> np.ndarray:
        known = np.concatenate([[1], -fit.coefficients.ravel()])

        def split(terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return terms[..., : len(known)] @ known, np.ascontiguousarray(terms[..., len(known) :])

        intercept, slope = split(self._total - self._terms[without])
        if self._single:
            effects, _, rank, _ = np.linalg.lstsq(slope, intercept, rcond=1e-10)
            return effects if rank == (~fit.undetermined).sum() else np.full_like(effects, np.nan)
        intercepts, slopes = split(self._compact)
        own_intercept, own_slope = split(self._terms[without])

        def spread(effects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            scores, own = intercepts - slopes @ effects, own_intercept - own_slope @ effects
            product = scores.T @ scores
            return product - np.outer(own, own), np.diag(product)

        return qif.iterate(intercept, slope, spread, start, _ROUNDS, tolerance=1e-8)[0]
