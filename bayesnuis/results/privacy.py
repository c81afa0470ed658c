"""Taking what could be one person's value out of the labels and notes that a saved file or a report holds."""

import re
from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd

from bayesnuis.errors import plain, roughly
from bayesnuis.nuisance.interface import Draws
from bayesnuis.tables.rounding import significant
from bayesnuis.tables.table import Table

FEWEST = 5  # a value that fewer people share is personal
_NUMBER = r"-?[0-9]+\.?[0-9]*(?:e[-+]?[0-9]+)?"
_INTERVAL = re.compile(rf"\(({_NUMBER}), ({_NUMBER})\]")
_LEVEL = re.compile(rf"(?<=\(level\) ){_NUMBER}")


@dataclass(frozen=True)
class Redaction:
    """``rare`` has the covariates with a category that few people have, and what to call each of their categories."""

    rare: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    rare_outcomes: frozenset[float] = frozenset()

    @classmethod
    def of(cls, table: Table | None) -> "Redaction":
        if table is None:
            return cls()
        rare = {}
        for name in (name for name, role in table.roles.items() if role == "covariates"):
            if table.frame[name].dtype.kind in "iuf" and table.frame[name].nunique() > 1000:
                continue  # too many for a formula to have made categories of
            counts = people_with(table, name)
            few = counts.index[counts < FEWEST]
            if len(few):
                stand_ins = {plain(value): f"(rare {place})" for place, value in enumerate(few, start=1)}
                rare[str(name)] = {plain(value): plain(value) for value in counts.index} | stand_ins
        compared = [name for name, role in table.roles.items() if role == "contrast"]
        counted = [people_with(table, name) for name in compared if table.frame[name].nunique() <= 1000]
        return cls(rare, frozenset(value for own in counted for value in own.index[own < FEWEST]))

    def text(self, text: str) -> str:
        """A category follows its covariate's name as in region=North, or in a formula's C(region)[T.North]."""
        for name, levels in self.rare.items():
            if name in text and (present := sorted((own for own in levels if own in text), key=len, reverse=True)):
                before = rf"(?<![^\W_]){re.escape(name)}(?:=|(?!\w)[^\[:]*\[(?:[A-Z]\.)?)"
                pattern = rf"({before})({'|'.join(map(re.escape, present))})(?![^\W_]|\.[0-9])"
                text = re.sub(pattern, partial(_renamed, levels), text)
        return text

    def draws(self, draws: Draws) -> Draws:
        """With labels that name no rare category, no exact follow-up time and no exact outcome."""
        return replace(draws, coords={dim: self._labels(dim, labels) for dim, labels in draws.coords.items()})

    def _labels(self, dim: str, labels: list) -> list:
        if dim.endswith("cluster") or not all(isinstance(label, str) for label in labels):
            return labels
        changed = [_LEVEL.sub(self._level, self.text(label)) for label in labels]
        if dim.endswith("time_term") and sum(bool(_INTERVAL.fullmatch(label)) for label in labels) > 1:  # from 0.1.0
            changed = [
                _INTERVAL.sub(lambda ends: f"({roughly(float(ends[1]))}, {roughly(float(ends[2]))}]", own)
                for own in changed
            ]
        counts = Counter(changed)
        return [
            new if counts[new] == 1 or new == old else f"{new} #{k}"
            for k, (old, new) in enumerate(zip(labels, changed, strict=True), 1)
        ]

    def _level(self, match: re.Match) -> str:
        rough = roughly(float(match[0]))
        return rough if float(match[0]) in self.rare_outcomes and rough[1:] != match[0] else match[0]


def people_with(table: Table, name: Hashable) -> pd.Series:
    """How many people have each of a column's values, in the order in which they first occur."""
    by_role = {role: column for column, role in table.roles.items()}
    frame = table.frame
    if "individual" in by_role:
        frame = frame.drop_duplicates(list({name, by_role["individual"], by_role["cluster"]}))
    people = pd.to_numeric(frame[by_role["trials"]]) if "trials" in by_role else pd.Series(1, frame.index)
    return people.groupby(frame[name].to_numpy(), sort=False).sum()


def round_ends(low: float, high: float, outward: bool = True) -> tuple[float, float]:
    """The ends of a range, moved to a round step of at most a tenth of its length."""
    if not high > low:
        return tuple(significant(np.array([low, high]), 2).tolist())
    power = int(np.floor(np.log10((high - low) / 10)))
    step = max(digit * 10.0**power for digit in (1, 2, 5) if digit * 10.0**power <= 1.000001 * (high - low) / 10)
    steps = np.round(np.array([low, high]) / step, 6)
    first, last = (np.floor(steps[0]), np.ceil(steps[1])) if outward else (np.ceil(steps[0]), np.floor(steps[1]))
    return round(float(first * step), -power), round(float(last * step), -power)


def _renamed(levels: Mapping[str, str], match: re.Match) -> str:
    return match[1] + levels[match[2]]
