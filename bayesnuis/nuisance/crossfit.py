"""The cross-fitting loop: every row is predicted by a fit that never saw its cluster."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import numpy as np

from bayesnuis.errors import BayesnuisError, BayesnuisWarning, FitError, show
from bayesnuis.nuisance.guards import seeded_globals
from bayesnuis.nuisance.interface import Fit, Judged, Learner
from bayesnuis.tables.folds import Folds
from bayesnuis.work import one_thread, showing, spread

POOR_FIT = -0.1  # held-out R-squared
_REMEDY = "Check the covariates, or choose a simpler model."


@dataclass(frozen=True)
class CrossFit:
    """The fits of one nuisance, indexed by repeat and fold, and their held-out predictions.

    ``predictions`` has shape (repeats, rows, ...).
    """

    learner: Learner
    folds: Folds
    fits: tuple[tuple[Fit, ...], ...]
    predictions: np.ndarray

    def explained(self) -> float:
        """Held-out R-squared over all rows."""
        return self.learner.task.explained(self.predictions.mean(axis=0), np.arange(self.predictions.shape[1]))

    def miscalibration(self) -> float:
        """The mean held-out prediction less the mean outcome, in outcome SDs; with several outcomes, the largest."""
        judged = [own for own in self._judged() if len(own.observed) and np.ptp(own.observed) > 0]
        return max(((own.predicted - own.observed).mean() / own.observed.std() for own in judged), key=abs, default=0)

    def cluster_error(self) -> float:
        """The variance of held-out clusters' mean errors, over that with no adjustment; the largest, likewise."""
        return max((own.cluster_error(self.learner.task.cluster.codes) for own in self._judged()), default=0)

    def _judged(self) -> list[Judged]:
        return self.learner.task.judged(self.predictions.mean(axis=0))

    def describe(self) -> str:
        return " or ".join(dict.fromkeys(fit.description for fits in self.fits for fit in fits))


def cross_fit(learner: Learner, folds: Folds, seed: int, n_jobs: int = 1, progress: bool | str = False) -> CrossFit:
    """Fit once per fold and repeat. Each fit has its own random stream, so ``n_jobs`` changes nothing."""
    count = len(folds.labels)
    jobs = [(repeat, fold) for repeat in range(folds.repeats) for fold in range(count)]
    inner = progress if n_jobs == 1 else False  # workers' bars would collide
    tasks = [partial(fit_and_predict, learner, folds, repeat, fold, seed, inner) for repeat, fold in jobs]
    predictions, fits = np.empty(0), list[Fit]()
    tracked = spread(tasks, n_jobs, f"Fitting the {learner.task.role} model", progress)
    for (fit, values), (repeat, fold) in zip(tracked, jobs, strict=True):
        if not fits:
            predictions = np.empty((*folds.of_rows.shape, *values.shape[1:]))
        predictions[repeat, folds.held_out(repeat, fold)] = values
        fits.append(fit)
    by_repeat = tuple(tuple(fits[first : first + count]) for first in range(0, len(fits), count))
    return CrossFit(learner, folds, by_repeat, predictions)


@contextmanager
def failing_as(where: str) -> Iterator[None]:
    """A user's estimator may raise anything."""
    try:
        yield
    except (BayesnuisError, BayesnuisWarning):  # a warning is raised if the user asked for that
        raise
    except Exception as error:
        raise FitError(f"{where} ({type(error).__name__}: {error}). {_REMEDY}") from error


def fit_and_predict(
    learner: Learner, folds: Folds, repeat: int, fold: int, seed: int, progress: bool | str
) -> tuple[Fit, np.ndarray]:
    where = f"The {learner.task.role} model failed in fold {show(folds.labels[fold])}"
    # Threads would change the order of sums, and with it the last digits of every draw.
    with failing_as(where), one_thread(), seeded_globals([seed, 2, repeat, fold]), showing(progress):
        fit = learner.fit(folds.training(repeat, fold), np.random.default_rng([seed, 1, repeat, fold]))
        values = learner.predict(fit, folds.held_out(repeat, fold))
    if not np.isfinite(values).all():
        raise FitError(f"{where}: some of its predictions are missing or infinite. {_REMEDY}")
    return fit, values
