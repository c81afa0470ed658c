"""How far each fold's model scores the same people above or below the other folds' models.

Folds are balanced by arm, so such levels cancel in the estimate. But the jackknife takes them for variation between
clusters. They are slight unless a model is badly wrong, as under priors far from the data, and only then removed.
"""

import numpy as np

from bayesnuis.methods.pairwise.outcomes import JointLearner
from bayesnuis.methods.pairwise.table import ParallelTrial
from bayesnuis.nuisance.crossfit import CrossFit
from bayesnuis.nuisance.levels import thinned
from estimators.pairwise.contrast import Custom, Difference
from estimators.pairwise.totals import against

_PEOPLE, _DRAWS = 60, 16
_SLIGHT = 0.15  # the levels' root mean square, in net benefit or, for a difference, in outcome SDs

WARNING = (
    "The folds' nuisance models disagree sharply about the same people, so their overall levels were removed from the "
    "predictions. Check the priors and covariates, and see plot_diagnostics()."
)


def fold_levels(trial: ParallelTrial, fitted: CrossFit, repeat: int) -> np.ndarray | None:
    """For each cluster, of shape (as treated and as control, clusters, win and loss). None if they are slight."""
    learner, fits, fold = fitted.learner, fitted.fits[repeat], fitted.folds.of_rows[repeat]
    assert isinstance(learner, JointLearner)
    people, node = thinned(np.arange(len(fold)), _PEOPLE), trial.contrast.node
    draws = np.concatenate([learner.draws(fit, people, 1 if learner.exact_means else _DRAWS) for fit in fits], axis=-1)
    shares = np.bincount(fold, minlength=len(fits)) / len(fold)

    def mean_scores(own: np.ndarray, others: np.ndarray) -> np.ndarray:
        scores = against(node, own, others, shares.repeat(len(people))[:, None] / len(people))[..., 0].sum(axis=1)
        by_fold = scores.reshape(len(fits), len(people), 2).mean(axis=1)
        return by_fold - shares @ by_fold

    levels = np.array([mean_scores(draws[0], draws[1]), mean_scores(draws[1], draws[0])[:, ::-1]])
    unit = 2 * np.nanstd(trial.values[0]) if isinstance(node, Difference) else 1
    if isinstance(node, Custom) and node.real:
        seen = trial.values[:, people]
        win, loss = node.function(seen[:, :, None], seen[:, None]), node.function(seen[:, None], seen[:, :, None])
        unit = np.std(win - loss) or np.inf
    size = np.sqrt(np.mean((levels[..., 0] - levels[..., 1]) ** 2 @ shares))
    return levels[:, fold[trial.arms.starts]] if size > _SLIGHT * unit else None
