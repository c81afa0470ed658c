"""Held-out predictions under every arm, from any learner."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesnuis.methods.cluster_trial.layout import ArmTask, arm_task
from bayesnuis.methods.cluster_trial.table import Trial
from bayesnuis.notes import Notes
from bayesnuis.nuisance.choice import Choice
from bayesnuis.nuisance.crossfit import CrossFit
from bayesnuis.nuisance.interface import Draws, Fit, Learner
from bayesnuis.nuisance.options import Options
from bayesnuis.nuisance.sampling.trace import FromParts, SampledPart
from bayesnuis.tables.folds import DEFAULT_FOLDS, Folds
from bayesnuis.tables.labels import Labelled
from estimators.core.groups import summing_matrix

_MOST_TRAINING, _REFERENCE, _CHUNK = 100_000, 2000, 20_000  # rows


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
    """Another learner's predictions with the treatment set to each arm.

    A fit's state is that learner's fit, and its *levels*: its mean prediction in each block and arm, over rows that
    are the same for every fold.
    """

    task: ArmTask

    def __init__(self, inner: Learner, task: ArmTask) -> None:
        self.task, self._inner = task, inner
        order, sizes = np.argsort(task.block, kind="stable"), np.bincount(task.block)
        each = max(_REFERENCE // len(sizes), 50)
        self._reference = np.concatenate([_thinned(own, each) for own in np.split(order, np.cumsum(sizes)[:-1])])

    def fit(self, train: np.ndarray, rng: np.random.Generator) -> Fit:
        own, block = self._inner.fit(self._used(train), rng), self.task.block[self._reference]
        sizes = None if self.task.counted is None else self.task.counted[1][self._reference]
        adder = summing_matrix(block, block.max() + 1, sizes)
        levels = adder @ self._under_every_arm(own, self._reference) / np.bincount(block, sizes)[:, None]
        remarks = own.diagnostics.remarks
        if len(self._used(train)) < len(train):
            remarks += (f"The table is large, so each model was fitted to {_MOST_TRAINING:,} evenly spaced rows.",)
        return Fit((own, levels), own.description, replace(own.diagnostics, remarks=remarks))

    def predict(self, fit: Fit, rows: np.ndarray, treatment: np.ndarray | None = None) -> np.ndarray:
        return self._under_every_arm(fit.state[0], rows)

    def model(self, fit: Fit, train: np.ndarray) -> Any:
        return self._inner.model(fit.state[0], self._used(train))

    def posterior(self, fit: Fit, train: np.ndarray) -> Draws:
        return self._inner.posterior(fit.state[0], self._used(train))

    def parts(self, fit: Fit, train: np.ndarray) -> list[SampledPart]:
        return self._inner.parts(fit.state[0], self._used(train)) if isinstance(self._inner, FromParts) else []

    def _used(self, train: np.ndarray) -> np.ndarray:
        return _thinned(train, _MOST_TRAINING) if isinstance(self._inner, FromParts) else train

    def _under_every_arm(self, fit: Fit, rows: np.ndarray) -> np.ndarray:
        arms = len(self.task.arm)
        indicators = np.eye(arms)[:, 1:]

        def predicted() -> Iterator[np.ndarray]:
            for own in np.array_split(rows, 1 + len(rows) * arms // _CHUNK):
                values = self._inner.predict(fit, own.repeat(arms), np.tile(indicators, (len(own), 1)))
                yield values.reshape(len(own), arms)

        return np.concatenate(list(predicted()))


def _thinned(rows: np.ndarray, most: int) -> np.ndarray:
    return rows if len(rows) <= most else rows[np.arange(most) * len(rows) // most]


def fit_outcome_model(trial: Trial, choice: Choice, options: Options, notes: Notes) -> CrossFit:
    task = arm_task(trial)
    inner = LeastSquares(task) if choice.name == "linear" else choice.bind(task)
    return options.cross_fit(UnderEveryArm(inner, task), _folds(trial, options, notes), notes)


def levelled(fitted: CrossFit) -> np.ndarray:
    """Each row's prediction under each arm, with every fold's fit moved to the same levels.

    A fit's level follows its training clusters, so it is low where the held-out ones are high. The estimate fits those
    levels for itself, and left in, their differences between folds would only widen the intervals.
    """
    task = fitted.learner.task
    assert isinstance(task, ArmTask)
    result = fitted.predictions.mean(axis=0)
    for fits, fold in zip(fitted.fits, fitted.folds.of_rows, strict=True):
        levels = np.array([fit.state[1] for fit in fits])
        result -= (levels - levels.mean(axis=0))[fold, task.block] / len(fitted.fits)
    return result


def _folds(trial: Trial, options: Options, notes: Notes) -> Folds:
    """Whole clusters, balanced by their arms within strata. A small stratum stays together."""
    cells = trial.whole
    sequence = np.unique(np.where(cells.size > 0, cells.arm, -1), axis=0, return_inverse=True)[1].ravel()
    if options.fold_column is not None:
        word = "sequence" if trial.switches else "arm"
        given = sequence if trial.switches else (cells.arm * (cells.size > 0)).max(axis=1)
        return options.make_folds(trial.table.frame, trial.cluster, given, word, notes)

    small = ~np.any(cells.large, axis=1)[cells.stratum]
    unit = np.where(small, len(small) + cells.stratum, np.arange(len(small)))
    if len(np.unique(unit)) < min(int(options.folds), DEFAULT_FOLDS) or int(options.folds) > len(np.unique(unit)):
        small, unit = np.zeros_like(small), np.arange(len(small))  # too few to keep together
    _, first, unit = np.unique(unit, return_index=True, return_inverse=True)
    kind = np.where(small, -1, cells.stratum * (sequence.max() + 1) + sequence)[first]
    units = Labelled(trial.cluster.name, unit[trial.cluster.codes], pd.RangeIndex(len(first)))
    return options.make_folds(trial.table.frame, units, kind, None, notes)
