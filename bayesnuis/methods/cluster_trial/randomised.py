"""What a cluster trial's result keeps for a randomisation test, and for planning a later trial."""

import numpy as np

from bayesnuis.errors import DataError
from bayesnuis.methods.cluster_trial.table import Trial
from bayesnuis.results.blind import LOST, Rows
from bayesnuis.results.randomisation import Randomised
from bayesnuis.work import one_thread
from estimators.survival.incidence import Incidence
from estimators.wedge.components import Components, fit_components
from estimators.wedge.design import Design

_DRAWS = 256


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


def variance_components(trial: Trial, _: str) -> Components:
    """Of the outcomes observed, given period and arm. Differences between strata count as between clusters."""
    if trial.events is not None or trial.kind == "exposure":
        raise DataError("A time to an event, or a rate over an exposure, has no ICC on the scale of people.")
    trial = trial.take(np.flatnonzero(trial.seen))
    clusters, counted = len(trial.cluster), trial.kind == "trials"
    design = Design(
        cluster=trial.cluster.codes, period=trial.period.codes, steps=np.arange(len(trial.period)),
        person=None if trial.person is None else trial.person.codes, starts=np.array([np.inf]),
        stratum=np.zeros(1, dtype=np.intp), sequence=np.zeros(clusters, dtype=np.intp), counts=np.array([clusters]),
        probabilities=None, effect="constant", weights=trial.size if counted else None, counted=counted,
    )  # fmt: skip
    if design.people.max() == 1:
        raise DataError("With one row to a cluster there is no ICC. If the rows are totals over people, give trials.")
    outcome, arms = trial.total / trial.size, np.eye(len(trial.arms))[trial.arms.rows.codes, 1:]
    with one_thread():
        return fit_components(design, outcome, arms, design.scatter(outcome), _DRAWS)
