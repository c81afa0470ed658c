"""The regressions on the package and on the arm, and their inference under any correction."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from bayesnuis.errors import FitError, choose, listing
from bayesnuis.methods.lago import checks
from bayesnuis.methods.lago.table import StagedTrial
from bayesnuis.notes import Notes
from bayesnuis.results.variance import CORRECTION_NAMES, Variance, quantiles
from bayesnuis.storage.records import register_record, stored
from bayesnuis.work import one_thread
from estimators.core.fixed_effects import Covariance
from estimators.core.inference import Inference
from estimators.lago.model import Design, DivergenceError, Fit, fit
from estimators.lago.packages import expand

LAGO_CORRECTIONS = ("auto", "none", "cr2", "kauermann_carroll", "mancl_derouen")


register_record("covariance", Covariance)


@stored("lago_variance")
@dataclass(frozen=True)
class LagoVariance(Variance):
    """With the covariance of all coefficients for the effects and for means, and the arm's effect."""

    effects: Covariance
    means: Covariance
    arm: Inference | None


@dataclass(frozen=True)
class Model:
    """The fits on the package and on the arm, from which inference under any correction follows."""

    trial: StagedTrial
    fit: Fit
    arm: Fit | None
    cluster: str

    def variance(self, name: str) -> LagoVariance:
        correction, count = read_correction(name), len(self.trial.terms)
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
        distribution = quantiles(effects)
        if unit != "row" and correction != "none":
            distribution = "Satterthwaite's degrees of freedom"
        units = checks.UNITS[unit]
        if for_means != unit:
            units += f" (for means, by {checks.UNITS[for_means]})"
        description = f"{CORRECTION_NAMES[correction]}, by {units}; {distribution}."
        return LagoVariance(effects, correction, description, caveats, covariance, means, arm)


def read_correction(name: object) -> str:
    correction = choose("small_sample", name, LAGO_CORRECTIONS)
    return "cr2" if correction == "auto" else correction


def regressors(trial: StagedTrial, adjusted: bool) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The package's terms and then any covariates: their names, their centred values, and the means taken off."""
    names, values = trial.term_names, expand(trial.packages, trial.terms)
    if adjusted:
        names, values = [*names, *trial.covariates.names], np.column_stack([values, trial.covariates.matrix])
    means = values.mean(axis=0)
    return names, np.where(np.ptp(values, axis=0) > 0, values - means, 0), means


def design_of(trial: StagedTrial, values: np.ndarray) -> Design:
    return Design(values, trial.center.codes, trial.stage.codes)


def package_fit(trial: StagedTrial, values: np.ndarray, link: str, names: list[str], notes: Notes) -> Fit:
    remedy = 'Use link="identity", fewer components, or more data.'
    try:
        result = fit(design_of(trial, values), trial.outcome, trial.trials, link)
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


def arm_fit(trial: StagedTrial, values: np.ndarray, link: str, notes: Notes) -> Fit | None:
    """The same model with the arm in place of the package."""
    if trial.treated is None:
        return None
    design = design_of(trial, np.column_stack([trial.treated - 0.5, values[:, len(trial.terms) :]]))
    with suppress(DivergenceError):
        if not design.dependencies() and not (result := fit(design, trial.outcome, trial.trials, link)).growing[0]:
            return result
    notes.warn(
        "The arm cannot be tested: that takes both arms within centres and stages, and some variation of the outcome "
        "in each. The test of the components stands."
    )
    return None
