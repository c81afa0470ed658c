"""Rows of cells, from delimited text, and the header among any rows."""

import csv
import io
import re
from collections import Counter
from itertools import islice, zip_longest

import numpy as np

from bayesnuis.errors import DataError, counted, plain, show
from bayesnuis.tables.files.options import Findings, ReadOptions
from bayesnuis.tables.spelling import trimmed

MAX_CELLS = 10**8
_SEPARATORS, _SAMPLE = "\t;|,", 300
_MARKUP = re.compile(r"\s*(<(\?xml|!doctype|html|table|meta|head|body|div|style)\b|mime-version:)", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?[\d.,]*\d")


def text_rows(text: str, separator: str | None, where: str) -> tuple[list[list], str]:
    """The rows, and what separates their cells."""
    if "\0" in text:
        raise DataError(f"{where} is not a table in any format that can be read. Save it as CSV, Excel or Parquet.")
    if _MARKUP.match(text):
        raise DataError(
            f"{where} is an HTML or XML page, whatever its name says. Open it in a spreadsheet, and save it as CSV or "
            "as an .xlsx workbook."
        )
    if hint := re.match(r'"?sep=(.)"?[ \t]*(\r\n|\r|\n)', text):  # Excel's own way of saying
        text, separator = "\n" + text[hint.end() :], separator or hint[1]
    text = text.removesuffix("\x1a")
    separator = separator or _separator(text)
    reader = _reader(text, separator)
    try:
        rows = list(reader)
    except csv.Error as error:
        raise DataError(
            f"{where} cannot be read at line {reader.line_num} ({error}). Check its quotation marks."
        ) from error
    if reader.line_num > len(rows):
        _check_quotes(rows, separator, text.count('"'), where)
    return rows, separator


def _check_quotes(rows: list[list], separator: str, quotes: int, where: str) -> None:
    """A cell may run over lines, but not over lines that are rows of the table, and its quote must close."""
    width = Counter(len(row) for row in rows[:_SAMPLE] if row).most_common(1)[0][0]
    header = next(place for place, row in enumerate(rows) if len(row) == width)
    for place, row in enumerate(rows):
        if place < header and len(row) == 1 and quotes % 2 == 0:  # a note above the table
            continue
        for cell in (cell for cell in row if "\n" in cell or "\r" in cell):
            if sum(line.count(separator) >= max(len(row) - 1, 1) for line in cell.splitlines()) > 1:
                raise DataError(
                    f"{where} has a quotation mark in row {place + 1} that swallows the next rows. Close or remove it."
                )
    if quotes % 2 and any("\n" in cell for cell in rows[-1][-1:]):
        raise DataError(f"{where} has a quotation mark in row {len(rows)} that is never closed. Close or remove it.")


def _reader(text: str, separator: str) -> "csv._reader":  # type: ignore[name-defined]
    lines = io.StringIO(text, newline="")
    return csv.reader(
        map(str.strip, lines) if separator == " " else lines, delimiter=separator, skipinitialspace=separator != "\t"
    )


def _separator(text: str) -> str:
    """The one that most often gives rows one same length. A comma comes last, since it also marks decimals."""

    def agreement(separator: str) -> int:
        try:
            counts = Counter(len(row) for row in islice(_reader(text[: 2**20], separator), _SAMPLE) if any(row))
        except csv.Error:
            return 0
        return max((count for length, count in counts.items() if length > 1), default=0)

    best = max(_SEPARATORS, key=agreement)
    return best if agreement(best) > 1 or agreement(" ") <= 1 else " "


def check_cells(rows: int, columns: int, where: str) -> None:
    if rows * columns > MAX_CELLS:
        raise DataError(
            f"{where} spans {rows:,} rows by {columns:,} columns, and the limit is {MAX_CELLS:,} cells. Delete stray "
            "cells and unused columns."
        )


def check_text_size(content: bytes, where: str) -> None:
    """Before any cell is made. Each ends at a separator or at the end of a line."""
    if len(content) > MAX_CELLS:
        separator = _separator(content[: 2**20].decode(errors="ignore"))
        lines = max(content.count(b"\n"), content.count(b"\r"), 1)
        check_cells(lines, 1 + content.count(separator.encode()) // lines, where)


def columns_of(
    rows: list[list], options: ReadOptions, findings: Findings, where: str, ragged: bool
) -> list[tuple[str, np.ndarray]]:
    """Each column's name and cells, without what lies above the header, empty rows and empty columns.

    Where rows are ``ragged``, one with more cells than the header has had a value split in two.
    """
    used = [place for place, row in enumerate(rows) if any(map(_filled, row))]
    top, names = find_header(rows, used, options, findings, where)
    lines = used[used.index(top) + 1 :]
    body = [rows[line] for line in lines]
    check_cells(len(body), max(map(len, body), default=0), where)
    if ragged and body and all(len(row) == len(names) + 1 and _filled(row[-1]) for row in body[:_SAMPLE]):
        first = [row[0] for row in body]
        names = (
            ["", *names] if len(set(first)) == len(first) and all(map(str.isdigit, first)) else names
        )  # R's row names
    last = max(place for place, name in enumerate(names) if name) + 1
    for line, row in zip(lines, body, strict=True) if ragged else ():
        if len(row) > len(names) and any(map(_filled, row[last:])):
            raise DataError(
                f"{where} has {len(row)} values in row {line + 1}, but {len(names)} column names. Put quotation marks "
                "around values that hold the separator, or pass separator or header to bn.read."
            )
    result = []
    for place, (name, *cells) in enumerate(zip_longest(names, *body, fillvalue="")):
        if name or any(map(_filled, cells)):
            result.append((name or f"column {place + 1}", np.array(cells, dtype=object)))
    return result


def find_header(
    rows: list[list], used: list[int], options: ReadOptions, findings: Findings, where: str
) -> tuple[int, list[str]]:
    """Its place among the rows, of which those in ``used`` are not empty; and its names."""
    if not used:
        raise DataError(f"{where} is empty. Check the file.")
    top = _header(rows, used[:50]) if options.header is None else options.header - 1
    if top not in used:
        raise DataError(
            f"header={options.header} is an empty row of {where}. Give the row of column names, counting from 1."
        )
    if above := used.index(top):
        title = next(filter(_filled, rows[used[0]]))
        findings.remarks.append(
            f"Skipped {counted(above, 'row')} above the header, starting {show(plain(title)[:60])}."
        )
    return top, [trimmed(plain(cell)) for cell in rows[top]]


def _filled(cell: object) -> bool:
    return bool(trimmed(cell)) if isinstance(cell, str) else cell is not None


def _header(rows: list[list], places: list[int]) -> int:
    """The first wide row, unless a wider one of words follows before any numbers do.

    If that is a row of data, the header is the row of words just above it, with many of its names blank.
    """
    widths = {place: sum(map(_filled, rows[place])) for place in places}
    wide = [place for place in places if widths[place] > max(widths.values()) / 2]
    best = wide[0]
    for place in wide[1:]:
        if _numbers_in(rows[place]):
            break
        best = place if widths[place] > widths[best] + (not _filled(rows[best][0])) else best

    numbers = _numbers_in(rows[best])
    years = len(numbers) > 1 and all(re.fullmatch(r"(19|20)[0-9]{2}", number) for number in numbers)
    if numbers and not years and best - 1 in widths and not _numbers_in(rows[best - 1]):
        is_title = widths[best - 1] == 1 and _filled(rows[best - 1][0]) and widths[best] > 2
        return best if is_title else best - 1
    return best


def _numbers_in(row: list) -> list[str]:
    return [plain(cell) for cell in row if not isinstance(cell, str) or _NUMBER.fullmatch(cell.strip())]
