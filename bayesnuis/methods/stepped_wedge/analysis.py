"""``bn.stepped_wedge``: cross-fitted covariate adjustment, weighted by variance components or by QIF."""

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Any

from bayesnuis.errors import choose
from bayesnuis.methods.stepped_wedge.losses import WedgeLosses, complete
from bayesnuis.methods.stepped_wedge.model import describe_adjustment, fit_models, with_cluster_means
from bayesnuis.methods.stepped_wedge.result import SteppedWedgeResult
from bayesnuis.methods.stepped_wedge.weighting import choose_weighting
from bayesnuis.notes import Notes
from bayesnuis.nuisance.choice import read_nuisance
from bayesnuis.nuisance.observation import describe_observation, read_observation
from bayesnuis.nuisance.options import Options
from bayesnuis.results.nuisances import Nuisances
from bayesnuis.results.paper.priors import deferred_priors
from bayesnuis.results.paper.tabulated import deferred_tables
from bayesnuis.results.refit import refittable
from bayesnuis.storage.deferred import Deferred
from bayesnuis.wedge.balance import deferred_balance
from bayesnuis.wedge.columns import Columns
from bayesnuis.wedge.icc import deferred_icc
from bayesnuis.wedge.means import deferred_means
from bayesnuis.wedge.participants import sample
from bayesnuis.wedge.randomised import deferred_cells
from bayesnuis.wedge.rollout import Wedge
from bayesnuis.wedge.structure import against_duration
from bayesnuis.wedge.support import affordable_corrections
from bayesnuis.wedge.table import encode_trial
from bayesnuis.work import one_thread
from estimators.core.sandwich import CORRECTIONS


@refittable
def stepped_wedge(
    data: Any,
    *,
    outcome: Hashable,
    cluster: Hashable,
    period: Hashable,
    treatment: Hashable | None = None,
    covariates: Sequence[Hashable] = (),
    cluster_means: bool = False,
    strata: Hashable | Sequence[Hashable] | None = None,
    trials: Hashable | None = None,
    exposure: Hashable | None = None,
    individual: Hashable | None = None,
    start: Hashable | None = None,
    transition: int = 0,
    effect: str = "constant",
    correlation: str | Sequence[str] = "auto",
    nuisance: Any = "bayes",
    probabilities: Mapping[Any, float] | None = None,
    period_order: Sequence[Any] | None = None,
    small_sample: str = "auto",
    folds: int | str = 5,
    repeats: int = 1,
    seed: int = 0,
    treated: Any = None,
    missing: str = "error",
    observation: Any = None,
    n_jobs: int = 1,
    progress: bool | str = "auto",
) -> SteppedWedgeResult:
    """Estimate treatment effects in a stepped-wedge trial, by the method of Lyu and Wang (2026).

    Pass ``correlation="bayes"`` for the most precise estimate in a trial of ordinary size.

    The effects are differences in mean outcome. They are valid whether or not the nuisance model and the working
    correlation are right, provided that the effect structure is right, all clusters of a stratum were randomised with
    the same probabilities, and who is observed is unrelated to outcomes.

    Parameters
    ----------
    data : pandas, polars or pyarrow table, or path
        One row per person and period, unless ``trials`` or ``exposure`` is given.
    outcome, cluster, period : column names
        ``cluster`` is the unit randomised: the person, in an individually randomised roll-out.
    treatment : column name, optional
        The assigned treatment, which never switches off. Without it, ``start`` gives the treatment.
    covariates : list of column names
        Baseline variables. Text and categoricals become indicators.
    cluster_means : bool
        Also adjust for each cluster's means of them, as ``mean_<name>``.
    strata : column name or list of them, optional
        The groups within which the order of starting was randomised.
    trials, exposure : column name, optional
        The people, or the person-time, among which the outcome counts events. Effects are then on proportions or rates.
    individual : column name, optional
        Links a person's rows within a cluster, in a closed or open cohort.
    start : column name, optional
        Each cluster's first treated period, blank if never. Needed when a cluster has no rows
        around its crossover. With no ``treatment`` it may be a crossover date, and ``period`` each row's own date.
    transition : int
        How many periods from each start are left out. Durations still count from the start.
    effect : {"constant", "duration", "period", "saturated"}
        Whether the effect may vary with exposure time, calendar time, or both.
    correlation : {"bayes", "auto", "exchangeable", "nested"}, or a list of bases
        "bayes" weights by posterior-mean variance components, so people count by their information. QIF combines the
        bases "independence", "cluster", "cluster_period", "individual", "ar1" and "individual_ar1", with every
        cluster-period counting equally; "auto" uses as many as the clusters support. "exchangeable" and "nested" put
        one estimated working correlation in their place.
    nuisance : {"bayes", "none", "linear", "ensemble", "bart"}, Bayes, or scikit-learn estimator
        How covariates are adjusted for. All but "none" and "linear" are cross-fitted.
    probabilities : dict, optional
        The known chance of starting in each period; what is left of 1 is never treated. By default,
        the observed shares.
    period_order : list, optional
        The periods from first to last, when their labels do not say.
    small_sample : {"auto", "jackknife", "mancl_derouen", "kauermann_carroll", "df", "none"}
        "auto" is the delete-one-cluster jackknife, except in the very largest problems.
    folds : int or column name
    repeats : int
        Random splits into folds, whose predictions are averaged.
    seed : int
    treated : optional
        The value of ``treatment`` that means treated, unless the column is 0/1 or boolean.
    missing : {"error", "drop", "model"}
        "model" keeps rows with blank covariates or outcomes. The effects are then valid if outcomes are missing at
        random, and either the nuisance or the observation model is right.
    observation : {"bayes", "ensemble", "bart", "none"}, Bayes, or scikit-learn classifier, optional
        The model of whose outcome was observed. By default it is Bayesian, whatever ``nuisance`` is.
    n_jobs : int
        Folds fitted at once, by joblib. It does not change the result.
    progress : "auto", True or False

    Returns
    -------
    SteppedWedgeResult

    Raises
    ------
    DataError
        Before any fitting, if the table or the arguments cannot be analysed.

    Examples
    --------
    >>> import bayesnuis as bn
    >>> trial = bn.simulate.stepped_wedge(clusters=30, effect="duration", seed=1)
    >>> fit = bn.stepped_wedge(trial.data, **trial.arguments, nuisance="linear")
    >>> fit.tidy()[["term", "duration"]]
          term  duration
    0   effect         1
    1   effect         2
    2   effect         3
    3  average      <NA>
    """
    notes, options = Notes(), Options.read(folds, repeats, seed, n_jobs, progress)
    choice = read_nuisance(nuisance)
    observing = read_observation(observation, choice, missing)
    choose("small_sample", small_sample, CORRECTIONS)
    columns = Columns(
        outcome=outcome, cluster=cluster, period=period, treatment=treatment, start=start, covariates=covariates,
        strata=strata, trials=trials, exposure=exposure, transition=transition, period_order=period_order,
        treated=treated, individual=individual, probabilities=probabilities, folds=options.fold_column,
    )  # fmt: skip
    trial = encode_trial(data, columns, effect, missing, notes)
    trial = with_cluster_means(trial, cluster_means)
    choice = choice.for_table(bool(trial.covariates.names), notes)
    with one_thread():
        weighting = choose_weighting(correlation, trial, choice, notes)
        weighting.settle(small_sample)
        models = fit_models(trial, choice, observing, options, notes)
        fitted, completion = models.get("outcome"), None if trial.seen.all() else complete(trial, choice, models, notes)
        outcomes = trial.outcome if completion is None else completion.completed
        solution = weighting.solve(outcomes - weighting.predictions(fitted), notes)

    revary = Deferred(partial(solution.variance, progress=options.progress), affordable_corrections(weighting.feasible))
    adjustment = describe_adjustment(
        choice, weighting.trial if choice.name == "linear" else trial, fitted, options, weighting.slopes
    )
    losses = {} if completion is None else {"Losses": describe_observation(models.get("observation"), "cluster-period")}
    return SteppedWedgeResult(
        _variance=revary(small_sample),
        _revary=revary,
        _nuisances=Nuisances(trial.table, models, solution.estimator.fitted),
        _notes=tuple(notes.texts),
        _losses=None if completion is None else WedgeLosses.of(trial, completion, solution),
        _wedge=Wedge.of(trial),
        _method={"Adjustment": adjustment, **losses, "Correlation": solution.description},
        _means=deferred_means(trial, partial(solution.means, outcomes), revary),
        _balance=deferred_balance(trial),
        _described=deferred_tables(partial(sample, trial)),
        _icc=deferred_icc(trial),
        _randomised=deferred_cells(trial, choice.name != "none"),
        _by_duration=against_duration(weighting.trial, solution.reanalysed),
        _components=solution.components,
        _priors=deferred_priors(models, solution.priors),
        seed=options.seed,
        correlation=weighting.names,
    )
