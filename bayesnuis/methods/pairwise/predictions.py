"""Cross-fitted predictions of the scores between clusters, from models of people or of pairs."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError, FitError
from bayesnuis.methods.pairwise.chain import ChainLearner
from bayesnuis.methods.pairwise.checks import small_strata
from bayesnuis.methods.pairwise.fold_levels import WARNING, fold_levels
from bayesnuis.methods.pairwise.layout import ARMS
from bayesnuis.methods.pairwise.outcomes import JointLearner, JointTask, OwnJoint
from bayesnuis.methods.pairwise.pair_learner import PairedFolds, PairLearner, PairTask
from bayesnuis.methods.pairwise.table import ParallelTrial
from bayesnuis.notes import Notes
from bayesnuis.nuisance.choice import Choice
from bayesnuis.nuisance.crossfit import CrossFit, failing_as
from bayesnuis.nuisance.options import Options, require_both_arms
from bayesnuis.work import track
from estimators.pairwise.contrast import Difference
from estimators.pairwise.estimate import Touching, from_additive, from_draws, from_list
from estimators.pairwise.totals import against

_DRAWS, _LEAST_DRAWS, _COMPARISONS = 100, 16, 25 * 10**10
_MAX_CLUSTER_PAIRS = 4 * 10**6


def cross_fit_outcomes(
    trial: ParallelTrial, choice: Choice, groups: Sequence[np.ndarray], options: Options, notes: Notes
) -> CrossFit:
    arms, contrast = trial.arms, trial.contrast
    arm = pd.DataFrame({trial.treatment_name: arms.treated_people - 0.5})
    shared: dict[str, Any] = {"name": str(contrast.columns[0]), "layout": ARMS, "treatment": arm}
    shared |= {"covariates": trial.covariates, "cluster": trial.cluster}
    if len(trial.stratum) > 1 and options.fold_column is None:
        small, arm_of = small_strata(trial)[trial.stratum_of], arms.treated.astype(np.intp)
        folds = options.folds_in_strata(trial.table.frame, trial.cluster, trial.stratum_of, small, arm_of, notes)
    else:
        folds = options.make_folds(trial.table.frame, trial.cluster, arms.treated, "arm", notes)
    learner: JointLearner | PairLearner
    if choice.name == "bart" or hasattr(choice.settings, "fit"):
        if sum(len(group) ** 2 for group in groups) > _MAX_CLUSTER_PAIRS:
            raise DataError(
                f"With {len(arms.sizes):,} clusters, a learner of pairs would predict over {_MAX_CLUSTER_PAIRS:,} "
                'pairs of them. Raise subsamples, or use nuisance="bayes".'
            )
        folds = PairedFolds.of(folds)
        require_both_arms(folds, arms.treated_people, options.folds, 'Use more folds, or nuisance="bayes".')
        task = PairTask(**shared, outcome=_own_scores(trial), node=contrast.node, values=trial.values, arms=arms)
        learner = PairLearner(choice.settings, task)
    else:
        events = {contrast.columns.index(k): contrast.columns.index(v) for k, v in contrast.events.items()}
        names, mean_only = tuple(map(str, contrast.columns)), isinstance(contrast.node, Difference)
        joint = JointTask(**shared, outcome=trial.values.T, names=names, events=events, mean_only=mean_only)
        own = choice.name == "estimator"
        learner = (
            OwnJoint(choice.settings, joint) if own else ChainLearner(choice.settings, joint, choice.name == "ensemble")
        )
    return options.cross_fit(learner, folds, notes)


def predict_scores(
    trial: ParallelTrial, fitted: CrossFit, groups: Sequence[np.ndarray], options: Options, notes: Notes
) -> list[Touching]:
    """Within each of the ``groups`` of clusters, averaged over the repeats."""
    folds = fitted.folds
    predict = _from_pairs if isinstance(fitted.learner, PairLearner) else partial(_from_people, notes=notes)
    with failing_as("The nuisance model failed to predict"):
        repeats = track(range(folds.repeats), folds.repeats, "Comparing predictions", options.progress)
        splits = [predict(trial, fitted, repeat, groups) for repeat in repeats]
    means = [Touching(*np.mean([(t.seen, t.all) for t in own], axis=0)) for own in zip(*splits, strict=True)]
    if not all(np.isfinite(own.all).all() for own in means):
        raise FitError("The nuisance model predicts missing or infinite scores. Choose a simpler model.")
    return means


def _from_people(
    trial: ParallelTrial, fitted: CrossFit, repeat: int, groups: Sequence[np.ndarray], notes: Notes
) -> list[Touching]:
    learner, arms = fitted.learner, trial.arms
    assert isinstance(learner, JointLearner)
    pairs = sum(int(arms.sizes[group].sum()) ** 2 for group in groups)
    count = 1 if learner.exact_means else int(np.clip(_COMPARISONS // pairs, _LEAST_DRAWS, _DRAWS))
    draws = np.empty((2, len(trial.values), count, trial.values.shape[1]))
    for fold, fit in enumerate(fitted.fits[repeat]):
        held = fitted.folds.held_out(repeat, fold)
        draws[..., held] = learner.draws(fit, held, count)
    people = [np.isin(trial.cluster.codes, group) if len(groups) > 1 else slice(None) for group in groups]
    scores = [
        from_draws(trial.contrast.node, draws[0][..., rows], draws[1][..., rows], arms.take(group))
        for group, rows in zip(groups, people, strict=True)
    ]
    if (levels := fold_levels(trial, fitted, repeat)) is None:
        return scores
    notes.warn(WARNING)
    excess = [from_additive(levels[0, group], levels[1, group], arms.take(group)) for group in groups]
    return [Touching(own.seen - extra.seen, own.all - extra.all) for own, extra in zip(scores, excess, strict=True)]


def _from_pairs(trial: ParallelTrial, fitted: CrossFit, repeat: int, groups: Sequence[np.ndarray]) -> list[Touching]:
    learner, folds, result = fitted.learner, fitted.folds, []
    assert isinstance(learner, PairLearner)
    assert isinstance(folds, PairedFolds)
    fold, count = folds.of_rows[repeat, trial.arms.starts], sum(len(group) * (len(group) - 1) for group in groups)
    for group in groups:
        first, second = np.nonzero(~np.eye(len(group), dtype=bool))
        ends, scores = np.sort([fold[group[first]], fold[group[second]]], axis=0).T, np.empty((len(first), 2))
        for pair, fit in zip(folds.pairs, fitted.fits[repeat], strict=True):
            if (inside := (ends == pair).all(axis=1)).any():
                scores[inside] = learner.between(fit, group[first[inside]], group[second[inside]], count)
        result.append(from_list(first, second, scores, trial.arms.take(group)))
    return result


def _own_scores(trial: ParallelTrial) -> np.ndarray:
    """Each person's mean score against the other arm."""
    on, result = trial.arms.treated_people, np.empty(trial.values.shape[1])
    for own in (on, ~on):
        others = trial.values[:, None, ~own]
        found = against(trial.contrast.node, trial.values[:, None, own], others, np.ones((others.shape[-1], 1)))
        result[own] = found[:, :, 0, 0].sum(axis=1) / others.shape[-1]
    return result
