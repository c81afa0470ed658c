"""The trial's rows for the descriptive tables, with those of any baseline periods."""

import numpy as np
import pandas as pd

from bayesnuis.methods.cluster_trial.table import Trial
from bayesnuis.results.paper.sample import Sample, Variable
from bayesnuis.survival.described import follow_up
from bayesnuis.tables.labels import Labelled


def sample(compared: Trial, baseline: bool = True) -> Sample:
    trial, everything = compared, compared.everything
    if baseline and everything is not None and compared.baseline:
        analysed = np.isin(everything.table.positions, compared.table.positions)
        early = everything.period.codes < len(compared.baseline_periods)
        early &= np.isin(everything.cluster.codes, everything.cluster.codes[analysed])
        trial = everything.take(np.flatnonzero(analysed | early))
    sequence, place = _sequences(compared), compared.cluster.labels.get_indexer(trial.cluster.labels)
    group = Labelled("", sequence.codes[place][trial.cluster.codes], sequence.labels)
    outcomes = [Variable.of_totals(trial.outcome_name, trial.total / trial.size, trial.size, trial.kind)]
    return Sample(
        table=trial.table, cluster=trial.cluster, group=group, covariates=trial.covariates, person=trial.person,
        arm=Labelled("", trial.arms.rows.codes, _arms(trial)) if compared.switches else group,
        within=trial.period if trial.longitudinal else trial.subgroup,
        outcomes=outcomes if trial.events is None else follow_up(trial.events),
        trials=trial.size if trial.kind == "trials" else None, factors=(trial.stratum, trial.subgroup),
    )  # fmt: skip


def _arms(trial: Trial) -> pd.Index:
    return pd.Index([trial.arms.described(arm) for arm in range(len(trial.arms))])


def _sequences(trial: Trial) -> Labelled:
    """With a code for each cluster: its arm or, if clusters change arm, its arms in the periods compared."""
    arms = np.where(trial.whole.size > 0, trial.whole.arm, -1)
    if not trial.switches:
        return Labelled("", arms.max(axis=1), _arms(trial))
    # A cluster that missed a period belongs to the one whole sequence that it fits, if there is just one.
    whole = np.unique(arms[(arms >= 0).all(axis=1)], axis=0)
    for own in arms:
        if len(fitting := whole[((whole == own) | (own < 0)).all(axis=1)]) == 1:
            own[:] = fitting[0]
    patterns, codes = np.unique(arms, axis=0, return_inverse=True)
    texts = [*trial.arms.rows.texts(np.arange(len(trial.arms))), "?"]
    labels = [f"{trial.arms.rows.name} = {' / '.join(texts[arm] for arm in pattern)}" for pattern in patterns]
    return Labelled("", codes.ravel(), pd.Index(labels))
