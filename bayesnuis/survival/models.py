"""Which curves are fitted: of the event, of any events that compete with it, and of censoring."""

from collections.abc import Callable, Mapping
from typing import Any

from bayesnuis.errors import DataError, is_number, plain, show
from bayesnuis.notes import Notes
from bayesnuis.nuisance.choice import Choice, read_nuisance
from bayesnuis.nuisance.crossfit import CrossFit
from bayesnuis.nuisance.interface import Learner
from bayesnuis.nuisance.learners.curves import SurvivalTask
from bayesnuis.nuisance.learners.lifelines_curves import PRESETS
from bayesnuis.survival.events import Events

CURVES = ("bayes", "ensemble", "bart", *PRESETS)


def read_curves(default: Choice, survival: Any, censoring: Any) -> dict[str, Choice]:
    given = {"survival": survival, "censoring": censoring}
    return {role: default if own is None else read_nuisance(own, CURVES, role) for role, own in given.items()}


def refuse_curves(outcome: str, survival: Any, censoring: Any) -> None:
    for role, given in (("survival", survival), ("censoring", censoring)):
        if given is not None:
            raise DataError(f"{role} is given, but outcome={show(outcome)} is uncensored. Use nuisance.")


def read_floor(floor: Any) -> float:
    if not is_number(floor) or not 0 <= floor < 1:
        raise DataError(
            f"censoring_floor={show(floor)} is out of range. Give a chance from 0 to below 1, such as 0.05."
        )
    return max(floor, 1e-12)


def bind_curves(events: Events, choices: Mapping[str, Choice], make: Callable[..., SurvivalTask]) -> dict[str, Learner]:
    """``make`` takes a choice and the fields of a task that concern its events.

    At a tie the event of interest comes first, then the others, and then censoring. So the chance of being free of
    every event is the product of the first two curves.
    """
    people = events.people
    kinds: dict[str, dict[str, Any]] = {"survival": {"failed": people.failed, "competing": bool(events.others)}}
    if events.others:
        kinds["competing"] = {"failed": people.ended & ~people.failed, "competing": True, "ahead": people.failed}
    kinds["censoring"] = {"failed": people.ended, "censoring": True}
    learners: dict[str, Learner] = {}
    for role, own in kinds.items():
        choice = choices.get(role, choices["survival"])
        task = make(choice, name=events.time_name, outcome=people.time, times=events.times, role=role, **own)
        learners[role] = choice.bind_curve(task)
    return learners


def warn_of_censoring(events: Events, censoring: CrossFit, floored: float, floor: float, notes: Notes) -> None:
    people, last = len(events.people.time), plain(float(events.times[-1]))
    unfollowed = (censoring.predictions[..., len(events.times) - 1] < floor).mean()
    if round(floored) or unfollowed >= 0.01:
        (notes.warn if floored >= 0.01 * people or unfollowed >= 0.2 else notes.remark)(
            f"The chance of being uncensored falls below censoring_floor={show(floor)} by time {last} for "
            f"{unfollowed:.1%} of people, whose risk then rests on the survival model. The floor touches the weights "
            f"of {round(floored):,} of {people:,}, who were still followed. Earlier times rely on that model less."
        )
