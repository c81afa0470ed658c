"""What a parallel trial can support, and the warnings that go with its estimates."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import stats

from bayesnuis.errors import DataError, choose, listing, show
from bayesnuis.methods.pairwise.table import ParallelTrial
from bayesnuis.notes import Notes
from bayesnuis.nuisance.choice import Choice
from bayesnuis.results.randomisation import EXACT
from estimators.core.folds import balanced_folds
from estimators.core.inference import Inference
from estimators.pairwise.estimate import Arms
from estimators.pairwise.strata import is_small

PAIR_CORRECTIONS = ("auto", "jackknife", "df", "none")


def subsample_groups(arms: Arms, count: int, seed: int) -> list[np.ndarray]:
    if count > (most := np.bincount(arms.treated).min() // 2):
        raise DataError(f"subsamples={count} leaves a group with under two clusters of an arm. Use at most {most}.")
    group = balanced_folds(arms.treated, count, 1, np.random.default_rng([seed, 2]))[0]
    return [np.flatnonzero(group == k) for k in range(count)]


def compared_groups(trial: ParallelTrial, subsamples: int, seed: int) -> list[np.ndarray]:
    """The sets of clusters within which people are compared: the strata, or that many random subsamples."""
    if not trial.stratum.name:
        return subsample_groups(trial.arms, subsamples, seed)
    if subsamples > 1 or trial.arms.probability is not None:
        other = "subsamples" if subsamples > 1 else "probability"
        raise DataError(f"strata and {other} are both given. Each stratum is compared by itself, so leave out {other}.")
    return [np.flatnonzero(trial.stratum_of == stratum) for stratum in range(len(trial.stratum))]


def spare_clusters(trial: ParallelTrial, groups: Sequence[np.ndarray]) -> int:
    """What ``"df"`` has to work with: the smallest subsample, or at most the units that strata leave free."""
    if len(trial.stratum) == 1:
        return min(map(len, groups))
    units = [1 if is_small(trial.arms.take(group)) else len(group) - 2 for group in groups]
    return sum(units) + 1


def settle_correction(name: object, clusters: int) -> str:
    correction = choose("small_sample", name, PAIR_CORRECTIONS)
    if correction == "df" and clusters <= 4:
        raise DataError(
            'small_sample="df" needs more than 4 clusters, in every subsample or beyond what strata take. '
            'Use "jackknife".'
        )
    return "jackknife" if correction == "auto" else correction


def small_strata(trial: ParallelTrial) -> np.ndarray:
    strata = range(len(trial.stratum))
    return np.array([is_small(trial.arms.take(trial.stratum_of == stratum)) for stratum in strata])


def settle_nuisance(choice: Choice, trial: ParallelTrial, notes: Notes) -> Choice:
    given = len(trial.covariates.names) > len(trial.covariates.derived)
    choice = choice.for_table(given, notes)
    if choice.name == "pim" and small_strata(trial).any():
        raise DataError(
            f'nuisance="pim" is fitted in each stratum of {show(trial.stratum.name)}, and '
            f"{listing(trial.stratum.labels[small_strata(trial)], most=3)} has one cluster in an arm. "
            'Use nuisance="bayes".'
        )
    if choice.name == "none" and (given or trial.arms.probability is not None):
        notes.remark("With no adjustment, neither the covariates nor a known probability is used.")
    return choice


def warn_of_design(trial: ParallelTrial, choice: Choice, notes: Notes) -> None:
    arms, counts = trial.arms, np.bincount(trial.arms.treated)
    if counts.min() < 5:
        notes.warn(f"With only {counts.min()} clusters in an arm, the intervals are a rough guide. {EXACT}")
    if (small := small_strata(trial)).sum() == 1:
        notes.remark(
            f"Only stratum {listing(trial.stratum.labels[small])} has a single cluster in an arm, so its variance is "
            "taken from its distance to the other strata, which errs on the safe side."
        )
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
