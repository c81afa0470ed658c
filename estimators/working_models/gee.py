"""Generalised estimating equations with a nested working correlation (Wang, Wang and Li, section 5)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from estimators.core.linalg import pseudo_inverse
from estimators.core.links import CANONICAL, Link
from estimators.wedge.mean_model import MeanFit, MeanModel
from estimators.wedge.working import Working, moment_estimates, nearest_valid

CORRELATIONS = ("independence", "exchangeable", "nested", "cluster_period")
_ROUNDS = 200
_LARGEST_STEP = 3.0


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

    def refit(self, cluster: int) -> np.ndarray:
        """The coefficients without one cluster, at the same working correlation.

        Any that run to infinity are returned large, where the means that they govern are at their limits.
        """
        model, rows = self.model, slice(*self.model.edges[cluster : cluster + 2])
        total = self.shares.sum(axis=0)
        size = np.diag(total) * np.where(model.lost_without[cluster].any(), 1, 1e-4)

        def score(coefficients: np.ndarray) -> np.ndarray:
            values = _score_rows(self.link, self.outcome, model.predictor(coefficients), self.working)
            values[rows] = 0
            return model.total(values)

        def solver(coefficients: np.ndarray) -> np.ndarray:
            root = _pearson(self.link, self.outcome, model.predictor(coefficients))[1]
            root[rows] = 0
            return pseudo_inverse(self.working.products(model, root, root).sum(axis=0), size)[0]

        first = pseudo_inverse(total - self.shares[cluster], size)[0]
        first += first @ (total - self.bread) @ first  # nearer the observed bread's inverse, which saves a step
        return _descend(self.coefficients, -self.scores[cluster], first, score, solver, 1e-3 if model.large else 1e-7)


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


def _score_rows(link: Link, outcome: np.ndarray, eta: np.ndarray, working: Working) -> np.ndarray:
    """The values whose product with X is the estimating function."""
    if working.independent:
        return outcome - link.mean(eta)
    errors, root = _pearson(link, outcome, eta)
    return root * working.solve(errors)


def _limited(step: np.ndarray) -> np.ndarray:
    return step * _LARGEST_STEP / max(np.abs(step).max(), _LARGEST_STEP)


def _descend(
    start: np.ndarray,
    gradient: np.ndarray,
    matrix: np.ndarray,
    score: Callable[[np.ndarray], np.ndarray],
    solver: Callable[[np.ndarray], np.ndarray],
    tolerance: float,
) -> np.ndarray:
    """Scoring steps that keep their ``matrix`` for as long as they shrink quickly; NaN if they never settle."""
    step = _limited(matrix @ gradient)
    coefficients, enough = start + step, tolerance * np.abs(step).max() + 1e-10
    for _ in range(_ROUNDS):
        gradient, before = score(coefficients), np.abs(step).max()
        step = matrix @ gradient
        if np.abs(step).max() > 0.3 * before + 1e-10:
            matrix = solver(coefficients)
            step = matrix @ gradient
        coefficients = coefficients + _limited(step)
        # Steps shrink by a steady ratio, which tells how far there is still to go.
        if np.abs(step).max() ** 2 <= enough * max(before, 1e-10):
            return coefficients
    return np.full_like(start, np.nan)
