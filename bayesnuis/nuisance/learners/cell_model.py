"""The Bayesian regression of being a case in each of some cells of time: intervals, or instants."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayesnuis.nuisance.learners.regression import Regression
from bayesnuis.nuisance.model.cell_matrix import CellMatrix
from bayesnuis.nuisance.model.hierarchy import Block, FixedBlock, Hierarchy
from bayesnuis.nuisance.terms import trends


@dataclass(frozen=True)
class Cells:
    """Some cells that each hold a case, with the link of their crude rates, from which the model is measured.

    Attributes
    ----------
    places : ndarray
        Their positions among all cells.
    varying : bool
        Whether the effects of treatment and covariates may change from cell to cell.
    """

    family: str
    places: np.ndarray
    labels: tuple[str, ...]
    crude: np.ndarray
    varying: bool

    @classmethod
    def of(
        cls,
        family: str,
        places: np.ndarray,
        labels: Sequence[str],
        table: tuple[np.ndarray, np.ndarray],
        varying: bool,
    ) -> "Cells":
        """Those of ``places`` that hold a case, given the cases and exposures of each person in all cells."""
        cases, exposure = (values.sum(axis=0) for values in table)
        places = places[cases[places] > 0]
        rate = cases[places] / (exposure[places] + (family != "poisson") / 2)
        crude = np.log(rate if family == "poisson" else -np.log1p(-rate))
        return cls(family, places, tuple(labels[place] for place in places), crude, varying)

    def hierarchy(self, regression: Regression, train: np.ndarray, table: tuple[np.ndarray, np.ndarray]) -> Hierarchy:
        cases, exposure = (values[:, self.places].ravel().astype(float) for values in table)
        matrix = self.matrix(regression, regression.matrix(train))
        fixed, blocks = [FixedBlock("time", self.labels, 1.0)], self._varying(regression)[0]
        model = regression.hierarchy(self.family, cases, matrix, train, fixed, blocks)
        return replace(model, exposure=exposure, known=np.tile(self.crude, len(train)))

    def matrix(self, regression: Regression, people: np.ndarray) -> CellMatrix:
        split = 1 + sum(len(block.labels) for block in regression.basis.fixed)
        return CellMatrix(people, split, len(self.places), self._varying(regression)[1])

    def _varying(self, regression: Regression) -> tuple[list[Block], list[tuple[np.ndarray, np.ndarray]]]:
        """The blocks that change with time, and their columns. Time is the cell's rank."""
        basis, count = regression.basis, len(self.places)
        shapes = np.sqrt(count) * trends(count, 2 * self.varying).T
        if not len(shapes):
            return [], []
        words = ["time", "time^2"][: len(shapes)]
        treatment = np.append(basis.columns("treatment"), basis.columns("treatment_by_treatment")[:1])
        every: list[Block | FixedBlock] = [*basis.fixed, *basis.blocks]
        names = ["", *(label for block in every for label in block.labels)]
        labels = tuple(f"{names[column]}:{word}" for word in words for column in treatment)
        blocks = [Block("treatment_by_time", "treatment_by_time", labels)]
        columns = [(treatment, shape) for shape in shapes]
        for block in (block for block in basis.blocks if block.name == "linear"):
            for kind, word, shape in zip(("linear_by_time", "linear_by_time_squared"), words, shapes, strict=False):
                blocks.append(Block(kind, kind, tuple(f"{name}:{word}" for name in block.labels)))
                columns.append((basis.columns("linear"), shape))
        return blocks, columns
