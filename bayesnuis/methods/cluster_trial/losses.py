"""Lost outcomes, completed within each cluster, period and subgroup."""

from dataclasses import dataclass

import numpy as np

from bayesnuis.errors import counted, listing
from bayesnuis.methods.cluster_trial.estimates import estimate, outcome_samples
from bayesnuis.methods.cluster_trial.table import Trial
from bayesnuis.notes import Notes
from bayesnuis.nuisance.crossfit import CrossFit
from bayesnuis.nuisance.observation import chances, warn_of_weights
from bayesnuis.results.tipping import Losses, outcome_limits
from estimators.core.completion import Completion
from estimators.core.inference import Inference


@dataclass(frozen=True)
class TrialLosses(Losses):
    trial: Trial
    predictions: np.ndarray | None

    def inference(self, shift: np.ndarray, correction: str) -> Inference:
        samples = outcome_samples(self.trial, self.predictions, self.completion.completed, shift, Notes())
        return estimate(self.trial, samples, Notes()).variance(correction).inference


def complete(trial: Trial, predictions: np.ndarray | None, observation: CrossFit | None, notes: Notes) -> TrialLosses:
    """``predictions`` has a column for each arm."""
    outcome, arm = trial.total / trial.size, trial.arms.rows.codes
    cell = np.unique(trial.cell * len(trial.subgroup) + trial.subgroup.codes, return_inverse=True)[1]
    own = np.zeros(len(arm)) if predictions is None else predictions[np.arange(len(arm)), arm]
    completion = Completion(outcome, own, chances(observation, len(arm)), cell, trial.size)
    arms = {trial.arms.described(code): arm == code for code in range(len(trial.arms))}
    warn_of_weights(completion, arms, trial.covariates, notes)
    _warn_of_empty_cells(trial, np.bincount(cell, trial.seen)[cell] == 0, notes)
    return TrialLosses(trial.outcome_name, completion, outcome_limits(outcome, trial.kind), trial, predictions)


def _warn_of_empty_cells(trial: Trial, empty: np.ndarray, notes: Notes) -> None:
    if empty.any():
        labels = trial.cluster.labels[np.unique(trial.cluster.codes[empty])]
        parts = [word for word, own in (("period", trial.period), ("subgroup", trial.subgroup)) if len(own) > 1]
        notes.warn(
            f"No outcome was observed in {counted(len(labels), 'cluster')} ({listing(labels)})"
            f"{' for some ' + ' and '.join(parts) if parts else ''}. Those {counted(int(empty.sum()), 'row')} keep "
            "their predictions, moved by their arm's mean error. That is unbiased only if losing them all is unrelated "
            "to their outcomes, given the covariates."
        )
