"""The nuisance fits that a result keeps, given back in the user's terms."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError, choose, listing, show, whole_number
from bayesnuis.nuisance.crossfit import CrossFit
from bayesnuis.nuisance.interface import Fit, Learner
from bayesnuis.tables.table import Table, find_label

_COLUMNS = ["nuisance", "repeat", "fold", "sampler", "r_hat", "ess", "divergences", "pareto_k", "held_out_r2", "ok"]


@dataclass(frozen=True)
class Nuisances:
    """Cross-fitted models by name, all on the same folds. ``in_sample`` is the adjustment to show if there are none."""

    table: Table
    fitted: Mapping[str, CrossFit]
    in_sample: np.ndarray | float = np.nan

    def find(self, nuisance: str | None, fold: object, repeat: int) -> tuple[Learner, Fit, np.ndarray]:
        """One fit with its learner and training rows. ``fold`` is a label; 0 also stands for the first."""
        if not self.fitted:
            raise DataError(
                'This analysis fitted no Bayesian model. That takes nuisance="bayes" and at least one covariate.'
            )
        names = list(self.fitted)
        fitted = self.fitted[names[0] if nuisance is None else choose("nuisance", nuisance, names)]
        place = find_label(fold, fitted.folds.labels)
        if place is None and fold != 0:
            raise DataError(f"fold={show(fold)} is not a fold. Choose from {listing(fitted.folds.labels)}.")
        if (repeat := whole_number("repeat", repeat, 0)) >= fitted.folds.repeats:
            raise DataError(f"repeat={repeat} is not a repeat. Choose from {listing(range(fitted.folds.repeats))}.")
        return fitted.learner, fitted.fits[repeat][place or 0], fitted.folds.training(repeat, place or 0)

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
        rows = []
        for name, fitted in self.fitted.items():
            for repeat, fits in enumerate(fitted.fits):
                for fold, fit in enumerate(fits):
                    held, report = fitted.folds.held_out(repeat, fold), fit.diagnostics
                    measures = (report.sampler, report.r_hat, report.ess, report.divergences, report.pareto_k)
                    explained = fitted.learner.task.explained(fitted.predictions[repeat], held)
                    rows.append((name, repeat, fitted.folds.labels[fold], *measures, explained, not report.trouble))
        return pd.DataFrame(rows, columns=_COLUMNS)
