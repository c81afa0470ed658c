"""What an analysis hands to a nuisance model, and what it gets back."""

from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import pandas as pd

from bayesnuis.tables.covariates import Covariates
from bayesnuis.tables.labels import Labelled


@dataclass(frozen=True)
class Task:
    """One outcome to predict, for all rows of the table.

    Attributes
    ----------
    name : str
        The outcome's column.
    cluster, period, person
        Codes with the user's labels. A person is never shared between clusters.
    treatment : DataFrame
        Treatment regressors, centred over the randomisation; the first is treated-or-not. A model may
        train on them, and must predict with them at zero.
    """

    name: str
    outcome: np.ndarray
    covariates: Covariates
    cluster: Labelled
    period: Labelled
    person: Labelled | None
    treatment: pd.DataFrame


@dataclass(frozen=True)
class Diagnostics:
    """How one fit went. A measure that does not apply is NaN; ``trouble`` is empty when all is well."""

    sampler: str | None = None
    r_hat: float = np.nan
    ess: float = np.nan
    divergences: float = np.nan
    pareto_k: float = np.nan
    trouble: str = ""
    remarks: tuple[str, ...] = ()


@dataclass(frozen=True)
class Fit:
    """A model fitted to some rows. ``state`` is the learner's own, and holds no copy of the table."""

    state: Any
    description: str
    diagnostics: Diagnostics = field(default_factory=Diagnostics)


class Learner(Protocol):
    """A model bound to a task. Binding checks the arguments; nothing is fitted until `fit`."""

    def fit(self, train: np.ndarray, rng: np.random.Generator) -> Fit:
        """Fit to the rows at positions ``train``, reading no other row's outcome."""

    def predict(self, fit: Fit, rows: np.ndarray) -> np.ndarray:
        """The mean outcome of ``rows``, as members of clusters that the fit has never seen."""

    def model(self, fit: Fit, train: np.ndarray) -> Any:
        """The fit's ``pm.Model``."""

    def posterior(self, fit: Fit, train: np.ndarray) -> Any:
        """The fit's draws, in ArviZ's container."""
