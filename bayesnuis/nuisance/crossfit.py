"""The cross-fitting loop: every row is predicted by a fit that never saw its cluster."""

from dataclasses import dataclass

import numpy as np
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

from bayesnuis.errors import BayesnuisError, FitError, show
from bayesnuis.nuisance.interface import Fit, Learner
from bayesnuis.progress import track
from bayesnuis.tables.folds import Folds


@dataclass(frozen=True)
class CrossFit:
    """The fits of one nuisance, indexed by repeat and fold, and their held-out predictions.

    ``predictions`` has shape (repeats, rows).
    """

    learner: Learner
    folds: Folds
    fits: tuple[tuple[Fit, ...], ...]
    predictions: np.ndarray


def cross_fit(learner: Learner, folds: Folds, seed: int, n_jobs: int = 1, progress: bool | str = False) -> CrossFit:
    """Fit once per fold and repeat. Each fit has its own random stream, so ``n_jobs`` changes nothing."""
    count = len(folds.labels)
    jobs = [(repeat, fold) for repeat in range(folds.repeats) for fold in range(count)]
    results = Parallel(n_jobs=n_jobs, return_as="generator")(
        delayed(_fit_and_predict)(learner, folds, repeat, fold, seed) for repeat, fold in jobs
    )
    predictions = np.empty(folds.of_rows.shape)
    fits = []
    for (fit, values), (repeat, fold) in zip(track(results, len(jobs), "Fitting folds", progress), jobs, strict=True):
        predictions[repeat, folds.held_out(repeat, fold)] = values
        fits.append(fit)
    by_repeat = tuple(tuple(fits[first : first + count]) for first in range(0, len(fits), count))
    return CrossFit(learner, folds, by_repeat, predictions)


def _fit_and_predict(learner: Learner, folds: Folds, repeat: int, fold: int, seed: int) -> tuple[Fit, np.ndarray]:
    where = f"The nuisance model failed in fold {show(folds.labels[fold])}"
    remedy = 'Check the model and the covariates, or use nuisance="linear".'
    try:
        # Threads would change the order of sums, and with it the last digits of every draw.
        with threadpool_limits(limits=1):
            fit = learner.fit(folds.training(repeat, fold), np.random.default_rng([seed, 1, repeat, fold]))
            values = learner.predict(fit, folds.held_out(repeat, fold))
    except BayesnuisError:
        raise
    except Exception as error:  # a user's estimator may raise anything
        raise FitError(f"{where} ({type(error).__name__}: {error}). {remedy}") from error
    if not np.isfinite(values).all():
        raise FitError(f"{where}: some of its predictions are missing or infinite. {remedy}")
    return fit, values
