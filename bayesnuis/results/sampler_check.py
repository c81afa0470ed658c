"""Refitting the Bayesian nuisances with ``pm.sample``, to see whether our own sampler agrees on these data."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError
from bayesnuis.notes import Notes
from bayesnuis.nuisance.crossfit import CrossFit, fit_and_predict
from bayesnuis.nuisance.interface import Diagnostics
from bayesnuis.nuisance.learners.regression import CHECKING
from bayesnuis.nuisance.model.settings import read_sample
from bayesnuis.results.nuisances import Nuisances
from bayesnuis.results.sensitivity import SMALL, Refit
from bayesnuis.work import holding

CLOSE = 0.05  # in outcome SDs
COLUMNS = ["nuisance", "fold", "gap", "r_hat", "ess", "divergences", "shift", "ok", "trouble"]


def check_sampler(
    fitted: pd.DataFrame, nuisances: Nuisances, refit: Refit, fold: object, sample: object
) -> pd.DataFrame:
    """``fitted`` is the result's own ``tidy()``. With several repeats, the rows are those of the first."""
    options, progress = read_sample({} if sample is None else sample), refit.arguments.get("progress", "auto")
    ours, rows, shift = _checkable(nuisances.fitted), [], np.nan
    if isinstance(fold, str) and fold == "all":
        with holding(CHECKING, options):
            again = refit.changing(n_jobs=1)(progress)  # workers would not know that this is a check
        shifts = (again.tidy()["estimate"] - fitted["estimate"]) / fitted["std_error"].where(fitted["std_error"] > 0)
        shift = max(shifts.dropna(), key=abs, default=np.nan)
        for name, own in ours.items():
            theirs = again._nuisances.fitted[name]
            for place, fit in enumerate(theirs.fits[0]):
                predictions = theirs.predictions[0, own.folds.held_out(0, place)]
                rows.append(_row(name, own, place, fit.diagnostics, predictions, shift))
    else:
        place, seed = nuisances.place_of(fold), int(refit.arguments.get("seed", 0))
        for name, own in ours.items():
            with holding(CHECKING, options):
                fit, predictions = fit_and_predict(own.learner, own.folds, 0, place, seed, progress)
            rows.append(_row(name, own, place, fit.diagnostics, predictions, shift))

    table = pd.DataFrame(rows, columns=COLUMNS)
    if not table["ok"].all():
        Notes().warn(verdict(table))
    return table


def verdict(table: pd.DataFrame) -> str:
    if not table["ok"].all():
        first = table[~table["ok"]].iloc[0]
        where = f"the {first['nuisance']} model in fold {first['fold']}"
        return f"The sampler check failed for {where}: {first['trouble']}."
    text = f"Refitted by pm.sample, the predictions differ by at most {table['gap'].max():.3f} outcome SDs"
    shift = table["shift"].abs().max()
    return text + ("." if np.isnan(shift) else f", and the estimates by at most {shift:.3f} standard errors.")


def _checkable(fitted: Mapping[str, CrossFit]) -> dict[str, CrossFit]:
    """Those that our own samplers fitted."""
    ours = {
        name: own
        for name, own in fitted.items()
        if any(fit.diagnostics.priors and fit.diagnostics.sampler != "pymc" for fit in own.fits[0])
    }
    if not ours:
        raise DataError(
            'No model here was fitted by our own samplers, so there is nothing to check. That takes nuisance="bayes". '
            "For a model that PyMC sampled, see diagnostics()."
        )
    return ours


def _row(name: str, fitted: CrossFit, place: int, found: Diagnostics, predictions: np.ndarray, shift: float) -> tuple:
    gap, trouble = _gap(fitted, place, predictions), found.trouble
    if not trouble and gap > CLOSE:
        trouble = f'the predictions differ by {gap:.2f} outcome SDs; use bn.Bayes(sampler="pymc")'
    if not trouble and abs(shift) > SMALL:
        trouble = f'an estimate moves by {abs(shift):.2f} standard errors; use bn.Bayes(sampler="pymc")'
    return name, fitted.folds.labels[place], gap, found.r_hat, found.ess, found.divergences, shift, not trouble, trouble


def _gap(fitted: CrossFit, place: int, predictions: np.ndarray) -> float:
    """The root mean square difference over the held-out rows, in SDs of the outcome; with several, the largest."""
    held, theirs, gaps = fitted.folds.held_out(0, place), fitted.predictions[0].copy(), [0.0]
    theirs[held] = predictions
    for ours, other in zip(*map(fitted.learner.task.judged, (fitted.predictions[0], theirs)), strict=True):
        inside = np.isin(ours.rows, held)
        if inside.any() and np.ptp(ours.observed) > 0:
            gaps.append(np.sqrt(np.mean((other.predicted - ours.predicted)[inside] ** 2)) / ours.observed.std())
    return float(max(gaps))
