"""The set of packages on offer, with each one's effect and cost, and exact moves of one or two components."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import Polynomial, polynomial


def expand(packages: np.ndarray, terms: tuple[tuple[int, ...], ...]) -> np.ndarray:
    """Each term is a component, or a product of different ones."""
    return np.stack([packages[..., term].prod(axis=-1) for term in terms], axis=-1)


@dataclass(frozen=True)
class Problem:
    """More effect is better. A ``whole`` component takes whole numbers, as its bounds must be.

    Attributes
    ----------
    costs : tuple of ndarray
        Each component's polynomial, from the constant upwards.
    """

    terms: tuple[tuple[int, ...], ...]
    coefficients: np.ndarray
    costs: tuple[np.ndarray, ...]
    lower: np.ndarray
    upper: np.ndarray
    whole: np.ndarray

    def effect(self, packages: np.ndarray) -> np.ndarray:
        return expand(packages, self.terms) @ self.coefficients

    def cost(self, packages: np.ndarray) -> np.ndarray:
        return np.sum([polynomial.polyval(packages[..., p], own) for p, own in enumerate(self.costs)], axis=0)

    def meets(self, packages: np.ndarray, target: float) -> np.ndarray:
        return self.effect(packages) >= target - self._slack

    def slope(self, packages: np.ndarray, component: int) -> tuple[np.ndarray, np.ndarray]:
        """The effect with this component at zero, and what each unit of it adds."""
        moved = packages.copy()
        moved[..., component] = 1
        values, holds = expand(moved, self.terms), np.array([component in term for term in self.terms])
        return values @ (self.coefficients * ~holds), values @ (self.coefficients * holds)

    @cached_property
    def resting(self) -> list[np.ndarray]:
        """For each component, where its cost alone may be least: the bounds, and beside each turning point."""
        reach = np.maximum(np.abs(self.lower), np.abs(self.upper))
        scaled = (own * unit ** np.arange(len(own)) for own, unit in zip(self.costs, reach, strict=True))
        turning = [unit * _real_roots(polynomial.polyder(own)) for own, unit in zip(scaled, reach, strict=True)]
        return [self._allowed(np.append([self.lower[p], self.upper[p]], own), p) for p, own in enumerate(turning)]

    def best_of(self, packages: np.ndarray, target: float) -> np.ndarray | None:
        """The cheapest that meets the target, and of equals the first."""
        packages = packages[self.meets(packages, target)]
        return packages[self.cost(packages).argmin()] if len(packages) else None

    def move_one(self, packages: np.ndarray, component: int, target: float) -> np.ndarray:
        """For each package, all the places for one component that could be the cheapest to meet the target."""
        base, slope = self.slope(packages, component)
        with np.errstate(all="ignore"):
            needed = np.clip(np.nan_to_num((target - base) / slope), self.lower[component], self.upper[component])
        edge = [np.floor(needed), np.ceil(needed)] if self.whole[component] else [needed]
        places = np.vstack([np.repeat(self.resting[component][:, None], len(packages), axis=1), *edge])
        result = np.tile(packages, (len(places), 1))
        result[:, component] = places.ravel()
        return result

    def move_two(self, package: np.ndarray, first: int, second: int, target: float) -> np.ndarray:
        """The same for two components of one package."""
        if self.whole[second] and not self.whole[first]:
            first, second = second, first
        if self.whole[first]:
            places = np.arange(self.lower[first], self.upper[first] + 1)
        else:
            corners = np.tile(package, (len(self.resting[second]), 1))
            corners[:, second] = self.resting[second]
            ends = self.move_one(corners, first, target)[:, first]
            places = self._allowed(np.append(ends, self._along_edge(package, first, second, target)), first)
        packages = np.tile(package, (len(places), 1))
        packages[:, first] = places
        return self.move_one(packages, second, target)

    @cached_property
    def _slack(self) -> float:
        largest = expand(np.maximum(np.abs(self.lower), np.abs(self.upper)), self.terms)
        return 1e-12 * float(largest @ np.abs(self.coefficients))

    def _allowed(self, values: np.ndarray, component: int) -> np.ndarray:
        values = np.append(np.floor(values), np.ceil(values)) if self.whole[component] else values
        return np.unique(np.clip(values, self.lower[component], self.upper[component]))

    def _along_edge(self, package: np.ndarray, first: int, second: int, target: float) -> np.ndarray:
        """Where the cost is stationary among packages exactly on target, on which the second is a ratio of lines."""
        ends = np.tile(package, (2, 1))
        ends[:, first] = self.lower[first], self.upper[first]
        base, slope = self.slope(ends, second)
        if not slope.any():
            return np.empty(0)
        place, top, bottom = (
            Polynomial([own[0], own[1] - own[0]])
            for own in (ends[:, first], (target - base) / np.abs(slope).max(), slope / np.abs(slope).max())
        )
        degree = len(self.costs[second]) - 1
        slopes = sum(k * c * top ** (k - 1) * bottom ** (degree - k) for k, c in enumerate(self.costs[second]) if k)
        turn = top.deriv() * bottom - top * bottom.deriv()
        total = Polynomial(self.costs[first])(place).deriv() * bottom ** (degree + 1) + turn * slopes
        return place(_real_roots(total.coef))


def _real_roots(coefficients: np.ndarray) -> np.ndarray:
    """The real parts of all roots. A spare candidate costs nothing, and a nearly double root may look complex."""
    return polynomial.polyroots(polynomial.polytrim(coefficients, 1e-14 * np.abs(coefficients).max())).real
