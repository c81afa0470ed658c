"""Unadjusted risks by some times: R_ag is Aalen and Johansen's, with each person weighted by w_i / (N_i p_as).

Each cluster gets the pseudo-value Y_i whose weighted mean has that same value and the same derivatives. The estimate
and its scores then follow as for any outcome, and only the jackknife recomputes the curves.
"""

from dataclasses import replace

import numpy as np

from estimators.cluster_trial.design import Cells, Grouping
from estimators.cluster_trial.means import ArmMeans
from estimators.survival.incidence import Followed, Incidence

# The heaviest units of a curve. Deleting any other changes it by under 1%, so the pseudo-values serve for that.
_RECOMPUTED = 100


class Risks:
    """Of these ``people``, by each of the ``times``; or with ``areas``, their restricted means."""

    def __init__(self, people: Followed, cluster: np.ndarray, times: np.ndarray, areas: bool) -> None:
        self._people, self._cluster, self._times, self._areas = people, cluster, times, areas
        self._known: dict[tuple, tuple[np.ndarray, np.ndarray]] = {}

    def means(
        self, column: int, cells: Cells, clusters: np.ndarray, wanted: np.ndarray, weighting: str, grouping: Grouping
    ) -> ArmMeans:
        """At the time in that ``column``. The rest are the arguments of an `Averager`."""

        def grouped(alone: np.ndarray) -> ArmMeans:
            key = clusters.tobytes(), weighting, alone.tobytes()
            if key not in self._known:
                self._known[key] = self._curves(cells, clusters, weighting, alone, grouping.deletions.unit)
            values, deleted = (own[..., column] for own in self._known[key])
            return ArmMeans(replace(cells, mean=values[:, None]), wanted, weighting, grouping, deleted[:, wanted])

        means = grouped(grouping.alone)
        if grouping.pooled:  # for the variance only
            means.estimate = grouped(cells.large).estimate
        return means

    def _curves(
        self, cells: Cells, clusters: np.ndarray, weighting: str, alone: np.ndarray, unit: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each cluster's pseudo-values, and for each unit and arm, its group's curve without it."""
        rows = np.flatnonzero(np.isin(self._cluster, clusters))
        cluster, arm = np.searchsorted(clusters, self._cluster[rows]), cells.arm[:, 0]
        inverse = cells.inverse(weighting, cells.member).sum(axis=(1, 2))
        curve_of = (np.where(alone[cells.stratum, 0], cells.stratum, cells.strata) * cells.arms + arm)[cluster]
        values = np.zeros((len(clusters), len(self._times)))
        deleted = np.full((unit.max() + 1, cells.arms, len(self._times)), np.nan)
        order = np.argsort(curve_of, kind="stable")
        for inside in np.split(order, np.flatnonzero(np.diff(curve_of[order])) + 1):
            people, (members, member) = self._people.take(rows[inside]), np.unique(cluster[inside], return_inverse=True)
            weights = (inverse[members] / cells.size[members, 0])[member]
            curve, shares = Incidence(people, weights), inverse[members] / inverse[members].sum()
            slopes = np.column_stack([np.bincount(member, curve.slopes(time, self._areas)) for time in self._times])
            values[members] = curve.at(self._times, self._areas) + slopes / shares[:, None]

            units, own = np.unique(unit[members], return_inverse=True)
            for place in np.argsort(-np.bincount(own, shares), kind="stable")[:_RECOMPUTED]:
                without = Incidence(people, weights * (own != place)[member])
                deleted[units[place], arm[members[0]]] = without.at(self._times, self._areas)
        return values, deleted
