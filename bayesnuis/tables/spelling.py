"""The many ways in which people type one label."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

_INVISIBLE = " \t\r\n\f\v\u00a0\u2002\u2003\u2007\u2009\u200b\u200e\u200f\u202f\u2060\u3000\ufeff"
_WITHOUT_WIDTH = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff"))
# "None" is a common answer in trial data, so it is not among them.
MISSING = {"", ".", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "#N/A", "#NULL!", "<NA>"}
_GAPS = {text.casefold() for text in MISSING} | {"n.a."}
_VAST_EXPONENT = re.compile(r"[eE]\s*[-+]?[0-9]{5}")
_TRUTHS = dict.fromkeys(("true", "t", "yes", "y", "1"), True) | dict.fromkeys(("false", "f", "no", "n", "0"), False)


def trimmed(text: str) -> str:
    return text.strip(_INVISIBLE)


def to_numbers(values: Any) -> Any:
    """``pd.to_numeric``, with NaN for whatever is no number. pandas itself crashes on an id such as 81e3104049863."""

    def safe(value: Any) -> Any:
        return "" if isinstance(value, str) and _VAST_EXPONENT.search(value) else value

    if isinstance(values, str):
        values = safe(values)
    elif values.dtype == object:
        cleaned = np.fromiter(map(safe, values), dtype=object, count=len(values))
        values = pd.Series(cleaned, values.index, object, values.name) if isinstance(values, pd.Series) else cleaned
    return pd.to_numeric(values, errors="coerce")


def is_ordered(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype) and bool(column.cat.ordered)


def appearance(text: str) -> str:
    """The same for labels that look the same: with any kind or number of spaces, and accents stored either way."""
    return " ".join(unicodedata.normalize("NFC", text).translate(_WITHOUT_WIDTH).split())


def as_boolean(value: object) -> bool | None:
    if isinstance(value, str):
        return _TRUTHS.get(trimmed(value).casefold())
    return bool(value) if isinstance(value, int | float) and value in (0, 1) else None


def as_booleans(values: Sequence) -> list[bool] | None:
    """If all are words for yes and no. A lone F or N is more likely a sex or a region."""
    truths = [as_boolean(value) for value in values[:50]]
    if not 0 < len(values) <= 50 or None in truths:
        return None
    words = [
        value for value in values if isinstance(value, bool) or (isinstance(value, str) and value.strip().isalpha())
    ]
    clear = len(set(truths)) == 2 or any(isinstance(word, bool) or len(word.strip()) > 1 for word in words)
    return [bool(truth) for truth in truths] if words and clear else None


def natural_key(text: str) -> tuple:
    """Sorts Ward 2 before Ward 10, so that labels fall in the order of the numbers in them."""
    parts = re.split(r"([0-9]{1,30})", text)
    return [int(part) if place % 2 else part for place, part in enumerate(parts)], text  # type: ignore[return-value]


def labels_of(column: pd.Series) -> list[str]:
    """The distinct pieces of text in a column."""
    if column.dtype.kind in "biufcmM":
        return []
    try:
        return [value for value in column.dropna().unique().tolist() if isinstance(value, str)]
    except TypeError:  # it holds lists or the like, which is refused where it is used
        return []


def respelled(column: pd.Series, changes: dict[str, object]) -> pd.Series:
    """With some labels replaced, or made missing by None. A categorical keeps its order."""
    if not changes:
        return column
    result = column.astype(object).map(lambda value: changes.get(value, value))
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return result
    kept = [
        label for label in dict.fromkeys(changes.get(own, own) for own in column.cat.categories) if label is not None
    ]
    return result.astype(pd.CategoricalDtype(kept, column.cat.ordered))


def twins(labels: Sequence[str], key: Callable[[str], str] = str.casefold) -> list[list[str]]:
    """Groups of labels that have one ``key``: by default, those that differ only in case."""
    groups: dict[str, list[str]] = {}
    for label in labels:
        groups.setdefault(key(label), []).append(label)
    return [sorted(group) for group in groups.values() if len(group) > 1]


def merged(column: pd.Series, groups: list[list[str]]) -> pd.Series:
    """With each group of labels spelt as its commonest."""
    counts = column.value_counts().to_dict() if groups else {}
    return respelled(column, {label: max(group, key=counts.__getitem__) for group in groups for label in group})


def is_gap(text: str) -> bool:
    """Whether, among numbers, it says that one is missing."""
    return text.casefold() in _GAPS
