"""What a pairwise result keeps for a randomisation test.

Each person is scored by their mean wins less losses against everyone in their stratum, of either arm. Comparisons
within an arm cancel, so the difference between the arms' mean scores is the net benefit.
"""

from dataclasses import replace

import numpy as np

from bayesnuis.methods.pairwise.table import ParallelTrial
from bayesnuis.results.blind import Rows
from bayesnuis.results.randomisation import Randomised
from bayesnuis.work import one_thread
from estimators.pairwise.contrast import Difference
from estimators.pairwise.estimate import WEIGHTINGS
from estimators.pairwise.totals import against


def randomised(trial: ParallelTrial, adjusted: bool, _: str) -> Randomised:
    arms, cluster, node = trial.arms, trial.cluster.codes, trial.contrast.node
    scores, weights = np.empty((len(cluster), 2)), arms.per_person[cluster]
    own = [name not in trial.covariates.derived for name in trial.covariates.names]
    covariates = trial.covariates.matrix[:, np.logical_and(own, adjusted)]
    rows = Rows(scores[:, 0], np.ones(len(cluster)), cluster, 0 * cluster, (len(arms.sizes), 1), covariates)
    with one_thread():
        for inside in (trial.stratum.codes == code for code in range(len(trial.stratum))):
            outcomes = trial.values[:, None, inside]
            win, loss = against(node, outcomes, outcomes, weights[inside]).sum(axis=1).swapaxes(0, 1)
            scores[inside] = (win - loss) / weights[inside].sum(axis=0)
        linear = isinstance(node, Difference)  # whose loss is minus its win
        values = [replace(rows, outcome=own / (1 + linear)).means for own in scores.T]
    return Randomised(
        "win" if linear else "net_benefit", trial.cluster.labels.tolist(), trial.stratum_of,
        list(trial.arm_labels[::-1]), 1 * arms.treated[:, None], dict(zip(WEIGHTINGS, values, strict=True)),
        dict(zip(WEIGHTINGS, arms.masses.T[..., None], strict=True)), rows.cluster_covariates, linear,
        personal=bool(arms.sizes.min() == 1),
    )  # fmt: skip
