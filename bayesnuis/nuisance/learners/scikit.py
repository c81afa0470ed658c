"""The user's own estimators as nuisance models."""

import re
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError, show
from bayesnuis.nuisance.interface import Draws, Examples, Fit, Learner, Task, refuse_pymc
from bayesnuis.nuisance.learners.bart import Bart, BartSettings
from bayesnuis.nuisance.learners.own_model import OwnModel


def seeded(estimator: Any, rng: np.random.Generator) -> Any:
    """A fresh copy, with a seed for every ``random_state`` that is unset."""
    from sklearn.base import clone

    estimator = clone(estimator, safe=False)
    if hasattr(estimator, "get_params"):
        unset = [k for k, v in estimator.get_params().items() if k.endswith("random_state") and v is None]
        estimator.set_params(**{key: int(rng.integers(2**31)) for key in unset})
    return estimator


class Scikit:
    """A regressor, or a classifier for a 0/1 outcome, on a table of features."""

    def __init__(self, estimator: Any, name: str, outcome: np.ndarray) -> None:
        from sklearn.base import BaseEstimator, clone, is_classifier

        self._estimator = clone(estimator, safe=False)
        self.classifier = isinstance(estimator, BaseEstimator) and is_classifier(estimator)
        self.description = f"a scikit-learn {type(estimator).__name__}"
        if self.classifier and not (np.isin(outcome, (0, 1)).all() and hasattr(estimator, "predict_proba")):
            raise DataError(
                f"nuisance={type(estimator).__name__}() is a classifier, which needs a predict_proba method and "
                f"outcome={show(name)} to be 0/1. Pass a regressor instead."
            )

    def fit(self, examples: Examples, rng: np.random.Generator) -> Fit:
        from sklearn.base import clone

        features, outcome = examples.features, examples.outcome
        if np.ptp(outcome) == 0:
            return Fit(float(outcome[0]), self.description)
        estimator = seeded(self._estimator, rng)
        outcome = outcome.astype(int) if self.classifier else outcome
        if type(estimator).__module__.startswith("lightgbm."):  # it prints its refusal as well as raising it
            estimator = _PlainlyNamed(estimator)
        try:
            estimator.fit(features, outcome)
        except Exception:
            if isinstance(estimator, _PlainlyNamed) or list(_plainly_named(features)) == list(features):
                raise
            estimator = _PlainlyNamed(clone(estimator, safe=False))
            estimator.fit(features, outcome)
        return Fit(estimator, self.description)

    def predict(self, fit: Fit, features: pd.DataFrame) -> np.ndarray:
        if isinstance(fit.state, float):
            return np.full(len(features), fit.state)
        values = fit.state.predict_proba(features)[:, 1] if self.classifier else fit.state.predict(features)
        return np.asarray(values, dtype=float).reshape(len(features))

    def model(self, _: object) -> NoReturn:
        refuse_pymc(self.description)

    posterior = model


@dataclass(frozen=True)
class _PlainlyNamed:
    """An estimator that refuses brackets, commas and the like in column names, as LightGBM and XGBoost do."""

    estimator: Any

    def fit(self, features: pd.DataFrame, outcome: np.ndarray) -> None:
        self.estimator.fit(_plainly_named(features), outcome)

    def predict(self, features: pd.DataFrame) -> np.ndarray:
        return self.estimator.predict(_plainly_named(features))

    def predict_proba(self, features: pd.DataFrame) -> np.ndarray:
        return self.estimator.predict_proba(_plainly_named(features))


def _plainly_named(features: pd.DataFrame) -> pd.DataFrame:
    """Names that are plain already stay, so that a pipeline can still pick them."""
    plain = [re.sub(r"[^A-Za-z0-9_.=-]", "_", str(name)) for name in features]
    names = [
        new if new == old else f"{new}_{place}" for place, (old, new) in enumerate(zip(features, plain, strict=True))
    ]
    return features.set_axis(names, axis="columns")


def adapt(estimator: Any, name: str, outcome: np.ndarray) -> "Scikit | OwnModel | Bart":
    """BART, the user's estimator, or their function that builds a PyMC model."""
    if isinstance(estimator, BartSettings):
        return Bart(estimator)
    return Scikit(estimator, name, outcome) if hasattr(estimator, "fit") else OwnModel(estimator)


class ScikitLearner(Learner):
    """An estimator or PyMC model of the task's features."""

    def __init__(self, estimator: Any, task: Task) -> None:
        self.task, self._estimator = task, adapt(estimator, task.name, task.outcome)

    def fit(self, train: np.ndarray, rng: np.random.Generator) -> Fit:
        return self._estimator.fit(self._examples(train), rng)

    def predict(self, fit: Fit, rows: np.ndarray, treatment: np.ndarray | None = None) -> np.ndarray:
        return self._estimator.predict(fit, self.task.features(rows, treatment))

    def model(self, fit: Fit, train: np.ndarray) -> Any:
        return self._estimator.model(self._examples(train))

    def posterior(self, fit: Fit, train: np.ndarray) -> Draws:
        return self._estimator.posterior(fit)

    def _examples(self, train: np.ndarray) -> Examples:
        return Examples(self.task.features(train), self.task.outcome[train], self.task.cluster.take(train))
