"""A model's columns, in blocks that each get a learned scale.

The basis depends on no outcome that it is used to predict, so it is fixed from the whole table. Each block is
scaled so that its scale is the prior standard deviation of its contribution.
"""

import numpy as np

from bayesnuis.nuisance.interface import Task
from bayesnuis.nuisance.model.formula import formula_terms
from bayesnuis.nuisance.model.hierarchy import Block, FixedBlock
from bayesnuis.nuisance.terms import Factor, Term, standardise

_MAX_COLUMNS = 400
_MAX_ENTRIES = 15 * 10**7
_MAX_SCALES = 16
_ROWS = 4096  # built at once


class Basis:
    """Builds the matrix for any rows on demand, which keeps it out of results and worker processes.

    Attributes
    ----------
    fixed : list of FixedBlock
    blocks : list of Block
    omitted : list of str
        Kinds of block left out to keep the model's size in bounds.
    """

    def __init__(self, task: Task, formula: str | None) -> None:
        self.layout = layout = task.layout
        terms = list(layout.structure(task))
        self.omitted: list[str] = []
        if formula is None:
            terms += self._within_limits(list(layout.covariates(task)), len(task.outcome))
        else:
            for name, (labels, values) in formula_terms(task, formula).items():
                terms.append(Term("formula", Factor(labels, standardise(values)), owner=name))

        fixed = [term for term in terms if term.labels and term.sigma]
        learned = _group([term for term in terms if term.labels and not term.sigma])
        self.fixed = [FixedBlock(term.kind, tuple(term.labels), term.sigma or 0) for term in fixed]
        self.blocks = [
            Block(name, members[0].kind, tuple(label for term in members for label in term.labels))
            for name, members in learned.items()
        ]
        self._terms = fixed + [term for members in learned.values() for term in members]
        self._units = np.ones(1 + sum(len(term.labels) for term in self._terms))
        everyone = np.arange(len(task.outcome))
        squares = sum(
            (self.matrix(rows, layout.regressors(task.observed[rows])) ** 2).sum(axis=0)
            for rows in np.array_split(everyone, 1 + len(everyone) // _ROWS)
        )
        for block in self.blocks:
            columns = self.columns(block.name)
            self._units[columns] = np.sqrt(np.take(squares, columns).sum() / len(everyone)) or 1

    def matrix(self, rows: np.ndarray, regressors: np.ndarray) -> np.ndarray:
        """An intercept, the fixed blocks, then the others. It is linear in the treatment ``regressors``."""
        result = np.empty((len(rows), len(self._units)))
        for own in (slice(start, start + _ROWS) for start in range(0, len(rows), _ROWS)):
            result[own, 0], first = 1, 1
            for term in self._terms:
                values = term.at(rows[own], regressors[own])
                result[own, first : first + values.shape[1]] = values
                first += values.shape[1]
        result /= self._units
        return result

    def columns(self, name: str) -> np.ndarray:
        """Where a block lies in the matrix; nowhere if there is no such block."""
        blocks: list[Block | FixedBlock] = [*self.fixed, *self.blocks]
        return 1 + np.flatnonzero([block.name == name for block in blocks for _ in block.labels])

    def _within_limits(self, terms: list[Term], rows: int) -> list[Term]:
        limit = min(_MAX_COLUMNS, _MAX_ENTRIES // rows)
        for kind in self.layout.expendable:
            if sum(len(term.labels) for term in terms) > limit and any(term.kind == kind for term in terms):
                terms = [term for term in terms if term.kind != kind]
                self.omitted.append(kind)
        return terms


def _group(terms: list[Term]) -> dict[str, list[Term]]:
    """Terms by block: one per kind and owner or, if that is too many scales to learn, one per kind."""
    for pooled in (False, True):
        blocks: dict[str, list[Term]] = {}
        for term in terms:
            owner = term.owner.replace("/", "|").replace("::", ":")  # PyMC reserves both
            blocks.setdefault(f"{term.kind}[{owner}]" if owner and not pooled else term.kind, []).append(term)
        if len(blocks) <= _MAX_SCALES:
            break
    return blocks
