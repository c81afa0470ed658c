"""Which clusters are treated when, and how many people are seen: a design's checked contents."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayesnuis.errors import DataError, counted, listing, plain, show, whole_number
from bayesnuis.storage.records import stored

_MOST_CELLS = 10**6


@stored("design")
@dataclass(frozen=True)
class Scheme:
    """A design as its sequences.

    Attributes
    ----------
    patterns : ndarray of shape (sequences, periods)
        0, 1, or NaN where no one is seen. Every active arm of a parallel trial has the same.
    counts : integer ndarray of shape (sequences,), or None
    sizes : ndarray, or None
        Of shape (1, periods) or, where clusters differ, (clusters, periods) in the order of their sequences.
    arms : list
        The labels of a parallel trial's arms, with the control first; otherwise empty.
    """

    patterns: np.ndarray
    counts: np.ndarray | None
    sizes: np.ndarray | None
    arms: list

    @cached_property
    def starts(self) -> np.ndarray:
        """Each sequence's first period after it was last seen untreated, counting from 1; infinite for never."""
        treated, periods = self.patterns == 1, np.arange(1, self.patterns.shape[1] + 1)
        first = np.where(treated, periods, np.inf).min(axis=1)
        last_untreated = np.where((self.patterns == 0) & (periods < first[:, None]), periods, 0).max(axis=1)
        return np.where(treated.any(axis=1) & (last_untreated > 0), last_untreated + 1, first)

    @property
    def durations(self) -> np.ndarray:
        """Periods since the start, in the cells that are treated and observed; otherwise 0."""
        return np.where(self.patterns == 1, np.arange(2, self.patterns.shape[1] + 2) - self.starts[:, None], 0)

    @cached_property
    def kind(self) -> str:
        if self.arms:
            return "parallel" if self.patterns.shape[1] == 1 else "baseline"
        stops = (self.patterns == 0) & (np.arange(1, self.patterns.shape[1] + 1) > self.starts[:, None])
        if stops.any() or len(np.unique(self.starts)) < len(self.starts) or set(self.starts) == {1, np.inf}:
            return "crossover" if stops.any() else "other"
        return "stepped_wedge"

    @property
    def name(self) -> str:
        names = {"parallel": "parallel trial", "baseline": "parallel trial with a baseline period"}
        return (names | {"crossover": "crossover trial", "stepped_wedge": "stepped wedge"}).get(self.kind, "trial")

    @property
    def unit(self) -> str:
        return "arm" if self.arms else "sequence"

    @property
    def labels(self) -> list:
        """What an allocation calls each sequence: its arm, its start, or its treatment with A for none and B for it."""
        if self.kind == "stepped_wedge":
            return [int(start) if np.isfinite(start) else None for start in self.starts]
        return self.arms or ["".join({0: "A", 1: "B"}.get(cell, "-") for cell in row) for row in self.patterns]

    @property
    def sequence(self) -> np.ndarray:
        """Each cluster's."""
        if self.counts is None:
            raise DataError(f"The design has no clusters. Give the number in each {self.unit}.")
        return np.arange(len(self.counts)).repeat(self.counts)

    def describe(self, counts: np.ndarray | None) -> str:
        """Its clusters in words."""
        groups = counted(len(self.patterns), self.unit)
        if counts is None:
            return groups
        each = f"{counts[0]:,} in each of" if np.ptp(counts) == 0 else f"{listing(counts.tolist(), most=12)} in its"
        return f"{counts.sum():,} clusters ({each} {groups})"


def from_matrix(matrix: Any, size: Any) -> Scheme:
    cells = _array("matrix", matrix)
    cells = cells[:, None] if cells.ndim == 1 else cells
    if cells.ndim != 2 or not cells.size or cells.size > _MOST_CELLS:
        raise DataError("matrix must have a row for each cluster and a column for each period, up to a million cells.")
    if (odd := ~np.isin(cells, (0, 1)) & ~np.isnan(cells)).any():
        raise DataError(f"matrix holds {show(float(cells[odd][0]))}. Give 1 if treated, 0 if not, or NaN if not seen.")
    if (empty := np.isnan(cells).all(axis=1)).any():
        raise DataError(f"Row {empty.argmax() + 1} of matrix is never observed. Leave that cluster out.")
    sizes = _sizes(size, *cells.shape)
    if sizes is not None and ((sizes == 0) & ~np.isnan(cells)).any():
        raise DataError("size is 0 in a cell that is observed. Mark that cell as NaN in matrix.")
    _, first, sequence, counts = np.unique(
        np.nan_to_num(cells, nan=2), axis=0, return_index=True, return_inverse=True, return_counts=True
    )
    order = np.argsort(cells[first, 0]) if cells.shape[1] == 1 else np.argsort(first)
    if sizes is not None and len(sizes) > 1:
        sizes = sizes[np.argsort(np.argsort(order)[sequence.ravel()], kind="stable")]
    return _checked(Scheme(cells[first[order]], counts[order], sizes, [0, 1] * (cells.shape[1] == 1)))


def of_sequences(patterns: np.ndarray, clusters: Any, size: Any, arms: list) -> Scheme:
    counts, unit = None, "arm" if arms else "sequence"
    if isinstance(clusters, Sequence | np.ndarray) and not isinstance(clusters, str):
        if len(clusters) != len(patterns):
            raise DataError(
                f"clusters lists {counted(len(clusters), 'number')} for {counted(len(patterns), unit)}. Give one for "
                "all, or one for each. To compare several, pass that list to bn.power."
            )
        counts = np.array([whole_number("clusters", own, 1) for own in clusters])
    elif clusters is not None:
        counts = np.full(len(patterns), whole_number("clusters", clusters, 1))
    if counts is not None and counts.sum(dtype=float) * patterns.shape[1] > _MOST_CELLS:
        raise DataError(f"clusters={show(clusters)} makes over a million cells. Give the number in each {unit}.")
    sizes = _sizes(size, 1 if counts is None else counts.sum(), patterns.shape[1])
    if sizes is not None and not sizes.all():
        raise DataError("size holds 0. For cells that are not observed, give bn.Design a matrix with NaN in them.")
    return _checked(Scheme(patterns, counts, sizes, arms))


def read_arms(arms: Any) -> list:
    if isinstance(arms, str | Mapping) or not isinstance(arms, Sequence | np.ndarray):
        arms = range(min(whole_number("arms", arms, 2), 1000))
    labels = np.array(arms, dtype=object).tolist()
    if not 2 <= len(labels) <= 32 or len(set(map(plain, labels))) < len(labels):
        raise DataError(f"arms must be 2 to 32 different labels, with the control first. It holds {listing(labels)}.")
    if not all(isinstance(label, str | int | float) for label in labels):
        raise DataError(f"arms holds {listing(labels)}. Give text or numbers.")
    return labels


def _checked(scheme: Scheme) -> Scheme:
    if not ((scheme.patterns == 0).any(axis=0) & (scheme.patterns == 1).any(axis=0)).any():
        raise DataError(
            "Treatment is confounded with period: no period has both treated and untreated clusters. Let some clusters "
            "start at other times, or never."
        )
    return scheme


def _sizes(size: Any, clusters: int, periods: int) -> np.ndarray | None:
    if size is None:
        return None
    sizes = _array("size", size)
    sizes = np.nan_to_num(sizes, posinf=np.inf) if sizes.ndim == 2 else sizes
    if sizes.shape not in ((), (clusters,), (clusters, periods), (1, periods)):
        raise DataError(
            f"size has {counted(sizes.size, 'number')}. Give one, one for each of the {clusters:,} clusters, or one "
            "for each of their cells. To compare several, pass that list to bn.power."
        )
    if (odd := ~((sizes >= 1) & (sizes <= 1e9)) & ((sizes != 0) | (sizes.ndim < 2))).any():
        raise DataError(f"size holds {show(float(sizes[odd][0]))}. Give the people in a cluster-period, at least 1.")
    return (sizes if sizes.ndim == 2 else sizes.reshape(-1, 1)) * np.ones(periods)


def _array(argument: str, given: Any) -> np.ndarray:
    try:
        return np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise DataError(f"{argument} must hold only numbers, in rows of one length.") from None
