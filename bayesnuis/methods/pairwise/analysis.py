"""``bn.pairwise``: win ratios and other generalized pairwise effects in cluster-randomized trials."""

from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

from bayesnuis.errors import DataError, is_number, listing, show, whole_number
from bayesnuis.methods.pairwise import checks
from bayesnuis.methods.pairwise.equations import Observed
from bayesnuis.methods.pairwise.facts import breakdown_table, describe_adjustment, design_facts, sample
from bayesnuis.methods.pairwise.levels import Adjustment
from bayesnuis.methods.pairwise.predictions import cross_fit_outcomes
from bayesnuis.methods.pairwise.randomised import randomised
from bayesnuis.methods.pairwise.result import PairwiseResult
from bayesnuis.methods.pairwise.table import encode_parallel
from bayesnuis.notes import Notes
from bayesnuis.nuisance.choice import read_nuisance
from bayesnuis.nuisance.options import Options
from bayesnuis.results.nuisances import Nuisances
from bayesnuis.results.paper.tabulated import deferred_components, deferred_tables
from bayesnuis.results.refit import refittable
from bayesnuis.storage.deferred import Deferred
from bayesnuis.work import one_thread


@refittable
def pairwise(
    data: Any,
    *,
    cluster: Hashable,
    treatment: Hashable,
    contrast: Any,
    covariates: Sequence[Hashable] = (),
    strata: Hashable | Sequence[Hashable] | None = None,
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
    """Estimate how often a treated person fares better than a control, by the method of Chen and Li (2026).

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
        ``{"pareto": [...]}`` combine contrasts. ``{"difference": name}`` gives the average treatment effect,
        or with a dict of weights by name, that on their sum. A function of two people's outcomes returns the first
        one's score: from 0 to 1, or any number in ``{"function": f, "real": True}``.
    covariates : list of column names
        Baseline variables. The cluster's size and its means of them are added.
    strata : column name or list of them, optional
        The strata, blocks or pairs within which clusters were randomised. People are compared only within them.
    probability : float, optional
        The known chance of a cluster being treated. By default, the observed arms are used.
    subsamples : int
        Compare clusters only within this many random groups, which saves time and costs some precision.
    nuisance : {"bayes", "none", "pim", "ensemble", "bart"}, Bayes, or scikit-learn estimator
        "pim" is a probabilistic index model fitted in sample. An estimator is trained on pairs of people.
    small_sample : {"auto", "jackknife", "df", "none"}
        "auto" is the delete-one-cluster jackknife.
    folds : int or column name
    repeats : int
        Random splits into folds, whose predictions are averaged.
    seed : int
    treated : optional
        The value of ``treatment`` that means treated, unless the column is 0/1 or boolean.
    missing : {"error", "drop", "model"}
        For the cluster, treatment and covariates; "model" keeps rows with blank covariates. A missing outcome ties.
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
    choice = read_nuisance(nuisance, ("bayes", "none", "pim", "ensemble", "bart"))
    if probability is not None and not (is_number(probability) and 0 < probability < 1):
        raise DataError(f"probability={show(probability)} is not a chance. Give a value above 0 and below 1.")
    trial = encode_parallel(
        data, cluster=cluster, treatment=treatment, contrast=contrast, covariates=covariates, strata=strata,
        probability=probability, treated=treated, missing=missing, folds=options.fold_column, notes=notes,
    )  # fmt: skip
    groups = checks.compared_groups(trial, whole_number("subsamples", subsamples, 1), options.seed)
    spare = checks.spare_clusters(trial, groups)
    checks.settle_correction(small_sample, spare)
    choice = checks.settle_nuisance(choice, trial, notes)
    checks.warn_of_design(trial, choice, notes)

    with one_thread():
        seen = [Observed.of(trial, group) for group in groups]  # first, since the user's function may be refused
        fitted = cross_fit_outcomes(trial, choice, groups, options, notes) if choice.learned else None
    adjusted = Adjustment(trial, groups, spare, fitted, choice.name == "pim", options)
    comparisons = adjusted.comparisons(trial.contrast.node, notes, seen)
    adjustment = describe_adjustment(trial, choice, fitted, options)
    return PairwiseResult(
        _variance=comparisons.variance(small_sample),
        _revary=Deferred(comparisons.variance, checks.PAIR_CORRECTIONS),
        _nuisances=Nuisances(trial.table, {"outcome": fitted} if fitted else {}),
        _notes=tuple(notes.texts),
        _breakdown=None if comparisons.real else breakdown_table(trial, comparisons.by_level),
        _ties=Deferred(adjusted.ties, ("",)),
        _shorter=Deferred(adjusted.shorter_variances, checks.PAIR_CORRECTIONS),
        _randomised=Deferred(partial(randomised, trial, choice.name != "none"), ("",)),
        _described=deferred_tables(partial(sample, trial)),
        _icc=deferred_components(partial(sample, trial)),
        _names=(trial.treatment_name, listing(dict.fromkeys(trial.contrast.level_names), quote=False)),
        _facts=design_facts(trial, subsamples, choice) | {"Adjustment": adjustment},
        seed=options.seed,
    )
