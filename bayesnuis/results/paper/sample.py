"""The rows analysed, in the one form from which every method's descriptive tables are made."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayesnuis.errors import plain
from bayesnuis.tables.covariates import Covariates
from bayesnuis.tables.labels import Labelled
from bayesnuis.tables.missing import is_blank
from bayesnuis.tables.table import Table

MOST_LEVELS = 12


@dataclass(frozen=True)
class Variable:
    """A value for each row, or NaN.

    Attributes
    ----------
    kind : {"number", "skewed", "share", "rate", "category"}
        A share is 0 or 1, or the part of a row's people. A category's values are positions in ``levels``.
    exposure : ndarray, optional
        What a rate is over.
    censored : bool
        Whether it describes a censored time. Its levels are then ours, and so name no one however rare.
    """

    name: str
    values: np.ndarray
    kind: str
    levels: Sequence[str] = ()
    exposure: np.ndarray | None = None
    censored: bool = False

    @classmethod
    def of(cls, name: str, values: np.ndarray) -> "Variable":
        """A column of numbers, described as its values suit."""
        known = values[~np.isnan(values)]
        if np.isin(known, (0, 1)).all():
            return cls(name, values, "share")
        return cls(name, values, "skewed" if abs(pd.Series(known).skew()) > 1 else "number")

    @classmethod
    def of_labels(cls, labelled: Labelled) -> "Variable":
        return cls(labelled.name, 1.0 * labelled.codes, "category", labelled.texts(np.arange(len(labelled))))

    @classmethod
    def of_totals(cls, name: str, means: np.ndarray, size: np.ndarray, kind: str) -> "Variable":
        """An outcome. ``means`` are totals over ``size``, if ``kind`` is "trials" or "exposure"."""
        if kind == "exposure":
            return cls(name, means, "rate", exposure=size)
        shares = kind == "trials" and np.nanmin(means) >= 0 and np.nanmax(means) <= 1
        return cls(name, means, "share") if shares else cls.of(name, means)


def named(labelled: Labelled) -> Labelled:
    """With labels such as "arm = 1", to head a column."""
    labels = [f"{labelled.name} = {text}" for text in labelled.texts(np.arange(len(labelled)))]
    return Labelled(labelled.name, labelled.codes, pd.Index(labels))


def two_arms(name: str, treated: np.ndarray, labels: Sequence[object]) -> Labelled:
    """The untreated first. ``labels`` are the column's treated and untreated values."""
    return named(Labelled(name, treated.astype(np.intp), pd.Index(list(labels)[::-1], dtype=object)))


@dataclass(frozen=True, kw_only=True)
class Sample:
    """Every array has a value for each row of ``table``.

    Attributes
    ----------
    group : Labelled
        What was randomised: an arm or a sequence. It heads the baseline table and the flow.
    arm : Labelled
        It heads the outcomes.
    within : Labelled
        The period, stage or subgroup by which the outcomes are also shown. It has no name if there is none.
    trials : ndarray, optional
        The people that a row stands for.
    factors : sequence of Labelled
        Strata and subgroups, which the baseline table lists with the covariates unless they are many, as pairs are.
    """

    table: Table
    cluster: Labelled
    group: Labelled
    arm: Labelled
    within: Labelled
    outcomes: Sequence[Variable]
    covariates: Covariates
    person: Labelled | None = None
    trials: np.ndarray | None = None
    factors: Sequence[Labelled] = ()

    @cached_property
    def people(self) -> np.ndarray:
        return np.ones(len(self.group.codes)) if self.trials is None else self.trials

    @property
    def unit(self) -> str:
        """What a row is, or what its trials are. The table cannot show that rows of two periods are two people."""
        roles = set(self.table.roles.values())
        cells = self.cluster.codes * len(self.within) + self.within.codes
        if self.trials is None and len(np.unique(cells)) == len(cells):
            return "Rows"
        return "Observations" if "period" in roles else "People"

    def in_whole_clusters(self, values: np.ndarray) -> bool:
        """Whether all the rows of a cluster have one value, or all lack it."""
        some = np.zeros(len(self.cluster), dtype=values.dtype)
        some[self.cluster.codes] = values
        return np.array_equal(some[self.cluster.codes], values, equal_nan=values.dtype.kind == "f")

    def characteristics(self) -> Iterator[Variable]:
        """The user's own covariates, with their blanks as they were before filling."""
        given = {str(name): column for name, column in self.table.frame.items()}
        listed = [name for name in self.covariates.frame if name in given and name not in self.covariates.derived]
        factors = [own for own in self.factors if own.name and own.name not in listed and len(own) <= MOST_LEVELS]
        yield from map(Variable.of_labels, factors)
        for name in listed:
            column, blank = self.covariates.frame[name], is_blank(given[name])
            if isinstance(column.dtype, pd.CategoricalDtype):
                levels = [plain(level) for level in column.cat.categories]
                yield Variable(name, np.where(blank, np.nan, column.cat.codes), "category", levels)
            else:
                yield Variable.of(name, np.where(blank, np.nan, column.to_numpy(dtype=float)))
