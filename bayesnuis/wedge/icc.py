"""Intracluster correlations with their intervals, from one model whichever analysis was run."""

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError
from bayesnuis.storage.deferred import Deferred
from bayesnuis.storage.records import register_record
from bayesnuis.wedge.table import Trial
from bayesnuis.work import one_thread
from estimators.wedge.components import Components, fit_components

_DRAWS = 256
_WORDS = {
    "within_period": "within a period",
    "between_period": "between adjacent periods",
    "individual": "for one person in adjacent periods",
}

register_record("variance_components", Components)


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
            return fit_components(design, trial.outcome[rows], nothing, trial.scatter[rows], _DRAWS)

    return Deferred(fit, ("",))


def icc_table(components: Components, level: float) -> pd.DataFrame:
    probabilities = np.array([0.5, (1 - level) / 2, (1 + level) / 2])
    rows = {name: components.quantiles(draws, probabilities) for name, draws in components.correlations().items()}
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["estimate", "conf_low", "conf_high"])
    if "cluster_period" not in components.names:  # no cluster is seen twice
        table.loc["between_period"] = np.nan
    return table


def icc_sentence(components: Components, level: float) -> str:
    parts = [
        f"{_rounded(estimate, high)} ({_rounded(low, high)} to {_rounded(high, high)}) {_WORDS[name]}"
        for name, estimate, low, high in icc_table(components, level).dropna().itertuples()
    ]
    source = "" if components.whole else ", from part of the trial"
    return f"{', '.join(parts)}. Before covariates, with {100 * level:g}% credible intervals{source}."


def _rounded(value: float, largest: float) -> str:
    return f"{value:.{3 if largest >= 0.01 else 4}f}"
