"""A LAGO fit beside its rows: means by centre and arm, and residuals. A saved result has none of it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesnuis.methods.lago.equations import package_fit
from bayesnuis.methods.lago.table import StagedTrial
from bayesnuis.notes import Notes
from bayesnuis.work import one_thread
from estimators.core.links import CANONICAL
from estimators.lago.model import Fit


@dataclass(frozen=True)
class Observed:
    """``trial`` is the ``whole`` less any centres that were left out of the ``fit``."""

    whole: StagedTrial
    trial: StagedTrial
    fit: Fit
    link: str

    def center_means(self, covariates: bool) -> pd.DataFrame:
        whole = self.whole
        keys, first, group = np.unique(
            np.column_stack([whole.center.codes, whole.stage.codes, whole.in_arm]),
            return_index=True,
            return_inverse=True,
            axis=0,
        )
        group, fitted = group.ravel(), whole.outcome.copy()  # a centre left out has the one outcome throughout
        was_fitted = whole.center.labels.isin(self.trial.center.labels)[whole.center.codes]
        fitted[was_fitted] -= self._fit(covariates).residuals
        people = np.bincount(group, whole.trials)
        table = pd.DataFrame(
            {
                "center": whole.center.labels[keys[:, 0]],
                "stage": whole.stage.labels[keys[:, 1]],
                "arm": np.where(whole.in_arm[first], "treated", "control"),
                "people": people.round().astype(int),
                "observed": np.bincount(group, whole.outcome) / people,
                "fitted": np.bincount(group, fitted) / people,
            }
        )
        delivered = np.column_stack([np.bincount(group, whole.trials * own) / people for own in whole.packages.T])
        return pd.concat([table, pd.DataFrame(delivered, columns=list(whole.components))], axis="columns")

    def residuals(self, family: str, covariates: bool) -> tuple[np.ndarray, np.ndarray]:
        """Each row's fitted mean, and its Pearson residual."""
        trial, residuals = self.trial, self._fit(covariates).residuals
        fitted = (trial.outcome - residuals) / trial.trials
        variance = trial.trials * CANONICAL[family].slope(fitted)
        return fitted, residuals / np.sqrt(np.where(variance > 0, variance, np.nan))

    def _fit(self, covariates: bool) -> Fit:
        if covariates:
            return self.fit
        terms = self.fit.design.values[:, : len(self.trial.terms)]
        with one_thread():
            return package_fit(self.trial, terms, self.link, self.trial.term_names, Notes())
