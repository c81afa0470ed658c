"""Choosing the next package: reading the goal and the costs, and saying what to deliver."""

import textwrap
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from html import escape
from typing import Any

import numpy as np

from bayesnuis.errors import DataError, choose, is_number, listing, show, suggestion
from bayesnuis.methods.lago.response import Response
from bayesnuis.notes import Notes
from bayesnuis.tables.table import column_names
from estimators.lago.means import Population
from estimators.lago.optimum import Optimiser
from estimators.lago.packages import Problem
from estimators.lago.power import PowerGoal

_MAX_DEGREE, _MAX_WHOLE = 10, 100_000
_POWER = {
    "target": None,
    "treated": None,
    "control": None,
    "conditional": False,
    "alpha": 0.05,
    "icc": 0,
    "center_size": 1,
}


@dataclass(frozen=True, repr=False)
class Recommendation:
    """What to deliver next. It prints as a sentence.

    Attributes
    ----------
    package : dict
    cost : float
    reached : bool
        Whether the package is expected to meet the goal, with any power and budget.
    mean, conf_low, conf_high : float
        The mean outcome expected under it, with its pointwise interval.
    goal : float or None
        The goal, or the mean that the power needs if that is stricter.
    notes : tuple of str
    """

    package: dict[Hashable, float]
    cost: float
    reached: bool
    mean: float
    conf_low: float
    conf_high: float
    goal: float | None
    sentence: str
    notes: tuple[str, ...] = field(default=())

    def __repr__(self) -> str:
        notes = (textwrap.fill(note, 88, initial_indent="- ", subsequent_indent="  ") for note in self.notes)
        return "\n".join([textwrap.fill(self.sentence, 88), *notes])

    def _repr_html_(self) -> str:
        notes = "".join(f"<li>{escape(note)}</li>" for note in self.notes)
        return f'<div class="tex2jax_ignore mathjax_ignore"><p>{escape(self.sentence)}</p><ul>{notes}</ul></div>'


def read_direction(direction: object) -> int:
    """1 if a higher mean is better, and -1 if a lower."""
    if direction is None:
        raise DataError('direction is missing. Pass "at_least" if a higher outcome is better, or "at_most" if a lower.')
    return 1 if choose("direction", direction, ("at_least", "at_most")) == "at_least" else -1


def read_costs(response: Response, cost: Any) -> tuple[np.ndarray, ...]:
    """A number is a cost per unit, and a list a polynomial from its constant upwards."""
    costs = []
    for name, given in zip(response.components, response.by_component("cost", cost, "[0, 1.5]"), strict=True):
        own = [0, given] if is_number(given) else given
        listed = isinstance(own, list | tuple | np.ndarray) and 0 < len(own) <= _MAX_DEGREE + 1
        if not listed or not all(is_number(value) and abs(value) < 1e100 for value in own):
            raise DataError(
                f"cost[{show(name)}]={show(given)} is not a cost. Give a number per unit, or [c0, c1, ...] for "
                f"c0 + c1 x + ..., up to the power {_MAX_DEGREE}."
            )
        costs.append(np.append(np.trim_zeros(np.array(own, dtype=float), "b"), [0.0, 0.0])[: max(len(own), 2)])
    return tuple(costs)


def read_problem(
    response: Response, sign: int, cost: Any, bounds: Any, whole: Any, floor: np.ndarray | None
) -> Problem:
    """``floor`` is the previous package, where no component may fall below it."""
    if bounds is None:
        raise DataError(
            f"bounds is missing. Give each component's range, as in {{{show(response.components[0])}: [0, 4]}}."
        )
    (lower, upper), costs = response.read_bounds(bounds), read_costs(response, cost)
    names = list(response.components) if whole is True else column_names("whole", whole or ())
    for name in names:
        if name not in response.components:
            raise DataError(
                f"whole holds {show(name)}, which is not a component.{suggestion(name, response.components)} "
                f"Choose from {listing(response.components)}."
            )
    lower = lower if floor is None else np.clip(floor, lower, upper)
    integers = np.array([name in names for name in response.components])
    lower, upper = np.where(integers, np.ceil(lower - 1e-9), lower), np.where(integers, np.floor(upper + 1e-9), upper)
    if (odd := integers & ((lower > upper) | (upper - lower > _MAX_WHOLE))).any():
        raise DataError(
            f"The bounds of {show(response.components[odd.argmax()])} must hold from 1 to {_MAX_WHOLE:,} whole "
            "numbers. Change them, or leave it out of whole."
        )
    return Problem(response.terms, sign * response.effects, costs, lower + 0.0, upper, integers)


def power_goal(response: Response, given: Any, people: Population, sign: int) -> float | None:
    """The treated mean that the next stage needs for the power; None if no mean would do."""
    if response.family != "binomial" or not response.arms.size:
        raise DataError('A power goal compares two proportions. Fit with family="binomial" and arm.')
    if not isinstance(given, Mapping):
        raise DataError(
            f'power={show(given)} must be a dict, such as {{"target": 0.8, "treated": 200, "control": 200}}.'
        )
    settings: dict[str, Any] = _POWER | {
        choose("A key of power", key, list(_POWER)): value for key, value in given.items()
    }
    icc = settings["icc"] if np.shape(settings["icc"]) == (2,) else [settings["icc"]] * 2
    for key, values, low, high, meaning in (
        ("target", [settings["target"]], 1e-9, 1, "a power between 0 and 1"),
        ("alpha", [settings["alpha"]], 1e-300, 1, "a two-sided level between 0 and 1"),
        ("treated", [settings["treated"]], 1, 1e12, "the number of treated people in the next stage"),
        ("control", [settings["control"]], 0, 1e12, "the number of controls in the next stage"),
        ("center_size", [settings["center_size"]], 1, 1e12, "the next stage's people per centre and arm"),
        ("icc", icc, 0, 1, "a correlation from 0 to below 1, or one for each arm"),
    ):
        if not all(is_number(value) and low <= value < high for value in values):
            raise DataError(f"power[{show(key)}] is {show(settings[key])}. Give {meaning}.")
    if any(icc) and "center_size" not in given:
        raise DataError('power has an "icc" but no "center_size". Give the next stage\'s people per centre and arm.')
    if not isinstance(settings["conditional"], bool):
        raise DataError(f'power["conditional"] is {show(settings["conditional"])}. Give True or False.')
    successes, seen, sizes = response.arms
    control = float(np.clip(response.mean(np.zeros((1, len(response.components))), people)[0], 0, 1))
    effects = (1 + (size - 1) * np.array(icc) for size in (sizes, settings["center_size"]))
    coming = np.array([settings["treated"], settings["control"]], dtype=float)
    goal = PowerGoal(
        successes, seen, coming, next(effects), next(effects), control, settings["alpha"], settings["conditional"]
    )
    return goal.needed(settings["target"], sign)


def choose_package(
    problem: Problem, target: float | None, budget: Any, previous: np.ndarray | None
) -> tuple[np.ndarray, str]:
    """The package, and the rule that gave it: "cheapest", "budget", "strongest" or "shrunk"."""
    optimiser = Optimiser(problem)
    if budget is not None:
        least = float(problem.cost(optimiser.cheapest))
        if not is_number(budget) or not least - 1e-13 * abs(least) <= budget < np.inf:
            raise DataError(
                f"budget={show(budget)} buys no package: the cheapest costs {least:.6g}. Give at least that."
            )
    found = None if target is None else optimiser.meeting(target)
    if found is not None and (budget is None or problem.cost(found) <= budget + 1e-13 * abs(budget)):
        return found, "cheapest"
    if budget is not None or target is None:
        return np.asarray(optimiser.within(budget)), "budget"
    return (optimiser.strongest, "strongest") if previous is None else (optimiser.shrunk(previous, target), "shrunk")


def warn_of_extrapolation(response: Response, package: np.ndarray, notes: Notes) -> None:
    (least, most), slack = response.limits, 1e-9 * np.ptp(response.limits, axis=0)
    outside = [
        f"{response.components[place]} = {package[place]:.4g}, against {least[place]:.4g} to {most[place]:.4g}"
        for place in np.flatnonzero((package < least - slack) | (package > most + slack))
    ]
    if outside:
        notes.warn(
            f"The package lies outside the range delivered so far ({'; '.join(outside)}), so its outcome is an "
            "extrapolation that the interval does not allow for. Narrow the bounds to stay within it."
        )


def sentence(
    response: Response,
    package: Mapping,
    cost: float,
    rule: str,
    goal: float | None,
    sign: int,
    outcome: str,
    budget: Any,
) -> str:
    """``outcome`` is the expected mean with its interval, as text."""
    amounts = " and ".join(", ".join(f"{name} = {value:.4g}" for name, value in package.items()).rsplit(", ", 1))
    aim = "" if goal is None else f"a mean {response.outcome} of at {'least' if sign > 0 else 'most'} {goal:.4g}"
    why = {
        "cheapest": f"That is the cheapest package expected to give {aim}",
        "strongest": f"No package within the bounds is expected to give {aim}, and this comes nearest",
        "shrunk": f"No package within the bounds is expected to give {aim}, so this raises the previous one only where "
        "a component is strong enough to matter",
        "budget": f"That is the best that a budget of {show(budget)} buys" + (aim and f", which is short of {aim}"),
    }
    price = f"{cost:,.0f}" if abs(cost) >= 1000 else f"{cost:.4g}"
    return f"Deliver {amounts}, at a cost of {price}. {why[rule]}. The expected mean is {outcome}."
