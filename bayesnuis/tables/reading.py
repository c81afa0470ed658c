"""``bn.read``, and from whatever was passed as ``data`` to a pandas table."""

import inspect
import os
import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path, PurePath
from typing import Any

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError, choose, is_number, listing, show, suggestion, whole_number
from bayesnuis.notes import Notes
from bayesnuis.tables.dates import read_dates
from bayesnuis.tables.files import grid, statistical, unpacking
from bayesnuis.tables.files.declared import without_codes
from bayesnuis.tables.files.large import read_large
from bayesnuis.tables.files.options import Findings, ReadOptions
from bayesnuis.tables.files.values import distinct_cells, typed_table
from bayesnuis.tables.files.workbook import sheet_rows
from bayesnuis.tables.spelling import appearance, labels_of, merged, respelled, trimmed, twins


def read(
    path: Any,
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    header: int | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    case: str | None = None,
    text: Sequence[Hashable] = (),
    na: Sequence[object] | Mapping[Hashable, Sequence[object]] = (),
) -> pd.DataFrame:
    """Read a table as people save it. Every analysis does the same with a path given as ``data``.

    It reads CSV and TSV (also compressed), Excel, OpenDocument, Parquet, Stata, SAS, SPSS, RDS and RData, and keeps
    value labels and their order. The arguments are needed only where a file is ambiguous, and a message then names
    the one to give.

    Parameters
    ----------
    path : path or table
        A table is copied, with ``dayfirst``, ``case`` and ``na`` applied.
    sheet : name, or position from 0
        Of a workbook's sheets, a zip's files, or an RData file's data frames.
    encoding, separator : str
    header : int
        The row of column names, counting from 1.
    decimal : {".", ","}
    dayfirst : bool
        Whether 01/02/2024 is the first of February.
    case : {"fold", "keep"}
        Whether labels that differ only in case are the same.
    text : list of column names
        Columns to leave exactly as typed.
    na : list, or dict of lists by column
        Further values that mean missing: ``[-99]`` in every column, or ``{"score": [99]}`` in one.

    Returns
    -------
    DataFrame
    """
    options = _options(sheet, encoding, separator, header, decimal, dayfirst, case, text, na)
    frame, notes = _load(path, options), Notes()
    for warning in Findings.of(frame).warnings:
        notes.warn(warning)
    return frame


def as_frame(data: Any, identifiers: Sequence[object] = ()) -> pd.DataFrame:
    """Accept a table, a path, or a dict of `read`'s arguments. The caller's table is never modified.

    ``identifiers`` are the columns whose spelling matters, since they will name clusters or people.
    """
    if isinstance(data, pd.DataFrame):
        return data
    given = dict(data) if isinstance(data, Mapping) and "path" in data else {"path": data}
    defaults = {name: own.default for name, own in inspect.signature(read).parameters.items()}
    for key in given:
        choose("A key of data", key, list(defaults))
    path, *settings = (defaults | given).values()
    return _load(path, _options(*settings, identifiers=[name for name in identifiers if isinstance(name, str)]))


def _options(*given: Any, identifiers: Sequence[object] | None = None) -> ReadOptions:
    sheet, encoding, separator, header, decimal, dayfirst, case, text, na = given
    for name, value, sound, remedy in (
        (
            "sheet",
            sheet,
            isinstance(sheet, str | int) and not isinstance(sheet, bool),
            "its name, or its position from 0",
        ),
        ("encoding", encoding, isinstance(encoding, str), 'a name such as "cp1252"'),
        (
            "separator",
            separator,
            isinstance(separator, str) and len(separator) == 1 and separator not in '"\r\n',
            "one character",
        ),
        ("dayfirst", dayfirst, isinstance(dayfirst, bool), "True or False"),
    ):
        if value is not None and not sound:
            raise DataError(f"{name}={show(value)} is not available. Give {remedy}.")
    return ReadOptions(
        sheet, encoding, separator, None if header is None else whole_number("header", header, 1),
        None if decimal is None else choose("decimal", decimal, (".", ",")), dayfirst,
        None if case is None else choose("case", case, ("fold", "keep")),
        _listed("text", text), _missing_codes(na), identifiers,
    )  # fmt: skip


def _listed(argument: str, given: Any) -> list:
    """One number or piece of text, or several."""
    if given is None:
        return []
    several = isinstance(given, list | tuple | set | frozenset | range | np.ndarray | pd.Series | pd.Index)
    values = list(given) if several and not (isinstance(given, np.ndarray) and given.ndim == 0) else [given]
    if odd := [value for value in values if not (isinstance(value, str) or is_number(value))]:
        raise DataError(f"{argument} holds {show(odd[0])}. Give a flat list of numbers or text.")
    return values


def _missing_codes(given: Any) -> list | dict[Hashable, list]:
    if isinstance(given, Mapping):
        return {name: _listed(f"na[{show(name)}]", codes) for name, codes in given.items()}
    return _listed("na", given)


def _load(source: Any, options: ReadOptions) -> pd.DataFrame:
    if isinstance(source, str | os.PathLike):
        findings = Findings(source=str(Path(source).expanduser().absolute()))
        frame = _read_file(Path(source).expanduser(), options, findings)
    else:
        frame = _native(source).copy()
        findings = Findings.of(frame)
    for argument, names in (("text", options.text), ("na", options.na if isinstance(options.na, Mapping) else ())):
        for name in names:
            if name not in frame:
                raise DataError(
                    f"{argument} names {show(name)}, which is not a column.{suggestion(name, frame.columns)} "
                    f"The columns are {listing(frame.columns, most=20)}."
                )
    findings.keep_case = options.case == "keep" or findings.keep_case
    for place in (place for place, name in enumerate(frame.columns) if name not in options.text):
        column = frame.iloc[:, place]
        if (settled := _settled(column, options, findings)) is not column:
            frame.isetitem(place, settled)
    return findings.attach(frame)


def _settled(column: pd.Series, options: ReadOptions, findings: Findings) -> pd.Series:
    """With the options that apply to any table."""
    declared, codes = options.missing_in(column.name), findings.codes.get(str(column.name), {})
    kept = without_codes(column, [*declared, *(label for label, code in codes.items() if code in declared)])
    if kept is not column:
        column = kept.infer_objects()
        findings.doubts.pop(str(column.name), None)
    if options.case is None and options.dayfirst is None:
        return column
    column = respelled(column, {label: trimmed(label) for label in labels_of(column) if label != trimmed(label)})
    labels = labels_of(column)
    if options.dayfirst is not None and labels and (dates := read_dates(labels, options.dayfirst)):
        return pd.to_datetime(respelled(column.astype(object), dict(zip(labels, dates, strict=True))))
    return (
        merged(column, twins(labels, lambda label: appearance(label).casefold())) if options.case == "fold" else column
    )


def _native(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    import narwhals

    table = narwhals.from_native(data, pass_through=True)
    if isinstance(table, narwhals.LazyFrame):
        table = table.collect()
    if not isinstance(table, narwhals.DataFrame):
        raise DataError(f"data is a {type(data).__name__}. Pass a pandas, polars or pyarrow table, or a file's path.")
    try:
        frame = table.to_pandas()
    except ImportError:  # polars converts through pyarrow, which need not be installed
        frame = pd.DataFrame(table.to_dict(as_series=False))
    for name, kind in table.schema.items():
        if isinstance(kind, narwhals.Enum):
            frame[name] = pd.Categorical(frame[name].astype(object), kind.categories, ordered=True)
        elif kind.is_integer() and frame[name].dtype.kind == "f":  # gaps made it a float, which rounds long ids
            frame[name] = pd.array(table[name].to_list(), dtype="UInt64" if kind == narwhals.UInt64 else "Int64")
    return frame


def _read_file(path: Path, options: ReadOptions, findings: Findings) -> pd.DataFrame:
    where = f"data={show(str(path))}"
    try:
        if not path.is_file():
            near = suggestion(path.name, [own.name for own in path.parent.iterdir()]) if path.parent.is_dir() else ""
            raise DataError(f"{where} is not a file.{near} Check the path.")
        unpacking.check_size(path.stat().st_size, where)
        content, name, chosen = unpacking.unpack(path.read_bytes(), path.name, options.sheet, where)
        return _parse(
            content,
            PurePath(name).suffix.lower(),
            path,
            replace(options, sheet=None) if chosen else options,
            findings,
            where,
        )
    except (DataError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # each library has errors of its own, and a Rust one's panic is no Exception
        reason = str(error).strip().partition("\n")[0][:150] or type(error).__name__
        raise DataError(f"{where} cannot be read ({reason}). Save it again, perhaps as CSV.") from error


def _parse(
    content: bytes, suffix: str, path: Path, options: ReadOptions, findings: Findings, where: str
) -> pd.DataFrame:
    """By what the bytes are, where they say, since exports often have the wrong extension."""
    if content.startswith((b"RDX", b"RDA", b"X\n\0\0\0")) or suffix in (".rds", ".rda", ".rdata"):
        from bayesnuis.tables.files.r_tables import read_r

        return read_r(content, options, findings, where)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _from_rows(sheet_rows(content, options.sheet, where), "", options, findings, where)
    if options.sheet is not None:
        raise DataError(f"sheet={show(options.sheet)} is given, but {where} has no sheets. Leave it out.")
    if content.startswith(b"PAR1"):
        return _native(statistical.read_parquet(content, where))
    if suffix in statistical.READSTAT:
        return statistical.read_labelled(content, statistical.READSTAT[suffix], path, options, findings)
    if content.startswith(b"\x80") or suffix in (".json", ".jsonl", ".xml", ".pdf", ".pkl", ".pickle"):
        raise DataError(f"{where} is not a table in a format that can be read. Save it as CSV, Excel or Parquet.")
    return _from_text(content, options, findings, where)


def _from_text(content: bytes, options: ReadOptions, findings: Findings, where: str) -> pd.DataFrame:
    if not content.isascii() or options.encoding or b"\0" in content[:2000]:
        text, assumed = unpacking.decode(content, options.encoding, where)
        if assumed:
            cells = re.split(r'[,;|"\t\r\n]', text[: 2**20])
            words = listing(dict.fromkeys(cell for cell in cells if not cell.isascii()), most=3) or "its accents"
            read_as, remedy = f"is not UTF-8, and was read as {assumed}", "misspelt, pass encoding to bn.read."
            shown = f"{where} {read_as}, giving {words}. If that is {remedy}"
            findings.warnings[shown] = f"The file {read_as}. If its labels are {remedy}"
        content = text.encode(errors="replace")
        del text
    if (frame := read_large(content, options, findings, where)) is not None:
        return frame
    grid.check_text_size(content, where)
    return _from_rows(*grid.text_rows(content.decode(), options.separator, where), options, findings, where)


def _from_rows(rows: list[list], separator: str, options: ReadOptions, findings: Findings, where: str) -> pd.DataFrame:
    """A workbook's rows have no separator."""
    cells = grid.columns_of(rows, options, findings, where, ragged=bool(separator))
    columns = [distinct_cells(name, own, options) for name, own in cells]
    return typed_table(columns, separator, options, findings, marks=set())
