"""Fitting the two models, with their failures and boundaries in the user's terms."""

import numpy as np

from bayesnuis.errors import FitError, listing, show
from bayesnuis.notes import Notes
from bayesnuis.wedge.table import Trial
from estimators.wedge.mean_model import MeanModel
from estimators.working_models import gee, mixed


def mixed_fit(trial: Trial, model: MeanModel, correlation: str) -> mixed.MixedFit:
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


def note_components(fit: mixed.MixedFit, correlation: str, notes: Notes) -> None:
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


def gee_fit(trial: Trial, model: MeanModel, family: str, correlation: str) -> gee.GeeFit:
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


def note_correlations(fit: gee.GeeFit, notes: Notes) -> None:
    if not np.allclose(fit.estimated, (fit.working.between, fit.working.cell), rtol=0, atol=1e-12):
        notes.remark(
            f"The estimated correlations ({sum(fit.estimated):.3g} within periods, {fit.estimated[0]:.3g} between) "
            "are impossible for clusters of these sizes, so they were moved to the boundary. The robust standard "
            "errors do not rely on them."
        )
