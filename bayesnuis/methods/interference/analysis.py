"""``bn.interference``: risks and effects of treatment policies, when people affect their neighbours."""

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Any

from bayesnuis.errors import choose, flag
from bayesnuis.methods.interference import checks, two_stage
from bayesnuis.methods.interference.estimates import POLICY_CORRECTIONS, PolicyEstimates, policy_rows
from bayesnuis.methods.interference.facts import design_facts, method_facts, sample
from bayesnuis.methods.interference.models import MODELS, bind_learners, cross_fit_all, known_propensity
from bayesnuis.methods.interference.policies import read_policies
from bayesnuis.methods.interference.result import InterferenceResult
from bayesnuis.methods.interference.sums import policy_sums
from bayesnuis.methods.interference.table import encode_cohort
from bayesnuis.notes import Notes
from bayesnuis.nuisance.choice import read_nuisance
from bayesnuis.nuisance.options import Options
from bayesnuis.results.nuisances import Nuisances
from bayesnuis.results.paper.tabulated import deferred_components, deferred_tables
from bayesnuis.results.refit import refittable
from bayesnuis.storage.deferred import Deferred
from bayesnuis.survival.events import Response
from bayesnuis.survival.models import read_floor, warn_of_censoring
from bayesnuis.tables.reading import as_frame
from bayesnuis.work import one_thread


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
    cause: Any = None,
    censored: Any = 0,
    outcome: Hashable | None = None,
    saturation: Hashable | None = None,
    policy: Mapping[str, Any] | None = None,
    reference: float | str | Mapping[str, float] | None = None,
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
    """Estimate risks, and direct, spillover and overall effects, under treatment policies (Lee et al. 2024).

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
    cause, censored : optional
        With competing risks, the codes in ``event`` for the event of interest and for censoring. All others compete.
    outcome : column name
        An uncensored binary or continuous outcome, in place of those above.
    saturation : column name, optional
        In a two-stage randomisation, the saturation to which each cluster was drawn. Those are then the policies, no
        propensity is fitted, and ``nuisance`` only adjusts, so it may be "none".
    policy : dict
        Values for any of ``"type_b"`` (a probability of treatment), ``"cips"`` (a multiplier of each person's
        odds) and ``"tpb"`` (the least share treated), or a `Policy` under a name of your own. By default,
        ``{"type_b": [0.3, 0.5], "cips": [0.5, 1, 2], "tpb": [0, 0.3]}``.
    reference : number, or dict by policy
        What spillover and overall effects are measured from. By default the middle value, 1 for ``"cips"`` and 0
        for ``"tpb"``, where listed; or the lowest saturation.
    nuisance : {"bayes", "ensemble", "bart"}, Bayes, or scikit-learn estimator
        For every model not named below.
    propensity : as ``nuisance``, or a known probability, or a column of them
        A known probability means that people were randomised independently.
    survival, censoring : as ``nuisance``, or {"cox", "kaplan_meier", "weibull"}, or a lifelines fitter
    bounded : bool
        Whether to divide the weighted residuals by the total weight, not the number of clusters.
    censoring_floor : float
        The least chance of being uncensored that a weight may use.
    small_sample : {"auto", "jackknife", "mancl_derouen", "kauermann_carroll", "df", "none", "padded_jackknife"}
        "auto" is the delete-one-cluster jackknife with Satterthwaite's degrees of freedom, and limits for risks
        on the logit scale. With ``saturation`` it is "kauermann_carroll", which gives the design-based variance.
        "padded_jackknife" is safer for TPB's overall and spillover effects, if few clusters lie between thresholds.
    folds : int or column name
    repeats : int
        Random splits into folds, over which each cluster's contribution is averaged.
    seed : int
    treated : optional
        The value of ``treatment`` that means treated, unless the column is 0/1 or boolean.
    missing : {"error", "drop", "model"}
        "model" keeps rows with blank covariates, if ``propensity`` is known or ``saturation`` is given.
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
    choose("small_sample", small_sample, POLICY_CORRECTIONS)
    bounded = flag("bounded", bounded)
    frame, floor = as_frame(data), read_floor(censoring_floor)
    response = Response(outcome=outcome, time=time, event=event, times=times, cause=cause, censored=censored)
    if saturation is not None:
        two_stage.check_arguments(policy, propensity, bounded)
    families = read_policies(policy, reference, notes) if saturation is None else []
    cohort = encode_cohort(
        frame, cluster=cluster, treatment=treatment, covariates=covariates, response=response,
        known=known_propensity(propensity, list(frame.columns)), saturation=saturation, treated=treated,
        missing=missing, folds=options.fold_column, notes=notes,
    )  # fmt: skip
    drawn, choice = cohort.saturations, read_nuisance(nuisance, MODELS if saturation is None else (*MODELS, "none"))
    if drawn is not None:
        families = [two_stage.saturation_family(cohort, drawn, reference)]
        choice = two_stage.settle_nuisance(choice, cohort, notes)
    checks.check_size(cohort, families)
    checks.try_own_policies(cohort, families, notes)
    fitted = cross_fit_all(cohort, bind_learners(cohort, choice, propensity, survival, censoring), options, notes)

    with one_thread():
        if drawn is None:
            sums = policy_sums(cohort, families, fitted, floor, options.progress, notes)
        else:
            sums = two_stage.saturation_sums(cohort, drawn, fitted, floor)
    rows = policy_rows({family.name: (family.values, family.reference) for family in families}, cohort.times)
    weights = checks.weight_table(families, sums)
    if drawn is None:
        checks.warn_of_support(cohort, weights, sums, notes)
        checks.warn_of_close_policies(cohort, rows, sums, notes)
    else:
        two_stage.warn_of_design(cohort, drawn, notes)
    checks.warn_of_few_events(cohort, notes)
    if cohort.events is not None:
        warn_of_censoring(cohort.events, fitted["censoring"], sums.floored, censoring_floor, notes)

    usual = "jackknife" if drawn is None else "kauermann_carroll"
    estimates = PolicyEstimates(rows, sums.parts, bounded, cohort.binary, cohort.failed is not None, usual)
    return InterferenceResult(
        _variance=estimates.variance(small_sample),
        _revary=Deferred(estimates.variance),
        _nuisances=Nuisances(cohort.table, fitted, gain=Deferred.of(estimates.gain(sums.weighted, small_sample))),
        _notes=tuple(notes.texts),
        _estimates=estimates,
        _weights=weights,
        _clusters=cohort.kinds,
        _described=deferred_tables(partial(sample, cohort)),
        _icc=deferred_components(partial(sample, cohort)),
        _names=(cohort.treatment_name, cohort.outcome_name, str(event)),
        _facts=design_facts(cohort, families) | method_facts(cohort, fitted, options, bounded),
        seed=options.seed,
    )
