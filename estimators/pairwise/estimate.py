"""Win and loss as means over pairs of clusters, with each cluster's score and the jackknife.

All that these need of a value h on ordered pairs is what *touches* each cluster: the sum of r h over the pairs that
hold it, with r = 1 (cluster weighting) or the product of the sizes (individual). Such arrays have shape
(clusters, 2 weightings, win and loss).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from estimators.core.freedom import Welch
from estimators.core.inference import Inference
from estimators.core.sandwich import Equation
from estimators.core.scores import DenseScores
from estimators.pairwise.contrast import Node
from estimators.pairwise.totals import against, within

WEIGHTINGS = ("cluster", "individual")


@dataclass(frozen=True)
class Arms:
    """Each cluster's size and arm, and the chance of treatment if that is known."""

    sizes: np.ndarray
    treated: np.ndarray
    probability: float | None = None

    @cached_property
    def starts(self) -> np.ndarray:
        return np.cumsum(self.sizes) - self.sizes

    @cached_property
    def treated_people(self) -> np.ndarray:
        return self.treated.repeat(self.sizes)

    @cached_property
    def masses(self) -> np.ndarray:
        """Each cluster's factor of r, under each weighting."""
        return np.column_stack([np.ones(len(self.sizes)), self.sizes])

    @cached_property
    def per_person(self) -> np.ndarray:
        """The same, shared among the cluster's people."""
        return self.masses / self.sizes[:, None]

    @cached_property
    def pairs(self) -> "Touching":
        """What touches each cluster when h is 1."""
        masses, treated = self.masses, self.treated[:, None]
        other_arm = np.where(treated, masses[~self.treated].sum(axis=0), masses[self.treated].sum(axis=0))
        return Touching((masses * other_arm)[..., None], (2 * masses * (masses.sum(axis=0) - masses))[..., None])

    def take(self, clusters: np.ndarray) -> "Arms":
        return Arms(self.sizes[clusters], self.treated[clusters], self.probability)


@dataclass(frozen=True)
class Touching:
    """Over the pairs ``seen`` (the first treated and the second not), and over ``all`` pairs of distinct clusters."""

    seen: np.ndarray
    all: np.ndarray

    def total(self) -> "Touching":
        return Touching(self.seen.sum(axis=0) / 2, self.all.sum(axis=0) / 2)

    def without_each(self) -> "Touching":
        total = self.total()
        return Touching(total.seen - self.seen, total.all - self.all)


def observed(node: Node, values: np.ndarray, arms: Arms) -> tuple[np.ndarray, np.ndarray]:
    """What touches each cluster of the scores seen, and their means by level, of shape (weightings, levels, 2)."""
    result, people, weights = np.empty((len(arms.sizes), 2, 2)), arms.treated_people, arms.per_person
    for treated in (False, True):
        own, inside = arms.take(arms.treated == treated), people == treated
        found = against(node, values[..., inside], values[..., ~inside], weights.repeat(arms.sizes, axis=0)[~inside])
        by_level = np.moveaxis(np.add.reduceat(found, own.starts) * own.per_person[:, None, None], -1, 1)
        result[arms.treated == treated] = by_level.sum(axis=2)[..., :: 1 if treated else -1]
    return result, by_level.sum(axis=0) / arms.pairs.total().seen[..., None]


def from_draws(node: Node, if_treated: np.ndarray, if_control: np.ndarray, arms: Arms) -> Touching:
    """Predicted scores, from draws of everyone's outcomes under each arm."""
    on, weights = arms.treated[:, None], arms.per_person

    def sums(own: np.ndarray, other: np.ndarray, seen: np.ndarray) -> np.ndarray:
        found = against(node, own, other, np.hstack([weights, weights * seen]).repeat(arms.sizes, axis=0))
        return np.add.reduceat(found.sum(axis=1), arms.starts).swapaxes(1, 2)

    rows, columns = sums(if_treated, if_control, ~on), sums(if_control, if_treated, on)[..., ::-1]
    own = weights[..., None] * within(node, if_treated, if_control, arms.sizes)[:, None]
    seen = np.where(on[..., None], rows[:, 2:], columns[:, 2:])
    return Touching(weights[..., None] * seen, weights[..., None] * (rows[:, :2] + columns[:, :2] - 2 * own))


def from_list(first: np.ndarray, second: np.ndarray, scores: np.ndarray, arms: Arms) -> Touching:
    """Predicted scores, given a row of win and loss for each ordered pair of clusters."""
    values = (arms.masses[first] * arms.masses[second])[..., None] * scores[:, None]
    result = Touching(*np.zeros((2, len(arms.sizes), 2, 2)))
    seen = arms.treated[first] & ~arms.treated[second]
    for clusters in (first, second):
        np.add.at(result.all, clusters, values)
        np.add.at(result.seen, clusters[seen], values[seen])
    return result


def from_additive(as_first: np.ndarray, as_second: np.ndarray, arms: Arms) -> Touching:
    """Scores that are a sum of one part for each cluster of the pair, given as a row of win and loss for each."""
    masses, on = arms.masses[..., None], arms.treated
    own = np.where(on[:, None], as_first, as_second)[:, None]
    others = np.where(on[:, None, None], (masses * own)[~on].sum(axis=0), (masses * own)[on].sum(axis=0))
    either = (as_first + as_second)[:, None]
    rest = (masses * either).sum(axis=0) - masses * either
    return Touching(arms.pairs.seen * own + masses * others, arms.pairs.all / 2 * either + masses * rest)


def _means(scores: np.ndarray, predicted: Touching | None, pairs: Touching, probability: float | None) -> list:
    """The estimator as a sum of weighted means, each given by its numerator and its weight."""
    if predicted is None:
        return [(scores, pairs.seen)]
    if probability is None:
        return [(scores - predicted.seen, pairs.seen), (predicted.all, pairs.all)]
    return [((scores - predicted.seen) / (probability * (1 - probability)) + predicted.all, pairs.all)]


def solve(scores: np.ndarray, predicted: Touching | None, pairs: Touching, probability: float | None) -> np.ndarray:
    """The estimates, from totals over pairs."""
    return np.sum([total / weight for total, weight in _means(scores, predicted, pairs, probability)], axis=0)


def fixed_scores(scores: np.ndarray, predicted: Touching | None, arms: Arms) -> tuple[np.ndarray, np.ndarray]:
    """Win and loss under each weighting, and each cluster's influence on them with the predictions held fixed."""
    value, influence = np.zeros((2, 2)), np.zeros_like(scores)
    for touching, weight in _means(scores, predicted, arms.pairs, arms.probability):
        mean = touching.sum(axis=0) / weight.sum(axis=0)
        total_weight = weight.sum(axis=0) / 2  # every pair touches two clusters
        value += mean
        influence += (touching - mean * weight) / total_weight
    return value, influence


def fixed_equation(scores: np.ndarray, predicted: Touching | None, arms: Arms) -> Equation:
    """For no predictions, or cross-fitted ones, which a deletion leaves as they are."""
    value, influence = fixed_scores(scores, predicted, arms)

    def deleted() -> np.ndarray:
        rest = None if predicted is None else predicted.without_each()
        return solve(scores.sum(axis=0) / 2 - scores, rest, arms.pairs.without_each(), arms.probability)

    return pair_equation(value, lambda: influence, deleted, arms)


def pair_equation(
    value: np.ndarray, influence: Callable[[], np.ndarray], deleted: Callable[[], np.ndarray], arms: Arms
) -> Equation:
    """With win and loss flattened within the weightings. For these four terms, ``"df"`` is Chen and Li's correction."""
    return Equation(
        estimate=value.ravel(),
        clusters=len(arms.sizes),
        scores=lambda _: [DenseScores(influence().reshape(-1, 4), bread=np.eye(4))],
        deleted=lambda: deleted().reshape(-1, 4),
        freedom=Welch(np.bincount(arms.treated)),
        sample_variance=True,
    )


def effects(shares: Inference, no_ratio: bool) -> Inference:
    """Win, loss, net benefit, win ratio and win odds under each weighting. A ratio that does not exist is NaN."""
    values, slopes = [], []
    for win, loss in shares.estimate.reshape(2, 2):
        net = win - loss
        divisor = np.nan if no_ratio or loss < 1e-12 or win < 0 else loss
        rest = 1 - net if -1 <= net < 1 - 1e-12 else np.nan
        values += [win, loss, net, win / divisor, (1 + net) / rest]
        slopes.append([[1, 0], [0, 1], [1, -1], [1 / divisor, -win / divisor**2], [2 / rest**2, -2 / rest**2]])
    return shares.delta(np.array(values), linalg.block_diag(*slopes))
