"""One link of the chain of outcomes: a model of one column given the earlier ones, and draws from it.

In every method, ``regressors`` has shape (people, draws, columns): the arm, and then the earlier outcomes.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import expit, ndtr, ndtri

from bayesnuis.errors import plain
from bayesnuis.methods.pairwise.layout import LEVEL
from bayesnuis.nuisance.interface import Fit, Task
from bayesnuis.nuisance.learners.bayes import BayesLearner
from bayesnuis.nuisance.learners.curves import SurvivalTask
from bayesnuis.nuisance.learners.ensemble import EnsembleLearner
from bayesnuis.nuisance.learners.hazards import BayesHazard, EnsembleHazard
from bayesnuis.nuisance.model.families import shape_of
from bayesnuis.nuisance.model.settings import Bayes
from bayesnuis.nuisance.sampling.posterior import Posterior, scale_draws
from bayesnuis.nuisance.sampling.trace import SampledPart

_ROWS = 2**18  # predicted at once by an ensemble


def uniforms(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """For each person, one value from each equal slice of 0 to 1, which cuts the noise of a mean over draws."""
    return np.clip((rng.permuted(np.indices(shape)[1], axis=1) + rng.random(shape)) / shape[1], 1e-12, 1 - 1e-12)


@dataclass(frozen=True)
class Fitted:
    """A learner with its fit, and the rows of its task that it saw."""

    learner: Any
    fit: Fit
    train: np.ndarray

    @property
    def stacked(self) -> bool:
        return hasattr(self.learner, "bayes")

    @property
    def bayes(self) -> tuple[Any, Fit]:
        return (self.learner.bayes, self.fit.state[-1][0]) if self.stacked else (self.learner, self.fit)

    def parts(self, prefix: str) -> list[SampledPart]:
        learner, fit = self.bayes
        return [replace(part, prefix=prefix + part.prefix) for part in learner.parts(fit, self.train)]

    def predictor(
        self, posterior: Posterior, rows: np.ndarray, regressors: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Posterior draws of the coefficients, and the design at the arm with the other regressors at zero."""
        arm = np.zeros((len(rows), self.learner.task.treatment.shape[1]))
        arm[:, 0] = regressors[:, 0, 0]
        return posterior.mixture.spread_over(regressors.shape[1]), self.bayes[0].regression.matrix(rows, arm)

    def slopes(self, coefficients: np.ndarray, regressors: np.ndarray) -> np.ndarray:
        """The linear predictor's part from the regressors after the arm, whose columns follow the arm's."""
        return np.einsum("idk,dk->id", regressors[..., 1:], coefficients[:, 2 : 1 + regressors.shape[2]])


class Margin(ABC):
    """``fitted`` holds its regressions, by the prefix of their variables."""

    fitted: dict[str, Fitted]

    @abstractmethod
    def draw(self, rows: np.ndarray, regressors: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Of shape (values, people, draws), for members of new clusters."""


def _fit(settings: Bayes, stack: bool, family: str, task: Task, train: np.ndarray, rng: np.random.Generator) -> Fitted:
    learner = (EnsembleLearner if stack else BayesLearner)(replace(settings, family=family), task)
    return Fitted(learner, learner.fit(train, rng), train)


class _Regressed(Margin):
    """A margin made from one regression."""

    def _keep(self, fitted: Fitted) -> None:
        self.fitted, self._own = {"": fitted}, fitted
        learner, fit = fitted.bayes
        model, self._state = learner.hierarchy(fitted.train), fit.state
        scales = np.concatenate(scale_draws(model, fit.state.posterior.points))
        self._scales = dict(zip(model.scale_priors, scales.T, strict=True))

    def _scale(self, name: str, draws: int) -> np.ndarray:
        return np.resize(self._scales[name], draws)

    def _means(self, rows: np.ndarray, regressors: np.ndarray, effects: np.ndarray | float) -> np.ndarray:
        """Given the clusters' ``effects``, which an ensemble's mean has already averaged over."""
        own, state, (people, draws, width) = self._own, self._state, regressors.shape
        if own.stacked:
            flat, repeated = regressors.reshape(-1, width), rows.repeat(draws)
            blocks = np.array_split(np.arange(len(flat)), 1 + len(flat) // _ROWS)
            means = [own.learner.predict(own.fit, repeated[block], flat[block]) for block in blocks]
            return np.concatenate(means).reshape(people, draws)
        coefficients, matrix = own.predictor(state.posterior, rows, regressors)
        eta = state.offset + matrix @ coefficients.T + own.slopes(coefficients, regressors) + effects
        if state.family == "gaussian":
            return np.clip(state.spread * eta, *state.limits)
        return expit(eta) if state.family == "binary" else np.exp(np.minimum(eta, np.log(10 * state.limits[1])))

    def _effects(self, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        """Only each person's own distribution matters, so each gets a fresh cluster effect."""
        return self._scale("cluster", shape[1]) * ndtri(uniforms(shape[:2], rng))


class Continuous(_Regressed):
    """A Gaussian model of the normal scores. Draws go back through the training values, and so keep their ties."""

    def __init__(self, settings: Bayes, stack: bool, task: Task, train: np.ndarray, rng: np.random.Generator) -> None:
        self._sorted, scores = np.sort(task.outcome[train]), np.zeros(len(task.outcome))
        scores[train] = ndtri((stats.rankdata(task.outcome[train]) - 0.5) / len(train))
        self._keep(_fit(settings, stack, "gaussian", replace(task, outcome=scores), train, rng))

    def draw(self, rows: np.ndarray, regressors: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        draws, count = regressors.shape[1], len(self._sorted)
        spread = self._state.spread * np.hypot(self._scale("cluster", draws), self._scale("residual", draws))
        scores = self._means(rows, regressors, 0) + spread * ndtri(uniforms(regressors.shape[:2], rng))
        if np.diff(self._sorted).all():  # no ties, so the draws should have none either
            inside = np.interp(ndtr(scores) * count - 0.5, np.arange(count), self._sorted)
            return (inside + 1e-6 * np.ptp(self._sorted) * scores)[None]
        return self._sorted[np.minimum(ndtr(scores) * count, count - 1).astype(int)][None]


class Mean(_Regressed):
    """For a difference, which needs only each person's mean."""

    def __init__(
        self, settings: Bayes, stack: bool, family: str, task: Task, train: np.ndarray, rng: np.random.Generator
    ) -> None:
        self._keep(_fit(settings, stack, family, task, train, rng))

    def draw(self, rows: np.ndarray, regressors: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        mean = self._own.learner.predict(self._own.fit, rows, regressors[:, 0])
        return np.broadcast_to(mean[:, None], (1, *regressors.shape[:2]))


class Count(_Regressed):
    def __init__(self, settings: Bayes, stack: bool, task: Task, train: np.ndarray, rng: np.random.Generator) -> None:
        self._keep(_fit(settings, stack, "count", replace(task, outcome=np.nan_to_num(task.outcome)), train, rng))

    def draw(self, rows: np.ndarray, regressors: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        mean = self._means(rows, regressors, self._effects(regressors.shape, rng))
        shape = shape_of(self._scale("dispersion", regressors.shape[1]))  # type: ignore[arg-type]
        return rng.poisson(rng.gamma(shape, mean / shape))[None].astype(float)


class Ordinal(_Regressed):
    """A continuation-ratio model: a logistic regression of going past each level, among those who reach it.

    With two levels it is the ordinary logistic model.
    """

    def __init__(self, settings: Bayes, stack: bool, task: Task, train: np.ndarray, rng: np.random.Generator) -> None:
        self._levels = np.unique(task.outcome[train])
        self._steps = steps = len(self._levels) - 1
        person, step = np.divmod(np.arange(len(task.outcome) * steps), steps)
        indicators = {f"{LEVEL}{plain(level)}": 1.0 * (step == k) for k, level in enumerate(self._levels[:-1].tolist())}
        expanded = replace(
            task,
            outcome=(task.outcome[person] > self._levels[step]).astype(float),
            covariates=task.covariates.take(person),
            cluster=task.cluster.take(person),
            treatment=task.treatment.iloc[person].reset_index(drop=True).assign(**(indicators if steps > 1 else {})),
        )
        reached = np.flatnonzero(np.isin(person, train) & (task.outcome[person] >= self._levels[step]))
        self._keep(_fit(settings, stack, "binary", expanded, reached, rng))

    def draw(self, rows: np.ndarray, regressors: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        shape, steps = regressors.shape[:2], self._steps
        effects, luck = self._effects(shape, rng), uniforms(shape, rng)
        onward, level = np.ones(shape), np.zeros(shape, dtype=np.intp)
        for indicator in np.eye(steps, steps * (steps > 1)):
            extended = np.dstack([regressors, np.broadcast_to(indicator, (*shape, len(indicator)))])
            onward *= self._means(rows * steps, extended, effects)
            level += luck < onward
        return self._levels[level][None]


class Constant(Margin):
    def __init__(self, values: np.ndarray) -> None:
        self.fitted, self._values = {}, values

    def draw(self, rows: np.ndarray, regressors: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return np.broadcast_to(self._values[:, None, None], (len(self._values), *regressors.shape[:2]))


class Censored(Margin):
    """Piecewise-exponential hazards of the event and of censoring, each with a cluster frailty."""

    def __init__(
        self, settings: Bayes, stack: bool, task: Task, event: np.ndarray, train: np.ndarray, rng: np.random.Generator
    ) -> None:
        self._last, self._whole = task.outcome[train].max(), not (task.outcome[train] % 1).any()
        shared: dict[str, Any] = {key: getattr(task, key) for key in ("name", "layout", "covariates", "cluster")}
        shared |= {"outcome": np.nan_to_num(task.outcome), "treatment": task.treatment, "failed": event == 1}
        self.fitted = {}
        for prefix in ("", "censoring_"):
            own = SurvivalTask(**shared, times=np.array([self._last]), censoring=bool(prefix))
            learner = (EnsembleHazard if stack else BayesHazard)(settings, own, clustered=True)
            self.fitted[prefix] = Fitted(learner, learner.fit(train, rng), train)

    def draw(self, rows: np.ndarray, regressors: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        event, lost = (self._times(own, rows, regressors, rng) for own in self.fitted.values())
        lost = np.minimum(lost, self._last)
        time = np.minimum(event, lost)
        return np.stack([np.ceil(time) if self._whole else time, event <= lost])

    def _times(self, own: Fitted, rows: np.ndarray, regressors: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The first cell in which each is a case, and when in it; infinite if there is none."""
        grid, shape = own.fit.state[0], regressors.shape[:2]
        if own.stacked:
            blocks = np.array_split(np.arange(len(rows)), 1 + len(rows) * shape[1] * len(grid.labels) // _ROWS)
            hazards = np.vstack([own.learner.increments(own.fit, rows[b], regressors[b]) for b in blocks if len(b)])
        else:
            hazards = np.zeros((*shape, len(grid.labels)))
            for piece in own.fit.state[1]:
                coefficients, people = own.predictor(piece.posterior, rows, regressors)
                matrix = piece.cells.matrix(own.learner.regression, people)
                eta = np.stack([(matrix @ draw).reshape(len(rows), -1) for draw in coefficients], axis=1)
                mixture = piece.posterior.mixture
                frailty = np.sqrt(mixture.variances[mixture.places(shape[1])]) * ndtri(uniforms(shape, rng))
                eta += (own.slopes(coefficients, regressors) + frailty + piece.offset)[..., None] + piece.cells.crude
                hazards[..., piece.cells.places] = np.exp(np.minimum(eta, 20))
        starts, widths = np.append(grid.edges[:-1], grid.atoms), np.append(np.diff(grid.edges), 0 * grid.atoms)
        share = rng.exponential(size=hazards.shape) / np.maximum(hazards, 1e-200)
        return np.where(share < 1, starts + np.minimum(share, 1) * widths, np.inf).min(axis=2, initial=np.inf)
