"""The model of whose outcome was observed, for ``missing="model"``."""

from dataclasses import replace

import numpy as np

from bayesnuis.errors import DataError, counted, show
from bayesnuis.notes import Notes
from bayesnuis.nuisance.choice import Choice, read_nuisance
from bayesnuis.nuisance.crossfit import CrossFit
from bayesnuis.nuisance.interface import Learner, Task
from bayesnuis.nuisance.model.settings import Bayes
from bayesnuis.tables.covariates import BLANK, Covariates
from estimators.core.completion import Completion

ONE_OF_TWO = (
    "With outcomes lost, the estimates need the outcome model or the observation model to be right. Check the priors, "
    "and see plot_diagnostics()."
)
# Shrinking these slopes would leave bias, since loss often follows a covariate in one arm and not in the other.
_WIDE = {"linear": 1.0, "linear_by_treatment": 1.0}
_LEAST_CHANCE = 0.01  # a tree may predict 0
_UNLIKELY, _MANY_UNLIKELY, _LEAST_BLANK = 0.1, 0.02, 10
_HEAVIEST = 0.15  # the share of those observed that may carry half of an arm's weight


def read_observation(given: object, nuisance: Choice, missing: object) -> Choice:
    if given is None:
        return Choice("bayes", nuisance.companion())
    if not (isinstance(missing, str) and missing == "model"):
        raise DataError(f'observation is given, but missing={show(missing)} fits no such model. Pass missing="model".')
    return read_nuisance(given, ("bayes", "ensemble", "bart", "none"), "observation")


def bind_observation(task: Task, choice: Choice, informed: bool, notes: Notes) -> Learner | None:
    """It has the terms of the outcome's ``task``. ``informed`` says whether any covariate varies within a cluster."""
    if task.seen is None or not choice.learned:
        return None
    if not informed and getattr(choice.settings, "formula", None) is None:
        notes.warn(
            "No covariate can tell those lost from those observed in their cluster, so they are taken to be alike. "
            "Pass covariates that predict both the loss and the outcome."
        )
        return None
    if isinstance(choice.settings, Bayes):
        choice = replace(choice, settings=replace(choice.settings, family="binary"))
    layout = replace(task.layout, scales={**task.layout.scales, **_WIDE})
    own = replace(task, name=f"{task.name} observed", outcome=1.0 * task.seen, role="observation")
    return choice.bind(replace(own, seen=None, counted=None, blind=False, layout=layout))


def chances(fitted: CrossFit | None, rows: int) -> np.ndarray:
    return np.ones(rows) if fitted is None else np.clip(fitted.predictions.mean(axis=0), _LEAST_CHANCE, 1)


def warn_of_weights(completion: Completion, arms: dict[str, np.ndarray], covariates: Covariates, notes: Notes) -> None:
    """``arms`` marks the rows of each, by its description."""
    remedy = "Check for a covariate that was recorded after the loss, and see tipping_point()."
    for name, column in zip(covariates.names, covariates.matrix.T, strict=True):
        if (
            name.endswith(f"={BLANK}")
            and column.sum() >= _LEAST_BLANK
            and completion.seen[column == 1].mean() < _UNLIKELY
        ):
            remedy = (
                f"{name.removesuffix(f'={BLANK}')} is blank almost only where the outcome is, as if it was recorded "
                "with it. If so, it cannot say who was lost, and is better left out."
            )
    for name, inside in arms.items():
        weights = np.sort(completion.weights[inside & completion.seen])[::-1]
        few = int(np.searchsorted(weights.cumsum(), weights.sum() / 2)) + 1
        if few <= _HEAVIEST * len(weights):
            notes.warn(
                f"A few people carry most of the weight: with {name}, {few:,} of the {counted(len(weights), 'row')} "
                f"observed carry half of it. The estimates and their intervals may be unreliable. {remedy}"
            )
    if (share := (completion.chance < _UNLIKELY).mean()) >= _MANY_UNLIKELY:
        notes.warn(
            f"{share:.0%} of people had under a {_UNLIKELY:.0%} chance of being observed. The few like them who were "
            f"observed carry much weight, and the result for them rests on the outcome model. {remedy}"
        )


def describe_observation(fitted: CrossFit | None, unit: str) -> str:
    """``unit`` is what the weights are normalised within."""
    text = f"Lost outcomes are taken as missing at random, given the covariates and the {unit}."
    if fitted is None:
        return text
    return f"{text} Those observed are weighted by the inverse of their chance of that, from {fitted.describe()}."
