"""Outcomes missing at random, by augmented inverse weighting within cells (Robins, Rotnitzky and Zhao 1994).

With m the prediction and e the chance of being observed, a cell's mean outcome is replaced by

    the mean of m over all its people  +  the mean of y - m over those observed, weighted by 1 / e.

It is right, in large cells, if either m or e is. A shift that a whole cell shares cancels in both.

A large weight swells its own denominator, which in a cell of n leaves about 2.5 / n of the bias of dropping rows if m
is wrong. So each 1 / e is first divided by the total of the others' in its cell, which removes three quarters of that.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True)
class Completion:
    """Every array has a value for each row. ``outcome`` is a mean over ``size``, and NaN where it was lost."""

    outcome: np.ndarray
    predicted: np.ndarray
    chance: np.ndarray
    cell: np.ndarray
    size: np.ndarray

    @cached_property
    def seen(self) -> np.ndarray:
        return ~np.isnan(self.outcome)

    @cached_property
    def weights(self) -> np.ndarray:
        """0 for those lost. They average 1 in every cell in which someone was observed."""
        inverse = self.seen / self.chance
        others = np.bincount(self.cell, inverse)[self.cell] - inverse
        inverse = inverse / np.maximum(others, 0.5)  # they are at least 1, unless there are none
        return np.divide(inverse, self._cell_mean(inverse), out=np.zeros(len(inverse)), where=self.seen)

    @cached_property
    def expected(self) -> np.ndarray:
        """The prediction, moved by its cell's weighted mean error or, if no one there was observed, by everyone's."""
        errors = self.weights * np.nan_to_num(self.outcome - self.predicted)
        overall = np.vdot(self.size, errors) / np.vdot(self.size, self.weights)
        return self.predicted + np.where(self._cell_mean(self.weights) > 0, self._cell_mean(errors), overall)

    @property
    def completed(self) -> np.ndarray:
        """Values with that mean in every cell, which vary within it as much as that mean's uncertainty implies."""
        return self.expected + self.weights * np.nan_to_num(self.outcome - self.expected)

    def shift(self, amount: float, limits: tuple[float, float]) -> np.ndarray:
        """What each row gains if those lost differ from their expected value by ``amount``, as far as they can."""
        start = np.clip(self.expected, *limits)
        return ~self.seen * (np.clip(start + amount, *limits) - start)

    def _cell_mean(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.cell, self.size * values)[self.cell] / np.bincount(self.cell, self.size)[self.cell]
