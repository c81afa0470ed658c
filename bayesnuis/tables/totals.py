"""Rows of totals, which a spreadsheet leaves among the people."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError, show
from bayesnuis.notes import Notes
from bayesnuis.tables.spelling import labels_of

_WORD = r"(?:grand |sub[- ]?|sous[- ])?(?:totals?|totale|totaal|totaux|gesamt|summe|zwischensumme|合计|总计|小计|合計)"
_TOTAL = re.compile(rf"\W*{_WORD}\W*(?:\(?n ?= ?\d+\)?|all\b.*|general)?")
_OF_GROUP = re.compile(rf"(.+?)\W+{_WORD}\W*|{_WORD}\W+(?:for |of )?(.+?)\)?")
_HINT = re.compile("tota|gesamt|summe|计|計")
_PERHAPS = {"all", "overall", "sum", "mean", "average", "median", "combined", "pooled"}


def check_totals(frame: pd.DataFrame, labelled: Iterable[object], measured: Iterable[object], notes: Notes) -> None:
    """``labelled`` columns say whose row it is. A total may also be marked in the first column, used or not."""
    for name in labelled:
        _check_labels(frame[name], notes)
    first = frame.iloc[:, 0]
    if first.dtype.kind == "O" and first.name not in measured and _is_mostly_ids(first):
        _check_labels(first, notes)
    for name in measured:
        if frame[name].dtype.kind in "iuf" and _ends_in_its_sum(frame[name].to_numpy(dtype=float, na_value=np.nan)):
            notes.warn(
                f"In the last row ({len(frame):,}), {show(name)} is the sum of all the rows above. If that row is a "
                "total, remove it."
            )


def _check_labels(column: pd.Series, notes: Notes) -> None:
    labels = labels_of(column)
    folded = {" ".join(label.casefold().split()): label for label in labels if len(label) < 100}
    for text, label in folded.items() if _HINT.search("\n".join(folded)) else ():
        group = _OF_GROUP.fullmatch(text)
        if _TOTAL.fullmatch(text) or (group and _names_a_group(group[1] or group[2], folded, column)):
            raise DataError(
                f"Row {_row_of(column, label):,} has {show(label)} in {show(column.name)}, so it looks like a total of "
                "other rows. Remove totals and subtotals or, if that is a real label, rename it."
            )
    for label in (folded[text] for text in sorted(_PERHAPS & folded.keys())):
        if column.nunique() > 2 and column.iloc[-1:].isin([label]).all():
            notes.warn(
                f"Row {_row_of(column, label):,} has {show(label)} in {show(column.name)}. If it sums up other rows, "
                "remove it: it is analysed as one of them."
            )


def _names_a_group(text: str, labels: dict[str, str], column: pd.Series) -> bool:
    """As in "Ward 3 total", where the column holds "Ward 3" or 3. "Total Care Clinic" names none."""
    return text in labels or text.split()[-1] in labels or (text.isdigit() and bool((column == int(text)).any()))


def _row_of(column: pd.Series, label: str) -> int:
    return int(column.isin([label]).to_numpy(dtype=bool).argmax()) + 1


def _is_mostly_ids(column: pd.Series) -> bool:
    """Unlike a column of categories, in which Total could be an answer."""
    head = [str(value) for value in column.iloc[:200].tolist()]
    return len(set(head)) > len(head) / 2 or sum(text.isdigit() for text in head) > len(head) / 2


def _ends_in_its_sum(values: np.ndarray) -> bool:
    rest, last = values[:-1][np.isfinite(values[:-1])], values[-1]
    if np.count_nonzero(rest) < 10 or not np.abs(rest).max() < 1e100:
        return False
    return bool(abs(last) > 2 * np.abs(rest).max() and abs(rest.sum() - last) <= 1e-6 * abs(last))
