"""``bn.lago``: the effects of an intervention's components in a learn-as-you-go trial."""

from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np

from bayesnuis.errors import choose, show
from bayesnuis.methods.lago import checks
from bayesnuis.methods.lago.equations import (
    LAGO_CORRECTIONS,
    Model,
    arm_fit,
    design_of,
    package_fit,
    read_correction,
    regressors,
)
from bayesnuis.methods.lago.facts import describe_adjustment, design_facts, sample
from bayesnuis.methods.lago.observed import Observed
from bayesnuis.methods.lago.prognostic import cross_fit_score, with_score
from bayesnuis.methods.lago.response import Response
from bayesnuis.methods.lago.result import LagoResult
from bayesnuis.methods.lago.table import encode_stages
from bayesnuis.notes import Notes
from bayesnuis.nuisance.choice import Choice, read_nuisance
from bayesnuis.nuisance.options import Options
from bayesnuis.results.nuisances import Nuisances
from bayesnuis.results.paper.tabulated import deferred_components, deferred_tables
from bayesnuis.results.refit import refittable
from bayesnuis.storage.deferred import Deferred
from bayesnuis.tables.table import column_names
from bayesnuis.work import one_thread
from estimators.core.links import LINKS
from estimators.lago.means import Population

_LINKS = {
    "gaussian": ("identity", "log", "logit"),
    "binomial": ("logit", "identity", "log", "probit", "cloglog"),
    "poisson": ("log", "identity"),
}


@refittable
def lago(
    data: Any,
    *,
    outcome: Hashable,
    center: Hashable | None,
    components: Sequence[Hashable],
    interactions: Sequence[str | Sequence[Hashable]] = (),
    stage: Hashable | None = None,
    stage_order: Sequence[Any] | None = None,
    arm: Hashable | None = None,
    covariates: Sequence[Hashable] = (),
    trials: Hashable | None = None,
    family: str = "gaussian",
    link: str | None = None,
    cluster: str = "auto",
    nuisance: Any = "bayes",
    small_sample: str = "auto",
    folds: int | str = 5,
    repeats: int = 1,
    seed: int = 0,
    treated: Any = None,
    missing: str = "error",
    n_jobs: int = 1,
    progress: bool | str = "auto",
) -> LagoResult:
    """Fit a learn-as-you-go trial, from which the next package can be chosen (Bui et al. 2026).

    All stages are pooled in one regression on the package delivered, with a fixed effect for each centre and
    stage. That removes confounding by centre, and adapting the package between stages needs no correction.

    Parameters
    ----------
    data : pandas, polars or pyarrow table, or path
        One row per person or, with ``trials``, per group of people.
    outcome, center : column names
        ``center=None`` fits no centre effects, so that covariates may describe the centres instead.
    components : list of column names
        How much of each was delivered: zero for controls.
    interactions : list
        Products of components, each as ``"a:b"`` or ``("a", "b")``.
    stage : column name, optional
    stage_order : list, optional
        The stages from first to last, when their labels do not say.
    arm : column name, optional
        Intervention or control, for the arm's test and for power goals.
    covariates : list of column names
        Baseline variables that vary within centres.
    trials : column name, optional
        The number of people of whom ``outcome`` counts the successes.
    family : {"gaussian", "binomial", "poisson"}
        A binomial outcome may be 0/1 or a proportion.
    link : {"identity", "logit", "log", "probit", "cloglog"}, optional
        By default, the first three in the order of the families. The last two are for a binomial outcome.
    cluster : {"auto", "center_stage", "center", "row"}
        The independent units. "auto" is "center_stage", or "row" with ``small_sample="none"``.
    nuisance : {"bayes", "none", "linear", "ensemble", "bart"}, Bayes, or scikit-learn regressor
        "linear" adds the covariates to the regression. The learned ones also add a cross-fitted score of them.
    small_sample : {"auto", "cr2", "kauermann_carroll", "mancl_derouen", "none"}
        "auto" is CR2 with Satterthwaite's degrees of freedom.
    folds : int or column name
        Folds of people, balanced within centre and stage.
    repeats : int
        Random splits into folds, whose scores are averaged.
    seed : int
    treated : optional
        The value of ``arm`` that means the intervention, unless the column is 0/1 or boolean.
    missing : {"error", "drop"}
    n_jobs : int
        Folds fitted at once, by joblib. It does not change the result.
    progress : "auto", True or False

    Returns
    -------
    LagoResult

    Raises
    ------
    DataError
        Before any fitting, if the table or the arguments cannot be analysed.

    Examples
    --------
    >>> import bayesnuis as bn
    >>> trial = bn.simulate.lago(seed=1)
    >>> fit = bn.lago(trial.data, **trial.arguments)
    >>> cost, bounds = {"a1": [0, 1], "a2": [0, 0.5]}, {"a1": [0, 4], "a2": [0, 3]}
    >>> fit.optimize(goal=-5, direction="at_most", cost=cost, bounds=bounds).reached
    True
    """
    notes, options, choice = Notes(), Options.read(folds, repeats, seed, n_jobs, progress), read_nuisance(nuisance)
    links = _LINKS[choose("family", family, list(_LINKS))]
    link = links[0] if link is None else choose(f"With family={show(family)}, link", link, links)
    correction, bounded = read_correction(small_sample), LINKS[link].bounded
    whole = encode_stages(
        data, outcome=outcome, center=center, components=components, interactions=interactions, stage=stage,
        stage_order=stage_order, arm=arm, covariates=covariates, trials=trials,
        family="binomial" if bounded else family, treated=treated, missing=missing, folds=options.fold_column,
        canonical=choice.learned and bool(column_names("covariates", covariates)), notes=notes,
    )  # fmt: skip
    extreme = checks.extreme_centers(whole, link, notes)
    trial = whole.in_centers(np.isnan(extreme))
    checks.check_stages(trial, whole.stage, link)
    checks.units(trial, cluster, correction)
    choice = choice if trial.covariates.names else Choice("none")
    names, values, centres = regressors(trial, adjusted=choice.name != "none")

    fitted = {}
    with one_thread():
        checks.check_identified(trial, design_of(trial, values), names)
        if choice.learned:
            fitted["outcome"] = cross_fit_score(trial, values, link, choice, options, notes)
            values = with_score(trial, values, fitted["outcome"].predictions.mean(axis=0), notes)
        model = Model(
            trial, package_fit(trial, values, link, names, notes), arm_fit(trial, values, link, notes), cluster
        )
        population = Population.of(model.fit, link, len(trial.terms), trial.trials)
    if bounded and choice.name != "none":
        notes.remark(
            f"With covariates, each effect is {'a log odds ratio' if link == 'logit' else 'one'} among people alike in "
            "them, which is usually further from zero than the unadjusted one. Means and recommended packages keep "
            "their meaning."
        )
    covariates_part = values[:, len(trial.terms) :] @ model.fit.coefficients[len(trial.terms) : values.shape[1]]
    return LagoResult(
        _variance=model.variance(small_sample),
        _revary=Deferred(model.variance, LAGO_CORRECTIONS),
        _nuisances=Nuisances(trial.table, fitted, covariates_part),
        _notes=tuple(notes.texts),
        _response=Response.of(whole, trial, family, population, extreme, centres, linear=choice.name == "linear"),
        _observed=Observed(whole, trial, model.fit, link),
        _described=deferred_tables(partial(sample, whole)),
        _icc=deferred_components(partial(sample, whole), periods=True),
        _facts=design_facts(whole, family, link) | {"Adjustment": describe_adjustment(trial, choice, fitted, options)},
        seed=options.seed,
    )
