"""From columns of cells to numbers, booleans, dates and labels."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayesnuis.errors import plain, show
from bayesnuis.tables.calendar import dotted_months
from bayesnuis.tables.dates import read_dates
from bayesnuis.tables.files.options import Findings, ReadOptions
from bayesnuis.tables.spelling import MISSING, as_booleans, is_gap, trimmed

_MOST_PERIODS = 1000
_PLAIN = re.compile(r"[-+0-9.eE\n]*")
_SPACES = "' ’\u00a0\u202f\u2009"  # noqa: RUF001


def _pattern(decimal: str, group: str) -> re.Pattern:
    grouped = rf"[1-9][0-9]{{0,2}}([{group}{_SPACES}])(?:[0-9]{{2,3}}\1)*[0-9]{{3}}"
    return re.compile(
        rf"[-+\u2212]?(?:(?:{grouped}|[0-9]+)(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][-+]?[0-9]{{1,3}})?"
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


@dataclass
class Column:
    """Row r holds ``cells[codes[r]]``. A cell is trimmed text, a workbook's own value, or None if it is missing."""

    name: str
    codes: np.ndarray
    cells: list

    @classmethod
    def of(cls, name: str, codes: np.ndarray, found: list, options: ReadOptions) -> "Column":
        """From its distinct cells as they were written."""
        missing = MISSING | {trimmed(plain(value)) for value in options.missing_in(name)}
        cleaned = (_unwrapped(trimmed(cell)) if isinstance(cell, str) else cell for cell in found)
        return cls(name, codes, [None if plain(cell) in missing else cell for cell in cleaned])

    @cached_property
    def texts(self) -> list[str]:
        """Those that would have to be numbers for the column to be."""
        return [cell for cell in self.cells if isinstance(cell, str) and not is_gap(cell)]

    @cached_property
    def marks(self) -> set[str]:
        """The decimal marks under which every text is a number."""
        if _PLAIN.fullmatch("\n".join(self.texts)):  # the usual case, settled without matching each
            try:
                np.array(self.texts, dtype=float)
            except ValueError:
                pass
            else:
                return {"."} | ({","} if all(map(_PATTERNS[","].fullmatch, self.texts)) else set())
        return {mark for mark, pattern in _PATTERNS.items() if all(map(pattern.fullmatch, self.texts))}

    @cached_property
    def dates(self) -> dict[bool, list]:
        """Its texts as dates, by whether the day comes first, for each order that works."""
        readings = {first: read_dates(self.texts, first) for first in (True, False) if self.texts and not self.marks}
        return {first: dates for first, dates in readings.items() if dates is not None}

    def series(self, values: list | np.ndarray, dtype: object = None) -> pd.Series:
        return pd.Series(values, dtype=dtype).take(self.codes).reset_index(drop=True).rename(self.name)


def distinct_cells(name: str, cells: np.ndarray, options: ReadOptions) -> Column:
    codes, found = pd.factorize(cells, use_na_sentinel=False)
    return Column.of(name, codes, found.tolist(), options)


def typed_table(
    columns: Sequence[Column | pd.Series], separator: str, options: ReadOptions, findings: Findings, marks: set[str]
) -> pd.DataFrame:
    """What one column shows of the file's decimal mark or order of dates settles the others.

    A series is already typed, and ``marks`` are the decimal marks that those showed.
    """
    names_things = (*options.text, *(options.identifiers or ()))
    open_to = [own for own in columns if isinstance(own, Column) and own.name not in names_things]
    marks = marks | {mark for column in open_to if len(column.marks) == 1 for mark in column.marks}
    orders = {first for column in open_to if len(column.dates) == 1 for first in column.dates}
    mark = options.decimal or (marks.pop() if len(marks) == 1 else None)
    dayfirst = orders.pop() if options.dayfirst is None and len(orders) == 1 else options.dayfirst
    typed = [_typed(c, mark, separator, dayfirst, options, findings) if isinstance(c, Column) else c for c in columns]
    frame = pd.DataFrame(dict(enumerate(typed)), copy=False)
    frame.columns = pd.Index([column.name for column in columns])
    return frame


def _unwrapped(text: str) -> str:
    """Exports write ="007" to stop a spreadsheet from dropping the zeros."""
    return text[2:-1] if text.startswith('="') and text.endswith('"') and len(text) > 2 else text


def _typed(
    column: Column, mark: str | None, separator: str, dayfirst: bool | None, options: ReadOptions, findings: Findings
) -> pd.Series:
    cells, texts = column.cells, column.texts
    others = [cell for cell in cells if cell is not None and not isinstance(cell, str)]
    identifier = column.name in (options.identifiers or ())
    if column.name not in options.text and not dotted_months(texts[:_MOST_PERIODS]):
        if not identifier and not others and (points := _without_percent_signs(column)):
            if (numbers := _numbers(points, mark, separator, options, findings)) is not None:
                findings.units[column.name] = "percentage points"
                return numbers
        elif column.marks and all(isinstance(cell, int | float) and not isinstance(cell, bool) for cell in others):
            if (numbers := _numbers(column, mark, separator, options, findings)) is not None:
                return numbers
        elif not identifier and (truths := as_booleans([*others, *texts])) is not None:
            lookup = dict(zip([*others, *texts], truths, strict=True))
            values = [lookup.get(cell) for cell in cells]
            return column.series(values, "boolean" if None in values else bool)
        elif all(hasattr(cell, "year") for cell in others) and not (identifier and texts):
            dates = column.dates
            same = len(dates) == 1 or not texts or (len(dates) == 2 and dates[True] == dates[False])
            chosen = dates.get(dayfirst) if options.dayfirst is not None or not same else next(iter(dates.values()), [])  # type: ignore[arg-type]
            if chosen is not None:
                lookup = dict(zip(texts, chosen, strict=True)) | {cell: pd.Timestamp(cell) for cell in others}
                return column.series([lookup.get(cell, pd.NaT) for cell in cells])
    return column.series([cell if cell is None else plain(cell) for cell in cells])


def _without_percent_signs(column: Column) -> Column | None:
    """If all its texts are percentages."""
    if not column.texts or not all(text.endswith("%") for text in column.texts):
        return None
    cells = [cell if cell is None else trimmed(cell.removesuffix("%")) for cell in column.cells]
    points = Column(column.name, column.codes, cells)
    return points if points.marks and len(points.texts) == len(column.texts) else None


def _may_be_thousands(texts: list[str], mark: str) -> str | None:
    """A value such as 1.144, if every mark could group thousands and the values with none are in the hundreds."""
    marked = [text for text in texts if mark in text]
    if not marked or not all(re.fullmatch(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}", text) for text in marked):
        return None
    unmarked = [int(text.lstrip("+-")) for text in texts if re.fullmatch(r"[-+]?[0-9]{1,9}", text)]
    as_decimals = [abs(float(text.replace(",", "."))) for text in marked]
    in_hundreds = 100 <= max(unmarked, default=0) < 1000
    return marked[0] if in_hundreds and max(unmarked) > 10 * np.median(as_decimals) else None


def _doubt_mark(name: str, value: str, findings: Findings) -> None:
    findings.ambiguous[name] = (
        f"The column {show(name)} holds {value}, which may have a decimal mark or a thousands separator. Say "
        'which marks decimals, with bn.read(path, decimal=",") or decimal=".".'
    )


def _numbers(
    column: Column, mark: str | None, separator: str, options: ReadOptions, findings: Findings
) -> pd.Series | None:
    """None if the column is to stay text: its numbers are ambiguous, or are names whose spelling matters."""
    texts, name = column.texts, column.name
    if len(column.marks) == 1 and options.decimal is None:
        (mark,) = column.marks
    elif mark is None and (marked := next((text for text in texts if "." in text or "," in text), None)):
        # 1,234 and 1.234 could be either. The separator shows the writer's habit, unless it points the unusual way.
        mark = {(",", True): ".", (",", False): ".", (";", True): ",", (";", False): None}.get(
            (separator, "," in marked), None if "," in marked else "."
        )
        if mark is None:
            _doubt_mark(name, marked, findings)
            return None
    if (mark := mark or ".") not in column.marks:
        return None
    if options.decimal is None and (doubtful := _may_be_thousands(texts, mark)):
        _doubt_mark(name, doubtful, findings)
        return None
    table = str.maketrans({mark: ".", "\u2212": "-"} | dict.fromkeys(_SPACES + ",.".replace(mark, "")))
    lookup = {text: float(text.translate(table)) for text in texts}
    values = np.array(
        [lookup.get(cell, np.nan) if isinstance(cell, str) else cell for cell in column.cells], np.float64
    )
    identifier, digits = name in (options.identifiers or ()), all(map(str.isdigit, texts))
    if texts and digits and max(map(len, texts)) > 15:
        return None
    if (
        digits
        and (identifier or options.identifiers is None)
        and any(len(text) > 1 and text[0] == "0" for text in texts)
    ):
        return None
    if len(set(lookup.values())) < len(lookup):
        if identifier:
            return None
        first: dict[float, str] = {}
        findings.merged[name] = next(
            [first[v], text] for text, v in lookup.items() if first.setdefault(v, text) != text
        )
    whole = np.isfinite(values).all() and not (values % 1).any() and np.abs(values).max(initial=0) < 2**53
    return column.series(values.astype(np.int64) if whole else values)
