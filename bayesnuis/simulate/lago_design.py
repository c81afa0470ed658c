"""A learn-as-you-go trial to simulate, from assumptions or from its real stages so far."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayesnuis.errors import DataError, choose, is_number, listing, show, whole_number
from bayesnuis.simulate.real_stages import RealStages
from estimators.core.links import CANONICAL

COVARIATES = ["w1", "w2", "w3"]
_RANGES = {"noise": np.inf, "center_sd": np.inf, "delivery_sd": np.inf, "controls": 1, "shock": 1, "explained": 1}


@dataclass(frozen=True, kw_only=True)
class LagoDesign:
    """A learn-as-you-go trial and the truth behind it. The defaults are the simulation of Bui et al.

    Parameters
    ----------
    centers : int
    sizes : list
        For each stage, the people in every centre, or a list of each centre's.
    effects, first, cost, bounds : dict by component
        The true effects on the link scale, the first package, and as for ``optimize``.
    goal, direction, at_least_previous, whole
        As for ``optimize``.
    family : {"gaussian", "binomial", "poisson"}
    baseline : float
        The mean outcome with no intervention in a typical centre; by default 0, 0.3 or 1 for those families.
    noise : float
        A Gaussian outcome's standard deviation within a centre.
    center_sd, stage_effects
        The spread of the centres and each stage's effect, on the link scale.
    confounding : float, or dict by component
        The correlation of the centre's effect with its error in delivery, were that error's deviation 1.
    delivery_sd : float
    delivery : {"person", "center"}
        Who draws an error of their own in each stage.
    controls : float
        The share of each centre who get nothing.
    shock : float
        The intraclass correlation from a shock to each centre in each stage.
    explained : float
        The share of the variance within centres that three covariates explain, nonlinearly. For a binary or count
        outcome, this and ``shock`` are measured against a variance of 1 on the link scale.
    """

    centers: int = 6
    sizes: Sequence[int | Sequence[int]] = (50, 100)
    effects: Mapping[str, float] = field(default_factory=lambda: {"a1": -1.7, "a2": -0.7})
    first: Mapping[str, float] = field(default_factory=lambda: {"a1": 2, "a2": 1.5})
    cost: Mapping[str, Any] = field(default_factory=lambda: {"a1": [0, 1], "a2": [0, 0.5]})
    bounds: Mapping[str, Sequence[float]] = field(default_factory=lambda: {"a1": [0, 4], "a2": [0, 3]})
    goal: float = -5
    direction: str = "at_most"
    at_least_previous: bool = False
    whole: Sequence[str] | bool = ()
    family: str = "gaussian"
    baseline: float | None = None
    noise: float = 1.0
    center_sd: float = 2.42
    stage_effects: Sequence[float] | None = None
    confounding: float | Mapping[str, float] | None = None
    delivery_sd: float = 1.0
    delivery: str = "person"
    controls: float = 0.5
    shock: float = 0.0
    explained: float = 0.0
    _real: RealStages | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        link = CANONICAL[choose("family", self.family, list(CANONICAL))]
        choose("delivery", self.delivery, ("person", "center"))
        object.__setattr__(self, "centers", whole_number("centers", self.centers, 2))
        object.__setattr__(self, "sizes", _read_sizes(self.sizes, self.centers))
        for name, most in _RANGES.items():
            if not is_number(value := getattr(self, name)) or not 0 <= value < most:
                raise DataError(f"{name}={show(value)} is out of range. Give a number from 0 to below {show(most)}.")
        if self.baseline is not None and not (is_number(self.baseline) and link.low < self.baseline < link.high):
            raise DataError(f"baseline={show(self.baseline)} is not a possible mean for family={show(self.family)}.")
        if not self.sizes or (self.stage_effects is not None and np.shape(self.stage_effects) != (len(self.sizes),)):
            raise DataError(f"sizes={show(self.sizes)} and stage_effects must each have a number for every stage.")
        if not self._people.any(axis=0).all():
            raise DataError(f"sizes={show(self.sizes)} gives some centre no one in any stage. Lower centers.")
        by_component = ["effects", "first", "cost", "bounds"]
        if isinstance(self.confounding, Mapping):
            by_component.append("confounding")
        for name in by_component:
            given = getattr(self, name)
            if not isinstance(given, Mapping) or not given or set(given) != set(self.effects):
                raise DataError(f"{name}={show(given)} must be a dict with the same components as effects.")
        amounts = [*self.effects.values(), *self.first.values(), *self.correlations]
        if not all(map(is_number, amounts)) or not np.isfinite(amounts).all() or np.abs(self.correlations).max() >= 1:
            raise DataError(
                "effects and first must hold finite numbers, and confounding correlations between -1 and 1."
            )
        real = () if self._real is None else self._real.covariate_names
        if taken := set(self.effects) & {"center", "stage", "arm", "y", *COVARIATES, *real}:
            raise DataError(f"effects names {listing(taken)}, which the table uses for another column. Rename it.")

    @classmethod
    def from_fit(
        cls,
        fit: Any,
        *,
        goal: float,
        direction: str,
        cost: Mapping[str, Any],
        bounds: Mapping[str, Sequence[float]],
        sizes: Sequence[int | Sequence[int]] | None = None,
        at_least_previous: bool = False,
        whole: Sequence[str] | bool = (),
    ) -> "LagoDesign":
        """The rest of a real trial, whose `bayesnuis.lago` fit is taken as the truth.

        The real stages keep their people and what they got, and draw new outcomes. Later stages draw people, errors in
        delivery and residuals from the real ones, and have the last real stage's effect.

        Parameters
        ----------
        sizes : list, optional
            Of the stages to come, with centres in the order of ``fit.center_means()``. By default there is one more,
            like the last.
        """
        real = RealStages.of(fit)
        response, count = fit._response, len(real.levels)
        names = response.components
        later = _read_sizes([real.sizes[-1]] if sizes is None else sizes, count)
        if not later:
            raise DataError(f"sizes={show(sizes)} has no stage. Give a size for each stage to come.")
        return cls(
            centers=count, sizes=(*real.sizes.tolist(), *later), family=response.family,
            effects=dict(zip(names, response.effects.tolist(), strict=True)),
            first=dict(zip(names, real.package(len(real.sizes) - 1).tolist(), strict=True)),
            stage_effects=np.pad(real.stage_effects, (0, len(later)), "edge").tolist(),
            controls=float(1 - real.arm.mean()), goal=goal, direction=direction, cost=cost, bounds=bounds,
            at_least_previous=at_least_previous, whole=whole, _real=real,
        )  # fmt: skip

    @property
    def _people(self) -> np.ndarray:
        """By stage and centre."""
        return np.array([np.broadcast_to(own, self.centers) for own in self.sizes])

    @property
    def optimize(self) -> dict[str, Any]:
        """The arguments of ``optimize`` that do not depend on the last package."""
        return {name: getattr(self, name) for name in ("goal", "direction", "cost", "bounds", "whole")}

    @property
    def correlations(self) -> list:
        """``confounding`` for each component. The paper's are 0.05 and 0.07."""
        given = self.confounding
        if given is None:
            return np.resize([0.05, 0.07], len(self.effects)).tolist()
        return [given[name] if isinstance(given, Mapping) else given for name in self.effects]


def _read_sizes(given: Any, centers: int) -> tuple[int | tuple[int, ...], ...]:
    stages = list[int | tuple[int, ...]]()
    for own in given if isinstance(given, Iterable) and not isinstance(given, str) else [given]:
        listed = np.array(own, dtype=object)
        if listed.size == 1:
            stages.append(whole_number("sizes", listed.item(), 2))
        elif listed.shape == (centers,) and listed.any():
            stages.append(tuple(whole_number("sizes", size, 0) for size in listed))
        else:
            raise DataError(
                f"sizes has {show(listed.tolist())} for one stage, but there are {centers} centres. Give each stage a "
                "number of people for every centre, or a list of each centre's."
            )
    return tuple(stages)
