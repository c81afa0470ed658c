"""A stepped-wedge design as arrays: cells, sequences, and the regressors of each effect structure."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from estimators.core.groups import summing_matrix

EFFECTS = ("constant", "duration", "period", "saturated")


@dataclass(frozen=True)
class Design:
    """Who is seen when, and when they start. Rows are sorted by cluster, then period.

    Attributes
    ----------
    cluster, period : integer ndarrays of shape (rows,)
        Codes from 0, each of which occurs.
    person : integer ndarray of shape (rows,), or None
        Codes from 0 that never recur across clusters.
    steps : ndarray of shape (periods,)
        Each period's place in time. Periods that hold no rows leave gaps.
    starts : ndarray of shape (sequences,)
        The step at which each sequence begins treatment; infinite for never.
    sequence : integer ndarray of shape (clusters,)
    counts : ndarray of shape (sequences,)
        Clusters randomised to each sequence, including any that have no rows here.
    probabilities : ndarray of shape (sequences,), or None
        Known randomisation probabilities, which replace the observed shares.
    effect : one of ``EFFECTS``
    """

    cluster: np.ndarray
    period: np.ndarray
    person: np.ndarray | None
    steps: np.ndarray
    starts: np.ndarray
    sequence: np.ndarray
    counts: np.ndarray
    probabilities: np.ndarray | None
    effect: str

    @property
    def shape(self) -> tuple[int, int]:
        """Clusters and periods."""
        return len(self.sequence), len(self.steps)

    @cached_property
    def cell(self) -> np.ndarray:
        """Each row's position in the flattened (clusters, periods) grid."""
        return self.cluster * len(self.steps) + self.period

    @cached_property
    def sizes(self) -> np.ndarray:
        """Rows in each cell, of shape (clusters, periods)."""
        return np.bincount(self.cell, minlength=self.shape[0] * self.shape[1]).reshape(self.shape)

    @cached_property
    def _adder(self) -> sparse.csr_array:
        rows, edges = len(self.cell), np.concatenate([[0], np.cumsum(self.sizes)])
        return sparse.csr_array((np.ones(rows), np.arange(rows), edges), shape=(self.sizes.size, rows))

    def cell_sums(self, values: np.ndarray) -> np.ndarray:
        """From shape (rows, k) to (clusters, periods, k)."""
        return (self._adder @ values).reshape(*self.shape, -1)

    def cell_means(self, values: np.ndarray) -> np.ndarray:
        """From shape (rows, k) to (clusters, periods, k), with zero in empty cells."""
        return self.cell_sums(values) / np.maximum(self.sizes, 1)[..., None]

    def sequence_sums(self, values: np.ndarray) -> np.ndarray:
        """From shape (clusters, ...) to (sequences, ...)."""
        return (self._sequence_adder @ values.reshape(len(values), -1)).reshape(len(self.starts), *values.shape[1:])

    @cached_property
    def _sequence_adder(self) -> sparse.csr_array:
        return summing_matrix(self.sequence, len(self.starts))

    @cached_property
    def durations(self) -> np.ndarray:
        """Periods of exposure by sequence and period: 1 in the first treated period, 0 before it."""
        return np.maximum(self.steps - self.starts[:, None] + 1, 0).astype(np.intp)

    @cached_property
    def _cell_keys(self) -> np.ndarray:
        """The (period, duration) that names the effect in each sequence and period; -1 where not in use."""
        period = np.broadcast_to(np.arange(len(self.steps)), self.durations.shape)
        unused = np.full(self.durations.shape, -1)
        by_period, by_duration = (self.effect in ("period", "saturated"), self.effect in ("duration", "saturated"))
        return np.stack([period if by_period else unused, self.durations if by_duration else unused], axis=-1)

    @cached_property
    def keys(self) -> np.ndarray:
        """The period and duration of each effect that has a treated row, of shape (effects, 2)."""
        seen = self.sequence_sums(self.sizes) > 0
        return np.unique(self._cell_keys[seen & (self.durations > 0)], axis=0)

    @cached_property
    def indicators(self) -> np.ndarray:
        """H, of shape (sequences, periods, effects): 1 where that effect applies."""
        same = (self._cell_keys[:, :, None, :] == self.keys).all(axis=-1)
        return (same & (self.durations > 0)[..., None]).astype(float)

    def shares(self, without: int | None = None) -> np.ndarray:
        """Each sequence's probability, after leaving out one cluster of sequence ``without``."""
        if self.probabilities is not None:
            return self.probabilities
        counts = self.counts.astype(float)
        if without is not None:
            counts[without] -= 1
        return counts / counts.sum()

    def expected(self, without: int | None = None) -> np.ndarray:
        """The mean of H over the randomisation, of shape (periods, effects)."""
        return np.tensordot(self.shares(without), self.indicators, axes=1)

    def centred(self, without: int | None = None) -> np.ndarray:
        """D = H minus its mean over the randomisation, of shape (sequences, periods, effects)."""
        centred = self.indicators - self.expected(without)
        centred[np.abs(centred) < 1e-12] = 0  # shares that add to 1 only up to rounding
        return centred
