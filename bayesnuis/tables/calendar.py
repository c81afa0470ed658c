"""Labels of periods as places in time, whose gaps show where the calendar skips a step."""

import re
from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np
import pandas as pd

_YEAR = r"(?:fy|cy)?(?P<year>(?:19|20)[0-9]{2}|[0-9]{2})"
_BETWEEN = r"[-_/.,'\u2019 ]{0,2}"
# The words for a part of a year, and how many of them a year has.
_PARTS = {"w|wk|week|cw|kw": 52, "q|qtr|quarter": 4, "h|s|half|semester": 2, "m|month": 12}
_FIRST = re.compile(
    r"(base ?line|bl|pre|pre[- ]?(test|intervention|trial|study)|before|screening|run[- ]?in)( period)?"
)
_MIDDLE = re.compile(r"mid[- ]?(line|term|point)?|during|interim")
_LAST = re.compile(r"(end[- ]?line|end|final|exit|post|post[- ]?(test|intervention)|after|follow[- ]?up)( period)?")
_ROMAN = [
    tens + ones
    for tens in ("", "x", "xx", "xxx")
    for ones in ("", "i", "ii", "iii", "iv", "v", "vi", "vii", "viii", "ix")
]
_COUNTING = (
    ["zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine", "ten", "eleven", "twelve"],
    ["", "first", "second", "third", "fourth", "fifth", "sixth", "seventh", "eighth", "ninth", "tenth"],
    _ROMAN,
)


def is_even(places: Sequence[float]) -> bool:
    """Allowing for numbers that were stored in 32 bits."""
    gaps = np.diff(np.sort(np.array(places, dtype=float)))
    if not np.isfinite(gaps).all():
        return False
    slack = min(3e-7 * max(map(abs, places)), 0.01 * gaps.min(initial=np.inf))
    return len(gaps) < 2 or bool(gaps.min() > 0 and np.ptp(gaps) <= slack)


def skips_a_step(places: Sequence[float]) -> bool:
    """For dates, whose steps vary a little: months are 28 to 31 days, and visits move to a weekday."""
    gaps = np.diff(np.sort(places))
    return len(gaps) > 1 and bool(gaps.max() > 1.5 * gaps.min())


def number_places(numbers: Sequence[float]) -> list[float]:
    """The numbers themselves, unless they spell a year and its part, as 202012, 2021.9 and 12.2020 do."""
    if is_even(numbers):
        return list(numbers)
    readings = [places for places in _calendar_readings(numbers) if len(set(places)) == len(places)]
    if even := next(filter(is_even, readings), None):
        return even
    if months := _month_then_year([f"{number:.4f}" for number in numbers]):
        return months
    return list(numbers)


def dotted_months(texts: Sequence[str]) -> list[float] | None:
    """Months or weeks that would lose their order or merge as numbers: 2021.9 and 2021.10, or 12.2020 and 01.2021."""
    matches = [re.fullmatch(r"((?:19|20)[0-9]{2})\.([0-9]{1,2})", text) for text in texts]
    if not all(matches):
        return _month_then_year(texts)
    years, parts = ([match[group] for match in matches if match] for group in (1, 2))
    unpadded = {len(part) for part in parts} == {1, 2} and not any(part.startswith("0") for part in parts)
    most = max(map(int, parts), default=0)
    if unpadded and (most <= 12 or (most <= 53 and any(part.endswith("0") for part in parts))):
        return _in_years(list(map(int, years)), list(map(int, parts)), 12 if most <= 12 else 52)
    return None


def text_places(texts: Sequence[str]) -> list | None:
    """For lower-case labels that are neither numbers, dates nor months. None if their order is unclear."""
    return _parts_of_years(texts) or _numbered(texts) or _named(texts)


def _calendar_readings(numbers: Sequence[float]) -> Iterator[list[float]]:
    if not all(0 < number < 1e8 for number in numbers):
        return
    if all(number % 1 == 0 for number in numbers):
        whole = np.array(numbers, dtype=np.int64)
        for base, counts in ((10, (2, 3, 4)), (100, (12, 52, 4, 13))):  # 20204, 202012, and 2012 for December 2020
            for count in counts:
                if whole.min() > 1000 and (places := _in_years(whole // base, whole % base, count)):
                    yield places
        if whole.min() > 11900 and (places := _in_years(whole % 10000, whole // 10000, 12)):  # 122020
            yield places
        dates = pd.to_datetime(whole.astype(str), format="%Y%m%d", errors="coerce")
        if whole.min() > 19e6 and dates.notna().all() and not skips_a_step([date.toordinal() for date in dates]):
            yield np.argsort(np.argsort(whole)).tolist()
    elif all(1900 <= number < 2100 and round(number, 2) == number for number in numbers):
        years, hundredths = np.divmod(np.round(np.array(numbers) * 100).astype(int), 100)
        # As a number, 2021.1 may be January or October.
        options = [(part // 10, part) if part % 10 == 0 else (part,) for part in hundredths.tolist()]
        doubtful = [[own for own in parts if own <= 12] for parts in options]
        for count in (12, 52):
            if places := _in_years(years, hundredths, count):
                yield places
        if sum(len(parts) > 1 for parts in doubtful) <= 8:
            for count, parts in product((2, 3, 4, 12), product(*doubtful)):
                if places := _in_years(years, parts, count):
                    yield places


def _in_years(years: Sequence[int] | np.ndarray, parts: Sequence[int] | np.ndarray, count: int) -> list[float] | None:
    """Places of parts of years, of which each year has ``count``. A year may have a week 53."""
    if not all(1 <= part <= count + (count == 52) for part in parts):
        return None
    long_years = {year for year, part in zip(years, parts, strict=True) if part > count}
    return [
        float(count * year + part + sum(other < year for other in long_years))
        for year, part in zip(years, parts, strict=True)
    ]


def _month_then_year(texts: Sequence[str]) -> list[float] | None:
    matches = [re.fullmatch(r"([0-9]{1,2})\.((?:19|20)[0-9]{2})", text) for text in texts]
    if not matches or not all(matches):
        return None
    parts, years = ([int(match[group]) for match in matches if match] for group in (1, 2))
    return _in_years(years, parts, 12) if max(years) - min(years) <= len(texts) else None


def _parts_of_years(texts: Sequence[str]) -> list[float] | None:
    """W52 2020, 2020-Q4, 4Q20, H2 2020."""
    for words, count in _PARTS.items():
        unit, part = f"(?:{words})", "(?P<part>[0-9]{1,2})"
        for pattern in (
            f"{unit}[-_. ]?{part}(?![0-9]){_BETWEEN}{_YEAR}",
            f"{unit}(?P<part>[1-4]){_YEAR}" if count <= 4 else "(?!)",
            f"{_YEAR}{_BETWEEN}{unit}[-_. ]?{part}",
            f"{part}(?:st|nd|rd|th)? ?{unit}{_BETWEEN}{_YEAR}",
        ):
            matches = [match for text in texts if (match := re.fullmatch(pattern, text))]
            if len(matches) == len(texts):
                years = [int(match["year"]) for match in matches]
                years = [full_year(year) if year < 100 else year for year in years]
                if places := _in_years(years, [int(match["part"]) for match in matches], count):
                    return places
    return None


def full_year(two_digits: int) -> int:
    return two_digits + (1900 if two_digits >= 69 else 2000)


def _numbered(texts: Sequence[str]) -> list | None:
    """Labels alike but for their numbers: P2 before P10, T-1 before T0, Phase II before Phase IX."""
    texts = [re.sub(r"(?<=[0-9])(st|nd|rd|th)\b", "", text) for text in texts]
    if len({re.sub(r"\d+", "0", text) for text in texts}) > 1:
        return _signed(texts) or _counted(texts)
    digits = [re.findall(r"\d{1,30}", text) for text in texts]
    keys = [tuple(map(int, row)) for row in digits]
    if len(set(map(len, keys))) > 1:
        return None
    varying = [place for place in zip(*keys, strict=True) if len(set(place)) > 1]
    if len(varying) == 1:
        return _across_new_year(list(varying[0])) if re.match(r"(w|wk|week)\W?\d", texts[0]) else list(varying[0])
    # Where several numbers vary, only a year says which counts most: 01/02 could be either way round.
    if len(varying) > 1 and all(len(row[0]) == 4 for row in digits):
        places = _in_years(varying[0], varying[1], max(varying[1])) if len(varying) == 2 else None
        return places or keys
    if len(varying) == 2 and all(len(row) == 2 and 1900 <= int(row[1]) < 2100 for row in digits):
        return _in_years(varying[1], varying[0], max(varying[0]))
    return None


def _across_new_year(weeks: list[int]) -> list[int]:
    """An unbroken run of weeks may pass from 52 to 1."""
    wrapped = [week + max(weeks) if week < min(set(range(1, 55)) - set(weeks), default=0) else week for week in weeks]
    return wrapped if max(weeks) in (52, 53) and 1 in weeks and not is_even(weeks) and is_even(wrapped) else weeks


def _signed(texts: Sequence[str]) -> list[float] | None:
    """A dash is a minus only where other labels lack it, and the numbers reach 0 or have a plus or run from -1 to 1."""
    matches = [match for text in texts if (match := re.fullmatch(r"(\D*?) ?([-+\u2212]?)([0-9]{1,9})(\D*)", text))]
    if len(matches) < len(texts) or len({(match[1], match[4]) for match in matches}) > 1:
        return None
    numbers = [float(match[3]) * (1 if match[2] in "+" else -1) for match in matches]
    clear = 0 in numbers or {-1, 1} <= set(numbers) or any(match[2] == "+" for match in matches)
    return numbers if clear else None


def _counted(texts: Sequence[str]) -> list[float] | None:
    """In words or Roman numerals."""
    words = [re.findall(r"\w+", text) for text in texts]
    if len(set(map(len, words))) > 1:
        return None
    varying = [place for place in zip(*words, strict=True) if len(set(place)) > 1]
    for names in _COUNTING if len(varying) == 1 else ():
        if set(varying[0]) <= set(names):
            return [float(names.index(word)) for word in varying[0]]
    return None


def _named(texts: Sequence[str]) -> list[float] | None:
    """Baseline, then any numbered steps or a midline, then a follow-up."""
    first, last = ([text for text in texts if pattern.fullmatch(text)] for pattern in (_FIRST, _LAST))
    between = [text for text in texts if text not in (*first, *last)]
    if len(first) > 1 or len(last) > 1 or len(between) == len(texts):
        return None
    places: list | None = [0.0] * len(between)
    if len(between) > 1:
        places = _numbered(between)
    elif between and not (_MIDDLE.fullmatch(between[0]) or re.search(r"[0-9]", between[0])):
        return None
    if places is None or any(isinstance(place, tuple) or (first and place < 0) for place in places):
        return None
    step = np.diff(np.sort(places)).min() if len(places) > 1 else 1
    known = dict(zip(between, places, strict=True))
    known |= dict.fromkeys(first, min(places, default=0) - step) | dict.fromkeys(last, max(places, default=0) + step)
    return [float(known[text]) for text in texts]
