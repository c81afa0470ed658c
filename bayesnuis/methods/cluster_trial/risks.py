"""A time to an event: its models, and each subgroup's cells at any times."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from bayesnuis.methods.cluster_trial.estimates import Estimates, Sample, estimate
from bayesnuis.methods.cluster_trial.layout import ArmTask, arm_task, curve_task
from bayesnuis.methods.cluster_trial.outcome_model import trial_folds
from bayesnuis.methods.cluster_trial.table import Trial
from bayesnuis.notes import Notes
from bayesnuis.nuisance.choice import Choice
from bayesnuis.nuisance.crossfit import CrossFit
from bayesnuis.nuisance.levels import reference_rows, thinned
from bayesnuis.nuisance.options import Options
from bayesnuis.survival.events import Events
from bayesnuis.survival.held_out import AREA_KNOTS, HeldOut
from bayesnuis.survival.models import bind_curves
from estimators.cluster_trial.risks import Risks
from estimators.core.groups import summing_matrix
from estimators.survival.incidence import Incidence

_REMEDY = (
    "If censoring depends on the covariates, the estimates need the survival model or the censoring model to be right. "
    "Check the priors, and see plot_diagnostics()."
)
_MOST_TRAINING, _ENTRIES = 50_000, 2**20


def fit_curves(
    trial: Trial, events: Events, choices: Mapping[str, Choice], options: Options, notes: Notes
) -> dict[str, CrossFit]:
    learners = bind_curves(events, choices, partial(curve_task, arm_task(trial)))
    folds, everyone = trial_folds(trial, options, notes), np.arange(len(trial.total))
    if len(everyone) > _MOST_TRAINING:
        folds = replace(folds, usable=np.isin(everyone, thinned(everyone, _MOST_TRAINING)))
        notes.remark(f"The table is large, so the curves were fitted among {_MOST_TRAINING:,} evenly spaced rows.")
    return {name: options.cross_fit(learner, folds, notes, _REMEDY) for name, learner in learners.items()}


@dataclass(frozen=True)
class Scores:
    """Sums over each subgroup's people in each cluster. The last axis has the risks, and then the restricted means.

    Attributes
    ----------
    scored : ndarray of shape (subgroups, clusters, columns)
    predicted : ndarray of shape (subgroups, clusters, arms, columns)
    floored : float
        People whose chance of being uncensored met the floor while they were followed.
    """

    scored: np.ndarray
    predicted: np.ndarray
    floored: float


@dataclass(frozen=True)
class TrialRisks:
    """With no ``fitted`` models, the estimates are Kaplan and Meier's or Aalen and Johansen's."""

    trial: Trial
    events: Events
    fitted: Mapping[str, CrossFit]
    floor: float
    _scores: dict[bytes, Scores] = field(default_factory=dict)

    def estimates(self, times: np.ndarray, areas: bool, terms: int, notes: Notes) -> Estimates:
        """Of the risks by those times or, with ``areas``, the restricted means. ``terms`` is as in `Sample`."""
        return estimate(self.trial, self._samples(times, areas, terms), notes)

    def scores(self, times: np.ndarray) -> Scores:
        if times.tobytes() not in self._scores:
            self._scores[times.tobytes()] = self._scored(times)
        return self._scores[times.tobytes()]

    def _samples(self, times: np.ndarray, areas: bool, terms: int) -> Iterator[Sample]:
        trial = self.trial
        for code in range(len(trial.subgroup)):
            rows = np.flatnonzero(trial.subgroup.codes == code)
            cells, people = trial.cells(rows, None), self.events.people.take(rows)
            arms = (people.take(trial.arms.rows.codes[rows] == arm) for arm in range(len(trial.arms)))
            crude = np.array([Incidence(own, np.ones(len(own.time))).at(times, areas) for own in arms]).round(12)
            unadjusted, size = Risks(people, trial.cluster.codes[rows], times, areas), np.maximum(cells.size, 1)
            for place, time in enumerate(times.tolist()):
                sample = Sample(code, cells, crude[:, place], terms, time, partial(unadjusted.means, place))
                if self.fitted:
                    scores, column = self.scores(times), place + areas * len(times)
                    mean = scores.scored[code, :, None, column] / size
                    predicted = scores.predicted[code, :, None, :, column] / size[..., None]
                    sample = Sample(code, replace(cells, mean=mean, predicted=predicted), sample.crude, terms, time)
                yield sample

    def _scored(self, times: np.ndarray) -> Scores:
        trial, survival = self.trial, self.fitted["survival"]
        task = survival.learner.task
        assert isinstance(task, ArmTask)
        shape, arms, repeats = (len(trial.subgroup), len(trial.cluster)), len(trial.arms), survival.folds.repeats
        cell, columns = trial.subgroup.codes * shape[1] + trial.cluster.codes, 2 * len(times)
        scored, predicted = np.zeros((np.prod(shape), columns)), np.zeros((np.prod(shape), arms * columns))
        (reference, averager), floored = reference_rows(task.block), 0.0
        for repeat in range(repeats):
            curves = HeldOut(self.events.people, times, self.fitted, repeat)
            under_every_arm = partial(_under_every_arm, curves, arms, len(times))
            levels = np.array([averager @ under_every_arm(fold, reference) for fold in range(len(survival.fits[0]))])
            offsets = levels - levels.mean(axis=0)  # as in `levelled`
            for fold, rows, scores, count in curves.scores(self.floor):
                adder = summing_matrix(cell[rows], len(scored))
                scored += adder @ scores / repeats
                predicted += adder @ (under_every_arm(fold, rows) - offsets[fold, task.block[rows]]) / repeats
                floored += count / repeats
        return Scores(scored.reshape(*shape, columns), predicted.reshape(*shape, arms, columns), floored)


def _under_every_arm(curves: HeldOut, arms: int, times: int, fold: int, rows: np.ndarray) -> np.ndarray:
    """A row for each person, which runs over the columns within the arms."""
    batches = np.array_split(rows, min(1 + len(rows) * arms * (times + AREA_KNOTS) // _ENTRIES, len(rows)))
    settings = np.eye(arms)[:, 1:]
    found = [curves.predicted(fold, own, np.broadcast_to(settings, (len(own), *settings.shape))) for own in batches]
    return np.concatenate(found).reshape(len(rows), -1)
