"""One column's values as numbers, times, events or treatment, and finding a label among others."""

from collections.abc import Hashable, Iterable, Mapping
from numbers import Real

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError, counted, is_number, listing, show
from bayesnuis.tables.dates import read_dates
from bayesnuis.tables.labels import distinct
from bayesnuis.tables.rounding import RELATIVE, unrounded_number
from bayesnuis.tables.spelling import as_boolean, as_booleans, to_numbers


def numbers(argument: str, column: pd.Series) -> np.ndarray:
    """A column as finite floats. Text is accepted only if all of it spells numbers."""
    values = pd.Series(np.nan, index=column.index)
    if column.dtype.kind in "biuf":
        values = column
    elif column.dtype.kind not in "mMc":
        codes, found = distinct(argument, column)
        values = pd.Series(to_numbers(found.astype(object))[codes])
    result = values.to_numpy(dtype=float, na_value=np.nan)
    bad = ~(np.abs(result) < 1e100)
    if bad.any():
        raise DataError(
            f"{argument}={show(column.name)} holds {show(column[bad].tolist()[0])}, which is not a usable number "
            f"({counted(int(bad.sum()), 'such row')}). Recode the column as finite numbers."
        )
    return result


def follow_up(argument: str, column: pd.Series) -> np.ndarray:
    """A column of times, none of them negative."""
    values = numbers(argument, column)
    if (values < 0).any():
        raise DataError(
            f"{argument}={show(column.name)} holds {show(float(values.min()))} "
            f"({counted(int((values < 0).sum()), 'negative time')}). Measure time from the start of follow-up."
        )
    return values


def event_indicator(argument: str, column: pd.Series, other_remedy: str = "") -> np.ndarray:
    """Whether each time is an observed event. Any coding but 0/1 is refused, since 1/2 would erase the censoring."""
    codes, found = distinct(argument, column)
    values = to_numbers(found.astype(object))
    if not np.isin(values, (0, 1)).all():
        raise DataError(
            f"{argument}={show(column.name)} holds {listing(found.tolist())}. Recode it as 1 (or True) for an "
            f"observed event and 0 (or False) for a censored time.{other_remedy}"
        )
    return np.asarray(values == 1)[codes]


def number_list(argument: str, given: object) -> np.ndarray:
    """One finite number or several, sorted and without repeats."""
    many = given.tolist() if isinstance(given, np.ndarray) else given
    values: list = list(many) if isinstance(many, Iterable) and not isinstance(many, str | Mapping) else [many]
    odd = [v for v in values if isinstance(v, bool) or not isinstance(v, Real) or not abs(float(v)) < 1e100]
    if odd or not values:
        found = f"holds {show(odd[0])}" if odd else "is empty"
        raise DataError(f"{argument} {found}. Give a finite number, or a list of them.")
    # A grid from np.arange holds 0.30000000000000004, which nobody would look for.
    return np.unique([unrounded_number(value) for value in values]) + 0.0


def treatment_indicator(
    column: pd.Series, treated: object, argument: str = "treatment"
) -> tuple[np.ndarray, tuple[object, object]]:
    """Whether each row is treated, and the (treated, untreated) labels. It never guesses which is which."""
    codes, found = distinct(argument, column)
    values, named = found.tolist(), f"{argument}={show(column.name)}"
    if len(values) != 2:
        raise DataError(
            f"{named} holds {counted(len(values), 'distinct value')} ({listing(values)}), but a comparison needs "
            "exactly two. Pass a column that says whether each row is assigned to treatment."
        )
    if treated is None and (truths := as_booleans(values)) and len(set(truths)) == 2:
        treated = values[truths.index(True)]
    if treated is None:
        if values != [0, 1]:
            raise DataError(
                f"{named} holds {listing(values)}. Say which of them means treated, "
                f"with treated={show(values[0])} or treated={show(values[1])}."
            )
        treated = 1
    place = locate_label("treated", treated, values, named)
    return codes == place, (values[place], values[1 - place])


def locate_label(argument: str, given: object, values: list, named: str) -> int:
    """The position of an arm among the ``values`` of the column so ``named``. Any word for yes or no will do."""
    place = find_label(given, values)
    if place is None and as_booleans(values) and as_boolean(given) in (words := [as_boolean(v) for v in values]):
        place = words.index(as_boolean(given))
    if place is None:
        raise DataError(
            f"{argument}={show(given)} is not in {named}, which holds {listing(values)}. Pass one of those."
        )
    return place


def find_label(wanted: object, labels: list) -> int | None:
    """The position of a label, which a plan file may have had to write as text."""
    if not isinstance(wanted, Hashable) or wanted is pd.NA:
        return None
    if wanted in labels:
        return labels.index(wanted)
    if is_number(wanted) and all(map(is_number, labels)) and labels:
        gaps = np.abs(np.array(labels, dtype=float) - unrounded_number(float(wanted)))  # type: ignore[arg-type]
        return int(gaps.argmin()) if gaps.min() <= RELATIVE * np.ptp(np.array(labels, dtype=float)) else None
    texts = [show(label).strip('"') for label in labels]
    text = show(wanted).strip('"')
    if text in texts:
        return texts.index(text)
    try:
        if isinstance(labels[0], pd.Timestamp):
            readings = {date for first in (True, False) for date in read_dates([text], first) or () if date in labels}
            return labels.index(readings.pop() if len(readings) == 1 else pd.to_datetime(text, format="ISO8601"))
        return labels.index(float(text))
    except ValueError:
        return None
