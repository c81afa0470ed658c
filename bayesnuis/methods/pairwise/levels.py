"""The comparisons under one fit: for the whole contrast, and for its outcomes added one at a time."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError
from bayesnuis.methods.pairwise.equations import Comparisons, Observed, pim_equation
from bayesnuis.methods.pairwise.predictions import predict_scores
from bayesnuis.methods.pairwise.table import ParallelTrial
from bayesnuis.notes import Notes
from bayesnuis.nuisance.crossfit import CrossFit
from bayesnuis.nuisance.options import Options
from bayesnuis.results.variance import Variance
from bayesnuis.work import one_thread
from estimators.pairwise.contrast import Group, Node, first_parts
from estimators.pairwise.estimate import WEIGHTINGS


@dataclass(frozen=True)
class Adjustment:
    """By the ``fitted`` models, by the index model if ``pim``, or by nothing.

    ``groups`` holds the clusters of each subsample or stratum, and ``spare`` counts those left to measure error by.
    """

    trial: ParallelTrial
    groups: Sequence[np.ndarray]
    spare: int
    fitted: CrossFit | None
    pim: bool
    options: Options

    def comparisons(self, node: Node, notes: Notes, seen: Sequence[Observed] = ()) -> Comparisons:
        """``seen`` has that contrast's observed scores, if they are known already."""
        contrast = copy(self.trial.contrast)
        contrast.node = node
        trial = replace(self.trial, contrast=contrast)
        with one_thread():
            seen = seen or [Observed.of(trial, group) for group in self.groups]
            if self.fitted is not None:
                predicted = predict_scores(trial, self.fitted, self.groups, self.options, notes)
                equations = [own.equation(predictions) for own, predictions in zip(seen, predicted, strict=True)]
            elif self.pim:
                equations = [pim_equation(trial, own, self.options, notes) for own in seen]
            else:
                equations = [own.equation() for own in seen]
        return Comparisons.of(trial, seen, equations, self.spare)

    def ties(self, _: str = "") -> pd.DataFrame:
        """For each level that has estimates, the observed share of pairs that its own outcome leaves tied."""
        plain, rows = replace(self, fitted=None, pim=False), []
        for level in self._by_level:
            part = self._group.parts[level - 1]
            decided = plain.comparisons(replace(part, tie=0.0), Notes()).by_level.sum(axis=(1, 2))
            name = self.trial.contrast.part_names[level - 1]
            rows += [(level, name, way, round(1 - own, 14) + 0.0) for way, own in zip(WEIGHTINGS, decided, strict=True)]
        return pd.DataFrame(rows, columns=["level", "outcome", "weighting", "tie"])

    def shorter_variances(self, name: str) -> list[Variance]:
        """For all those levels but the last, which is the whole contrast."""
        return [own.variance(name) for own in self._shorter]

    @property
    def _group(self) -> Group:
        node = self.trial.contrast.node
        if not isinstance(node, Group):
            raise DataError('by_level needs a contrast with parts, such as {"prioritized": [...]}. Use tidy().')
        return node

    @property
    def _by_level(self) -> dict[int, Group]:
        """By level, the contrast of the parts up to it, unless those have no weight."""
        nodes = {level: first_parts(self._group, level) for level in range(1, len(self._group.parts) + 1)}
        return {level: node for level, node in nodes.items() if node is not None}

    @cached_property
    def _shorter(self) -> list[Comparisons]:
        return [self.comparisons(node, Notes()) for node in list(self._by_level.values())[:-1]]
