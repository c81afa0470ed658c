"""From a checked trial to its estimates: of an outcome's means, or of the risks of an event."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from bayesnuis.errors import DataError
from bayesnuis.methods.cluster_trial import facts, follow_up
from bayesnuis.methods.cluster_trial.estimates import Estimates, estimate, outcome_samples
from bayesnuis.methods.cluster_trial.losses import TrialLosses, complete
from bayesnuis.methods.cluster_trial.outcome_model import fit_models, under_every_arm
from bayesnuis.methods.cluster_trial.risks import TrialRisks, fit_curves
from bayesnuis.methods.cluster_trial.table import Trial
from bayesnuis.methods.cluster_trial.timeline import TimeToEvent
from bayesnuis.notes import Notes, quietly
from bayesnuis.nuisance.choice import Choice
from bayesnuis.nuisance.crossfit import CrossFit
from bayesnuis.nuisance.observation import describe_observation, read_observation
from bayesnuis.nuisance.options import Options
from bayesnuis.results.nuisances import variance_ratio
from bayesnuis.storage.deferred import Deferred
from bayesnuis.survival.events import Events
from bayesnuis.survival.models import read_curves, refuse_curves, warn_of_censoring

_NO_COVARIATES = "There are no covariates, so no nuisance model was fitted."
_AS_CURVES = {"linear": Choice("lifelines", "cox"), "none": Choice("lifelines", "kaplan_meier")}


@dataclass(frozen=True)
class Models:
    """``curves`` is empty if none is wanted. ``by_default`` says that the user named no nuisance."""

    outcome: Choice
    observation: Choice
    curves: dict[str, Choice]
    by_default: bool

    @classmethod
    def read(
        cls, choice: Choice, nuisance: Any, observation: Any, survival: Any, censoring: Any, missing: str, outcome: Any
    ) -> "Models":
        curves = {}
        if outcome is not None:
            refuse_curves(outcome, survival, censoring)
        elif observation is not None:
            raise DataError("observation is given, but a time to an event has censoring in its place. Use that.")
        elif choice.name != "none" or survival is not None or censoring is not None:
            curves = read_curves(_AS_CURVES.get(choice.name, choice), survival, censoring)
        by_default = isinstance(nuisance, str) and nuisance == "bayes"
        return cls(choice, read_observation(observation, choice, missing), curves, by_default)


@dataclass(frozen=True)
class Solved:
    """``facts`` say how, for the summary. ``gain`` is as in `Nuisances`."""

    estimates: Estimates
    fitted: dict[str, CrossFit]
    facts: dict[str, str]
    losses: TrialLosses | None = None
    in_time: TimeToEvent | None = None
    gain: Deferred[float] | None = None


def solve_means(trial: Trial, models: Models, options: Options, notes: Notes) -> Solved:
    choice = models.outcome if _adjusts(trial, models, notes) else None
    fitted = fit_models(trial, choice, models.observation, options, notes)
    predictions = under_every_arm(fitted["outcome"]) if "outcome" in fitted else None
    how = {"Adjustment": facts.describe_adjustment(trial, fitted.get("outcome"), options)}
    losses = outcomes = None
    if not trial.seen.all():
        losses = complete(trial, predictions, fitted.get("observation"), notes)
        outcomes = losses.completion.completed
        how["Losses"] = describe_observation(fitted.get("observation"), "cluster")
    return Solved(
        estimate(trial, outcome_samples(trial, predictions, outcomes, None, notes), notes), fitted, how, losses
    )


def solve_risks(
    trial: Trial, events: Events, models: Models, floor: float, correction: str, options: Options, notes: Notes
) -> Solved:
    follow_up.check_follow_up(trial, events, notes)
    fitted = {}
    if trial.covariates.names or any(getattr(own.settings, "formula", None) for own in models.curves.values()):
        fitted = fit_curves(trial, events, models.curves, options, notes) if models.curves else {}
    elif models.curves:
        notes.remark(f"{_NO_COVARIATES} Baseline covariates can add precision, and allow for uneven censoring.")
    risks = TrialRisks(trial, events, fitted, floor)
    estimates = risks.estimates(events.times, False, 3, notes)
    if fitted:
        warn_of_censoring(events, fitted["censoring"], risks.scores(events.times).floored, floor, notes)
    else:
        follow_up.warn_of_short_strata(trial, events, float(events.times[-1]), notes)
    how, gain = facts.describe_curves(trial, events, fitted, options), partial(_gain, risks, estimates, correction)
    return Solved(estimates, fitted, how, None, TimeToEvent.of(risks), Deferred(gain) if fitted else None)


def _gain(risks: TrialRisks, adjusted: Estimates, correction: str, _: str) -> float:
    with quietly():
        plain = replace(risks, fitted={}).estimates(risks.events.times, False, 3, Notes())
    return variance_ratio(*(own.variance(correction).inference.std_error for own in (adjusted, plain)))


def _adjusts(trial: Trial, models: Models, notes: Notes) -> bool:
    """With no covariates, a trial whose clusters change arm is adjusted for its baseline only if a model is named."""
    choice = models.outcome
    if choice.name == "none":
        return False
    if trial.covariates.names or getattr(choice.settings, "formula", None) is not None:
        return True
    if not trial.baseline:
        notes.remark(f"{_NO_COVARIATES} Baseline covariates can add precision.")
        return False
    if trial.switches and models.by_default:
        notes.remark(f"{_NO_COVARIATES} To adjust for the baseline periods alone, pass nuisance=bn.Bayes().")
        return False
    return True
