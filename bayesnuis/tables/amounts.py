"""Rows that stand for many people: events out of ``trials``, or over an ``exposure``."""

from collections.abc import Hashable

import numpy as np

from bayesnuis.errors import DataError, counted, show
from bayesnuis.notes import Notes
from bayesnuis.tables.columns import numbers
from bayesnuis.tables.missing import is_blank
from bayesnuis.tables.table import Table


def size_column(trials: Hashable | None, exposure: Hashable | None) -> Hashable | None:
    if trials is not None and exposure is not None:
        raise DataError("trials and exposure are both given. Use trials for a proportion, or exposure for a rate.")
    return exposure if trials is None else trials


def read_amounts(
    table: Table, outcome: Hashable, size_name: Hashable | None, notes: Notes
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's total, which is NaN if it was lost, and its size. The caller leaves out the rows of size 0."""
    seen, total = ~is_blank(table.frame[outcome]), np.full(len(table.frame), np.nan)
    total[seen] = numbers("outcome", table.frame[outcome][seen])
    if size_name is None:
        return total, np.ones(len(total))
    role = table.roles[size_name]
    size = numbers(role, table.frame[size_name])
    _check(outcome, np.nan_to_num(total), role, size_name, size)
    if not size.all():
        notes.remark(f"Left out {(size == 0).sum():,} of {len(size):,} rows, in which {size_name} is 0.")
    return total, size


def _check(outcome: Hashable, total: np.ndarray, role: str, name: Hashable, size: np.ndarray) -> None:
    """``role`` is "trials" or "exposure"."""
    named = f"{role}={show(name)}"
    odd = (size < 0) | (size % 1 != 0) if role == "trials" else size < 0
    if odd.any() or not size.any():
        wanted = "whole numbers of people" if role == "trials" else "times at risk, none negative"
        raise DataError(f"{named} holds {show(float(size[odd.argmax()]))}. Give {wanted}, not all 0.")
    above = total > size if role == "trials" else (total > 0) & (size == 0)
    if (odd := above | (total < 0)).any():
        row = odd.argmax()
        wanted = "from 0 up to that total" if role == "trials" else "in that time"
        raise DataError(
            f"outcome={show(outcome)} is {show(float(total[row]))} where {named} is {show(float(size[row]))} "
            f"({counted(int(odd.sum()), 'such row')}). Give the number of events, {wanted}."
        )
    if role == "trials" and (total % 1).any() and total.max() <= 1 < size.max():
        raise DataError(
            f"outcome={show(outcome)} holds {show(float(total[(total % 1).argmax()]))}, which looks like a proportion. "
            f"With {named}, give the number of events."
        )
