"""How evenly allocations spread the clusters' covariates (Raab and Butcher 2001), and how strata share out the arms.

Sums are of whole numbers, and so exact. The same table and seed then give the same allocation on every machine.
"""

import math
from dataclasses import dataclass
from functools import reduce
from itertools import combinations

import numpy as np

from estimators.core.permutations import below

_ENTRIES = 2**22
_DIGITS = 7
TIE = 1e-10


def as_whole_numbers(columns: np.ndarray) -> np.ndarray:
    """Each column from its least value, in a power of ten that leaves its range seven or eight digits."""
    powers = [int(f"{span:e}".partition("e")[2]) for span in np.ptp(columns, axis=0)]
    return np.round((columns - columns.min(axis=0)) * [float(f"1e{_DIGITS - power}") for power in powers])


def variances(columns: np.ndarray) -> np.ndarray:
    """Of whole numbers, with a divisor of n - 1."""
    count, listed = len(columns), columns.astype(np.int64).T.tolist()
    return np.array([(count * sum(v * v for v in own) - sum(own) ** 2) / (count * (count - 1)) for own in listed])


@dataclass(frozen=True)
class Imbalance:
    """The weighted sum over covariates of a squared imbalance.

    Between arms that is the difference of their means in SDs, summed over the pairs of arms. With ``starts``, which has
    one for each code, it is the covariate's correlation with the start. ``columns`` come from `as_whole_numbers`.
    """

    columns: np.ndarray
    weights: np.ndarray
    starts: np.ndarray | None = None

    def __call__(self, allocations: np.ndarray) -> np.ndarray:
        factors, scores = self.weights / variances(self.columns), []
        for some in np.array_split(allocations, min(1 + allocations.size // _ENTRIES, len(allocations))):
            squares = self._between_arms(some) if self.starts is None else self._against(self.starts, some)
            scores.append(sum(factor * own for factor, own in zip(factors, squares.T, strict=True)))
        return np.concatenate(scores)

    def _between_arms(self, allocations: np.ndarray) -> np.ndarray:
        counts = np.bincount(allocations[0])
        sums = [(allocations == code).astype(float) @ self.columns for code in range(len(counts))]
        pairs = combinations(np.flatnonzero(counts), 2)
        gaps = ((sums[a] * counts[b] - sums[b] * counts[a]) / (counts[a] * counts[b]) for a, b in pairs)
        return reduce(np.add, (gap * gap for gap in gaps))

    def _against(self, starts: np.ndarray, allocations: np.ndarray) -> np.ndarray:
        own, count = starts[allocations[0]], allocations.shape[1]
        products = count * (starts[allocations] @ self.columns) - own.sum() * self.columns.sum(axis=0)
        return (products / (count * (count - 1))) ** 2 / variances(own[:, None])


def cutoff(scores: np.ndarray, keep: float) -> float:
    """Scores up to this are the best share, with any that tie."""
    place = max(math.ceil(round(keep * len(scores), 6)), 1) - 1
    return float(np.partition(scores, place)[place] * (1 + TIE))


def shared_out(strata: np.ndarray, codes: np.ndarray, bits: np.random.BitGenerator) -> np.ndarray:
    """How many of each stratum get each code, from the numbers in the ``strata`` and with the ``codes``.

    Each entry is its proportional share rounded up or down, at random and without bias, so that both sets of totals
    hold. The entries that are not yet whole always form a cycle, round which an amount is passed until one of them is.
    """
    total = int(strata.sum())
    shares = np.outer(strata, codes)  # over the total
    while (fractional := shares % total > 0).any():
        rows, columns = np.array(_cycle(fractional)).T
        signs, parts = np.resize([1, -1], len(rows)), shares[rows, columns] % total
        up, down = (int(np.where(signs == sign, total - parts, parts).min()) for sign in (1, -1))
        shares[rows, columns] += signs * (up if below(up + down, bits) < down else -down)
    return shares // total


def _cycle(marked: np.ndarray) -> list[tuple[int, int]]:
    """Of marked entries, moving by turns within a row and a column. No row or column has just one."""
    path = [(int(np.argwhere(marked)[0, 0]), int(np.argwhere(marked)[0, 1]))]
    left = {(1, path[0][1]): 0}  # each row (0) and column (1) passed, and the entry by which the path left it
    while True:
        axis = (len(path) + 1) % 2
        line = axis, path[-1][axis]
        if line in left:
            return path[left[line] :]
        left[line] = len(path)
        others = np.flatnonzero(marked[line[1]] if axis == 0 else marked[:, line[1]])
        other = int(others[others != path[-1][1 - axis]][0])
        path.append((line[1], other) if axis == 0 else (other, line[1]))


def matched(columns: np.ndarray, size: int) -> np.ndarray:
    """A code for each cluster's set of ``size`` similar ones. What is left over makes a smaller set.

    From the order of the first column, two clusters change places while that lowers the sum of squared distances
    within sets. ``columns`` come from `as_whole_numbers`.
    """
    standard = np.round(1000 * columns / np.sqrt(variances(columns))).astype(np.int64)
    distance = sum((own[:, None] - own) ** 2 for own in standard.T)
    group = np.argsort(np.lexsort(standard.T[::-1]), kind="stable") // size
    while True:
        to_set = np.zeros((group.max() + 1, len(group)), dtype=np.int64)
        np.add.at(to_set, group, distance)
        moving = to_set[group].T - distance - to_set[group, np.arange(len(group))][:, None]
        change = np.where(group[:, None] == group, 0, moving + moving.T)
        first, second = np.unravel_index(change.argmin(), change.shape)
        if change[first, second] >= 0:
            return group
        group[[first, second]] = group[[second, first]]
