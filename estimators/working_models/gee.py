"""Generalised estimating equations with a nested working correlation (Wang, Wang and Li, section 5)."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from estimators.core.linalg import pseudo_inverse
from estimators.core.links import CANONICAL, Link
from estimators.wedge.mean_model import MeanFit, MeanModel
from estimators.wedge.working import Working, moment_estimates, nearest_valid

CORRELATIONS = ("independence", "exchangeable", "nested", "cluster_period")
_ROUNDS = 200
_LARGEST_STEP = 3.0
_IN_CACHE = 2**15  # rows times refits


class NoSolutionError(ArithmeticError):
    """The iteration did not settle. ``terms`` lists any coefficients that were running to infinity."""

    def __init__(self, terms: np.ndarray) -> None:
        super().__init__("the estimating equations have no solution")
        self.terms = terms


@dataclass(frozen=True)
class GeeFit(MeanFit):
    """``bread`` is the observed one; ``shares`` are the expected ones, which small-sample corrections use.

    ``estimated`` holds the moment estimates (between, cell), which differ from ``working`` if they were
    no correlation matrix. ``dispersion`` is the mean squared Pearson residual.
    """

    outcome: np.ndarray
    working: Working
    estimated: tuple[float, float]
    dispersion: float
    bread: np.ndarray

    def stacked(self) -> tuple[np.ndarray, np.ndarray]:
        return self.scores, self.bread

    def information(self) -> np.ndarray:
        return super().information() / self.dispersion

    def deleted(self) -> np.ndarray:
        """One Newton step: a scoring step, corrected for the gap between the expected and the observed bread."""
        solvers, scores = self._solvers(), self.scores[..., None]
        steps = solvers @ (scores + (self.shares.sum(axis=0) - self.bread) @ solvers @ scores)
        return self.coefficients - steps[..., 0]

    def refits(self, clusters: np.ndarray) -> Iterator[np.ndarray]:
        """The coefficients without each of these clusters in turn, at the same working correlation.

        Any that run to infinity are returned large, where the means that they govern are at their limits.
        """
        at_once = 1 + _IN_CACHE // len(self.outcome)
        for first in range(0, len(clusters), at_once):
            yield from self._descend(clusters[first : first + at_once])

    def _descend(self, clusters: np.ndarray) -> np.ndarray:
        """Scoring steps that keep their matrix for as long as they shrink quickly; NaN if they never settle."""
        total = self.shares.sum(axis=0)
        sizes = np.diag(total) * np.where(self.model.lost_without[clusters].any(axis=1, keepdims=True), 1, 1e-4)
        matrices = pseudo_inverse(total - self.shares[clusters], sizes)[0]
        matrices += matrices @ (total - self.bread) @ matrices  # nearer the observed bread's inverse: saves a step

        steps = _limited(np.einsum("kij,kj->ki", matrices, -self.scores[clusters]))
        coefficients, moving = self.coefficients + steps, np.arange(len(clusters))
        enough = (1e-3 if self.model.large else 1e-7) * _length(steps) + 1e-10
        for _ in range(_ROUNDS):
            scores, before = self._scores_without(clusters[moving], coefficients[moving]), _length(steps)
            steps = np.einsum("kij,kj->ki", matrices[moving], scores)
            for slow in np.flatnonzero(_length(steps) > 0.3 * before + 1e-10):
                own = moving[slow]
                matrices[own] = pseudo_inverse(self._bread_without(clusters[own], coefficients[own]), sizes[own])[0]
                steps[slow] = matrices[own] @ scores[slow]
            coefficients[moving] += _limited(steps)
            # Steps shrink by a steady ratio, which tells how far there is still to go.
            settled = _length(steps) ** 2 <= enough[moving] * np.maximum(before, 1e-10)
            moving, steps = moving[~settled], steps[~settled]
            if not len(moving):
                break
        coefficients[moving] = np.nan
        return coefficients

    def _scores_without(self, clusters: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """The estimating function without each cluster, at that cluster's row of ``coefficients``."""
        eta, outcome = self.model.predictor(coefficients.T), self.outcome[:, None]
        if self.working.independent:
            values = outcome - self.link.mean(eta)
        else:
            errors, root = _pearson(self.link, outcome, eta)
            values = root * self.working.solve(errors)
        for column, cluster in enumerate(clusters):
            values[self.model.rows_of(cluster), column] = 0
        return self.model.total(values).T

    def _bread_without(self, cluster: int, coefficients: np.ndarray) -> np.ndarray:
        root = _pearson(self.link, self.outcome, self.model.predictor(coefficients))[1]
        root[self.model.rows_of(cluster)] = 0
        return self.working.products(self.model, root, root).sum(axis=0)


def fit_gee(model: MeanModel, outcome: np.ndarray, family: str, correlation: str) -> GeeFit:
    """Fisher scoring, first under independence and then in turn with the correlation's moment estimates.

    Raises
    ------
    NoSolutionError
    """
    design, scatter = model.design, model.design.scatter(outcome)
    link, working, estimated = CANONICAL[family], Working(design), (0.0, 0.0)
    linear, correlated, restricted = family == "gaussian", False, False
    coefficients = np.zeros(model.size)
    coefficients[: model.effects.start] = link(np.average(outcome, weights=design.weights, keepdims=True))
    for _ in range(_ROUNDS):
        eta = model.predictor(coefficients)
        errors, root = _pearson(link, outcome, eta)
        squares = design.weighted(errors**2) + scatter / root**2
        if correlated:
            estimated = moment_estimates(design, errors, squares, correlation)
            working = Working(design, *estimated)
            if restricted := restricted or not working.valid:  # and from then on, or the two could alternate
                working = nearest_valid(design, *estimated)
        values, shares = root * working.solve(errors), working.products(model, root, root)
        solver, lost = pseudo_inverse(shares.sum(axis=0))
        step = solver @ model.total(values)
        if lost.any() or (not linear and np.abs(coefficients).max() > 30 and np.abs(step).max() > 0.1):
            raise NoSolutionError(np.flatnonzero(lost | (np.abs(step) > 0.1)))
        if np.abs(step).max() <= (1e-9 * outcome.std() + 1e-14 * np.abs(outcome.mean()) if linear else 1e-9):
            if correlated or correlation == "independence":
                break
            correlated = True
        coefficients = coefficients + (step if linear else _limited(step))
    else:
        raise NoSolutionError(np.empty(0, dtype=np.intp))

    bread = shares.sum(axis=0)
    if not (linear or working.independent):
        half = link.variance_slope(link.mean(eta)) / 2
        bread = (working.products(model, root, root + half * errors) - model.products(half * values)).sum(axis=0)
    scores = model.cell_totals(values).sum(axis=1)
    dispersion = float(squares.sum() / design.people.sum())
    return GeeFit(
        model, link, coefficients, scores, shares, working.precision(), outcome, working, estimated, dispersion, bread
    )


def _pearson(link: Link, outcome: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pearson residuals, and the square root of the variance function."""
    mean = link.mean(eta)
    root = np.sqrt(np.maximum(link.slope(mean), 1e-30))
    return (outcome - mean) / root, root


def _length(steps: np.ndarray) -> np.ndarray:
    return np.abs(steps).max(axis=-1)


def _limited(steps: np.ndarray) -> np.ndarray:
    return steps * _LARGEST_STEP / np.maximum(_length(steps), _LARGEST_STEP)[..., None]
