"""What every analysis's result can do."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError, is_number, show
from bayesnuis.notes import Notes
from bayesnuis.nuisance.sampling.predictive import add_groups
from bayesnuis.results.nuisances import Nuisances, SavedNuisances
from bayesnuis.results.sensitivity import SCALES, Refit, Sensitivity, over_priors, over_splits
from bayesnuis.results.summary import Summary
from bayesnuis.storage.deferred import Deferred
from bayesnuis.storage.files import write_whole
from estimators.core.bands import pointwise_level
from estimators.core.inference import Inference

if TYPE_CHECKING:
    from matplotlib.figure import Figure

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
    _revary: Deferred[Variance]
    _nuisances: Nuisances | SavedNuisances
    _notes: tuple[str, ...]
    _refit: Refit | None = None
    _versions: Mapping[str, str] | None = None  # of a loaded result, those that made it
    seed: int
    _SOURCE: ClassVar[str]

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

    @property
    def data(self) -> pd.DataFrame:
        """The rows and columns analysed, in the input's order and with its index."""
        return self._nuisances.data()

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

    def posterior(
        self,
        nuisance: str | None = None,
        fold: object = 0,
        repeat: int = 0,
        *,
        log_likelihood: bool = False,
        log_prior: bool = False,
        prior_predictive: bool = False,
        posterior_predictive: bool = False,
    ) -> Any:
        """One fold's posterior, in the installed ArviZ's container, with the variables of `model`.

        The flags add the groups that LOO, power-scaling and predictive checks need. After importance sampling there
        is one "chain" of resampled draws, for which R-hat means nothing.
        """
        trace = self._nuisances.posterior(nuisance, fold, repeat).container()
        flags = (log_likelihood, log_prior, prior_predictive, posterior_predictive)
        if any(flags):
            add_groups(trace, self.model(nuisance, fold, repeat), *flags, seed=self.seed)
        return trace

    def model(self, nuisance: str | None = None, fold: object = 0, repeat: int = 0) -> Any:
        """The ``pm.Model`` of the rows outside one fold, ready for ``pm.sample``."""
        return self._nuisances.model(nuisance, fold, repeat)

    def diagnostics(self) -> pd.DataFrame:
        """A row per nuisance and fold: how its sampler did, and how well it predicts.

        NUTS has ``r_hat``, ``ess`` (bulk), ``ess_tail`` and ``divergences``; importance sampling has ``ess`` and
        ``pareto_k``. ``held_out_r2`` is 0 for a model no better than intercepts. ``variance_ratio`` is what adjusting
        bought: the estimates' median variance, relative to no adjustment. ``trouble`` says why a fit is not ``ok``.
        """
        return self._nuisances.diagnostics()

    def plot_diagnostics(self) -> "Figure":
        """Held-out calibration and learned covariate curves; also overlap, and survival against Kaplan-Meier."""
        from bayesnuis.results import check_plots

        return check_plots.panels(self._nuisances.panels())

    def prior_sensitivity(self, scales: Sequence[float] = SCALES, priors: Any = None) -> Sensitivity:
        """Refit on the same folds under other priors, and measure how far the estimates move.

        Parameters
        ----------
        scales : list of numbers
            Factors by which to stretch the priors.
        priors : optional
            By default all priors are stretched together. ``"each"``, or a list of their names, stretches one at a
            time. A dict of named sets of priors tries those, and then ``scales`` only if they are given too. A set may
            also be a whole ``nuisance``, such as another PyMC model.
        """
        return over_priors(self.tidy(), self._refitter(), self._nuisances.prior_names(), scales, priors)

    def split_sensitivity(self, splits: int = 5) -> Sensitivity:
        """Refit on this many other random splits into folds, and measure how far the estimates move."""
        return over_splits(self.tidy(), self._refitter(), splits)

    def report(self, path: str | PathLike, *, sensitivity: Sensitivity | None = None) -> Path:
        """Write one self-contained HTML page, with the result of `prior_sensitivity` if that is given."""
        from bayesnuis.results.report import page

        return write_whole(path, lambda aside: aside.write_text(page(self, sensitivity), encoding="utf-8"))

    def save(self, path: str | PathLike, *, rows: bool = False, posteriors: bool = True) -> Path:
        """Write one file that `bayesnuis.load` restores. It holds no pickle.

        Parameters
        ----------
        rows : bool
            Also store what belongs to single participants: `data`, `predictions`, and their part of the posteriors.
        posteriors : bool
            They are most of the file's size.
        """
        from bayesnuis.storage.archive import store

        return write_whole(path, lambda aside: store(self, aside, rows, posteriors))

    @abstractmethod
    def plot(self) -> "Figure": ...

    def summary(self, level: float = 0.95) -> str:
        """The estimand, design, method, estimates and notes as plain text."""
        return self._summary(read_level(level)).text()

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self._summary(0.95).html()

    def _refitter(self) -> Refit:
        if isinstance(self._nuisances, SavedNuisances):
            raise DataError("A loaded result cannot be refitted, since its table is not saved. Run the analysis again.")
        if self._refit is None:
            raise DataError(
                'This analysis cross-fitted no model. That takes nuisance="bayes" and at least one covariate.'
            )
        return self._refit.changing(small_sample=self.correction)

    def _figures(self) -> dict[str, "Figure"]:
        """Those for the report, by caption."""
        return {"The estimates": self.plot()}

    def _tables(self) -> dict[str, pd.DataFrame]:
        """Further ones for the report, by heading."""
        return {}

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


NUMBER_COLUMNS = ("estimate", "std_error", "df", "conf_low", "conf_high", "p_value")
