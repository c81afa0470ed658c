"""Whether an allocation's constraints leave enough to chance."""

import numpy as np

from bayesnuis.errors import counted, listing
from bayesnuis.notes import Notes
from bayesnuis.planning.scheme import Scheme
from bayesnuis.results.randomisation import Constraint
from bayesnuis.tables.labels import Labelled
from estimators.core.permutations import Permutations

_FEWEST = 40
_NEARLY = 0.1  # of what the chance would be with no constraint
_EXPECTED = 5  # allocations, under which an absence may be chance
_MOST_ROWS, _MOST_CLUSTERS = 20_000, 2000


def warn_of_reference_set(
    allowed: Permutations, constraint: Constraint | None, clusters: Labelled, scheme: Scheme, notes: Notes
) -> None:
    remedy = "Raise keep, or balance fewer covariates." if constraint else "Use fewer strata, or more clusters."
    if (count := allowed.count if constraint is None else len(constraint.kept)) < _FEWEST:
        notes.warn(
            f"The draw is from only {counted(count, 'allocation')}. With fewer than {_FEWEST}, a two-sided "
            f"randomisation test cannot be relied on to reach 5%. {remedy}"
        )
    if constraint is None or len(clusters) > _MOST_CLUSTERS:
        return
    kept = constraint.kept[:: 1 + len(constraint.kept) // _MOST_ROWS]
    member = [(kept == code).astype(np.float32) for code in range(len(scheme.patterns))]
    together, chances = np.sum([own.T @ own for own in member], axis=0) / len(kept), _chances(allowed)
    free = _together_by_chance(allowed, chances)
    for word, found, expected in (("never", together, free), ("always", 1 - together, 1 - free)):
        pairs = np.argwhere(np.triu(_rare(found, expected, len(kept)), 1))
        if len(pairs):
            names = [f"{clusters.show(first)} and {clusters.show(second)}" for first, second in pairs[:1000]]
            notes.warn(
                f"Some clusters are {word} or nearly {word} together in one {scheme.unit} ({'; '.join(names[:4])}"
                f"{f'; {len(pairs) - 4:,} more pairs' * (len(pairs) > 4)}). The usual standard errors do not allow for "
                f"that, though a randomisation test does. {remedy}"
            )
    barred = _rare(np.array([own.mean(axis=0) for own in member]).T, chances, len(kept)).any(axis=1)
    if barred.any():
        notes.warn(
            f"The constraint all but bars {listing(clusters.labels[barred], most=4)} from some {scheme.unit}. The "
            f"estimates assume that every cluster had the design's chances. {remedy}"
        )


def _rare(found: np.ndarray, expected: np.ndarray, count: int) -> np.ndarray:
    return (found <= _NEARLY * expected) & (expected * count >= _EXPECTED)


def _chances(allowed: Permutations) -> np.ndarray:
    """Each cluster's, of each code."""
    return (allowed.counts / allowed.counts.sum(axis=1, keepdims=True))[allowed.stratum]


def _together_by_chance(allowed: Permutations, chances: np.ndarray) -> np.ndarray:
    counts, sizes = allowed.counts, allowed.counts.sum(axis=1)
    within = (counts * (counts - 1)).sum(axis=1) / np.maximum(sizes * (sizes - 1), 1)
    return np.where(allowed.stratum[:, None] == allowed.stratum, within[allowed.stratum], chances @ chances.T)
