"""``bn.stepped_wedge_lmm`` and ``bn.stepped_wedge_gee``: familiar models, with model-robust marginal effects."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesnuis.errors import FitError, choose, listing, show, whole_number
from bayesnuis.methods.working_models import checks
from bayesnuis.methods.working_models.result import GeeResult, MixedModelResult
from bayesnuis.notes import Notes
from bayesnuis.nuisance.options import read_progress
from bayesnuis.results.nuisances import Nuisances
from bayesnuis.results.result import Variance
from bayesnuis.storage.deferred import Deferred
from bayesnuis.wedge.rollout import Wedge
from bayesnuis.wedge.support import CORRECTIONS, Support, affordable_corrections
from bayesnuis.wedge.table import Trial, encode_trial
from bayesnuis.work import one_thread, track
from estimators.core.linalg import SingularError
from estimators.working_models import gee, mixed
from estimators.working_models.marginal import Marginal
from estimators.working_models.mean_model import MeanFit, MeanModel


def stepped_wedge_lmm(
    data: Any,
    *,
    outcome: Hashable,
    cluster: Hashable,
    period: Hashable,
    treatment: Hashable,
    covariates: Sequence[Hashable] = (),
    start: Hashable | None = None,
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
    """Fit a linear mixed model to a stepped-wedge trial, with the robust inference of Wang, Wang and Li.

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

    The other arguments are those of `stepped_wedge`.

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
    notes, settings = Notes(), _Settings.read(effect, scale, small_sample, seed, progress)
    trial = encode_trial(
        data, outcome=outcome, cluster=cluster, period=period, treatment=treatment, covariates=covariates, start=start,
        effect=effect, period_order=period_order, treated=treated, missing=missing, notes=notes, canonical=False,
    )  # fmt: skip
    with one_thread():
        trial, model, support = settings.check(trial, "gaussian", notes)
        fit = _fit_mixed(trial, model, correlation)
        _note_components(fit, correlation, notes)

        def log_likelihood(simpler: str) -> float:
            smaller = MeanModel(replace(trial.design, effect=simpler), trial.covariates.matrix)
            return _fit_mixed(trial, smaller, correlation).log_likelihood

        text = f"Linear mixed model by maximum likelihood, with {correlation} correlation"
        shared = settings.result_fields(trial, fit, support, text, correlation, notes)
    simpler = {"constant": (), "saturated": ("constant", "duration", "period")}.get(effect, ("constant",))
    return MixedModelResult(
        **shared,
        log_likelihood=fit.log_likelihood,
        _components=dict(fit.components),
        _log_likelihood_of=Deferred(log_likelihood, simpler),
    )


def stepped_wedge_gee(
    data: Any,
    *,
    outcome: Hashable,
    cluster: Hashable,
    period: Hashable,
    treatment: Hashable,
    covariates: Sequence[Hashable] = (),
    start: Hashable | None = None,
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
    """Fit GEE to a stepped-wedge trial, and standardise to marginal effects as Wang, Wang and Li do.

    The mean has period intercepts, the effects, and covariates with common slopes, under the canonical link.
    The effects compare marginal means on the ``scale`` asked for; they are not the model's coefficients.

    Parameters
    ----------
    family : {"gaussian", "binomial", "poisson"}
        With the identity, logit or log link. A binomial outcome is 0/1 or a proportion.
    correlation : {"independence", "exchangeable", "nested"}
        With the logit or log link, only "independence" stays valid when the mean model is wrong.
    scale : {"difference", "ratio", "odds_ratio"}
        Ratios need ``effect="period"`` or ``"saturated"``.
    seed : int
        Used only to simulate the critical value of simultaneous intervals.

    The other arguments are those of `stepped_wedge`.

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
    choose("family", family, list(gee.LINKS))
    choose("correlation", correlation, gee.CORRELATIONS)
    notes, settings = Notes(), _Settings.read(effect, scale, small_sample, seed, progress)
    trial = encode_trial(
        data, outcome=outcome, cluster=cluster, period=period, treatment=treatment, covariates=covariates, start=start,
        effect=effect, period_order=period_order, treated=treated, missing=missing, notes=notes, canonical=False,
    )  # fmt: skip
    with one_thread():
        trial, model, support = settings.check(trial, family, notes)
        if family != "gaussian" and correlation != "independence":
            notes.warn(
                f"With family={show(family)}, correlation={show(correlation)} forfeits robustness: the effects are "
                'valid only if the mean model is right. Use correlation="independence" to keep it.'
            )
        fit = _fit_gee(trial, model, family, correlation)
        if not np.allclose(fit.estimated, (fit.working.between, fit.working.cell), rtol=0, atol=1e-12):
            notes.remark(
                f"The estimated correlations ({sum(fit.estimated):.3g} within periods, {fit.estimated[0]:.3g} between) "
                "are impossible for clusters of these sizes, so they were moved to the boundary. The robust standard "
                "errors do not rely on them."
            )
        text = f"{family.capitalize()} GEE with the {fit.link.name} link and {correlation} working correlation"
        shared = settings.result_fields(trial, fit, support, text, correlation, notes)
    return GeeResult(**shared, _working=(fit.working.between, fit.working.cell))


@dataclass(frozen=True)
class _Settings:
    """The arguments that both models treat alike, and the steps before and after their fits."""

    scale: str
    small_sample: str
    seed: int
    progress: bool | str

    @classmethod
    def read(cls, effect: str, scale: str, small_sample: str, seed: int, progress: object) -> "_Settings":
        checks.check_scale(scale, effect)
        choose("small_sample", small_sample, CORRECTIONS)
        return cls(scale, small_sample, whole_number("seed", seed, 0), read_progress(progress))

    def check(self, trial: Trial, family: str, notes: Notes) -> tuple[Trial, MeanModel, Support]:
        checks.check_outcome(trial, family, self.scale)
        trial, model = checks.mean_model(trial, notes)
        lost = model.lost_without[:, model.effects]
        sole = {int(i): np.flatnonzero(lost[i]) for i in np.flatnonzero(lost.any(axis=1))}
        support = Support(trial, sole, adjusted=bool(trial.covariates.names))
        support.settle(self.small_sample, affordable=True)
        if family == "gaussian":
            checks.require_residuals(trial, model)
        return trial, model, support

    def result_fields(
        self, trial: Trial, fit: MeanFit, support: Support, text: str, correlation: str, notes: Notes
    ) -> Mapping[str, Any]:
        marginal = Marginal(fit, self.scale)
        _require_defined(trial, marginal, self.scale)

        def variance(name: str) -> Variance:
            correction = support.settle(name, marginal.jackknife_affordable or name == "jackknife")
            try:
                with one_thread():
                    inference = marginal.inference(correction, lambda x: track(x, len(x), "Jackknife", self.progress))
            except SingularError as error:
                raise FitError(
                    f"The data cannot tell this model's parameters apart, so small_sample={show(name)} gives no "
                    'standard errors. Use the jackknife, or correlation="independence".'
                ) from error
            return Variance.of(inference, correction, name, support.caveats(inference, correction))

        names = listing(dict.fromkeys(trial.covariates.sources), most=12, quote=False)
        text += f", adjusted for period{' and linearly for ' + names if names else ''}."
        if len(marginal.means):
            text += " Means are standardised over all rows (g-computation)."
        fitted = fit.link.mean(fit.model.predictor(fit.coefficients))
        revary = Deferred(variance, affordable_corrections(marginal.jackknife_affordable))
        return {
            "_variance": revary(self.small_sample),
            "_revary": revary,
            "_nuisances": Nuisances(trial.table, {}, fitted),
            "_notes": tuple(notes.texts),
            "_wedge": Wedge.of(trial),
            "_method": {"Model": text},
            "_coefficients": Deferred(
                lambda name: _coefficients(trial, marginal, revary(name).correction), revary.keys
            ),
            "_model_based": Deferred(
                lambda _: replace(marginal.model_based().contrast(marginal.jacobian), estimate=marginal.effects), ("",)
            ),
            "seed": self.seed,
            "scale": self.scale,
            "correlation": (correlation,),
        }


def _coefficients(trial: Trial, marginal: Marginal, correction: str) -> pd.DataFrame:
    model = marginal.fit.model
    original = np.eye(model.size)  # undoes the standardising of the covariates
    original[model.slopes, model.slopes] /= model.spread
    original[: model.effects.start, model.slopes] = -model.centre / model.spread
    robust, assumed = (
        own.contrast(original) for own in (marginal.coefficient_inference(correction), marginal.model_based())
    )
    periods = [f"{trial.period.name}={text}" for text in trial.period.texts(np.arange(len(trial.period)))]
    effects = [trial.treatment_name + ("" if n == "effect" else f", {n}") for n in trial.effect_names()]
    columns = {"term": [*periods, *effects, *trial.covariates.names], "estimate": robust.estimate}
    return pd.DataFrame(columns | {"std_error": robust.std_error, "model_std_error": assumed.std_error})


def _require_defined(trial: Trial, marginal: Marginal, scale: str) -> None:
    """A linear model's means can fall outside the range of a logarithm or a logit."""
    if len(undefined := np.flatnonzero(np.isnan(marginal.effects))):
        odd = marginal.means.min() if marginal.means.min() <= 0 else marginal.means.max()
        raise FitError(
            f"The model's mean {trial.outcome_name} comes to {odd:.3g} in one period and arm, so scale={show(scale)} "
            f'is undefined for {trial.name_effects(undefined)}. Use scale="difference", or stepped_wedge_gee with '
            'family="binomial" or "poisson".'
        )


def _fit_mixed(trial: Trial, model: MeanModel, correlation: str) -> mixed.MixedFit:
    message = (
        f"The mixed model for {show(trial.outcome_name)} did not converge with correlation={show(correlation)}. "
        'Use a simpler one, such as "exchangeable" or "independence"; the robust standard errors stay valid.'
    )
    try:
        fit = mixed.fit_mixed(model, trial.outcome, correlation)
    except np.linalg.LinAlgError as error:
        raise FitError(message) from error
    if not fit.converged:
        raise FitError(message)
    return fit


def _note_components(fit: mixed.MixedFit, correlation: str, notes: Notes) -> None:
    for name in mixed.COMPONENTS[correlation]:
        if name not in fit.components:
            notes.remark(
                f"This design cannot tell the {name.replace('_', '-')} component from the others, so it was left out. "
                "That does not change the effects."
            )
    total = sum(value for name, value in fit.components.items() if name != "decay")
    for name, value in fit.components.items():
        if name != "decay" and value <= (1e-6 * total if name == "residual" else 0):
            notes.remark(
                f"The {name.replace('_', '-')} variance is estimated at zero, its boundary. The robust standard errors "
                "do not rely on it."
            )


def _fit_gee(trial: Trial, model: MeanModel, family: str, correlation: str) -> gee.GeeFit:
    try:
        return gee.fit_gee(model, trial.outcome, family, correlation)
    except gee.NoSolutionError as error:
        covariates = [trial.covariates.names[t - model.slopes.start] for t in error.terms if t >= model.slopes.start]
        if len(error.terms):
            raise FitError(
                f"The {family} GEE has no finite solution, because of separation: {listing(covariates) or 'treatment'} "
                f"and period predict some of {show(trial.outcome_name)} perfectly. Remove that covariate or pool its "
                'rare levels, or use family="gaussian", which stays valid for this outcome.'
            ) from error
        raise FitError(
            f"The {family} GEE did not converge with correlation={show(correlation)}. Use "
            'correlation="independence", fewer covariates, or family="gaussian".'
        ) from error
