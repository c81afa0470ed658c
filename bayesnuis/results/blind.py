"""Cells' means adjusted for covariates, in a way that no allocation or constant effect can change."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesnuis.nuisance.levels import thinned
from bayesnuis.nuisance.terms import natural_spline, standardise
from estimators.core.groups import summing_matrix

_MOST_ROWS = 100_000
_PENALTIES = np.geomspace(0.1, 1e5, 25)
LOST = (
    "The test uses only the outcomes observed, since the models of the others saw the treatment. It is exact if "
    "treatment changed neither the outcomes nor who was lost."
)


@dataclass(frozen=True)
class Rows:
    """Each row's ``outcome`` is a mean over its ``size``. ``shape`` counts the clusters and periods."""

    outcome: np.ndarray
    size: np.ndarray
    cluster: np.ndarray
    period: np.ndarray
    shape: tuple[int, int]
    covariates: np.ndarray

    def observed(self) -> "Rows":
        seen = ~np.isnan(self.outcome)
        return Rows(
            self.outcome[seen],
            self.size[seen],
            self.cluster[seen],
            self.period[seen],
            self.shape,
            self.covariates[seen],
        )

    @cached_property
    def cell(self) -> np.ndarray:
        return self.cluster * self.shape[1] + self.period

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.cell, self.size, np.prod(self.shape)).reshape(self.shape)

    @cached_property
    def adjusted(self) -> np.ndarray:
        """The outcome, less a ridge regression on splines that is learned from differences within cells alone."""
        rows = thinned(np.arange(len(self.outcome)), _MOST_ROWS)
        varying = [own for own in self.covariates.T if np.ptp(self.within(own)) > 1e-9 * np.ptp(own)]
        if not varying:
            return self.outcome
        columns = [standardise(np.column_stack(varying))]
        for own in (own for own in columns[0].T if len(np.unique(own)) > 2):
            spline = natural_spline("", own)
            columns.append(spline.table[spline.codes] / 2)
        matrix, root = np.hstack(columns), np.sqrt(self.size / self.size.mean())[rows]
        left, values, right = np.linalg.svd(root[:, None] * self.within(matrix)[rows], full_matrices=False)
        target = root * self.within(self.outcome)[rows]
        loadings, kept = left.T @ target, values**2 / (values**2 + _PENALTIES[:, None])
        # Generalised cross-validation, on the degrees of freedom that the cells' own means leave.
        freedom = len(rows) * (1 - (self.sizes > 0).sum() / len(self.outcome)) - kept.sum(axis=1)
        errors = target @ target - (kept * (2 - kept)) @ loadings**2
        penalty = _PENALTIES[np.where(freedom > 0.5, errors / np.maximum(freedom, 0.5) ** 2, np.inf).argmin()]
        return self.outcome - matrix @ (right.T @ (values / (values**2 + penalty) * loadings))

    @property
    def means(self) -> np.ndarray:
        return self._cell_means(self.adjusted).reshape(self.shape)

    @property
    def cluster_covariates(self) -> np.ndarray:
        """Those that are the same throughout each cluster."""
        first = np.zeros(self.shape[0], dtype=np.intp)
        first[self.cluster] = np.arange(len(self.cluster))
        return self.covariates[first][:, (self.covariates == self.covariates[first[self.cluster]]).all(axis=0)]

    def within(self, values: np.ndarray) -> np.ndarray:
        return values - self._cell_means(values)[self.cell]

    def _cell_means(self, values: np.ndarray) -> np.ndarray:
        return summing_matrix(self.cell, self.sizes.size, self.size / self.sizes.ravel()[self.cell]) @ values
