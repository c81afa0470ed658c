"""A pairwise contrast as nested plain data, checked and turned into the engine's tree."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError, choose, is_number, listing, plain, show, suggestion
from bayesnuis.tables.rounding import unrounded_number
from estimators.pairwise.contrast import Custom, Difference, Group, Leaf, Node, levels

MAX_DEPTH, MAX_PARTS = 10, 100
_KEYS = {
    "outcome": ("better", "margin", "tie", "event", "order"),
    "prioritized": ("tie",),
    "weighted": ("weights", "tie"),
    "pareto": ("tie",),
    "difference": (),
    "function": ("outcomes", "tie", "real"),
}
_EXAMPLE = '{"outcome": "pain", "better": "lower"}'


@dataclass
class Contrast:
    """The tree, and the table's columns that its positions refer to.

    Attributes
    ----------
    events : dict
        For each column of censored times, its column of events.
    orders, levels : dict
        For each column given an ``order``, its values from lowest to highest; and, once read, for every ordered one.
    summed : dict
        For the difference of a weighted sum, each column's weight.
    words, level_names, part_names
        The rule in words, and a short name for each level of priority and for each part of any group.
    """

    node: Node = field(init=False)
    words: str = ""
    level_names: list[str] = field(default_factory=list)
    part_names: list[str] = field(default_factory=list)
    columns: list[Hashable] = field(default_factory=list)
    events: dict[Hashable, Hashable] = field(default_factory=dict)
    orders: dict[Hashable, list] = field(default_factory=dict)
    levels: dict[Hashable, list] = field(default_factory=dict)
    summed: dict[Hashable, float] = field(default_factory=dict)

    @property
    def quantity(self) -> str:
        """What a difference is of."""
        terms = [f"{'-' if w < 0 else '+'} {plain(abs(w))} {name}" for name, w in self.summed.items()]
        return " ".join(terms).removeprefix("+ ") or str(self.columns[0])


def read_contrast(given: object, frame: pd.DataFrame) -> Contrast:
    """``frame`` is needed only to see which columns a function reads."""
    reader = _Reader(frame)
    result = reader.contrast
    result.node, result.words, name = reader.read(given, "contrast", 0)
    parts, tie = levels(result.node)
    result.part_names = reader.names.get(1, [])
    result.level_names = [name] if parts[0] is result.node else [*result.part_names]
    if tie:
        result.level_names.append("(tie score)")
    return result


class _Reader:
    def __init__(self, frame: pd.DataFrame) -> None:
        self._frame, self._count = frame, 0
        self.contrast, self.names = Contrast(), dict[int, list[str]]()

    def read(self, given: Any, where: str, depth: int) -> tuple[Node, str, str]:
        """A node, its rule in words, and its short name."""
        self._count += 1
        if depth > MAX_DEPTH or self._count > MAX_PARTS:
            raise DataError(f"contrast is nested over {MAX_DEPTH} deep, or has over {MAX_PARTS} parts. Simplify it.")
        spec = {"function": given} if callable(given) else given
        kind = _kind(spec, where)
        tie = _number(spec, "tie", where, 0.5)
        if kind == "difference":
            if depth:
                raise DataError(f"{where} is a difference, which cannot be part of another contrast. Use it alone.")
            node: Node = self._difference(spec[kind], f'{where}["difference"]')
            words = name = f"the difference in {self.contrast.quantity}"
        elif kind == "outcome":
            node, words, name = *self._leaf(spec, where, tie), str(spec[kind])
        elif kind == "function":
            node, name = self._custom(spec, where, tie, depth > 0)
            words = f"your function of {name}"
        else:
            node, words, name = self._group(spec, kind, where, tie, depth)
        self.names.setdefault(depth, []).append(name)
        return node, words + (f", ties scoring {plain(tie)}" if tie else ""), name

    def _difference(self, given: Any, where: str) -> Difference:
        if not isinstance(given, Mapping):
            return Difference(self._column(given, where))
        if not all(is_number(weight) and abs(weight) < 1e100 for weight in given.values()) or not any(given.values()):
            raise DataError(f"{where}={show(given)} must give each column a finite weight, not all of them zero.")
        for name, weight in given.items():
            self._column(name, where)
            self.contrast.summed[name] = float(weight)
        return Difference(0)

    def _leaf(self, spec: Mapping, where: str, tie: float) -> tuple[Leaf, str]:
        name, contrast = spec["outcome"], self.contrast
        column, event = self._column(name, f'{where}["outcome"]'), None
        better = choose(f'{where}["better"]', spec.get("better", "higher"), ("higher", "lower"))
        margin = _number(spec, "margin", where, np.inf)
        if spec.get("event") is not None:
            event = self._column(spec["event"], f'{where}["event"]')
            if contrast.events.setdefault(name, spec["event"]) != spec["event"] or column == event:
                raise DataError(f'{where}["event"]={show(spec["event"])} must be the one event column of {show(name)}.')
        if (order := spec.get("order")) is not None:
            labels = _is_list(order) and all(isinstance(label, Hashable) for label in order)
            if not labels or len(set(order)) < len(order) or contrast.orders.setdefault(name, [*order]) != [*order]:
                raise DataError(f'{where}["order"]={show(order)} must list each value once, from lowest to highest.')
        words = f"{better} {name}" + (f" by more than {plain(margin)}" if margin else "")
        censored = "" if event is None else f" (censored unless {spec['event']} = 1)"
        return Leaf(column, event, better == "higher", margin, tie), words + censored

    def _group(self, spec: Mapping, kind: str, where: str, tie: float, depth: int) -> tuple[Group, str, str]:
        if not _is_list(spec[kind]) or not len(spec[kind]):
            raise DataError(
                f"{where}[{show(kind)}] is {show(spec[kind])}. Give a list of contrasts: [{_EXAMPLE}, ...]."
            )
        places = [f"{where}[{show(kind)}][{index}]" for index in range(len(spec[kind]))]
        parts, words, names = zip(
            *(self.read(*p, depth + 1) for p in zip(spec[kind], places, strict=True)), strict=True
        )
        for index, (part, place) in enumerate(zip(parts, places, strict=True)):
            if kind == "pareto" and (not isinstance(part, Leaf) or part.tie):
                raise DataError(f'{place} must be a single outcome with no "tie". Put a tie score on the whole group.')
            if kind == "prioritized" and index < len(parts) - 1 and _leaves_no_ties(part):
                raise DataError(
                    f'{place} scores ties as 0.5, which leaves none for the later levels. Move "tie" to the last level.'
                )
        words = tuple(f"({text})" if isinstance(p, Group) else text for p, text in zip(parts, words, strict=True))
        weights = _weights(spec.get("weights"), len(parts), where) if kind == "weighted" else ()
        text = {
            "prioritized": "; if tied, ".join(words),
            "weighted": "the mean of " + " and ".join(f"{t} [{w:.3g}]" for t, w in zip(words, weights, strict=False)),
            "pareto": f"better on one and worse on none of: {', '.join(words)}",
        }
        return Group(kind, parts, weights, tie), text[kind], ", ".join(dict.fromkeys(names))

    def _custom(self, spec: Mapping, where: str, tie: float, nested: bool) -> tuple[Custom, str]:
        function, names = spec["function"], spec.get("outcomes")
        if not callable(function):
            raise DataError(f'{where}["function"] is {show(function)}. Give a function of two people.')
        real = spec.get("real", False)
        if not isinstance(real, bool) or (real and (nested or tie)):
            raise DataError(
                f'{where}["real"]={show(real)} must be True or False. A real-valued score stands alone, with no "tie".'
            )
        if names is None:
            person = _Person(lambda name: np.ones(2) if name in self._frame else self._frame[name], self._frame)
            _call(function, person, person, where)
            names = list(person.read)
        if not _is_list(names) or not len(names):
            raise DataError(f'{where} uses no column. Read a["name"] and b["name"], and list them as "outcomes".')
        columns = {name: self._column(name, f'{where}["outcomes"]') for name in names}
        return Custom(_Scorer(function, columns, where, nested or tie > 0, real), tie, real), listing(
            names, quote=False
        )

    def _column(self, name: Any, where: str) -> int:
        if not isinstance(name, str | int | np.integer):
            raise DataError(f"{where} is {show(name)}. Give the name of a column.")
        if name not in self._frame:
            raise DataError(
                f"{where}={show(name)} is not a column of the table.{suggestion(name, self._frame.columns)} "
                f"The columns are {listing(self._frame.columns, most=20)}."
            )
        columns = self.contrast.columns
        if name not in columns:
            columns.append(name)
        return columns.index(name)


class _Person(Mapping):
    """Outcomes by column name, as a user's function sees them. It notes which were read."""

    def __init__(self, lookup: Callable[[Any], np.ndarray], names: Any) -> None:
        self._lookup, self._names, self.read = lookup, names, dict[Hashable, None]()

    def __getitem__(self, name: Hashable) -> np.ndarray:
        self.read[name] = None
        return self._lookup(name)

    def __iter__(self) -> Iterator:
        return iter(self._names)

    def __len__(self) -> int:
        return len(list(self._names))


@dataclass(frozen=True, eq=False)
class _Scorer:
    """A user's function on the engine's arrays. Where its ties matter, its two scores may not exceed 1."""

    function: Callable
    columns: Mapping[Hashable, int]
    where: str
    has_ties: bool
    real: bool

    def __call__(self, own: np.ndarray, other: np.ndarray) -> np.ndarray:
        first, second = map(self._person, np.broadcast_arrays(own, other))
        score = _call(self.function, first, second, self.where)
        if score.shape != np.broadcast_shapes(own.shape, other.shape)[1:]:
            raise DataError(
                f"{self.where} does not return a score for each pair. Write it with elementwise operations."
            )
        if self.real and not (finite := np.isfinite(score)).all():
            raise DataError(
                f"{self.where} returns {show(float(score[~finite][0]))}. Return a finite score for any pair."
            )
        if not self.real and (odd := ~((score >= 0) & (score <= 1))).any():
            raise DataError(
                f"{self.where} returns {show(float(score[odd][0]))}. Return the first person's score, from 0 to 1, "
                'also where an outcome is missing (NaN); or, for scores of any size, add "real": True.'
            )
        if self.has_ties and (score + _call(self.function, second, first, self.where) > 1 + 1e-9).any():
            raise DataError(f"{self.where} gives two people scores that add to more than 1. Score a tie as 0.")
        return score

    def _person(self, values: np.ndarray) -> _Person:
        return _Person(lambda name: values[self.columns[name]], self.columns)


def _call(function: Callable, first: _Person, second: _Person, where: str) -> np.ndarray:
    try:
        with np.errstate(all="ignore"):
            return np.asarray(function(first, second), dtype=float)
    except Exception as error:  # the user's function may raise anything
        raise DataError(
            f"{where} failed ({type(error).__name__}: {error}). It gets two people as mappings from columns to "
            'arrays, and returns the first\'s score, as in lambda a, b: a["score"] > b["score"].'
        ) from error


def _kind(spec: object, where: str) -> str:
    if not isinstance(spec, Mapping):
        raise DataError(f"{where} is {show(spec)}. Give a dict such as {_EXAMPLE}.")
    kinds = [key for key in spec if key in _KEYS]
    if len(kinds) != 1:
        hint = "" if kinds else next(filter(None, (suggestion(key, _KEYS) for key in spec)), "")
        raise DataError(
            f"{where} has the keys {listing(spec) or '(none)'}.{hint} Give exactly one of {listing(_KEYS)}."
        )
    allowed = (kinds[0], *_KEYS[kinds[0]])
    for key in spec:
        if key not in allowed:
            raise DataError(
                f"{where} has the key {show(key)}.{suggestion(key, allowed)} Its keys are {listing(allowed)}."
            )
    return kinds[0]


def _number(spec: Mapping, key: str, where: str, most: float) -> float:
    value = spec.get(key, 0)
    if not is_number(value) or not 0 <= value <= min(most, 1e100):
        allowed = "0 or more" if np.isinf(most) else f"from 0 to {most}"
        raise DataError(f"{where}[{show(key)}]={show(value)} is out of range. Give a number, {allowed}.")
    return unrounded_number(value)


def _weights(given: Any, count: int, where: str) -> tuple[float, ...]:
    given = [1] * count if given is None else given
    if not (
        _is_list(given) and len(given) == count and all(is_number(w) and 0 <= w < 1e100 for w in given) and sum(given)
    ):
        raise DataError(f'{where}["weights"]={show(given)} must be {count} numbers, not negative and not all zero.')
    return tuple(float(weight / sum(given)) for weight in given)


def _is_list(given: object) -> bool:
    return (isinstance(given, Sequence) and not isinstance(given, str)) or np.ndim(given) == 1  # type: ignore[arg-type]


def _leaves_no_ties(node: Node) -> bool:
    if isinstance(node, Group) and node.kind == "weighted" and node.tie < 0.5:
        return all(_leaves_no_ties(part) for part, weight in zip(node.parts, node.weights, strict=True) if weight)
    return node.tie == 0.5 or (isinstance(node, Group) and any(map(_leaves_no_ties, node.parts)))
