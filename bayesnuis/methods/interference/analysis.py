"""``bn.interference``: risks and effects of treatment policies, when people affect their neighbours."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayesnuis.errors import DataError, choose, counted, is_number, listing, plain, show, suggestion
from bayesnuis.methods.interference import checks
from bayesnuis.methods.interference.policies import Family, read_policies
from bayesnuis.methods.interference.result import CORRECTIONS, InterferenceResult, PolicyEstimates, policy_rows
from bayesnuis.methods.interference.sums import policy_sums
from bayesnuis.methods.interference.table import Cohort, encode_cohort
from bayesnuis.notes import Notes
from bayesnuis.nuisance.choice import Choice, read_nuisance
from bayesnuis.nuisance.crossfit import CrossFit
from bayesnuis.nuisance.interface import Learner, Task
from bayesnuis.nuisance.learners.curves import SurvivalTask
from bayesnuis.nuisance.learners.lifelines_curves import PRESETS
from bayesnuis.nuisance.options import Options, require_both_arms
from bayesnuis.results.nuisances import Nuisances, variance_ratio
from bayesnuis.results.refit import refittable
from bayesnuis.storage.deferred import Deferred
from bayesnuis.tables.reading import as_frame
from bayesnuis.work import one_thread
from estimators.interference.allocation import FactualLaw
from estimators.interference.risks import Contributions

_MODELS = ("bayes", "ensemble")
_POOR = "That can bias the estimates. Check its priors and covariates, and see plot_diagnostics()."
_POLICIES = {
    "type_b": "everyone is treated independently with that probability",
    "cips": "everyone is treated independently, with their own odds multiplied by that",
    "tpb": "treatment is as observed, given that at least that share of a cluster is treated",
}


@refittable
def interference(
    data: Any,
    *,
    cluster: Hashable,
    treatment: Hashable,
    covariates: Sequence[Hashable] = (),
    time: Hashable | None = None,
    event: Hashable | None = None,
    times: float | Sequence[float] | None = None,
    outcome: Hashable | None = None,
    policy: Mapping[str, Any] | None = None,
    reference: float | Mapping[str, float] | None = None,
    nuisance: Any = "bayes",
    propensity: Any = None,
    survival: Any = None,
    censoring: Any = None,
    bounded: bool = True,
    censoring_floor: float = 0.05,
    small_sample: str = "auto",
    folds: int | str = 5,
    repeats: int = 1,
    seed: int = 0,
    treated: Any = None,
    missing: str = "error",
    n_jobs: int = 1,
    progress: bool | str = "auto",
) -> InterferenceResult:
    """Estimate risks, and direct, spillover and overall effects, under treatment policies (Lee et al.).

    People may affect others in their cluster, through the share of them treated, but no one outside it.
    The covariates must explain both who is treated and who is censored. Clusters count equally.

    Parameters
    ----------
    data : pandas, polars or pyarrow table, or path
        One row per person.
    cluster, treatment : column names
    covariates : list of column names
        Baseline variables. The logarithm of the cluster's size is added.
    time, event : column names
        The follow-up time, and 1 if it ended in the event or 0 if it was censored.
    times : number or list
        When the risks are wanted.
    outcome : column name
        An uncensored binary or continuous outcome, in place of the three above.
    policy : dict
        Values for any of ``"type_b"`` (a probability of treatment), ``"cips"`` (a multiplier of each person's
        odds) and ``"tpb"`` (the least share treated), or a `Policy` under a name of your own. By default,
        ``{"type_b": [0.3, 0.5], "cips": [0.5, 1, 2], "tpb": [0, 0.3]}``.
    reference : number, or dict by policy
        What spillover and overall effects are measured from. By default the middle value, 1 for ``"cips"`` and 0
        for ``"tpb"``, where listed.
    nuisance : {"bayes", "ensemble"}, Bayes, or scikit-learn estimator
        For every model not named below.
    propensity : as ``nuisance``, or a known probability, or a column of them
        A known probability means that people were randomised independently.
    survival, censoring : as ``nuisance``, or {"cox", "kaplan_meier", "weibull"}, or a lifelines fitter
    bounded : bool
        Whether to divide the weighted residuals by the total weight, not the number of clusters.
    censoring_floor : float
        The least chance of being uncensored that a weight may use.
    small_sample : {"auto", "jackknife", "mancl_derouen", "kauermann_carroll", "df", "none"}
        "auto" is the delete-one-cluster jackknife with Satterthwaite's degrees of freedom, and limits for risks
        on the logit scale.
    folds : int or column name
    repeats : int
        Random splits into folds, over which each cluster's contribution is averaged.
    seed : int
    treated : optional
        The value of ``treatment`` that means treated, unless the column is 0/1 or boolean.
    missing : {"error", "drop"}
    n_jobs : int
        Folds fitted at once, by joblib. It does not change the result.
    progress : "auto", True or False

    Returns
    -------
    InterferenceResult

    Raises
    ------
    DataError
        Before any fitting, if the table or the arguments cannot be analysed.

    Examples
    --------
    >>> import bayesnuis as bn
    >>> study = bn.simulate.interference(policy={"type_b": [0.5, 0.6]}, times=[0.3], seed=1)
    >>> fit = bn.interference(study.data, **study.arguments, nuisance=bn.Bayes(draws=100), folds=2)
    >>> fit.tidy().query("parameter == 0.6")["term"].tolist()
    ['risk', 'risk_treated', 'risk_untreated', 'direct']
    """
    notes, options = Notes(), Options.read(folds, repeats, seed, n_jobs, progress)
    choose("small_sample", small_sample, CORRECTIONS)
    _check_settings(bounded, censoring_floor)
    families, frame = read_policies(policy, reference, notes), as_frame(data)
    known = _known_propensity(propensity, list(frame.columns))
    cohort = encode_cohort(
        frame, cluster=cluster, treatment=treatment, covariates=covariates, outcome=outcome, time=time, event=event,
        times=times, known=known, treated=treated, missing=missing, folds=options.fold_column, notes=notes,
    )  # fmt: skip
    checks.check_size(cohort, families)
    _try_own_policies(cohort, families, notes)
    learners = _learners(cohort, read_nuisance(nuisance, _MODELS), propensity, survival, censoring)
    coverage = np.round(4 * cohort.totals / cohort.sizes)
    splits = options.make_folds(cohort.table.frame, cohort.cluster, coverage, None, notes)
    require_both_arms(splits, cohort.treated, options.folds, "Each must be found in more than one fold.")

    fitted = {name: options.cross_fit(learner, splits, notes, _POOR) for name, learner in learners.items()}
    with one_thread():
        sums = policy_sums(cohort, families, fitted, max(censoring_floor, 1e-12), options.progress, notes)
    rows = policy_rows({family.name: (family.values, family.reference) for family in families}, cohort.times)
    weights = checks.weight_table(families, sums)
    checks.warn_of_support(cohort, weights, sums, notes)
    checks.warn_of_close_policies(cohort, rows, sums, notes)
    checks.warn_of_few_events(cohort, notes)
    if "censoring" in fitted:
        checks.warn_of_censoring(cohort, fitted["censoring"], sums.floored, censoring_floor, notes)

    estimates = PolicyEstimates(rows, sums.parts, bool(bounded), cohort.binary, cohort.failed is not None)
    return InterferenceResult(
        _variance=estimates.variance(small_sample),
        _revary=Deferred(estimates.variance),
        _nuisances=Nuisances(cohort.table, fitted, gain=Deferred.of(_gain(estimates, sums.weighted, small_sample))),
        _notes=tuple(notes.texts),
        _estimates=estimates,
        _weights=weights,
        _names=(cohort.treatment_name, cohort.outcome_name, cohort.event_name),
        _facts=_design_facts(cohort, families) | _method_facts(cohort, fitted, options, bool(bounded)),
        seed=options.seed,
    )


def _gain(estimates: PolicyEstimates, weighted: np.ndarray, small_sample: str) -> float:
    """The variance relative to weighting alone, with no outcome model."""
    alone = replace(estimates, parts=Contributions(0 * weighted, weighted, estimates.parts.weight), bounded=True)
    return variance_ratio(*(own.variance(small_sample).inference.std_error for own in (estimates, alone)))


def _check_settings(bounded: object, floor: Any) -> None:
    if not isinstance(bounded, bool | np.bool_):
        raise DataError(f"bounded={show(bounded)} is not available. Choose from True, False.")
    if not is_number(floor) or not 0 <= floor < 1:
        raise DataError(
            f"censoring_floor={show(floor)} is out of range. Give a chance from 0 to below 1, such as 0.05."
        )


def _known_propensity(given: Any, columns: list) -> float | str | None:
    if isinstance(given, str) and given not in _MODELS and given not in columns:
        raise DataError(
            f"propensity={show(given)} is neither a model nor a column.{suggestion(given, [*_MODELS, *columns])} "
            f"Give {listing(_MODELS)}, a known probability or a column of them."
        )
    return given if is_number(given) or (isinstance(given, str) and given not in _MODELS) else None


def _try_own_policies(cohort: Cohort, families: Sequence[Family], notes: Notes) -> None:
    """A rule that cannot run should fail before the models are fitted."""
    for cluster in {cohort.sizes.argmin(), cohort.sizes.argmax()}:
        rows = cohort.starts[cluster] + np.arange(cohort.sizes[cluster])[None]
        for family in families:
            for value in family.values if family.rule else ():
                family.terms(value, cohort, rows, FactualLaw(np.zeros(rows.shape), 0), notes)


def _learners(cohort: Cohort, default: Choice, propensity: Any, survival: Any, censoring: Any) -> dict[str, Learner]:
    def choice(argument: str, given: object, names: Sequence[str]) -> Choice:
        return default if given is None else read_nuisance(given, names, argument)

    shared: dict[str, Any] = {"covariates": cohort.covariates, "cluster": cohort.cluster}
    exposure = cohort.exposure()
    modelled: dict[str, Any] = shared | {"name": cohort.outcome_name, "outcome": cohort.outcome, "treatment": exposure}
    learners: dict[str, Learner] = {}
    for role, given in (("survival", survival), ("censoring", censoring)):
        if cohort.failed is not None:
            task = SurvivalTask(
                **modelled, layout="exposure", role=role, failed=cohort.failed, times=cohort.times,
                censoring=role == "censoring",
            )  # fmt: skip
            learners[role] = choice(role, given, (*_MODELS, *PRESETS)).bind_curve(task)
        elif given is not None:
            raise DataError(f"{role} is given, but outcome={show(cohort.outcome_name)} is uncensored. Use nuisance.")
    if cohort.failed is None:
        learners["outcome"] = default.bind(Task(**modelled, layout="exposure", role="outcome"))
    if cohort.known is None:
        own = {"name": cohort.treatment_name, "outcome": cohort.treated.astype(float), "treatment": exposure[[]]}
        chances = Task(**shared, **own, layout="propensity", role="propensity")
        learners["propensity"] = choice("propensity", propensity, _MODELS).bind_propensity(chances)
    return learners


def _design_facts(cohort: Cohort, families: Sequence[Family]) -> dict[str, str]:
    sizes, (on, off) = cohort.sizes, (f"{cohort.treatment_name} = {plain(arm)}" for arm in cohort.arms)
    measure = f"The mean of {cohort.outcome_name}"
    design = (
        f"{len(sizes):,} clusters ({cohort.cluster.name}) of {sizes.min():,}"
        f"{f' to {sizes.max():,}' if np.ptp(sizes) else ''}, with {sizes.sum():,} people, "
        f"{cohort.treated.mean():.0%} of them treated."
    )
    if cohort.failed is not None:
        measure, last = f"The risk of the event ({cohort.event_name} = 1) by each time", cohort.times[-1]
        events, lost = (
            (cohort.failed & (cohort.outcome <= last)).sum(),
            (~cohort.failed & (cohort.outcome < last)).sum(),
        )
        design += f" By {cohort.outcome_name} {plain(last)}: {counted(events, 'event')} and {lost:,} censored."
    policies = [
        f"{family.name} ({listing(family.values.tolist(), quote=False)}"
        f"{'' if family.reference is None else f'; reference {plain(family.reference)}'}): "
        f"{_POLICIES.get(family.name, 'your own rule')}."
        for family in families
    ]
    return {
        "Estimand": f"{measure} if treatment followed a policy: for everyone (risk), and with a person's own treatment "
        f"set to {on} (risk_treated) or {off} (risk_untreated). direct is treated minus untreated. overall and the "
        "spillovers are those three minus their values at the reference. Every cluster counts equally.",
        "Policies": " ".join(policies),
        "Design": design,
    }


def _method_facts(cohort: Cohort, fitted: Mapping[str, CrossFit], options: Options, bounded: bool) -> dict[str, str]:
    facts = {name.capitalize(): f"By {model.describe()}." for name, model in fitted.items()}
    if cohort.known is not None:
        value = f" to be {plain(cohort.known[0])}" if np.ptp(cohort.known) == 0 else ""
        facts["Propensity"] = f"Known{value}, with people treated independently."
    names = listing(dict.fromkeys(cohort.covariates.sources), most=16, quote=False) or "no covariates"
    how = options.describe(next(iter(fitted.values())).folds)
    return facts | {"Estimator": f"{'Bounded' if bounded else 'Unbounded'} augmented weighting on {names}, {how}."}
