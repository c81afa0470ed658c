"""Weighted sums of a contrast over all pairs of two sets of people, by the quickest route that it allows."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from estimators.pairwise.contrast import Custom, Difference, Group, Leaf, Node, decided, levels, nodes, shares

_PAIRS = 2**19  # scored at once by NumPy
_SMALL_CLUSTER = 64


def against(node: Node, own: np.ndarray, other: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each person's wins and losses against all the others, averaged over the draws.

    Parameters
    ----------
    weights : ndarray of shape (others, columns)

    Returns
    -------
    ndarray of shape (people, levels, win and loss, columns)
        A prioritized contrast's own tie score makes a last level.
    """
    parts, tie = levels(node)
    sortable = len(parts) == 1 and _sortable(parts[0])
    result = _by_sorting(parts[0], own, other, weights)[:, None] if sortable else _by_pairs(parts, own, other, weights)
    if not tie:
        return result
    tied = tie * (weights.sum(axis=0) - result.sum(axis=(1, 2), keepdims=True))
    return np.concatenate([result, tied.repeat(2, axis=2)], axis=1)


def within(node: Node, own: np.ndarray, other: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Each cluster's sum over its own pairs, of shape (clusters, 2), where both sides hold the same people."""
    result, starts, draws = np.empty((len(sizes), 2)), np.cumsum(sizes) - sizes, own.shape[1]
    for size in np.unique(sizes):
        clusters = np.flatnonzero(sizes == size)
        step = max(_PAIRS // (draws * size**2), 1) if size <= _SMALL_CLUSTER else 1
        for some in np.split(clusters, range(step, len(clusters), step)):
            first, second = (values[..., starts[some, None] + np.arange(size)] for values in (own, other))
            if size <= _SMALL_CLUSTER:
                result[some] = np.sum(shares(node, first[..., None], second[..., None, :]), axis=(1, 3, 4)).T / draws
            else:
                result[some] = against(node, first[:, :, 0], second[:, :, 0], np.ones((size, 1))).sum(axis=(0, 1, 3))
    return result


def _sortable(node: Node) -> bool:
    weighted = isinstance(node, Group) and node.kind == "weighted" and all(map(_sortable, node.parts))
    return weighted or isinstance(node, Leaf | Difference)


def _by_sorting(node: Node, own: np.ndarray, other: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each person's weighted wins and losses against all the others, of shape (people, 2, weights)."""
    if isinstance(node, Difference):
        mine, theirs = (values[node.column].mean(axis=0) for values in (own, other))
        win = np.outer(mine - theirs[0], weights.sum(axis=0)) - (theirs - theirs[0]) @ weights
        return np.stack([win, -win], axis=1)
    if node.tie:
        plain = _by_sorting(replace(node, tie=0.0), own, other, weights)
        return plain + node.tie * (weights.sum(axis=0) - plain.sum(axis=1, keepdims=True))
    if isinstance(node, Group):
        return np.tensordot(node.weights, [_by_sorting(part, own, other, weights) for part in node.parts], axes=1)
    assert isinstance(node, Leaf)
    (top, bottom), (tops, bottoms) = node.keys(own), node.keys(other)
    result = np.zeros((own.shape[-1], 2, weights.shape[1]))
    for side, (mine, theirs) in enumerate([(top, bottoms), (-bottom, -tops)]):
        for keys, others, order in zip(mine, theirs, np.argsort(theirs), strict=True):
            below = np.vstack([np.zeros(weights.shape[1]), weights[order].cumsum(axis=0)])
            result[:, side] += below[np.searchsorted(others[order], keys)]
    return result[:, :: 1 if node.higher else -1] / len(top)


def _by_pairs(parts: tuple[Node, ...], own: np.ndarray, other: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """By the compiled kernel where it can, and otherwise by blocks of NumPy arrays."""
    _, draws, people = own.shape
    if not any(isinstance(node, Custom) for part in parts for node in nodes(part)):
        from estimators.pairwise.program import Program, TooManyStepsError

        with suppress(TooManyStepsError):
            return Program(parts).against(own, other, weights) / draws
    result, step = np.empty((people, len(parts), 2, weights.shape[1])), max(_PAIRS // other[0].size, 1)
    for rows in (slice(first, first + step) for first in range(0, people, step)):
        for level, sides in enumerate(decided(parts, own[:, :, rows, None], other[:, :, None])):
            result[rows, level] = np.stack([side.mean(axis=0) @ weights for side in sides], axis=1)
    return result
