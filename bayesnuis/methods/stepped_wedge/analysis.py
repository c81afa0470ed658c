"""``bn.stepped_wedge``: cross-fitted covariate adjustment and quadratic inference functions."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from bayesnuis.errors import FitError, choose
from bayesnuis.methods.stepped_wedge.checks import check_support, choose_bases
from bayesnuis.methods.stepped_wedge.model import describe_adjustment, outcome_task
from bayesnuis.methods.stepped_wedge.result import SteppedWedgeResult
from bayesnuis.notes import Notes
from bayesnuis.nuisance.choice import read_nuisance
from bayesnuis.nuisance.options import Options
from bayesnuis.results.nuisances import Nuisances
from bayesnuis.results.refit import refittable
from bayesnuis.results.variance import Variance
from bayesnuis.storage.deferred import Deferred
from bayesnuis.wedge.rollout import Wedge
from bayesnuis.wedge.support import affordable_corrections
from bayesnuis.wedge.table import Trial, encode_trial
from bayesnuis.work import one_thread, tracker
from estimators.core.linalg import SingularError
from estimators.core.sandwich import CORRECTIONS, sandwich
from estimators.stepped_wedge.deletion import affordable
from estimators.stepped_wedge.estimate import Estimator


@refittable
def stepped_wedge(
    data: Any,
    *,
    outcome: Hashable,
    cluster: Hashable,
    period: Hashable,
    treatment: Hashable,
    covariates: Sequence[Hashable] = (),
    individual: Hashable | None = None,
    start: Hashable | None = None,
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
    n_jobs: int = 1,
    progress: bool | str = "auto",
) -> SteppedWedgeResult:
    """Estimate treatment effects in a stepped-wedge trial, by the method of Lyu and Wang.

    The effects are differences in mean outcome, with every cluster-period counting equally. They are
    valid whether or not the nuisance model and the working correlation are right, provided that the
    effect structure is right, all clusters were randomised with the same probabilities, and who is
    observed is unrelated to outcomes.

    Parameters
    ----------
    data : pandas, polars or pyarrow table, or path
        One row per person and period.
    outcome, cluster, period, treatment : column names
        ``cluster`` is the unit randomised: the person, in an individually randomised roll-out.
        ``treatment`` is the assigned treatment, which never switches off.
    covariates : list of column names
        Baseline variables. Text and categoricals become indicators.
    individual : column name, optional
        Links a person's rows within a cluster, in a closed or open cohort.
    start : column name, optional
        Each cluster's first treated period, blank if never. Needed when a cluster has no rows
        around its crossover.
    effect : {"constant", "duration", "period", "saturated"}
        Whether the effect may vary with exposure time, calendar time, or both.
    correlation : "auto", or a list of "independence", "cluster", "cluster_period", "individual", "ar1"
        The working correlations that QIF combines. "auto" uses as many as the clusters support.
    nuisance : {"bayes", "none", "linear", "ensemble"}, Bayes, or scikit-learn estimator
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
    missing : {"error", "drop"}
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
    choose("small_sample", small_sample, CORRECTIONS)
    trial = encode_trial(
        data, outcome=outcome, cluster=cluster, period=period, treatment=treatment, covariates=covariates,
        individual=individual, start=start, effect=effect, probabilities=probabilities, period_order=period_order,
        treated=treated, missing=missing, folds=options.fold_column, notes=notes,
    )  # fmt: skip
    choice = choice.for_table(bool(trial.covariates.names), notes)
    slopes = trial.covariates.matrix if choice.name == "linear" else trial.covariates.matrix[:, :0]
    with one_thread():
        bases, correlation_text = choose_bases(correlation, trial, notes)
        support = check_support(trial, slopes)
        feasible = affordable(trial.design, bases, slopes.shape[1])
        support.settle(small_sample, feasible)
        fitted = None
        if choice.learned:
            learner = choice.bind(outcome_task(trial))
            splits = options.make_folds(trial.table.frame, trial.cluster, trial.design.sequence, "sequence", notes)
            fitted = options.cross_fit(learner, splits, notes)
        learned = 0.0 if fitted is None else fitted.predictions.mean(axis=0)
        estimator = _solve(trial, trial.outcome - learned, slopes, bases, notes)

    def variance(name: str) -> Variance:
        correction = support.settle(name, feasible)
        with one_thread():
            inference = sandwich(estimator.equation(tracker("Jackknife", options.progress)), correction)
        westgate = len(bases) > 1 and correction in ("mancl_derouen", "kauermann_carroll")
        form = " in Westgate's form for QIF" if westgate else ""
        return Variance.of(inference, correction, name, support.caveats(inference, correction), form)

    nuisances = Nuisances(trial.table, {"outcome": fitted} if fitted else {}, estimator.fitted)
    revary = Deferred(variance, affordable_corrections(feasible))
    return SteppedWedgeResult(
        _variance=revary(small_sample),
        _revary=revary,
        _nuisances=nuisances,
        _notes=tuple(notes.texts),
        _wedge=Wedge.of(trial),
        _method={"Adjustment": describe_adjustment(choice, trial, fitted, options), "Correlation": correlation_text},
        seed=options.seed,
        correlation=bases,
    )


def _solve(trial: Trial, outcome: np.ndarray, slopes: np.ndarray, bases: Sequence[str], notes: Notes) -> Estimator:
    remedy = 'Use correlation=["independence"].'
    try:
        estimator = Estimator(trial.design, outcome, slopes, bases)
    except SingularError as error:
        raise FitError(
            f"QIF cannot determine {trial.name_effects(error.terms)} from these outcomes. {remedy}"
        ) from error
    if not estimator.settled:
        notes.warn(f"The QIF iteration did not converge, so do not rely on this estimate. {remedy}")
    if estimator.exact:
        notes.warn(
            "Period, treatment and covariates explain every cluster-period mean exactly, so there is no variation "
            "between clusters and the standard errors are zero up to rounding. Check the outcome and covariates."
        )
    return estimator
