"""The steps before and after the fit, which the mixed model and GEE share."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesnuis.errors import FitError, choose, show, whole_number
from bayesnuis.methods.working_models import checks
from bayesnuis.notes import Notes
from bayesnuis.nuisance.options import read_progress
from bayesnuis.results.nuisances import Nuisances
from bayesnuis.results.paper.tabulated import deferred_tables
from bayesnuis.results.variance import Variance
from bayesnuis.storage.deferred import Deferred
from bayesnuis.wedge.balance import deferred_balance
from bayesnuis.wedge.icc import deferred_icc
from bayesnuis.wedge.means import deferred_means
from bayesnuis.wedge.participants import sample
from bayesnuis.wedge.randomised import deferred_cells
from bayesnuis.wedge.rollout import Wedge
from bayesnuis.wedge.structure import against_duration
from bayesnuis.wedge.support import Support, affordable_corrections, mean_model
from bayesnuis.wedge.table import Trial
from bayesnuis.work import one_thread, tracker
from estimators.core.linalg import SingularError
from estimators.core.sandwich import CORRECTIONS, model_based, sandwich
from estimators.wedge.mean_model import MeanFit, MeanModel
from estimators.working_models.marginal import Marginal

Fitter = Callable[[Trial, MeanModel], MeanFit]


@dataclass(frozen=True)
class Settings:
    """The arguments that both models treat alike, and the steps before and after their fits."""

    family: str
    scale: str
    small_sample: str
    seed: int
    progress: bool | str

    @classmethod
    def read(cls, family: str, effect: str, scale: str, small_sample: str, seed: int, progress: object) -> "Settings":
        checks.check_scale(scale, effect)
        choose("small_sample", small_sample, CORRECTIONS)
        return cls(family, scale, small_sample, whole_number("seed", seed, 0), read_progress(progress))

    def check(self, trial: Trial, notes: Notes) -> tuple[Trial, MeanModel, Support]:
        checks.check_outcome(trial, self.family, self.scale)
        trial, model = mean_model(trial, notes)
        support = Support.of(trial, model)
        support.settle(self.small_sample, affordable=True)
        if self.family == "gaussian":
            checks.require_residuals(trial, model)
        return trial, model, support

    def variance(self, marginal: Marginal, support: Support, name: str) -> Variance:
        correction = support.settle(name, marginal.jackknife_affordable or name == "jackknife")
        try:
            with one_thread():
                inference = sandwich(marginal.equation(tracker("Jackknife", self.progress)), correction)
        except SingularError as error:
            raise FitError(
                f"The data cannot tell this model's parameters apart, so small_sample={show(name)} gives no "
                'standard errors. Use the jackknife, or correlation="independence".'
            ) from error
        return Variance.of(inference, correction, name, support.caveats(inference, correction))

    def result_fields(
        self, trial: Trial, fit: MeanFit, support: Support, text: str, correlation: str, notes: Notes, fitter: Fitter
    ) -> Mapping[str, Any]:
        marginal = Marginal(fit, self.scale)
        checks.require_defined(trial, marginal, self.scale)

        def analyse(richer: Trial) -> Variance:
            richer, model, own_support = self.check(richer, Notes())
            return replace(self, progress=False).variance(
                Marginal(fitter(richer, model), self.scale), own_support, "auto"
            )

        names = trial.covariates.listed()
        text += f", adjusted for period{' within strata' if trial.stratum.name else ''}"
        text += f"{' and linearly for ' + names if names else ''}."
        if len(marginal.means):
            text += " Means are standardised over all rows (g-computation)."
        fitted = fit.link.mean(fit.model.predictor(fit.coefficients))
        revary = Deferred(
            partial(self.variance, marginal, support), affordable_corrections(marginal.jackknife_affordable)
        )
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
                lambda _: model_based(marginal.effects, fit.information(), marginal.jacobian), ("",)
            ),
            "_means": deferred_means(
                trial, partial(marginal.means_equation, tracker("Jackknife", self.progress)), revary
            ),
            "_balance": deferred_balance(trial),
            "_described": deferred_tables(partial(sample, trial)),
            "_icc": deferred_icc(trial),
            "_randomised": deferred_cells(trial),
            "_by_duration": against_duration(trial, analyse),
            "_rows_stand_for": "cells" if trial.design.people.max() == 1 and not trial.kind else trial.kind,
            "seed": self.seed,
            "scale": self.scale,
            "correlation": (correlation,),
        }


def _coefficients(trial: Trial, marginal: Marginal, correction: str) -> pd.DataFrame:
    model = marginal.fit.model
    original = np.eye(model.size)  # undoes the standardising of the covariates
    original[model.slopes, model.slopes] /= model.spread
    original[: model.effects.start, model.slopes] = -model.centre / model.spread
    robust = sandwich(marginal.coefficient_equation(), correction).contrast(original)
    assumed = model_based(robust.estimate, marginal.fit.information(), original)
    stratum, period = np.divmod(model.blocks, len(trial.period))
    periods = [f"{trial.period.name}={text}" for text in trial.period.texts(period)]
    if trial.stratum.name:
        strata = trial.stratum.texts(stratum)
        periods = [f"{trial.stratum.name}={text}, {own}" for text, own in zip(strata, periods, strict=True)]
    effects = [trial.treatment_name + ("" if n == "effect" else f", {n}") for n in trial.effect_names()]
    columns = {"term": [*periods, *effects, *trial.covariates.names], "estimate": robust.estimate}
    return pd.DataFrame(columns | {"std_error": robust.std_error, "model_std_error": assumed.std_error})
