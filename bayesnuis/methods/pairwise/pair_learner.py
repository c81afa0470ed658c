"""BART or a scikit-learn estimator of a pair's score from the two people's covariates, as Chen and Li propose."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError, plain
from bayesnuis.nuisance.interface import Diagnostics, Examples, Fit, Learner, Task
from bayesnuis.nuisance.learners.scikit import adapt
from bayesnuis.tables.folds import Folds
from estimators.pairwise.contrast import Node, is_share, shares
from estimators.pairwise.estimate import Arms

_TRAINING_PAIRS, _PREDICTED_PAIRS, _AT_ONCE = 20_000, 500_000, 2**17
_OPPONENTS = 20


@dataclass(frozen=True, kw_only=True)
class PairTask(Task):
    """``outcome`` is each person's mean score against the other arm, and ``values`` has shape (columns, people)."""

    node: Node
    values: np.ndarray
    arms: Arms

    @property
    def strata(self) -> np.ndarray:
        return self.arms.treated_people.astype(np.intp)


class PairLearner(Learner):
    """One fit for wins and one for losses, on a sample of the pairs of a treated and a control person."""

    task: PairTask

    def __init__(self, estimator: Any, task: PairTask) -> None:
        self.task, self._estimator = task, adapt(estimator, task.name, np.zeros(1))
        if self._estimator.classifier and not is_share(task.node):
            raise DataError(
                f"nuisance={type(estimator).__name__}() is a classifier. A difference needs a regressor, as does any "
                "real-valued score."
            )

    def fit(self, train: np.ndarray, rng: np.random.Generator) -> Fit:
        task = self.task
        on, off = train[task.strata[train] == 1], train[task.strata[train] == 0]
        chosen = rng.choice(len(on) * len(off), min(len(on) * len(off), _TRAINING_PAIRS), replace=False)
        first, second = on[chosen // len(off)], off[chosen % len(off)]
        features, scores = (
            self._features(first, second),
            shares(task.node, task.values[:, first], task.values[:, second]),
        )
        # A classifier cannot take a share, but a coin with that chance has the same mean.
        targets = [1.0 * (rng.random(len(s)) < s) if self._estimator.classifier else s for s in scores]
        fits = [self._estimator.fit(Examples(features, target, task.cluster.take(first)), rng) for target in targets]
        opponents = np.array([rng.choice(rows, _OPPONENTS) for rows in (on, off)])
        state, diagnostics = (fits, opponents, int(rng.integers(2**31))), [own.diagnostics for own in fits]
        return Fit(state, f"{fits[0].description} of pairs of people", Diagnostics.worst(diagnostics))

    def predict(self, fit: Fit, rows: np.ndarray, treatment: np.ndarray | None = None) -> np.ndarray:
        """Each person's mean score against some training people of the other arm."""
        treated = self.task.strata[rows].repeat(_OPPONENTS) == 1
        own, others = rows.repeat(_OPPONENTS), fit.state[1][self.task.strata[rows]].ravel()
        scores = self._scores(fit, np.where(treated, own, others), np.where(treated, others, own))
        return np.where(treated, scores[:, 0], scores[:, 1]).reshape(len(rows), _OPPONENTS).mean(axis=1)

    def between(self, fit: Fit, first: np.ndarray, second: np.ndarray, of_all: int) -> np.ndarray:
        """Mean win and loss for some ``of_all`` the ordered pairs of clusters, from an even sample of their people."""
        arms, rng = self.task.arms, np.random.default_rng(fit.state[2])
        shuffled = np.lexsort([rng.random(arms.sizes.sum()), self.task.cluster.codes])
        counts = np.minimum(arms.sizes[first] * arms.sizes[second], max(_PREDICTED_PAIRS // of_all, 1))
        pair = np.arange(len(first)).repeat(counts)
        turn, offsets = (
            np.arange(len(pair)) - (np.cumsum(counts) - counts)[pair],
            rng.integers(2**31, size=(2, len(first))),
        )
        # Stepping through both clusters at once, and slipping after each full cycle, visits every pair once.
        steps = (turn, turn + turn // np.lcm(arms.sizes[first], arms.sizes[second])[pair])
        people = [
            shuffled[arms.starts[side][pair] + (step + offset[pair]) % arms.sizes[side][pair]]
            for side, step, offset in zip((first, second), steps, offsets, strict=True)
        ]
        return np.add.reduceat(self._scores(fit, *people), np.cumsum(counts) - counts) / counts[:, None]

    def _scores(self, fit: Fit, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        def blocks() -> Iterator[np.ndarray]:
            for start in range(0, len(first), _AT_ONCE):
                features = self._features(first[start : start + _AT_ONCE], second[start : start + _AT_ONCE])
                yield np.column_stack([self._estimator.predict(own, features) for own in fit.state[0]])

        return np.vstack([np.empty((0, 2)), *blocks()])

    def _features(self, first: np.ndarray, second: np.ndarray) -> pd.DataFrame:
        matrix, names = self.task.covariates.matrix, self.task.covariates.names
        columns = [f"{name} ({side})" for side in ("treated", "control", "difference") for name in names]
        return pd.DataFrame(np.hstack([matrix[first], matrix[second], matrix[first] - matrix[second]]), columns=columns)


@dataclass(frozen=True)
class PairedFolds(Folds):
    """A fit for every two folds, leaving both out. The first ``labels`` are the folds that pair with themselves."""

    pairs: tuple[tuple[int, int], ...] = ()

    @classmethod
    def of(cls, folds: Folds) -> "PairedFolds":
        others = list(combinations(range(len(folds.labels)), 2))
        labels = [*folds.labels, *(f"{plain(folds.labels[a])} and {plain(folds.labels[b])}" for a, b in others)]
        return cls(folds.of_rows, labels, pairs=(*((k, k) for k in range(len(folds.labels))), *others))

    def training(self, repeat: int, fold: int) -> np.ndarray:
        return np.flatnonzero(~np.isin(self.of_rows[repeat], self.pairs[fold]) | (len(self.labels) == 1))
