"""Arm means, their differences and their ratios, as equations for the sandwich core."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from estimators.cluster_trial.design import Cells, Grouping
from estimators.cluster_trial.means import ArmMeans
from estimators.core.freedom import BellMcCaffrey
from estimators.core.inference import combine
from estimators.core.links import LINKS
from estimators.core.replicates import Deletions
from estimators.core.sandwich import Equation
from estimators.core.scores import InfluenceScores


@dataclass(frozen=True)
class Effect:
    """The sum over arms of a coefficient times the link of the arm's mean."""

    coefficients: np.ndarray
    link: str = "identity"

    @property
    def arms(self) -> np.ndarray:
        return np.flatnonzero(self.coefficients)

    def inside(self, cells: Cells) -> np.ndarray:
        """The strata and periods that bear on it. An arm's mean is over those in which it meets the control."""
        return cells.comparing & cells.having(self.arms)


@dataclass(frozen=True)
class Part:
    """Some effects that rest on the same clusters.

    Attributes
    ----------
    places : list of int
        Their positions among all the effects.
    rows : integer ndarray of shape (units,)
        What each replicate deletes: a cluster's position or, past those, a stratum's.
    pooled : tuple of int
        As in `Grouping`.
    """

    places: list[int]
    equation: Equation
    rows: np.ndarray
    pooled: tuple[int, ...]


# From some clusters' cells, those clusters' positions, the arms wanted, the weighting and the grouping.
Averager = Callable[[Cells, np.ndarray, np.ndarray, str, Grouping], ArmMeans]


def plain_means(cells: Cells, _: np.ndarray, wanted: np.ndarray, weighting: str, grouping: Grouping) -> ArmMeans:
    return ArmMeans(cells, wanted, weighting, grouping)


def parts(cells: Cells, effects: Sequence[Effect], weighting: str, averager: Averager = plain_means) -> Iterator[Part]:
    """An effect is in none of them if it has fewer than two clusters in one of its arms."""
    cells = cells.only((cells.clusters_by_arm >= 2)[cells.arm])
    domains: dict[bytes, tuple[Cells, list[int]]] = {}
    for place, effect in enumerate(effects):
        inside = effect.inside(cells)
        if inside.tobytes() not in domains:
            domains[inside.tobytes()] = cells.only(inside[cells.stratum]), []
        own, places = domains[inside.tobytes()]
        if (own.clusters_by_arm[[0, *effect.arms]] >= 2).all():
            places.append(place)

    for own, places in (domain for domain in domains.values() if domain[1]):
        clusters = np.flatnonzero(own.size.any(axis=1))
        own, chosen = own.take(clusters), [effects[place] for place in places]
        grouping = Grouping.of(own)
        stratum = own.stratum[grouping.first]
        rows = np.where(grouping.whole[stratum], len(cells.size) + stratum, clusters[grouping.first])
        wanted = np.unique(np.concatenate([[0], *(effect.arms for effect in chosen)]))
        means = averager(own, clusters, wanted, weighting, grouping)
        yield Part(places, _equation(own, chosen, wanted, means, grouping.deletions), rows, grouping.pooled)


def _equation(
    cells: Cells, effects: list[Effect], wanted: np.ndarray, means: ArmMeans, deletions: Deletions
) -> Equation:
    coefficients = np.array([effect.coefficients[wanted] for effect in effects])
    linked = _Linked(means, coefficients, [effect.link for effect in effects])
    return Equation(
        estimate=linked.estimate,
        clusters=len(deletions.group),
        scores=linked.scores,
        deletions=deletions,
        deleted=linked.replicates,
        freedom=None if cells.longitudinal else BellMcCaffrey(means.shares, coefficients),
        parameters=len(deletions.sizes),
    )


@dataclass(frozen=True)
class OfDifferences:
    """The degrees of freedom of these ``arms``' differences from the control, for another effect on the same people."""

    cells: Cells
    arms: np.ndarray

    def __call__(self, influence: np.ndarray) -> np.ndarray:
        unit, df = np.eye(self.cells.arms), np.full(len(self.arms), np.nan)
        for part in parts(self.cells, [Effect(unit[arm] - unit[0]) for arm in self.arms], "individual"):
            assert part.equation.freedom is not None
            df[part.places] = part.equation.freedom(influence)
        return df


@dataclass(frozen=True)
class _Linked:
    """From the arms' means to the effects."""

    means: ArmMeans
    coefficients: np.ndarray
    links: list[str]

    @cached_property
    def estimate(self) -> np.ndarray:
        return self._at(self.means.estimate[None])[0]

    @cached_property
    def jacobian(self) -> np.ndarray:
        slopes = np.array([LINKS[link].slope(LINKS[link].inside(self.means.estimate)) for link in self.links])
        return np.where(self.coefficients != 0, self.coefficients / slopes, 0)

    def scores(self, _: bool) -> list[InfluenceScores]:
        return [InfluenceScores(self.means.influence, self.means.leverage, self.jacobian)]

    def replicates(self) -> np.ndarray:
        """If deleting a unit leaves an arm with no events, its ratios' replicates are those of the tangent."""
        exact = self._at(self.means.replicates)
        tangent = self.estimate + combine(self.means.replicates - self.means.estimate, self.jacobian)
        lost = (np.abs(self.means.replicates) < 1e-9 * np.abs(self.means.estimate)).any(axis=0)
        lost |= (np.abs(1 - self.means.replicates) < 1e-12).any(axis=0)
        return np.where(np.isnan(exact).any(axis=0) | (self.coefficients[:, lost] != 0).any(axis=1), tangent, exact)

    def _at(self, means: np.ndarray) -> np.ndarray:
        result = np.empty((len(means), len(self.links)))
        for link in set(self.links):
            own = np.equal(self.links, link)
            result[:, own] = combine(LINKS[link](means), self.coefficients[own])
        return result
