"""Rows of cells, from delimited text or a workbook, and the header among them."""

import csv
import io
import re
import zipfile
from collections import Counter
from itertools import islice, zip_longest

import numpy as np

from bayesnuis.errors import DataError, counted, plain, show
from bayesnuis.tables.files.options import Findings, ReadOptions
from bayesnuis.tables.files.unpacking import pick
from bayesnuis.tables.spelling import trimmed

MAX_CELLS = 10**8
_SEPARATORS, _SAMPLE = "\t;|,", 300
_NUMBER = re.compile(r"[-+]?[\d.,]*\d")


def text_rows(text: str, separator: str | None, where: str) -> tuple[list[list], str]:
    """The rows, and what separates their cells."""
    if "\0" in text:
        raise DataError(f"{where} is not a table in any format that can be read. Save it as CSV, Excel or Parquet.")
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
    if reader.line_num > len(rows):  # some cell runs over lines, which is fine unless its quote never closes
        for line, row in enumerate(rows, start=1):
            spilled = (cell for cell in row if "\n" in cell or "\r" in cell)
            if any(
                sum(part.count(separator) >= max(len(row) - 1, 1) for part in cell.splitlines()) > 1 for cell in spilled
            ):
                raise DataError(
                    f"{where} has a quotation mark in row {line} that swallows the next rows. Close or remove it."
                )
        if text.count('"') % 2 and any("\n" in cell for cell in rows[-1][-1:]):
            raise DataError(
                f"{where} has a quotation mark in row {len(rows)} that is never closed. Close or remove it."
            )
    return rows, separator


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


def sheet_rows(content: bytes, sheet: object, where: str) -> list[list]:
    from python_calamine import CalamineWorkbook

    if content.startswith(b"PK"):
        _check_extent(zipfile.ZipFile(io.BytesIO(content)), where)
    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    names = book.sheet_names
    if sheet is None and len(names) > 1:
        names = [name for name in names if book.get_sheet_by_name(name).height > 1]
    return book.get_sheet_by_name(pick(names, sheet, "sheet", where)).to_python(skip_empty_area=False)


def _check_extent(archive: zipfile.ZipFile, where: str) -> None:
    """One stray cell far from the rest would make the whole rectangle be stored."""
    for name in (name for name in archive.namelist() if name.startswith("xl/worksheets/") and name.endswith(".xml")):
        rows, columns = 0, 0
        for match in re.finditer(rb'<c r="([A-Z]{1,3})(\d{1,7})"[^>]*(?<!/)>', archive.read(name)):
            rows = max(rows, int(match[2]))
            columns = max(columns, sum((letter - 64) * 26**k for k, letter in enumerate(match[1][::-1])))
        _check_cells(rows, columns, where)


def _check_cells(rows: int, columns: int, where: str) -> None:
    if rows * columns > MAX_CELLS:
        raise DataError(
            f"{where} spans {rows:,} rows by {columns:,} columns, and the limit is {MAX_CELLS:,} cells. Delete stray "
            "cells and unused columns."
        )


def columns_of(
    rows: list[list], options: ReadOptions, findings: Findings, where: str, ragged: bool
) -> list[tuple[str, np.ndarray]]:
    """Each column's name and cells, without what lies above the header, empty rows and empty columns.

    Where rows are ``ragged``, one with more cells than the header has had a value split in two.
    """
    used = [place for place, row in enumerate(rows) if any(map(_filled, row))]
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
    names, lines = [trimmed(plain(cell)) for cell in rows[top]], used[above + 1 :]
    body = [rows[line] for line in lines]
    _check_cells(len(body), max(map(len, body), default=0), where)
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


def _filled(cell: object) -> bool:
    return bool(trimmed(cell)) if isinstance(cell, str) else cell is not None


def _header(rows: list[list], places: list[int]) -> int:
    """The first wide row, unless a wider one of words follows before any numbers do."""
    widths = {place: sum(map(_filled, rows[place])) for place in places}
    wide = [place for place in places if widths[place] > max(widths.values()) / 2]
    best = wide[0]
    for place in wide[1:]:
        if any(not isinstance(cell, str) or _NUMBER.fullmatch(cell.strip()) for cell in rows[place]):
            break
        best = place if widths[place] > widths[best] + (not _filled(rows[best][0])) else best
    return best
