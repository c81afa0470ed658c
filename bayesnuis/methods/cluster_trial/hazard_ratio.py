"""Hazard ratios by lifelines' Cox model, stratified as the trial was, with the trial's own jackknife."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError, FitError
from bayesnuis.methods.cluster_trial.table import Trial
from bayesnuis.nuisance import compat
from bayesnuis.survival.events import Events
from estimators.cluster_trial.cox import Cox
from estimators.cluster_trial.design import Grouping
from estimators.cluster_trial.effects import OfDifferences
from estimators.core.inference import Inference, side_by_side
from estimators.core.linalg import independent_columns
from estimators.core.sandwich import Equation, sandwich


@dataclass(frozen=True)
class CoxFits:
    """Each subgroup's equation, with the places of its terms among the ``keys``."""

    keys: pd.DataFrame
    equations: list[tuple[np.ndarray, Equation]]

    def inference(self, correction: str) -> Inference:
        """Of the log hazard ratios. It says nothing of the covariance between subgroups."""
        found = [(sandwich(own, correction), np.arange(own.clusters), places) for places, own in self.equations]
        return side_by_side(found, max(own.clusters for _, own in self.equations), len(self.keys))


def fit_cox(trial: Trial, events: Events, adjusted: bool) -> CoxFits:
    """An arm with no events, or with fewer than two clusters, has no hazard ratio."""
    keys, equations, arm = list[tuple](), [], trial.arms.rows.codes
    for code, label in enumerate(trial.subgroup.labels.tolist()):
        inside = trial.subgroup.codes == code
        usable = np.bincount(arm, events.people.failed & inside, len(trial.arms)) > 0
        usable &= trial.cells(np.flatnonzero(inside), None).clusters_by_arm > 1
        inside &= usable[arm]
        inside &= trial.cells(np.flatnonzero(inside), None).comparing[trial.stratum.codes, 0]
        usable &= trial.cells(np.flatnonzero(inside), None).clusters_by_arm > 1
        if usable[0] and usable[1:].any():
            places = len(keys) + np.flatnonzero(usable[1:])
            equations.append((places, _equation(trial, events, np.flatnonzero(inside & usable[arm]), usable, adjusted)))
        keys += [("hazard_ratio", own, label) for own in trial.arms.labels[1:]]
    if not equations:
        raise DataError("A hazard ratio needs events in the control and in another arm. Report the risks instead.")
    table = pd.DataFrame(keys, columns=["term", "arm", "subgroup"])
    return CoxFits(table if trial.subgroup.name else table.assign(subgroup=np.nan), equations)


def _equation(trial: Trial, events: Events, rows: np.ndarray, arms: np.ndarray, adjusted: bool) -> Equation:
    people, stratum = events.people.take(rows), trial.stratum.codes[rows]
    matrix = 1.0 * (trial.arms.rows.codes[rows, None] == np.flatnonzero(arms)[1:])
    if adjusted:
        every = np.column_stack([matrix, trial.covariates.matrix[rows]])
        kept = every[:, [column for column in independent_columns(every, stratum) if column >= matrix.shape[1]]]
        matrix = np.column_stack([matrix, (kept - kept.mean(axis=0)) / kept.std(axis=0)])

    # Only the order of the times matters, and lifelines wants them positive.
    frame = pd.DataFrame(matrix).add_prefix("x").assign(time=pd.Series(people.time).rank(), event=people.failed)
    strata = {"stratum": stratum} if np.ptp(stratum) else {}
    try:
        with compat.quiet():
            fitter = compat.load("lifelines").CoxPHFitter(strata=list(strata) or None)
            coefficients = fitter.fit(frame.assign(**strata), "time", "event").params_[frame.columns[:-2]].to_numpy()
    except (ValueError, np.linalg.LinAlgError) as error:
        remedy = "Try adjusted=False, or report" if adjusted else "Report"
        raise FitError(f"The Cox model did not converge. {remedy} the risks instead.") from error

    clusters, cluster = np.unique(trial.cluster.codes[rows], return_inverse=True)
    cells = trial.cells(rows, None).take(clusters)
    deletions = Grouping.of(cells).deletions
    cox = Cox(people.time, people.failed, matrix, stratum, deletions.unit[cluster])
    equation = cox.equation(coefficients, int(arms.sum()) - 1, deletions)
    return replace(equation, freedom=OfDifferences(cells, np.flatnonzero(arms)[1:]))
