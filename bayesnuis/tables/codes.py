"""Codes that are not measurements: numbers that stand for a missing value, and value labels."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError, counted, listing, plain, show
from bayesnuis.notes import Notes
from bayesnuis.tables.spelling import trimmed

_NINES = {10**digits - 1 for digits in range(2, 10)}
_HIGH = {*_NINES, *(n - k for n in _NINES for k in (1, 2)), *(n // 9 * k for n in _NINES for k in (7, 8))}
_LARGE_CODES = {*_HIGH, 99.9, 99.99, 999.9, 999.99, 9999.9, 9999.99, 32767, 32768, 2147483647, 2147483648}
_SMALL_CODES = {7, 8, 9}
_NO_ANSWER = re.compile(
    r"refus|declin|prefer not|(don.?t|do not|does not|doesn.?t|not) (know|apply|applic)|unknown|missing|skipped"
    r"|no (answer|response|data|information)"
    r"|not (answered|asked|available|assessed|recorded|reported|stated|done|known)"
    r"|^(n\W?a\W?|dk|nk|unk|nan|null|\W+)$"
)
_YES, _NO = (
    {"yes", "y", "true", "ja", "oui", "si", "sí", "sì", "sim"},
    {"no", "n", "false", "nein", "nee", "non", "não"},
)


def means_no_answer(label: str) -> bool:
    return bool(_NO_ANSWER.search(trimmed(label).casefold()))


def missing_codes(values: np.ndarray) -> list[float]:
    """The usual codes for a missing value, such as -99 or 999, where they lie far outside all the other values."""
    values = values[np.isfinite(values)]
    if not len(values) or not {-values.min(), values.max()} & {*_LARGE_CODES, *_SMALL_CODES, 1}:
        return []
    distinct, counts = np.unique(values, return_counts=True)
    # Each end is judged without the large codes at the other, which would stretch the range.
    low_end, high_end = np.isin(-distinct, list(_LARGE_CODES)), np.isin(distinct, list(_LARGE_CODES))
    above = _codes_above(distinct[~low_end], counts[~low_end])
    below = _codes_below(distinct[~high_end], counts[~high_end])
    return [*below, *above]


def _codes_above(distinct: np.ndarray, counts: np.ndarray) -> list[float]:
    found: list[float] = []
    for first in range(len(distinct) - 1, 1, -1):
        code, highest = distinct[first], distinct[first - 1]
        gap, spread, rows = code - highest, highest - distinct[0], counts[first:].sum()
        if code in _SMALL_CODES:
            # The long tail of a count can reach 9 too, but it thins out first.
            far = gap >= max(spread, 3) and not (distinct % 1).any() and counts[first - 1] >= max(10, counts.sum() / 50)
        elif code in _LARGE_CODES:
            far = gap > spread or (code in _NINES and gap > spread / 4 and rows >= 3 and first >= 20)
        else:
            break
        if far and rows < 0.9 * counts.sum():
            found = distinct[first:].tolist()
    return found


def _codes_below(distinct: np.ndarray, counts: np.ndarray) -> list[float]:
    found: list[float] = []
    for last in range(len(distinct) - 2):
        code, lowest = -distinct[last], distinct[last + 1]
        gap, spread = lowest + code, distinct[-1] - lowest
        if code == 1:
            far = lowest >= 5
        elif code in _SMALL_CODES or code in _LARGE_CODES:
            far = lowest >= 0 or gap > spread
        else:
            break
        if far and counts[: last + 1].sum() < 0.9 * counts.sum():
            found = distinct[: last + 1].tolist()
    return found


def warn_of_missing_codes(name: object, values: np.ndarray, notes: Notes) -> None:
    if codes := missing_codes(values):
        coded = np.isin(values, codes)
        notes.warn(
            f"{show(name)} holds {listing(codes)} in {counted(int(coded.sum()), 'row')}, far from all its other "
            f"values, and that is analysed as a measurement. If it means missing, {declare_missing(name, codes)}."
        )


def declare_missing(name: object, values: list) -> str:
    """The remedy, for a message."""
    return f"say so with bn.read(data, na={{{show(name)}: [{listing(values)}]}})"


def as_codes(column: pd.Series, codes: Mapping[str, float], notes: Notes) -> pd.Series:
    """A labelled column that is used as numbers. ``codes`` has the labels that occur, in the order of their codes."""
    name, answers = column.name, {label: _yes_or_no(label) for label in codes}
    described = listing((f"{label} = {plain(code)}" for label, code in codes.items()), most=12, quote=False)
    outlying = missing_codes(column.astype(object).map(codes).to_numpy(dtype=float))
    unanswered = [label for label, code in codes.items() if means_no_answer(label) or code in outlying]
    remedy = declare_missing(name, [codes[label] for label in unanswered])

    if None not in answers.values():
        notes.remark(f"{name} is read as {', '.join(f'{k} = {int(bool(v))}' for k, v in answers.items())}.")
        return column.astype(object).map(answers).astype(float)
    if unanswered and all(answers[label] is not None for label in codes if label not in unanswered):
        raise DataError(f"{show(name)} holds {listing(unanswered)} beside yes and no. If that means missing, {remedy}.")

    text = f"{name} is read as its codes: {described}."
    if unanswered:
        named = listing((f"{plain(codes[label])} = {show(label)}" for label in unanswered), quote=False)
        notes.warn(f"{show(name)} holds {named}, which is analysed as a measurement. If it means missing, {remedy}.")
    order = [answer for answer in answers.values() if answer is not None]
    if order == [True, False] or (len(codes) == 2 and list(codes.values()) != [0, 1]):
        notes.warn(f"{text} So a rise is a move towards {show(list(codes)[-1])}. Recode it if that is not meant.")
    else:
        notes.remark(text)
    return column.astype(object).map(codes).astype(float)


def _yes_or_no(label: str) -> bool | None:
    """A label may start with its own code, as in "1. Yes"."""
    word = re.sub(r"^\W*\d+\W+", "", trimmed(label)).casefold()
    return word in _YES if word in _YES | _NO else None
