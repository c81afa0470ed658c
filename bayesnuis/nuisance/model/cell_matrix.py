"""The design of a regression with a row per person and cell of time, kept as its factors."""

import numpy as np

from estimators.core.groups import summing_matrix


class CellMatrix:
    """Acts as a matrix whose rows run over cells within people.

    Its columns are the first ``split`` of ``people``, an indicator of each cell, the rest of ``people``, and then
    for each (columns, trend) in ``varying``, those columns of ``people`` times that function of the cell.
    """

    __array_ufunc__ = None  # so that `vector @ self` comes here

    def __init__(
        self, people: np.ndarray, split: int, cells: int, varying: list[tuple[np.ndarray, np.ndarray]]
    ) -> None:
        first = people.shape[1] + cells
        self._indicators = np.arange(split, split + cells)
        self._parts = [(np.delete(np.arange(first), self._indicators), people, np.ones(cells))]
        for columns, trend in varying:
            self._parts.append((np.arange(first, first + len(columns)), people[:, columns], trend))
            first += len(columns)
        self._grid = len(people), cells
        self.shape = len(people) * cells, first

    def __matmul__(self, coefficients: np.ndarray) -> np.ndarray:
        loadings = np.column_stack([values @ coefficients[at] for at, values, _ in self._parts])
        return (loadings @ [trend for _, _, trend in self._parts] + coefficients[self._indicators]).ravel()

    def __rmatmul__(self, vector: np.ndarray) -> np.ndarray:
        result, grid = np.empty(self.shape[1]), vector.reshape(self._grid)
        result[self._indicators] = grid.sum(axis=0)
        for at, values, trend in self._parts:
            result[at] = grid @ trend @ values
        return result

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """The weighted cross-product of the columns."""
        result, grid, cells = np.zeros((self.shape[1],) * 2), weights.reshape(self._grid), self._indicators
        result[cells, cells] = grid.sum(axis=0)
        for place, (at, values, trend) in enumerate(self._parts):
            block = values.T @ grid * trend
            result[np.ix_(at, cells)], result[np.ix_(cells, at)] = block, block.T
            for other_at, others, other_trend in self._parts[place:]:
                block = values.T @ (others * (grid @ (trend * other_trend))[:, None])
                result[np.ix_(at, other_at)], result[np.ix_(other_at, at)] = block, block.T
        return result

    def sums(self, codes: np.ndarray, count: int, weights: np.ndarray) -> np.ndarray:
        """The weighted sum of the rows in each group of whole people."""
        result, grid = np.empty((count, self.shape[1])), weights.reshape(self._grid)
        codes = codes[:: self._grid[1]]
        result[:, self._indicators] = summing_matrix(codes, count, np.ones(len(codes))) @ grid
        for at, values, trend in self._parts:
            result[:, at] = summing_matrix(codes, count, grid @ trend) @ values
        return result

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        """The rows at these positions, written out."""
        person, cell = np.divmod(rows, self._grid[1])
        result = np.zeros((len(rows), self.shape[1]))
        result[np.arange(len(rows)), self._indicators[cell]] = 1
        for at, values, trend in self._parts:
            result[:, at] = values[person] * trend[cell, None]
        return result
