"""Each arm's mean, standardised to all the clusters:

    mu_a = sum_i w_i m_ai / sum_i w_i  +  sum_g W_g R_ag

R_ag is the mean of Y_i - m_ai over group g's clusters in arm a, weighted by w_i / p_as, and W_g is the group's share
of sum w_i. A large stratum is a group, and so are all small strata together. With periods, that is worked out in each,
and then pooled. A cluster with no outcome is in the first sum alone.

Every part is a sum over a group's clusters, so a replicate needs only its own group's sums changed.
"""

from functools import cached_property

import numpy as np

from estimators.cluster_trial.design import Cells, Grouping
from estimators.core.freedom import Shares
from estimators.core.groups import summing_matrix

# The sums, each with a value for every arm: of w, w m, w / p, (Y - m) w / p, and the clusters.
# With a shift there are two more: of w / p and of the shift times that, over the clusters with or without a Y.
_WEIGHT, _PREDICTED, _INVERSE, _RESIDUAL, _COUNT = range(5)
_STEP = 1e-20


class ArmMeans:
    """Of the ``wanted`` arms, from cells in which every cluster has someone, and every stratum-period those arms.

    If R is no plain mean, ``deleted`` has its value in each unit's own group and each arm, without that unit. Where
    that is NaN, the plain mean's is used.
    """

    def __init__(
        self, cells: Cells, wanted: np.ndarray, weighting: str, grouping: Grouping, deleted: np.ndarray | None = None
    ) -> None:
        self._cells, self._grouping, self._deleted = cells, grouping, deleted
        self._by_size = weighting in ("individual", "cluster")  # how periods are pooled

        observed, predicted = cells.observed[..., wanted], cells.predicted[..., wanted]
        weight = np.broadcast_to(cells.weights(weighting)[..., None], observed.shape)
        inverse, residual = cells.inverse(weighting, cells.observed)[..., wanted], cells.mean[..., None] - predicted
        parts = [weight, weight * predicted, inverse, inverse * residual, observed]
        if cells.shift is not None:
            assigned = cells.inverse(weighting, cells.member)[..., wanted]
            parts += [assigned, assigned * cells.shift[..., None]]
        self._parts = np.stack(parts, axis=2)

    @cached_property
    def estimate(self) -> np.ndarray:
        total, weight = _standardised(self._group_sums(self._groups(self._cells.large)))
        return self._pooled(total.sum(axis=0), weight.sum(axis=0))

    @cached_property
    def replicates(self) -> np.ndarray:
        """A row of means for each unit deleted."""
        deletions = self._grouping.deletions
        count = deletions.sizes[deletions.group, None, None, None]
        peers = _summed(deletions.group, self._units)[deletions.group]
        change = count / (count - 1) * (peers - self._units) - peers
        if self._deleted is not None:
            exact = self._deleted[:, None] * (self._own_sums + change)[:, :, _INVERSE] - self._own_sums[:, :, _RESIDUAL]
            change[:, :, _RESIDUAL] = np.where(np.isnan(exact), change[:, :, _RESIDUAL], exact)
        return self._changed_by(change)

    @cached_property
    def influence(self) -> np.ndarray:
        """The derivative in each unit's weight, by one complex step, less its mean among the unit's peers."""
        slopes, deletions = self._changed_by(1j * _STEP * self._units).imag / _STEP, self._grouping.deletions
        return slopes - (_summed(deletions.group, slopes) / deletions.sizes[:, None])[deletions.group]

    @property
    def leverage(self) -> np.ndarray:
        """Each unit's share of its group's weight in each arm, averaged over periods."""
        weight = self._own_sums[:, :, _WEIGHT]
        return (self._unit_shares * weight).sum(axis=1) / weight.sum(axis=1)

    @property
    def shares(self) -> Shares:
        """For the degrees of freedom of a trial with one period."""
        deletions, own = self._grouping.deletions, self._own_sums[:, 0]
        squares = _summed(deletions.unit, self._parts[:, 0, _INVERSE] ** 2) / own[:, _INVERSE] ** 2
        group_share = own[:, _WEIGHT] / self._parts[:, 0, _WEIGHT].sum(axis=0)
        return Shares(deletions.group, self._unit_shares[:, 0], squares, group_share)

    @cached_property
    def _units(self) -> np.ndarray:
        return _summed(self._grouping.deletions.unit, self._parts)

    @cached_property
    def _sums(self) -> np.ndarray:
        return self._group_sums(self._groups(self._grouping.alone))

    @cached_property
    def _own_sums(self) -> np.ndarray:
        """Those of each unit's own group, in each period."""
        group = self._groups(self._grouping.alone)[self._grouping.first]
        return self._sums[group, np.arange(group.shape[1])]

    @property
    def _unit_shares(self) -> np.ndarray:
        whole = self._own_sums[:, :, _INVERSE]
        return self._units[:, :, _INVERSE] / np.where(whole > 0, whole, 1)

    def _groups(self, alone: np.ndarray) -> np.ndarray:
        """Each cell's group. The small strata's comes last."""
        stratum = self._cells.stratum
        return np.where(alone[stratum], stratum[:, None], self._cells.strata)

    def _group_sums(self, group: np.ndarray) -> np.ndarray:
        periods, groups = group.shape[1], self._cells.strata + 1
        codes, shape = (group * periods + np.arange(periods)).ravel(), self._parts.shape[2:]
        return _summed(codes, self._parts.reshape(-1, *shape), groups * periods).reshape(groups, periods, *shape)

    def _changed_by(self, change: np.ndarray) -> np.ndarray:
        """The means, for each unit, after this change to the sums of its group."""
        total, weight = (values.sum(axis=0) for values in _standardised(self._sums))
        old_total, old_weight = _standardised(self._own_sums)
        new_total, new_weight = _standardised(self._own_sums + change)
        return self._pooled(total - old_total + new_total, weight - old_weight + new_weight)

    def _pooled(self, total: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """Over the periods, which are the last axis but one. A replicate may have lost some, or all."""
        compared = weight.real > 1e-12 * self._parts[:, :, _WEIGHT].sum(axis=0)
        means = total / np.where(compared, weight, 1)
        period_weight = compared * (weight if self._by_size else 1)
        with np.errstate(invalid="ignore"):
            return (period_weight * means).sum(axis=-2) / period_weight.sum(axis=-2)


def _standardised(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A group's part of mu_a times sum w, and its part of sum w. Both are 0 if it lacks an arm."""
    weight, predicted, inverse, residual, count, *shifted = np.moveaxis(sums, -2, 0)
    complete = (count.real > 1e-6).all(axis=-1, keepdims=True)
    mean_residual = residual / np.where(complete, inverse, 1)
    if shifted:
        mean_residual = mean_residual + shifted[1] / np.where(complete, shifted[0], 1)
    return complete * (predicted + weight * mean_residual), complete * weight


def _summed(codes: np.ndarray, values: np.ndarray, count: int | None = None) -> np.ndarray:
    """Along the first axis."""
    adder = summing_matrix(codes, count or codes.max() + 1)
    return (adder @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])
