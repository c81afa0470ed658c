"""Folds for cross-fitting, drawn at random or read from a column."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError, show
from bayesnuis.notes import Notes
from bayesnuis.tables.labels import Labelled, identify, per_cluster
from estimators.core.folds import balanced_folds

DEFAULT_FOLDS = 5


@dataclass(frozen=True)
class Folds:
    """``of_rows``, of shape (repeats, rows), holds positions in ``labels``. A single fold trains on itself.

    If only some rows are ``usable``, the others are predicted but never trained on.
    """

    of_rows: np.ndarray
    labels: list
    units: str = "whole clusters"
    usable: np.ndarray | bool = True

    @property
    def repeats(self) -> int:
        return len(self.of_rows)

    def held_out(self, repeat: int, fold: int) -> np.ndarray:
        return np.flatnonzero(self.of_rows[repeat] == fold)

    def training(self, repeat: int, fold: int) -> np.ndarray:
        return np.flatnonzero(((self.of_rows[repeat] != fold) | (len(self.labels) == 1)) & self.usable)


def random_folds(cluster: Labelled, strata: np.ndarray, count: int, repeats: int, seed: int, notes: Notes) -> Folds:
    """Folds of whole clusters, balanced over ``strata``. They depend on the seed and labels, not on row order."""
    if count > len(cluster):
        if count != DEFAULT_FOLDS:
            raise DataError(f"folds={count} is more than the {len(cluster)} clusters. Use at most that many.")
        count = len(cluster)
        notes.remark(f"With only {count} clusters, each is its own fold.")
    if count == 1:
        notes.warn(
            "With folds=1 the nuisance model predicts the rows that it was fitted to, so standard errors may be "
            "too small. Use folds=5."
        )
    assignment = balanced_folds(strata, count, repeats, np.random.default_rng([seed, 0]))
    return Folds(assignment[:, cluster.codes], list(range(count)))


def given_folds(
    column: pd.Series, cluster: Labelled, strata: np.ndarray, stratum: str | None, repeats: int, notes: Notes
) -> Folds:
    """The user's folds, which must keep clusters whole and leave every fit something to compare.

    ``stratum`` is the word for one of ``strata``: "sequence" or "arm". It is None if they are not assigned to clusters.
    """
    named, folds = f"folds={show(column.name)}", identify("folds", column)
    if repeats != 1:
        raise DataError(f"repeats={repeats} needs random folds, but {named} fixes them. Drop one of the two.")
    of_clusters = per_cluster("folds", folds, cluster, "Put each cluster in one fold.")
    if len(folds) == 1:
        raise DataError(f"{named} is {folds.show(0)} in every row. Give at least two folds.")
    for fold in range(len(folds) if stratum else 0):
        inside, outside = strata[of_clusters == fold], strata[of_clusters != fold]
        if len(np.unique(outside)) < 2:
            raise DataError(
                f"With {named}, the clusters outside fold {folds.show(fold)} are all of one {stratum}, so its model "
                f"has no comparison to learn from. Spread each {stratum} over the folds, or pass folds=5."
            )
        if any(
            count > 1 and value not in outside
            for value, count in zip(*np.unique(inside, return_counts=True), strict=True)
        ):
            notes.warn(
                f"With {named}, fold {folds.show(fold)} holds every cluster of one {stratum}, so prediction errors "
                f"can pass for a treatment effect. Spread each {stratum} over the folds, or pass folds=5."
            )
    return Folds(folds.codes[None], folds.labels.tolist())
