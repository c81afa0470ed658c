"""Dates and months as people spell them."""

import re
from collections.abc import Sequence

import pandas as pd

from bayesnuis.tables.calendar import full_year

_MONTHS = (
    "january", "february", "march", "april", "may", "june", "july", "august", "september", "october", "november",
    "december",
)  # fmt: skip
_TIME = re.compile(r"(?:[t ,:]+)([0-9]{1,2}):([0-9]{2})(?::([0-9]{2})(?:\.0+)?)? ?([ap]m)?(?: ?(?:z|utc|\+00:?00))?$")
_NUMERIC = re.compile(
    r"([0-9]{4})([-/.])([0-9]{1,2})\2([0-9]{1,2})|([0-9]{1,2})([-/.]) ?([0-9]{1,2})\6 ?([0-9]{4}|[0-9]{2})"
)
_TOKENS = re.compile(r"[0-9]{1,4}|[a-z]+")
_WORDED = re.compile(r"[0-9a-z][-0-9a-z ,./']{2,30}")


def month_number(word: str) -> int | None:
    """From 1, given at least the first three letters of its English name."""
    return next((number for number, name in enumerate(_MONTHS, 1) if len(word) > 2 and name.startswith(word)), None)


def read_dates(texts: Sequence[str], dayfirst: bool) -> list[pd.Timestamp] | None:
    """If every text is a whole date. ``dayfirst`` decides only those written like 01/02/2024."""
    dates = []
    for text in texts:
        if (date := _date(text.strip().lower(), dayfirst)) is None:
            return None
        dates.append(date)
    return dates


def _date(text: str, dayfirst: bool) -> pd.Timestamp | None:
    if len(text) > 40:
        return None
    clock = (0, 0, 0)
    if time := _TIME.search(text):
        hour = int(time[1]) % 12 + 12 * (time[4] == "pm") if time[4] else int(time[1])
        text, clock = text[: time.start()], (hour, int(time[2]), int(time[3] or 0))
    if match := _NUMERIC.fullmatch(text):
        if match[1]:
            year, month, day = match.group(1, 3, 4)
        elif dayfirst:
            day, month, year = match.group(5, 7, 8)
        else:
            month, day, year = match.group(5, 7, 8)
    else:
        months, numbers = _month_and_numbers(text)
        if len(months) != 1 or len(numbers) != 2:
            return None
        (day, year), month = numbers[:: -1 if len(numbers[0]) == 4 else 1], str(months[0])
    try:
        return (
            pd.Timestamp(_year(year), int(month), int(day), *clock)
            if len(year) in (2, 4) and 1700 < _year(year) < 2200
            else None
        )
    except ValueError:
        return None


def _month_and_numbers(text: str) -> tuple[list[int], list[str]]:
    """Empty if the text holds any other word."""
    tokens = (
        [t for t in _TOKENS.findall(text) if t not in ("st", "nd", "rd", "th", "of")] if _WORDED.fullmatch(text) else []
    )
    months = [month_number(token) for token in tokens if token.isalpha()]
    return ([], []) if None in months else ([month for month in months if month], [t for t in tokens if t.isdigit()])


def _year(digits: str) -> int:
    return int(digits) if len(digits) > 2 else full_year(int(digits))


def month_keys(texts: Sequence[str]) -> list[int] | None:
    """Numbers that put months in order: names alone, or each with a year. None if they are not that, or are unclear."""
    months, numbers = list[int](), list[str]()
    for text in texts:
        numeric = re.fullmatch(r"(0?[1-9]|1[0-2])[-/.]([0-9]{4})", text)
        quarter = re.fullmatch(r"q([1-4])[-/ ]?([0-9]{4})", text)
        match = numeric or quarter
        found, own = ([int(match[1]) * (3 if quarter else 1)], [match[2]]) if match else _month_and_numbers(text)
        if len(found) != 1 or len(own) > 1:
            return None
        months.append(found[0])
        numbers += own
    if not numbers:
        # An unbroken run of months may cross the new year: Nov, Dec, Jan.
        firsts = [month for month in months if (month - 2) % 12 + 1 not in months]
        return [(month - firsts[0]) % 12 for month in months] if len(firsts) == 1 else months
    if len(numbers) < len(months):
        return None
    keys = [12 * _year(number) + month for number, month in zip(numbers, months, strict=True)]
    if all(len(number) == 4 or int(number) > 31 for number in numbers):
        return keys
    # Jan-21 may be a month of 2021 or a day of January. Months of years come at even steps.
    steps = set(pd.Series(sorted(keys)).diff().dropna())
    return (
        keys
        if all(len(number) == 2 for number in numbers)
        and (len(set(numbers)) == 1 or (len(steps) == 1 and max(steps) <= 12))
        else None
    )
