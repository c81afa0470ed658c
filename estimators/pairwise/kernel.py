"""The compiled loop over pairs, which compares one person with 64 others at a time as the bits of a word.

On one outcome, those whom a person beats are the first so many in sorted order, so their bits come from a table of
prefixes. Priorities and Pareto rules are then logic on bits. Weights and tie scores only combine the counts.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic

from estimators.pairwise.contrast import Group, Leaf, Node

_WORDS = 32  # in a block of others, whose tables should stay in the cache
_COUNTS = 2**22  # kept at once
MAX_STEPS = 500

# Pairs still tied, as a sum of sets with coefficients. Set 0 is everyone, and set s + 1 is what step s leaves tied.
Tied = list[tuple[float, int]]


class TooManyStepsError(OverflowError):
    """Weighted groups at many levels multiply the sets of tied pairs."""


class Program:
    """Each step splits a set of pairs into wins, losses and ties, by one leaf or a Pareto run of them."""

    def __init__(self, parts: tuple[Node, ...]) -> None:
        self._leaves, self._steps, self._places = list[Leaf](), list[tuple[int, int, int]](), dict[tuple, int]()
        # Each level's win and loss, as coefficients on the count of all pairs and then on each step's two counts.
        self._scores = np.zeros((len(parts), 2, 1 + 2 * MAX_STEPS))
        self._sizes = [np.eye(1, 1 + 2 * MAX_STEPS)[0]]
        tied: Tied = [(1.0, 0)]
        for part, score in zip(parts, self._scores, strict=True):
            tied = self._split(part, tied, score)

    def against(self, own: np.ndarray, other: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """As `totals.against`, summed over the draws."""
        slots, by_word = _arrange(weights)
        steps, people = np.array(self._steps), own.shape[-1]
        scores = self._scores[..., 1 : 1 + 2 * len(steps)].reshape(-1, 2 * len(steps))
        result, size = np.empty((people, len(scores), weights.shape[1])), _COUNTS // (scores.shape[1] * len(by_word))
        for rows in (slice(first, first + size) for first in range(0, people, size)):
            counts = np.zeros((len(result[rows]), 2 * len(steps), len(by_word)))
            for draw in range(own.shape[1]):
                _count(steps, *self._ranks(own[:, draw, rows], other[:, draw], slots), by_word, counts)
            result[rows] = scores @ counts
        constant = own.shape[1] * self._scores[..., :1] * weights.sum(axis=0)
        return result.reshape(people, *constant.shape) + constant

    def _ranks(self, own: np.ndarray, other: np.ndarray, slots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each leaf's wins and then its losses: how many others each person has, and the others' slots in order."""
        ranks, orders = [], []
        for leaf in self._leaves:
            (top, bottom), (tops, bottoms) = leaf.keys(own), leaf.keys(other)
            for mine, theirs in [(top, bottoms), (-bottom, -tops)][:: 1 if leaf.higher else -1]:
                order, rising = np.argsort(theirs), np.argsort(mine)
                ranks.append(np.empty(len(mine), dtype=np.uint32))
                ranks[-1][rising] = np.searchsorted(theirs[order], mine[rising])  # far quicker in order
                orders.append(slots[order])
        return np.column_stack(ranks), np.array(orders)

    def _split(self, node: Node, tied: Tied, score: np.ndarray) -> Tied:
        """Add the node's wins and losses among the ``tied`` to ``score``, and return those still tied."""
        if isinstance(node, Group) and node.kind == "prioritized":
            for part in node.parts:
                tied = self._split(part, tied, score)
        elif isinstance(node, Group) and node.kind == "weighted":
            shares = [[(weight * share, source) for share, source in tied] for weight in node.weights]
            tied = [rest for pair in zip(node.parts, shares, strict=True) for rest in self._split(*pair, score)]
        else:
            leaves = node.parts if isinstance(node, Group) else (node,)
            tied = [(share, self._step(leaves, source)) for share, source in tied if share]
            for share, rest in tied:
                score[[0, 1], [2 * rest - 1, 2 * rest]] += share
        for share, rest in tied:
            score += node.tie * share * self._sizes[rest]
        return [(share * (1 - 2 * node.tie), rest) for share, rest in tied]

    def _step(self, leaves: tuple, source: int) -> int:
        if len(self._steps) == MAX_STEPS:
            raise TooManyStepsError
        if leaves not in self._places:
            self._places[leaves] = len(self._leaves)
            self._leaves += leaves
        self._steps.append((source, self._places[leaves], self._places[leaves] + len(leaves)))
        self._sizes.append(self._sizes[source].copy())
        self._sizes[-1][2 * len(self._steps) - 1 : 2 * len(self._steps) + 1] = -1
        return len(self._steps)


def _arrange(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A bit for each person, such that those in one word have the same weights; and the words' weights."""
    order = np.lexsort(weights.T)
    starts = np.flatnonzero(np.append(True, np.diff(weights[order], axis=0).any(axis=1)))
    sizes = np.diff(np.append(starts, len(order)))
    words = -(-sizes // 64)
    slots = np.empty(len(order), dtype=np.int64)
    slots[order] = np.arange(len(order)) + (64 * (np.cumsum(words) - words) - starts).repeat(sizes)
    by_word = np.pad(
        weights[order[starts]].repeat(words, axis=0), ((0, -words.sum() % min(_WORDS, words.sum())), (0, 0))
    )
    return slots, np.ascontiguousarray(by_word.T, dtype=float)


def _population_count(_: Any, word: Any) -> tuple[Any, Callable]:
    return numba.int64(numba.uint64), lambda context, builder, signature, arguments: builder.ctpop(arguments[0])


_bits_set: Callable = intrinsic(_population_count)  # numba supplies the first argument


def _compiled(function: Callable) -> Callable:
    options: dict[str, Any] = {"nogil": True, "fastmath": {"reassoc", "contract", "nsz"}}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # there is nowhere to write a cache
        return numba.njit(**options)(function)


@_compiled
def _count(steps: np.ndarray, ranks: np.ndarray, orders: np.ndarray, weights: np.ndarray, counts: np.ndarray) -> None:
    """Add each person's weighted counts of each step's wins and losses."""
    sides, others = orders.shape
    words = min(_WORDS, weights.shape[1])  # a length that the compiler knew would be unrolled, not vectorised
    tables = np.zeros((sides, 64 * words + 2, words), dtype=np.uint64)
    entry = np.zeros((sides, others + 1), dtype=np.uint16)
    tied = np.full((len(steps) + 1, words), ~np.uint64(0))
    found = np.zeros((2, words))
    for block in range(weights.shape[1] // words):
        own_weights = weights[:, block * words : (block + 1) * words].copy()
        for side in range(sides):
            filled = 0
            for rank in range(others):
                slot = orders[side, rank] - 64 * words * block
                if np.uint64(slot) < np.uint64(64 * words):
                    for word in range(words):
                        tables[side, filled + 1, word] = tables[side, filled, word]
                    filled += 1
                    tables[side, filled, slot >> 6] |= np.uint64(1) << np.uint64(slot & 63)
                entry[side, rank + 1] = filled
        for person in range(len(ranks)):
            for step in range(len(steps)):
                source, first, last = steps[step, 0], 2 * steps[step, 1], 2 * steps[step, 2]
                beats, loses = entry[first, ranks[person, first]], entry[first + 1, ranks[person, first + 1]]
                if last > first + 2:  # a Pareto run gathers its unions in a spare row
                    for side in range(first, last):
                        row, keep = entry[side, ranks[person, side]], np.uint64(0) - np.uint64(side > first + 1)
                        for word in range(words):
                            union = tables[first + side % 2, -1, word] & keep
                            tables[first + side % 2, -1, word] = union | tables[side, row, word]
                    beats = loses = np.uint16(tables.shape[1] - 1)
                for word in range(words):
                    win, loss, before = tables[first, beats, word], tables[first + 1, loses, word], tied[source, word]
                    decided = before & (win ^ loss)
                    tied[step + 1, word] = before ^ decided
                    found[0, word], found[1, word] = _bits_set(decided & win), _bits_set(decided & loss)
                for column in range(len(own_weights)):
                    wins, losses = 0.0, 0.0
                    for word in range(words):
                        wins += found[0, word] * own_weights[column, word]
                        losses += found[1, word] * own_weights[column, word]
                    counts[person, 2 * step, column] += wins
                    counts[person, 2 * step + 1, column] += losses
