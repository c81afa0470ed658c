"""``bn.stepped_wedge_lmm`` and ``bn.stepped_wedge_gee``: familiar models, with model-robust marginal effects."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from bayesnuis.errors import choose
from bayesnuis.methods.working_models.checks import warn_of_lost_robustness
from bayesnuis.methods.working_models.fits import gee_fit, mixed_fit, note_components, note_correlations
from bayesnuis.methods.working_models.result import GeeResult, MixedModelResult
from bayesnuis.methods.working_models.steps import Settings
from bayesnuis.notes import Notes
from bayesnuis.results.refit import refittable
from bayesnuis.storage.deferred import Deferred
from bayesnuis.wedge.columns import Columns
from bayesnuis.wedge.table import encode_trial
from bayesnuis.work import one_thread
from estimators.core.links import CANONICAL
from estimators.wedge.mean_model import MeanModel
from estimators.working_models import gee, mixed


@refittable
def stepped_wedge_lmm(
    data: Any,
    *,
    outcome: Hashable,
    cluster: Hashable,
    period: Hashable,
    treatment: Hashable | None = None,
    covariates: Sequence[Hashable] = (),
    strata: Hashable | Sequence[Hashable] | None = None,
    trials: Hashable | None = None,
    exposure: Hashable | None = None,
    start: Hashable | None = None,
    transition: int = 0,
    effect: str = "constant",
    correlation: str = "nested",
    scale: str = "difference",
    period_order: Sequence[Any] | None = None,
    small_sample: str = "auto",
    seed: int = 0,
    treated: Any = None,
    missing: str = "error",
    progress: bool | str = "auto",
) -> MixedModelResult:
    """Fit a linear mixed model to a stepped-wedge trial, with the robust inference of Wang, Wang and Li (2024).

    The mean has period intercepts, the effects, and covariates with common slopes; the fit is by maximum
    likelihood. If the effect structure is right, the effects are valid even when the covariate terms,
    the random effects and normality are not, so the outcome may also be binary or a count.

    Parameters
    ----------
    correlation : {"nested", "exchangeable", "decay", "independence"}
        Random effects for cluster and cluster-period; for cluster alone; for cluster-period, with a
        correlation that decays geometrically over periods; or none.
    scale : {"difference", "ratio", "odds_ratio"}
        How marginal means are compared. Ratios need ``effect="period"`` or ``"saturated"``.
    seed : int
        Used only to simulate the critical value of simultaneous intervals.

    The other arguments are those of `stepped_wedge`, but ``missing="model"`` keeps only blank covariates.

    Returns
    -------
    MixedModelResult

    Examples
    --------
    >>> import bayesnuis as bn
    >>> trial = bn.simulate.stepped_wedge_robust("A1", clusters=30, seed=1)
    >>> list(bn.stepped_wedge_lmm(trial.data, **trial.arguments).variance_components().index)
    ['cluster', 'cluster_period', 'residual']
    """
    choose("correlation", correlation, list(mixed.COMPONENTS))
    notes, settings = Notes(), Settings.read("gaussian", effect, scale, small_sample, seed, progress)
    columns = Columns(
        outcome=outcome, cluster=cluster, period=period, treatment=treatment, start=start, covariates=covariates,
        strata=strata, trials=trials, exposure=exposure, transition=transition, period_order=period_order,
        treated=treated,
    )  # fmt: skip
    trial = encode_trial(data, columns, effect, missing, notes, cross_fitted=False)
    with one_thread():
        trial, model, support = settings.check(trial, notes)
        fitter = partial(mixed_fit, correlation=correlation)
        fit = fitter(trial, model)
        note_components(fit, correlation, notes)

        def log_likelihood(simpler: str) -> float:
            smaller = MeanModel(replace(trial.design, effect=simpler), trial.covariates.matrix)
            return fitter(trial, smaller).log_likelihood

        text = f"Linear mixed model by maximum likelihood, with {correlation} correlation"
        shared = settings.result_fields(trial, fit, support, text, correlation, notes, fitter)
    simpler = {"constant": (), "saturated": ("constant", "duration", "period")}.get(effect, ("constant",))
    return MixedModelResult(
        **shared,
        log_likelihood=fit.log_likelihood,
        _components=dict(fit.components),
        _log_likelihood_of=Deferred(log_likelihood, simpler),
    )


@refittable
def stepped_wedge_gee(
    data: Any,
    *,
    outcome: Hashable,
    cluster: Hashable,
    period: Hashable,
    treatment: Hashable | None = None,
    covariates: Sequence[Hashable] = (),
    strata: Hashable | Sequence[Hashable] | None = None,
    trials: Hashable | None = None,
    exposure: Hashable | None = None,
    start: Hashable | None = None,
    transition: int = 0,
    effect: str = "constant",
    family: str = "gaussian",
    correlation: str = "independence",
    scale: str = "difference",
    period_order: Sequence[Any] | None = None,
    small_sample: str = "auto",
    seed: int = 0,
    treated: Any = None,
    missing: str = "error",
    progress: bool | str = "auto",
) -> GeeResult:
    """Fit GEE to a stepped-wedge trial, and standardise to marginal effects as Wang, Wang and Li (2024) do.

    The mean has period intercepts, the effects, and covariates with common slopes, under the canonical link.
    The effects compare marginal means on the ``scale`` asked for; they are not the model's coefficients.

    Parameters
    ----------
    family : {"gaussian", "binomial", "poisson"}
        With the identity, logit or log link. A binomial outcome is 0/1, a proportion, or events out of ``trials``.
    correlation : {"independence", "exchangeable", "nested", "cluster_period"}
        With the logit or log link, "independence" stays valid when the mean model is wrong. So does "cluster_period",
        which links no two periods, if every covariate describes a whole cluster.
    scale : {"difference", "ratio", "odds_ratio"}
        Ratios need ``effect="period"`` or ``"saturated"``.
    seed : int
        Used only to simulate the critical value of simultaneous intervals.

    The other arguments are those of `stepped_wedge`, but ``missing="model"`` keeps only blank covariates.

    Returns
    -------
    GeeResult

    Examples
    --------
    >>> import bayesnuis as bn
    >>> trial = bn.simulate.stepped_wedge_robust("C1", clusters=30, seed=1)
    >>> fit = bn.stepped_wedge_gee(trial.data, **trial.arguments, family="binomial")
    >>> bool((fit.tidy()["estimate"] > 1).all())
    True
    """
    choose("family", family, list(CANONICAL))
    choose("correlation", correlation, gee.CORRELATIONS)
    notes, settings = Notes(), Settings.read(family, effect, scale, small_sample, seed, progress)
    columns = Columns(
        outcome=outcome, cluster=cluster, period=period, treatment=treatment, start=start, covariates=covariates,
        strata=strata, trials=trials, exposure=exposure, transition=transition, period_order=period_order,
        treated=treated,
    )  # fmt: skip
    trial = encode_trial(data, columns, effect, missing, notes, cross_fitted=False)
    with one_thread():
        trial, model, support = settings.check(trial, notes)
        warn_of_lost_robustness(trial, family, correlation, notes)
        fitter = partial(gee_fit, family=family, correlation=correlation)
        fit = fitter(trial, model)
        note_correlations(fit, notes)
        text = f"{family.capitalize()} GEE with the {fit.link.name} link and {correlation} working correlation"
        shared = settings.result_fields(trial, fit, support, text, correlation, notes, fitter)
    return GeeResult(**shared, _working=(fit.working.between, fit.working.cell))
