"""Periods and starts from a date for each row and a crossover date for each cluster."""

import datetime
from itertools import pairwise

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError, counted, listing, plain, show
from bayesnuis.notes import Notes
from bayesnuis.tables.calendar import skips_a_step
from bayesnuis.tables.dates import read_dates
from bayesnuis.tables.labels import Labelled, distinct
from bayesnuis.tables.missing import is_blank
from bayesnuis.tables.periods import MAX_PERIODS, Timeline, order_periods
from bayesnuis.wedge.schedule import NEVER

_DAY = pd.Timedelta(days=1)


def dated_periods(period: pd.Series, start: pd.Series, notes: Notes) -> tuple[Labelled, Timeline, pd.Series] | None:
    """The periods, and ``start`` as their labels. None unless both columns hold dates that need such work."""
    crosses = ~is_blank(start) & ~start.astype(str).str.casefold().isin(NEVER).to_numpy()
    if not crosses.any():
        return None
    (row_codes, row_values), (start_codes, start_values) = distinct("period", period), distinct("start", start[crosses])
    readings = _readings([*row_values, *start_values])
    if not readings:
        return None
    own = [_are_rows_own(dates[: len(row_values)], dates[len(row_values) :]) for dates in readings]
    if not all(own) and start_values.isin(row_values).all():
        return None
    if len(readings) > 1:
        raise DataError(
            f"period={show(period.name)} and start={show(start.name)} hold dates such as {show(row_values[0])}, which "
            "may have the day or the month first. Convert them with pandas.to_datetime, or pass "
            "bn.read(data, dayfirst=True) or dayfirst=False."
        )
    dates, crossovers = readings[0][: len(row_values)], readings[0][len(row_values) :]
    within = crossovers[crossovers <= dates.max()].unique().sort_values()
    if own[0]:
        periods, timeline = _cut(str(period.name), dates[row_codes], within, notes)
    else:
        periods, timeline = order_periods(pd.Series(dates[row_codes], name=period.name), None)
        timeline = _from(within, timeline)
        _warn_of_starts_between(start.name, within.difference(timeline.labels), notes)
    firsts = pd.DatetimeIndex([*timeline.labels, pd.NaT])[pd.DatetimeIndex(timeline.labels).searchsorted(crossovers)]
    labels = pd.Series(firsts[start_codes], index=start.index[crosses], name=start.name)
    return periods, timeline, labels.reindex(start.index)


def _readings(values: list) -> list[pd.DatetimeIndex]:
    """On the local clock, under each way of reading text that works and differs from the other."""
    texts = [value for value in values if isinstance(value, str)]
    if not all(isinstance(value, str | datetime.date) for value in values):
        return []
    found: list[pd.DatetimeIndex] = []
    for dayfirst in (True, False):
        if (read := read_dates(texts, dayfirst)) is not None:
            known = dict(zip(texts, read, strict=True))
            dates = pd.DatetimeIndex([pd.Timestamp(known.get(value, value)).tz_localize(None) for value in values])
            found += [] if found and found[0].equals(dates) else [dates]
    return found


def _are_rows_own(dates: pd.DatetimeIndex, crossovers: pd.DatetimeIndex) -> bool:
    """Rather than labels of periods, which are a week or more apart unless the crossovers come as often."""
    closest, between = (own.unique().sort_values().diff().min() for own in (dates, crossovers))
    return len(dates) > MAX_PERIODS or bool(closest < 6 * _DAY and not between <= closest)


def _cut(name: str, dates: pd.DatetimeIndex, crossovers: pd.DatetimeIndex, notes: Notes) -> tuple[Labelled, Timeline]:
    """A period begins at each crossover. Long gaps, and the two ends, are cut into periods of the usual length."""
    first = dates.min().normalize()
    edges = _edges(crossovers, first, dates.max()) if len(crossovers) > 1 else crossovers
    uneven = skips_a_step((edges - first) / _DAY)
    if len(edges) == 0 or first < edges[0]:
        edges = edges.insert(0, first)
    if len(edges) > MAX_PERIODS:
        raise DataError(
            f"The dates of period={show(name)} run from {plain(first)} to {plain(dates.max())}, which the crossovers "
            f"cut into {len(edges):,} periods, and the limit is {MAX_PERIODS}. Check the dates, or pass the periods."
        )
    steps, codes = np.unique(edges.searchsorted(dates, side="right") - 1, return_inverse=True)
    notes.remark(
        f"The dates of {name} were cut into {len(steps)} periods at the crossovers, each named by its first day."
    )
    return Labelled(name, codes, edges[steps]), Timeline(edges.tolist(), steps, uneven)


def _edges(crossovers: pd.DatetimeIndex, first: pd.Timestamp, last: pd.Timestamp) -> pd.DatetimeIndex:
    monthly = crossovers.day.nunique() == 1
    origin, unit = crossovers[0], 365.25 / 12 if monthly else 1.0
    *places, earliest, latest = (pd.DatetimeIndex([*crossovers, first, last + _DAY]) - origin) / _DAY / unit
    gaps = np.diff(np.round(places))
    usual = max(gaps.min() if 3 * gaps.min() >= np.median(gaps) else np.median(gaps), 1)
    added = [a + (b - a) * k / n for a, b in pairwise(places) for n in [round((b - a) / usual)] for k in range(1, n)]
    added += [-k * usual for k in range(1, round(-earliest / usual))]
    added += [places[-1] + k * usual for k in range(1, round((latest - places[-1]) / usual))]
    offsets = [pd.DateOffset(months=round(k)) if monthly else round(k) * _DAY for k in added[: MAX_PERIODS + 1]]
    return pd.DatetimeIndex([*crossovers, *(origin + offset for offset in offsets)]).unique().sort_values()


def _from(crossovers: pd.DatetimeIndex, timeline: Timeline) -> Timeline:
    """With a step for each period's length between an early crossover and the first period."""
    first, earlier = timeline.labels[0], {}
    if len(timeline.labels) > 1:
        usual = pd.DatetimeIndex(timeline.labels).diff().median()
        for crossover in crossovers[crossovers < first]:
            earlier[min(round((first - crossover) / usual), MAX_PERIODS)] = crossover
    labels = [earlier.get(k, first - k * usual) for k in range(max(earlier, default=0), 0, -1)]
    return Timeline([*labels, *timeline.labels], timeline.steps + len(labels), timeline.uneven)


def _warn_of_starts_between(name: object, between: pd.DatetimeIndex, notes: Notes) -> None:
    if len(between):
        notes.warn(
            f"start={show(name)} holds {counted(len(between), 'date')} on which no period begins "
            f"({listing(between, most=3)}), so treatment is counted from the next period. If that leaves a period "
            "partly treated, move the start back to it and pass transition=1."
        )
