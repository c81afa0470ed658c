"""The rearrangements of clusters' codes within strata: counted, listed, or drawn the same way on every machine.

Draws use only a bit generator's raw stream, which NumPy keeps fixed between versions, and integer sorting.
"""

from dataclasses import dataclass
from functools import cached_property
from math import factorial, prod

import numpy as np

_ENTRIES = 2**21  # drawn at once


@dataclass(frozen=True)
class Permutations:
    """``codes`` and ``stratum`` have an integer from 0 for each cluster. An allocation is a row of such codes."""

    codes: np.ndarray
    stratum: np.ndarray

    @cached_property
    def count(self) -> int:
        return prod(factorial(int(own.sum())) // prod(map(factorial, own.tolist())) for own in self.counts)

    def listed(self) -> np.ndarray:
        """Every one."""
        result = np.zeros((1, len(self.codes)), dtype=self._type)
        for stratum, counts in enumerate(self.counts):
            own = _arrangements(counts, self._type)
            result, before = result.repeat(len(own), axis=0), len(result)
            result[:, self.stratum == stratum] = np.tile(own, (before, 1))
        return result

    def drawn(self, number: int, bits: np.random.BitGenerator) -> np.ndarray:
        """Independently, with equal chances. Each key holds a stratum, random bits and a code, and they are sorted."""
        order = np.lexsort([self.codes, self.stratum])
        low, high = (max(int(own.max()).bit_length(), 1) for own in (self.codes, self.stratum))
        fixed = self.stratum[order].astype(np.uint64) << np.uint64(64 - high) | self.codes[order].astype(np.uint64)
        result, step = np.empty((number, len(order)), dtype=self._type), max(_ENTRIES // len(order), 1)
        for first in range(0, number, step):
            keys = bits.random_raw((min(step, number - first), len(order)))
            keys &= np.uint64((1 << (64 - high)) - (1 << low))
            keys |= fixed
            keys.sort(axis=1)
            result[first : first + step, order] = (keys & np.uint64((1 << low) - 1)).astype(self._type)
        return result

    def distinct(self, number: int, bits: np.random.BitGenerator) -> np.ndarray:
        """The first ``number`` different ones drawn. There must be well over that many."""
        found = np.empty((0, len(self.codes)), dtype=self._type)
        while len(found) < number:
            found = np.vstack([found, self.drawn(max(number - len(found), number // 10), bits)])
            whole_rows = found.view(np.dtype((np.void, found.shape[1] * found.itemsize))).ravel()
            found = found[np.sort(np.unique(whole_rows, return_index=True)[1])]
        return found[:number]

    @cached_property
    def counts(self) -> np.ndarray:
        """The clusters with each stratum and code."""
        result = np.zeros((self.stratum.max() + 1, self.codes.max() + 1), dtype=np.intp)
        np.add.at(result, (self.stratum, self.codes), 1)
        return result

    @property
    def _type(self) -> np.dtype:
        return np.min_scalar_type(int(self.codes.max()))


def below(limit: int, bits: np.random.BitGenerator) -> int:
    """A whole number from 0 to below ``limit``, from 128 random bits."""
    return (int(bits.random_raw()) << 64 | int(bits.random_raw())) % limit


def _arrangements(counts: np.ndarray, kind: np.dtype) -> np.ndarray:
    """Each step extends every row by every code that it has left."""
    rows, left = np.empty((1, 0), dtype=kind), counts[None].copy()
    for _ in range(counts.sum()):
        row, code = np.nonzero(left)
        rows, left = np.column_stack([rows[row], code.astype(kind)]), left[row]
        left[np.arange(len(row)), code] -= 1
    return rows
