"""``bn.pairwise``: win ratios and other generalized pairwise effects in cluster-randomized trials."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bayesnuis.errors import DataError, FitError, choose, counted, is_number, listing, plain, show, whole_number
from bayesnuis.methods.pairwise.predictions import predict_scores
from bayesnuis.methods.pairwise.result import PairwiseResult
from bayesnuis.methods.pairwise.table import ParallelTrial, encode_parallel
from bayesnuis.notes import Notes
from bayesnuis.nuisance.choice import Choice, read_nuisance
from bayesnuis.nuisance.options import Options
from bayesnuis.results.nuisances import Nuisances
from bayesnuis.results.refit import refittable
from bayesnuis.results.result import Variance
from bayesnuis.storage.deferred import Deferred
from bayesnuis.work import one_thread, track
from estimators.core.folds import balanced_folds
from estimators.core.inference import Inference
from estimators.pairwise.contrast import Difference
from estimators.pairwise.estimate import WEIGHTINGS, Arms, Estimate, average, effects, observed
from estimators.pairwise.pim import SeparationError, fit_pim, usable_columns

_CORRECTIONS = ("auto", "jackknife", "df", "none")
_SEPARATION = (
    'The covariates order the outcomes perfectly, so nuisance="pim" separates. Use fewer, or nuisance="bayes".'
)


@refittable
def pairwise(
    data: Any,
    *,
    cluster: Hashable,
    treatment: Hashable,
    contrast: Any,
    covariates: Sequence[Hashable] = (),
    probability: float | None = None,
    subsamples: int = 1,
    nuisance: Any = "bayes",
    small_sample: str = "auto",
    folds: int | str = 5,
    repeats: int = 1,
    seed: int = 0,
    treated: Any = None,
    missing: str = "error",
    n_jobs: int = 1,
    progress: bool | str = "auto",
) -> PairwiseResult:
    """Estimate how often a treated person fares better than a control, by the method of Chen and Li.

    Whole clusters are randomised to two arms. The estimates are valid whether or not the nuisance model is right.

    Parameters
    ----------
    data : pandas, polars or pyarrow table, or path
        One row per person.
    cluster, treatment : column names
    contrast : dict or function
        How two people are compared. ``{"outcome": name}`` may add ``better`` ("higher" or "lower"), ``margin``,
        ``tie`` (a score from 0 to 0.5), ``event`` (the column that is 0 where a time is censored) and ``order``
        (of categories, from lowest). ``{"prioritized": [...]}``, ``{"weighted": [...], "weights": [...]}`` and
        ``{"pareto": [...]}`` combine contrasts. ``{"difference": name}`` gives the average treatment effect.
        A function of two people's outcomes returns the first one's score.
    covariates : list of column names
        Baseline variables. The cluster's size and its means of them are added.
    probability : float, optional
        The known chance of a cluster being treated. By default, the observed arms are used.
    subsamples : int
        Compare clusters only within this many random groups, which saves time and costs some precision.
    nuisance : {"bayes", "none", "pim", "ensemble"}, Bayes, or scikit-learn estimator
        "pim" is a probabilistic index model fitted in sample. An estimator is trained on pairs of people.
    small_sample : {"auto", "jackknife", "df", "none"}
        "auto" is the delete-one-cluster jackknife.
    folds : int or column name
    repeats : int
        Random splits into folds, whose predictions are averaged.
    seed : int
    treated : optional
        The value of ``treatment`` that means treated, unless the column is 0/1 or boolean.
    missing : {"error", "drop"}
        For the cluster, treatment and covariates. A missing outcome ties.
    n_jobs : int
        Folds fitted at once, by joblib. It does not change the result.
    progress : "auto", True or False

    Returns
    -------
    PairwiseResult

    Raises
    ------
    DataError
        Before any fitting, if the table or the arguments cannot be analysed.

    Examples
    --------
    >>> import bayesnuis as bn
    >>> trial = bn.simulate.pairwise("II", seed=1)
    >>> bn.pairwise(trial.data, **trial.arguments, nuisance="pim").tidy()["term"].tolist()[:5]
    ['win', 'loss', 'net_benefit', 'win_ratio', 'win_odds']
    """
    notes, options = Notes(), Options.read(folds, repeats, seed, n_jobs, progress)
    choice = read_nuisance(nuisance, ("bayes", "none", "pim", "ensemble"))
    if probability is not None and not (is_number(probability) and 0 < probability < 1):
        raise DataError(f"probability={show(probability)} is not a chance. Give a value above 0 and below 1.")
    trial = encode_parallel(
        data, cluster=cluster, treatment=treatment, contrast=contrast, covariates=covariates, probability=probability,
        treated=treated, missing=missing, folds=options.fold_column, notes=notes,
    )  # fmt: skip
    groups = _subsamples(trial.arms, whole_number("subsamples", subsamples, 1), options.seed)
    _settle_correction(small_sample, groups)
    choice = _settle_nuisance(choice, trial, notes)
    _warn_of_design(trial, choice, notes)
    node, fitted = trial.contrast.node, {}
    parts = [(trial.arms.take(group), np.isin(trial.cluster.codes, group)) for group in groups]
    with one_thread():
        scores, by_level = zip(
            *(observed(node, trial.values[:, None, rows], arms) for arms, rows in parts), strict=True
        )
        if choice.name == "pim":
            estimates = [_pim(trial, *part, own, options, notes) for part, own in zip(parts, scores, strict=True)]
        else:
            predicted: Sequence = [None] * len(groups)
            if choice.learned:
                fitted["outcome"], predicted = predict_scores(trial, choice, groups, options, notes)
            estimates = [Estimate.of(s, z, arms) for s, z, (arms, _) in zip(scores, predicted, parts, strict=True)]
    breakdown, difference = np.mean(by_level, axis=0), isinstance(node, Difference)
    no_losses = not difference and breakdown[..., 1].sum() < 1e-14

    def variance(name: str) -> Variance:
        correction = _settle_correction(name, groups)
        try:
            with one_thread():
                inference = average([estimate.inference(correction) for estimate in estimates])
        except SeparationError as error:
            raise FitError(_SEPARATION) from error
        inference = inference if difference else effects(inference, no_losses)
        return Variance.of(inference, correction, name, tuple(_caveats(inference, difference, no_losses)))

    names = listing(dict.fromkeys(trial.covariates.sources), most=12, quote=False) or "nothing"
    adjustment = f"For {names}, by a probabilistic index model fitted in sample." if choice.name == "pim" else "None."
    for model in fitted.values():
        adjustment = f"For {names}, by {model.describe()}, {options.describe(model.folds)}."
    return PairwiseResult(
        _variance=variance(small_sample),
        _revary=Deferred(variance, _CORRECTIONS),
        _nuisances=Nuisances(trial.table, fitted),
        _notes=tuple(notes.texts),
        _breakdown=None if difference else _breakdown(trial, breakdown),
        _names=(trial.treatment_name, listing(dict.fromkeys(trial.contrast.level_names), quote=False)),
        _facts=_facts(trial, len(groups), choice) | {"Adjustment": adjustment},
        seed=options.seed,
    )


def _subsamples(arms: Arms, count: int, seed: int) -> list[np.ndarray]:
    if count > (most := np.bincount(arms.treated).min() // 2):
        raise DataError(f"subsamples={count} leaves a group with under two clusters of an arm. Use at most {most}.")
    group = balanced_folds(arms.treated, count, 1, np.random.default_rng([seed, 2]))[0]
    return [np.flatnonzero(group == k) for k in range(count)]


def _settle_correction(name: object, groups: Sequence[np.ndarray]) -> str:
    correction = choose("small_sample", name, _CORRECTIONS)
    if correction == "df" and min(map(len, groups)) <= 4:
        raise DataError('small_sample="df" needs more than 4 clusters, in every subsample. Use "jackknife".')
    return "jackknife" if correction == "auto" else correction


def _settle_nuisance(choice: Choice, trial: ParallelTrial, notes: Notes) -> Choice:
    given = len(trial.covariates.names) > len(trial.covariates.derived)
    if choice.learned and not given and getattr(choice.settings, "formula", None) is None:
        notes.remark("There are no covariates, so no nuisance model was fitted. Baseline covariates can add precision.")
        choice = Choice("none")
    if choice.name == "none" and (given or trial.arms.probability is not None):
        notes.remark("With no adjustment, neither the covariates nor a known probability is used.")
    return choice


def _warn_of_design(trial: ParallelTrial, choice: Choice, notes: Notes) -> None:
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


def _pim(
    trial: ParallelTrial, arms: Arms, rows: np.ndarray, scores: np.ndarray, options: Options, notes: Notes
) -> Estimate:
    features, clusters = usable_columns(trial.covariates.matrix[rows], arms), len(arms.sizes)
    shared = int((features == features[arms.starts].repeat(arms.sizes, axis=0)).all(axis=0).sum())
    crowded = (
        f'nuisance="pim" has {counted(shared, "cluster-level column")} (the size, cluster means and cluster '
        f"covariates) for {clusters} clusters"
    )
    if shared and shared >= clusters - 3:
        raise DataError(f'{crowded}, which leaves nothing to measure error by. Use fewer, or nuisance="bayes".')
    if shared > clusters / 3:
        notes.warn(f'{crowded}, so it may be less precise than no adjustment. Use fewer, or nuisance="bayes".')
    try:
        fit = fit_pim(
            trial.contrast.node, trial.values[:, None, rows], features, scores, arms,
            lambda steps: track(steps, len(steps), "Jackknife", options.progress),
        )  # fmt: skip
    except SeparationError as error:
        raise FitError(_SEPARATION) from error
    if fit.separated:
        notes.warn(
            'nuisance="pim" separates: some covariate values always win or always lose, so its standard errors may be '
            'too small. Pool rare categories, or use nuisance="bayes".'
        )
    return fit.estimate


def _caveats(inference: Inference, difference: bool, no_losses: bool) -> Iterator[str]:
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


def _breakdown(trial: ParallelTrial, shares: np.ndarray) -> pd.DataFrame:
    names = trial.contrast.level_names
    keys = [(weighting, level + 1, name) for weighting in WEIGHTINGS for level, name in enumerate(names)]
    return pd.DataFrame(keys, columns=["weighting", "level", "outcome"]).assign(
        win=shares[..., 0].ravel(),
        loss=shares[..., 1].ravel(),
        tie=np.round(1 - shares.sum(axis=2).cumsum(axis=1), 14).ravel() + 0.0,
    )


def _facts(trial: ParallelTrial, subsamples: int, choice: Choice) -> dict[str, str]:
    arms, (on, off) = trial.arms, (f"{trial.treatment_name} = {plain(label)}" for label in trial.arm_labels)
    rule = f"win is the treated person's mean score and loss the control's, for {trial.contrast.words}"
    if isinstance(trial.contrast.node, Difference):
        rule = f"win is {trial.contrast.words}, treated minus control, and loss is its negative"
    design = (
        f"{len(arms.sizes):,} clusters ({trial.cluster.name}), {arms.treated.sum():,} of them treated, of "
        f"{arms.sizes.min():,}{f' to {arms.sizes.max():,}' if np.ptp(arms.sizes) else ''} people; "
        f"{arms.sizes.sum():,} in all."
    )
    if arms.probability is not None and choice.name != "none":
        design += f" The chance of treatment is known to be {plain(arms.probability)}."
    if subsamples > 1:
        design += f" Clusters are compared within {subsamples} random subsamples."
    return {
        "Estimand": f"Take a person from a treated cluster ({on}) and one from a control cluster ({off}). Then {rule}. "
        "Cluster weighting counts each pair of clusters equally, and individual weighting each pair of people.",
        "Design": design,
    }
