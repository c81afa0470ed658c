"""A stepped-wedge design as arrays: cells, sequences, and the regressors of each effect structure."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from estimators.core.groups import summing_matrix
from estimators.core.replicates import Deletions, StratumIntercepts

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
    starts, stratum : ndarrays of shape (sequences,)
        The step at which each sequence begins treatment, infinite for never; and its stratum's code. Every stratum
        has sequences of its own.
    sequence : integer ndarray of shape (clusters,)
    counts : ndarray of shape (sequences,)
        Clusters randomised to each sequence, including any that have no rows here.
    probabilities : ndarray of shape (sequences,), or None
        Known randomisation probabilities, which replace the observed shares.
    effect : one of ``EFFECTS``
    weights : ndarray of shape (rows,), or None
        What each row's outcome is a mean over: people with a 0/1 outcome if ``counted``, and otherwise person-time,
        scaled to average 1.
    transition : int
        How many periods from each start have no rows by design.
    short : int
        If it is not 0, there are only two durations: up to this one, and longer.
    """

    cluster: np.ndarray
    period: np.ndarray
    person: np.ndarray | None
    steps: np.ndarray
    starts: np.ndarray
    stratum: np.ndarray
    sequence: np.ndarray
    counts: np.ndarray
    probabilities: np.ndarray | None
    effect: str
    weights: np.ndarray | None = None
    counted: bool = False
    transition: int = 0
    short: int = 0

    @property
    def shape(self) -> tuple[int, int]:
        """Clusters and periods."""
        return len(self.sequence), len(self.steps)

    @cached_property
    def cell(self) -> np.ndarray:
        """Each row's position in the flattened (clusters, periods) grid."""
        return self.cluster * len(self.steps) + self.period

    @property
    def strata(self) -> int:
        return int(self.stratum.max()) + 1

    @cached_property
    def cluster_stratum(self) -> np.ndarray:
        return self.stratum[self.sequence]

    @cached_property
    def block(self) -> np.ndarray:
        """Each row's position in the flattened (strata, periods) grid."""
        return self.cluster_stratum[self.cluster] * len(self.steps) + self.period

    @cached_property
    def rows(self) -> np.ndarray:
        """Rows in each cell, of shape (clusters, periods)."""
        return np.bincount(self.cell, minlength=self.shape[0] * self.shape[1]).reshape(self.shape)

    @cached_property
    def sizes(self) -> np.ndarray:
        """The weight in each cell."""
        if self.weights is None:
            return self.rows
        return np.bincount(self.cell, self.weights, self.rows.size).reshape(self.shape)

    @cached_property
    def divisors(self) -> np.ndarray:
        """``sizes``, with 1 for an empty cell."""
        return np.where(self.sizes > 0, self.sizes, 1)

    @property
    def people(self) -> np.ndarray:
        """Separate observations in each cell."""
        return self.sizes.astype(np.int64) if self.counted else self.rows

    def weighted(self, values: np.ndarray) -> np.ndarray:
        """Each row's values times its weight."""
        return values if self.weights is None else (values.T * self.weights).T

    def scatter(self, outcome: np.ndarray) -> np.ndarray:
        """The sum of squares that each row's people have about its mean."""
        return self.weighted(outcome * (1 - outcome)) if self.counted else np.zeros(len(outcome))

    def by_row(self, values: np.ndarray) -> np.ndarray:
        """From shape (clusters, periods, ...) to (rows, ...)."""
        return np.repeat(values.reshape(self.rows.size, *values.shape[2:]), self.rows.ravel(), axis=0)

    @cached_property
    def _adder(self) -> sparse.csr_array:
        rows, edges = len(self.cell), np.concatenate([[0], np.cumsum(self.rows)])
        return sparse.csr_array((self.weighted(np.ones(rows)), np.arange(rows), edges), shape=(self.rows.size, rows))

    def cell_sums(self, values: np.ndarray) -> np.ndarray:
        """Weighted, from shape (rows, k) to (clusters, periods, k)."""
        return (self._adder @ values).reshape(*self.shape, -1)

    def cell_means(self, values: np.ndarray) -> np.ndarray:
        """From shape (rows, k) to (clusters, periods, k), with zero in empty cells."""
        return self.cell_sums(values) / self.divisors[..., None]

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
        durations = np.where(self.durations > self.short, self.short + 1, self.short) if self.short else self.durations
        return np.stack([period if by_period else unused, durations if by_duration else unused], axis=-1)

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

    @cached_property
    def comparisons(self) -> np.ndarray:
        """Each period and effect that occur together in a treated row, of shape (comparisons, 2)."""
        seen = self.sequence_sums(self.sizes) > 0
        return np.argwhere((self.indicators * seen[..., None]).any(axis=0))

    @property
    def comparison_shares(self) -> np.ndarray:
        """Of an average that counts the effects equally, and each effect's periods equally."""
        effect = self.comparisons[:, 1]
        return 1 / (len(self.keys) * np.bincount(effect)[effect])

    def expected(self, values: np.ndarray, without: int | None = None) -> np.ndarray:
        """The mean over each stratum's randomisation, from shape (sequences, periods, k) to (strata, periods, k).

        One cluster of sequence ``without`` is left out, and so is any sequence while it is in transition.
        """
        chances = self.probabilities
        if chances is None:
            chances = self.counts - (np.arange(len(self.counts)) == without)
        in_transition = (self.durations > 0) & (self.durations <= self.transition)
        chances = chances[:, None] * ~in_transition
        adder = summing_matrix(self.stratum, self.strata)
        totals = adder @ chances
        shares = chances / np.where(totals > 0, totals, 1)[self.stratum]
        return (adder @ (shares[..., None] * values).reshape(len(values), -1)).reshape(-1, *values.shape[1:])

    def centred(self, without: int | None = None) -> np.ndarray:
        """D = H minus its mean over the randomisation, of shape (sequences, periods, effects)."""
        centred = self.indicators - self.expected(self.indicators, without)[self.stratum]
        centred[np.abs(centred) < 1e-12] = 0  # shares that add to 1 only up to rounding
        return centred

    def take(self, rows: np.ndarray) -> "Design":
        """These rows, in order, with only the clusters, periods and people that they use."""
        clusters, cluster = np.unique(self.cluster[rows], return_inverse=True)
        periods, period = np.unique(self.period[rows], return_inverse=True)
        return replace(
            self, cluster=cluster, period=period, steps=self.steps[periods], sequence=self.sequence[clusters],
            person=None if self.person is None else np.unique(self.person[rows], return_inverse=True)[1],
            weights=None if self.weights is None else self.weights[rows],
        )  # fmt: skip

    @property
    def deletions(self) -> Deletions:
        """For an estimate that fits intercepts in every stratum."""
        return StratumIntercepts(np.arange(self.shape[0]), self.cluster_stratum)
