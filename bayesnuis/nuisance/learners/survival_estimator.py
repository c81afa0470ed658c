"""Any estimator with ``predict_survival_function``, such as a survival forest, by scikit-survival's conventions."""

import inspect
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesnuis.nuisance.interface import Diagnostics, Fit
from bayesnuis.nuisance.learners.curves import CERTAIN, Curve, Steps, SurvivalTask
from bayesnuis.nuisance.learners.scikit import seeded

_LEAST_CASES = 5
_ENTRIES = 2**21  # of the curves predicted at once


def predicts_curves(given: object) -> bool:
    return hasattr(given, "fit") and hasattr(given, "predict_survival_function")


@dataclass(frozen=True)
class _Fitted:
    """The ``pooled`` curve jumps at the times whose ``ranks`` the estimator saw, and stands in if there is none."""

    pooled: Steps
    ranks: np.ndarray
    estimator: Any = None

    def totals(self, features: pd.DataFrame) -> np.ndarray:
        """Each row's cumulative hazard at the start, and after each jump."""
        if self.estimator is None:
            return np.tile(self.pooled.totals, (len(features), 1))
        predict = self.estimator.predict_survival_function
        if "return_array" in inspect.signature(predict).parameters and hasattr(self.estimator, "unique_times_"):
            places = np.searchsorted(self.estimator.unique_times_, self.ranks, side="right")
            survival = np.insert(predict(features, return_array=True), 0, 1, axis=1)[:, places]
        else:
            survival = np.array([curve(self.ranks) for curve in predict(features)])
        falling = np.minimum.accumulate(np.clip(survival, np.exp(-CERTAIN), 1), axis=1)
        return np.insert(-np.log(falling), 0, 0, axis=1)


class EstimatorCurve(Curve):
    """It is fitted to the task's features and to records of (event, time), where time is the rank of follow-up."""

    def __init__(self, estimator: Any, task: SurvivalTask) -> None:
        self.task, self._estimator = task, estimator

    def fit(self, train: np.ndarray, rng: np.random.Generator) -> Fit:
        data, description = self.task.follow_up(train), f"a {type(self._estimator).__name__}"
        if data.case.sum() < _LEAST_CASES:
            few = f"The {self.task.role} model has too little to fit, so it is the pooled Kaplan-Meier curve."
            remarks = (few,) if data.case.any() else ()
            return Fit(_Fitted(data.kaplan_meier(), data.jump_ranks), description, Diagnostics(remarks=remarks))
        estimator, records = seeded(self._estimator, rng), np.empty(len(train), [("event", bool), ("time", float)])
        records["event"], records["time"] = data.case, data.rank
        estimator.fit(self.task.features(train), records)
        return Fit(_Fitted(data.kaplan_meier(), data.jump_ranks, estimator), description)

    def knots(self, fit: Fit) -> np.ndarray:
        return fit.state.pooled.times

    def cumulative(
        self, fit: Fit, rows: np.ndarray, treatment: np.ndarray, times: np.ndarray, left: np.ndarray
    ) -> np.ndarray:
        people, settings, columns = treatment.shape
        features = self.task.features(rows.repeat(settings), treatment.reshape(-1, columns))
        passed, step = fit.state.pooled.passed(times, left), 1 + _ENTRIES // len(self.task.outcome)
        parts = [fit.state.totals(features[first : first + step])[:, passed] for first in range(0, len(features), step)]
        return np.vstack([np.empty((0, len(times))), *parts]).reshape(people, settings, len(times))
