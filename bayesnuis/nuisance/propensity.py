"""The law of a cluster's treatments: each person's chance, and the spread of the intercept that they share."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayesnuis.nuisance.bayes import BayesLearner
from bayesnuis.nuisance.interface import Diagnostics, Fit, Learner, Task
from bayesnuis.nuisance.settings import Bayes

_LEAST_CHANCE = 1e-6  # a tree may predict exactly 0 or 1, which has no log odds


class PropensityLearner:
    """The Bayesian logistic model. It always gives the spread; another learner may give the ``chances``."""

    def __init__(self, settings: Bayes, task: Task, chances: Learner | None = None) -> None:
        self.task, self._chances = task, chances
        self._bayes = BayesLearner(replace(settings, family="binary"), task)

    def fit(self, train: np.ndarray, rng: np.random.Generator) -> Fit:
        shared = self._bayes.fit(train, rng)
        own = shared if self._chances is None else self._chances.fit(train, rng)
        diagnostics = shared.diagnostics if own is shared else Diagnostics.worst([shared.diagnostics, own.diagnostics])
        return Fit((shared, own), f"{own.description}, and a cluster intercept", diagnostics)

    def predict(self, fit: Fit, rows: np.ndarray, treatment: np.ndarray | None = None) -> np.ndarray:
        """With the intercept integrated out."""
        return np.clip((self._chances or self._bayes).predict(fit.state[1], rows), _LEAST_CHANCE, 1 - _LEAST_CHANCE)

    def sigma(self, fit: Fit) -> float:
        """The root of the intercept's posterior mean variance."""
        mixture = fit.state[0].state.posterior.mixture
        return float(np.sqrt(mixture.weights @ mixture.variances))

    def model(self, fit: Fit, train: np.ndarray) -> Any:
        return self._bayes.model(fit.state[0], train)

    def posterior(self, fit: Fit, train: np.ndarray) -> Any:
        return self._bayes.posterior(fit.state[0], train)
