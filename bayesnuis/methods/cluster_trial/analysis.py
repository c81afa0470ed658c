"""``bn.cluster_trial``: differences, ratios and odds ratios between the arms of a cluster-randomized trial."""

from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

from bayesnuis.errors import choose
from bayesnuis.methods.cluster_trial import checks, facts
from bayesnuis.methods.cluster_trial.participants import sample
from bayesnuis.methods.cluster_trial.randomised import randomised
from bayesnuis.methods.cluster_trial.result import ClusterTrialResult
from bayesnuis.methods.cluster_trial.solving import Models, solve_means, solve_risks
from bayesnuis.methods.cluster_trial.table import Columns, encode_trial
from bayesnuis.notes import Notes
from bayesnuis.nuisance.choice import NAMES, read_nuisance
from bayesnuis.nuisance.learners.lifelines_curves import PRESETS
from bayesnuis.nuisance.options import Options
from bayesnuis.results.nuisances import Nuisances
from bayesnuis.results.paper.tabulated import deferred_components, deferred_tables
from bayesnuis.results.refit import refittable
from bayesnuis.storage.deferred import Deferred
from bayesnuis.survival.events import Response
from bayesnuis.survival.models import read_floor
from bayesnuis.work import one_thread
from estimators.core.sandwich import CORRECTIONS


@refittable
def cluster_trial(
    data: Any,
    *,
    cluster: Hashable,
    treatment: Hashable | Sequence[Hashable],
    outcome: Hashable | None = None,
    time: Hashable | None = None,
    event: Hashable | None = None,
    times: float | Sequence[float] | None = None,
    cause: Any = None,
    censored: Any = 0,
    treated: Any = None,
    control: Any = None,
    strata: Hashable | Sequence[Hashable] | None = None,
    covariates: Sequence[Hashable] = (),
    trials: Hashable | None = None,
    exposure: Hashable | None = None,
    by: Hashable | None = None,
    period: Hashable | None = None,
    individual: Hashable | None = None,
    period_order: Sequence[Any] | None = None,
    baseline: Any = None,
    nuisance: Any = "bayes",
    observation: Any = None,
    survival: Any = None,
    censoring: Any = None,
    censoring_floor: float = 0.05,
    small_sample: str = "auto",
    folds: int | str = 5,
    repeats: int = 1,
    seed: int = 0,
    missing: str = "error",
    n_jobs: int = 1,
    progress: bool | str = "auto",
) -> ClusterTrialResult:
    """Compare the arms of a cluster-randomized trial, by model-robust standardisation (Li et al. 2025).

    It gives each arm's mean and its difference, ratio and odds ratio against the control, for the average person and
    for the average cluster. They rest on the randomisation, and are valid whether or not the outcome model is right.

    Parameters
    ----------
    data : pandas, polars or pyarrow table, or path
        One row per person, or with ``trials`` or ``exposure`` per group of people.
    cluster : column name
    treatment : column name, or a list of a factorial trial's factors
    outcome : column name
    time, event : column names
        In place of ``outcome``: the follow-up time, and 1 if it ended in the event or 0 if it was censored.
    times : number or list
        When the risks are wanted. Each arm's mean is then its risk by that time.
    cause, censored : optional
        With competing risks, the codes in ``event`` for the event of interest and for censoring. All others compete.
    treated, control : optional
        With two arms, name either, unless the column is 0/1 or boolean. With more, name the control. For factors,
        give one value for all, or a list or dict with one for each.
    strata : column name or list of them, optional
        The strata, blocks or matched pairs within which clusters were randomised. Their chances may differ.
    covariates : list of column names
        Baseline variables. The cluster's size and its means of them are added.
    trials, exposure : column name, optional
        The outcome is a number of events out of this many people, or in this much time at risk.
    by : column name, optional
        Baseline subgroups, each of which gets its own estimates.
    period : column name, optional
        For a crossover, a baseline period or a stepped wedge. Only periods with both arms are compared, and outcomes
        before the first of those become covariates.
    individual : column name, optional
        Links a person's rows over periods, so that their own baseline outcome is a covariate too.
    period_order : list, optional
    baseline : a period or a list of them, optional
        Those before treatment began, if ``treatment`` holds each cluster's eventual arm in them too.
    nuisance : {"bayes", "none", "linear", "ensemble", "bart"}, Bayes, scikit-learn estimator or PyMC model function
        For a time to an event it models both survival and censoring, and "linear" is Cox's model.
    observation : {"bayes", "ensemble", "bart", "none"}, Bayes, or scikit-learn classifier, optional
        With ``missing="model"``, the model of whose outcome was observed. By default it is Bayesian.
    survival, censoring : as ``nuisance``, or {"cox", "kaplan_meier", "weibull"}, or a lifelines fitter, optional
    censoring_floor : float
        The least chance of being uncensored that a weight may use.
    small_sample : {"auto", "jackknife", "mancl_derouen", "kauermann_carroll", "df", "none"}
        "auto" is the jackknife, which follows the strata.
    folds : int or column name
    repeats : int
        Random splits into folds, whose predictions are averaged.
    seed : int
    missing : {"error", "drop", "model"}
        "model" keeps rows with blank covariates or outcomes. The estimates are then valid if outcomes are missing at
        random, and either the nuisance or the observation model is right.
    n_jobs : int
        Folds fitted at once, by joblib. It does not change the result.
    progress : "auto", True or False

    Returns
    -------
    ClusterTrialResult

    Raises
    ------
    DataError
        Before any fitting, if the table or the arguments cannot be analysed.

    Examples
    --------
    >>> import bayesnuis as bn
    >>> trial = bn.simulate.cluster_trial("paired", outcome="binary", seed=1)
    >>> bn.cluster_trial(trial.data, **trial.arguments, nuisance="linear").tidy()["term"].tolist()[:5]
    ['mean', 'mean', 'difference', 'ratio', 'odds_ratio']
    """
    notes, options = Notes(), Options.read(folds, repeats, seed, n_jobs, progress)
    choice = read_nuisance(nuisance, NAMES if time is None else (*NAMES, *PRESETS))
    models = Models.read(choice, nuisance, observation, survival, censoring, missing, outcome)
    floor = read_floor(censoring_floor)
    choose("small_sample", small_sample, CORRECTIONS)
    response = Response(outcome=outcome, time=time, event=event, times=times, cause=cause, censored=censored)
    columns = Columns(
        response=response, cluster=cluster, treatment=treatment, treated=treated, control=control, strata=strata,
        covariates=covariates, trials=trials, exposure=exposure, by=by, period=period, individual=individual,
        period_order=period_order, baseline=baseline, folds=options.fold_column,
    )  # fmt: skip
    trial = encode_trial(data, columns, missing, notes)
    checks.warn_of_few_clusters(trial.whole, notes)
    if trial.sizes_follow_the_arm:
        checks.warn_of_sizes(notes)

    with one_thread():
        if trial.events is None:
            solved = solve_means(trial, models, options, notes)
        else:
            solved = solve_risks(trial, trial.events, models, floor, small_sample, options, notes)
        variance = solved.estimates.variance(small_sample)

    return ClusterTrialResult(
        _variance=variance,
        _revary=Deferred(solved.estimates.variance, CORRECTIONS),
        _nuisances=Nuisances(trial.table, solved.fitted, gain=solved.gain),
        _notes=tuple(notes.texts),
        _losses=solved.losses,
        _keys=solved.estimates.keys,
        _clusters=facts.cluster_means(trial),
        _names={
            "design": facts.design_name(trial),
            "treatment": trial.arms.rows.name,
            "outcome": trial.outcome_name,
            "measure": facts.measure(trial),
            "subgroup": trial.subgroup.name,
        },
        _kind=trial.kind,
        _facts=facts.design_facts(trial) | solved.facts,
        _in_time=solved.in_time,
        _randomised=Deferred(partial(randomised, trial, choice.name != "none"), ("",)),
        _described=deferred_tables(partial(sample, trial)),
        _icc=deferred_components(partial(sample, trial, baseline=False), trial.longitudinal),
        seed=options.seed,
    )
