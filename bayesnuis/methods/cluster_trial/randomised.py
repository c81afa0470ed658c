"""What a cluster trial's result keeps for a randomisation test."""

import numpy as np

from bayesnuis.methods.cluster_trial.table import Trial
from bayesnuis.results.blind import LOST, Rows
from bayesnuis.results.randomisation import Randomised
from bayesnuis.work import one_thread
from estimators.survival.incidence import Incidence


def randomised(trial: Trial, adjusted: bool, _: str) -> Randomised:
    """A time to an event enters by each person's pseudo-value, from everyone's curve at the last time."""
    outcome, cells = trial.total / trial.size, trial.whole
    if trial.events is not None:
        curve, last = Incidence(trial.events.people, np.ones(len(outcome))), trial.events.times[-1:]
        outcome = curve.at(last) + len(outcome) * curve.slopes(last[0])
    covariates = trial.covariates.plus(trial.baseline).matrix[:, : None if adjusted else 0]
    rows = Rows(outcome, trial.size, trial.cluster.codes, trial.period.codes, cells.size.shape, covariates).observed()

    sizes = rows.sizes
    weights = {"cluster": sizes / np.maximum(sizes.sum(axis=1, keepdims=True), 1e-300), "individual": sizes}
    if trial.longitudinal:
        by_period = sizes / np.maximum(sizes.sum(axis=0), 1e-300)
        weights = {"cluster_period": 1.0 * (sizes > 0), **weights, "period": by_period}
    with one_thread():
        values = dict.fromkeys(weights, rows.means)
    return Randomised(
        "difference", trial.cluster.labels.tolist(), cells.stratum, trial.arms.labels,
        np.where(cells.size > 0, cells.arm, -1), values, weights, rows.cluster_covariates,
        linear=trial.kind == "continuous", personal=bool((np.bincount(rows.cell, trial.people[trial.seen]) == 1).any()),
        caveats=() if trial.seen.all() else (LOST,),
    )  # fmt: skip
