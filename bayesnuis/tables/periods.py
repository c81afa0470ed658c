"""Putting period labels in time order. The order is never alphabetical."""

import datetime
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError, is_number, listing, show
from bayesnuis.tables.calendar import dotted_months, is_even, number_places, skips_a_step, text_places
from bayesnuis.tables.columns import find_label
from bayesnuis.tables.dates import month_keys, read_dates
from bayesnuis.tables.labels import Labelled, distinct
from bayesnuis.tables.spelling import is_ordered, to_numbers

MAX_PERIODS = 500


@dataclass(frozen=True)
class Timeline:
    """Every step of the trial in order, including any that ``period_order`` lists but no row has.

    ``steps`` gives the position in ``labels`` of each period that has rows. ``uneven`` says that the labels themselves
    skip a step, or are unevenly spaced.
    """

    labels: list
    steps: np.ndarray
    uneven: bool = False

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
            number = float(to_numbers(str(label)))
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
    uneven = False
    if period_order is not None:
        labels, steps = _as_listed(named, values, period_order, noun)
    else:
        keys, uneven = _places(column, values, noun)
        if keys is None or len(set(keys)) < len(keys):
            raise DataError(
                f"{named} holds {listing(values)}, which have no clear order in time. List them from first to "
                f"last in {noun}_order, or use numbers, dates or an ordered categorical.{_offer(column, noun)}"
            )
        order = sorted(range(len(keys)), key=keys.__getitem__)
        labels, steps = [values[place] for place in order], np.argsort(order)
    by_time = np.argsort(steps)
    periods = Labelled(str(column.name), np.argsort(by_time)[codes], found[by_time])
    return periods, Timeline(labels, steps[by_time], uneven)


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


def _offer(column: pd.Series, noun: str) -> str:
    """Someone who put a factor's levels out of alphabetical order probably put them in order of time."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return ""
    levels = column.cat.remove_unused_categories().cat.categories.tolist()
    if levels == sorted(levels, key=lambda level: str(level).casefold()) or levels == sorted(levels, key=str):
        return ""
    return f" If its levels are in order, pass {noun}_order=[{listing(levels, most=len(levels))}]."


def _places(column: pd.Series, values: list, noun: str) -> tuple[list | None, bool]:
    """Something to sort each value by, or None if their order is unclear; and whether they are unevenly spaced."""
    if not is_ordered(column):
        return _label_places(column, values, noun)
    positions = [column.dtype.categories.get_loc(value) for value in values]
    with suppress(DataError):
        own, uneven = _label_places(column, values, noun)
        if own is not None and sorted(own) == [own[place] for place in np.argsort(positions)]:
            return positions, uneven
    return positions, not is_even(positions)


def _label_places(column: pd.Series, values: list, noun: str) -> tuple[list | None, bool]:
    if all(isinstance(value, pd.Interval) for value in values):
        return values, skips_a_step([_seconds(value.left) for value in values])
    for kind in (datetime.datetime, datetime.date, datetime.timedelta, pd.Period):
        if all(isinstance(value, kind) for value in values):
            return values, skips_a_step([_seconds(value) for value in values])

    texts = [str(value).strip().casefold() for value in values]
    parsed = to_numbers(pd.Series(texts, dtype=object))
    places: list | None
    if all(isinstance(value, Real) for value in values):
        places = number_places(values)
    elif parsed.notna().all():
        places = dotted_months(texts) or number_places(parsed.tolist())
    elif dates := _date_keys(column, texts, noun):
        return dates[0], all(skips_a_step([_seconds(date) for date in reading]) for reading in dates)
    else:
        places = month_keys(texts) or text_places(texts)
    return places, places is not None and not isinstance(places[0], tuple) and not is_even(places)


def _seconds(value: Any) -> float:
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    if isinstance(value, datetime.date):
        return pd.Timestamp(value).timestamp()
    return float(value.ordinal if isinstance(value, pd.Period) else value)


def _date_keys(column: pd.Series, texts: list[str], noun: str) -> list[list]:
    """The dates under each reading that works, with the day or the month first. Both must give the same order."""
    readings = [dates for first in (True, False) if (dates := read_dates(texts, first))]
    if len(readings) == 2 and (np.argsort(readings[0]) != np.argsort(readings[1])).any():
        unclear = next(text for text, a, b in zip(texts, *readings, strict=True) if a != b)
        raise DataError(
            f"{noun}={show(column.name)} holds dates such as {show(unclear)}, whose order depends on whether the day "
            "or the month comes first. Pass bn.read(data, dayfirst=True) or dayfirst=False, or list them in "
            f"{noun}_order."
        )
    return readings
