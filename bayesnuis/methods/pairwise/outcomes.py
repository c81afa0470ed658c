"""Predicting all of a person's outcomes under each arm, by draws."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesnuis.nuisance.interface import Draws, Examples, Fit, Judged, Learner, Task
from bayesnuis.nuisance.learners.own_model import OwnModel

_DRAWS_FOR_MEANS = 50


@dataclass(frozen=True, kw_only=True)
class JointTask(Task):
    """``outcome`` has shape (people, columns), with NaN where missing. The one regressor is the arm, as 1/2 or -1/2.

    ``events`` maps each column of censored times to its column of events.
    """

    names: tuple[str, ...]
    events: dict[int, int]
    mean_only: bool = False

    def own_arm(self, predictions: np.ndarray) -> np.ndarray:
        """From predictions of shape (people, treated and control, columns)."""
        return np.where(self.observed > 0, predictions[:, 0], predictions[:, 1])

    def columns(self, predictions: np.ndarray) -> dict[str, np.ndarray]:
        result = {"prediction": self.own_arm(predictions)[:, 0]}
        for column, name in enumerate(self.names):
            result |= {f"{name}_if_{arm}": predictions[:, k, column] for k, arm in enumerate(("treated", "control"))}
        return result

    def judged(self, predictions: np.ndarray) -> list[Judged]:
        """Each outcome where it is seen, against its arm's mean."""
        arm, result = (self.observed[:, 0] > 0).astype(np.intp), []
        for name, outcome, predicted in zip(self.names, self.outcome.T, self.own_arm(predictions).T, strict=True):
            seen = np.flatnonzero(~np.isnan(outcome))
            result.append(Judged(name, outcome[seen], predicted[seen], arm[seen], seen))
        return result


class JointLearner(Learner):
    """A `Learner` for a `JointTask`. With ``exact_means``, every draw is the mean."""

    task: JointTask
    exact_means = False

    @abstractmethod
    def draws(self, fit: Fit, rows: np.ndarray, count: int) -> np.ndarray:
        """Of shape (treated and control, columns, draws, people), with separate noise for the two arms."""

    def predict(self, fit: Fit, rows: np.ndarray, treatment: np.ndarray | None = None) -> np.ndarray:
        """The mean of each outcome where it is not missing, of shape (people, treated and control, columns)."""
        draws = self.draws(fit, rows, 1 if self.exact_means else _DRAWS_FOR_MEANS)
        return np.moveaxis(np.nansum(draws, axis=2) / np.maximum((~np.isnan(draws)).sum(axis=2), 1), -1, 0)


class OwnJoint(JointLearner):
    """The user's PyMC model of the outcomes, fitted to the people who have them all."""

    def __init__(self, builder: Callable, task: JointTask) -> None:
        self.task, self._own = task, OwnModel(builder, task.names)

    def fit(self, train: np.ndarray, rng: np.random.Generator) -> Fit:
        return self._own.fit(self._examples(train), rng)

    def draws(self, fit: Fit, rows: np.ndarray, count: int) -> np.ndarray:
        features = pd.concat(
            [self.task.features(rows, np.full((len(rows), 1), arm)) for arm in (1.0, 0.0)], ignore_index=True
        )
        return np.stack(np.split(self._own.draws(fit, features, count), 2, axis=-1))

    def model(self, fit: Fit, train: np.ndarray) -> Any:
        return self._own.model(self._examples(train))

    def posterior(self, fit: Fit, train: np.ndarray) -> Draws:
        return self._own.posterior(fit)

    def _examples(self, train: np.ndarray) -> Examples:
        task = self.task
        rows = train[~np.isnan(task.outcome[train]).any(axis=1)]
        outcome = pd.DataFrame(task.outcome[rows], columns=list(task.names))
        features = task.features(rows, task.observed[rows] + 0.5)
        return Examples(features, outcome if len(task.names) > 1 else task.outcome[rows, 0], task.cluster.take(rows))
