"""The Bayesian model of a continuous, binary or count outcome."""

from dataclasses import dataclass, replace

import numpy as np

from bayesnuis.errors import DataError, show
from bayesnuis.nuisance.interface import Fit, Task
from bayesnuis.nuisance.learners.regression import Regression
from bayesnuis.nuisance.model.families import family_of
from bayesnuis.nuisance.model.hierarchy import Hierarchy
from bayesnuis.nuisance.model.settings import Bayes
from bayesnuis.nuisance.sampling.posterior import Posterior
from bayesnuis.nuisance.sampling.trace import FromParts, SampledPart
from estimators.core.links import LINKS

MODEL_NAMES = {"gaussian": "Gaussian", "binary": "logistic", "count": "negative binomial"}
# By what the events are out of: the family, its link, and the family that predicts as it does.
_COUNTED = {"trials": ("binomial", "logit", "binary"), "exposure": ("poisson", "log", "count")}
_NAMES = MODEL_NAMES | {"binomial": "binomial", "poisson": "Poisson"}


@dataclass(frozen=True)
class State:
    family: str
    posterior: Posterior
    offset: float
    spread: float
    limits: tuple[float, float]


class BayesLearner(FromParts):
    """`Bayes` bound to a task."""

    def __init__(self, settings: Bayes, task: Task) -> None:
        self._family = settings._family_of(task.name, [task.name])
        self._counted = None if self._family == "gaussian" else task.counted
        if self._counted is None:
            family_of(task.name, task.outcome, self._family)
        elif self._family not in (None, _COUNTED[self._counted[0]][2]):
            raise DataError(f"family={show(self._family)} does not suit {self._counted[0]}. Leave it out.")
        self.task, self.regression = task, Regression(settings, task)

    def fit(self, train: np.ndarray, rng: np.random.Generator) -> Fit:
        model = self.hierarchy(train)
        posterior = self.regression.sample(model, rng)
        low, high = model.outcome.min(), model.outcome.max()
        limits = (2 * low - high, 2 * high - low) if model.family == "gaussian" else (0, max(high, 1))
        family = model.family
        if self._counted is not None:
            family, limits = _COUNTED[self._counted[0]][2], (0, self.task.outcome[train].max())
        return Fit(
            State(family, posterior, model.offset + float(model.known), model.standardisation[1], limits),
            f"a Bayesian hierarchical {_NAMES[model.family]} model with {self.regression.terms}",
            posterior.diagnostics,
        )

    def predict(self, fit: Fit, rows: np.ndarray, treatment: np.ndarray | None = None) -> np.ndarray:
        state: State = fit.state
        matrix = self.regression.matrix(rows, treatment)
        mean = state.spread * state.posterior.mixture.predict(state.family, matrix, state.offset)
        # A spline at an outlying covariate can run far past anything observed, and would swamp the estimate.
        return np.clip(mean, *state.limits)

    def parts(self, fit: Fit, train: np.ndarray) -> list[SampledPart]:
        return [SampledPart("", self.hierarchy(train), self.regression.labels(train), fit.state.posterior)]

    def hierarchy(self, train: np.ndarray) -> Hierarchy:
        """The model of the rows at positions ``train``. Even its family is chosen from their outcomes alone."""
        task = self.task
        matrix = self.regression.matrix(train, task.observed[train])
        if self._counted is None:
            family = family_of(task.name, task.outcome[train], self._family)
            return self.regression.hierarchy(family, task.outcome[train], matrix, train)
        (family, link, _), sizes = _COUNTED[self._counted[0]], self._counted[1][train]
        events = np.round(task.outcome[train] * sizes, 8)
        overall = (events.sum() + 0.5) / (sizes.sum() + (link == "logit"))
        model = self.regression.hierarchy(family, events, matrix, train)
        return replace(model, exposure=sizes, known=float(LINKS[link].forward(np.array(overall))))
