"""The ensemble that stacks boosted trees and a forest with the Bayesian model."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.optimize import nnls

from bayesnuis.errors import FitError
from bayesnuis.nuisance.interface import Fit, Learner, Task
from bayesnuis.nuisance.learners.bayes import BayesLearner
from bayesnuis.nuisance.learners.scikit import ScikitLearner
from bayesnuis.nuisance.model.settings import Bayes
from bayesnuis.nuisance.sampling.trace import FromParts, SampledPart
from estimators.core.folds import balanced_folds

_STACKING_FOLDS = 3
_TREES = 100


class EnsembleLearner(FromParts):
    """The Bayesian model, boosted trees and a forest, weighted by cross-validation within the training clusters."""

    def __init__(self, settings: Bayes, task: Task) -> None:
        self.task, self.bayes = task, BayesLearner(settings, task)
        self._members: list[Learner] = [self.bayes]
        self._members += [ScikitLearner(estimator, task) for estimator in trees(len(task.outcome))]

    def fit(self, train: np.ndarray, rng: np.random.Generator) -> Fit:
        weights = self._weights(train, rng)
        return stacked(weights, [member.fit(train, rng) for member in self._members])

    def predict(self, fit: Fit, rows: np.ndarray, treatment: np.ndarray | None = None) -> np.ndarray:
        members = zip(self._members, *fit.state, strict=True)
        return np.sum([w * member.predict(own, rows, treatment) for member, w, own in members if w > 0], axis=0)

    def parts(self, fit: Fit, train: np.ndarray) -> list[SampledPart]:
        return self.bayes.parts(fit.state[1][0], train)

    def _weights(self, train: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        task = self.task
        errors = np.empty((len(train), len(self._members)))
        for held in inner_folds(task, train, rng):
            for column, member in enumerate(self._members):
                predicted = member.predict(member.fit(train[~held], rng), train[held])
                errors[held, column] = task.outcome[train[held]] - predicted
        if task.blind:
            # Period means and the treatment effect are fitted later, so errors in them should not count.
            later, strata = np.column_stack([np.ones(len(train)), task.observed[train, 0]]), task.strata[train]
            for rows in (strata == code for code in np.unique(strata)):
                errors[rows] -= later[rows] @ np.linalg.lstsq(later[rows], errors[rows], rcond=None)[0]
        return convex_weights(errors)


def trees(rows: int, leaf: int = 5) -> list[Any]:
    """Boosted trees and a forest, for about this many rows."""
    from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor

    share = None if rows <= 50_000 else 50_000 / rows
    return [
        HistGradientBoostingRegressor(max_iter=_TREES, max_leaf_nodes=15, early_stopping=False),
        RandomForestRegressor(_TREES, min_samples_leaf=leaf, max_features=0.5, max_samples=share),
    ]


def stacked(weights: np.ndarray, fits: list[Fit]) -> Fit:
    """The ensemble's fit, from its members' with the Bayesian one first."""
    description = f"a stack of boosted trees, a random forest and {fits[0].description}"
    return Fit((weights, fits), description, fits[0].diagnostics)


def inner_folds(task: Task, train: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Masks over the training rows that hold out whole clusters, balanced by how much they are treated."""
    clusters, cluster = np.unique(task.cluster.codes[train], return_inverse=True)
    count = min(_STACKING_FOLDS, len(clusters))
    if count < 2:
        raise FitError('The ensemble needs two training clusters in every fold. Use nuisance="bayes".')
    exposure = np.bincount(cluster, (task.observed[train, :1] > 0).any(axis=1)) / np.bincount(cluster)
    fold = balanced_folds(exposure, count, 1, rng)[0][cluster]
    return (fold == k for k in range(count))


def convex_weights(errors: np.ndarray) -> np.ndarray:
    """The weights, not negative and adding to 1, that give the columns the least squared error."""
    # Minimising |Ew|^2 + (1 - sum w)^2 over w >= 0 gives them, up to their total.
    triangle = np.linalg.qr(errors / (np.linalg.norm(errors) or 1), mode="r")
    weights = nnls(np.vstack([triangle, np.ones(errors.shape[1])]), np.eye(len(triangle) + 1)[-1])[0]
    return weights / weights.sum()
