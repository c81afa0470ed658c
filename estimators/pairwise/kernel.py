"""The compiled loop over pairs, which compares one person with 64 others at a time as the bits of a word.

Each other person has a *slot*: one bit of one word. Each leaf has two *sides*, its wins and then its losses. On one
side, those whom a person beats are the first so many in sorted order, so their bits are one row of a table of
prefixes. Priorities and Pareto rules are then logic on bits.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic

_WORDS = 32  # in a block of others, whose tables should stay in the cache


def arrange(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A slot for each person, such that those in one word have the same weights; and the words' weights."""
    order = np.lexsort(weights.T)
    run_starts = np.flatnonzero(np.append(True, np.diff(weights[order], axis=0).any(axis=1)))
    run_sizes = np.diff(np.append(run_starts, len(order)))
    run_words = (run_sizes + 63) // 64
    first_slots = 64 * (np.cumsum(run_words) - run_words)

    slots = np.empty(len(order), dtype=np.int64)
    slots[order] = np.arange(len(order)) + (first_slots - run_starts).repeat(run_sizes)
    by_word = weights[order[run_starts]].repeat(run_words, axis=0)
    to_fill_the_last_block = -len(by_word) % min(_WORDS, len(by_word))
    return slots, np.ascontiguousarray(np.pad(by_word, [(0, to_fill_the_last_block), (0, 0)]).T, dtype=float)


def _population_count(_: Any, word: Any) -> tuple[Any, Callable]:
    return numba.int64(numba.uint64), lambda context, builder, signature, arguments: builder.ctpop(arguments[0])


_bits_set: Callable = intrinsic(_population_count)  # numba supplies the first argument
_inlined: Callable = numba.njit(inline="always")


def _compiled(function: Callable) -> Callable:
    options: dict[str, Any] = {"nogil": True, "fastmath": {"reassoc", "contract", "nsz"}}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # there is nowhere to write a cache
        return numba.njit(**options)(function)


@_inlined
def _fill_prefixes(orders: np.ndarray, block: int, prefixes: np.ndarray, row_of_rank: np.ndarray) -> None:
    """Row k of a side's table gets the bits of the block's first k people, in that side's order."""
    sides, others = orders.shape
    words = prefixes.shape[2]
    for side in range(sides):
        row = 0
        for rank in range(others):
            slot = orders[side, rank] - 64 * words * block
            if np.uint64(slot) < np.uint64(64 * words):  # in this block: a negative slot wraps round
                for word in range(words):
                    prefixes[side, row + 1, word] = prefixes[side, row, word]
                row += 1
                prefixes[side, row, slot >> 6] |= np.uint64(1) << np.uint64(slot & 63)
            row_of_rank[side, rank + 1] = row


@_compiled
def count(steps: np.ndarray, ranks: np.ndarray, orders: np.ndarray, weights: np.ndarray, counts: np.ndarray) -> None:
    """Add each person's weighted counts of each step's wins and losses to ``counts``.

    Parameters
    ----------
    steps : ndarray of shape (steps, 3)
        The set of tied pairs that each splits, its first leaf, and the leaf after its last.
    ranks : ndarray of shape (people, sides)
        How many others each person beats, or loses to.
    orders : ndarray of shape (sides, others)
        The others' slots, in the order in which they are beaten.
    weights : ndarray of shape (columns, words)
    counts : ndarray of shape (people, 2 x steps, columns)
    """
    sides, others = orders.shape
    words = min(_WORDS, weights.shape[1])  # a length that the compiler knew would be unrolled, not vectorised
    spare_row = 64 * words + 1
    prefixes = np.zeros((sides, spare_row + 1, words), dtype=np.uint64)
    row_of_rank = np.zeros((sides, others + 1), dtype=np.uint16)
    tied = np.full((len(steps) + 1, words), ~np.uint64(0))
    wins, losses = np.zeros(words), np.zeros(words)

    for block in range(weights.shape[1] // words):
        block_weights = weights[:, block * words : (block + 1) * words].copy()
        _fill_prefixes(orders, block, prefixes, row_of_rank)
        for person in range(len(ranks)):
            for step in range(len(steps)):
                source, win_side, end_side = steps[step, 0], 2 * steps[step, 1], 2 * steps[step, 2]
                loss_side = win_side + 1
                win_row = row_of_rank[win_side, ranks[person, win_side]]
                loss_row = row_of_rank[loss_side, ranks[person, loss_side]]

                # A Pareto run gathers those beaten on any leaf, and those lost to, in its first leaf's spare rows.
                if end_side > loss_side + 1:
                    for word in range(words):
                        prefixes[win_side, spare_row, word] = prefixes[win_side, win_row, word]
                        prefixes[loss_side, spare_row, word] = prefixes[loss_side, loss_row, word]
                    for side in range(loss_side + 1, end_side):
                        row = row_of_rank[side, ranks[person, side]]
                        for word in range(words):
                            prefixes[win_side + side % 2, spare_row, word] |= prefixes[side, row, word]
                    win_row = loss_row = np.uint16(spare_row)

                # A tied pair is decided if the person is better or worse, but not both.
                for word in range(words):
                    better, worse = prefixes[win_side, win_row, word], prefixes[loss_side, loss_row, word]
                    undecided = tied[source, word]
                    decided = undecided & (better ^ worse)
                    tied[step + 1, word] = undecided ^ decided
                    wins[word] = _bits_set(decided & better)
                    losses[word] = _bits_set(decided & worse)

                # All the people in one word have the same weights.
                for column in range(len(block_weights)):
                    total_wins, total_losses = 0.0, 0.0
                    for word in range(words):
                        total_wins += wins[word] * block_weights[column, word]
                        total_losses += losses[word] * block_weights[column, word]
                    counts[person, 2 * step, column] += total_wins
                    counts[person, 2 * step + 1, column] += total_losses
