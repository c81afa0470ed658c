"""A joint model of a person's outcomes, as a chain in which each depends on those before it.

Whether an outcome is missing is itself a link. So a draw looks like a row of the data, gaps and censoring included.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from bayesnuis.errors import DataError, show
from bayesnuis.methods.pairwise import margins
from bayesnuis.methods.pairwise.layout import ARMS
from bayesnuis.methods.pairwise.outcomes import JointLearner, JointTask
from bayesnuis.nuisance.interface import Diagnostics, Fit, Task
from bayesnuis.nuisance.learners.regression import Regression
from bayesnuis.nuisance.model.families import family_of
from bayesnuis.nuisance.model.settings import Bayes
from bayesnuis.nuisance.sampling.trace import FromParts, SampledPart

_MOST_LEVELS, _MOST_LEVELS_ASKED = 10, 50
_LEAST_MISSING = 5
_WORDS = {"Continuous": "normal scores", "Mean": "mean", "Count": "negative binomial", "Censored": "hazards"}


@dataclass(frozen=True)
class _Link:
    """A margin that draws ``columns`` or, if ``gap``, whether they are missing. ``seen`` is its data, sorted."""

    name: str
    columns: list[int]
    gap: bool
    margin: margins.Margin
    seen: list[np.ndarray]

    def regressors(self, values: np.ndarray) -> list[np.ndarray]:
        """Normal scores among the training values, and 0 where missing."""
        result = []
        for own, seen in zip(values, self.seen, strict=True):
            ranks = np.searchsorted(seen, own) + np.searchsorted(seen, own, side="right")
            result.append(np.where(np.isnan(own), 0, ndtri((ranks + 1) / (2 * len(seen) + 2))))
        return result


class ChainLearner(FromParts, JointLearner):
    """`Bayes` bound to a `JointTask`. With ``stack``, each link's mean is an ensemble's."""

    def __init__(self, settings: Bayes, task: JointTask, stack: bool) -> None:
        self.task, self._settings, self._stack, self.exact_means = task, settings, stack, task.mean_only
        self._terms = Regression(settings, task).terms
        self._families = [settings._family_of(name, task.names) for name in task.names]
        for columns in self._variables():
            values = task.outcome[:, columns[0]]
            self._family(columns, values[~np.isnan(values)])

    def fit(self, train: np.ndarray, rng: np.random.Generator) -> Fit:
        task, links = self.task, list[_Link]()
        regressors = task.treatment.copy()  # the arm, and then each link so far

        def add_link(name: str, columns: list[int], gap: bool, values: np.ndarray, rows: np.ndarray) -> None:
            single = Task(
                name=name, layout=ARMS, outcome=values[0], covariates=task.covariates, cluster=task.cluster,
                treatment=regressors.copy(),
            )  # fmt: skip
            margin = self._margin(single, values, None if gap else columns, rows, rng)
            link = _Link(name, columns, gap, margin, [np.sort(row[rows]) for row in values])
            links.append(link)
            for suffix, column in zip(("", " event"), link.regressors(values), strict=False):
                regressors[f"{name}{suffix} ({len(links)})"] = column

        for columns in self._variables():
            name, values = task.names[columns[0]], task.outcome[:, columns].T
            gaps = np.isnan(values).any(axis=0)
            if gaps[train].sum() >= _LEAST_MISSING:
                add_link(f"{name}_missing", columns, True, gaps[None].astype(float), train)
            add_link(name, columns, False, np.where(gaps, np.nan, values), train[~gaps[train]])

        fits = [own.fit for link in links for own in link.margin.fitted.values()]
        diagnostics = Diagnostics.worst([fit.diagnostics for fit in fits])
        return Fit((links, int(rng.integers(2**31))), self._describe(links), diagnostics)

    def draws(self, fit: Fit, rows: np.ndarray, count: int) -> np.ndarray:
        (links, seed), result = fit.state, np.zeros((2, len(self.task.names), len(rows), count))
        rng = np.random.default_rng(seed)
        for arm, own in zip((0.5, -0.5), result, strict=True):
            regressors = [np.full((len(rows), count), arm)]
            for link in links:
                values = link.margin.draw(rows, np.dstack(regressors), rng)
                own[link.columns] += np.where(values, np.nan, 0) if link.gap else values
                regressors += link.regressors(values if link.gap else own[link.columns])
        return result.swapaxes(2, 3)

    def parts(self, fit: Fit, train: np.ndarray) -> list[SampledPart]:
        """With more than one link, each one's variables start with its name."""
        links, parts, used = fit.state[0], [], set()
        for link in links:
            prefix = re.sub(r"[/:,]", "_", link.name) + "_" if len(links) > 1 else ""
            while prefix in used:
                prefix += "_"
            used.add(prefix)
            parts += [part for name, own in link.margin.fitted.items() for part in own.parts(prefix + name)]
        return parts

    def _variables(self) -> Iterator[list[int]]:
        """Each outcome's column, with its event's if it is the first to have that event."""
        events, taken = self.task.events, set()
        for column in range(len(self.task.names)):
            if column in events and events[column] not in taken:
                taken.add(events[column])
                yield [column, events[column]]
            elif column not in events.values():
                yield [column]

    def _family(self, columns: list[int], values: np.ndarray) -> str:
        name, asked, levels = self.task.names[columns[0]], self._families[columns[0]], len(np.unique(values))
        if len(columns) == 2:
            return "censored"
        if self.task.mean_only:
            return family_of(name, values, asked)
        if asked == "ordinal" and levels > _MOST_LEVELS_ASKED:
            raise DataError(
                f'outcome={show(name)} has {levels:,} values, and family="ordinal" takes {_MOST_LEVELS_ASKED}. '
                'Use family="gaussian".'
            )
        if asked == "ordinal" or (asked is None and levels <= _MOST_LEVELS):
            return "ordinal"
        return family_of(name, values, asked)

    def _margin(
        self, task: Task, values: np.ndarray, columns: list[int] | None, rows: np.ndarray, rng: np.random.Generator
    ) -> margins.Margin:
        if not len(rows) or not np.ptp(values[:, rows], axis=1).any():
            return margins.Constant(values[:, rows[0]] if len(rows) else np.full(len(values), np.nan))
        family = "binary" if columns is None else self._family(columns, values[0, rows])
        settings, stack = self._settings, self._stack
        if family == "censored":
            return margins.Censored(settings, stack, task, values[1], rows, rng)
        # A held-out outcome must not decide even whether the family is allowed.
        task = replace(task, outcome=np.where(np.isin(np.arange(len(task.outcome)), rows), task.outcome, 0))
        if self.task.mean_only:
            return margins.Mean(settings, stack, family, task, rows, rng)
        kind = {"gaussian": margins.Continuous, "count": margins.Count}.get(family, margins.Ordinal)
        return kind(settings, stack, task, rows, rng)

    def _describe(self, links: list[_Link]) -> str:
        def word(link: _Link) -> str:
            return _WORDS.get(type(link.margin).__name__, "ordinal" if len(np.unique(link.seen)) > 2 else "logistic")

        names = ", then ".join(f"{link.name} ({word(link)})" for link in links if link.margin.fitted) or "constants"
        stack = ", each stacked with boosted trees and a random forest" if self._stack else ""
        return f"Bayesian hierarchical models of {names} with {self._terms}{stack}"
