"""Lost outcomes in a stepped wedge, completed within each cluster-period."""

from dataclasses import dataclass, replace

import numpy as np

from bayesnuis.methods.stepped_wedge.weighting import Solution
from bayesnuis.notes import Notes
from bayesnuis.nuisance.choice import Choice
from bayesnuis.nuisance.crossfit import CrossFit, failing_as
from bayesnuis.nuisance.guards import seeded_globals
from bayesnuis.nuisance.observation import chances, warn_of_weights
from bayesnuis.results.tipping import Losses, outcome_limits
from bayesnuis.wedge.table import Trial
from estimators.core.completion import Completion
from estimators.core.inference import Inference


@dataclass(frozen=True)
class WedgeLosses(Losses):
    """``treated`` marks rows. ``arms`` are the treatment column's treated and untreated values."""

    solution: Solution
    treated: np.ndarray
    arms: tuple[object, object]

    @classmethod
    def of(cls, trial: Trial, completion: Completion, solution: Solution) -> "WedgeLosses":
        limits = outcome_limits(trial.outcome, trial.kind)
        return cls(trial.outcome_name, completion, limits, solution, trial.treated, trial.arms or (True, False))

    def inference(self, shift: np.ndarray, correction: str) -> Inference:
        return self.solution.shifted(shift).variance(correction).inference


def complete(trial: Trial, choice: Choice, fitted: dict[str, CrossFit], notes: Notes) -> Completion:
    chance, treated = chances(fitted.get("observation"), len(trial.outcome)), trial.treated
    completion = Completion(trial.outcome, np.zeros(len(chance)), chance, trial.design.cell, trial.size)
    if "outcome" in fitted:
        completion = replace(completion, predicted=_as_treated(fitted["outcome"]))
    elif choice.name == "linear":
        completion = replace(completion, predicted=_linear(trial, completion))
    warn_of_weights(completion, {"treatment": treated, "no treatment": ~treated}, trial.covariates, notes)
    return completion


def _as_treated(fitted: CrossFit) -> np.ndarray:
    """Held out, but at each row's own treatment. Those that adjust the equation are blind to it."""
    learner, result = fitted.learner, np.zeros_like(fitted.predictions)
    with failing_as(f"The {learner.task.role} model failed to predict"), seeded_globals([0]):
        for repeat, fits in enumerate(fitted.fits):
            for fold, fit in enumerate(fits):
                rows = fitted.folds.held_out(repeat, fold)
                result[repeat, rows] = learner.predict(fit, rows, learner.task.observed[rows])
    return result.mean(axis=0)


def _linear(trial: Trial, completion: Completion) -> np.ndarray:
    """By the covariates' common slopes within cells."""
    design, weights, matrix = trial.design, completion.weights, trial.covariates.matrix
    values = np.column_stack([(matrix - matrix.mean(axis=0)) / matrix.std(axis=0), np.nan_to_num(trial.outcome)])
    within = values - design.by_row(design.cell_means(weights[:, None] * values))
    within *= np.sqrt(weights * trial.size / trial.size.mean())[:, None]
    varying = np.abs(within[:, :-1]).max(axis=0) > 1e-9
    return values[:, :-1] @ np.linalg.lstsq(within[:, :-1] * varying, within[:, -1], rcond=1e-9)[0]
