"""Whole learn-as-you-go trials, in which each stage's package is chosen from the stages before."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayesnuis.errors import BayesnuisError, DataError, whole_number
from bayesnuis.methods.lago.analysis import lago as analyse
from bayesnuis.notes import quietly
from bayesnuis.simulate.lago_design import COVARIATES, LagoDesign
from bayesnuis.simulate.real_stages import RealStages
from bayesnuis.simulate.trial import SimulatedTrial
from estimators.core.links import CANONICAL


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
        inverse, real = CANONICAL[design.family].inverse, design._real
        if real is not None:
            means = np.array([np.bincount(real.center, inverse(own[real.center] + real.prognosis)) for own in eta])
            return np.average(means / np.bincount(real.center), axis=1, weights=design._people.sum(axis=0))
        if design.family == "gaussian" or not design.explained:
            return np.average(inverse(eta), axis=1, weights=design._people.sum(axis=0))
        points = ndtri((np.indices((12, 12, 12)).reshape(3, -1) + 0.5) / 12)
        scores = np.quantile(_prognosis(design, points / points.std()), (np.arange(64) + 0.5) / 64)
        return np.average(inverse(eta[..., None] + scores).mean(axis=2), axis=1, weights=design._people.sum(axis=0))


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
    arguments |= {"covariates": COVARIATES} if design.explained else {}
    real, stages, packages = design._real, list[dict[str, np.ndarray]](), list[dict[str, float]]()
    if real is not None:
        centers, covariates = real.levels, real.covariate_names
        arguments |= {"covariates": covariates, "nuisance": "linear"} if covariates else {}
    for stage, own in enumerate(rng.spawn(len(design.sizes))):
        if real is not None and stage < len(real.stage_effects):
            packages.append(dict(zip(names, real.package(stage).tolist(), strict=True)))
        elif not stage:
            packages.append({name: float(design.first[name]) for name in names})
        else:
            last = packages[-1]
            packages.append(_next_package(design, _table(stages), arguments, last) if adaptive else last)
        if real is None:
            stages.append(_stage(design, stage, packages[-1], z, centers, own))
        else:
            stages.append(_like_real(design, real, stage, packages[-1], own))
    truth = pd.DataFrame({"term": names, "truth": [float(value) for value in design.effects.values()]})
    recommended = pd.DataFrame([{"stage": stage + 1} | package for stage, package in enumerate(packages)])
    return SimulatedLago(_table(stages), arguments, truth, packages=recommended, _design=design, _centers=centers)


def _next_package(design: LagoDesign, data: pd.DataFrame, arguments: dict, last: dict) -> dict:
    with quietly():
        try:
            fit = analyse(
                data,
                **{key: value for key, value in arguments.items() if key not in ("arm", "nuisance")},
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
    sizes, count, gaussian = design._people[stage], len(package), design.family == "gaussian"
    center, rho = np.repeat(np.arange(len(z)), sizes), np.array(design.correlations, dtype=float)
    arm = np.concatenate([np.arange(size) >= round(design.controls * size) for size in sizes.tolist()]).astype(int)
    errors = rng.normal(size=(len(center), count))
    errors = errors if design.delivery == "person" else errors[(np.cumsum(sizes) - sizes)[center]]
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
        y = _events(design, mean, rng)
    table = {"center": center + 1, "stage": np.full(len(center), stage + 1), "arm": arm}
    return (
        table
        | dict(zip(package, amounts.T + 0.0, strict=True))
        | dict(zip(COVARIATES, w, strict=True) if design.explained else ())
        | {"y": y}
    )


def _like_real(
    design: LagoDesign, real: RealStages, stage: int, package: dict, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """A real stage with new outcomes, or a later one."""
    if stage < len(real.stage_effects):
        rows = np.flatnonzero(real.stage == stage)
        arm, amounts = real.arm[rows], real.packages[rows]
    else:
        rows, arm, departures = real.next_people(design._people[stage], rng)
        amounts = (list(package.values()) + departures) * arm[:, None]
    eta = amounts @ list(design.effects.values()) + real.levels[real.center[rows]] + real.prognosis[rows]
    mean = CANONICAL[design.family].inverse(eta + _stage_effects(design)[stage])
    y = mean + rng.choice(real.noise, len(rows)) if design.family == "gaussian" else _events(design, mean, rng)
    table = {"center": real.center[rows] + 1, "stage": np.full(len(rows), stage + 1), "arm": arm.astype(int)}
    covariates = dict(zip(real.covariate_names, real.covariates[rows].T, strict=True))
    return table | dict(zip(package, amounts.T + 0.0, strict=True)) | covariates | {"y": y}


def _events(design: LagoDesign, mean: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return (rng.random(len(mean)) < mean).astype(int) if design.family == "binomial" else rng.poisson(mean)
