"""A LAGO fit's mean outcome as a function of the package, in the user's names. It holds no one's row."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError, counted, is_number, listing, plain, show, suggestion
from bayesnuis.methods.lago.table import StagedTrial, name_terms
from bayesnuis.results.privacy import FEWEST, Redaction, people_with, round_ends
from bayesnuis.storage.records import register_record, stored
from bayesnuis.tables.columns import find_label, numbers
from bayesnuis.tables.reading import as_frame
from bayesnuis.tables.rounding import significant
from bayesnuis.tables.table import Table
from estimators.core.fixed_effects import Covariance
from estimators.core.inference import Inference
from estimators.core.links import LINKS
from estimators.lago.means import Population
from estimators.lago.packages import expand

MAX_GRID, _GRID, _AXIS = 200_000, 10_000, 101

register_record("population", Population)


@stored("response")
@dataclass(frozen=True)
class Response:
    """The fitted surface, and what was delivered.

    Attributes
    ----------
    means : ndarray
        Of the terms and then the covariates, about which the fit is centred.
    centers, stages : list
        Their labels; empty where the argument was not given.
    sizes, extreme : ndarray of shape (all centres,)
        Their people, and 0 or 1 for those left out of the fit because that is their outcome throughout.
    covariates : dict
        Where they are plain regressors and so can be set: each one's categories, or an empty list for a number.
    delivered : ndarray of shape (groups, components)
        The mean package in each centre, stage and arm.
    limits : ndarray of shape (2, components)
        The least and most delivered.
    arms : ndarray of shape (3, treated and control), or empty
        Successes, people, and the mean size of a person's centre within a stage.
    """

    outcome: str
    family: str
    components: tuple[Hashable, ...]
    terms: tuple[tuple[int, ...], ...]
    population: Population
    means: np.ndarray
    centers: list
    stages: list
    sizes: np.ndarray
    extreme: np.ndarray
    covariates: dict[str, list[str]]
    delivered: np.ndarray
    limits: np.ndarray
    arms: np.ndarray

    @classmethod
    def of(
        cls,
        whole: StagedTrial,
        fitted: StagedTrial,
        family: str,
        population: Population,
        extreme: np.ndarray,
        means: np.ndarray,
        linear: bool,
    ) -> "Response":
        group = np.unique(
            (fitted.center.codes * len(fitted.stage) + fitted.stage.codes) * 2 + fitted.in_arm, return_inverse=True
        )[1]
        delivered = (
            np.column_stack([np.bincount(group, own) for own in fitted.packages.T]) / np.bincount(group)[:, None]
        )
        arms, frame = [], whole.covariates.frame
        for inside in () if whole.treated is None else (whole.treated, ~whole.treated):
            cells = np.bincount(
                (whole.center.codes * len(whole.stage) + whole.stage.codes)[inside], whole.trials[inside]
            )
            arms.append([whole.outcome[inside].sum(), cells.sum(), cells @ cells / max(cells.sum(), 1)])
        return cls(
            whole.outcome_name, family, whole.components, whole.terms, population, means,
            whole.center.labels.tolist() if whole.center.name else [],
            whole.stage.labels.tolist() if whole.stage.name else [],
            np.bincount(whole.center.codes, whole.trials), extreme,
            {name: [*getattr(frame[name].dtype, "categories", [])] for name in whole.covariates.sources if linear},
            delivered, np.array([fitted.packages.min(axis=0), fitted.packages.max(axis=0)]), np.transpose(arms),
        )  # fmt: skip

    def impersonal(self, table: Table) -> "Response":
        """Without rare categories, and with round figures for a component of which people got amounts of their own."""
        limits, delivered, rare = self.limits.copy(), self.delivered.copy(), Redaction.of(table).rare
        for place, name in enumerate(self.components):
            if (significant(limits[:, place], 3) != limits[:, place]).any() and people_with(table, name).min() < FEWEST:
                limits[:, place] = round_ends(*limits[:, place])
                delivered[:, place] = significant(delivered[:, place], 2)
        covariates = {
            name: [rare.get(name, {}).get(level, level) for level in levels] for name, levels in self.covariates.items()
        }
        return replace(self, limits=limits, delivered=delivered, covariates=covariates)

    @property
    def term_names(self) -> list[str]:
        return name_terms(self.components, self.terms)

    @property
    def effects(self) -> np.ndarray:
        return self.population.coefficients[: len(self.terms)]

    def people(self, center: Any, stage: Any, at: Any) -> Population:
        """Those whom a mean is over."""
        weights = self.sizes if center is None else self._center_weights(center)
        weights = weights / weights.sum()
        result = replace(
            self.population, weights=weights[np.isnan(self.extreme)], certain=float(weights @ (self.extreme == 1))
        )
        result = result if stage is None else replace(result, stage=_place("stage", stage, self.stages))
        return result if at is None else result.at(self._covariate_values(at) - self.means[len(self.terms) :])

    def inference(self, packages: np.ndarray, people: Population, covariance: Covariance) -> Inference:
        return people.inference(expand(packages, self.terms) - self.means[: len(self.terms)], covariance)

    def mean(self, packages: np.ndarray, people: Population) -> np.ndarray:
        return people.means((expand(packages, self.terms) - self.means[: len(self.terms)]) @ self.effects)

    def other_coefficients(self) -> tuple[pd.DataFrame, np.ndarray]:
        """The ``kind`` and ``term`` of plain covariates, later stages and fitted centres; and their gradients.

        A centre's is its level with no package, in the first stage, and with the covariates at their means.
        """
        count, size = len(self.terms), len(self.population.coefficients)
        covariates = [
            f"{name}={level}" if levels else name
            for name, levels in self.covariates.items()
            for level in (levels[1:] if levels else [""])
        ]
        stages = [plain(label) for label in self.stages[1:]]
        centers = [plain(label) for label, own in zip(self.centers, self.extreme, strict=False) if np.isnan(own)]
        by_kind = {"covariate": covariates, "stage": stages, "center": centers}
        by_kind |= {} if centers else {"intercept": ["intercept"]}
        keys = pd.DataFrame([(kind, name) for kind, own in by_kind.items() for name in own], columns=["kind", "term"])
        levels = len(self.population.sizes)
        gradients = np.eye(size)[[*range(count, count + len(covariates)), *range(size - len(stages) - levels, size)]]
        gradients[-levels:, :count] = -self.means[:count]
        return keys, gradients

    def effect_for(self, goal: float, people: Population) -> float:
        """The sum of effects times terms at which the mean is the goal."""
        return people.index_for(goal) + float(self.means[: len(self.terms)] @ self.effects)

    def read_goal(self, goal: Any) -> float:
        scale = LINKS[{"binomial": "logit", "poisson": "log"}.get(self.family, self.population.link)]
        if not is_number(goal) or not scale.low < goal < scale.high:
            allowed = {1: "a probability between 0 and 1", np.inf: "a positive number"}[scale.high]
            raise DataError(
                f"goal={show(goal)} is not a possible mean of {show(self.outcome)}. "
                f"Give {allowed if scale.low == 0 else 'a finite number'}."
            )
        return float(goal)

    def by_component(self, argument: str, given: Any, example: str) -> list:
        """A dict's values in the order of the components, all of which it must name."""
        given = given.to_dict() if isinstance(given, pd.Series) else given
        if not isinstance(given, Mapping):
            raise DataError(
                f"{argument}={show(given)} must be a dict by component, such as "
                f"{{{show(self.components[0])}: {example}}}."
            )
        places = [_place(f"A key of {argument}", key, list(self.components), "component") for key in given]
        if absent := [name for place, name in enumerate(self.components) if place not in places]:
            raise DataError(
                f"{argument} lacks {listing(absent)}. Give every component, as in {show(absent[0])}: {example}."
            )
        return [list(given.values())[places.index(place)] for place in range(len(self.components))]

    def read_package(self, argument: str, given: Any) -> np.ndarray:
        values = self.by_component(argument, given, "2")
        for name, value in zip(self.components, values, strict=True):
            if not is_number(value) or not abs(value) < 1e100:
                raise DataError(f"{argument}[{show(name)}]={show(value)} is not an amount. Give a finite number.")
        return np.array(values, dtype=float)

    def read_packages(self, given: Any) -> np.ndarray:
        """A table with a column per component, a list of dicts, or one dict."""
        if isinstance(given, Mapping | pd.Series) and all(np.ndim(value) == 0 for _, value in given.items()):
            return self.read_package("packages", given)[None]
        try:
            frame = pd.DataFrame(given) if isinstance(given, Mapping | list | tuple) else as_frame(given)
        except ValueError as error:
            raise DataError(
                f"packages cannot be read as a table ({error}). Give a column for each component."
            ) from error
        if not 0 < len(frame) <= MAX_GRID:
            raise DataError(f"packages has {counted(len(frame), 'row')}. Give from 1 to {MAX_GRID:,}.")
        known = {name: frame[name] for name in frame if name in self.components or isinstance(given, Mapping)}
        return np.column_stack([numbers("packages", own) for own in self.by_component("packages", known, "[1, 2]")])

    def read_bounds(self, given: Any) -> np.ndarray:
        """Of shape (2, components). By default, the range delivered."""
        if given is None:
            return self.limits.copy()
        pairs = self.by_component("bounds", given, "[0, 4]")
        for name, pair in zip(self.components, pairs, strict=True):
            sound = np.shape(pair) == (2,) and all(is_number(value) and abs(value) < 1e15 for value in pair)
            if not sound or pair[0] > pair[1]:
                problem = "is reversed" if sound else "is not two finite numbers"
                raise DataError(f"bounds[{show(name)}]={show(pair)} {problem}. Give [lowest, highest].")
        return np.array(pairs, dtype=float).T

    def grid(self, bounds: Any, step: Any) -> np.ndarray:
        """All combinations of evenly spaced amounts."""
        (lower, upper), count = self.read_bounds(bounds), len(self.components)
        if step is None:
            counts = np.where(upper > lower, np.clip(int(_GRID ** (1 / count) + 1), 2, _AXIS), 1)
            steps = (upper - lower) / np.maximum(counts - 1, 1)
        else:
            steps = self.read_package("step", dict.fromkeys(self.components, step) if np.isscalar(step) else step)
            if steps.min() <= 0:
                raise DataError(f"step holds {show(float(steps.min()))}. Give the positive distance between amounts.")
            counts = np.floor((upper - lower) / steps + 1e-9) + 1
        if (size := np.prod(counts, dtype=float)) > MAX_GRID:
            raise DataError(f"The grid would have {size:,.0f} packages, and the limit is {MAX_GRID:,}. Raise step.")
        axes = [
            [float(f"{x:.13g}") for x in a + s * np.arange(n)] for a, s, n in zip(lower, steps, counts, strict=True)
        ]
        return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, count)

    def _center_weights(self, center: Any) -> np.ndarray:
        weights = np.zeros(len(self.sizes))
        for label, weight in center.items() if isinstance(center, Mapping) else [(center, 1)]:
            if not is_number(weight) or not 0 <= weight < 1e100:
                raise DataError(f"center[{show(label)}]={show(weight)} is not a weight. Give a number from 0.")
            weights[_place("center", label, self.centers)] = weight
        if not weights.any():
            raise DataError(f"center={show(center)} gives no centre any weight. Give some positive weights.")
        return weights

    def _covariate_values(self, at: Any) -> np.ndarray:
        if not self.covariates:
            raise DataError(f'at={show(at)} sets covariates, which needs a fit with some and nuisance="linear".')
        if not isinstance(at, Mapping) or set(map(str, at)) != set(self.covariates):
            raise DataError(f"at={show(at)} must set every covariate. Give a dict with {listing(self.covariates)}.")
        given, values = {str(key): value for key, value in at.items()}, list[float]()
        for name, levels in self.covariates.items():
            if levels:
                values += np.eye(len(levels))[
                    _place(f"at[{show(name)}]", plain(given[name]), levels, "category"), 1:
                ].tolist()
            elif isinstance(given[name], Real) and abs(float(given[name])) < 1e100:
                values.append(float(given[name]))
            else:
                raise DataError(f"at[{show(name)}]={show(given[name])} is not a number. Give a finite one.")
        return np.array(values)


def _place(argument: str, label: Any, labels: list, noun: str = "") -> int:
    place = find_label(label, labels) if labels else None
    if place is None:
        remedy = f"Choose from {listing(labels, most=20)}" if labels else f"The fit had no {argument}; leave it out"
        raise DataError(f"{argument}={show(label)} is not a {noun or argument}.{suggestion(label, labels)} {remedy}.")
    return place
