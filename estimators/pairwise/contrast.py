"""Contrasts: rules that turn two people's outcomes into shares of a win and of a loss."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

Shares = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Leaf:
    """One outcome. With an ``event`` column, a pair is decided only if the smaller time is an event (Gehan)."""

    column: int
    event: int | None = None
    higher: bool = True
    margin: float = 0.0
    tie: float = 0.0

    def keys(self, values: np.ndarray) -> np.ndarray:
        """Each person's top and bottom. One is clearly the larger if their top exceeds the other's bottom."""
        top = values[self.column]
        bottom = top + self.margin * (1 + 1e-9)  # so that a gap equal to the margin ties, despite rounding
        missing = np.isnan(top)
        if self.event is not None:
            missing = missing | np.isnan(values[self.event])
            censored = values[self.event] == 0
            bottom = np.where(censored, np.inf, bottom)
            top = np.where(censored & (self.margin == 0), np.nextafter(top, np.inf), top)
        return np.stack([np.where(missing, -np.inf, top), np.where(missing, np.inf, bottom)])


@dataclass(frozen=True)
class Group:
    """``kind`` is "prioritized", "weighted" or "pareto". The ``weights`` add to 1."""

    kind: str
    parts: tuple["Node", ...]
    weights: tuple[float, ...] = ()
    tie: float = 0.0


@dataclass(frozen=True)
class Difference:
    column: int
    tie: float = 0.0


@dataclass(frozen=True)
class Custom:
    """``function`` scores the first of two people, whose arrays lead with the columns. ``real`` lifts the range."""

    function: Callable[[np.ndarray, np.ndarray], np.ndarray]
    tie: float = 0.0
    real: bool = False


Node = Leaf | Group | Difference | Custom


def nodes(node: Node) -> Iterator[Node]:
    yield node
    for part in node.parts if isinstance(node, Group) else ():
        yield from nodes(part)


def is_share(node: Node) -> bool:
    """Whether its scores lie from 0 to 1."""
    return not isinstance(node, Difference) and not (isinstance(node, Custom) and node.real)


def levels(node: Node) -> tuple[tuple[Node, ...], float]:
    """The levels of priority, and the tie score that follows them."""
    return (node.parts, node.tie) if isinstance(node, Group) and node.kind == "prioritized" else ((node,), 0.0)


def first_parts(group: Group, count: int) -> Group | None:
    """The same rule on its first parts alone; None if it gives them no weight."""
    weights = group.weights[:count]
    if weights and not sum(weights):
        return None
    return replace(group, parts=group.parts[:count], weights=tuple(weight / sum(weights) for weight in weights))


def shares(node: Node, own: np.ndarray, other: np.ndarray) -> Shares:
    """Win and loss for pairs of people, whose outcomes broadcast together after the axis of columns."""
    if isinstance(node, Difference):
        win = own[node.column] - other[node.column]
        return win, -win
    if isinstance(node, Custom):
        win, loss = node.function(own, other), node.function(other, own)
    elif isinstance(node, Leaf):
        (top, bottom), (other_top, other_bottom) = node.keys(own), node.keys(other)
        win, loss = (1.0 * (top > other_bottom), 1.0 * (other_top > bottom))[:: 1 if node.higher else -1]
    elif node.kind == "prioritized":
        win, loss = np.sum(list(decided(node.parts, own, other)), axis=0)
    else:
        parts = np.array([shares(part, own, other) for part in node.parts])
        win, loss = np.tensordot(node.weights, parts, axes=1) if node.kind == "weighted" else parts.max(axis=0)
        if node.kind == "pareto":
            win, loss = win * (1 - loss), loss * (1 - win)
    tied = node.tie * (1 - win - loss) if node.tie else 0
    return win + tied, loss + tied


def decided(parts: tuple[Node, ...], own: np.ndarray, other: np.ndarray) -> Iterator[Shares]:
    """What each level in turn makes of the ties left to it."""
    rest: np.ndarray | float = 1.0
    for part in parts:
        win, loss = shares(part, own, other)
        yield rest * win, rest * loss
        rest = rest * (1 - win - loss)


def with_slack(node: Node, slack: np.ndarray) -> Node:
    """With each margin widened by its column's rounding error, so that a gap equal to the margin ties."""
    if isinstance(node, Group):
        return replace(node, parts=tuple(with_slack(part, slack) for part in node.parts))
    if isinstance(node, Leaf) and node.margin:
        return replace(node, margin=node.margin + float(slack[node.column]))
    return node
