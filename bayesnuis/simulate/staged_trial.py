"""Whole learn-as-you-go trials, in which each stage's package is chosen from the stages before."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayesnuis.errors import BayesnuisError, DataError, choose, is_number, listing, show, whole_number
from bayesnuis.methods.lago.analysis import lago as analyse
from bayesnuis.notes import quietly
from bayesnuis.simulate.trial import SimulatedTrial
from estimators.core.links import CANONICAL

_COVARIATES = ["w1", "w2", "w3"]
_RANGES = {"noise": np.inf, "center_sd": np.inf, "delivery_sd": np.inf, "controls": 1, "shock": 1, "explained": 1}


@dataclass(frozen=True, kw_only=True)
class LagoDesign:
    """A learn-as-you-go trial and the truth behind it. The defaults are the simulation of Bui et al.

    Parameters
    ----------
    centers : int
    sizes : list of int
        People per centre in each stage.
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
    sizes: Sequence[int] = (50, 100)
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

    def __post_init__(self) -> None:
        link = CANONICAL[choose("family", self.family, list(CANONICAL))]
        choose("delivery", self.delivery, ("person", "center"))
        object.__setattr__(self, "centers", whole_number("centers", self.centers, 2))
        object.__setattr__(
            self, "sizes", tuple(whole_number("sizes", size, 2) for size in np.ravel(self.sizes).tolist())
        )
        for name, most in _RANGES.items():
            if not is_number(value := getattr(self, name)) or not 0 <= value < most:
                raise DataError(f"{name}={show(value)} is out of range. Give a number from 0 to below {show(most)}.")
        if self.baseline is not None and not (is_number(self.baseline) and link.low < self.baseline < link.high):
            raise DataError(f"baseline={show(self.baseline)} is not a possible mean for family={show(self.family)}.")
        if not self.sizes or (self.stage_effects is not None and np.shape(self.stage_effects) != (len(self.sizes),)):
            raise DataError(f"sizes={show(self.sizes)} and stage_effects must each have a number for every stage.")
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
        if taken := set(self.effects) & {"center", "stage", "arm", "y", *_COVARIATES}:
            raise DataError(f"effects names {listing(taken)}, which the table uses for another column. Rename it.")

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


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SimulatedLago(SimulatedTrial):
    """``packages`` has the package recommended for each stage."""

    packages: pd.DataFrame
    _design: LagoDesign
    _centers: np.ndarray

    def true_mean(self, packages: pd.DataFrame | Mapping[str, float], stage: int = -1) -> np.ndarray:
        """The mean outcome in these centres under each package, by default in the last stage. Stages count from 1."""
        design = self._design
        index = np.atleast_1d(sum(effect * np.asarray(packages[name]) for name, effect in design.effects.items()))
        eta = index[:, None] + self._centers + _stage_effects(design)[stage - (stage > 0)]
        if design.family == "gaussian" or not design.explained:
            return CANONICAL[design.family].inverse(eta).mean(axis=1)
        points = ndtri((np.indices((12, 12, 12)).reshape(3, -1) + 0.5) / 12)
        scores = np.quantile(_prognosis(design, points / points.std()), (np.arange(64) + 0.5) / 64)
        return CANONICAL[design.family].inverse(eta[..., None] + scores).mean(axis=(1, 2))


def lago(design: LagoDesign | None = None, *, adaptive: bool = True, seed: int = 0) -> SimulatedLago:
    """One learn-as-you-go trial, for `bayesnuis.lago`.

    After each stage the data so far are refitted, with any covariates entering linearly, and choose the next package.
    A stage that cannot identify the effects keeps its package. Without ``adaptive`` the first is kept throughout,
    and the same seed gives the same people.

    Examples
    --------
    >>> lago(LagoDesign(sizes=(50, 100, 100)), seed=1).packages.shape
    (3, 3)
    """
    design = LagoDesign() if design is None else design
    if not isinstance(design, LagoDesign):
        raise DataError(f"design is a {type(design).__name__}. Pass a bn.simulate.LagoDesign.")
    rng, names = np.random.default_rng([whole_number("seed", seed, 0), 7]), list(design.effects)
    baseline = (
        {"gaussian": 0, "binomial": 0.3, "poisson": 1}[design.family] if design.baseline is None else design.baseline
    )
    z = rng.normal(size=design.centers)
    centers = CANONICAL[design.family].forward(np.array(baseline, dtype=float)) + design.center_sd * z
    arguments = {"outcome": "y", "center": "center", "stage": "stage", "components": names, "family": design.family}
    arguments |= {"arm": "arm"} if design.controls else {}
    arguments |= {"covariates": _COVARIATES} if design.explained else {}
    stages, packages = list[dict[str, np.ndarray]](), [{name: float(design.first[name]) for name in names}]
    for stage, own in enumerate(rng.spawn(len(design.sizes))):
        if stage:
            packages.append(
                _next_package(design, _table(stages), arguments, packages[-1]) if adaptive else packages[-1]
            )
        stages.append(_stage(design, stage, packages[-1], z, centers, own))
    truth = pd.DataFrame({"term": names, "truth": [float(value) for value in design.effects.values()]})
    recommended = pd.DataFrame([{"stage": stage + 1} | package for stage, package in enumerate(packages)])
    return SimulatedLago(_table(stages), arguments, truth, packages=recommended, _design=design, _centers=centers)


def _next_package(design: LagoDesign, data: pd.DataFrame, arguments: dict, last: dict) -> dict:
    with quietly():
        try:
            fit = analyse(
                data,
                **{key: value for key, value in arguments.items() if key != "arm"},
                nuisance="linear",
                small_sample="none",
            )
        except BayesnuisError:
            return last
        return fit.optimize(**design.optimize, previous=last, at_least_previous=design.at_least_previous).package


def _table(stages: list[dict[str, np.ndarray]]) -> pd.DataFrame:
    return pd.DataFrame({name: np.concatenate([stage[name] for stage in stages]) for name in stages[0]})


def _stage_effects(design: LagoDesign) -> np.ndarray:
    return (
        np.zeros(len(design.sizes)) if design.stage_effects is None else np.asarray(design.stage_effects, dtype=float)
    )


def _prognosis(design: LagoDesign, w: np.ndarray) -> np.ndarray:
    """Each of the three terms has mean 0 and variance 1."""
    curves = (
        w[0]
        + (np.abs(w[1]) - np.sqrt(2 / np.pi)) / np.sqrt(1 - 2 / np.pi)
        + np.sin(2 * w[2]) / np.sqrt((1 - np.exp(-8)) / 2)
    )
    share = design.explained if design.family == "gaussian" else design.explained / (1 - design.explained)
    return np.sqrt(share / 3) * curves * (design.noise if design.family == "gaussian" else 1)


def _stage(
    design: LagoDesign, stage: int, package: dict, z: np.ndarray, centers: np.ndarray, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    size, count, gaussian = design.sizes[stage], len(package), design.family == "gaussian"
    center, rho = np.repeat(np.arange(len(z)), size), np.array(design.correlations, dtype=float)
    arm = np.tile(np.arange(size) >= round(design.controls * size), len(z)).astype(int)
    errors = rng.normal(size=(len(center), count))
    errors = errors if design.delivery == "person" else errors[center * size]
    amounts = (
        list(package.values()) + np.outer(z[center], rho / np.sqrt(1 - rho**2)) + design.delivery_sd * errors
    ) * arm[:, None]
    w, unit = rng.normal(size=(3, len(center))), design.noise if gaussian else 1
    shocks = unit * np.sqrt(design.shock / (1 - design.shock)) * rng.normal(size=len(z))
    eta = amounts @ list(design.effects.values()) + (centers + shocks)[center] + _stage_effects(design)[stage]
    mean = CANONICAL[design.family].inverse(eta + _prognosis(design, w))
    if gaussian:
        y = mean + unit * np.sqrt(1 - design.explained) * rng.normal(size=len(center))
    else:
        y = (rng.random(len(center)) < mean).astype(int) if design.family == "binomial" else rng.poisson(mean)
    table = {"center": center + 1, "stage": np.full(len(center), stage + 1), "arm": arm}
    return (
        table
        | dict(zip(package, amounts.T + 0.0, strict=True))
        | dict(zip(_COVARIATES, w, strict=True) if design.explained else ())
        | {"y": y}
    )
