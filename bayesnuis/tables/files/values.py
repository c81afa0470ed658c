"""From columns of cells to numbers, booleans, dates and labels."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayesnuis.errors import plain, show
from bayesnuis.tables.dates import read_dates
from bayesnuis.tables.files.options import Findings, ReadOptions
from bayesnuis.tables.spelling import as_booleans, trimmed

# "None" is a common answer in trial data, so it is not among them.
_MISSING = {"", ".", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "#N/A", "#NULL!", "<NA>"}
_MISSING_NUMBERS = {text.casefold() for text in _MISSING} | {"n.a."}
_PLAIN = re.compile(r"[-+0-9.eE\n]*")
_SPACES = "' ’\u00a0\u202f\u2009"  # noqa: RUF001


def _pattern(decimal: str, group: str) -> re.Pattern:
    grouped = rf"[1-9][0-9]{{0,2}}([{group}{_SPACES}])(?:[0-9]{{2,3}}\1)*[0-9]{{3}}"
    return re.compile(
        rf"[-+\u2212]?(?:(?:{grouped}|[0-9]+)(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][-+]?[0-9]{{1,3}})?"
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


@dataclass
class _Column:
    """Row r holds ``cells[codes[r]]``. A cell is trimmed text, a workbook's own value, or None if it is missing."""

    name: str
    codes: np.ndarray
    cells: list

    @cached_property
    def texts(self) -> list[str]:
        """Those that would have to be numbers for the column to be."""
        return [cell for cell in self.cells if isinstance(cell, str) and cell.casefold() not in _MISSING_NUMBERS]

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


def typed_table(
    cells: list[tuple[str, np.ndarray]], separator: str, options: ReadOptions, findings: Findings
) -> pd.DataFrame:
    """What one column shows of the file's decimal mark or order of dates settles the others."""
    missing = _MISSING | {plain(value) for value in options.na}
    columns = [_distinct(name, own, missing) for name, own in cells]
    open_to = [c for c in columns if c.name not in options.text and c.name not in (options.identifiers or ())]
    marks = {mark for column in open_to if len(column.marks) == 1 for mark in column.marks}
    orders = {first for column in open_to if len(column.dates) == 1 for first in column.dates}
    mark = options.decimal or (marks.pop() if len(marks) == 1 else None)
    dayfirst = orders.pop() if options.dayfirst is None and len(orders) == 1 else options.dayfirst
    return pd.concat(
        [_typed(column, mark, separator, dayfirst, options, findings) for column in columns], axis="columns"
    )


def _distinct(name: str, cells: np.ndarray, missing: set[str]) -> _Column:
    codes, found = pd.factorize(cells, use_na_sentinel=False)
    cleaned = [_unwrapped(trimmed(cell)) if isinstance(cell, str) else cell for cell in found.tolist()]
    return _Column(
        name, codes, [None if (cell if isinstance(cell, str) else plain(cell)) in missing else cell for cell in cleaned]
    )


def _unwrapped(text: str) -> str:
    """Exports write ="007" to stop a spreadsheet from dropping the zeros."""
    return text[2:-1] if text.startswith('="') and text.endswith('"') and len(text) > 2 else text


def _typed(
    column: _Column, mark: str | None, separator: str, dayfirst: bool | None, options: ReadOptions, findings: Findings
) -> pd.Series:
    cells, texts = column.cells, column.texts
    others = [cell for cell in cells if cell is not None and not isinstance(cell, str)]
    identifier = column.name in (options.identifiers or ())
    if column.name not in options.text:
        if column.marks and all(isinstance(cell, int | float) and not isinstance(cell, bool) for cell in others):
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


def _numbers(
    column: _Column, mark: str | None, separator: str, options: ReadOptions, findings: Findings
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
            findings.ambiguous[name] = (
                f"The column {show(name)} holds {marked}, which may have a decimal mark or a thousands separator. Say "
                'which marks decimals, with bn.read(path, decimal=",") or decimal=".".'
            )
            return None
    if (mark := mark or ".") not in column.marks:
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
