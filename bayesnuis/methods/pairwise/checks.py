"""What a parallel trial can support, and the warnings that go with its estimates."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import stats

from bayesnuis.errors import DataError, choose, show
from bayesnuis.methods.pairwise.table import ParallelTrial
from bayesnuis.notes import Notes
from bayesnuis.nuisance.choice import Choice
from estimators.core.folds import balanced_folds
from estimators.core.inference import Inference
from estimators.pairwise.estimate import Arms

PAIR_CORRECTIONS = ("auto", "jackknife", "df", "none")


def subsample_groups(arms: Arms, count: int, seed: int) -> list[np.ndarray]:
    if count > (most := np.bincount(arms.treated).min() // 2):
        raise DataError(f"subsamples={count} leaves a group with under two clusters of an arm. Use at most {most}.")
    group = balanced_folds(arms.treated, count, 1, np.random.default_rng([seed, 2]))[0]
    return [np.flatnonzero(group == k) for k in range(count)]


def settle_correction(name: object, groups: Sequence[np.ndarray]) -> str:
    correction = choose("small_sample", name, PAIR_CORRECTIONS)
    if correction == "df" and min(map(len, groups)) <= 4:
        raise DataError('small_sample="df" needs more than 4 clusters, in every subsample. Use "jackknife".')
    return "jackknife" if correction == "auto" else correction


def settle_nuisance(choice: Choice, trial: ParallelTrial, notes: Notes) -> Choice:
    given = len(trial.covariates.names) > len(trial.covariates.derived)
    choice = choice.for_table(given, notes)
    if choice.name == "none" and (given or trial.arms.probability is not None):
        notes.remark("With no adjustment, neither the covariates nor a known probability is used.")
    return choice


def warn_of_design(trial: ParallelTrial, choice: Choice, notes: Notes) -> None:
    arms, counts = trial.arms, np.bincount(trial.arms.treated)
    if counts.min() < 5:
        notes.warn(f"With only {counts.min()} clusters in an arm, the intervals are a rough guide.")
    if trial.contrast.events:
        notes.remark(
            "A pair is tied on a censored time unless the earlier time is an event, so the estimand depends on the "
            "length of follow-up."
        )
    known = arms.probability is not None and choice.name != "none"
    if known and stats.binomtest(int(counts[1]), len(arms.treated), arms.probability).pvalue < 0.002:
        notes.warn(
            f"{counts[1]} of {len(arms.treated)} clusters are treated, which is unlikely with "
            f"probability={show(arms.probability)}. A wrong one biases the estimates; check it, or leave it out."
        )


def caveats(inference: Inference, difference: bool, no_losses: bool) -> Iterator[str]:
    if (inference.std_error[:2] <= 1e-12 * np.abs(inference.estimate[:2]).max()).all():
        yield "Every pair of clusters scores the same, so the standard errors are zero and the intervals mean nothing."
    if difference:
        return
    values = inference.estimate.reshape(2, -1)
    if no_losses:
        yield "No treated person lost a comparison, so the win ratio is missing. Report the net benefit."
    elif np.isnan(values).any() or (values[:, 3:] <= 0).any():
        yield (
            "The estimated share of wins or of losses is not positive, so a ratio or its interval is missing. "
            "Report the net benefit."
        )
    elif (values[:, :2] > 1 + 1e-9).any():
        yield "Adjustment has taken an estimated share above 1. It is not clipped."
