"""A nested working correlation, and its moment estimates.

The correlation is (1 - between - cell) I + between [same cluster] + cell [same cell]. Its inverse leaves
deviations from cell means alone up to a factor, so every step is O(rows).
"""

import numpy as np

from estimators.wedge.design import Design
from estimators.wedge.mean_model import MeanModel

_SMALLEST_EIGENVALUE = 1e-3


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
        """R^-1 times a value per row, or each column of them."""
        if self.independent:
            return values
        design, means = self._design, self._design.cell_means(values)
        between = (self._gain / design.divisors)[..., None] * (means - self._pull[:, None] @ means)
        return values / self.rest + design.by_row(between - means / self.rest).reshape(values.shape)

    def products(self, model: MeanModel, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Each cluster's X' diag(left) R^-1 diag(right) X."""
        result = model.products(left * right / self.rest)
        if self.independent:
            return result
        sizes = self._design.divisors[..., None]
        first = model.cell_totals(left) / sizes
        second = first if right is left else model.cell_totals(right) / sizes
        return result + np.swapaxes(first, 1, 2) @ (self.precision() @ second - sizes * second / self.rest)


def moment_estimates(design: Design, errors: np.ndarray, squares: np.ndarray, correlation: str) -> tuple[float, float]:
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


def nearest_valid(design: Design, between: float, cell: float) -> Working:
    """The nearest correlation with no negative part and a total below 1."""
    within = float(np.clip(between + cell, 0, 1 - _SMALLEST_EIGENVALUE))
    between = float(np.clip(between, 0, within))
    return Working(design, between, within - between)
