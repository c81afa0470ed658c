"""The law of a cluster's treatments: each person's chance, and the spread of the intercept that they share."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayesnuis.nuisance.choice import Choice
from bayesnuis.nuisance.interface import Diagnostics, Draws, Fit, Learner, Task
from bayesnuis.nuisance.learners.bayes import BayesLearner
from bayesnuis.nuisance.model.settings import Bayes
from bayesnuis.nuisance.sampling.trace import SampledPart

_LEAST_CHANCE = 1e-6  # a tree may predict exactly 0 or 1, which has no log odds


class PropensityLearner(Learner):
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
        learner, own = self._bayesian(fit)
        return learner.model(own, train)

    def posterior(self, fit: Fit, train: np.ndarray) -> Draws:
        learner, own = self._bayesian(fit)
        return learner.posterior(own, train)

    def parts(self, fit: Fit, train: np.ndarray) -> list[SampledPart]:
        return self._bayes.parts(fit.state[0], train) if self._chances is None else []

    def _bayesian(self, fit: Fit) -> tuple[Learner, Fit]:
        """The model of the chances if that has a posterior, and otherwise the one of the spread."""
        own = self._chances is not None and fit.state[1].diagnostics.sampler is not None
        return (self._chances or self._bayes, fit.state[1]) if own else (self._bayes, fit.state[0])


def bind_propensity(choice: Choice, task: Task) -> PropensityLearner:
    if not isinstance(choice.settings, Bayes):
        return PropensityLearner(Bayes(), task, choice.bind(task))
    if choice.name == "bayes":
        return PropensityLearner(choice.settings, task)
    binary = replace(choice, settings=replace(choice.settings, family="binary"))
    return PropensityLearner(choice.settings, task, binary.bind(task))
