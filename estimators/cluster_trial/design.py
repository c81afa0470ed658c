"""A trial as cells of a cluster and a period, and how its strata are grouped for the estimate and for the jackknife."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from estimators.core.replicates import Deletions

WEIGHTINGS = ("individual", "cluster")
PERIOD_WEIGHTINGS = (*WEIGHTINGS, "period", "cluster_period")


@dataclass(frozen=True)
class Cells:
    """A parallel trial has one period, and is not ``longitudinal``.

    Attributes
    ----------
    size, mean, arm : ndarray of shape (clusters, periods)
        N, Y and A. A cell with no one in it has size 0. Arm 0 is the control.
    predicted : ndarray of shape (clusters, periods, arms)
        m: the mean over the cell's people of their predictions under each arm.
    stratum : integer ndarray of shape (clusters,)
        Codes below ``strata``.
    seen : boolean ndarray of shape (clusters, periods)
        Whether any outcome was observed. A cell with none has people and predictions, but no Y.
    shift : ndarray of shape (clusters, periods), optional
        What a sensitivity analysis adds to each cell's mean, seen or not.
    """

    size: np.ndarray
    mean: np.ndarray
    arm: np.ndarray
    predicted: np.ndarray
    stratum: np.ndarray
    strata: int
    longitudinal: bool
    seen: np.ndarray | bool = True
    shift: np.ndarray | None = None

    @property
    def arms(self) -> int:
        return self.predicted.shape[2]

    @cached_property
    def member(self) -> np.ndarray:
        """Whether each cell is in each arm."""
        return (self.arm[..., None] == np.arange(self.arms)) & (self.size > 0)[..., None]

    @cached_property
    def observed(self) -> np.ndarray:
        """`member`, for the cells that have a Y."""
        return self.member & np.asarray(self.seen)[..., None]

    @cached_property
    def counts(self) -> np.ndarray:
        """The clusters in each stratum, period and arm."""
        return self._counted(self.member)

    @property
    def clusters_by_arm(self) -> np.ndarray:
        """Those that have a Y."""
        return self.observed.any(axis=1).sum(axis=0)

    @cached_property
    def large(self) -> np.ndarray:
        """By stratum and period, whether each of its arms has two or more clusters with a Y."""
        return ((self._counted(self.observed) > 1) | (self.counts == 0)).all(axis=2) & self.counts.any(axis=2)

    def inverse(self, weighting: str, cells: np.ndarray) -> np.ndarray:
        """w / p for these ``cells``, which are `member` or `observed`, and 0 for the others."""
        share = self._counted(cells) / np.maximum(self.counts.sum(axis=2, keepdims=True), 1)
        return np.divide(
            self.weights(weighting)[..., None], share[self.stratum], out=np.zeros(cells.shape), where=cells
        )

    def _counted(self, cells: np.ndarray) -> np.ndarray:
        result = np.zeros((self.strata, *cells.shape[1:]), dtype=np.intp)
        np.add.at(result, self.stratum, cells)
        return result

    def having(self, arms: np.ndarray) -> np.ndarray:
        """By stratum and period, whether it has all these arms."""
        return np.all(self.counts[..., arms] > 0, axis=2)

    @property
    def comparing(self) -> np.ndarray:
        """By stratum and period, whether it has the control and some other arm."""
        return (self.counts[..., 0] > 0) & self.counts[..., 1:].any(axis=2)

    def only(self, kept: np.ndarray) -> "Cells":
        """With all other cells emptied."""
        return replace(self, size=self.size * kept)

    def take(self, clusters: np.ndarray) -> "Cells":
        return replace(self, **{name: own[clusters] for name, own in self._by_cluster.items()})

    @property
    def _by_cluster(self) -> dict:
        names = ("size", "mean", "arm", "predicted", "stratum", "seen", "shift")
        return {name: getattr(self, name) for name in names if np.ndim(getattr(self, name))}

    def weights(self, weighting: str) -> np.ndarray:
        """w, up to a factor for each period."""
        if weighting == "cluster":
            return self.size / self.size.sum(axis=1, keepdims=True)
        return 1.0 * (self.size > 0) if weighting == "cluster_period" else self.size


@dataclass(frozen=True)
class Grouping:
    """What the jackknife deletes, from cells in which every cluster has someone.

    In a large stratum a replicate deletes one cluster. The others of its arm take up its weight or, where there are
    periods, all the others do. Small strata are deleted whole. A single small stratum has none to share its weight
    with, so for the variance it is pooled with the smallest large one, which errs on the safe side.

    Attributes
    ----------
    alone : boolean ndarray of shape (strata, periods)
        Whether the stratum is a group by itself in the replicates.
    whole : boolean ndarray of shape (strata,)
    pooled : tuple of int
        The two strata that were pooled, if any were.
    """

    deletions: Deletions
    alone: np.ndarray
    whole: np.ndarray
    pooled: tuple[int, ...]

    @classmethod
    def of(cls, cells: Cells) -> "Grouping":
        sizes, alone = np.bincount(cells.stratum, minlength=cells.strata), cells.large.copy()
        large = alone.any(axis=1)
        whole, home, pooled = (sizes > 0) & ~large, np.arange(cells.strata), list[int]()
        if whole.sum() == 1:
            pooled, whole = [int(whole.argmax())], np.zeros_like(whole)
            if large.any():
                pooled.append(int(np.where(large, sizes, np.inf).argmin()))
            alone[pooled], home[pooled] = False, pooled[0]

        key = home[cells.stratum] * cells.arms + (0 if cells.longitudinal else cells.arm[:, 0])
        # Only after pooling can an arm have one cluster, and only an arm that is not being compared.
        key = np.where(np.bincount(key)[key] == 1, key - key % cells.arms, key)
        in_whole = whole[cells.stratum]
        unit = np.where(in_whole, len(key) + cells.stratum, np.arange(len(key)))
        _, first, unit = np.unique(unit, return_index=True, return_inverse=True)
        group = np.unique(np.where(in_whole, -1, key)[first], return_inverse=True)[1]
        return cls(Deletions(unit, group), alone, whole, tuple(pooled) if len(pooled) == 2 else ())

    @cached_property
    def first(self) -> np.ndarray:
        """A cluster of each unit."""
        return np.unique(self.deletions.unit, return_index=True)[1]
