"""From held-out nuisance fits to each cluster's contribution, for every policy."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import logit

from bayesnuis.errors import FitError
from bayesnuis.methods.interference.policies import Family
from bayesnuis.methods.interference.propensity import PropensityLearner
from bayesnuis.methods.interference.table import Cohort
from bayesnuis.notes import Notes
from bayesnuis.nuisance.crossfit import CrossFit, failing_as
from bayesnuis.nuisance.levels import REFERENCE_ROWS, thinned
from bayesnuis.survival.held_out import AREA_KNOTS, HeldOut
from bayesnuis.work import track
from estimators.interference.allocation import FactualLaw, conditional_log_odds
from estimators.interference.risks import Contributions, contributions, person_weights

_ENTRIES = 2**21  # in the largest array of one step
_SHARES = 21  # in larger clusters the outcome model is interpolated between this many shares treated


@dataclass(frozen=True)
class Sums:
    """Averages over the repeated splits.

    Attributes
    ----------
    parts : Contributions, of shape (clusters, policy values, 3, columns)
        The columns are the times and then their restricted means, or the one uncensored outcome.
    weighted : ndarray
        The weighted outcomes, which are the residuals when there is no outcome model.
    spread : ndarray of shape (clusters, 2)
        From `FactualLaw.spread_of_totals`.
    floored : float
        People whose chance of being uncensored met the floor while they were followed.
    """

    parts: Contributions
    weighted: np.ndarray
    spread: np.ndarray
    floored: float


def policy_sums(
    cohort: Cohort,
    families: Sequence[Family],
    fitted: Mapping[str, CrossFit],
    floor: float,
    progress: bool | str,
    notes: Notes,
) -> Sums:
    settings = [(family, value) for family in families for value in family.values]
    columns = 1 if cohort.failed is None else 2 * len(cohort.times)
    shape = (len(cohort.sizes), len(settings), 3, columns)
    predicted, residual, weight = np.zeros(shape), np.zeros(shape), np.zeros((*shape[:3], 1))
    weighted, spread, floored = np.zeros(shape), np.zeros((shape[0], 2)), 0.0
    repeats, batches = next(iter(fitted.values())).folds.repeats, list(_batches(cohort, columns))
    for split in (Split(cohort, fitted, repeat) for repeat in range(repeats)):
        outcomes, count = split.outcomes(floor)
        floored += count / repeats
        for clusters, rows in track(batches, len(batches), "Summing over allocations", progress):
            factual, treated = split.factual(rows), cohort.treated[rows]
            log_factual, (coarse, expand) = factual.log_probability(treated), split.risks(rows)
            spread[clusters] += factual.spread_of_totals(treated) / repeats
            for block in _blocks(columns, 8 * _ENTRIES // (2 * rows.size * rows.shape[1])):
                risks = coarse[..., block] if expand is None else expand @ coarse[..., block]
                for place, (family, value) in enumerate(settings):
                    with np.errstate(over="ignore", invalid="ignore"):
                        terms = family.terms(value, cohort, rows, factual, notes)
                        own = contributions(terms, log_factual, treated, risks, outcomes[:, block][rows])
                        alone = person_weights(terms, log_factual, treated) @ outcomes[:, block][rows]
                    weighted[clusters, place, :, block] += alone / repeats
                    predicted[clusters, place, :, block] += own.predicted / repeats
                    residual[clusters, place, :, block] += own.residual / repeats
                    if block.start == 0:  # the weights are the same at every time
                        weight[clusters, place] += own.weight[..., :1] / repeats
    if not (np.abs(predicted) + np.abs(residual) + weight < 1e70).all():
        raise FitError(
            "The propensity model makes some cluster's treatments all but impossible, so its weight overflows. "
            "Check the propensity, and look for a covariate that decides treatment."
        )
    return Sums(Contributions(predicted, residual, np.broadcast_to(weight, shape)), weighted, spread, floored)


def _blocks(count: int, size: int) -> list[slice]:
    return [slice(first, first + max(size, 1)) for first in range(0, count, max(size, 1))]


def _batches(cohort: Cohort, columns: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Clusters of one size, with their rows."""
    for size in np.unique(cohort.sizes):
        clusters = np.flatnonzero(cohort.sizes == size)
        entries = 2 * size * max(size * columns, min(size, _SHARES) * (columns + 2 * AREA_KNOTS))
        for block in _blocks(len(clusters), _ENTRIES // entries):
            yield clusters[block], cohort.starts[clusters[block], None] + np.arange(size)


class Split:
    """One repeat's fits, each applied to the people that it has not seen."""

    def __init__(self, cohort: Cohort, fitted: Mapping[str, CrossFit], repeat: int) -> None:
        self._cohort, self._fitted, self._repeat = cohort, fitted, repeat
        self._outcome = fitted["outcome" if cohort.failed is None else "survival"]
        self._fold = self._outcome.folds.of_rows[repeat]
        self._curves = None if cohort.events is None else HeldOut(cohort.events.people, cohort.times, fitted, repeat)

    def factual(self, rows: np.ndarray) -> FactualLaw:
        eta, sigma = self._log_odds
        return FactualLaw(eta[rows], sigma[rows[:, 0]])

    def risks(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Predictions by own treatment and share, and the matrix that takes shares to each number of others."""
        size = rows.shape[1]
        shares = np.linspace(0, 1, min(size, _SHARES))
        settings = np.stack(np.meshgrid([0.0, 1.0], shares, indexing="ij"), axis=-1).reshape(-1, 2)
        result = self.held_out(rows.ravel(), settings)
        expand = None if size <= _SHARES else CubicSpline(shares, np.eye(_SHARES))(np.linspace(0, 1, size))
        return result.reshape(*rows.shape, 2, len(shares), -1), expand

    def held_out(self, rows: np.ndarray, settings: np.ndarray) -> np.ndarray:
        """Of shape (rows, settings, columns). A setting is own treatment and the share of others treated."""
        result = np.empty(0)
        for fold in np.unique(self._fold[rows]):
            inside = self._fold[rows] == fold
            values = self._under(fold, rows[inside], settings)
            result = result if result.size else np.empty((len(rows), *values.shape[1:]))
            result[inside] = values
        return result

    def levelled(self, settings: np.ndarray) -> np.ndarray:
        """`held_out` for everyone, with every fold's fit moved to the same mean under each setting."""
        everyone = np.arange(len(self._fold))
        reference = thinned(everyone, REFERENCE_ROWS)
        levels = np.array([self._under(fold, reference, settings).mean(axis=0) for fold in np.unique(self._fold)])
        return self.held_out(everyone, settings) - (levels - levels.mean(axis=0))[self._fold]

    def _under(self, fold: int, rows: np.ndarray, settings: np.ndarray) -> np.ndarray:
        with failing_as("The outcome model failed under another allocation"):
            return self._predict(fold, rows, np.broadcast_to(settings, (len(rows), *settings.shape)))

    def outcomes(self, floor: float) -> tuple[np.ndarray, int]:
        """Each person's outcomes or their stand-ins, and how many people the censoring floor touches."""
        cohort = self._cohort
        if self._curves is None:
            return cohort.outcome[:, None], 0
        result, floored = np.empty((len(cohort.outcome), 2 * len(cohort.times))), 0
        for _, rows, scores, count in self._curves.scores(floor):
            result[rows], floored = scores, floored + count
        return result, floored

    @cached_property
    def _log_odds(self) -> tuple[np.ndarray, np.ndarray]:
        """Each person's log odds of treatment at a zero intercept, and the intercept's standard deviation."""
        eta, sigma = np.zeros((2, len(self._fold)))
        if self._cohort.known is not None:
            return logit(self._cohort.known), sigma
        fitted = self._fitted["propensity"]
        assert isinstance(fitted.learner, PropensityLearner)
        for fold, fit in enumerate(fitted.fits[self._repeat]):
            held, spread = self._fold == fold, fitted.learner.sigma(fit)
            eta[held], sigma[held] = conditional_log_odds(fitted.predictions[self._repeat, held], spread), spread
        return eta, sigma

    def _predict(self, fold: int, rows: np.ndarray, treatment: np.ndarray) -> np.ndarray:
        if self._curves is not None:
            return self._curves.predicted(fold, rows, treatment)
        fit, count = self._outcome.fits[self._repeat][fold], treatment.shape[1]
        values = self._outcome.learner.predict(fit, rows.repeat(count), treatment.reshape(-1, 2))
        return values.reshape(len(rows), count, 1)
