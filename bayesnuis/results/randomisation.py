"""Randomisation tests: what a result keeps for them, and the allocations that they run over."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError, choose, counted, listing, plain, show, whole_number
from bayesnuis.notes import Notes
from bayesnuis.storage.archive import read_record
from bayesnuis.storage.records import register_record, stored
from estimators.core.permutations import Permutations
from estimators.core.randomisation import Contrast, two_sided
from estimators.planning.balance import Imbalance

EXACT = "randomization_test() gives an exact test."
MOST_LISTED, _DRAWS = 200_000, 9999
_MOST_ENTRIES = 5 * 10**8
COLUMNS = ["term", "weighting", "arm", "statistic", "p_value", "conf_low", "conf_high", "allocations", "interval"]

register_record("imbalance", Imbalance)


@stored("constraint")
@dataclass(frozen=True)
class Constraint:
    """The allocations ``kept``, whose imbalance is at most the ``cutoff``."""

    imbalance: Imbalance
    cutoff: float
    kept: np.ndarray


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Allocated:
    """What a test needs of an allocation: each cluster's label, its sequence's code, and its stratum."""

    _cluster: str
    _labels: list
    _codes: np.ndarray
    _stratum: np.ndarray
    _constraint: Constraint | None


@stored("randomised_cells")
@dataclass(frozen=True)
class Randomised:
    """A trial as its cells, with nothing in ``values``, ``weights`` or ``covariates`` that depends on the allocation.

    Attributes
    ----------
    arm : integer ndarray of shape (clusters, periods)
        A position in ``arms``, which starts with the control; -1 where it is not known.
    values : dict of ndarrays of shape (clusters, periods)
        By weighting: the cells' means, less what their people's covariates predict.
    weights : dict of ndarrays
        By weighting, with the default first: a weight for each cell, or a precision matrix for each cluster.
    covariates : ndarray of shape (clusters, columns)
    linear : bool
        Whether an effect could add the same to every cell's value, so that the interval is exact.
    personal : bool
        Whether some cell holds one person.
    """

    term: str
    labels: list
    stratum: np.ndarray
    arms: list
    arm: np.ndarray
    values: dict[str, np.ndarray]
    weights: dict[str, np.ndarray]
    covariates: np.ndarray
    linear: bool
    personal: bool
    caveats: tuple[str, ...] = ()


@dataclass(frozen=True)
class _Reference:
    """The clusters randomised, among which ``analysed`` has the places of the trial's. ``patterns`` are by code."""

    codes: np.ndarray
    stratum: np.ndarray
    constraint: Constraint | None
    analysed: np.ndarray
    patterns: np.ndarray

    def allocations(self, moving: np.ndarray, draws: int | None, seed: int) -> np.ndarray:
        """Those in which only the clusters marked ``moving`` change. The observed one is among them."""
        bits, most = np.random.PCG64([seed, 12]), MOST_LISTED if draws is None else draws
        if self.constraint is not None and moving.all():
            kept = self.constraint.kept
            if len(kept) <= most:
                return kept
            return np.vstack([self.codes.astype(kept.dtype), kept[bits.random_raw(draws or _DRAWS) % len(kept)]])
        alone = np.where(moving, self.stratum, self.stratum.max() + 1 + np.arange(len(moving)))
        allowed = Permutations(self.codes, np.unique(alone, return_inverse=True)[1])
        if allowed.count <= most:
            return self._within_constraint(allowed.listed())
        # Most draws fail a constraint, so ten times as many are made.
        drawn = self._within_constraint(allowed.drawn((draws or _DRAWS) * (10 if self.constraint else 1), bits))
        return np.vstack([self.codes.astype(drawn.dtype), drawn[: draws or _DRAWS]])

    def _within_constraint(self, allocations: np.ndarray) -> np.ndarray:
        if self.constraint is None:
            return allocations
        return allocations[self.constraint.imbalance(allocations) <= self.constraint.cutoff]


def randomization_test(
    trial: Randomised, allocation: Any, draws: Any, level: float, weighting: str | None, seed: int
) -> pd.DataFrame:
    notes, draws = Notes(), None if draws is None else whole_number("draws", draws, 19)
    weighting = next(iter(trial.weights)) if weighting is None else choose("weighting", weighting, list(trial.weights))
    reference = _own_reference(trial) if allocation is None else _given_reference(trial, allocation, notes)
    if (draws or 0) * len(reference.codes) > _MOST_ENTRIES:
        raise DataError(f"draws={draws} is too many for {len(reference.codes):,} clusters. Give fewer.")
    for text in trial.caveats:
        notes.warn(text)
    rows = [(trial.term, weighting, *row) for row in _comparisons(trial, reference, weighting, draws, level, seed)]
    table = pd.DataFrame(rows, columns=COLUMNS[:-1]).assign(interval="exact" if trial.linear else "approximate")
    if (endless := np.isinf(table["conf_low"])).any():
        notes.warn(
            f"With only {counted(int(table['allocations'][endless].min()), 'allocation')}, no effect can be rejected "
            f"at the {100 * (1 - level):g}% level, so the interval has no limits. Report the p-value, or lower level."
        )
    return table


def _comparisons(
    trial: Randomised, reference: _Reference, weighting: str, draws: int | None, level: float, seed: int
) -> Iterator[tuple]:
    """Each arm is compared with the control by rearranging only the clusters that have no other."""
    for arm in range(1, len(trial.arms)):
        moving = np.all(np.isin(reference.patterns[reference.codes], (0, arm)), axis=1)
        inside, weights = moving[reference.analysed], trial.weights[weighting]
        precision = weights if weights.ndim == 3 else weights[..., None] * np.eye(weights.shape[1])
        stratum, used = np.unique(trial.stratum[inside], return_inverse=True)[1], reference.analysed[inside]
        patterns, allocations = 1.0 * (reference.patterns == arm), reference.allocations(moving, draws, seed)
        if len(np.unique(patterns[reference.codes[used]], axis=0)) < 2:
            raise DataError(
                f"No two sequences hold only {show(trial.arms[arm])} and the control, so no clusters can be exchanged "
                "to test that arm. Use tidy()."
            )
        values = np.array([trial.values[weighting][inside], patterns[reference.codes[used]]])
        contrast = Contrast(precision[inside], stratum, trial.covariates[inside])
        found = contrast.statistics(
            values, patterns, np.vstack([reference.codes.astype(allocations.dtype), allocations])[:, used]
        )
        numbers = two_sided(found[0], found[1:], 1 - level) if abs(found[0, 1]) > 1e-9 else (np.nan,) * 4
        yield trial.arms[arm], *numbers, len(allocations)


def _own_reference(trial: Randomised) -> _Reference:
    """Every rearrangement within strata. A cluster with gaps joins the one whole sequence that fits it."""
    patterns, codes = np.unique(trial.arm, axis=0, return_inverse=True)
    fits = ((patterns[:, None] == patterns) | (patterns[:, None] < 0)).all(axis=2)
    fits &= fits.sum(axis=1) == 1  # those that nothing else completes
    if (unclear := fits.sum(axis=1)[codes.ravel()] > 1).any() or (patterns[fits.any(axis=0)] < 0).any():
        unclear |= (patterns[fits.argmax(axis=1)] < 0).any(axis=1)[codes.ravel()]
        names = listing(np.array(trial.labels, dtype=object)[unclear], most=4)
        raise DataError(f"The sequence of cluster {names} is not clear, for lack of some periods. Pass allocation.")
    whole, sequence = np.unique(fits.argmax(axis=1)[codes.ravel()], return_inverse=True)
    return _Reference(sequence, trial.stratum, None, np.arange(len(sequence)), patterns[whole])


def _given_reference(trial: Randomised, given: Any, notes: Notes) -> _Reference:
    allocation = read_record(given, lambda record: record) if isinstance(given, str | os.PathLike) else given
    if not isinstance(allocation, Allocated):
        raise DataError(f"allocation is a {type(allocation).__name__}. Give the result of bn.allocate, or its file.")
    places = {plain(label): place for place, label in enumerate(allocation._labels)}
    if unknown := [label for label in trial.labels if plain(label) not in places]:
        raise DataError(
            f"The allocation has no cluster {listing(unknown, most=4)}. Its clusters are {listing(allocation._labels)}."
        )
    analysed = np.array([places[plain(label)] for label in trial.labels])
    codes, patterns = allocation._codes[analysed], np.full((allocation._codes.max() + 1, trial.arm.shape[1]), -1)
    np.maximum.at(patterns, codes, trial.arm)
    if (odd := ((trial.arm != patterns[codes]) & (trial.arm >= 0)).any(axis=1)).any():
        peer = np.flatnonzero((codes == codes[odd.argmax()]) & (trial.arm != trial.arm[odd.argmax()]).any(axis=1))[0]
        raise DataError(
            f"Clusters {show(trial.labels[odd.argmax()])} and {show(trial.labels[peer])} were allocated together, but "
            "differ in treatment here. Pass the trial's own allocation, and analyse clusters as they were randomised."
        )
    if (patterns < 0).any():
        raise DataError(
            "Some arm or sequence of the allocation has no cluster in some period here, so it cannot be tested."
        )
    if len(analysed) < len(places):
        notes.warn(
            f"{len(places) - len(analysed):,} of the {len(places):,} clusters allocated are not in the analysis. The "
            "test is exact only if they would have been lost under any allocation."
        )
    return _Reference(allocation._codes, allocation._stratum, allocation._constraint, analysed, patterns)
