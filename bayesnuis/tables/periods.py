"""Putting period labels in time order. The order is never alphabetical."""

import datetime
import re
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError, is_number, listing, show
from bayesnuis.tables.columns import find_label
from bayesnuis.tables.dates import month_keys, read_dates
from bayesnuis.tables.labels import Labelled, distinct

MAX_PERIODS = 500


@dataclass(frozen=True)
class Timeline:
    """Every step of the trial in order, including any that ``period_order`` lists but no row has.

    ``steps`` gives the position in ``labels`` of each period that has rows.
    """

    labels: list
    steps: np.ndarray

    @property
    def spacing(self) -> float | None:
        """The common gap between numeric labels, if there is one."""
        if len(self.labels) < 2 or not all(map(is_number, self.labels)):
            return None
        gaps = np.diff(np.array(self.labels, dtype=float))
        return float(gaps[0]) if np.allclose(gaps, gaps[0], rtol=1e-9, atol=0) else None

    def locate(self, label: object) -> float | None:
        """A label's step. Past the end it is infinite; before the start it is negative, if it can be counted."""
        place = find_label(label, self.labels)
        if place is not None:
            return float(place)
        if all(map(is_number, self.labels)) and self.labels == sorted(self.labels):
            number = float(pd.to_numeric(str(label), errors="coerce"))
            if number > self.labels[-1]:
                return np.inf
            if self.spacing and np.isfinite(number):
                step = (number - self.labels[0]) / self.spacing
                return float(round(step)) if abs(step - round(step)) < 1e-9 else None
        if isinstance(label, datetime.date) and isinstance(self.labels[-1], datetime.date):
            return np.inf if str(label)[:10] > str(self.labels[-1])[:10] else None
        return None


def order_periods(column: pd.Series, period_order: object, noun: str = "period") -> tuple[Labelled, Timeline]:
    """Encode periods from 0 in time order."""
    codes, found = distinct(noun, column)
    values, named = found.tolist(), f"{noun}={show(column.name)}"
    if len(values) > MAX_PERIODS:
        raise DataError(
            f"{named} has {len(values):,} distinct values ({listing(values, most=3)}), and the limit is "
            f"{MAX_PERIODS}. Pass the trial's {noun}s, not each row's own time."
        )
    if period_order is not None:
        labels, steps = _as_listed(named, values, period_order, noun)
    else:
        keys = _keys(column, values, noun)
        if keys is None or len(set(keys)) < len(keys):
            raise DataError(
                f"{named} holds {listing(values)}, which have no clear order in time. List them from first to "
                f"last in {noun}_order, or use numbers, dates or an ordered categorical."
            )
        order = sorted(range(len(keys)), key=keys.__getitem__)
        labels, steps = [values[place] for place in order], np.argsort(order)
    by_time = np.argsort(steps)
    return Labelled(str(column.name), np.argsort(by_time)[codes], found[by_time]), Timeline(labels, steps[by_time])


def _as_listed(named: str, values: list, period_order: object, noun: str) -> tuple[list, np.ndarray]:
    if isinstance(period_order, str | set | frozenset) or not isinstance(period_order, Iterable):
        raise DataError(f"{noun}_order={show(period_order)} must be a list of the {noun}s, from first to last.")
    labels = [label if (place := find_label(label, values)) is None else values[place] for label in period_order]
    repeated = [label for place, label in enumerate(labels) if show(label) in map(show, labels[:place])]
    if repeated:
        raise DataError(f"{noun}_order lists {show(repeated[0])} more than once. List each {noun} once.")
    steps = [find_label(value, labels) if labels else None for value in values]
    if None in steps:
        absent = [value for value, step in zip(values, steps, strict=True) if step is None]
        raise DataError(f"{named} holds {listing(absent)}, which {noun}_order leaves out. List every {noun}.")
    return labels, np.array(steps)


def _keys(column: pd.Series, values: list, noun: str) -> list | None:
    """Something to sort each value by, or None if their order is unclear."""
    if isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered:
        return [column.dtype.categories.get_loc(value) for value in values]
    for kind in (Real, datetime.datetime, datetime.date, datetime.timedelta, pd.Period, pd.Interval):
        if all(isinstance(value, kind) for value in values):
            return values
    texts = [str(value).strip().casefold() for value in values]
    parsed = pd.to_numeric(pd.Series(texts, dtype=object), errors="coerce")
    return (
        parsed.tolist()
        if parsed.notna().all()
        else _date_keys(column, texts, noun) or month_keys(texts) or _numbered_keys(texts)
    )


def _date_keys(column: pd.Series, texts: list[str], noun: str) -> list | None:
    """Dates written with the day or the month first, if that makes no difference to their order."""
    readings = [dates for first in (True, False) if (dates := read_dates(texts, first))]
    if len(readings) == 2 and (np.argsort(readings[0]) != np.argsort(readings[1])).any():
        unclear = next(text for text, a, b in zip(texts, *readings, strict=True) if a != b)
        raise DataError(
            f"{noun}={show(column.name)} holds dates such as {show(unclear)}, whose order depends on whether the day "
            "or the month comes first. Pass bn.read(data, dayfirst=True) or dayfirst=False, or list them in "
            f"{noun}_order."
        )
    return readings[0] if readings else None


def _numbered_keys(texts: list[str]) -> list | None:
    """Labels alike but for their numbers: P2 before P10, 2021-Q4 before 2022-Q1."""
    if len({re.sub(r"\d+", "0", text) for text in texts}) > 1:
        return None
    digits = [re.findall(r"\d+", text) for text in texts]
    keys = [tuple(map(int, row)) for row in digits]
    varying = sum(len(set(place)) > 1 for place in zip(*keys, strict=True))
    # Where several numbers vary, only a leading year says which counts most: 01/02 could be either way round.
    return keys if varying == 1 or (varying > 1 and all(len(row[0]) == 4 for row in digits)) else None
