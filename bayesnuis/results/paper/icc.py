"""Intracluster correlations with their intervals, from one model whichever analysis was run."""

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError
from bayesnuis.results.paper.sample import Sample
from bayesnuis.storage.records import register_record
from bayesnuis.work import one_thread
from estimators.wedge.components import Components, fit_components
from estimators.wedge.design import Design

DRAWS = 256
_WORDS = {
    "within_period": "within a period",
    "between_period": "between adjacent periods",
    "individual": "for one person in adjacent periods",
}

register_record("variance_components", Components)


def sample_components(sample: Sample, periods: bool) -> Components:
    """Of the first outcome, given arm and any ``periods``. Differences between strata count as between clusters."""
    outcome = sample.outcomes[0]
    if outcome.kind == "rate" or outcome.censored:
        raise DataError("A time to an event, or a rate over an exposure, has no ICC on the scale of people.")
    rows = np.flatnonzero(~np.isnan(outcome.values))
    rows = rows[np.lexsort([sample.within.codes[rows] * periods, sample.cluster.codes[rows]])]
    cluster, values, counted = sample.cluster.take(rows), outcome.values[rows], sample.trials is not None
    period = sample.within.take(rows).codes * periods
    if len(cluster) < 3 or np.ptp(values) == 0:
        raise DataError("An ICC needs three clusters, and an outcome that varies.")
    design = Design(
        cluster=cluster.codes, period=period, steps=np.arange(period.max() + 1),
        person=None if sample.person is None else sample.person.take(rows).codes, starts=np.array([np.inf]),
        stratum=np.zeros(1, dtype=np.intp), sequence=np.zeros(len(cluster), dtype=np.intp),
        counts=np.array([len(cluster)]), probabilities=None, effect="constant",
        weights=sample.people[rows] if counted else None, counted=counted,
    )  # fmt: skip
    if design.people.max() == 1:
        raise DataError("With one row to a cluster there is no ICC. If the rows are totals over people, give trials.")
    if counted and sample.people.max() > 1 and outcome.kind != "share":
        raise DataError("Totals that are not counts of people do not show the spread within a row, so there is no ICC.")
    arms = np.eye(len(sample.arm))[sample.arm.codes[rows], 1:]
    with one_thread():
        return fit_components(design, values, arms, design.scatter(values), DRAWS)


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
