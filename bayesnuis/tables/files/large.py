"""Large delimited files, whose body pandas splits into cells. It gives what `grid` and `values` would, much sooner.

The first rows are read in the usual way, and show how to treat each column. One with few distinct cells comes back as
those cells, and is typed as in a small file. Only plain numbers with many values are left for pandas to convert.
"""

import io
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError
from bayesnuis.tables.files import grid
from bayesnuis.tables.files.options import Findings, ReadOptions
from bayesnuis.tables.files.values import Column, distinct_cells, typed_table
from bayesnuis.tables.spelling import MISSING

LARGE, _HEAD = 2**21, 2**18  # bytes
_MANY = 0.2  # distinct cells, as a share of the first rows
_WHOLE = re.compile(r"-?(0|[1-9][0-9]{0,14})")
_ISO = re.compile(r"[12][0-9]{3}-[0-9]{2}-[0-9]{2}([ T][0-9]{2}:[0-9]{2}(:[0-9]{2})?)?")


@dataclass(frozen=True)
class _Head:
    """The separator, the column names, the first rows below them by column, and the byte at which those start."""

    separator: str
    names: list[str]
    samples: list[Column]
    start: int


def read_large(content: bytes, options: ReadOptions, findings: Findings, where: str) -> pd.DataFrame | None:
    """From UTF-8. None if the file is small, or irregular in a way that only the usual reading can explain."""
    if len(content) < LARGE or b"\0" in content:
        return None
    own = Findings()
    if (head := _read_head(content, options, own, where)) is None:
        return None
    lines = max(content.count(b"\n"), content.count(b"\r", 0, _HEAD) and content.count(b"\r"))
    grid.check_cells(min(lines, len(content) // len(head.names)), len(head.names), where)

    kinds = [_kind(sample, options) for sample in head.samples]
    marks = {kind for kind in kinds if kind in (".", ",")}
    if len(marks) > 1 or head.separator in marks:
        kinds, marks = [kind if kind not in marks else "cells" for kind in kinds], set()
    if "whole" in kinds:
        padded = _padded_columns(content, head)
        kinds = ["cells" if kind == "whole" and place in padded else kind for place, kind in enumerate(kinds)]
    body = _read_body(content, head, kinds, marks)
    if body is None:  # a stray word among plain numbers, perhaps
        kinds, marks = ["text" if kind == "text" else "cells" for kind in kinds], set()
        body = _read_body(content, head, kinds, marks)
    if body is None or (columns := _columns(body, head, kinds, options)) is None:
        return None
    findings.remarks += own.remarks
    return typed_table(columns, head.separator, options, findings, marks)


def _read_head(content: bytes, options: ReadOptions, findings: Findings, where: str) -> _Head | None:
    lines = content[:_HEAD].splitlines(keepends=True)[:-1]
    try:
        rows, separator = grid.text_rows(b"".join(lines).decode(), options.separator, where)
        used = [place for place, row in enumerate(rows) if any(map(str.strip, row))]
        top, names = grid.find_header(rows, used, options, findings, where)
    except DataError:
        return None
    body = [rows[place] for place in used if place > top]
    start = 0
    for row in rows[: top + 1]:
        start += 1 + sum(len(re.findall(r"\r\n|\r|\n", cell)) for cell in row)
    if separator == " " or not separator.isascii() or not body or any(len(row) != len(names) for row in body):
        return None
    by_column = zip(names, zip(*body, strict=True), strict=True)
    samples = [distinct_cells(name, np.array(cells, dtype=object), options) for name, cells in by_column]
    return _Head(separator, names, samples, sum(map(len, lines[:start])))


def _kind(sample: Column, options: ReadOptions) -> str:
    """How pandas is to read it: as distinct "cells", as "text", as "whole" numbers, or with this decimal mark."""
    texts = sample.texts
    if len(texts) < max(_MANY * len(sample.codes), 50):
        return "cells"
    if sample.name in options.text or not sample.marks:
        return "text"
    if all(map(_WHOLE.fullmatch, texts)):
        return "whole"
    mark = min(sample.marks)
    decimals = [text.partition(mark)[2] for text in texts]
    # Ids such as 1.1 and 1.10 must not merge unseen.
    spelt = len(set(map(len, decimals))) > 1 and any(len(own) > 1 and own.endswith("0") for own in decimals)
    plain = len(sample.marks) == 1 and options.decimal in (None, mark) and any(decimals)
    return mark if plain and not spelt and sample.name not in (options.identifiers or ()) else "cells"


def _padded_columns(content: bytes, head: _Head) -> set[int]:
    """Those in which some cell starts as 007 does; or all, if separators inside quotes upset the count."""
    found: set[int] = set()
    first, separator = head.start, ord(head.separator)
    while first < len(content):
        last = content.find(b"\n", first + 2**22) + 1 or len(content)
        block = np.frombuffer(content, np.uint8, last - first + 1, first - 1)
        zeros = 1 + np.flatnonzero((block[1:-1] == ord("0")) & (block[2:] - np.uint8(ord("0")) < 10))
        zeros = zeros[np.isin(block[zeros - 1], [separator, *b'\n\r" '])]
        if len(zeros):
            ends, separators = np.flatnonzero((block == 10) | (block == 13)), np.flatnonzero(block == separator)
            if len(separators) % max(len(head.names) - 1, 1):
                return set(range(len(head.names)))
            line_starts = ends[np.searchsorted(ends, zeros) - 1]
            found.update(np.unique(np.searchsorted(separators, zeros) - np.searchsorted(separators, line_starts)))
        first = last
    return found


def _has_vast_exponent(content: bytes) -> bool:
    """As in the id 81e3104049863, on which pandas crashes if it takes that column for numbers."""
    for first in range(0, len(content), 2**22):
        block = np.frombuffer(content[first : first + 2**22 + 12].ljust(12), np.uint8)
        places = 1 + np.flatnonzero(block[1:-11] | 32 == ord("e"))
        places = places[(block[places - 1] - np.uint8(ord("0")) < 10) | (block[places - 1] == ord("."))]
        if (block[places[:, None] + np.arange(2, 11)] - np.uint8(ord("0")) < 10).all(axis=1).any():
            return True
    return False


def _read_body(content: bytes, head: _Head, kinds: list[str], marks: set[str]) -> pd.DataFrame | None:
    types = {"cells": object, "text": object}  # as a category, pandas 3.1 would make 007 the number 7
    if set(kinds) - set(types) and _has_vast_exponent(content):
        return None
    file = io.BytesIO(content)
    file.seek(head.start)
    try:
        body = pd.read_csv(
            file,
            sep=head.separator,
            header=None,
            dtype={place: types.get(kind, np.float64) for place, kind in enumerate(kinds)},
            decimal=min(marks, default="."),
            keep_default_na=False,
            na_values={place: MISSING for place, kind in enumerate(kinds) if kind not in types},
            skipinitialspace=head.separator != "\t",
        )
    except (ValueError, TypeError):
        return None
    wholes = (body[place] for place, kind in enumerate(kinds) if kind == "whole")
    if body.shape[1] != len(kinds) or any(((own % 1 > 0) | (own.abs() >= 1e15)).any() for own in wholes):
        return None
    return None if any(np.isinf(body[place]).any() for place in body if body[place].dtype.kind == "f") else body


def _columns(body: pd.DataFrame, head: _Head, kinds: list[str], options: ReadOptions) -> list | None:
    """Without empty rows and nameless empty columns."""
    blank, raw = np.ones(len(body), dtype=bool), [body.pop(place) for place in range(len(kinds))]
    for cells in raw:
        if blank.any():
            blank[blank] = _is_blank(cells[blank])
    columns = []
    for place, (name, sample, kind) in enumerate(zip(head.names, head.samples, kinds, strict=True)):
        cells = raw[place][~blank].reset_index(drop=True) if blank.any() else raw[place]
        if not name and _is_blank(cells).all():
            continue
        raw[place] = cells[:0]  # its memory is freed as the next is typed
        column = _column(cells.rename(name or f"column {place + 1}"), sample, kind, options)
        if isinstance(column, Column) and any("\n" in cell or "\r" in cell for cell in column.texts):
            return None  # a quotation mark may have swallowed rows
        columns.append(column)
    return columns


def _is_blank(cells: pd.Series) -> np.ndarray:
    return (cells.isna() | cells.isin([""])).to_numpy(dtype=bool)


def _column(cells: pd.Series, sample: Column, kind: str, options: ReadOptions) -> Column | pd.Series:
    name = str(cells.name)
    if kind == "cells":
        codes, found = pd.factorize(cells.to_numpy())
        texts = [*found, ""] if codes.min() < 0 else list(found)  # a short row's cell has the code -1
        return Column.of(name, codes.astype(np.min_scalar_type(-len(texts))), texts, options)
    if kind == "text":
        cells = cells.fillna("")
        typed = _tidy_text(cells, sample, options)
        return distinct_cells(name, cells.to_numpy(), options) if typed is None else typed
    whole = (cells.abs() < 2**53).all() and (cells % 1 == 0).all()
    return cells.astype(np.int64) if whole else cells


def _tidy_text(cells: pd.Series, sample: Column, options: ReadOptions) -> pd.Series | None:
    """Ids, notes or ISO dates that need no cleaning; otherwise None."""
    joined, gaps = "\0".join(["", *cells.tolist(), ""]), cells.isin(MISSING)
    if not joined.isascii() or any(mark in joined for mark in ("\0 ", " \0", '\0="', "%\0", "\t", "\n", "\r")):
        return None
    if cells.name in options.text or cells.name in (options.identifiers or ()) or not sample.dates:
        return pd.Series(np.where(gaps, None, cells.to_numpy()), name=cells.name)  # type: ignore[call-overload]
    if all(map(_ISO.fullmatch, sample.texts)) and len(set(map(len, cells[~gaps].tolist()))) == 1:
        dates = pd.to_datetime(cells.mask(gaps), format="ISO8601", errors="coerce")
        if (dates.isna() == gaps).all() and dates.dt.year.dropna().between(1701, 2199).all():
            return dates
    return None
