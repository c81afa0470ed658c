"""What an analysis hands to a nuisance model, and what it gets back."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError
from bayesnuis.nuisance import compat
from bayesnuis.nuisance.terms import Term
from bayesnuis.tables.covariates import Covariates
from bayesnuis.tables.labels import Labelled

_MAX_INDICATORS = 24
_COLUMNS = {"propensity": "propensity", "observation": "chance_observed"}


@dataclass(frozen=True)
class Layout:
    """The default terms of a task's Bayesian model.

    A formula replaces the ``covariates`` terms and leaves the ``structure``.

    Attributes
    ----------
    learned, fixed : tuple of str
        The kinds of block that a prior may name, beside those of all models.
        Tasks that can share one `Bayes` list the same.
    expendable : tuple of str
        The order in which kinds are left out of a model that is too large.
    regressors : callable
        From the task's treatment to the columns that `Settable` factors pick from.
    scales : dict
        The half-normal priors of any kinds that do not have the usual one.
    """

    description: str
    structure: Callable[["Task"], Iterator[Term]]
    covariates: Callable[["Task"], Iterator[Term]]
    learned: tuple[str, ...]
    fixed: tuple[str, ...] = ()
    expendable: tuple[str, ...] = ()
    regressors: Callable[[np.ndarray], np.ndarray] = np.asarray
    scales: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Task:
    """One outcome to predict, for all rows of the table.

    Attributes
    ----------
    name : str
        The outcome's column.
    layout : Layout
    cluster, period, person
        Codes with the user's labels. A person is never shared between clusters.
    treatment : DataFrame
        The regressors that an analysis may set when it asks for a prediction.
    blind : bool
        Whether ``treatment`` is centred over a randomisation. A model may then train on it, and must predict
        with it at zero.
    role : str
        What messages call the model.
    counted : tuple, optional
        "trials" or "exposure", and each row's. The outcome is then events over that.
    seen : ndarray, optional
        Whose outcome was observed. The others' is a filler, which nothing is trained on or judged by.
    """

    name: str
    layout: Layout
    outcome: np.ndarray
    covariates: Covariates
    cluster: Labelled
    treatment: pd.DataFrame
    period: Labelled | None = None
    person: Labelled | None = None
    blind: bool = False
    role: str = "nuisance"
    counted: tuple[str, np.ndarray] | None = None
    seen: np.ndarray | None = None

    @cached_property
    def observed(self) -> np.ndarray:
        """``treatment`` as an array."""
        return self.treatment.to_numpy(dtype=float)

    @property
    def strata(self) -> np.ndarray:
        """The groups whose means the estimating equation fits for itself."""
        return np.zeros(len(self.outcome), dtype=np.intp) if self.period is None else self.period.codes

    def treatment_at(self, rows: np.ndarray, given: np.ndarray | None) -> np.ndarray:
        """The treatment at which to predict."""
        return given if given is not None else self.observed[rows] * (not self.blind)

    def features(self, rows: np.ndarray, treatment: np.ndarray | None = None) -> pd.DataFrame:
        """The columns for a learner that builds no terms of its own."""
        columns = dict(zip(self.covariates.names, self.covariates.matrix[rows].T, strict=True))
        if not self.blind:
            columns |= zip(self.treatment.columns, self.treatment_at(rows, treatment).T, strict=True)
        if self.period is not None:
            columns |= ordered_features(
                self.period.name, self.period.codes[rows], self.period.texts(np.arange(len(self.period)))
            )
        return pd.DataFrame(columns or {"constant": np.ones(len(rows))})

    def columns(self, predictions: np.ndarray) -> dict[str, np.ndarray]:
        """Predictions under the names that users see."""
        return {_COLUMNS.get(self.role, "prediction"): predictions}

    def judged(self, predictions: np.ndarray) -> list["Judged"]:
        """What held-out predictions for all rows are compared with."""
        return [self._judged(predictions, self.strata)]

    def _judged(self, predictions: np.ndarray, strata: np.ndarray) -> "Judged":
        rows = np.arange(len(predictions)) if self.seen is None else np.flatnonzero(self.seen)
        return Judged(self.name, self.outcome[rows], predictions[rows], strata[rows], rows)

    def explained(self, predictions: np.ndarray, rows: np.ndarray) -> float:
        """R-squared among ``rows``, averaged over the outcomes."""
        return float(pd.Series([own.explained(rows) for own in self.judged(predictions)]).mean())


@dataclass(frozen=True)
class Judged:
    """Observations with their predictions, the strata whose means they must beat, and the task's row behind each."""

    name: str
    observed: np.ndarray
    predicted: np.ndarray
    strata: np.ndarray
    rows: np.ndarray

    def explained(self, rows: np.ndarray) -> float:
        inside = np.isin(self.rows, rows)

        errors = self.observed - self.predicted
        total, left = ((self._centred(own)[inside] ** 2).sum() for own in (self.observed, errors))
        return float(1 - left / total) if total > 0 else np.nan

    def cluster_error(self, cluster: np.ndarray) -> float:
        """Over the clusters' means within strata. ``cluster`` has a code for each of the task's rows."""
        cell = np.unique(cluster[self.rows] * (self.strata.max(initial=0) + 1) + self.strata, return_inverse=True)[1]
        total, left = (
            ((np.bincount(cell, self._centred(own)) / np.bincount(cell)) ** 2).sum()
            for own in (self.observed, self.observed - self.predicted)
        )
        return float(left / total) if total > 0 else 0.0

    def _centred(self, values: np.ndarray) -> np.ndarray:
        return values - (np.bincount(self.strata, values) / np.maximum(np.bincount(self.strata), 1))[self.strata]


def with_filler(outcome: np.ndarray) -> dict[str, Any]:
    """A `Task`'s ``outcome`` and ``seen``, from outcomes that are NaN where they were lost."""
    seen = ~np.isnan(outcome)
    return {"outcome": np.where(seen, outcome, outcome[seen].min()), "seen": None if seen.all() else seen}


def ordered_features(name: str, codes: np.ndarray, labels: Sequence[str]) -> dict[str, np.ndarray]:
    """A position in time and, for up to two dozen of them, an indicator of each after the first."""
    columns = {name: codes.astype(float)}
    if 2 < len(labels) <= _MAX_INDICATORS:
        columns |= {f"{name}={text}": (codes == code).astype(float) for code, text in enumerate(labels) if code}
    return columns


@dataclass(frozen=True)
class Examples:
    """Training data for a learner that works on a table of features."""

    features: pd.DataFrame
    outcome: Any
    cluster: Labelled


@dataclass(frozen=True)
class Draws:
    """A posterior as arrays, by group and variable, with the names and labels of their dimensions.

    ``about`` says how it was sampled.
    """

    groups: dict[str, dict[str, np.ndarray]]
    coords: dict[str, list]
    dims: dict[str, list[str]]
    about: dict[str, Any] = field(default_factory=dict)

    def container(self) -> Any:
        trace = compat.container(self.groups, self.coords, self.dims)
        trace["posterior"].attrs.update(self.about)
        return trace


@dataclass(frozen=True)
class Diagnostics:
    """How one fit went. A measure that does not apply is NaN; ``trouble`` is empty when all is well.

    ``priors`` names those that the model has.
    """

    sampler: str | None = None
    r_hat: float = np.nan
    ess: float = np.nan
    ess_tail: float = np.nan
    divergences: float = np.nan
    pareto_k: float = np.nan
    trouble: str = ""
    remarks: tuple[str, ...] = ()
    priors: tuple[str, ...] = ()

    @classmethod
    def worst(cls, parts: Sequence["Diagnostics"]) -> "Diagnostics":
        """For a model made of independent parts."""

        def extreme(name: str, pick: Any) -> float:
            return float(pick.reduce([np.nan, *(getattr(part, name) for part in parts)]))

        return cls(
            " and ".join(sorted({part.sampler for part in parts if part.sampler})) or None,
            extreme("r_hat", np.fmax),
            extreme("ess", np.fmin),
            extreme("ess_tail", np.fmin),
            extreme("divergences", np.fmax),
            extreme("pareto_k", np.fmax),
            next((part.trouble for part in parts if part.trouble), ""),
            tuple(r for r in (parts[0].remarks if parts else ()) if all(r in part.remarks for part in parts)),
            tuple(dict.fromkeys(name for part in parts for name in part.priors)),
        )


@dataclass(frozen=True)
class Fit:
    """A model fitted to some rows. ``state`` is the learner's own, and holds no copy of the table."""

    state: Any
    description: str
    diagnostics: Diagnostics = field(default_factory=Diagnostics)


class Learner(ABC):
    """A model bound to a task. Binding checks the arguments; nothing is fitted until `fit`."""

    task: Task

    @abstractmethod
    def fit(self, train: np.ndarray, rng: np.random.Generator) -> Fit:
        """Fit to the rows at positions ``train``, reading no other row's outcome."""

    @abstractmethod
    def predict(self, fit: Fit, rows: np.ndarray, treatment: np.ndarray | None = None) -> np.ndarray:
        """The mean outcome of ``rows``, as members of clusters that the fit has never seen.

        ``treatment`` has a row for each, in place of the task's own. Survival curves add an axis for time.
        """

    def model(self, fit: Fit, train: np.ndarray) -> Any:
        """The fit's ``pm.Model``, if it has a Bayesian part."""
        refuse_pymc(fit.description)

    def posterior(self, fit: Fit, train: np.ndarray) -> Draws:
        """The draws of that model's variables."""
        refuse_pymc(fit.description)


def refuse_pymc(description: str) -> NoReturn:
    raise DataError(f'The nuisance is {description}, which has no PyMC model. Use nuisance="bayes" for one.')
