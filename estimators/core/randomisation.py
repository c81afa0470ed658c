"""A randomisation test of no effect, and the interval of constant effects that it does not reject.

Under an allocation with treatment x, the statistic for cell values v is the weighted least-squares contrast

    T(v) = x' P v / x' P x,

where P is the working precision W with each stratum's period means projected out. With one period and no strata that
is the difference between the arms' weighted means. Nothing in it depends on the allocation that was drawn.

If treatment adds d to every outcome, then y - d x is the same under all allocations, and so T(y) - d T(x) has an exact
test. That holds after any fixed linear adjustment M of the cells too, with M y and M x in their places.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from estimators.core.groups import summing_matrix

_ENTRIES = 2**22
_TIE = 1e-9
_SHRINKAGE = 3.0  # each slope is shrunk as if by this many clusters for every covariate


@dataclass(frozen=True)
class Contrast:
    """The weights and the adjustment of T.

    Attributes
    ----------
    precision : ndarray of shape (clusters, periods, periods)
        W. It is 0 for a cell with no one in it.
    stratum : integer ndarray of shape (clusters,)
    covariates : ndarray of shape (clusters, columns)
        Those of whole clusters, which M takes out by ridge regression.
    """

    precision: np.ndarray
    stratum: np.ndarray
    covariates: np.ndarray

    def statistics(self, values: np.ndarray, patterns: np.ndarray, allocations: np.ndarray) -> np.ndarray:
        """T(M v), of shape (allocations, kinds), or 0 where an allocation compares nothing.

        ``values`` has shape (kinds, clusters, periods), and ``patterns`` each code's treatment in each period.
        """
        weighted = self.precision @ patterns.T  # W x, for each cluster under each code
        numerators = np.einsum("ipq,kip->iqk", weighted, np.array([self._adjusted(own) for own in values]))
        squares, clusters = np.einsum("ipq,qp->iq", weighted, patterns), np.arange(len(self.stratum))
        found = []
        for some in np.array_split(allocations, 1 + allocations.size * patterns.shape[1] // _ENTRIES):
            chosen = weighted[clusters[:, None], :, some.T]
            totals = (self._adder @ chosen.reshape(len(clusters), -1)).reshape(-1, *chosen.shape[1:])
            whole = squares[clusters, some].sum(axis=1)
            information = whole - (totals @ self._solvers * totals).sum(axis=(0, 2))
            information = np.where(information > 1e-10 * whole, information, np.inf)
            found.append(numerators[clusters, some].sum(axis=1) / information[:, None])
        return np.vstack(found)

    def _centred(self, values: np.ndarray) -> np.ndarray:
        totals = self._adder @ np.einsum("ipq,iq->ip", self.precision, values)
        return values - np.einsum("spq,sq->sp", self._solvers, totals)[self.stratum]

    def _adjusted(self, values: np.ndarray) -> np.ndarray:
        values, unit = self._centred(values), np.ones(values.shape)
        columns = np.array([self._centred(column[:, None] * unit) for column in self.covariates.T])
        weighted = np.einsum("ipq,kiq->kip", self.precision, columns.reshape(-1, *values.shape))
        gram = np.tensordot(weighted, columns.reshape(weighted.shape), axes=([1, 2], [1, 2]))
        usable = np.diag(gram) > 1e-12 * self.precision.sum() * (self.covariates**2).mean(axis=0)
        if not usable.any():
            return values
        gram = gram[np.ix_(usable, usable)]
        penalty = np.diag(np.diag(gram)) * _SHRINKAGE * usable.sum() / len(values)
        slopes = np.linalg.solve(gram + penalty, np.tensordot(weighted[usable], values))
        return values - np.tensordot(slopes, columns[usable], axes=1)

    @cached_property
    def _adder(self) -> sparse.csr_array:
        return summing_matrix(self.stratum, self.stratum.max() + 1)

    @cached_property
    def _solvers(self) -> np.ndarray:
        clusters, periods, _ = self.precision.shape
        totals = (self._adder @ self.precision.reshape(clusters, -1)).reshape(-1, periods, periods)
        return np.linalg.pinv(totals, 1e-12, hermitian=True)


def two_sided(observed: np.ndarray, reference: np.ndarray, alpha: float) -> tuple[float, float, float, float]:
    """The estimate, p-value and limits. Each row is T(y) and T(x); the ``reference`` includes the ``observed`` one."""
    (outcome, slope), (outcomes, slopes) = observed, reference.T
    estimate, slack = outcome / slope, _TIE * np.abs(outcomes).max()
    p_value = (np.abs(outcomes) >= abs(outcome) - slack).mean()

    # An allocation is as extreme as the observed one for every d between these two; for all d, if it is as steep.
    flatter = np.abs(slopes) < abs(slope) * (1 - _TIE)
    ends = [(outcome + sign * outcomes[flatter]) / (slope + sign * slopes[flatter]) for sign in (-1, 1)]
    needed = int(alpha * len(reference) * (1 + 1e-12)) + 1 - int((~flatter).sum())
    if needed < 1:
        return estimate, p_value, -np.inf, np.inf
    return estimate, p_value, np.sort(np.minimum(*ends))[needed - 1], np.sort(np.maximum(*ends))[-needed]
