"""Held-out predictions under every arm, from any learner."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from bayesnuis.methods.cluster_trial.layout import ArmTask, arm_task
from bayesnuis.methods.cluster_trial.table import Trial
from bayesnuis.notes import Notes
from bayesnuis.nuisance.choice import Choice
from bayesnuis.nuisance.crossfit import CrossFit
from bayesnuis.nuisance.interface import Draws, Fit, Learner
from bayesnuis.nuisance.levels import levelled, thinned
from bayesnuis.nuisance.observation import ONE_OF_TWO, bind_observation
from bayesnuis.nuisance.options import RANDOMISED, Options
from bayesnuis.nuisance.sampling.trace import FromParts, SampledPart
from bayesnuis.tables.folds import Folds
from estimators.core.groups import summing_matrix

_MOST_TRAINING, _CHUNK = 100_000, 20_000  # rows


class LeastSquares(Learner):
    """On the covariates and baseline outcomes, beside a mean for each arm and each block."""

    task: ArmTask

    def __init__(self, task: ArmTask) -> None:
        self.task, self._columns = task, task.of_kind("person", "cluster", "baseline")
        matrix = task.covariates.matrix
        self._centre, self._spread = matrix.mean(axis=0), matrix.std(axis=0)

    def fit(self, train: np.ndarray, rng: np.random.Generator) -> Fit:
        task, block = self.task, self.task.block[train]
        weights = np.ones(len(train)) if task.counted is None else task.counted[1][train]
        values = np.column_stack([self._regressors(train, task.observed[train]), task.outcome[train]])
        adder = summing_matrix(block, task.block.max() + 1, weights)
        seen = adder.sum(axis=1)[:, None]
        overall = np.average(values, axis=0, weights=weights)
        means = np.where(seen > 0, adder @ values / np.where(seen > 0, seen, 1), overall)
        within = np.sqrt(weights / weights.mean())[:, None] * (values - means[block])
        usable = np.abs(within[:, :-1]).max(axis=0) > 1e-9  # the rest are the same throughout each block
        slopes = np.linalg.lstsq(within[:, :-1] * usable, within[:, -1], rcond=1e-9)[0]
        return Fit((slopes, means[:, -1] - means[:, :-1] @ slopes), "least squares")

    def predict(self, fit: Fit, rows: np.ndarray, treatment: np.ndarray | None = None) -> np.ndarray:
        slopes, intercepts = fit.state
        return (
            intercepts[self.task.block[rows]] + self._regressors(rows, self.task.treatment_at(rows, treatment)) @ slopes
        )

    def _regressors(self, rows: np.ndarray, treatment: np.ndarray) -> np.ndarray:
        standard = (self.task.covariates.matrix[rows] - self._centre) / self._spread
        return np.column_stack([treatment, standard[:, self._columns]])


class UnderEveryArm(Learner):
    """Another learner's predictions with the treatment set to each arm."""

    task: ArmTask

    def __init__(self, inner: Learner, task: ArmTask) -> None:
        self.task, self._inner = task, inner

    def fit(self, train: np.ndarray, rng: np.random.Generator) -> Fit:
        own = self._inner.fit(self._used(train), rng)
        remarks = own.diagnostics.remarks
        if len(self._used(train)) < len(train):
            remarks += (f"The table is large, so each model was fitted to {_MOST_TRAINING:,} evenly spaced rows.",)
        return Fit(own, own.description, replace(own.diagnostics, remarks=remarks))

    def predict(self, fit: Fit, rows: np.ndarray, treatment: np.ndarray | None = None) -> np.ndarray:
        return self._under_every_arm(fit.state, rows)

    def model(self, fit: Fit, train: np.ndarray) -> Any:
        return self._inner.model(fit.state, self._used(train))

    def posterior(self, fit: Fit, train: np.ndarray) -> Draws:
        return self._inner.posterior(fit.state, self._used(train))

    def parts(self, fit: Fit, train: np.ndarray) -> list[SampledPart]:
        return self._inner.parts(fit.state, self._used(train)) if isinstance(self._inner, FromParts) else []

    def _used(self, train: np.ndarray) -> np.ndarray:
        return thinned(train, _MOST_TRAINING) if isinstance(self._inner, FromParts) else train

    def _under_every_arm(self, fit: Fit, rows: np.ndarray) -> np.ndarray:
        arms = len(self.task.arm)
        indicators = np.eye(arms)[:, 1:]

        def predicted() -> Iterator[np.ndarray]:
            for own in np.array_split(rows, 1 + len(rows) * arms // _CHUNK):
                values = self._inner.predict(fit, own.repeat(arms), np.tile(indicators, (len(own), 1)))
                yield values.reshape(len(own), arms)

        return np.concatenate(list(predicted()))


def fit_models(
    trial: Trial, choice: Choice | None, observation: Choice, options: Options, notes: Notes
) -> dict[str, CrossFit]:
    """That of the outcome, if there is a ``choice`` of one, and that of being observed, if anyone was not."""
    if choice is None and trial.seen.all():
        return {}
    task, learners = arm_task(trial), dict[str, Learner]()
    if choice is not None:
        learners["outcome"] = UnderEveryArm(LeastSquares(task) if choice.name == "linear" else choice.bind(task), task)
    informed = bool(task.of_kind("person")) or len(trial.baseline) > 1
    if (observed := bind_observation(task, observation, informed, notes)) is not None:
        learners["observation"] = observed
    if not learners:
        return {}
    folds, remedy = trial_folds(trial, options, notes), RANDOMISED if trial.seen.all() else ONE_OF_TWO
    return {name: options.cross_fit(learner, folds, notes, remedy) for name, learner in learners.items()}


def under_every_arm(fitted: CrossFit) -> np.ndarray:
    """Each row's held-out prediction under each arm."""
    assert isinstance(fitted.learner.task, ArmTask)
    return levelled(fitted, fitted.learner.task.block)


def trial_folds(trial: Trial, options: Options, notes: Notes) -> Folds:
    """Whole clusters, balanced by their arms within strata. A small stratum stays together."""
    cells = trial.whole
    sequence = np.unique(np.where(cells.size > 0, cells.arm, -1), axis=0, return_inverse=True)[1].ravel()
    if options.fold_column is not None:
        word = "sequence" if trial.switches else "arm"
        given = sequence if trial.switches else (cells.arm * (cells.size > 0)).max(axis=1)
        return options.make_folds(trial.table.frame, trial.cluster, given, word, notes)

    small = ~np.any(cells.large, axis=1)[cells.stratum]
    return options.folds_in_strata(trial.table.frame, trial.cluster, cells.stratum, small, sequence, notes)
