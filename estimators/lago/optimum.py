"""The cheapest package that meets a target, the best within a budget, and what to do when none will."""

from functools import cached_property
from itertools import combinations, product

import numpy as np
from scipy import stats
from scipy.sparse.csgraph import connected_components

from estimators.lago.packages import Problem

_LEVELS, _GROUP_POINTS, _FRONT = 257, 2**16, 2000
_STARTS, _SWEEPS = 6, 200


class Optimiser:
    """Exact for linear costs and for up to two components.

    Past that, a dynamic programme over the effect finds the best regions on a grid, and exact moves of two
    components at a time finish the search.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self._count = problem, len(problem.lower)
        linked = np.zeros((self._count, self._count))
        for term in problem.terms:
            linked[np.ix_(term, term)] = 1
        labels = connected_components(linked)[1] if len(problem.terms) > self._count else np.arange(self._count)
        self._groups = [np.flatnonzero(labels == label) for label in np.unique(labels)]

    @cached_property
    def strongest(self) -> np.ndarray:
        """The corner with the greatest effect. A component that adds nothing is at its lower bound."""
        problem, best = self.problem, self.problem.lower.copy()
        for group in self._groups:
            corners = self._place(group, list(product(*zip(problem.lower[group], problem.upper[group], strict=True))))
            best[group] = corners[problem.effect(corners).argmax(), group]
        return best

    @cached_property
    def cheapest(self) -> np.ndarray:
        problem = self.problem
        costs = (problem.cost(self._place([p], places[:, None])) for p, places in enumerate(problem.resting))
        return np.array([places[own.argmin()] for places, own in zip(problem.resting, costs, strict=True)])

    def meeting(self, target: float) -> np.ndarray | None:
        """The cheapest package whose effect is at least the target, if any is."""
        problem = self.problem
        if not problem.meets(self.strongest, target):
            return None
        if problem.meets(self.cheapest, target):
            return self.cheapest
        if len(problem.terms) == self._count and max(map(len, problem.costs)) <= 2 and not problem.whole.any():
            return self._fill(target)
        if self._count == 1:
            return problem.best_of(problem.move_one(self.strongest[None], 0, target), target)
        starts = [self.strongest] if self._count == 2 else [*self._starts(target), self.strongest]
        return problem.best_of(np.array([self._polish(start, target) for start in starts]), target)

    def within(self, budget: float) -> np.ndarray | None:
        """The package with the greatest effect that the budget buys, and of those the cheapest."""
        problem, best = self.problem, self.cheapest
        limit = budget + 1e-13 * abs(budget)
        if problem.cost(best) > limit:
            return None
        low, high = float(problem.effect(best)), float(problem.effect(self.strongest))
        target, tolerance = high, 1e-11 * (high - low)
        while high - low > tolerance:
            found = self.meeting(target)
            if found is not None and problem.cost(found) <= limit:
                best, low = found, max(target, float(problem.effect(found)))
            else:
                high = target
            target = (low + high) / 2
            if not low < target < high:
                break
        return best

    def shrunk(self, previous: np.ndarray, target: float) -> np.ndarray:
        """For a target out of reach: raise each component as far as it is strong enough to matter (Nevo et al. 2021).

        One that is under half as strong as it would need to be stays put, so with no effect the package settles.
        """
        problem = self.problem
        result = np.clip(previous, problem.lower, problem.upper)
        for component, upper in enumerate(problem.upper):
            others, slope = problem.slope(self.strongest, component)
            if upper > 0 and (needed := (target - others) / upper) > 0:
                result[component] += (upper - result[component]) * np.clip(2 * slope / needed - 1, 0, 1)
        return np.where(problem.whole, np.round(result), result)

    def _fill(self, target: float) -> np.ndarray:
        """Linear costs: move the components towards their strongest, in order of effect per cost."""
        problem, package = self.problem, self.cheapest.copy()
        gain = problem.coefficients * (self.strongest - package)
        price = np.array([own[1:].sum() for own in problem.costs]) * (self.strongest - package)
        for component in sorted(np.flatnonzero(gain > 0), key=lambda p: price[p] / gain[p]):
            share = np.clip((target - problem.effect(package)) / gain[component], 0, 1)
            moved = package[component] + share * (self.strongest - package)[component]
            package[component] = self.strongest[component] if share == 1 else moved
            if share < 1:
                break
        return package

    def _polish(self, package: np.ndarray, target: float) -> np.ndarray:
        problem = self.problem
        for _ in range(_SWEEPS if self._count > 2 else 1):
            before = problem.cost(package)
            for pair in combinations(range(self._count), 2):
                best = problem.best_of(np.vstack([problem.move_two(package, *pair, target), package]), target)
                package = package if best is None else best
            if before - problem.cost(package) <= 1e-11 * abs(before - problem.cost(self.cheapest)):
                break
        return package

    def _starts(self, target: float) -> list[np.ndarray]:
        """The cheapest few packages on the grid that meet the target and are far from each other."""
        problem, (packages, last) = self.problem, self._fronts
        if len(last):
            shortfall = target - problem.effect(packages) + problem.effect(problem.lower)
            places = np.searchsorted(problem.effect(last), shortfall - 1e-9 * np.abs(shortfall))
            packages = self._joined(packages, last[np.minimum(places, len(last) - 1)], self._groups[-1])
        packages = packages[problem.meets(packages, target)]
        packages, result = packages[np.argsort(problem.cost(packages), kind="stable")], list[np.ndarray]()
        while len(packages) and len(result) < _STARTS:
            result.append(packages[0])
            packages = packages[(np.abs(packages - packages[0]) > 0.15 * (problem.upper - problem.lower)).any(axis=1)]
        return result

    @cached_property
    def _fronts(self) -> tuple[np.ndarray, np.ndarray]:
        """The packages that nothing beats on both effect and cost, for all groups but the last, and for the last."""
        problem, front = self.problem, self.problem.lower[None]
        grids = [self._grid(group) for group in self._groups]
        if len(grids) == 1:  # there is nothing to join, and the whole grid offers a wider choice of starts
            return grids[0], grids[0][:0]
        *others, last = (own[_undominated(problem.effect(own), problem.cost(own))] for own in grids)
        for own, group in zip(others, self._groups, strict=False):
            sums = (np.add.outer(measure(front), measure(own)).ravel() for measure in (problem.effect, problem.cost))
            old, new = np.divmod(_undominated(*sums), len(own))
            front = self._joined(front[old], own[new], group)
        return front, last

    def _grid(self, group: np.ndarray) -> np.ndarray:
        problem, count = self.problem, min(_LEVELS, int(_GROUP_POINTS ** (1 / len(group)) + 1e-9))
        low, high = problem.lower[group], problem.upper[group]
        if count < 5:
            values = low + (high - low) * np.clip(
                1.5 * stats.qmc.Sobol(len(group), rng=0).random(_GROUP_POINTS) - 0.25, 0, 1
            )
        else:
            most = np.where(problem.whole[group] & (len(group) == 1), np.minimum(high - low + 1, _FRONT), count)
            axes = [
                np.append(np.linspace(a, b, int(n)), problem.resting[p])
                for p, a, b, n in zip(group, low, high, most, strict=True)
            ]
            axes = [
                np.unique(np.round(axis) if problem.whole[p] else axis) for p, axis in zip(group, axes, strict=True)
            ]
            values = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(group))
        return self._place(group, np.where(problem.whole[group], np.round(values), values))

    def _place(self, group: np.ndarray | list[int], values: np.ndarray | list) -> np.ndarray:
        """Packages with these values in the group, and the other components at their lower bounds."""
        packages = np.tile(self.problem.lower, (len(values), 1))
        packages[:, group] = values
        return packages

    @staticmethod
    def _joined(packages: np.ndarray, others: np.ndarray, group: np.ndarray) -> np.ndarray:
        result = packages.copy()
        result[:, group] = others[:, group]
        return result


def _undominated(effects: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """In order of effect, those cheaper than all stronger ones; if too many, the cheapest in each slice of effect."""
    order = np.lexsort([costs, -effects])
    kept = order[costs[order] < np.append(np.inf, np.minimum.accumulate(costs[order])[:-1])][::-1]
    if len(kept) <= _FRONT:
        return kept
    return kept[np.unique(np.searchsorted(effects[kept], np.linspace(effects[kept[0]], effects[kept[-1]], _FRONT)))]
