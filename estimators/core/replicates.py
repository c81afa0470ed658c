"""The jackknife: which clusters each replicate deletes, how it reweights the rest, and what the replicates imply."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from estimators.core.groups import summing_matrix

Track = Callable[[Sequence[int]], Iterable[int]]  # wraps a loop over clusters, as a progress bar does


@dataclass(frozen=True)
class Deletions:
    """Each replicate deletes one unit, and shares its weight among the other units of its group.

    Attributes
    ----------
    unit : integer ndarray of shape (clusters,)
        Codes from 0. The clusters of a unit, such as a matched pair, are deleted together.
    group : integer ndarray of shape (units,)
        Codes from 0, such as a stratum's. Every group has at least two units.
    """

    unit: np.ndarray
    group: np.ndarray

    @classmethod
    def one_at_a_time(cls, clusters: int) -> "Deletions":
        return cls(np.arange(clusters), np.zeros(clusters, dtype=np.intp))

    @property
    def sizes(self) -> np.ndarray:
        """The units in each group."""
        return np.bincount(self.group)

    def weights(self) -> Iterator[np.ndarray]:
        """For each replicate, a weight per cluster."""
        group_of_cluster, sizes = self.group[self.unit], self.sizes
        for unit, group in enumerate(self.group):
            weights = np.where(group_of_cluster == group, sizes[group] / (sizes[group] - 1), 1.0)
            weights[self.unit == unit] = 0
            yield weights

    def influence(self, replicates: np.ndarray) -> np.ndarray:
        """From a row of estimates per replicate: its departure from its group's mean, times sqrt((n - 1) / n)."""
        sizes = self.sizes[:, None]
        means = summing_matrix(self.group, len(sizes)) @ replicates / sizes
        return np.sqrt((sizes - 1) / sizes)[self.group] * (means[self.group] - replicates)


class StratumIntercepts(Deletions):
    """For a regression with intercepts in each group, from which clusters are deleted with no reweighting.

    Deleting one of a group's n moves those intercepts too, which inflates its departure by n / (n - 1), where the root
    of that is due. Departures are from the mean of all replicates: a pair's two are the same, since either undoes it.
    """

    def influence(self, replicates: np.ndarray) -> np.ndarray:
        sizes = self.sizes[self.group, None]
        return np.sqrt((sizes - 1) / sizes) * (replicates.mean(axis=0) - replicates)
