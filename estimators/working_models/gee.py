"""Generalised estimating equations with a nested working correlation (Wang, Wang and Li, section 5).

The correlation is (1 - between - cell) I + between [same cluster] + cell [same cell]. Its inverse leaves
deviations from cell means alone up to a factor, so every step is O(rows).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from estimators.core.linalg import pseudo_inverse
from estimators.core.links import CANONICAL, Link
from estimators.wedge.design import Design
from estimators.wedge.mean_model import MeanFit, MeanModel

CORRELATIONS = ("independence", "exchangeable", "nested", "cluster_period")
_ROUNDS = 200
_LARGEST_STEP = 3.0
_SMALLEST_EIGENVALUE = 1e-3


class NoSolutionError(ArithmeticError):
    """The iteration did not settle. ``terms`` lists any coefficients that were running to infinity."""

    def __init__(self, terms: np.ndarray) -> None:
        super().__init__("the estimating equations have no solution")
        self.terms = terms


class Working:
    """One working correlation R, for every cluster."""

    def __init__(self, design: Design, between: float = 0.0, cell: float = 0.0) -> None:
        self.between, self.cell, self.rest, self._design = between, cell, 1 - between - cell, design
        sizes = design.sizes
        own = self.rest + sizes * cell
        self.valid = bool(min(self.rest, own.min()) >= _SMALLEST_EIGENVALUE / 2)
        self._gain = sizes / np.maximum(own, _SMALLEST_EIGENVALUE / 2)
        shared = 1 + between * self._gain.sum(axis=1, keepdims=True)
        self.valid &= bool(shared.min() >= 0.05)  # a negative correlation that a large cluster can barely have
        self._pull = between * self._gain / np.maximum(shared, 0.05)

    @property
    def independent(self) -> bool:
        return self.between == 0 and self.cell == 0

    def precision(self) -> np.ndarray:
        """U'R^-1 U, of shape (clusters, periods, periods)."""
        return self._gain[..., None] * (np.eye(self._gain.shape[1]) - self._pull[:, None, :])

    def solve(self, values: np.ndarray) -> np.ndarray:
        """R^-1 times a value per row."""
        if self.independent:
            return values
        design, means = self._design, self._design.cell_means(values[:, None])[..., 0]
        between = self._gain * (means - (self._pull * means).sum(axis=1, keepdims=True)) / design.divisors
        return values / self.rest + design.by_row(between - means / self.rest)

    def products(self, model: MeanModel, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Each cluster's X' diag(left) R^-1 diag(right) X."""
        result = model.products(left * right / self.rest)
        if self.independent:
            return result
        sizes = self._design.divisors[..., None]
        first = model.cell_totals(left) / sizes
        second = first if right is left else model.cell_totals(right) / sizes
        return result + np.swapaxes(first, 1, 2) @ (self.precision() @ second - sizes * second / self.rest)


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
            estimated = _moment_estimates(design, errors, squares, correlation)
            working = Working(design, *estimated)
            if restricted := restricted or not working.valid:  # and from then on, or the two could alternate
                working = _restricted(design, *estimated)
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


def _moment_estimates(design: Design, errors: np.ndarray, squares: np.ndarray, correlation: str) -> tuple[float, float]:
    """From the products of residuals over pairs of people. ``squares`` holds each row's weighted sum of them."""
    sums, sizes = design.cell_sums(errors[:, None])[..., 0], design.sizes
    each = 1.0 if design.weights is None or design.counted else design.weights  # the weight of one person
    with_themselves = np.sum(each * squares), design.weighted(each * np.ones(len(errors))).sum()
    dispersion = squares.sum() / design.people.sum()
    products = np.diff([with_themselves[0], (sums**2).sum(), (sums.sum(axis=1) ** 2).sum()]) / dispersion
    pairs = np.diff([with_themselves[1], (sizes**2).sum(), (sizes.sum(axis=1) ** 2).sum()])
    if correlation == "cluster_period":
        return 0.0, float(products[0] / pairs[0]) if (design.people > 1).any() else 0.0
    possible = (design.people > 1).any() and ((sizes > 0).sum(axis=1) > 1).any()
    if correlation == "exchangeable" or not possible:
        return float(products.sum() / max(pairs.sum(), 1)), 0.0
    within, between = products / pairs
    return float(between), float(within - between)


def _restricted(design: Design, between: float, cell: float) -> Working:
    """The nearest correlation with no negative part and a total below 1."""
    within = float(np.clip(between + cell, 0, 1 - _SMALLEST_EIGENVALUE))
    between = float(np.clip(between, 0, within))
    return Working(design, between, within - between)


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
