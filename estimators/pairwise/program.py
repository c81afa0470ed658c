"""A contrast as a list of steps for the compiled kernel, and its scores as sums of the kernel's counts.

Each step splits one set of pairs into wins, losses and ties, by one leaf or by a Pareto run of them. Set 0 holds all
pairs, and set s + 1 those that step s leaves tied. Weights and tie scores only combine the counts.
"""

import numpy as np

from estimators.pairwise import kernel
from estimators.pairwise.contrast import Group, Leaf, Node

MAX_STEPS = 500
_COUNTS = 2**22  # kept at once

Tied = list[tuple[float, int]]  # the pairs still tied, as a sum of sets, each with its coefficient


class TooManyStepsError(OverflowError):
    """Weighted groups at many levels multiply the sets of tied pairs."""


class Program:
    """For levels of priority. Any quantity is a row of coefficients: on all pairs, then each step's wins and losses."""

    def __init__(self, parts: tuple[Node, ...]) -> None:
        self._leaves: list[Leaf] = []
        self._first_leaf: dict[tuple, int] = {}
        self._steps: list[tuple[int, int, int]] = []  # the set that each splits, and its range of leaves
        self._scores = np.zeros((len(parts), 2, 1 + 2 * MAX_STEPS))  # each level's win and loss
        self._set_sizes = [np.eye(1, 1 + 2 * MAX_STEPS)[0]]
        tied: Tied = [(1.0, 0)]
        for part, score in zip(parts, self._scores, strict=True):
            tied = self._split(part, tied, score)

    def against(self, own: np.ndarray, other: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """As `totals.against`, summed over the draws."""
        _, draws, people = own.shape
        steps, columns = np.array(self._steps), weights.shape[1]
        slots, word_weights = kernel.arrange(weights)
        on_counts = self._scores[..., 1 : 1 + 2 * len(steps)].reshape(-1, 2 * len(steps))

        result = np.empty((people, len(on_counts), columns))
        at_once = _COUNTS // (2 * len(steps) * columns)
        for first in range(0, people, at_once):
            some = own[..., first : first + at_once]
            counts = np.zeros((some.shape[-1], 2 * len(steps), columns))
            for draw in range(draws):
                ranks, orders = self._ranks(some[:, draw], other[:, draw], slots)
                kernel.count(steps, ranks, orders, word_weights, counts)
            result[first : first + at_once] = on_counts @ counts

        from_all_pairs = draws * self._scores[..., :1] * weights.sum(axis=0)
        return result.reshape(people, *from_all_pairs.shape) + from_all_pairs

    def _ranks(self, own: np.ndarray, other: np.ndarray, slots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each leaf's wins and then its losses: how many others each person has, and the others' slots in order."""
        ranks, orders = [], []
        for leaf in self._leaves:
            top, bottom = leaf.keys(own)
            others_top, others_bottom = leaf.keys(other)
            above, below = (top, others_bottom), (-bottom, -others_top)
            for mine, theirs in (above, below) if leaf.higher else (below, above):
                order, rising = np.argsort(theirs), np.argsort(mine)
                rank = np.empty(len(mine), dtype=np.uint32)
                rank[rising] = np.searchsorted(theirs[order], mine[rising])  # far quicker in order
                ranks.append(rank)
                orders.append(slots[order])
        return np.column_stack(ranks), np.array(orders)

    def _split(self, node: Node, tied: Tied, score: np.ndarray) -> Tied:
        """Add the node's wins and losses among the ``tied`` to ``score``, and return those still tied."""
        left: Tied = []
        if isinstance(node, Group) and node.kind == "prioritized":
            left = tied
            for part in node.parts:
                left = self._split(part, left, score)
        elif isinstance(node, Group) and node.kind == "weighted":
            for part, weight in zip(node.parts, node.weights, strict=True):
                left += self._split(part, [(weight * share, source) for share, source in tied], score)
        else:
            leaves = node.parts if isinstance(node, Group) else (node,)
            for share, source in tied:
                if share:
                    step = self._add_step(leaves, source)
                    score[0, 1 + 2 * step] += share
                    score[1, 2 + 2 * step] += share
                    left.append((share, step + 1))
        for share, rest in left:
            score += node.tie * share * self._set_sizes[rest]
        return [(share * (1 - 2 * node.tie), rest) for share, rest in left]

    def _add_step(self, leaves: tuple, source: int) -> int:
        step = len(self._steps)
        if step == MAX_STEPS:
            raise TooManyStepsError
        if leaves not in self._first_leaf:
            self._first_leaf[leaves] = len(self._leaves)
            self._leaves += leaves
        first = self._first_leaf[leaves]
        self._steps.append((source, first, first + len(leaves)))

        still_tied = self._set_sizes[source].copy()
        still_tied[[1 + 2 * step, 2 + 2 * step]] = -1  # the set that it splits, less its wins and losses
        self._set_sizes.append(still_tied)
        return step
