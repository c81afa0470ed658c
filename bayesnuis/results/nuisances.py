"""The nuisance fits that a result keeps, given back in the user's terms."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError, choose, listing, show, whole_number
from bayesnuis.nuisance.crossfit import POOR_FIT, CrossFit
from bayesnuis.nuisance.interface import Draws, Fit, Learner
from bayesnuis.results.checks import Panel, panels
from bayesnuis.results.privacy import Redaction
from bayesnuis.storage.deferred import Deferred
from bayesnuis.storage.records import register_record, stored
from bayesnuis.tables.columns import find_label
from bayesnuis.tables.files.options import Findings
from bayesnuis.tables.table import Table

_MEASURES = ["sampler", "r_hat", "ess", "ess_tail", "divergences", "pareto_k"]
_COLUMNS = ["nuisance", "repeat", "fold", *_MEASURES, "held_out_r2", "variance_ratio", "ok", "trouble"]
_NO_MODEL = 'This analysis fitted no Bayesian model. That takes nuisance="bayes" and at least one covariate.'

register_record("draws", Draws)


def variance_ratio(adjusted: np.ndarray, plain: np.ndarray) -> float:
    """The median over estimates, from their standard errors."""
    usable = (plain > 0) & np.isfinite(adjusted)
    return float(np.median((adjusted[usable] / plain[usable]) ** 2)) if usable.any() else np.nan


@dataclass(frozen=True)
class Nuisances:
    """Cross-fitted models by name, all on the same folds.

    ``in_sample`` is the adjustment to show if there are none, and ``gain`` the variance relative to no adjustment.
    """

    table: Table
    fitted: Mapping[str, CrossFit]
    in_sample: np.ndarray | float = np.nan
    gain: Deferred[float] | None = None

    @property
    def analysed(self) -> Table | None:
        return self.table

    @property
    def missing(self) -> str:
        return self.table.missing

    def find(self, nuisance: str | None, fold: object, repeat: int) -> tuple[Learner, Fit, np.ndarray]:
        """One fit with its learner and training rows."""
        name, repeat, place = _locate(list(self.fitted), *self._splits, nuisance, fold, repeat)
        fitted = self.fitted[name]
        return fitted.learner, fitted.fits[repeat][place], fitted.folds.training(repeat, place)

    def place_of(self, fold: object) -> int:
        return _locate(list(self.fitted), *self._splits, None, fold, 0)[2]

    def model(self, nuisance: str | None, fold: object, repeat: int) -> Any:
        learner, fit, train = self.find(nuisance, fold, repeat)
        return learner.model(fit, train)

    def posterior(self, nuisance: str | None, fold: object, repeat: int) -> Draws:
        learner, fit, train = self.find(nuisance, fold, repeat)
        return learner.posterior(fit, train)

    def prior_names(self) -> list[str]:
        fits = [fit for fitted in self.fitted.values() for fits in fitted.fits for fit in fits]
        return list(dict.fromkeys(name for fit in fits for name in fit.diagnostics.priors))

    def data(self) -> pd.DataFrame:
        order = np.argsort(self.table.positions)
        return self.table.frame.iloc[order].set_axis(self.table.index[self.table.positions[order]])

    def predictions(self) -> pd.DataFrame:
        rows = range(len(self.table.positions))
        columns = {"prediction": pd.Series(self.in_sample, rows), "fold": pd.Series(pd.NA, rows, "Int64")}
        for fitted in self.fitted.values():
            labels = pd.Series(fitted.folds.labels[: fitted.folds.of_rows.max() + 1]).convert_dtypes()
            folds = [labels.iloc[codes].reset_index(drop=True) for codes in fitted.folds.of_rows]
            columns |= fitted.learner.task.columns(fitted.predictions.mean(axis=0)) | {"fold": folds[0]}
            for repeat in range(len(folds) if len(folds) > 1 else 0):
                own = fitted.learner.task.columns(fitted.predictions[repeat]) | {"fold": folds[repeat]}
                columns |= {f"{name}_{repeat}": values for name, values in own.items()}
        frame = pd.DataFrame(columns).set_axis(self.table.positions)
        return frame.reindex(range(len(self.table.index))).set_axis(self.table.index)

    def diagnostics(self) -> pd.DataFrame:
        rows, gain = [], np.nan if self.gain is None else self.gain()
        for name, fitted in self.fitted.items():
            poor = fitted.explained() < POOR_FIT
            for repeat, fits in enumerate(fitted.fits):
                for fold, fit in enumerate(fits):
                    held, report = fitted.folds.held_out(repeat, fold), fit.diagnostics
                    explained = fitted.learner.task.explained(fitted.predictions[repeat], held)
                    trouble = report.trouble
                    if not trouble and poor and explained < 0:
                        trouble = "it predicts worse than simple means do"
                    measures = [getattr(report, measure) for measure in _MEASURES]
                    rows.append(
                        (name, repeat, fitted.folds.labels[fold], *measures, explained, gain, not trouble, trouble)
                    )
        return pd.DataFrame(rows, columns=_COLUMNS)

    def panels(self) -> list[list[Panel]]:
        """A row of them for each nuisance."""
        return _require([panels(fitted, Redaction.of(self.table)) for fitted in self.fitted.values()])

    def saved(self, rows: bool, posteriors: bool) -> "SavedNuisances":
        labels, repeats = self._splits
        redaction = Redaction.of(self.table)

        def draws(key: str) -> Draws:
            name, repeat, place = key.split("/")
            found = self.posterior(name, labels[int(place)], int(repeat))
            trained = len(self.find(name, labels[int(place)], int(repeat))[2])
            return found if rows else redaction.draws(_without_people(found, {trained}))

        keys = [
            f"{name}/{repeat}/{place}" for name in self.fitted for repeat, place in np.ndindex(repeats, len(labels))
        ]
        return SavedNuisances(
            list(self.fitted), labels, repeats, self.diagnostics(), self.panels() if self.fitted else [],
            Deferred(draws, tuple(keys)).settled() if posteriors else None,
            {"data": self.data(), "predictions": self.predictions()} if rows else {}, self.missing,
        )  # fmt: skip

    @property
    def _splits(self) -> tuple[list, int]:
        """The folds' labels, and the number of repeats."""
        return next(((own.folds.labels, own.folds.repeats) for own in self.fitted.values()), ([], 0))


@stored("nuisances")
@dataclass(frozen=True)
class SavedNuisances:
    """What a file keeps of `Nuisances`. ``draws`` are keyed by name, repeat and the fold's position."""

    names: list[str]
    folds: list
    repeats: int
    table: pd.DataFrame
    checks: list[list[Panel]]
    draws: Deferred[Draws] | None
    rows: dict[str, pd.DataFrame] = field(default_factory=dict)
    missing: str = ""

    @property
    def analysed(self) -> Table | None:
        """If it was saved with rows. The columns' roles are not kept, so any may be a covariate."""
        if (data := self.rows.get("data")) is None:
            return None
        return Table(data, data.index, np.arange(len(data)), dict.fromkeys(data, "covariates"), {}, Findings())

    def model(self, *_: object) -> NoReturn:
        raise DataError(
            "A loaded result has no pm.Model, which the log likelihood and predictive draws need too. Run the analysis "
            "again for them."
        )

    def posterior(self, nuisance: str | None, fold: object, repeat: int) -> Draws:
        key = "/".join(map(str, _locate(self.names, self.folds, self.repeats, nuisance, fold, repeat)))
        if self.draws is None:
            raise DataError("This result was saved with posteriors=False. Run the analysis again for them.")
        return self.draws(key)

    def prior_names(self) -> list[str]:
        return []

    def data(self) -> pd.DataFrame:
        return self._rows("data")

    def predictions(self) -> pd.DataFrame:
        return self._rows("predictions")

    def diagnostics(self) -> pd.DataFrame:
        return self.table.copy()

    def panels(self) -> list[list[Panel]]:
        return _require(self.checks)

    def saved(self, rows: bool, posteriors: bool) -> "SavedNuisances":
        draws = self.draws if posteriors else None
        if draws is not None and not rows:
            redaction = Redaction.of(self.analysed)
            known = {key: redaction.draws(_without_people(own, set())) for key, own in draws.known.items()}
            draws = Deferred(None, (), known, draws.refused)
        kept = {name: self._rows(name) for name in ("data", "predictions") if rows}
        return SavedNuisances(self.names, self.folds, self.repeats, self.table, self.checks, draws, kept, self.missing)

    def _rows(self, name: str) -> pd.DataFrame:
        if name not in self.rows:
            raise DataError(
                f"This result was saved without participants' rows, so it has no {name}. Save with rows=True."
            )
        return self.rows[name].copy()


def _locate(
    names: Sequence[str], labels: list, repeats: int, nuisance: str | None, fold: object, repeat: int
) -> tuple[str, int, int]:
    """A nuisance's name, the repeat, and the fold's position. ``fold`` is a label; 0 also stands for the first."""
    if not names:
        raise DataError(_NO_MODEL)
    name, place = names[0] if nuisance is None else choose("nuisance", nuisance, names), find_label(fold, labels)
    if place is None and fold != 0:
        raise DataError(f"fold={show(fold)} is not a fold. Choose from {listing(labels)}.")
    if (repeat := whole_number("repeat", repeat, 0)) >= repeats:
        raise DataError(f"repeat={repeat} is not a repeat. Choose from {listing(range(repeats))}.")
    return name, repeat, place or 0


def _require(rows: list[list[Panel]]) -> list[list[Panel]]:
    if not rows:
        raise DataError(_NO_MODEL)
    return rows


def _without_people(draws: Draws, sizes: set[int]) -> Draws:
    """Without the observed data, and any variable with a value for each person or row."""
    observed = draws.groups.get("observed_data", {})
    sizes = sizes | {len(values) for values in observed.values() if np.ndim(values)}
    personal = {
        dim
        for dim, labels in draws.coords.items()
        if dim == "individual" or (len(labels) in sizes and not dim.endswith(("_term", "cluster")))
    }
    kept = {name: dims for name, dims in draws.dims.items() if not personal & set(dims)}
    groups = {
        group: {name: values for name, values in own.items() if name in kept or name not in draws.dims}
        for group, own in draws.groups.items()
        if group != "observed_data"
    }
    return Draws(
        groups, {dim: labels for dim, labels in draws.coords.items() if dim not in personal}, kept, draws.about
    )
