"""What every analysis's result can do."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError, show
from bayesnuis.notes import Notes
from bayesnuis.results.nuisances import Nuisances
from bayesnuis.results.summary import Summary
from bayesnuis.tables.periods import is_number
from estimators.core.bands import pointwise_level
from estimators.core.inference import Inference

_CORRECTIONS = {
    "jackknife": "Delete-one-cluster jackknife",
    "mancl_derouen": "Cluster sandwich with the Mancl-DeRouen correction",
    "kauermann_carroll": "Cluster sandwich with the Kauermann-Carroll correction",
    "cr2": "Cluster sandwich with the CR2 correction",
    "df": "Cluster sandwich with a degrees-of-freedom correction",
    "none": "Cluster sandwich with no small-sample correction",
}


@dataclass(frozen=True)
class Variance:
    """Inference under one correction, a sentence that describes it, and its own warnings."""

    inference: Inference
    correction: str
    description: str
    caveats: tuple[str, ...]

    @classmethod
    def of(
        cls, inference: Inference, correction: str, asked: str, caveats: tuple[str, ...], qif: bool = False
    ) -> "Variance":
        text, df = _CORRECTIONS[correction], inference.df.min()
        if qif and correction in ("mancl_derouen", "kauermann_carroll"):
            text += " in Westgate's form for QIF"
        if asked == "auto" and correction != "jackknife":
            text += " (the jackknife is too costly at this size)"
        quantiles = "normal quantiles" if np.isinf(df) else f"t distribution with {df:,.0f} degrees of freedom"
        return cls(inference, correction, f"{text}; {quantiles}.", caveats)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Result(ABC):
    """A finished analysis. It prints as a summary, in a terminal and in a notebook."""

    _variance: Variance
    _revary: Callable[[str], Variance]
    _nuisances: Nuisances
    _notes: tuple[str, ...]
    seed: int

    def __post_init__(self) -> None:
        for caveat in self._variance.caveats:
            Notes().warn(caveat)

    @property
    def notes(self) -> tuple[str, ...]:
        """Every warning raised, and remarks on what was left out."""
        return self._notes + self._variance.caveats

    @property
    def correction(self) -> str:
        """The small-sample correction in force."""
        return self._variance.correction

    @property
    def predictions(self) -> pd.DataFrame:
        """Each row's held-out ``prediction`` and its ``fold``, indexed like the input.

        Rows that were left out are missing. With several repeats, ``prediction`` is their mean and
        ``fold`` the first's; ``prediction_0``, ``fold_0`` and so on give each. An adjustment that is not
        cross-fitted has no folds.
        """
        return self._nuisances.predictions()

    def tidy(self, level: float = 0.95, simultaneous: bool = False) -> pd.DataFrame:
        """The estimates, a row each.

        With ``simultaneous``, the limits hold for all rows together. P-values are always pointwise.
        """
        keys, inference = self._rows()
        level = read_level(level)
        if simultaneous:
            level = pointwise_level(inference, level, self.seed)
        return pd.concat([keys, self._numbers(inference, level)], axis="columns")

    def with_correction(self, name: str) -> Self:
        """The same estimates with another ``small_sample`` correction. No nuisance model is refitted."""
        return replace(self, _variance=self._revary(name))

    def posterior(self, nuisance: str | None = None, fold: object = 0, repeat: int = 0) -> Any:
        """One fold's posterior, in the installed ArviZ's container, with the variables of `model`.

        After importance sampling there is one "chain" of resampled draws, for which R-hat means nothing.
        """
        learner, fit, train = self._nuisances.find(nuisance, fold, repeat)
        return learner.posterior(fit, train)

    def model(self, nuisance: str | None = None, fold: object = 0, repeat: int = 0) -> Any:
        """The ``pm.Model`` of the clusters outside one fold, ready for ``pm.sample``."""
        learner, fit, train = self._nuisances.find(nuisance, fold, repeat)
        return learner.model(fit, train)

    def diagnostics(self) -> pd.DataFrame:
        """A row per nuisance and fold: how its sampler did, and its held-out R-squared."""
        return self._nuisances.diagnostics()

    def summary(self, level: float = 0.95) -> str:
        """The estimand, design, method, estimates and notes as plain text."""
        return self._summary(read_level(level)).text()

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self._summary(0.95).html()

    def _numbers(self, inference: Inference, level: float) -> pd.DataFrame:
        return number_columns(inference, read_level(level))

    @abstractmethod
    def _rows(self) -> tuple[pd.DataFrame, Inference]:
        """The ``term`` and key columns of `tidy`, and inference for those rows."""

    @abstractmethod
    def _summary(self, level: float) -> Summary: ...


def number_columns(inference: Inference, level: float | np.ndarray, link: str = "identity") -> pd.DataFrame:
    """The number columns of `tidy`. Limits and p-values are formed on the scale of ``link``."""
    low, high = inference.interval(level, link)
    columns = {"estimate": inference.estimate, "std_error": inference.std_error, "df": inference.df}
    return pd.DataFrame(columns | {"conf_low": low, "conf_high": high, "p_value": inference.on_scale(link).p_value()})


def read_level(level: Any) -> float:
    if not is_number(level) or not 0 < level < 1:
        raise DataError(f"level={show(level)} must lie between 0 and 1. For 95% intervals, pass 0.95.")
    return float(level)
