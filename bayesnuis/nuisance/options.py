"""The keywords that every cross-fitted analysis shares."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError, listing, show, whole_number
from bayesnuis.notes import Notes
from bayesnuis.nuisance.crossfit import POOR_FIT, CrossFit, cross_fit
from bayesnuis.nuisance.interface import Learner
from bayesnuis.tables.folds import Folds, given_folds, random_folds
from bayesnuis.tables.labels import Labelled

WORSE_THAN_MEANS = "predicts held-out data worse than simple means do"
_FAR_OFF = 1.0  # outcome SDs
RANDOMISED = (
    'The estimates are still valid, but weaker priors, fewer covariates or nuisance="none" may be more precise.'
)


@dataclass(frozen=True)
class Options:
    """Checked values of ``folds``, ``repeats``, ``seed``, ``n_jobs`` and ``progress``."""

    folds: int | str
    repeats: int
    seed: int
    n_jobs: int
    progress: bool | str

    @classmethod
    def read(cls, folds: object, repeats: object, seed: object, n_jobs: object, progress: object) -> "Options":
        if n_jobs == 0:
            raise DataError("n_jobs=0 starts no workers. Give their number, or -1 for one per core.")
        return cls(
            folds if isinstance(folds, str) else whole_number("folds", folds, 1),
            whole_number("repeats", repeats, 1),
            whole_number("seed", seed, 0),
            whole_number("n_jobs", n_jobs, -1),
            read_progress(progress),
        )

    @property
    def fold_column(self) -> str | None:
        return self.folds if isinstance(self.folds, str) else None

    def make_folds(
        self, frame: pd.DataFrame, cluster: Labelled, strata: np.ndarray, stratum: str | None, notes: Notes
    ) -> Folds:
        if isinstance(self.folds, str):
            return given_folds(frame[self.folds], cluster, strata, stratum, self.repeats, notes)
        return random_folds(cluster, strata, self.folds, self.repeats, self.seed, notes)

    def folds_in_strata(
        self,
        frame: pd.DataFrame,
        cluster: Labelled,
        stratum: np.ndarray,
        small: np.ndarray,
        arm: np.ndarray,
        notes: Notes,
    ) -> Folds:
        """Random folds, balanced by ``arm`` within strata. The clusters marked ``small`` stay with their stratum."""
        unit = np.where(small, len(small) + stratum, np.arange(len(small)))
        if len(np.unique(unit)) < int(self.folds):  # too few to keep together
            small, unit = np.zeros_like(small), np.arange(len(small))
        _, first, unit = np.unique(unit, return_index=True, return_inverse=True)
        kind = np.where(small, -1, stratum * (arm.max() + 1) + arm)[first]
        units = Labelled(cluster.name, unit[cluster.codes], pd.RangeIndex(len(first)))
        return self.make_folds(frame, units, kind, None, notes)

    def describe(self, folds: Folds) -> str:
        """How the models were fitted, for the summary."""
        count = folds.of_rows.max() + 1
        how = "fitted in sample" if count == 1 else f"cross-fitted in {count} folds of {folds.units}"
        splits = f", averaged over {self.repeats} splits" if self.repeats > 1 else ""
        return f"{how}{splits} (seed {self.seed})"

    def cross_fit(self, learner: Learner, folds: Folds, notes: Notes, remedy: str = RANDOMISED) -> CrossFit:
        """Run the loop, and pass on what its fits have to say."""
        if learner.task.seen is not None:
            folds = replace(folds, usable=learner.task.seen & folds.usable)
        fitted = cross_fit(learner, folds, self.seed, self.n_jobs, self.progress)
        reports = [
            (label, fit.diagnostics) for fits in fitted.fits for label, fit in zip(folds.labels, fits, strict=True)
        ]
        for remark in reports[0][1].remarks:
            if all(remark in report.remarks for _, report in reports):
                notes.remark(remark)
        troubled = [(label, report.trouble) for label, report in reports if report.trouble]
        if troubled:
            notes.warn(
                f"The {learner.task.role} model had trouble in fold "
                f"{listing(dict.fromkeys(label for label, _ in troubled))}: {troubled[0][1]}. See diagnostics()."
            )
        if (explained := fitted.explained()) < POOR_FIT:
            notes.warn(f"The {learner.task.role} model {WORSE_THAN_MEANS} (R-squared {explained:.2f}). {remedy}")
        elif abs(error := fitted.miscalibration()) > _FAR_OFF:
            notes.warn(
                f"The {learner.task.role} model {WORSE_THAN_MEANS}: it is too "
                f"{'high' if error > 0 else 'low'} by {abs(error):.1f} outcome SDs, as when a prior is far from the "
                f"data. {remedy}"
            )
        return fitted


def require_both_arms(folds: Folds, treated: np.ndarray, argument: int | str, remedy: str) -> None:
    for repeat, fold in np.ndindex(folds.repeats, len(folds.labels)):
        if len(np.unique(treated[folds.training(repeat, fold)])) < 2:
            raise DataError(
                f"With folds={show(argument)}, those outside fold {show(folds.labels[fold])} do not include both "
                f"treated and untreated people, so its model has no comparison to learn from. {remedy}"
            )


def read_progress(progress: object) -> bool | str:
    if isinstance(progress, bool) or (isinstance(progress, str) and progress == "auto"):
        return progress
    raise DataError(f'progress={show(progress)} is not available. Choose from "auto", True, False.')
