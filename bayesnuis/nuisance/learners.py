"""scikit-learn estimators as nuisance models, and the ensemble that stacks two of them with the Bayesian model."""

from typing import Any, NoReturn

import numpy as np
import pandas as pd
from scipy.optimize import nnls

from bayesnuis.errors import DataError, FitError, show
from bayesnuis.nuisance.bayes import Bayes, BayesLearner
from bayesnuis.nuisance.interface import Fit, Learner, Task
from estimators.core.folds import balanced_folds

_MAX_PERIOD_INDICATORS = 24
_STACKING_FOLDS = 3


class ScikitLearner:
    """A regressor, or a classifier for a 0/1 outcome, of the encoded covariates and the period.

    It sees the period's position and, for up to two dozen periods, an indicator of each after the first.
    It never sees treatment.
    """

    def __init__(self, estimator: Any, task: Task) -> None:
        from sklearn.base import BaseEstimator, clone, is_classifier

        self._estimator, self._outcome = clone(estimator, safe=False), task.outcome
        self._classifier = isinstance(estimator, BaseEstimator) and is_classifier(estimator)
        self._description = f"a scikit-learn {type(estimator).__name__}"
        if self._classifier and not (np.isin(task.outcome, (0, 1)).all() and hasattr(estimator, "predict_proba")):
            raise DataError(
                f"nuisance={type(estimator).__name__}() is a classifier, which needs a predict_proba method and "
                f"outcome={show(task.name)} to be 0/1. Pass a regressor instead."
            )
        period = task.period
        columns = dict(zip(task.covariates.names, task.covariates.matrix.T, strict=True))
        columns[period.name] = period.codes.astype(float)
        if 2 < len(period.labels) <= _MAX_PERIOD_INDICATORS:
            for code, text in enumerate(period.texts(np.arange(1, len(period.labels))), start=1):
                columns[f"{period.name}={text}"] = (period.codes == code).astype(float)
        self._features = pd.DataFrame(columns)

    def fit(self, train: np.ndarray, rng: np.random.Generator) -> Fit:
        from sklearn.base import clone

        outcome = self._outcome[train]
        if np.ptp(outcome) == 0:
            return Fit(float(outcome[0]), self._description)
        estimator = clone(self._estimator, safe=False)
        if hasattr(estimator, "get_params"):
            # An unset random_state would read NumPy's global generator.
            unset = [k for k, v in estimator.get_params().items() if k.endswith("random_state") and v is None]
            estimator.set_params(**{key: int(rng.integers(2**31)) for key in unset})
        estimator.fit(self._features.iloc[train], outcome.astype(int) if self._classifier else outcome)
        return Fit(estimator, self._description)

    def predict(self, fit: Fit, rows: np.ndarray) -> np.ndarray:
        if isinstance(fit.state, float):
            return np.full(len(rows), fit.state)
        features = self._features.iloc[rows]
        values = fit.state.predict_proba(features)[:, 1] if self._classifier else fit.state.predict(features)
        return np.asarray(values, dtype=float).reshape(len(rows))

    def model(self, fit: Fit, train: np.ndarray) -> NoReturn:
        raise DataError(f'The nuisance is {self._description}, which has no PyMC model. Use nuisance="bayes" for one.')

    posterior = model


class EnsembleLearner:
    """The Bayesian model, boosted trees and a forest, weighted by cross-validation within the training clusters."""

    def __init__(self, settings: Bayes, task: Task) -> None:
        from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor

        self._task = task
        share = min(1.0, 50_000 / len(task.outcome))
        forest = RandomForestRegressor(
            100, min_samples_leaf=5, max_features=0.5, max_samples=None if share == 1 else share
        )
        self._members: list[Learner] = [
            BayesLearner(settings, task),
            ScikitLearner(HistGradientBoostingRegressor(max_leaf_nodes=15, early_stopping=False), task),
            ScikitLearner(forest, task),
        ]

    def fit(self, train: np.ndarray, rng: np.random.Generator) -> Fit:
        weights = self._weights(train, rng)
        fits = [member.fit(train, rng) for member in self._members]
        return Fit(
            (weights, fits), f"a stack of boosted trees, a random forest and {fits[0].description}", fits[0].diagnostics
        )

    def predict(self, fit: Fit, rows: np.ndarray) -> np.ndarray:
        weights, fits = fit.state
        return weights @ [member.predict(own, rows) for member, own in zip(self._members, fits, strict=True)]

    def model(self, fit: Fit, train: np.ndarray) -> Any:
        return self._members[0].model(fit.state[1][0], train)

    def posterior(self, fit: Fit, train: np.ndarray) -> Any:
        return self._members[0].posterior(fit.state[1][0], train)

    def _weights(self, train: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The convex combination with the least held-out squared error."""
        clusters, cluster = np.unique(self._task.cluster.codes[train], return_inverse=True)
        count = min(_STACKING_FOLDS, len(clusters))
        if count < 2:
            raise FitError('The ensemble needs two training clusters in every fold. Use nuisance="linear".')
        treated = self._task.treatment.iloc[train, 0].to_numpy()
        exposure = np.bincount(cluster, treated > 0) / np.bincount(cluster)
        fold = balanced_folds(exposure, count, 1, rng)[0][cluster]
        errors = np.empty((len(train), len(self._members)))
        for held in (fold == k for k in range(count)):
            for column, member in enumerate(self._members):
                predicted = member.predict(member.fit(train[~held], rng), train[held])
                errors[held, column] = self._task.outcome[train[held]] - predicted
        # Period means and the treatment effect are fitted later, so errors in them should not count.
        fitted_later = np.column_stack([np.ones(len(train)), treated])
        period = self._task.period.codes[train]
        for rows in (period == code for code in np.unique(period)):
            errors[rows] -= fitted_later[rows] @ np.linalg.lstsq(fitted_later[rows], errors[rows], rcond=None)[0]
        # Minimising |Ew|^2 + (1 - sum w)^2 over w >= 0 gives the best convex weights, up to their total.
        triangle = np.linalg.qr(errors / (np.linalg.norm(errors) or 1), mode="r")
        weights = nnls(np.vstack([triangle, np.ones(len(self._members))]), np.eye(len(triangle) + 1)[-1])[0]
        return weights / weights.sum()
