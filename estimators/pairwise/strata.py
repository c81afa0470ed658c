"""Pooling the strata's own estimates, each weighted by its clusters or its people.

In a stratum with two or more clusters of each arm, a replicate deletes one cluster, and the others of its arm take up
its weight. Smaller strata, such as matched pairs, are deleted whole, and the other small ones take up their weight. A
single small stratum has no such peers: its two replicates delete it and double it, which errs on the safe side.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from estimators.core.freedom import Welch
from estimators.core.groups import summing_matrix
from estimators.core.replicates import Deletions
from estimators.core.sandwich import Equation
from estimators.core.scores import DenseScores
from estimators.pairwise.estimate import Arms


def is_small(arms: Arms) -> bool:
    return bool(np.bincount(arms.treated, minlength=2).min() < 2)


@dataclass(frozen=True)
class Pooled:
    """``equations`` are those of `pair_equation`, one for each stratum's ``arms``.

    Its replicates and scores run over the clusters of the large strata, and then over the small strata.
    """

    equations: Sequence[Equation]
    arms: Sequence[Arms]

    @cached_property
    def shares(self) -> np.ndarray:
        """Of shape (strata, terms)."""
        totals = np.array([own.masses.sum(axis=0) for own in self.arms]).repeat(2, axis=1)
        return totals / totals.sum(axis=0)

    @cached_property
    def estimate(self) -> np.ndarray:
        return (self.shares * [own.estimate for own in self.equations]).sum(axis=0)

    @cached_property
    def group(self) -> np.ndarray:
        """For each replicate."""
        arms = [2 * place + self.arms[stratum].treated for place, stratum in enumerate(self._large)]
        whole = np.full(len(self._small) + (len(self._small) == 1), 2 * len(self._large))
        return np.concatenate([*arms, whole])

    def equation(self) -> Equation:
        units = len(self.group)
        return Equation(
            estimate=self.estimate,
            clusters=units,
            scores=lambda _: [DenseScores(self._influence(), bread=np.eye(len(self.estimate)))],
            deletions=Deletions(np.arange(units), self.group),
            deleted=self._deleted,
            freedom=self._freedom(),
            parameters=len(self.estimate) + max(self.group.max() - 1, 0),
            sample_variance=True,
        )

    @cached_property
    def _small(self) -> list[int]:
        return [stratum for stratum, own in enumerate(self.arms) if is_small(own)]

    @cached_property
    def _large(self) -> list[int]:
        return [stratum for stratum, own in enumerate(self.arms) if not is_small(own)]

    @cached_property
    def _gaps(self) -> np.ndarray:
        """Each stratum's estimate less the pooled one."""
        return np.array([own.estimate for own in self.equations]) - self.estimate

    def _cluster_shares(self, stratum: int) -> tuple[np.ndarray, np.ndarray]:
        """Each cluster's share of all the weight less its arm's mean share, and the number in that arm."""
        arms = self.arms[stratum]
        shares = self.shares[stratum] * (arms.masses / arms.masses.sum(axis=0)).repeat(2, axis=1)
        arm, counts = arms.treated.astype(np.intp), np.bincount(arms.treated)[:, None]
        return shares - (summing_matrix(arm, 2) @ shares / counts)[arm], counts[arm]

    def _deleted(self) -> np.ndarray:
        moves = []
        for stratum in self._large:
            own, (excess, count) = self.equations[stratum], self._cluster_shares(stratum)
            assert own.deleted is not None
            added = -excess * count / (count - 1)  # to the stratum's share
            shift = (self.shares[stratum] + added) * (own.deleted() - own.estimate) + added * self._gaps[stratum]
            moves.append(shift / (1 + added))
        if count_small := len(self._small):
            factors = np.array([[0.0], [2.0]])
            if count_small > 1:
                factors = (1 - np.eye(count_small)) * count_small / (count_small - 1)
            shares, gaps = self.shares[self._small], self._gaps[self._small]
            moves.append((factors - 1) @ (shares * gaps) / (1 + (factors - 1) @ shares))
        return self.estimate + np.vstack(moves)

    def _influence(self) -> np.ndarray:
        parts = []
        for stratum in self._large:
            own = self.equations[stratum]
            assert own.scores is not None
            within = own.scores(False)[0].influence(0)
            parts.append(self.shares[stratum] * within + self._cluster_shares(stratum)[0] * self._gaps[stratum])
        if self._small:
            whole = self.shares[self._small] * self._gaps[self._small]
            parts.append(whole - whole.mean(axis=0) if len(whole) > 1 else np.vstack([whole, -whole]) / np.sqrt(2))
        return np.vstack(parts)

    def _freedom(self) -> Welch:
        by_arm = [self.shares[stratum, 0] ** 2 / np.bincount(own.treated) for stratum, own in enumerate(self.arms)]
        variances = [variance for stratum in self._large for variance in by_arm[stratum]]
        variances += [sum(by_arm[stratum].sum() for stratum in self._small)] if self._small else []
        return Welch(np.bincount(self.group), np.array(variances))
