"""Numbers that are equal but for rounding, made equal once, before anything compares them.

Two values count as one if they agree to about 11 significant digits or, in a column that was stored in 32 bits, to
about 7. A difference of two larger numbers has fewer good digits, which shows in its *grain*: the lowest bit that it
uses. Values are moved only where that is clearly all that separates them.
"""

from dataclasses import dataclass

import numpy as np

DOUBLE, SINGLE = float(np.finfo(np.float64).eps), float(np.finfo(np.float32).eps)
RELATIVE = 1e-11  # the tolerance in 64 bits
_SEPARATION = 100  # real gaps are at least this many times the tolerance
_PROBE = 64  # values tried before all are


@dataclass(frozen=True)
class Unrounded:
    """``merged`` says whether distinct values became one. ``epsilon`` is the rounding error that they still carry."""

    values: np.ndarray
    epsilon: float = DOUBLE
    merged: bool = False


def unrounded(values: np.ndarray) -> Unrounded:
    """A column of floats as the decimals that it stands for or, if it stands for none, with near-twins made one.

    Examples
    --------
    >>> unrounded(np.array([0.3 - 0.1, 0.4 - 0.2, 0.1 + 0.2 - 0.3])).values.tolist()
    [0.2, 0.2, 0.0]
    >>> unrounded(np.array([0.3, 1.2], dtype=np.float32)).values.tolist()
    [0.3, 1.2]
    """
    values = values.astype(np.float64, copy=False)
    usable = np.abs(values) < 1e100
    distinct = np.unique(values[usable])
    if not (distinct % 1).any():
        return Unrounded(values)

    single = _was_single(distinct)
    settled, epsilon = _as_decimals(distinct, single), DOUBLE
    if settled is None:
        settled, epsilon = _without_twins(distinct, single), SINGLE if single else DOUBLE
    if np.array_equal(settled, distinct):
        return Unrounded(values, epsilon)
    result = values.copy()
    result[usable] = settled[np.searchsorted(distinct, values[usable])]
    return Unrounded(result, epsilon, merged=not np.diff(settled).all())


def unrounded_number(value: float) -> float:
    return float(unrounded(np.array([value], dtype=float)).values[0])


def moved_onto(values: np.ndarray, targets: np.ndarray, epsilon: float) -> np.ndarray:
    """With each value that equals a target but for rounding made that target."""
    result, tolerance = values.copy(), max(RELATIVE, 2 * epsilon)
    for target in targets:
        result[np.abs(values - target) <= tolerance * abs(target)] = target
    return result


def significant(values: np.ndarray, digits: int) -> np.ndarray:
    """Rounded to this many significant digits."""
    size = np.floor(np.log10(np.where(np.abs(values) > 1e-250, np.abs(values), 1)))
    power = 10.0 ** np.abs(digits - 1 - size)  # multiplied or divided by, so that it is exact
    return np.where(size < digits, np.round(values * power) / power, np.round(values / power) * power)


def _was_single(distinct: np.ndarray) -> bool:
    """Whether they are 32-bit numbers, or were written out from such: 0.30000001 or 0.300000011920929 for 0.3."""

    def same(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.abs(first - second) <= 1e-14 * np.abs(first)

    def could_be(values: np.ndarray) -> np.ndarray:
        stored = _stored(values)
        return same(values, stored) | np.any([same(values, significant(stored, n)) for n in (6, 7, 8, 9)], axis=0)

    if np.abs(distinct).max() > 1e38 or not could_be(_probe(distinct)).all() or not could_be(distinct).all():
        return False
    return not same(distinct, significant(distinct, 7)).all()


def _as_decimals(distinct: np.ndarray, single: bool) -> np.ndarray | None:
    """With the fewest decimal places that all of them are within rounding of; None if there is no such number."""
    largest = np.abs(distinct).max()
    if single:
        values = _stored(distinct)
        storage, subtraction = SINGLE * np.abs(values), 4 * _grain(values)
        least_step = 20 * SINGLE * largest
    else:
        values = distinct
        storage, subtraction = _double_tolerance(values), np.full(len(values), 1e-13 * min(largest, np.ptp(values)))
        least_step = 1000 * storage.max()

    def fits(rows: np.ndarray | slice, places: int) -> bool:
        tolerance = np.maximum(storage[rows], np.minimum(subtraction[rows], 5e-4 / 10**places))
        return bool((np.abs(values[rows] - values[rows].round(places)) <= tolerance).all())

    some = _probe(np.arange(len(values)))
    for places in range(20):
        if 10.0**-places < least_step:
            break
        if fits(some, places) and fits(slice(None), places) and values.round(places).any():
            return values.round(places) + 0.0
    return None


def _without_twins(distinct: np.ndarray, single: bool) -> np.ndarray:
    """Neighbours within the tolerance become the one that is shortest to write, such as a third worked out two ways."""
    largest, gaps = np.abs(distinct).max(), np.diff(distinct)
    if single:
        tolerance = np.maximum(2 * SINGLE * np.abs(distinct), np.minimum(4 * _grain(distinct), 16 * SINGLE * largest))
    else:
        tolerance = np.maximum(_double_tolerance(distinct), np.minimum(4 * _grain(distinct), 1e-13 * largest))
    tolerance = np.maximum(tolerance[1:], tolerance[:-1])
    twin = gaps <= tolerance
    if (gaps[~twin] <= _SEPARATION * tolerance[~twin]).any():  # so many values that some are close by chance
        twin = gaps <= 2 * DOUBLE * np.abs(distinct[1:])

    result = distinct.copy()
    edges = np.flatnonzero(np.diff(twin, prepend=False, append=False)).reshape(-1, 2)
    for first, last in edges:
        if distinct[last] - distinct[first] <= 4 * tolerance[first:last].max():  # not a long run of small real steps
            result[first : last + 1] = min(distinct[first : last + 1].tolist(), key=lambda value: len(repr(value)))
    return result


def _double_tolerance(values: np.ndarray) -> np.ndarray:
    """Relative to the column's range where that is smaller, so that a large common offset does not widen it."""
    return np.maximum(RELATIVE * np.minimum(np.abs(values), np.ptp(values)), 2 * DOUBLE * np.abs(values))


def _grain(values: np.ndarray) -> np.ndarray:
    """The largest power of two of which each is a whole multiple; 0 for 0."""
    fraction, exponent = np.frexp(values)
    bits = (fraction * 2**53).astype(np.int64)
    return np.ldexp((bits & -bits).astype(float), exponent - 53)


def _stored(values: np.ndarray) -> np.ndarray:
    return values.astype(np.float32).astype(np.float64)


def _probe(values: np.ndarray) -> np.ndarray:
    return values[:: 1 + len(values) // _PROBE]
