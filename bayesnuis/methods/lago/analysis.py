"""``bn.lago``: the effects of an intervention's components in a learn-as-you-go trial."""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError, FitError, choose, counted, listing, show
from bayesnuis.methods.lago import checks
from bayesnuis.methods.lago.prognostic import ScoreLearner, ScoreTask
from bayesnuis.methods.lago.response import Response
from bayesnuis.methods.lago.result import LagoResult, LagoVariance
from bayesnuis.methods.lago.table import StagedTrial, encode_stages
from bayesnuis.notes import Notes
from bayesnuis.nuisance.choice import Choice, read_nuisance
from bayesnuis.nuisance.crossfit import CrossFit
from bayesnuis.nuisance.options import Options
from bayesnuis.results.nuisances import Nuisances
from bayesnuis.results.refit import refittable
from bayesnuis.results.result import Variance
from bayesnuis.storage.deferred import Deferred
from bayesnuis.tables.labels import Labelled
from bayesnuis.tables.table import column_names
from bayesnuis.work import one_thread
from estimators.core.fixed_effects import POWERS
from estimators.lago.means import Population
from estimators.lago.model import Design, DivergenceError, Fit, fit
from estimators.lago.packages import expand

_LINKS = {
    "gaussian": ("identity", "log", "logit"),
    "binomial": ("logit", "identity", "log"),
    "poisson": ("log", "identity"),
}
_SCALES = {"identity": "mean", "logit": "log odds of", "log": "log of the mean of"}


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
    """Fit a learn-as-you-go trial, from which the next package can be chosen (Bui et al.).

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
    link : {"identity", "logit", "log"}, optional
        By default, those in the order of the families.
    cluster : {"auto", "center_stage", "center", "row"}
        The independent units. "auto" is "center_stage", or "row" with ``small_sample="none"``.
    nuisance : {"bayes", "none", "linear", "ensemble"}, Bayes, or scikit-learn regressor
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
    correction = _correction(small_sample)
    whole = encode_stages(
        data, outcome=outcome, center=center, components=components, interactions=interactions, stage=stage,
        stage_order=stage_order, arm=arm, covariates=covariates, trials=trials,
        family="binomial" if link == "logit" else family, treated=treated, missing=missing, folds=options.fold_column,
        canonical=choice.learned and bool(column_names("covariates", covariates)), notes=notes,
    )  # fmt: skip
    extreme = checks.extreme_centers(whole, link, notes)
    trial = whole if np.isnan(extreme).all() else whole.take(np.flatnonzero(np.isnan(extreme)[whole.center.codes]))
    checks.check_stages(trial, whole.stage, link)
    checks.units(trial, cluster, correction)
    choice = choice if trial.covariates.names else Choice("none")
    used = slice(0 if choice.name == "none" else None)
    names = [*trial.term_names, *trial.covariates.names[used]]
    values = np.column_stack([expand(trial.packages, trial.terms), trial.covariates.matrix[:, used]])
    centres, fitted = values.mean(axis=0), {}
    values = np.where(np.ptp(values, axis=0) > 0, values - centres, 0)
    with one_thread():
        checks.check_identified(trial, _design(trial, values), names)
        if choice.learned:
            fitted["outcome"] = _score(trial, values, link, choice, options, notes)
            values = _with_score(trial, values, fitted["outcome"].predictions.mean(axis=0), notes)
        model = _Model(trial, _fit(trial, values, link, names, notes), _arm_fit(trial, values, link, notes), cluster)
        population = Population.of(model.fit, link, len(trial.terms), trial.trials)
    if link == "logit" and choice.name != "none":
        notes.remark(
            "With covariates, each effect is a log odds ratio among people alike in them, which is usually further "
            "from zero than the unadjusted one. Means and recommended packages keep their meaning."
        )
    part = values[:, len(trial.terms) :] @ model.fit.coefficients[len(trial.terms) : values.shape[1]]
    return LagoResult(
        _variance=model.variance(small_sample),
        _revary=Deferred(model.variance, ("auto", *POWERS)),
        _nuisances=Nuisances(trial.table, fitted, part),
        _notes=tuple(notes.texts),
        _response=Response.of(whole, trial, family, population, extreme, centres, linear=choice.name == "linear"),
        _facts=_facts(whole, family, link) | {"Adjustment": _adjustment(trial, choice, fitted, options)},
        seed=options.seed,
    )


@dataclass(frozen=True)
class _Model:
    """The fits on the package and on the arm, from which inference under any correction follows."""

    trial: StagedTrial
    fit: Fit
    arm: Fit | None
    cluster: str

    def variance(self, name: str) -> LagoVariance:
        correction, count = _correction(name), len(self.trial.terms)
        unit, for_means = both = checks.units(self.trial, self.cluster, correction)
        picked, arm = np.eye(count, self.fit.design.size), None
        with one_thread():
            covariance = self.fit.covariance(unit, correction)
            effects = covariance.inference(self.fit.coefficients[:count], picked)
            means = covariance if for_means == unit else self.fit.covariance(for_means, correction)
            if for_means == "center_stage":
                means = self.fit.for_means(means, self.trial.outcome, self.trial.trials)
            if self.arm is not None:
                first = np.eye(1, self.arm.design.size)
                arm = self.arm.covariance(unit, correction).inference(self.arm.coefficients[:1], first)
        caveats = tuple(checks.caveats(self.trial.term_names, effects, covariance.unseen_share(picked), both))
        if self.fit.dispersion <= 1e-24 * np.mean(self.trial.outcome**2):
            caveats += ("The model fits every row exactly, so the standard errors are zero. Check the outcome.",)
        text, _, quantiles = Variance.of(effects, correction, correction, ()).description.partition("; ")
        quantiles = quantiles if unit == "row" or correction == "none" else "Satterthwaite's degrees of freedom."
        others = "" if for_means == unit else f" (for means, by {checks.UNITS[for_means]})"
        description = f"{text}, by {checks.UNITS[unit]}{others}; {quantiles}"
        return LagoVariance(effects, correction, description, caveats, covariance, means, arm)


def _correction(name: object) -> str:
    correction = choose("small_sample", name, ("auto", *POWERS))
    return "cr2" if correction == "auto" else correction


def _design(trial: StagedTrial, values: np.ndarray) -> Design:
    return Design(values, trial.center.codes, trial.stage.codes)


def _fit(trial: StagedTrial, values: np.ndarray, link: str, names: list[str], notes: Notes) -> Fit:
    remedy = 'Use link="identity", fewer components, or more data.'
    try:
        result = fit(_design(trial, values), trial.outcome, trial.trials, link)
    except DivergenceError as error:
        raise FitError(
            f"The model separates: it predicts some outcomes perfectly, so it has no fit. {remedy}"
        ) from error
    growing = [name for name, grows in zip(names, result.growing, strict=False) if grows]
    if result.growing[: len(trial.terms)].any():
        raise FitError(f"The effect of {listing(growing)} is infinite: it predicts some outcomes perfectly. {remedy}")
    if result.growing.any():
        notes.warn(
            f"Some outcomes are predicted perfectly by {listing(growing) or 'centre and stage'}, so those rows say "
            "nothing about the effects. Pool rare categories."
        )
    return result


def _arm_fit(trial: StagedTrial, values: np.ndarray, link: str, notes: Notes) -> Fit | None:
    """The same model with the arm in place of the package."""
    if trial.treated is None:
        return None
    design = _design(trial, np.column_stack([trial.treated - 0.5, values[:, len(trial.terms) :]]))
    with suppress(DivergenceError):
        if not design.dependencies() and not (result := fit(design, trial.outcome, trial.trials, link)).growing[0]:
            return result
    notes.warn(
        "The arm cannot be tested: that takes both arms within centres and stages, and some variation of the outcome "
        "in each. The test of the components stands."
    )
    return None


def _score(
    trial: StagedTrial, values: np.ndarray, link: str, choice: Choice, options: Options, notes: Notes
) -> CrossFit:
    terms = values[:, : len(trial.terms)]
    people = Labelled("row", np.arange(len(terms)), pd.RangeIndex(len(terms)))
    cells = trial.center.codes * len(trial.stage) + trial.stage.codes
    if isinstance(options.folds, int) and options.folds > len(terms):
        raise DataError(f"folds={options.folds} is more than the {len(terms)} rows. Use fewer.")
    folds = replace(options.make_folds(trial.table.frame, people, cells, None, notes), units="people")
    plain = _fit(trial, terms, link, trial.term_names, Notes())
    residuals = plain.residuals / trial.trials / (plain.weights.sum() / trial.trials.sum())
    if link == "log" and choice.name != "bayes":  # the covariates multiply the mean, whatever its size
        residuals = np.log(np.maximum(plain.residuals / plain.weights, -1) + 1.5)
    task = ScoreTask(
        name=trial.outcome_name, layout="prognostic", outcome=residuals, covariates=trial.covariates,
        cluster=trial.center, treatment=pd.DataFrame(index=people.labels),
    )  # fmt: skip
    if choice.name != "bayes":
        return options.cross_fit(choice.bind(task), folds, notes)
    task = replace(task, treatment=pd.DataFrame(terms / terms.std(axis=0), columns=trial.term_names))
    task = replace(task, period=trial.stage if trial.stage.name else None)
    return options.cross_fit(ScoreLearner(choice.settings, task, trial.outcome, trial.trials, link), folds, notes)


def _with_score(trial: StagedTrial, values: np.ndarray, score: np.ndarray, notes: Notes) -> np.ndarray:
    wider = _design(trial, np.column_stack([values, score - score.mean()]))
    if np.ptp(score) > 0 and len(score) > wider.size and not wider.dependencies():
        return wider.values
    notes.remark("The prognostic score adds nothing to the covariates, and was left out.")
    return values


def _adjustment(trial: StagedTrial, choice: Choice, fitted: dict[str, CrossFit], options: Options) -> str:
    names = listing(dict.fromkeys(trial.covariates.sources), most=12, quote=False)
    if choice.name == "none":
        return f'None; nuisance="none" leaves out {names}.' if names else "None."
    scores = "".join(f" and by {own.describe()}, {options.describe(own.folds)}" for own in fitted.values())
    return f"For {names}, linearly{scores}."


def _facts(trial: StagedTrial, family: str, link: str) -> dict[str, str]:
    center, stage = trial.center, trial.stage
    fixed = [f"each {word}" for word, groups in (("centre", center), ("stage", stage)) if groups.name]
    design = f"{int(trial.trials.sum()):,} people" if trial.trials.max() > 1 else counted(len(trial.outcome), "row")
    design += f" in {counted(len(center), 'centre')} ({center.name})" if center.name else ""
    design += (
        "" if trial.treated is None else f", {np.average(trial.treated, weights=trial.trials):.0%} of them treated"
    )
    stages = f" Stages in order ({stage.name}): {listing(stage.labels, most=24, quote=False)}." if stage.name else ""
    return {
        "Estimand": f"The change in the {_SCALES[link]} {trial.outcome_name} for each unit of a component delivered"
        + (", with the others at zero where they interact." if len(trial.terms) > len(trial.components) else "."),
        "Design": f"{design}.{stages}",
        "Model": f"{family.capitalize()} with the {link} link"
        + (f", and a fixed effect for {' and '.join(fixed)}." if fixed else "."),
    }
