"""A stepped wedge's variance components, from one model whichever analysis was run."""

import numpy as np

from bayesnuis.errors import DataError
from bayesnuis.results.paper.icc import DRAWS
from bayesnuis.storage.deferred import Deferred
from bayesnuis.wedge.table import Trial
from bayesnuis.work import one_thread
from estimators.wedge.components import Components, fit_components


def obstacle(trial: Trial) -> str:
    """Why the rows show no correlation between people; empty if they do."""
    if trial.kind == "exposure":
        return "Rates over an exposure have no ICC on the scale of people."
    if trial.design.people.max() == 1:
        return "With one row to a cluster-period there is no ICC. If the rows are totals over people, give trials."
    return ""


def deferred_icc(trial: Trial) -> Deferred[Components]:
    """Given period, stratum and treatment, but no covariates, as a later trial's planning needs it."""

    def fit(_: str) -> Components:
        if reason := obstacle(trial):
            raise DataError(reason)
        rows = np.flatnonzero(trial.seen)
        design, nothing = trial.design if trial.seen.all() else trial.design.take(rows), np.empty((len(rows), 0))
        with one_thread():
            return fit_components(design, trial.outcome[rows], nothing, trial.scatter[rows], DRAWS)

    return Deferred(fit, ("",))
