"""The fit: the sum of x (y - mu) over all stages is zero, with a fixed effect for each centre and stage."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from estimators.core.fixed_effects import Covariance, with_shocks
from estimators.core.leverage import Blocks, BlockScores, RowScores, scatter
from estimators.core.linalg import SingularError, inverse
from estimators.core.links import LINKS

_STEPS = 60


class DivergenceError(ArithmeticError):
    """The equation has no finite root."""


class Design:
    """``values`` are the package's terms and the covariates, centred. Rows are sorted by centre and stage."""

    def __init__(self, values: np.ndarray, center: np.ndarray, stage: np.ndarray) -> None:
        self.values, self.center, self.stage = values, center, stage
        self.width, self.stages = values.shape[1], int(stage.max()) + 1
        self.first_center = self.width + self.stages - 1
        self.size = self.first_center + int(center.max()) + 1
        self.starts = np.flatnonzero(np.diff(center * self.stages + stage, prepend=-1))
        # A cell's columns are the values', its centre's and its stage's. The first stage borrows the second's, unused.
        own = [self.first_center + center[self.starts], self.width + np.maximum(stage[self.starts] - 1, 0)]
        shared = np.broadcast_to(np.arange(self.width), (len(self.starts), self.width))
        self.columns = np.column_stack([shared, *own[: 1 + (self.stages > 1)]])

    def __matmul__(self, coefficients: np.ndarray) -> np.ndarray:
        stages = np.append(0, coefficients[self.width : self.first_center])
        return (
            self.values @ coefficients[: self.width]
            + stages[self.stage]
            + coefficients[self.first_center :][self.center]
        )

    def cells(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Each cell's rows, and their values in its columns."""
        for start, stop in zip(self.starts, [*self.starts[1:], len(self.values)], strict=True):
            local = np.ones((stop - start, self.columns.shape[1]))
            local[:, : self.width], local[:, self.width + 1 :] = self.values[start:stop], self.stage[start] > 0
            yield slice(start, stop), local

    def blocks(self, residuals: np.ndarray, weights: np.ndarray) -> Blocks:
        """By cell, the sums of x times the residuals, and of x x' times the weights."""
        sums = [(residuals[rows] @ local, local.T * weights[rows] @ local) for rows, local in self.cells()]
        return Blocks(self.columns, *map(np.array, zip(*sums, strict=True)))

    def gram(self, weights: np.ndarray) -> np.ndarray:
        return scatter(self.columns, self.blocks(weights, weights).shares, self.size)

    def dependencies(self) -> dict[int, list[int]]:
        """Each stage or value that the centres and the columns before it determine, with those that it depends on.

        Stages come before values. An empty list means that the centres alone determine it.
        """
        gram, count = self.gram(np.ones(len(self.values))), self.first_center
        unit = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1))
        gram = gram / unit / unit[:, None]
        within = gram[:count, :count] - gram[:count, count:] @ gram[count:, :count]
        kept, result = list[int](), {}
        for column in [*range(self.width, count), *range(self.width)]:
            slopes = np.linalg.solve(within[np.ix_(kept, kept)], within[kept, column])
            if within[column, column] - slopes @ within[kept, column] > 1e-10:
                kept.append(column)
            else:
                result[column] = [other for other, slope in zip(kept, slopes, strict=True) if abs(slope) > 1e-5]
        return result


@dataclass(frozen=True)
class Fit:
    """``growing`` marks coefficients that still moved when the fitted means had settled, and so are infinite."""

    design: Design
    coefficients: np.ndarray
    residuals: np.ndarray
    weights: np.ndarray
    by_cell: Blocks
    solver: np.ndarray
    growing: np.ndarray

    @cached_property
    def dispersion(self) -> float:
        pearson = self.residuals**2 / np.maximum(self.weights, 1e-12 * self.weights.max())
        return float(pearson.sum() / (len(pearson) - self.design.size))

    def scores(self, unit: str) -> BlockScores | RowScores:
        """With each ``"row"``, ``"center_stage"`` or ``"center"`` as an independent unit."""
        if unit == "row":
            leverage = self._row_leverage()
            return RowScores(self.residuals, self.weights, leverage, self.design.gram, self.solver, self.dispersion)
        blocks = self.by_cell if unit == "center_stage" else self._by_center()
        return BlockScores(blocks, self.solver, self.dispersion)

    def covariance(self, unit: str, correction: str) -> Covariance:
        return Covariance.of(self.coefficients, self.scores(unit), len(self.residuals), correction)

    def for_means(self, covariance: Covariance, totals: np.ndarray, trials: np.ndarray) -> Covariance:
        """A covariance by centre and stage, with what it misses of the shocks on which one stage's means lean."""
        # The dispersion of single people, the same whether they are listed or counted.
        squares = self.residuals**2 / trials + (trials > 1) * totals * (1 - totals / trials)
        slopes = np.maximum(self.weights, 1e-12 * self.weights.max()) / trials
        noise = (squares / slopes).sum() / (trials.sum() - self.design.size)
        return with_shocks(covariance, self.by_cell, self.design.width, noise)

    def _row_leverage(self) -> np.ndarray:
        leverage = np.empty(len(self.residuals))
        for columns, (rows, local) in zip(self.design.columns, self.design.cells(), strict=True):
            solver = self.solver[np.ix_(columns, columns)]
            leverage[rows] = self.weights[rows] * (local @ solver * local).sum(axis=1)
        return leverage

    def _by_center(self) -> Blocks:
        design, cells = self.design, self.by_cell
        center, width = design.center[design.starts], design.first_center + 1
        local, count = np.minimum(cells.columns, design.first_center), design.size - design.first_center
        scores, shares = np.zeros((count, width)), np.zeros((count, width, width))
        np.add.at(scores, (center[:, None], local), cells.scores)
        np.add.at(shares, (center[:, None, None], local[:, :, None], local[:, None]), cells.shares)
        return Blocks(np.arange(width) + np.outer(np.arange(count), np.arange(width) == width - 1), scores, shares)


def fit(design: Design, totals: np.ndarray, trials: np.ndarray, link: str) -> Fit:
    """Newton's method, for outcomes that are ``totals`` over each row's ``trials``."""
    scale, coefficients = LINKS[link], np.zeros(design.size)
    coefficients[design.first_center :] = scale.forward(
        np.bincount(design.center, totals) / np.bincount(design.center, trials)
    )
    reach = np.append(np.ptp(design.values, axis=0), np.ones(design.size - design.width))
    curved, settled = link != "identity", False
    for _ in range(_STEPS):
        mean = scale.inverse(design @ coefficients)
        residuals, weights = totals - trials * mean, trials * scale.slope(mean)
        blocks = design.blocks(residuals, weights)
        try:
            solver = inverse(scatter(blocks.columns, blocks.shares, design.size))
        except SingularError as error:
            raise DivergenceError from error
        gradient = np.bincount(blocks.columns.ravel(), blocks.scores.ravel(), design.size)
        step = solver @ gradient
        growing = np.abs(step) * reach > 0.1
        if settled:
            return Fit(design, coefficients, residuals, weights, blocks, (solver + solver.T) / 2, growing & curved)
        settled = not curved or step @ gradient <= 1e-9 * np.abs(totals).sum()
        coefficients = coefficients + step * (
            _damping(design, coefficients, step, totals, trials, link) if curved else 1
        )
    raise DivergenceError


def _damping(
    design: Design, coefficients: np.ndarray, step: np.ndarray, totals: np.ndarray, trials: np.ndarray, link: str
) -> float:
    """The equation is the gradient of a concave function. Halve the step until that does not fall."""
    eta, change = design @ coefficients, design @ step

    def objective(share: float) -> float:
        moved = eta + share * change
        return float(totals @ moved - trials @ LINKS[link].integral(moved))

    share, start = 1.0, objective(0)
    while share * np.abs(change).max() > 0.5 and not objective(share) >= start:
        share /= 2
    return share
